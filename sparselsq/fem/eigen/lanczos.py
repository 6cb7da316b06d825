"""One run of the block Lanczos method, with full reorthogonalization, on the operator inverse(K - shift M) M.

The operator has the eigenvalues theta = 1 / (eigenvalue - shift), and is self-adjoint in the pencil's inner product. A
block finds as many copies of an eigenvalue as it has columns, and its solves read the factor once for all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...solver.driver import Failure
from ...support import memory
from ...support.precision import EPS
from .pencil import Pencil
from .ritz import Pairs

Respond = Callable[[np.ndarray], np.ndarray]

# A Ritz vector has a rounding error of EPS times the largest theta over its own. So one run is trusted for this range.
_RANGE = 1e5
_CAREFUL_RANGE = 30.0  # for a run that follows an inaccurate one; the shift then comes close to each eigenvalue
# The locked vectors are removed from the forces and again from the response, so their theta may be larger still. An
# eigenvalue at infinity comes out as a rounding error of these, which this range keeps out.
_LOCKED_RANGE = 1e9
# With so many steps to spare, the Ritz values show where the eigenvalues are, and whether the shift suits them.
_SURVEY = 8
_SPARE = 6  # pairs that are kept beyond those asked for, if they have converged: the copies that a cube can have
# The error shrinks by about 1 + 2 sqrt(gap) in a step, where the gap is a share of the whole spectrum. At this gap ten
# digits take 50 steps, which cost more than a factorization at a better shift.
_LEAST_GAP = 0.05
# A column that keeps less than this share of its length was in the span of the basis, to within rounding errors.
_SPANNED = 64 * EPS
# Orthonormalising a block by its Gram matrix leaves errors of EPS times the condition number of that matrix.
_GRAM_CONDITION = 1e3


@dataclass(frozen=True)
class Request:
    """So many more eigenvectors, by blocks of this `width`, to a relative residual of `tolerance`.

    They are those next above the shift, or those on `both_sides` of it. A `patient` run has no better shift to hope
    for, so it takes more steps, and returns its vectors even if they have not converged. A `careful` one trusts a
    narrower range. Eigenvalues below `zero` in size need no more absolute accuracy than one of that size.
    """

    count: int
    width: int
    tolerance: float
    zero: float
    both_sides: bool
    patient: bool
    careful: bool

    @property
    def steps(self) -> int:
        """A well separated eigenvalue takes 15 steps and each further one three more vectors. This has a margin."""
        return (3 if self.patient else 1) * (30 + 4 * self.count // self.width)


@dataclass(frozen=True, eq=False)
class Run:
    """The eigenvectors X and the `values` that were found, and what is known of the next ones.

    Attributes:
        ahead: Estimates of their eigenvalues less the shift, the nearest first. It is empty if none is in sight.
        doubt: The error of the first of these.
        reach: The distance from the shift to the nearest eigenvalue of any kind.
        is_slow: Whether the run has ended before the vectors within its range converged.
    """

    X: np.ndarray
    values: np.ndarray
    ahead: np.ndarray
    doubt: float
    reach: float
    is_slow: bool


def run(
    pencil: Pencil,
    respond: Respond,
    shift: float,
    locked: Pairs,
    request: Request,
    rng: np.random.Generator,
) -> Run:
    """Search among the vectors that are orthogonal to the `locked` ones. `respond` is the inverse of K - shift M."""
    size = request.width * (request.steps + 1)
    basis = _Basis(pencil, locked, size)
    of_locked = 1 / abs(locked.values - shift).min(initial=np.inf)
    start = basis.without_locked(pencil.random(rng, request.width))
    basis.extend(respond(pencil.mass(start)))
    if not basis.size:
        return Run(locked.X[:, :0], np.empty(0), np.empty(0), 0.0, 1 / of_locked if of_locked else abs(shift), False)

    spread = _CAREFUL_RANGE if request.careful and not request.patient else _RANGE
    T = np.zeros((size, size), pencil.dtype)
    for step in range(1, request.steps + 1):
        block, known = basis.newest, basis.size
        T[:known, block], coupling = basis.extend(respond(basis.forces(block)))
        # Beyond the dimension of the operator's range, new vectors are rounding errors that break the constraints.
        is_last = step == request.steps or basis.size == known or len(locked) + known >= pencil.most
        if step % (1 + known // 100) and not is_last:  # the eigenvalues of a large T cost as much as a step
            continue
        thetas, S = np.linalg.eigh(T[:known, :known], "U")
        largest = abs(thetas).max()
        order = np.argsort(-abs(thetas) if request.both_sides else -thetas, kind="stable")
        thetas, S = thetas[order], S[:, order]
        sizes = abs(thetas) if request.both_sides else thetas
        residuals = np.linalg.norm(coupling @ S[block], axis=0)
        limits = sizes * _tolerances(thetas, shift, request)
        least = max(largest / spread, of_locked / _LOCKED_RANGE)
        if not (pencil.has_mass or request.patient):  # the last solve would magnify the shapes of negative factors
            least = max(least, -thetas[-1] / _CAREFUL_RANGE)
        in_range = int(np.count_nonzero(sizes > least))
        converged = int(np.argmin(np.append(residuals[:in_range] < limits[:in_range], False)))
        wanted = min(request.count, in_range)
        if is_last or 0 < wanted <= converged:
            break
        is_surveyed = step >= _SURVEY + request.count // request.width
        if is_surveyed and not request.patient and not (in_range and _is_separated(thetas, sizes, request)):
            break

    # Each further pair costs a few solves, but may spare a run.
    found = min(converged, request.count + max(request.width, _SPARE))
    if request.patient:
        found = max(found, wanted)
    X = basis.combined(S[:, :found])
    if found:
        X = basis.without_locked(_purified(pencil, respond, shift, X, thetas[:found]))
    visible = int(np.count_nonzero(sizes > max(EPS * _RANGE * largest, of_locked / _LOCKED_RANGE)))
    ahead = 1 / thetas[found : min(visible, max(found + 1, request.count + 1))]
    doubt = float(residuals[found] * ahead[0] ** 2) if len(ahead) else 0.0
    return Run(X, shift + 1 / thetas[:found], ahead, doubt, 1 / max(largest, of_locked), is_slow=found < wanted)


def _tolerances(thetas: np.ndarray, shift: float, request: Request) -> np.ndarray:
    """The relative residuals at which the Ritz pairs have converged.

    From a far shift all eigenvalues look alike, so they must be told apart more finely, and beyond the _RANGE they
    cannot be. From a near one, those that agree in all their digits need not be.
    """
    nearness = np.maximum(abs(shift * thetas + 1), request.zero * abs(thetas))  # |eigenvalue| / |eigenvalue - shift|
    tolerances = np.maximum(request.tolerance * np.minimum(nearness, 1), 8 * EPS * nearness)
    return np.where(nearness * _RANGE < 1, 0, tolerances)


def _purified(pencil: Pencil, respond: Respond, shift: float, X: np.ndarray, thetas: np.ndarray) -> np.ndarray:
    """One more solve removes what the inner product cannot see, and what breaks the constraints."""
    X = respond(pencil.mass(X)) / thetas
    if shift and not pencil.has_mass:  # this one removes the shapes of factors that are far nearer to zero
        X = (X + shift * respond(pencil.mass(X))) / (1 + shift * thetas)
    return X


def _is_separated(thetas: np.ndarray, sizes: np.ndarray, request: Request) -> bool:
    """Whether the first Ritz value stands out from those that are not wanted."""
    beyond = request.count + request.width - 1
    return beyond >= len(sizes) or sizes[0] - sizes[beyond] >= _LEAST_GAP * max(abs(thetas).max(), np.ptp(thetas))


class _Basis:
    """The locked vectors and then `size` Lanczos vectors, all orthonormal, each with its image in the inner product."""

    def __init__(self, pencil: Pencil, locked: Pairs, room: int) -> None:
        self._pencil = pencil
        self._start = start = len(locked)
        needed = 2.0 * np.dtype(pencil.dtype).itemsize * pencil.n * (start + room)
        memory.require(needed, "The Lanczos basis", "Ask for fewer modes at a time.")
        self._V, self._WV = (np.empty((pencil.n, start + room), pencil.dtype, order="F") for _ in range(2))
        lengths = 1.0 if pencil.has_mass else np.sqrt(abs(locked.values))
        self._V[:, :start] = locked.X / lengths
        self._WV[:, :start] = locked.MX * lengths  # K x = value M x, but for reactions, which do no work
        self.size = 0
        self.newest = slice(0, 0)

    def forces(self, block: slice) -> np.ndarray:
        """M times these Lanczos vectors."""
        if self._pencil.has_mass:
            return self._WV[:, self._start :][:, block]
        return self._pencil.mass(self._V[:, self._start :][:, block])

    def combined(self, S: np.ndarray) -> np.ndarray:
        return self._V[:, self._start : self._start + len(S)] @ S

    def without_locked(self, X: np.ndarray) -> np.ndarray:
        for _ in range(2):
            self._project(X, slice(0, self._start))
        return X

    def extend(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add what is new in X. Returns its coordinates in the earlier Lanczos vectors, and in the added ones."""
        start, end = self._start, self._start + self.size
        X = np.asfortranarray(X)
        H = np.zeros((end, X.shape[1]), X.dtype)
        # In exact arithmetic X has parts of the last two blocks alone. A second pass removes the rounding errors.
        recent = slice(max(start, end - 2 * X.shape[1]), end)
        for part in (slice(0, start), recent):
            H[part] = self._project(X, part)
        floor = _SPANNED * np.linalg.norm(H, axis=0).max(initial=0.0)
        coupling = np.eye(X.shape[1], dtype=X.dtype)
        for attempt in range(3):  # each brings the condition number down by the root of EPS, or drops the column
            removed = self._project(X, slice(0, end))
            H += removed @ coupling
            WX = self._pencil.weighted(X)
            gram = X.conj().T @ WX
            if not np.isfinite(gram).all():
                raise Failure("the Lanczos vectors overflow")
            squares, directions = np.linalg.eigh(gram)
            lengths = np.sqrt(np.maximum(abs(squares), EPS * squares.max(initial=0.0)))
            kept = lengths * np.linalg.norm(directions.conj().T @ coupling, axis=1) > floor
            if attempt == 2:
                kept &= squares > 1 / _GRAM_CONDITION
            directions, lengths = directions[:, kept], lengths[kept]
            X, WX = np.asfortranarray(X @ (directions / lengths)), WX @ (directions / lengths)
            coupling = (directions * lengths).conj().T @ coupling
            # A projection that has removed more than it left has magnified its own rounding errors.
            if not kept.any() or squares.min() > max(squares.max() / _GRAM_CONDITION, np.linalg.norm(removed) ** 2):
                break
        added = slice(end, end + X.shape[1])
        self._V[:, added], self._WV[:, added] = X, WX
        self.newest = slice(self.size, self.size + X.shape[1])
        self.size += X.shape[1]
        return H[start:], coupling

    def _project(self, X: np.ndarray, part: slice) -> np.ndarray:
        """Remove these vectors from X in place, and return its coordinates in them."""
        H = (X.conj().T @ self._WV[:, part]).conj().T
        if len(H):
            X -= (H.T @ self._V[:, part].T).T
        return H
