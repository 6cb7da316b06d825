"""Start values on the ellipsoid. GNSS vectors are followed in space, and all other observations on the flat image."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ... import records as r
from ...survey import ENDS, Survey
from ..flat import Plane
from . import plane


def locate(survey: Survey, rows: np.ndarray) -> None:
    table, count = survey.table[rows], -1
    _fill(survey, _observed(survey, table))
    if np.isnan(survey.xyz[:, 0]).all() and plane.missing_parts(survey)[:, r.PLANE].any():
        raise survey.error("nothing places this network on the earth. Give approximate coordinates for one point")
    terrestrial = rows & (r.IS_SIGHT[survey.table["kind"]] | (survey.table["kind"] == r.HEIGHT))
    while (missing := plane.missing_parts(survey)).any() and missing.sum() != count:
        count = int(missing.sum())
        _fill(survey, _along_vectors(survey, table))
        if (lacking := plane.missing_parts(survey).sum(axis=1) > 0).any() and terrestrial.any():
            ends = np.array([survey.table[end][terrestrial] for end in ENDS])
            near = np.unique(ends[:, lacking[ends].any(axis=0)])
            horizon = Plane.amid(survey, slice(None) if np.isnan(survey.xyz[near, 0]).all() else near)
            plane.locate(flat := horizon.image(survey), terrestrial)
            _fill(survey, horizon.geodetic(flat.xyz))
    # Where no observation gives a height, as for a point with slope distances alone, any will do for a start.
    placed = plane.missing_parts(survey)[:, r.VERTICAL] & ~np.isnan(survey.xyz[:, 0])
    survey.xyz[placed, 2] = survey.marks().height[placed]


def _fill(survey: Survey, geodetic: np.ndarray) -> None:
    assert survey.chart is not None
    geodetic[np.isnan(geodetic[:, :2]).any(axis=1), :2] = np.nan
    survey.xyz[:] = np.where(np.isnan(survey.xyz), survey.chart.unknowns(geodetic), survey.xyz)


def _observed(survey: Survey, table: np.ndarray) -> np.ndarray:
    """The coordinates that were observed directly."""
    table = table[r.IS_OF_A_POINT[table["kind"]]]
    values = np.full((2, len(survey.xyz), 3), np.nan)
    values[(table["kind"] > r.Z).astype(int), table["station"], r.FLAT[table["kind"]] - r.X] = table["value"]
    return np.where(np.isnan(values[1]), survey.frame.ellipsoid.geodetic(values[0]), values[1])


def _along_vectors(survey: Survey, table: np.ndarray) -> np.ndarray:
    """The points that chains of vectors reach from those with all three coordinates, or else with a position."""
    count, table = len(survey.xyz), table[(table["kind"] >= r.DX) & (table["kind"] <= r.DZ)]
    keys, lines = np.unique(table["station"].astype(np.int64) * count + table["target"], return_inverse=True)
    vectors = np.full((len(keys), 3), np.nan)
    vectors[lines, table["kind"] - r.DX] = table["value"]
    keys, vectors = keys[whole := ~np.isnan(vectors).any(axis=1)], vectors[whole]
    (first, second), known = np.divmod(keys, count), ~np.isnan(survey.xyz)
    places = np.where(known[:, :1], survey.marks().geocentric, np.nan)
    linked = np.isin(np.arange(count), [first, second])
    roots = np.flatnonzero(complete if (complete := known.all(axis=1) & linked).any() else known[:, 0] & linked)
    roots = roots if complete.any() else roots[:1]
    # One more node joins the roots, so that a single search serves them all.
    ends = np.append(first, np.full(len(roots), count)), np.append(second, roots)
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (count + 1,) * 2)
    order, parents = breadth_first_order(graph, count, directed=False)
    order = order[1 + len(roots) :].astype(np.int64)
    forward, backward = parents[order].astype(np.int64) * count + order, order * count + parents[order]
    ahead = np.isin(forward, keys)
    steps = vectors[np.searchsorted(keys, np.where(ahead, forward, backward))] * np.where(ahead, 1, -1)[:, None]
    for point, parent, step in zip(order.tolist(), parents[order].tolist(), steps, strict=True):
        places[point] = places[parent] + step
    geodetic = survey.frame.ellipsoid.geodetic(places)
    geodetic[~np.isin(np.arange(count), np.append(roots, order))] = np.nan
    return geodetic
