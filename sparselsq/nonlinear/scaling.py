"""The scales by which the unknowns are damped, and the softening of stiff weights."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..support.caching import cached_property
from ..support.precision import norm
from .algebra.matrices import all_finite, column_norms, row_norms
from .linearisation import Linearisation
from .objective import Objective

# A change of an unknown by its own size is damped like so many times the mean residual. With less, an unknown with a
# small column runs off to a plateau. With more, one that has far to go takes many steps.
_CAUTION = 10.0
# These are log2 of the ratio of the heaviest row to the lightest. The normal matrix squares the ratio, so at 2^22 it
# keeps only 52 - 44 = 8 bits of the light rows. Softened to 2^11, it keeps 30.
_SOFTEN_BEYOND = 22
_SOFTENED = _SOFTEN_BEYOND // 2


@dataclass(eq=False)
class MarquardtScaling:
    """The diagonal D of Levenberg and Marquardt's damping term |D p|^2, in Moré's form.

    An unknown is damped by the `largest` size that its column has had. A column that is small from the start would let
    its unknown run to where it has no effect at all, so the `scales` also resist large relative changes. `units` are
    the present sizes of the columns. Neither has a zero.
    """

    here: Linearisation
    largest: np.ndarray
    units: np.ndarray
    mean_residual: float

    @classmethod
    def of(
        cls, here: Linearisation, before: "MarquardtScaling | None", softening: np.ndarray | None
    ) -> "MarquardtScaling":
        if before is not None and before.here is here:
            return before
        norms = here.column_norms if softening is None else column_norms(here.A, softening)
        mean = norm(here.r if softening is None else softening * here.r) / max(1, len(here.r)) ** 0.5
        largest = norms if before is None else np.maximum(before.largest, norms)
        return cls(here, largest, _filled(norms, here.B), mean)

    @cached_property
    def scales(self) -> np.ndarray:
        least = _CAUTION * self.mean_residual / self.here.sizes
        return np.maximum(np.where(self.largest > 0, self.largest, self.units), least)


def softening(here: Linearisation) -> np.ndarray | None:
    """Factors for the roots of stiff weights, which keep their order. None if the weights are mild.

    Stiff weights make a narrow valley, along which damped steps only crawl. A row may be heavy by its sigma or by its
    entries. Small entries do not make it light, since they may grow.
    """
    lengths = row_norms(here.rows)
    if not (np.count_nonzero(lengths) and all_finite(lengths)) or _is_plainly_mild(lengths, here.objective):
        return None
    sizes = np.log2(np.maximum(lengths, np.median(lengths[lengths > 0]))) - np.log2(here.objective.sigma)
    sizes -= sizes.min()
    return 2.0 ** (sizes * (_SOFTENED / sizes.max() - 1)) if sizes.max() > _SOFTEN_BEYOND else None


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
