"""Mehrotra's primal-dual interior-point method for a linear program: minimise c'x with A x = b and x >= 0.

Each Newton direction is a least-squares problem in A' with the weights x / s, for the dual slacks s. Near the optimum,
every weight goes to zero or to infinity. This flow of least cost is degenerate: the arcs that carry flow do not span
the network. So the light rows decide part of the direction, and the normal matrix A W A' loses them to rounding.
"""

import numpy as np
from scipy import linalg, optimize, sparse

import sparselsq as sq

# A grid of streets, with an arc each way. A few junctions send or receive goods, and the first takes what is left.
side, rng = 20, np.random.default_rng(0)
along = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
streets = sparse.vstack([sparse.kron(along, np.eye(side)), sparse.kron(np.eye(side), along)], format="csr")[:, 1:]
A = sparse.hstack([streets.T, -streets.T], format="csr")
b = rng.integers(-3, 4, A.shape[0]) * (rng.random(A.shape[0]) < 0.05)
c = rng.integers(1, 4, A.shape[1]).astype(float)


def direction(factor, x, s, change):
    """Newton's dx, dy and ds, which change the products x s by `change` and keep both problems feasible."""
    solution = factor.solve(-change / x)
    dx = -solution.weighted_residual  # so A dx = 0, and each entry has its digits, however heavy its row
    return dx, solution.x, (change - s * dx) / x


def moved(values, change):
    """The values after a full step, or after 99% of the step that would bring one of them to zero."""
    return values + change * 0.99 / max(0.99, (-change / values).max())


def cholesky_error(weights, g, dy):
    """The relative error of dy if it comes from the normal equations instead. It is infinite if they break down."""
    try:
        normal = linalg.cho_factor((A @ sparse.diags_array(weights) @ A.T).toarray())
    except linalg.LinAlgError:
        return np.inf
    return linalg.norm(linalg.cho_solve(normal, A @ (weights * g)) - dy) / linalg.norm(dy)


# The start is feasible: any flow that meets the demands, with a unit more in both directions of each street.
flow = streets @ sq.solve(streets.T @ streets, b).x
x, s = np.concatenate([flow.clip(0), (-flow).clip(0)]) + 1, c.copy()
factor = sq.factorize(A.T, weights=x / s, rtol=1e-10)
errors = []
print("     gap  weights         error of Cholesky")
while (mu := x @ s / len(x)) > 1e-24:
    weights = x / s
    factor.refactor(weights=weights)
    dx, dy, ds = direction(factor, x, s, -x * s)
    errors.append(cholesky_error(weights, s, dy))
    print(f"{x @ s:8.0e}  {weights.min():.0e} to {weights.max():.0e}  {errors[-1]:.0e}")

    centring = (moved(x, dx) @ moved(s, ds) / (x @ s)) ** 3
    dx, dy, ds = direction(factor, x, s, centring * mu - x * s - dx * ds)
    x, s = moved(x, dx), moved(s, ds)

best = optimize.linprog(c, A_eq=A, b_eq=b).fun
print(f"the cost is {c @ x:.12f}, against {best:g} by the simplex method")
assert abs(c @ x - best) < 1e-12 * best and abs(A @ x - b).max() < 1e-12
assert weights.min() < 1e-20 and weights.max() > 1e20
assert errors[0] < 1e-9 and min(errors[-3:]) > 0.1
