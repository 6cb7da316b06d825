"""Reads the caller's nodes: their points, their rows of dofs, and the names of the components in a row.

The columns of `points` give the dimension. A row has a node's translations, and then either all its rotations or none.
"""

from collections.abc import Collection, Set
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..problem import validation
from ..support.precision import EPS

COMPONENTS = {1: ("ux",), 2: ("ux", "uy", "rz"), 3: ("ux", "uy", "uz", "rx", "ry", "rz")}

# How far apart two points may be, as a share of the size of the model, and still count as the same. A smaller share
# refuses coordinates that were written with nine digits, and a larger one can confuse the nodes of a graded mesh.
_MATCH = 1e-8
# How many nodes have their numbering examined. A wrong choice of columns shows in all of them, and each costs a pass
# over the points. One would not do, since it may lie where another node does.
_EXAMINED = 8
# Moments of inertia are sums of masses times the squares of coordinates, which must not overflow.
FARTHEST = 1e100


def places(points: ArrayLike, size: int) -> np.ndarray:
    """The position of every dof, with a column for each coordinate."""
    array = validation.numbers(points, "points")
    if array.ndim not in (1, 2) or len(array) != size or not array.size:
        raise InputError(
            f"points has shape {array.shape}, but needs a row of coordinates for each of the {size} dofs. "
            "If dofs has a row for each node, fill it by points[dofs] = coordinates[:, None]",
            "points",
        )
    if np.iscomplexobj(array):
        raise InputError("points must be real, with a column for each coordinate", "points")
    validation.refuse_where(~(abs(array) < FARTHEST), array, "points", f"it must be finite, and below {FARTHEST:g}")
    return array.reshape(size, -1)


def rounding(places: np.ndarray) -> float:
    """The error that a few operations can leave in a coordinate. It matters for a model far from the origin."""
    return 8 * EPS * abs(places).max()


def same_distance(places: np.ndarray) -> float:
    """The distance within which two of these points count as the same."""
    return max(_MATCH * np.ptp(places, axis=0).max(), rounding(places))


@dataclass(frozen=True, eq=False)
class Choice:
    """The `columns` of a node's row that the caller chose, or None for all.

    `names_translations` says that the caller wrote out the name of every translation. That settles the meaning of a
    row which could have another.
    """

    columns: np.ndarray | None
    names_translations: bool = False

    def among(self, width: int, owner: str) -> np.ndarray:
        """The chosen columns of a row of this width."""
        if self.columns is None:
            return np.arange(width)
        if self.columns.max() >= width:
            raise InputError(
                f"components has a rotation, but {owner} are read as {width} translations. Give whole rows, with "
                "the translations and then all rotations, or choose only translations",
                "components",
            )
        return self.columns


def choice(components: Any, places: np.ndarray) -> Choice:
    """The components that are given by names, by indices from 0, or as a mask."""
    dimension = places.shape[1]
    if dimension > 3:
        raise InputError(f"points has {dimension} coordinates, and a node can have at most 3", "points")
    if components is None:
        return Choice(None)
    names = COMPONENTS[dimension]
    items = _items(components)
    if len(items) == len(names) and all(isinstance(item, bool | np.bool_) for item in items):
        items = list(np.flatnonzero(items))
    columns = [_column(item, names) for item in items]
    if not columns or -1 in columns or len(set(columns)) < len(columns):
        raise _bad_components(components, dimension)
    if isinstance(components, Set):
        columns.sort()
    written = {item for item in items if isinstance(item, str)}
    return Choice(np.array(columns), written >= set(names[:dimension]))


def _items(components: Any) -> list[Any]:
    """The entries of a list, or a single name. A bare number has none, since Nastran would count it from 1."""
    if isinstance(components, np.ndarray):
        components = components.tolist()
    if isinstance(components, str):
        return [components]
    return list(components) if isinstance(components, Collection) and not validation.is_sparse(components) else []


def _column(item: Any, names: tuple[str, ...]) -> int:
    """The column for a name or an index, or -1 if it is neither."""
    if isinstance(item, str):
        return names.index(item) if item in names else -1
    is_index = isinstance(item, Integral) and not isinstance(item, bool) and 0 <= int(item) < len(names)
    return int(item) if is_index else -1


def _bad_components(components: Any, dimension: int) -> InputError:
    names = COMPONENTS[dimension]
    message = (
        f"components must be a list of different names from {list(names)}, as points has {dimension} coordinates, "
        f"or of their indices counted from 0, not {components!r}"
    )
    digits = str(components).strip("[]()'\"").replace(",", "").replace(" ", "")
    if digits and set(digits) <= set("123456"):
        meant = [COMPONENTS[3][int(digit) - 1] for digit in digits]
        if set(meant) <= set(names):
            message += f". For Nastran's {digits}, write components={meant}"
    return InputError(message, "components")


def link(
    name: str, dofs: ArrayLike, reference: ArrayLike, places: np.ndarray, chosen: Choice, rigid: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a link's nodes, and that of its reference.

    A `rigid` link needs the rotations of the reference, and a distributing one cannot use those of the nodes.
    """
    dimension = places.shape[1]
    whole = len(COMPONENTS[dimension])
    rows = _table(name, dofs, places, {dimension, whole} if rigid else {dimension})
    centre = validation.indices(reference, f"the reference of {name!r}", len(places))
    lengths = {whole} if rigid else {dimension, whole}
    if len(centre) not in lengths:
        raise InputError(
            f"points has {dimension} coordinates, so {name!r} needs {_forms(lengths, dimension, 'the reference')}, "
            f"but reference has {len(centre)} dofs{_plane_advice(len(centre), dimension)}",
            "reference",
        )
    _check_points(name, rows, places, "dofs")
    _check_points(name, centre[None], places, "reference")
    _check_columns(name, [centre[None]], len(places), "reference")
    _check_columns(name, [rows, centre[None]], len(places), "dofs")
    if (rows == centre[: rows.shape[1]]).all():
        raise InputError(f"the only node of {name!r} is its reference. Give the other nodes as dofs", "dofs")
    if dimension == 3 and not chosen.names_translations:
        _check_translations(name, rows, centre, places, "dofs")
        _check_translations(name, centre[None], rows[:0], places, "reference")
        if len(centre) == 3 and is_flat(places) and len(_dofs_at(places, rows[0, 0], centre)) == 3:
            raise InputError(
                f"all points lie in one coordinate plane, so the three dofs of each node of {name!r} could be "
                "(ux, uy, rz). If they are, give points two coordinates, and dofs[:, :2]. If they are translations, "
                "say components=['ux', 'uy', 'uz']",
                "points",
            )
    return rows, centre


def body(name: str, dofs: Any, places: np.ndarray, chosen: Choice) -> list[np.ndarray]:
    """The rows of a body's nodes, in a table for each width. Only some of the nodes may have rotations."""
    dimension = places.shape[1]
    parts = [dofs]
    if isinstance(dofs, list | tuple) and all(isinstance(row, list | tuple) or np.ndim(row) == 1 for row in dofs):
        parts = [[row for row in dofs if len(row) == width] for width in sorted(set(map(len, dofs)))] or parts
    tables = [_table(name, part, places, {dimension, len(COMPONENTS[dimension])}) for part in parts]
    for rows in tables:
        _check_points(name, rows, places, "dofs")
        if dimension == 3 and not chosen.names_translations:
            _check_translations(name, rows, rows[:0], places, "dofs")
    _check_columns(name, tables, len(places), "dofs")
    return tables


def is_flat(places: np.ndarray) -> bool:
    """Whether the points lie in the plane, or in a coordinate plane of space."""
    return places.shape[1] == 2 or bool(np.ptp(places, axis=0).min() <= same_distance(places))


def _table(name: str, dofs: Any, places: np.ndarray, widths: set[int]) -> np.ndarray:
    """The dofs with a row for each node. On a line, a node has one dof, and so a plain list will do."""
    size, dimension = places.shape
    label = f"the dofs of {name!r}"
    needed = f"points has {dimension} coordinates, so {name!r} needs a row of {_forms(widths, dimension, 'each node')}"
    try:
        shape = np.shape(dofs)
    except ValueError:
        raise InputError(f"{needed}, but the rows of dofs differ in length", "dofs") from None
    if 0 in shape:
        raise InputError(f"{label} are empty; give at least one node", "dofs")
    if dimension == 1 and len(shape) < 2:
        return validation.indices(dofs, label, size)[:, None]
    if len(shape) != 2 or shape[1] not in widths:
        advice = _plane_advice(shape[-1], dimension) if len(shape) == 2 else ""
        if len(shape) == 2 and shape[1] == len(COMPONENTS[dimension]):
            advice = f". The rotations of the nodes take no part, so give dofs[:, :{dimension}]"
        elif len(shape) == 2 and shape[0] in widths:
            advice += ". If it has a column for each node, give dofs.T"
        raise InputError(f"{needed}, but dofs has shape {shape}{advice}", "dofs")
    return validation.indices(dofs, label, size, ndim=2)


def _forms(widths: set[int], dimension: int, owner: str) -> str:
    """The rows that are allowed, for a message."""
    counts = " or ".join(map(str, sorted(widths)))
    rows = " or ".join(f"({', '.join(COMPONENTS[dimension][:width])})" for width in sorted(widths))
    return f"{counts} for {owner}, {rows}"


def _plane_advice(width: int, dimension: int) -> str:
    if dimension == 3 and width in (2, 3):
        return ". For (ux, uy) or (ux, uy, rz) in the plane, give points[:, :2]"
    if dimension == 2 and width == 6:
        return ". In space, give points three coordinates"
    return ""


def _check_points(name: str, rows: np.ndarray, places: np.ndarray, argument: str) -> None:
    apart = np.ptp(places[rows], axis=1).max(axis=1) > same_distance(places)
    if apart.any():
        raise InputError(
            f"{rows[apart.argmax()].tolist()} in the {argument} of {name!r} should be one node, but the points of "
            "these dofs differ. Give a row of dofs for each node, not a column, and a point for each dof",
            argument,
        )


def _check_columns(name: str, tables: list[np.ndarray], size: int, argument: str) -> None:
    """Refuse a dof that stands for two components. One that is repeated within a column does no harm."""
    columns = np.zeros(size, int)
    for rows in tables:
        columns[rows] = np.arange(rows.shape[1])
    for rows in tables:
        if (twice := columns[rows] != np.arange(rows.shape[1])).any():
            dof = int(rows[twice][0])
            message = f"dof {dof} in the {argument} of {name!r} stands for two different components"
            raise InputError(f"{message}. Give each component a dof of its own, in one order", argument, dof)


def _check_translations(name: str, rows: np.ndarray, reference: np.ndarray, places: np.ndarray, argument: str) -> None:
    """Refuse rows of three dofs in space that were picked from both the translations and the rotations of a node.

    Only the numbering can show that. Whether an assembler numbers by nodes, by components or by fields, the six dofs at
    a point are, in ascending order, two evenly spaced triples. The translations are one of these, unless the reference
    shows another order. Under any other numbering, the rows are taken as they are.
    """
    if rows.shape[1] != 3:
        return
    order = np.argsort(np.argsort(reference))[:3].tolist() if len(reference) == 6 else None
    mixed = []
    for row in rows[:: -(-len(rows) // _EXAMINED)]:
        here = _dofs_at(places, row[0], reference)
        if len(here) % 6 or not np.isin(row, here).all():
            continue
        ranks = np.asarray(np.searchsorted(here, row))
        is_regular = not np.diff(here.reshape(-1, 3), 2).any()
        if not is_regular or np.ptp(ranks // 3) == 0 or (ranks % 6).tolist() == order:
            return
        mixed.append((row.tolist(), ", ".join(COMPONENTS[3][rank % 6] for rank in ranks)))
    if mixed:
        example, names = mixed[0]
        raise InputError(
            f"three dofs in space are read as (ux, uy, uz), but {example} in the {argument} of {name!r} look like "
            f"({names}) of a node with six. Give its translations or its whole row, and choose with components. "
            "If they are translations, say components=['ux', 'uy', 'uz']",
            argument,
        )


def _dofs_at(places: np.ndarray, dof: int, excluded: np.ndarray) -> np.ndarray:
    """All dofs that have the point of this one, in ascending order."""
    near = np.flatnonzero(places[:, 0] == places[dof, 0])
    return np.setdiff1d(near[(places[near] == places[dof]).all(axis=1)], excluded)
