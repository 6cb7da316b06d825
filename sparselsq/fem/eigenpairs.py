"""The eigenpairs of a pencil that are nearest to a shift, by ARPACK's Lanczos method on the inverse.

Lanczos can miss a copy of a repeated eigenvalue, and loses digits beside one that almost equals the shift, as those of
a free body do. So the pairs that it finds are locked, and it runs again on the rest, until the inertia of the shifted
matrices agrees with their number: the Sturm sequence check (Grimes, Lewis and Simon, SIAM J. Matrix Anal. 15, 1994).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..errors import ConvergenceError, InputError
from ..support import memory
from ..support.precision import EPS
from .pencil import NEAR_ZERO, Inverse, Pencil

_RUNS = 30
_RESTARTS = 300
_LANCZOS_TOL = 1e-13
_RANGE = 1e6  # a run gives good vectors only for eigenvalues within this factor of the least distance from the shift
_POLISHES = 8
_SETTLED = 1e-10  # a correction of a vector changes its eigenvalue by the square
_CLUSTERS = (1e-6, 1e-4, 1e-2)  # the relative distances from an eigenvalue at which the others are counted, in turn
_SPANNED = 1e-11  # a direction with a smaller share of a random block is a rounding error


@dataclass(frozen=True, eq=False)
class Pairs:
    """The vectors X are orthonormal in the inner product of M. `imbalance` is K X - M X diag(values) - reactions."""

    values: np.ndarray
    X: np.ndarray
    imbalance: np.ndarray

    def nearest(self, shift: float, count: int) -> "Pairs":
        chosen = np.sort(np.argsort(abs(self.values - shift), kind="stable")[:count])
        return Pairs(values=self.values[chosen], X=self.X[:, chosen], imbalance=self.imbalance[:, chosen])


def nearest(pencil: Pencil, inverse: Inverse, count: int) -> Pairs:
    """Raises InputError if there are fewer than `count`, and ConvergenceError if some cannot be found."""
    if pencil.fewest <= 2 * _basis_size(count) and (X := _all_vectors(pencil, 4 * _basis_size(count))) is not None:
        if X.shape[1] < count:
            message = f"count is {count}, but the model has only {X.shape[1]} modes: one for each free dof with mass"
            raise InputError(message, "count")
        return _polished(pencil, inverse, _ritz(pencil, X)[1], count)
    X, missing = np.empty((pencil.n, 0), pencil.dtype), count
    for run in range(_RUNS):
        X = np.hstack([X, _lanczos(pencil, inverse, X, missing, run)])
        pairs = _polished(pencil, inverse, X, count)
        X, missing = pairs.X, count - len(pairs.values)
        if not (missing := missing or min(count, _missed(pencil, inverse, pairs))):
            return pairs
    raise ConvergenceError(
        f"{missing} of the modes were not found, after {_RUNS} runs of the Lanczos method. Check that M is positive "
        "semidefinite, or give a shift nearer to them"
    )


def _basis_size(count: int) -> int:
    return max(2 * count + 1, count + 20)


def _lanczos(pencil: Pencil, inverse: Inverse, locked: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` further vectors."""
    from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigsh

    M, size, weighted = pencil.M, _basis_size(count), pencil.M @ locked
    memory.require(32.0 * pencil.n * size, "The Lanczos basis", "Ask for fewer modes at a time, with a shift.")

    def respond(f: np.ndarray) -> np.ndarray:
        f = f.reshape(-1, 1)
        x = inverse(f - weighted @ (locked.conj().T @ f))
        return pencil.typical * (x - locked @ (weighted.conj().T @ x))  # ARPACK's tolerance is absolute for tiny values

    operator = LinearOperator(M.shape, respond, dtype=pencil.dtype)
    start = np.random.default_rng(seed).standard_normal(pencil.n).astype(pencil.dtype)
    try:
        gaps, X = eigsh(
            operator, count, M, 0.0, v0=start, ncv=size, maxiter=_RESTARTS, tol=_LANCZOS_TOL, OPinv=operator
        )
    except ArpackNoConvergence as partial:
        gaps, X = partial.eigenvalues, partial.eigenvectors
    except ArpackError:  # there are fewer modes than vectors in the basis
        if (X := _all_vectors(pencil, 2 * size + locked.shape[1])) is None:
            return locked[:, :0]
        return _orthonormal(M, X - locked @ (weighted.conj().T @ X), 0.5)
    X = X[:, abs(gaps) <= _RANGE * abs(gaps).min(initial=np.inf)]
    # One more solve removes what M cannot see, and what breaks the constraints.
    return _orthonormal(M, np.column_stack([locked[:, :0], *(respond(M @ x) for x in X.T)]))


def _all_vectors(pencil: Pencil, most: int) -> np.ndarray | None:
    """A basis of all eigenvectors, unless there are `most` or more. Far below them, the inverse treats all alike."""
    rng, masses = np.random.default_rng(33), pencil.M.diagonal().real
    roots = np.sqrt(np.where(masses > 0, masses, np.inf))[:, None]
    width, inverse = min(most, int((masses > 0).sum())), pencil.inverse(-16 * pencil.largest)
    memory.require(64.0 * pencil.n * width, "The basis of all modes", "Ask for fewer modes at a time, with a shift.")
    forces = pencil.M @ (
        linalg.qr(rng.standard_normal((pencil.n, width)) * (roots < np.inf), mode="economic")[0] / roots
    )
    X = _orthonormal(pencil.M, inverse(forces.astype(pencil.dtype)) * pencil.largest, _SPANNED)
    return _orthonormal(pencil.M, inverse(pencil.M @ X)) if X.shape[1] < most else None


def _orthonormal(M: np.ndarray, X: np.ndarray, least: float | None = None) -> np.ndarray:
    """A basis of X that is orthonormal in M, without directions whose squared length is below `least`.

    By default the columns count alike, whatever their lengths.
    """
    gram = X.conj().T @ (M @ X)
    lengths = np.sqrt(abs(gram.diagonal())) if least is None else np.ones(len(gram))
    squares, directions = np.linalg.eigh(gram / np.outer(lengths, lengths))
    if squares.min(initial=0.0) < -np.sqrt(EPS) * squares.max(initial=0.0):
        raise InputError("M is not positive semidefinite: some motion has a negative mass. Check its signs", "M")
    kept = squares > (least or _SPANNED)
    return X / lengths @ (directions[:, kept] / np.sqrt(squares[kept]))


def _ritz(pencil: Pencil, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, turn = linalg.eigh(X.conj().T @ pencil.stiffness(X), X.conj().T @ (pencil.M @ X))
    return values, X @ turn


def _polished(pencil: Pencil, inverse: Inverse, X: np.ndarray, count: int) -> Pairs:
    """The nearest `count` pairs in X, after inverse iteration on exact residuals, which undoes the factor's errors."""
    last = np.inf
    for _ in range(_POLISHES):
        if not X.shape[1]:
            return Pairs(values=np.empty(0), X=X, imbalance=X)
        KX, MX = pencil.stiffness(X), pencil.M @ X
        turn = linalg.eigh(X.conj().T @ KX, X.conj().T @ MX)[1]
        X, KX, MX = X @ turn, KX @ turn, MX @ turn
        values = np.einsum("ij,ij->j", X.conj(), KX).real / np.einsum("ij,ij->j", X.conj(), MX).real
        R = KX - MX * values
        steps, imbalance = inverse.balance(R - MX @ (X.conj().T @ R))
        order = np.argsort(values, kind="stable")
        pairs = Pairs(values=values[order], X=X[:, order], imbalance=(imbalance + MX @ (X.conj().T @ R))[:, order])
        steps -= X @ (MX.conj().T @ steps)
        size = np.sqrt(abs(np.einsum("ij,ij->j", steps.conj(), pencil.M @ steps)).max())
        if size <= _SETTLED or size > last / 2:
            break
        X, last = X - steps, size
    return pairs.nearest(inverse.shift, count)


def _missed(pencil: Pencil, inverse: Inverse, pairs: Pairs) -> int:
    """How many eigenvalues are nearer to the shift than the furthest of these, and not among them.

    Copies of that furthest one do not count, as any of them serves.
    """
    shift, distances, counts = inverse.shift, abs(pairs.values - inverse.shift), []
    for share in _CLUSTERS:
        radius = distances.max()
        width = share * max(radius, abs(pairs.values).max()) + NEAR_ZERO / 8 * pencil.typical
        for distance in np.sort(distances)[::-1]:  # into a gap
            radius = distance - width if distance > radius - width else radius
        if radius <= 0:
            return 0
        low = 0 if not inverse.below else pencil.below(shift - radius)
        if low is not None and (high := pencil.below(shift + radius)) is not None:
            counts.append(high - low - int((distances < radius).sum()))
            if counts[-1] >= 0:  # fewer than were found can only be a rounding error of the factor
                return counts[-1]
    raise ConvergenceError("the number of modes could not be checked, as K is too ill-conditioned. Use fewer elements")
