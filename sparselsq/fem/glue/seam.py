"""A glued interface. Its rows are made at once, so that mistakes show, and settled when the whole model is known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...problem import validation
from ..rows import Group
from . import collocation
from .facets import Facets
from .jumps import Jumps
from .multipliers import Multipliers
from .order import Couplings
from .overlap import Overlap
from .sides import Side
from .wirebasket import Wirebasket

# The share of a facet that must be covered for its nodes to get rows. They extrapolate the master, so the second share
# is only for an overlap that is too narrow for the first.
_LEAST_COVERS = (0.5, 0.1)


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `Constraints.glue`. Points within the distance `same` are the same."""

    slave: Side
    master: Side
    places: np.ndarray
    tolerance: float
    same: float
    mortar: bool

    def jumps(self, slave: Facets, master: Facets, least_cover: float) -> Jumps:
        overlap = Overlap(self.slave.name, slave, master, max(self.tolerance, self.same), self.same)
        return Jumps(overlap, len(self.places), least_cover, self.same)


@dataclass(frozen=True, eq=False, kw_only=True)
class Seam(Group):
    """The rows of an interface by itself, and the facets that its sides are read as. Collocation has no `slave`."""

    request: Request
    master: Facets
    slave: Facets | None
    jumps: Jumps | None


def glued(
    name: str, dofs: np.ndarray, others: np.ndarray, places: np.ndarray, tolerance: float, same: float, mortar: bool
) -> Seam:
    sides = Side(name, "dofs", dofs), Side(name, "others", others)
    return _seam(Request(*sides, places.copy(), tolerance, same, mortar))


def settled(size: int, groups: Mapping[str, Group], stiffness: Callable[[], sparse.csr_array]) -> dict[str, Group]:
    """The groups, with the final rows of each seam. The `stiffness` is asked for only if there is one."""
    final = dict(groups)
    if not any(isinstance(group, Seam) for group in groups.values()):
        return final
    K = stiffness()
    seams = {name: _checked(group, K) for name, group in groups.items() if isinstance(group, Seam)}
    final |= {name: _group(seam.rows) for name, seam in seams.items()}
    if mortars := {name: seam.jumps for name, seam in seams.items() if seam.jumps is not None}:
        wirebasket = Wirebasket(size, [group for name, group in final.items() if name not in mortars], mortars.values())
        for name, jumps in mortars.items():
            if wirebasket.holds_any(jumps):
                final[name] = _group(wirebasket.rows(jumps, partial(_exchanged, seams[name])))
    return final


def _group(rows: sparse.csr_array) -> Group:
    zeros = np.zeros(rows.shape[0])
    return Group(rows=validation.matrix(rows, "the rows of glue"), lower=zeros, upper=zeros)


def _checked(seam: Seam, K: sparse.csr_array) -> Seam:
    """The seam, made anew if K shows that a plain list is a line of quadratic edges."""
    request = seam.request
    if not request.mortar and (np.diff(seam.rows.indptr) <= 2).all():  # every node lies on another, whatever the order
        return seam
    couplings = Couplings(K, request.places)
    slave = request.slave
    master = couplings.true_side(request.master, seam.master, slave, request.mortar)
    if seam.slave is not None:
        slave = couplings.true_side(slave, seam.slave, master, request.mortar)
    if slave is request.slave and master is request.master:
        return seam
    return _seam(replace(request, slave=slave, master=master))


def _seam(request: Request) -> Seam:
    places = request.places
    if request.mortar:
        slave, master = (side.true_facets(places, request.same) for side in (request.slave, request.master))
        jumps, rows = _mortar(request, slave, master)
    else:
        request.master.check_one_component(places)
        slave, master, jumps = None, request.master.facets(places), None
        dofs = request.slave.dofs if request.slave.is_list else np.unique(request.slave.dofs)
        rows = collocation.rows(request.slave.name, dofs, master, places, request.tolerance, request.same)
    group = _group(rows)
    return Seam(group.rows, group.lower, group.upper, request=request, master=master, slave=slave, jumps=jumps)


def _mortar(request: Request, slave: Facets, master: Facets) -> tuple[Jumps, sparse.csr_array]:
    """The sides exchange their roles if the slave is too coarse for the overlap, or for the faces between creases."""
    name = request.slave.name
    if slave.shape.dimension != master.shape.dimension:
        raise InputError(f"one side of {name!r} has edges and the other faces. Use glue without mortar", "others")
    if np.isin(slave.dofs, master.dofs).all():
        raise InputError(f"all the dofs of {name!r} are among its others. Give one side in each", "others")
    for least_cover in _LEAST_COVERS:
        for sides in ((slave, master), (master, slave)):
            jumps = request.jumps(*sides, least_cover)
            multipliers = Multipliers(jumps, jumps.at_nodes(jumps.sound) > 0)
            if not multipliers.stranded.any():
                return jumps, multipliers.rows()
    dof = int(jumps.dofs[multipliers.stranded.argmax()])
    raise InputError(
        f"both sides of {name!r} are too coarse for their overlap near dof {dof}, at {request.places[dof].tolist()}. "
        "Refine one of them there",
        "dofs",
        dof,
    )


def _exchanged(seam: Seam) -> Jumps | None:
    """The jumps on the master's facets. None if the gaps, as seen from there, exceed the tolerance."""
    assert seam.slave is not None
    try:
        return seam.request.jumps(seam.master, seam.slave, _LEAST_COVERS[0])
    except InputError:
        return None
