"""The errors and warnings of `solve_nonlinear`, with names in place of rows and columns that the caller never sees."""

import re
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..errors import InputError
from ..support.messages import listing
from .group import Group
from .model import Model

Complaint = TypeVar("Complaint", bound=Exception)

_POSITIONS = re.compile(r"\b(row|column|unknown)s? (\d+(?:, \d+)*)( and [\d,]+ more)?( of fun\b| of A\b)?")
# What the check of derivatives says if some groups have differences, and if none has.
_MISMATCH = re.compile(
    r"(?:the model has no entry|jac is wrong) in (row (\d+), column \d+)(, but fun [a-z ]+|:.* give \S*\w)"
    r"(\. Correct it, or leave it out.*)?"
)
_TERMS = {
    "at x0": "at the start",
    "from x0": "from the start",
    "another x0": "another start",
    "So x is": "So the result is",
    " of x can": " of the variables can",
}


def reworded(complaint: Complaint, model: Model) -> Complaint:
    """Its `rows` and `columns` become dictionaries, from the names of groups or variables to their rows."""

    def named(match: re.Match) -> str:
        positions, is_row = [int(word) for word in match[2].split(", ")], match[1] == "row"
        if max(positions) >= model.pattern.shape[0 if is_row else 1]:  # it is about a solve within a caller's function
            return match[0]
        complete = getattr(complaint, "rows" if is_row else "columns", [])
        more = match[3] or ""
        if more and list(complete[: len(positions)]) == positions:
            positions, more = complete, ""
        return (_rows(model, positions) if is_row else _unknowns(model, positions)) + more

    def blamed(match: re.Match) -> str:
        group = _place(model, int(match[2]))[0]
        if not group.has_jac:
            fault = "fun depends on other rows of its arrays, or on earlier calls, or is not smooth"
            return f"in {match[1]}, {fault}. Compute each row from the same row of the arrays alone"
        evidence = match[3] if match[3][0] == ":" else ", as differences of fun show"
        return f"jac is wrong in {match[1]}{evidence}{match[4] or ''}"

    message = _POSITIONS.sub(named, _MISMATCH.sub(blamed, str(complaint)))
    for term, replacement in _TERMS.items():
        message = message.replace(term, replacement)
    complaint.args = (message,)
    for attribute, by_name in (("rows", _blocks), ("columns", _variables)):
        if isinstance(getattr(complaint, attribute, None), list):
            setattr(complaint, attribute, by_name(model, getattr(complaint, attribute)))
    if isinstance(complaint, InputError) and complaint.index is not None:
        group, row = _place(model, int(np.ravel(complaint.index)[0]))
        complaint.index = row // group.width
        complaint.argument = "jac" if group.has_jac and complaint.argument != "x0" else "fun"
    return complaint


def _place(model: Model, row: int) -> tuple[Group, int]:
    """The group of a row, and its place among the residuals of that group."""
    return next((one, row - span.start) for one, span in zip(model.groups, model.rows, strict=True) if row < span.stop)


def _blocks(model: Model, rows: Sequence[int]) -> dict[str, list[int]]:
    blocks = {
        group.name: list(
            dict.fromkeys((row - span.start) // group.width for row in rows if span.start <= row < span.stop)
        )
        for group, span in zip(model.groups, model.rows, strict=True)
    }
    return {name: some for name, some in blocks.items() if some}


def _variables(model: Model, columns: Sequence[int]) -> dict[str, list[int]]:
    rows = {layout.name: np.flatnonzero(np.isin(layout.columns, columns).any(axis=1)) for layout in model.layouts}
    return {name: some.tolist() for name, some in rows.items() if len(some)}


def _rows(model: Model, rows: Sequence[int]) -> str:
    group, row = _place(model, rows[0])
    if len(rows) == 1 and group.width > 1:
        return f"residual {row % group.width} in row {row // group.width} of {group.label}"
    parts, labels = _blocks(model, rows).items(), {group.name: group.label for group in model.groups}
    return " and ".join(f"row{'s' * (len(some) > 1)} {listing(some)} of {labels[name]}" for name, some in parts)


def _unknowns(model: Model, columns: Sequence[int]) -> str:
    for layout in model.layouts:
        if len(columns) == 1 and layout.span.start <= columns[0] < layout.span.stop and not layout.is_scalar:
            row, component = np.argwhere(layout.columns == columns[0])[0]
            return f"component {component} of {layout.name}[{row}]"
    return " and ".join(f"{name}[{listing(some)}]" for name, some in _variables(model, columns).items())
