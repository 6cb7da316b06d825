"""A glued interface. Its rows are made at once, so that mistakes show, and settled when the whole model is known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...problem import validation
from ..rows import Group
from . import collocation
from .facets import Facets
from .jumps import Jumps, cleaned
from .multipliers import RINGS, Multipliers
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Seam(Group):
    """The rows of an interface by itself. `read` has the facets that each side was taken for, if it needs any."""

    request: Request
    read: dict[str, Facets] = field(default_factory=dict)
    jumps: Jumps | None = None


def glued(
    name: str, dofs: np.ndarray, others: np.ndarray, places: np.ndarray, tolerance: float, same: float, mortar: bool
) -> Seam:
    return _seam(
        Request(Side(name, "dofs", dofs), Side(name, "others", others), places.copy(), tolerance, same, mortar)
    )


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
                final[name] = _group(wirebasket.rows(jumps))
    return final


def _group(rows: sparse.csr_array) -> Group:
    return Group(
        rows=validation.matrix(rows, "the rows of glue"), lower=np.zeros(rows.shape[0]), upper=np.zeros(rows.shape[0])
    )


def _checked(seam: Seam, K: sparse.csr_array) -> Seam:
    """The seam, made anew if K shows that a plain list is a line of quadratic edges."""
    request = seam.request
    if not request.mortar and (np.diff(seam.rows.indptr) <= 2).all():  # every node lies on another, whatever the order
        return seam
    couplings = Couplings(K, request.places)
    slave = request.slave
    master = couplings.true_side(request.master, seam.read["others"], slave, request.mortar)
    if request.mortar:
        slave = couplings.true_side(slave, seam.read["dofs"], master, True)
    if slave is request.slave and master is request.master:
        return seam
    return _seam(replace(request, slave=slave, master=master))


def _seam(request: Request) -> Seam:
    places, slave, master = request.places, request.slave, request.master
    if request.mortar:
        read = {side.argument: side.true_facets(places, request.same) for side in (slave, master)}
        jumps, rows = _mortar(request, read["dofs"], read["others"])
    else:
        master.check_one_component(places)
        read, jumps = {"others": master.facets(places)}, None
        dofs = slave.dofs if slave.is_list else np.unique(slave.dofs)
        rows = collocation.rows(slave.name, dofs, read["others"], places, request.tolerance, request.same)
    group = _group(rows)
    return Seam(rows=group.rows, lower=group.lower, upper=group.upper, request=request, read=read, jumps=jumps)


def _mortar(request: Request, first: Facets, second: Facets) -> tuple[Jumps, sparse.csr_array]:
    """The sides exchange their roles if the first is too coarse for the overlap, or for the faces between creases."""
    name = request.slave.name
    if first.shape.dimension != second.shape.dimension:
        raise InputError(f"one side of {name!r} has edges and the other faces. Use glue without mortar", "others")
    if np.isin(first.dofs, second.dofs).all():
        raise InputError(f"all the dofs of {name!r} are among its others. Give one side in each", "others")
    for least_cover in _LEAST_COVERS:
        for slave, master in ((first, second), (second, first)):
            overlap = Overlap(name, slave, master, max(request.tolerance, request.same), request.same)
            jumps = Jumps(overlap, len(request.places), least_cover, request.same)
            has_row = jumps.at_nodes(jumps.sound) > 0
            multipliers = Multipliers(jumps, has_row, np.full(len(has_row), RINGS))
            if not multipliers.stranded.any():
                return jumps, cleaned(multipliers.weights[has_row] @ jumps.matrix, jumps.zero)
    dof = int(jumps.dofs[multipliers.stranded.argmax()])
    raise InputError(
        f"both sides of {name!r} are too coarse for their overlap near dof {dof}, at {request.places[dof].tolist()}. "
        "Refine one of them there",
        "dofs",
        dof,
    )
