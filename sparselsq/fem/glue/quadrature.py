"""Integrals over the common parts of pairs of facets. Both facets are projected on the line or plane of the slave's."""

from dataclasses import dataclass, fields

import numpy as np

from . import clipping
from .facets import Facets
from .shapes import Shape

_POINTS = 2**15  # so many points at a time keep the arrays in the cache
_PAIRS = 2**14  # the same for clipping
_STEPS = 30  # a cap on Newton's method, which needs many only near the collapsed corner of a facet
_CONVERGED = 1e-8  # after a step this small, the error is about its square


@dataclass(frozen=True, eq=False)
class Pairs:
    """For each pair of a `slave` and a `master` facet, the integrals of the slave's shape functions times its `own`
    and times the master's (`mixed`), and the largest of the `gaps` at the points of quadrature."""

    slave: np.ndarray
    master: np.ndarray
    own: np.ndarray
    mixed: np.ndarray
    gaps: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Pairs":
        return self if chosen.all() else Pairs(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def joined(cls, *parts: "Pairs") -> "Pairs":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def areas(self) -> np.ndarray:
        return self.mixed.sum(axis=(1, 2))


def exact_order(slave: Shape, master: Shape) -> int:
    """The number of Gauss points along an axis of a cell that is exact unless a facet is distorted."""
    jacobian = slave.dimension - 1
    return (slave.degree + max(slave.degree, master.degree) + jacobian) // 2 + 1


def integrated(slave: Facets, master: Facets, i: np.ndarray, j: np.ndarray, order: int) -> Pairs:
    """The pairs of slave[i] and master[j] that have a common part."""
    cuts = np.arange(_PAIRS, len(i), _PAIRS)
    batches = zip(np.split(i, cuts), np.split(j, cuts), strict=True)
    return Pairs.joined(*(_batch(slave, master, *batch, order) for batch in batches))


def _batch(slave: Facets, master: Facets, i: np.ndarray, j: np.ndarray, order: int) -> Pairs:
    arms = master.places[j] - slave.places[i, :1]
    outlines = arms @ slave.axes[i]
    windows, subjects = slave.outlines[i, : slave.shape.corners], outlines[:, : master.shape.corners]
    pair, corners = clipping.cells(windows, subjects, max(slave.rounding, master.rounding))
    cell = Shape(slave.shape.dimension, corners.shape[1])
    places, weights = cell.rule(order)
    own = np.empty((len(pair), slave.shape.count, slave.shape.count))
    mixed = np.empty((len(pair), slave.shape.count, master.shape.count))
    gaps = np.empty(len(pair))
    of_cell = cell.values(places)
    step = max(1, _POINTS // len(weights))
    for start in range(0, len(pair), step):
        part = slice(start, start + step)
        p, s = pair[part], i[pair[part]]
        coordinates = np.moveaxis(corners[part], 2, 0)
        targets = coordinates @ of_cell
        jacobians = _determinant(np.array([coordinates @ (D.T @ of_cell) for D in cell.derivatives]))
        N = _shapes_at(targets, slave.shape, slave.outlines[s], slave.is_distorted[s].any())
        other_N = _shapes_at(targets, master.shape, outlines[p], _looks_distorted(master, j[p]))
        weighted = N * (weights * abs(jacobians))[:, None]
        own[part], mixed[part] = weighted @ N.mT, weighted @ other_N.mT
        offsets = slave.arms[s].mT @ N - arms[p].mT @ other_N
        gaps[part] = np.sqrt(np.einsum("cdq,cdq->cq", offsets, offsets).max(axis=1))
    found, starts = np.unique(pair, return_index=True)
    own, mixed = np.add.reduceat(own, starts), np.add.reduceat(mixed, starts)
    return Pairs(i[found], j[found], own, mixed, np.maximum.reduceat(gaps, starts))


def _looks_distorted(facets: Facets, chosen: np.ndarray) -> bool:
    """From some direction."""
    return bool((facets.is_distorted[chosen] | (facets.bulges[chosen] > facets.rounding)).any())


def _shapes_at(targets: np.ndarray, shape: Shape, outlines: np.ndarray, distorted: bool) -> np.ndarray:
    """The shape functions, as (cell, node, point), at `targets` of (axis, cell, point), by Newton's method."""
    origins = outlines[:, 0].T[:, :, None]
    targets, nodes = targets - origins, outlines.mT - outlines[:, 0, :, None]
    # The positions and their derivatives along each axis, as nodal values.
    fields = np.concatenate([nodes, *(nodes @ D.T for D in shape.derivatives)], axis=1)
    place = shape.nodes.mean(axis=0)[:, None, None] + np.zeros((len(outlines), 1))
    for _ in range(_STEPS):
        values = np.moveaxis(fields @ np.moveaxis(shape.values(place), 0, 1), 1, 0)
        values = values.reshape(-1, shape.dimension, *values.shape[1:])
        step = _solved(values[1:], targets - values[0])
        place = np.clip(place + step, -1, 2)
        if not distorted or abs(step).max() <= _CONVERGED:
            break
    return np.moveaxis(shape.values(place), 0, 1)


def _determinant(tangents: np.ndarray) -> np.ndarray:
    if len(tangents) == 1:
        return tangents[0, 0]
    return tangents[0, 0] * tangents[1, 1] - tangents[0, 1] * tangents[1, 0]


def _solved(tangents: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The coefficients of the tangents in the vectors, by Cramer's rule. They are 0 for dependent tangents."""
    determinants = _determinant(tangents)
    determinants = np.where(determinants == 0, np.inf, determinants)
    if len(tangents) == 1:
        return vectors / determinants
    (a, b), (c, d) = tangents
    return np.array([vectors[0] * d - vectors[1] * c, a * vectors[1] - b * vectors[0]]) / determinants
