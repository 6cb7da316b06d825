"""Small common effects: a scale or constant error, the curvature of the earth, or a moved control point.

Each is a few more unknowns, and the factor of the adjustment tells what they would take off the sum of squares
(Baarda's test of an alternative hypothesis).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from .. import records as r
from ..findings import Finding
from ..model.fitting import Fit
from ..model.quality import Quality, weight_matrix
from ..survey import ENDS, Survey

_SIGNIFICANCE = 1e-4
_MARGIN = 4.0  # of the sum of squares, for each unknown: by so much a cause must beat the worst single observation
_EXPLAINED = 0.25  # the share of that observation's statistic which the cause may leave
_UNEXPLAINED = 4.0  # the variance factor from which something else must be wrong too
_MOST_POINTS = 8
_VISIBLE = 1e-7  # the share of an effect that must show in the residuals
_SHIFT, _STRETCH = 1e-3, 1e-6  # the trial changes that give the derivatives


@dataclass(frozen=True)
class Hypothesis:
    """`changes` have a column for each unknown: what a unit of it adds to the computed values."""

    changes: np.ndarray
    finding: Callable[[np.ndarray], Finding]
    is_local: bool = False


def cause(survey: Survey, fit: Fit, quality: Quality, critical: float, has_failed: bool) -> Finding | None:
    """If the global test `has_failed`, a cause need not show in any single observation."""
    statistics = np.nan_to_num(quality.standardized)
    worst, squares = int(abs(statistics).argmax()), quality.residuals @ quality.weighted_residuals
    sigma, P, found = survey.table["sigma"][quality.rows, None], weight_matrix(survey, quality.rows), []
    for hypothesis in _hypotheses(survey, fit, quality, statistics):
        H = hypothesis.changes
        held = np.pad(H[~fit.soft], ((0, fit.constraints - (~fit.soft).sum()), (0, 0)))
        left = fit.factor.solve(H[fit.soft], held).residual / sigma
        values, vectors = np.linalg.eigh(left.T @ (P @ left))
        seen = values > _VISIBLE * ((H[fit.soft] / sigma) ** 2).sum()
        forces = vectors[:, seen].T @ (left.T @ quality.weighted_residuals)
        sizes, gain, count = -vectors[:, seen] @ (forces / values[seen]), forces**2 @ (1 / values[seen]), seen.sum()
        if not 0 < count < fit.dof:
            continue
        noise = max(1.0, (squares - gain) / (fit.dof - count))
        after = (quality.weighted_residuals + P @ (left @ sizes))[worst] / np.sqrt(
            quality.weighted_residual_variances[worst]
        )
        explains = abs(after) < max(critical * np.sqrt(noise), _EXPLAINED * abs(statistics[worst]))
        # To leave out the one observation of a point does no harm. To leave one out for a scale error does.
        lead = gain - statistics[worst] ** 2
        leads = lead > (_MARGIN * count if hypothesis.is_local else -_MARGIN)
        if (
            gain > noise * special.chdtri(count, _SIGNIFICANCE)
            and explains
            and leads
            and (has_failed or hypothesis.is_local)
        ):
            finding = hypothesis.finding(sizes)
            merit = gain - _MARGIN * (H.shape[1] - (finding.kind == "scale") / 2)  # of equals, that is the commonest
            found.append((merit, gain, lead, noise, finding))
    if not found:
        return None
    (_, most, lead, noise, best), *others = sorted(found, key=lambda one: -one[0])
    names = sorted({name for one in others if one[1] > most - _MARGIN for name in one[-1].points} - {*best.points})
    rivals = [f"a fault in point {' or '.join(names)}"] * bool(names)
    rivals += [
        f"a {one[-1].kind} error" for one in others if one[1] > most - _MARGIN and one[-1].kind in ("scale", "constant")
    ]
    rivals += [f"a blunder in the {survey.describe(quality.rows[worst])}"] * bool(lead < _MARGIN)
    message = best.message + f". It would be explained as well by {', or by '.join(rivals)}" * bool(rivals)
    message += ". That explains only a part of the disagreement" * bool(noise > _UNEXPLAINED)
    return Finding(best.kind, message, (*best.points, *names), best.observations)


def moved_point(survey: Survey, point: int, shift: np.ndarray) -> Finding:
    """`shift` leads from the given coordinates to those that the observations imply. NaN or 0 stands for none."""
    name, shift = survey.ids[point], np.nan_to_num(survey.in_metres(point, shift))
    parts = ", ".join(f"{value:+.3f} m in {label}" for value, label in zip(shift, survey.labels, strict=True) if value)
    return Finding(
        "control",
        f"point {name} has moved, or its coordinates are wrong: the observations put it {np.linalg.norm(shift):.3f} m "
        f"away ({parts}). Correct them, or do not hold it fixed",
        (name,),
    )


def _hypotheses(survey: Survey, fit: Fit, quality: Quality, statistics: np.ndarray) -> Iterator[Hypothesis]:
    equations, kinds = fit.equations, fit.equations.kind
    before = equations.misfit().values

    def change(size: float, **values: object) -> np.ndarray:
        old = {name: getattr(survey, name) for name in values}
        vars(survey).update(values)
        try:
            return (before - equations.misfit().values) / size
        finally:
            vars(survey).update(old)

    if (lengths := r.IS_LENGTH[kinds]).any():
        yield Hypothesis(1.0 * lengths[:, None], _prism)
        yield Hypothesis(change(_STRETCH, scale=survey.scale + _STRETCH)[:, None], partial(_scale, survey))
    if (kinds == r.ZENITH).any():
        yield Hypothesis(
            (np.sign(r.wrapped(survey.table["value"][equations.rows])) * (kinds == r.ZENITH))[:, None], _index
        )
        # In local coordinates, sights that follow the earth are straight.
        refraction = float(survey.chart is None) if survey.refraction is None else survey.refraction
        yield Hypothesis(change(1.0, refraction=refraction + 1)[:, None], partial(_curvature, survey, refraction))
    if (exact := np.flatnonzero(~fit.soft)).size <= _MOST_POINTS:
        for row in exact:
            yield Hypothesis(
                1.0 * (np.arange(len(kinds)) == row)[:, None],
                partial(_exact, survey, equations.rows[row]),
                is_local=True,
            )
    for point, axes in _near_the_worst(survey, quality, statistics):
        moves = (survey.xyz + _SHIFT * np.outer(np.arange(len(survey.xyz)) == point, np.eye(3)[axis]) for axis in axes)
        changes = np.column_stack([change(_SHIFT, xyz=xyz) for xyz in moves])
        yield Hypothesis(changes, partial(_shifted, survey, point, axes), is_local=True)


def _near_the_worst(survey: Survey, quality: Quality, statistics: np.ndarray) -> Iterator[tuple[int, list[int]]]:
    """The fixed positions and heights whose observations fit worst, with their axes."""
    table, scores = survey.table, np.zeros(survey.roles.shape)
    needs = survey.needs[table["kind"][quality.rows]]
    for end in ENDS:
        for part in (r.PLANE, r.VERTICAL):
            scores[:, part] += np.bincount(table[end][quality.rows], statistics**2 * needs[:, part], len(scores))
    scores *= survey.roles == r.FIXED
    for place in np.argsort(-scores, axis=None)[: min(_MOST_POINTS, np.count_nonzero(scores))]:
        point, part = divmod(int(place), 2)
        if survey.chart is not None and (survey.roles[point] == r.FIXED).all():  # a vector ties its parts together
            yield from [(point, [0, 1, 2])] * bool(scores[point].argmax() == part)
        yield point, [2] if part == r.VERTICAL else [0, 1]


def _shifted(survey: Survey, point: int, axes: list[int], sizes: np.ndarray) -> Finding:
    return moved_point(survey, point, sizes @ np.eye(3)[axes])


def _exact(survey: Survey, row: int, sizes: np.ndarray) -> Finding:
    miss = survey.in_its_unit(row, abs(sizes[0]))
    message = f"the {survey.describe(row)} is held exact, but the others disagree with it by {miss}. Give it a sigma"
    return Finding("exact", message, (), (int(row),))


def _prism(sizes: np.ndarray) -> Finding:
    excess = f"{1e3 * abs(sizes[0]):.1f} mm too {'long' if sizes[0] > 0 else 'short'}"
    return Finding("constant", f"all distances are {excess}. Check the prism constant")


def _index(sizes: np.ndarray) -> Finding:
    excess = f"{abs(sizes[0]) / r.ARCSECOND:.1f} arcseconds too {'large' if sizes[0] > 0 else 'small'}"
    return Finding("constant", f"all zenith angles are {excess}. Check the instrument's index error")


def _scale(survey: Survey, sizes: np.ndarray) -> Finding:
    grid = f"If these are on a map grid, the line scale_factor,{survey.scale + sizes[0]:.6f} fits"
    grid = grid if survey.chart is None else "They must not have been reduced to a map grid"
    return Finding(
        "scale",
        f"the distances have a common scale error of {abs(sizes[0]) * 1e6:.0f} ppm: they are "
        f"{'longer' if sizes[0] < 0 else 'shorter'} than the coordinates imply. {grid}. "
        "Otherwise check the instrument's corrections",
    )


def _curvature(survey: Survey, refraction: float, sizes: np.ndarray) -> Finding:
    what = "the curvature of the earth" if survey.refraction is None and survey.chart is None else "another refraction"
    line = f"refraction,{refraction + sizes[0]:.2f}"
    return Finding("curvature", f"the zenith angles show {what}. The line {line} above the tables fits")
