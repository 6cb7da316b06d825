"""Eigenpairs on the exact K and M: their refinement, and the errors of their eigenvalues.

Let x have unit mass, the Rayleigh quotient v and the residual r = K x - v M x. The error of v is the sum of
|u'r|^2 / (eigenvalue - v) over the other eigenvectors u, to second order. For those that have been found, the terms are
known. For the rest, r' inverse(K - shift M) r is the same sum with the shift in place of v, and the gap between v and
their eigenvalues bounds the ratio of the two. That is the Kato-Temple inequality in the energy norm. Unlike the
Euclidean norm of r, it does not depend on the units, and no stiff or light dof can hide an error in it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...support.precision import EPS
from .pencil import NEAR_ZERO, Pencil
from .shifted import Inverse

_STEPS = 8  # a cap; the refinement ends by itself at the first step that halves no error
# Two vectors that mix by less are separated by first-order perturbation, which leaves the square: a rounding error.
_FIRST_ORDER = 1e-8
# A factor on which refinement converges may still understate an energy, by less than this factor.
_SAFETY = 2.0
# The share of the distance from the shift that `sturm` keeps clear beyond the last eigenvalue. The estimate grows with
# its reciprocal, and the chance that further modes must be found with the share itself.
CLEARANCE = 1e-3
# A pair is refined again with any that is found later within this share of its distance from its shift. It lets the
# others be locked for good, and multiplies each estimate by at least its reciprocal.
_NEIGHBOURHOOD = 0.05


@dataclass(frozen=True, eq=False)
class Pairs:
    """Ascending `values`, and vectors X that are orthonormal in M.

    Attributes:
        distances: Those of the values from the shifts at which they were refined.
        energies: Those of the residuals, without the parts that lie in the span of X.
        known_errors: Those of the values that come from these parts, and from rounding.
        noise: How far the rounding of the entries of K and M could move each value.
        mass_noise: The same for the mass of each vector, which is 1.
        residuals: The norms of the forces out of balance, over those of the sizes of their terms.
    """

    values: np.ndarray
    X: np.ndarray
    MX: np.ndarray
    distances: np.ndarray
    energies: np.ndarray
    known_errors: np.ndarray
    noise: np.ndarray
    mass_noise: np.ndarray
    residuals: np.ndarray

    @classmethod
    def none(cls, pencil: Pencil) -> "Pairs":
        X = np.empty((pencil.n, 0), pencil.dtype)
        return cls(np.empty(0), X, X, *np.empty((6, 0)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: np.ndarray) -> "Pairs":
        return Pairs(**{name: array[..., chosen] for name, array in vars(self).items()})

    def merged(self, other: "Pairs") -> "Pairs":
        if not len(self):
            return other
        both = Pairs(**{name: np.hstack([array, vars(other)[name]]) for name, array in vars(self).items()})
        return both[np.argsort(both.values, kind="stable")]

    def are_near(self, values: np.ndarray) -> np.ndarray:
        """Whether each pair has one of these values in its neighbourhood."""
        return abs(self.values[:, None] - values).min(axis=1) <= _NEIGHBOURHOOD * self.distances + self.noise

    @property
    def sizes(self) -> np.ndarray:
        """What the errors are relative to. The zero of a free body is known no better than its noise."""
        return np.maximum(abs(self.values), self.noise)

    @property
    def are_zero(self) -> np.ndarray:
        return abs(self.values) <= self.noise

    def errors(self, gaps: np.ndarray | None = None) -> np.ndarray:
        """Those of the values, if all that were not found are so far from them. By default that is the CLEARANCE."""
        growth = 1 + (1 / CLEARANCE if gaps is None else np.fmax(self.distances / gaps, 1 / _NEIGHBOURHOOD))
        # Close eigenvalues share their errors, as any combination of their vectors may be the true one.
        is_close = abs(self.values[:, None] - self.values) <= CLEARANCE * self.distances
        return _SAFETY * growth * (self.energies @ is_close) + self.known_errors

    @property
    def relative_errors(self) -> np.ndarray:
        return self.errors() / self.sizes


def refined(
    pencil: Pencil, inverse: Inverse, X: np.ndarray, locked: Pairs, tolerance: float, is_interior: bool
) -> Pairs:
    """Inverse iteration on exact residuals, which undoes the errors of the factor, with Rayleigh-Ritz in between.

    The vectors are kept orthogonal to the `locked` ones. Any that proves to be a rounding error is left out.
    """
    best = Pairs.none(pencil)
    for _ in range(_STEPS):
        X = X - locked.X @ (locked.MX.conj().T @ X)
        X = _orthonormal(X, pencil.exact_mass(X))
        if X.shape[1] < max(len(best), 1):
            break
        pairs, steps, couplings = _assessed(pencil, inverse, X, locked, is_interior)
        if not np.isfinite(pairs.relative_errors).all():
            break
        if len(best) and not (pairs.errors() < best.errors() / 2).any():
            return min(best, pairs, key=lambda kept: kept.relative_errors.max())
        best = pairs
        # No step removes the rounding errors of the quotient, nor those of the vector itself.
        floors = 8 * EPS * abs(pairs.values) + 2 * EPS * pairs.noise / CLEARANCE
        is_open = pairs.errors() > np.maximum(tolerance * pairs.sizes, floors)
        if not is_open.any():
            break
        X = (pairs.X - steps * is_open) @ _rotation(pairs.values, couplings)
    return best


def _assessed(
    pencil: Pencil, inverse: Inverse, X: np.ndarray, locked: Pairs, is_interior: bool
) -> tuple[Pairs, np.ndarray, np.ndarray]:
    """The pairs of an orthonormal X, the steps that improve them, and the residuals' coordinates X'R in their span."""
    values, KX, MX = _quotients(pencil, inverse, X)
    order = np.argsort(values, kind="stable")
    values, X, KX, MX = values[order], X[:, order], KX[:, order], MX[:, order]
    R = KX - MX * values

    couplings, to_locked = X.conj().T @ R, locked.X.conj().T @ R
    steps, energies = inverse.correction(pencil.real(R - MX @ couplings - locked.MX @ to_locked), pencil.real(X))
    steps = pencil.joined(steps)
    steps -= X @ (MX.conj().T @ steps) + locked.X @ (locked.MX.conj().T @ steps)
    distances = abs(values - inverse.shift)
    if is_interior:  # the terms of eigenvalues below the shift are negative, and may cancel the others
        energies += 2 * np.maximum(abs(inverse.shift), distances) * abs(_dots(steps, pencil.mass(steps)))
    elif not pencil.has_mass:
        # Parts in tension are stiffer at the eigenvalue than at the shift. A full step would overshoot there, and a
        # gap in the constraints costs more energy.
        stiffening = np.maximum(0, -distances * _dots(steps, pencil.mass(steps)))
        steps /= 1 + np.fmax(0, stiffening / energies)
        energies += stiffening

    mixing = abs(np.vstack([couplings - np.diag(couplings.diagonal()), to_locked]))
    within = _second_order(mixing, abs(np.append(values, locked.values)[:, None] - values)).sum(axis=0)
    rounding = 2 * EPS * (_dots(abs(X), abs(KX)) + abs(values) * _dots(abs(X), abs(MX)))
    mass_terms = pencil.terms(pencil.M, X)
    # A vector that K does not touch at all is measured against the stiffness that the scaling lends it.
    terms = pencil.terms(pencil.K, X) + (abs(values) + NEAR_ZERO * pencil.least) * mass_terms
    pairs = Pairs(
        values=values,
        X=X,
        MX=MX,
        distances=distances,
        energies=energies,
        known_errors=2 * within + rounding,  # it interferes with the energy: (a + b)^2 <= 2 a^2 + 2 b^2
        noise=EPS * _dots(abs(X), terms),
        mass_noise=EPS * _dots(abs(X), mass_terms),
        residuals=_norms(pencil.forces(R)) / _norms(pencil.forces(terms)),
    )
    return pairs, steps, couplings


def _quotients(pencil: Pencil, inverse: Inverse, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Rayleigh quotients, K X less its reactions, and M X.

    They are the quotients of the Lagrangian, on which a gap in the constraints has no effect to first order.
    """
    elastic, MX = pencil.exact_stiffness(X), pencil.exact_mass(X)
    masses = _dots(X, MX)
    values = _dots(X, pencil.joined(elastic[0])) / masses
    forces, work = inverse.balanced(elastic, elastic[0] - pencil.real(MX * values), pencil.real(X))
    KX = pencil.joined(forces)
    values = _dots(X, KX) / masses
    return values + (_dots(X, KX - MX * values) - work) / masses, KX, MX


def _second_order(couplings: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The most that an entry off the diagonal moves an eigenvalue of a 2 by 2 matrix whose diagonal has this gap."""
    return np.where(couplings >= gaps, couplings, couplings * (couplings / gaps))


def _rotation(values: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """The eigenvectors of diag(values) + couplings.

    LAPACK would lose the small values beside the large ones, so it gets only the groups that mix strongly.
    """
    gaps = values - values[:, None]
    # Of the two entries for a pair of vectors, that in the column of the smaller value has the smaller rounding error.
    couplings = np.where(abs(values) <= abs(values[:, None]), couplings, couplings.conj().T)
    count, groups = connected_components(abs(couplings) >= _FIRST_ORDER * abs(gaps), directed=False)
    is_apart = groups != groups[:, None]
    first_order = np.eye(len(values)) + np.where(is_apart, couplings / gaps, 0)
    for group in range(count):
        members = np.flatnonzero(groups == group)
        if len(members) > 1:
            centre = values[members][abs(values[members]).argmin()]
            block = couplings[np.ix_(members, members)] + np.diag(values[members] - centre)
            first_order[:, members] = first_order[:, members] @ np.linalg.eigh(block)[1]
    return first_order


def _orthonormal(X: np.ndarray, MX: np.ndarray) -> np.ndarray:
    """Gram-Schmidt in the order of the columns, so that no low mode takes on a part of a high one.

    The columns are nearly orthonormal already. One that is not, or has no positive mass, is a rounding error, and goes.
    """
    gram = X.conj().T @ MX
    turn = np.zeros_like(gram)
    kept = 0
    for k in range(len(gram)):
        column = -turn[:, :kept] @ (turn[:, :kept].conj().T @ gram[:, k])
        column[k] += 1
        square = (column.conj() @ gram @ column).real
        if square > abs(gram[k, k]) / 4:
            turn[:, kept] = column / np.sqrt(square)
            kept += 1
    return X @ turn[:, :kept]


def _dots(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", X.conj(), Y).real


def _norms(X: np.ndarray) -> np.ndarray:
    peaks = abs(X).max(axis=0)
    return peaks * np.linalg.norm(X / np.where(peaks > 0, peaks, 1), axis=0)
