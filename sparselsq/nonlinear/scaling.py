"""The scales by which the unknowns are damped, and the softening of stiff weights."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..support.caching import cached_property
from ..support.precision import norm
from . import probe
from .algebra.matrices import all_finite, column_norms, entries, row_norms
from .linearisation import Linearisation
from .objective import Objective

# A change of an unknown by its stride is damped like so many times the mean residual. With less, an unknown with a
# small column runs off to a plateau. With more, one that has far to go takes many steps.
_CAUTION = 10.0
# The strides are sought again once a step fails that is so many times longer, in some unknown, than any for which they
# were. Each search costs as much as a few Jacobians by differences.
_RETRIED = 4.0
_RUINOUS = (
    100.0  # the growth of the residuals, or of a column, beyond which a few failed steps no longer mend the scales
)
# These are log2 of the ratio of the heaviest row to the lightest. The normal matrix squares the ratio, so at 2^22 it
# keeps only 52 - 44 = 8 bits of the light rows. Softened to 2^11, it keeps 30.
_SOFTEN_BEYOND = 22
_SOFTENED = _SOFTEN_BEYOND // 2


@dataclass(eq=False)
class MarquardtScaling:
    """The diagonal D of Levenberg and Marquardt's damping term |D p|^2, in Moré's form.

    An unknown is damped by the `largest` size that its column has had. A column that is small from the start would let
    its unknown run to where it has no effect at all, so the `scales` also resist moves beyond the `strides` that were
    found safe at some `origins`. `units` are the present sizes of the columns. Neither they nor the scales have a zero.
    Moves up to those `tried` need no new search.
    """

    here: Linearisation
    largest: np.ndarray
    units: np.ndarray
    mean_residual: float
    strides: np.ndarray | None = None
    origins: np.ndarray | None = None
    tried: np.ndarray | float = 0.0

    @classmethod
    def of(
        cls, here: Linearisation, before: "MarquardtScaling | None", softening: np.ndarray | None
    ) -> "MarquardtScaling":
        if before is not None and before.here is here:
            return before
        norms = here.column_norms if softening is None else column_norms(here.A, softening)
        mean = (here.residual_norm if softening is None else norm(softening * here.r)) / max(1, len(here.r)) ** 0.5
        units = _filled(norms, here.B)
        known = norms if units is norms else np.where(column_norms(here.B) > 0, units, norms)
        if before is None:
            return cls(here, known, units, mean)
        return cls(here, np.maximum(before.largest, known), units, mean, before.strides, before.origins, before.tried)

    @cached_property
    def scales(self) -> np.ndarray:
        scales = self.largest
        if np.count_nonzero(scales) < len(scales):
            scales = np.where(scales > 0, scales, self.units)
        if self.strides is None:
            return scales
        # An unknown that has come a long way without harm may go as far again.
        return np.maximum(scales, _CAUTION * self.mean_residual / (self.strides + abs(self.here.x - self.origins)))

    def cautioned(self, p: np.ndarray) -> "MarquardtScaling":
        """With the strides of the unknowns that the failed step p has moved too far."""
        if not np.count_nonzero(abs(p) > self.tried):
            return self
        x, (found, is_straight) = self.here.x, probe.safe_moves(self.here, p)
        largest = self._largest_nearby(np.copysign(np.minimum(abs(p), found), p), is_straight)
        if self.strides is not None and self.origins is not None:
            x, found = np.where(found < np.inf, x, self.origins), np.where(found < np.inf, found, self.strides)
        tried = np.maximum(self.tried, _RETRIED * abs(p))
        return replace(self, largest=largest, strides=found, origins=x, tried=tried)

    def _largest_nearby(self, moves: np.ndarray, is_straight: np.ndarray) -> np.ndarray:
        """A factor has no stride, and its column is tiny while the term that it multiplies happens to vanish.

        Then moves that are safe one by one are ruinous together. Its true size shows once the others have moved.
        """
        here, objective = self.here, self.here.objective
        if not 0 < np.count_nonzero(is_straight) < len(moves):
            return self.largest
        if not objective.at(here.x + moves).cost > _RUINOUS**2 * here.point.cost:
            return self.largest
        if not (point := objective.at(here.x + moves * ~is_straight)).is_finite:
            return self.largest
        growth = Linearisation(objective, point).column_norms / here.column_norms
        return np.where(is_straight & (growth > _RUINOUS) & (growth < np.inf), growth, 1.0) * self.largest


def softening(here: Linearisation) -> np.ndarray | None:
    """Factors for the roots of stiff weights, which keep their order. None if the weights are mild.

    Stiff weights make a narrow valley, along which damped steps only crawl. A row may be heavy by its sigma or by its
    entries. Small entries do not make it light, since they may grow.
    """
    lengths = row_norms(here.rows)
    if not (np.count_nonzero(lengths) and all_finite(lengths)) or _is_plainly_mild(lengths, here.objective):
        return None
    if not _has_a_gap(entries(here.rows)):
        lengths = np.ones(len(lengths))
    sizes = np.log2(np.maximum(lengths, np.median(lengths[lengths > 0]))) - np.log2(here.objective.sigma)
    sizes -= sizes.min()
    return 2.0 ** (sizes * (_SOFTENED / sizes.max() - 1)) if sizes.max() > _SOFTEN_BEYOND else None


def _has_a_gap(J: sparse.csr_array) -> bool:
    """Whether some column has entries far above all its others. If not, rows are long only by the units of x."""
    sizes, tops, rests = abs(J.data), np.zeros(J.shape[1]), np.zeros(J.shape[1])
    np.maximum.at(tops, J.indices, sizes)
    np.maximum.at(rests, J.indices, sizes * (sizes < tops[J.indices] / 2**_SOFTENED))
    return bool(((rests > 0) & (rests < tops / 2 ** (_SOFTEN_BEYOND - 2))).any())


def _is_plainly_mild(lengths: np.ndarray, objective: Objective) -> bool:
    """A bound that spares the median: if over half of the rows are this long, so is the median."""
    spread = 1.0 if objective.has_unit_sigmas else objective.sigma.max() / objective.sigma.min()
    return bool(2 * np.count_nonzero(lengths > lengths.max() * spread / 2**_SOFTEN_BEYOND) > len(lengths))


def _filled(norms: np.ndarray, B: sparse.csr_array) -> np.ndarray:
    """The norms of the columns. An empty one takes its size from the constraints, or else from the other columns."""
    if np.count_nonzero(norms) == len(norms):
        return norms
    of_B = column_norms(B)
    both = (norms > 0) & (of_B > 0)
    typical = np.median(norms[norms > 0]) if norms.any() else 1.0
    factor = np.median(norms[both] / of_B[both]) if both.any() else typical / (of_B.max(initial=0.0) or 1.0)
    return np.where(norms > 0, norms, np.where(of_B > 0, factor * of_B, typical))
