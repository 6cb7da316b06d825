"""Newton's method follows Bratu's problem, -Δu = load exp(u) on the unit disc, over its limit point.

The solutions are u = 2 log((1 + b) / (1 + b r^2)) with load = 8 b / (1 + b)^2. The load peaks at 2, where b = 1, and
beyond that point the solutions are unstable. So the steps prescribe u at the centre, and the load is an unknown.
"""

import numpy as np
import skfem
from picture import canvas
from scipy import sparse
from skfem.models import laplace, unit_load

from sparselsq import fem

mesh = skfem.MeshTri.init_circle(5)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
K, areas = laplace.assemble(basis), unit_load.assemble(basis)
centre = np.hypot(*mesh.p).argmin()

model = fem.factorize(K, fem.Constraints(basis.N).prescribe("rim", mesh.boundary_nodes()))
u, load = np.zeros(basis.N), 0.0
heights, loads, unstable = np.linspace(0.2, 3, 15), [], []
for height in heights:
    for _ in range(8):
        source = areas * np.exp(u)
        model.refactor(K - sparse.diags_array(load * source))
        balancing, per_load = model.solve(np.column_stack([load * source - K @ u, source]), rtol=1e-10).u.T
        more = (height - u[centre] - balancing[centre]) / per_load[centre]
        step = balancing + more * per_load
        u, load = u + step, load + more
        if abs(step).max() < 1e-9:
            break
    else:
        raise ArithmeticError("Newton's method does not converge")
    loads.append(load)
    unstable.append(model.inertia.negative)


def exact_load(height):
    b = np.exp(height / 2) - 1
    return 8 * b / (1 + b) ** 2


error = abs(loads / exact_load(heights) - 1).max()
print(f"the largest load is {max(loads):.4f}, against 2; the largest relative error of a load is {error:.0e}")
assert abs(max(loads) - 2) < 2e-3 and error < 1e-2
assert np.array_equal(unstable, heights > 2 * np.log(2))

with canvas("Bratu's problem past its limit point") as axes:
    fine = np.linspace(0, 3.1, 200)
    axes.plot(exact_load(fine), fine, color="grey", label="exact")
    for count, face in enumerate(("C0", "white")):
        chosen = np.equal(unstable, count)
        label = f"inertia.negative = {count}"
        axes.plot(np.compress(chosen, loads), heights[chosen], "o", color="C0", markerfacecolor=face, label=label)
    axes.set(xlabel="load", ylabel="u at the centre")
    axes.legend(loc="center left")
