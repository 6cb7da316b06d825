"""Directions that were read in both faces of the instrument, and in several rounds."""

from collections import defaultdict

import numpy as np

from .. import records as r
from ..survey import Survey

_OPPOSITE = 0.01  # radians by which two faces may differ from a half turn
_SIGNIFICANT = 10  # sigmas by which the circle must have been turned between rounds, for them to be separate sets


def reduce(survey: Survey) -> None:
    """Give each round with its own zero a set, and reduce face II to face I. The observed values stay as written."""
    table = survey.table
    rows = np.flatnonzero(table["kind"] == r.DIRECTION)
    keys = np.sort(table["set"][rows].astype(np.int64) << 32 | table["target"][rows])
    repeating = np.unique(keys[1:][keys[1:] == keys[:-1]] >> 32)
    if survey.conventions.as_given or not (len(repeating) or survey.conventions.raw_faces):
        return
    for members in _grouped(rows[np.isin(table["set"][rows], repeating)], table["set"]):
        _split_rounds(survey, members)
    lines = _grouped(rows, table["set"].astype(np.int64) << 32 | table["target"])
    turned = [abs(r.wrapped(table["value"][line] - table["value"][line[0]] + np.pi)) < _OPPOSITE for line in lines]
    if not (survey.conventions.raw_faces or any(marks.any() for marks in turned)):
        return
    second, known = _by_zenith_angles(survey, rows)
    for line, marks in zip(lines, turned, strict=True):
        if len(line) > 1:  # the readings show which belong together, and zenith angles at most which face is which
            second[line] = marks ^ (
                second[line[0]] if known[line[0]] and (marks.any() or second[line].all()) else False
            )
    survey.reductions[second] = np.pi
    if second.any():
        _remove_face_errors(survey, lines, second, False)
        zenith = np.flatnonzero(table["kind"] == r.ZENITH)
        sights = _grouped(zenith, np.unique(table[["station", "target", "lift"]], return_inverse=True)[1])
        _remove_face_errors(survey, sights, r.wrapped(table["value"]) < 0, True)
        survey.remarks.append(f"{second.sum():,} directions in face II were reduced to face I")


def _grouped(rows: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    rows = rows[np.argsort(keys[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(keys[rows])) + 1) if len(rows) else []


def _half_turns(angles: np.ndarray | float) -> np.ndarray:
    return r.wrapped(2 * np.asarray(angles)) / 2


def _split_rounds(survey: Survey, rows: np.ndarray) -> None:
    """A round ends where a target comes again. It starts a new set if all its readings have turned alike."""
    table, rounds = survey.table, [[rows[0]]]
    targets, values = table["target"], table["value"]
    for row in rows[1:]:
        last = rounds[-1][-1]
        is_other_face = targets[row] == targets[last] and abs(_half_turns(values[row] - values[last])) < _OPPOSITE
        if targets[row] in targets[rounds[-1]] and not is_other_face:
            rounds.append([])
        rounds[-1].append(row)
    first, number = dict[int, float](), table["set"][rows[0]]
    for members in rounds:
        turns = np.array(
            list(
                {t: v - first[t] for t, v in zip(targets[members], values[members], strict=True) if t in first}.values()
            )
        )
        if len(turns) > 1:
            spread, turn = abs(_half_turns(turns - turns[0])).max(), abs(_half_turns(turns[0]))
            is_other_face = abs(r.wrapped(turns[0] + np.pi)) < _OPPOSITE  # its small turn is the collimation error
            if (
                not is_other_face
                and spread < min(turn / 5, _OPPOSITE)
                and turn > _SIGNIFICANT * table["sigma"][members].max()
            ):
                first, number = {}, len(survey.orientations)
                survey.orientations = np.append(survey.orientations, 0.0)
        first = dict(zip(targets[members], values[members], strict=True)) | first
        table["set"][members] = number


def _by_zenith_angles(survey: Survey, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which directions have a zenith angle in face II, and which have one at all. They are paired in their order."""
    table, lines = survey.table, defaultdict[tuple, tuple[list, list]](lambda: ([], []))
    for k, chosen in enumerate((rows, np.flatnonzero(table["kind"] == r.ZENITH))):
        for row, line in zip(chosen.tolist(), table[["station", "target"]][chosen].tolist(), strict=True):
            lines[line][k].append(row)
    second, known = np.zeros((2, len(table)), bool)
    for directions, angles in lines.values():
        if len(directions) == len(angles):
            second[directions], known[directions] = r.wrapped(table["value"][angles]) < 0, True
    return second, known


def _remove_face_errors(survey: Survey, lines: list[np.ndarray], second: np.ndarray, vertical: bool) -> None:
    """Remove each station's collimation or index error, if the differences between its faces show one."""
    table, values = survey.table, survey.table["value"] + survey.reductions
    halves, members = defaultdict[int, list[float]](list), defaultdict[int, list[int]](list)
    for line in lines:
        members[station := int(table["station"][line[0]])] += line.tolist()
        if second[line].any() and not second[line].all():
            angles = abs(r.wrapped(values[line])) if vertical else r.wrapped(values[line] - values[line[0]])
            halves[station].append((np.median(angles[~second[line]]) - np.median(angles[second[line]])) / 2)
    for station, found in halves.items():
        rows, error = members[station], np.median(found)
        if len(found) > 1 and 3 * np.median(table["sigma"][rows]) / np.sqrt(2 * len(found)) < abs(error) < _OPPOSITE:
            survey.reductions[rows] -= error if vertical else np.where(second[rows], -error, error)
