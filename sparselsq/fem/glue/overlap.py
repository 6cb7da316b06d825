"""Where two sides overlap, and the integrals of the products of their shape functions there."""

import numpy as np

from ...errors import InputError
from . import boxes
from .facets import Facets, sums
from .quadrature import Pairs, exact_order, integrated

# A gap below this share of a facet's length may be the sag of a curved surface: that of an arc of 60 degrees is 0.134.
_SAG = 0.15
_FACING = 0.5  # the least cosine between facets that lie on each other; a square inside a circle has 0.7
_COVERED = 1e-3  # a facet counts as covered, and covered once, within this share of its area
# Gauss points along an axis where nothing else can mend the rule. The error falls by a constant factor with each, and
# 20 reach rounding on a trapezoid whose parallel sides are as 1 to 4.
_HIGH_ORDER = 20


class Overlap:
    """The `pairs` of facets that lie on each other, within the `tolerance`. Points within `same` are the same.

    `masses` has the integrals of the slave's shape functions times each other, over the covered part of each facet.
    A facet `is_exact` if it is flat, and the master lies on it without a gap.
    """

    def __init__(self, name: str, slave: Facets, master: Facets, tolerance: float, same: float) -> None:
        self._name, self._tolerance, self._same = name, tolerance, same
        self.slave, self.master = slave, master
        self.rounding = max(slave.rounding, master.rounding)
        self.pairs = self._found()
        self.cover = _cover(slave, self.pairs.slave, self.pairs)
        self._check_cover()
        is_apart = (self.pairs.gaps > same) | (master.bulges[self.pairs.master] > same)
        self.is_exact = (slave.bulges <= same) & (np.bincount(self.pairs.slave, is_apart, len(slave)) == 0)
        self._integrate_the_rim_anew()
        self.masses = sums(self.pairs.slave, self.pairs.own, len(slave))
        self._mend_the_quadrature()

    def _found(self) -> Pairs:
        """A facet looks nearby first, so that a generous tolerance does not reach the far side of an inclusion."""
        slave, master, tolerance = self.slave, self.master, self._tolerance
        sags, master_sags = _SAG * slave.lengths, _SAG * master.lengths
        near = self._within(np.arange(len(slave)), np.minimum(sags, tolerance), np.minimum(master_sags, tolerance))
        near = near[near.gaps <= tolerance]
        is_open = _cover(slave, near.slave, near) < 1 - _COVERED
        if not is_open.any():
            return near
        far = self._within(np.flatnonzero(is_open), np.maximum(sags[is_open], tolerance), master_sags)
        pairs = Pairs.joined(near[~is_open[near.slave]], far[far.gaps <= tolerance])
        # Facets that face each other across a small gap, and have no other partner, were meant to be glued.
        is_free = _cover(slave, pairs.slave, pairs)[far.slave] < 1 - _COVERED
        is_free &= _cover(master, pairs.master, pairs)[far.master] < 1 - _COVERED
        is_close = far.gaps <= np.maximum(sags[far.slave], master_sags[far.master])
        missed = far[is_free & is_close & (far.gaps > tolerance)]
        if len(missed.gaps):
            dofs = slave.dofs[missed.slave[missed.gaps.argmax()]].tolist()
            raise InputError(
                f"the facet {dofs} of {self._name!r} is {missed.gaps.max():.3g} from the other side. If the surface "
                "is curved, give a tolerance above that gap. If the facet is not to be glued, leave it out",
                "tolerance",
            )
        return pairs

    def _within(self, chosen: np.ndarray, margins: np.ndarray, master_margins: np.ndarray) -> Pairs:
        slave, master = self.slave, self.master
        i, j = boxes.touching(slave.places[chosen], margins + self.rounding, master.places, master_margins)
        i = chosen[i]
        facing = abs(np.einsum("pd,pd->p", slave.directions[i], master.directions[j])) > _FACING
        return integrated(slave, master, i[facing], j[facing], exact_order(slave.shape, master.shape))

    def _check_cover(self) -> None:
        if not self.is_touched.any():
            raise InputError(
                f"the two sides of {self._name!r} do not overlap. Check the dofs and the points. If there is a gap "
                "between the sides, give a tolerance above it",
                "others",
            )
        # A master facet is seen from several directions, so across a gap its parts need not add up to it.
        pairs = self.pairs
        master_cover = _cover(self.master, pairs.master, pairs)
        for facets, excess in ((self.slave, self.cover - 1 - _COVERED), (self.master, master_cover - 1.9)):
            if excess.max() > 0:
                raise InputError(
                    f"the facet {facets.dofs[excess.argmax()].tolist()} of {self._name!r} lies on more than one layer "
                    "of the other side. Glue one component a call, with a tolerance that reaches only one surface",
                    "others" if facets is self.slave else "dofs",
                )

    @property
    def is_touched(self) -> np.ndarray:
        """Which slave facets are covered by more than the uncertainty of the points."""
        return self.cover * self.slave.widths > np.minimum(self._same, _COVERED * self.slave.widths)

    def _integrate_the_rim_anew(self) -> None:
        """A distorted facet that is covered in part has no known integrals, by which the quadrature could be mended."""
        pairs = self.pairs
        is_rough = np.zeros(len(pairs.gaps), bool)
        for facets, numbers in ((self.slave, pairs.slave), (self.master, pairs.master)):
            is_cut = abs(_cover(facets, numbers, pairs) - 1) > self._noise(facets)
            is_rough |= (facets.is_distorted & is_cut)[numbers]
        is_rough &= self.is_exact[pairs.slave]
        if is_rough.any():
            anew = integrated(self.slave, self.master, pairs.slave[is_rough], pairs.master[is_rough], _HIGH_ORDER)
            self.pairs = Pairs.joined(pairs[~is_rough], anew)

    def _mend_the_quadrature(self) -> None:
        """Make the integral of each shape function exact on distorted facets too, as the patch test needs.

        The errors on a covered facet vanish for linear fields, since the rule is exact for those. So they can be shared
        out among the test functions, and linear fields still have no jump.
        """
        pairs, slave, master = self.pairs, self.slave, self.master
        if master.is_distorted.any():
            errors = self._errors(master, sums(pairs.master, pairs.mixed.sum(axis=1), len(master)))
            pairs.mixed[...] += pairs.mixed.sum(axis=2, keepdims=True) * errors[pairs.master, None]
        if slave.is_distorted.any():
            errors = self._errors(slave, self.masses.sum(axis=1))
            self.masses += self.masses.sum(axis=2, keepdims=True) * errors[:, None]

    def _errors(self, facets: Facets, integrals: np.ndarray) -> np.ndarray:
        """What the integrals of the shape functions lack, per unit of area, wherever that is due to the rule alone."""
        errors = (facets.integrals() - integrals) / facets.areas[:, None]
        moments = abs(np.einsum("fn,fnk->fk", errors, facets.outlines)).max(axis=1) / facets.lengths
        is_due_to_rule = np.maximum(abs(errors.sum(axis=1)), moments) <= 2 * self._noise(facets)
        return errors * (facets.is_distorted & is_due_to_rule)[:, None]

    def _noise(self, facets: Facets) -> np.ndarray:
        """The share of each area that is uncertain: a strip of the width of the rounding along each of four edges."""
        return 4 * self.rounding / facets.widths


def _cover(facets: Facets, numbers: np.ndarray, pairs: Pairs) -> np.ndarray:
    return np.bincount(numbers, pairs.areas, len(facets)) / facets.areas
