"""The hard random problems of `trials` as cores of large ones: each stands beside a grid, or is tied to it.

The grid's data are made from a known solution z0. So its share of the objective is (z - z0)'L (z - z0) / 2, for a
matrix L of integers. That is condensed once, in 600 bits, onto the three nodes to which a core can be tied, where z0 is
0. The exact answer then costs no more than that of the core alone.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cache, partial
from math import isqrt
from time import process_time

import flint
import numpy as np
import oracle
import trials
from scipy import sparse
from scipy.sparse.linalg import splu

import sparselsq as sq
from sparselsq import fem

# Each public function, and the door of `trials` that draws its cores.
DOORS = {
    "solve": "solve",
    "factorize": "solve",
    "bounds": "bounds",
    "solve_qp": "solve_qp",
    "fem.solve": "fem.solve",
    "solve_indefinite": "solve_indefinite",
}
TIES = ("unconnected", "plain", "scaled", "exact")  # "scaled" rows measure the core's unknowns in their own sizes
# What holds the grid: an observation of one node or of all, only the core, or equalities or bounds on a fifth of it.
DATUMS = ("one node", "all nodes", "none", "equalities", "bounds")
CORE_TOL = 1e-14  # the core's own relative error may be so large, although the estimate speaks of all x

_INTERFACE = 3
_STEP_BITS, _STEPS = 20, 30
_PUSH = 3000  # an observation lies so far beyond each active bound


@dataclass(frozen=True, eq=False)
class Grid:
    """Minimise |A z - b| under B z = d and z >= lower. The solution is z0 + extension @ z[interface]."""

    A: sparse.csr_array
    b: np.ndarray
    B: sparse.csr_array
    d: np.ndarray
    lower: np.ndarray
    z0: np.ndarray
    interface: np.ndarray
    extension: np.ndarray
    schur: list


def _differences(first, second, n):
    unit = sparse.eye_array(n, format="csr")
    return 3 * (unit[first] - unit[second])


@cache
def grid(size, datum):
    """A square grid of about so many unknowns. Its solution consists of thirds, which doubles cannot hold."""
    k = isqrt(size - 1) + 1
    n, rng = k * k, np.random.default_rng(k)
    node = np.arange(n).reshape(k, k)
    interface = np.array([node[1, 1], node[k // 2, k // 2], node[-2, k // 3]])
    chosen = np.setdiff1d(node[:, :-1:5], np.append(interface, interface - 1))
    thirds = rng.integers(-9, 10, n).astype(float)
    thirds[interface] = 0
    thirds[chosen] *= 3

    # The residual circulates around the cells, so it is orthogonal to the columns.
    stream = np.pad(rng.integers(-2, 3, (k - 1, k - 1)), 1)
    misfit = np.append(np.diff(stream[:, 1:-1], axis=0), -np.diff(stream[1:-1], axis=1))
    edges = _differences(np.append(node[:, :-1], node[:-1]), np.append(node[:, 1:], node[1:]), n)
    observed = {"all nodes": node.ravel(), "none": chosen[:0], "bounds": chosen}.get(datum, node[0, :1])
    A = sparse.vstack([edges, 3 * sparse.eye_array(n, format="csr")[observed]], format="csr")
    b = A @ thirds / 3 + np.append(misfit, np.full(len(observed), -_PUSH if datum == "bounds" else 0))

    B, lower = A[:0], np.full(n, -np.inf)
    leader = np.arange(n)  # the node whose change each node follows
    is_free = ~np.isin(leader, interface)
    if datum == "equalities":
        B = _differences(chosen, chosen + 1, n)
        leader[chosen] = chosen + 1
        is_free[chosen] = False
    if datum == "bounds":
        lower[:] = -_PUSH
        lower[chosen] = thirds[chosen] / 3
        is_free[chosen] = False
    follows = sparse.eye_array(n, format="csr")[leader]
    inner, outer = follows[:, is_free], follows[:, interface]
    extension, schur = _condensed(A @ inner, A @ outer)
    return Grid(A, b, B, B @ thirds / 3, lower, thirds / 3, interface, inner @ extension + outer, schur)


def _condensed(inner, outer):
    """The solution E of inner E = -outer in the least-squares sense, and the Schur complement of the normal matrix.

    Refinement finds some bits of E in each step, and keeps the residual exactly in integers (Wan, 2006).
    """
    L, coupling = ((inner.T @ M).astype(np.int64) for M in (inner, outer))
    lu = splu(L.tocsc().astype(float), permc_spec="MMD_AT_PLUS_A")
    residual = -coupling.toarray()
    schur = (outer.T @ outer).toarray().astype(int).astype(object)
    steps = []
    for _ in range(_STEPS):
        residual <<= _STEP_BITS
        steps.append(np.rint(lu.solve(residual.astype(float))).astype(np.int64))
        residual -= L @ steps[-1]
        assert abs(residual).max() < 1000
        schur = (schur << _STEP_BITS) + (coupling.T @ steps[-1]).astype(object)
    extension = sum(np.ldexp(steps[k], -_STEP_BITS * (k + 1)) for k in reversed(range(5)))
    return extension, [[flint.arb(value) / 2 ** (_STEP_BITS * _STEPS) for value in row] for row in schur.tolist()]


@dataclass(frozen=True, eq=False)
class Coupled:
    """A core and a grid. The `ties` are rows on the core's unknowns and the interface, with their `sides`.

    Unknown j of the core, and then of the grid, is the caller's column `place[j]`.
    """

    door: str
    core: trials.Problem
    grid: Grid
    kind: str
    datum: str
    ties: np.ndarray
    sides: np.ndarray
    place: np.ndarray

    @property
    def n(self):
        return len(self.core.case.x0)

    @property
    def is_quadratic(self):
        return "P" in self.core.arguments

    def call(self):
        """The public function on the whole problem."""
        B, d = self.all_equalities(redundant=self.door != "solve_indefinite")
        options = {"equality": (B, d) if len(d) else None, "threads": 1, **self._limits()}
        if self.is_quadratic:
            P, c = self.whole_hessian()
            if self.door == "fem.solve":
                return fem.solve(P, c, fem.Constraints(len(c)).relate("rows", B, d), threads=1)
            return sq.solve_qp(P, -c, **options)
        A, b, sigma, signs = self.all_rows()
        if self.door == "solve_indefinite":
            return sq.solve_indefinite(A, b, signs, sigma=sigma, **options)
        if self.door == "factorize":
            return sq.factorize(A, sigma=sigma, equality=B, threads=1).solve(b, d)
        return sq.solve(A, b, sigma=sigma, **options)

    def all_equalities(self, redundant):
        case = self.core.case
        B, d = self._equalities(*((case.B, case.d) if redundant else case.constraints))
        return self._whole(B, self.grid.B), np.append(d, self.grid.d)

    def all_rows(self):
        A, b, sigma, signs = self._rows()
        ones = np.ones(len(self.grid.b))
        return self._whole(A, self.grid.A), np.append(b, self.grid.b), np.append(sigma, ones), np.append(signs, ones)

    def whole_hessian(self):
        P, c = self._hessian()
        spread, A = self._whole(np.eye(len(c))), self._whole(P[:0], self.grid.A)
        return sparse.csr_array(spread.T @ sparse.csr_array(P) @ spread + A.T @ A), c @ spread + self.grid.b @ A

    def condensed(self):
        """The unrounded Hessian and load on the core and the interface, and the independent equalities there."""
        if self.is_quadratic:
            P, c = (flint.arb_mat(M.reshape(len(M), -1).tolist()) for M in self._hessian())
        else:
            P, c = oracle.normal(*self._rows())
        for i, j in np.ndindex(_INTERFACE, _INTERFACE):
            P[self.n + i, self.n + j] += self.grid.schur[i][j]
        return P, c, *self._equalities(*self.core.case.constraints)

    def exact(self):
        """The unknowns of the core and then of the grid. None if the grid's active bounds are not those of z0."""
        n, grid = self.n, self.grid
        P, c, B, d = self.condensed()
        if "deficient" in self.core.case.tags:  # a trace of damping selects the solution of least norm
            for j in range(n):
                P[j, j] += flint.arb(2) ** -500
        limits = None
        if "G" in (arguments := self.core.arguments):
            K = np.vstack([arguments["G"], np.eye(n)[arguments["columns"]]])
            limits = _padded(K), arguments["lower"], arguments["upper"]
        x = oracle.solve_qp(P, c, B, d, limits)
        if x is None or (self.datum == "bounds" and abs(x[n:]).max() > _PUSH / 100):
            return None
        return np.append(x[:n], grid.z0 + grid.extension @ x[n:])

    def _rows(self):
        """A, b, sigma and the signs of the core and its ties. Damping becomes rows, as it is not meant for the grid."""
        case, arguments = self.core.case, self.core.arguments
        parts = [(_padded(case.A), case.b, case.sigma, 1.0)]
        if "again" in arguments:
            parts.append((_padded(case.A[arguments["again"]]), arguments["b_again"], arguments["sigma_again"], -1.0))
        if arguments.get("damp"):
            parts.append((_padded(arguments["damp"] * np.eye(self.n)), np.zeros(self.n), np.ones(self.n), 1.0))
        if self.kind != "exact":
            parts.append((self.ties, self.sides, np.ones(len(self.sides)), 1.0))
        A, b, sigma, signs = zip(*parts, strict=True)
        return np.vstack(A), np.concatenate(b), np.concatenate(sigma), np.repeat(signs, list(map(len, b)))

    def _hessian(self):
        P, c = np.pad(self.core.arguments["P"], (0, _INTERFACE)), np.pad(self.core.arguments["c"], (0, _INTERFACE))
        if self.kind == "exact":
            return P, c
        return P + self.ties.T @ self.ties, c + self.sides @ self.ties

    def _equalities(self, B, d):
        if self.kind == "exact":
            return np.vstack([_padded(B), self.ties]), np.append(d, self.sides)
        return _padded(B), d

    def _limits(self):
        arguments, options = self.core.arguments, {}
        bounds = np.full((2, len(self.place)), [[-np.inf], [np.inf]])
        bounds[0, self.place[self.n :]] = self.grid.lower
        if "G" in arguments:
            G, lower, upper = (arguments[name] for name in ("G", "lower", "upper"))
            bounds[:, self.place[arguments["columns"]]] = lower[len(G) :], upper[len(G) :]
            options["inequality"] = self._whole(_padded(G)), lower[: len(G)], upper[: len(G)]
        if np.isfinite(bounds).any():
            options["bounds"] = tuple(bounds)
        return options

    def _whole(self, of_core, of_grid=None):
        """Rows on the core and the interface, above rows on the grid, in the caller's columns."""
        unit = sparse.eye_array(len(self.place), format="csr")[self.place]
        parts = [sparse.csr_array(of_core) @ unit[np.append(np.arange(self.n), self.n + self.grid.interface)]]
        if of_grid is not None:
            parts.append(of_grid @ unit[self.n :])
        return sparse.vstack(parts, format="csr")


def _padded(M):
    return np.pad(M, ((0, 0), (0, _INTERFACE)))


def couple(door, core, size, rng, kind=None, datum=None):
    """Draws the ties, the places of the core's columns, and whichever of `kind` and `datum` is not given."""
    n, is_quadratic = len(core.case.x0), "P" in core.arguments
    kind = kind or str(rng.choice(TIES, p=[0.25, 0.3, 0.3, 0.15]))
    datums = [name for name in DATUMS if name != "bounds" or (door in ("bounds", "solve_qp") and kind != "plain")]
    # Without a datum the grid must be held by the core, and a plain tie would round away a small diagonal entry of P.
    if kind == "unconnected" or "deficient" in core.case.tags or (is_quadratic and kind == "plain"):
        datums.remove("none")
    datum = datum or str(rng.choice(datums))

    count = 0 if kind == "unconnected" else int(rng.integers(1, min(n, _INTERFACE) + 1))
    columns = rng.choice(n, count, replace=False)
    entries = np.ones(count)
    if kind != "plain":
        sizes = abs(core.pose().exact()[columns])
        entries = 1 / np.where(sizes > 0, sizes, 1.0)
        if is_quadratic and kind == "scaled":
            entries = np.minimum(entries, np.sqrt(core.arguments["P"].diagonal()[columns]))
    ties = np.zeros((count, n + _INTERFACE))
    ties[np.arange(count), columns] = 2.0 ** np.rint(np.log2(entries))
    ties[np.arange(count), n + np.arange(count)] = -1

    large = grid(size, datum)
    total = n + len(large.z0)
    own = (np.arange(n), np.arange(total - n, total), rng.choice(total, n, replace=False))[rng.integers(3)]
    place = np.append(own, np.setdiff1d(np.arange(total), own))
    return Coupled(door, core, large, kind, datum, ties, rng.integers(-16, 17, count) / 8, place)


def draw_core(door, seed):
    core = trials.draw(DOORS[door], seed)
    return replace(core, arguments=core.arguments | {"backend": "auto"}) if DOORS[door] == "solve" else core


def draw(door, seed, size, **kinds):
    return couple(door, draw_core(door, seed), size, np.random.default_rng([seed, *door.encode(), 0]), **kinds)


def examine(problem):
    """The Outcome, and the seconds of processor time. The error is the larger of the core's and that of all x."""
    case = problem.core.case
    details = f"{case.A.shape} {len(case.B)} [{', '.join(case.tags)}] {problem.kind}, datum {problem.datum}:"
    if (exact := problem.exact()) is None:
        return trials.Outcome("unsolvable", details), 0.0
    start = process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            solution = problem.call()
        except sq.SparseLsqError as error:
            return trials.Outcome("refused", f"{details} {error!r}"), process_time() - start
    seconds = process_time() - start

    x = (solution.u if problem.door == "fem.solve" else solution.x)[problem.place]
    error_of = partial(_relative_error, x, exact)
    whole, own, estimate = error_of(slice(None)), error_of(slice(problem.n)), solution.error_estimate
    categories = {warning.category for warning in caught}
    if "deficient" in case.tags:
        categories.discard(sq.RankWarning)
    details += f" error {whole:.0e}, of the core {own:.0e}, estimate {estimate:.0e}, {getattr(solution, 'method', '')} "
    details += " ".join(str(warning.message)[:90] for warning in caught)
    allowed = 10 * max(estimate, 1e-16)
    if sq.RankWarning in categories:  # the estimate then speaks of a truncated problem
        verdict = "warned"
    elif categories:
        verdict = "warned" if whole <= allowed else "hopeful"
    else:
        verdict = "right" if whole <= allowed and own <= max(allowed, CORE_TOL) else "wrong"
    return trials.Outcome(verdict, details, max(whole, own), float(estimate)), seconds


def _relative_error(x, exact, part):
    """A core whose solution is zero, but for the oracle's trace of damping, is measured against all x."""
    if abs(exact[part]).max() < 1e-100 * abs(exact).max():
        return float(abs(x[part]).max() / abs(exact).max())
    return float(np.fmin(oracle.relative_error(x[part], exact[part]), np.inf))
