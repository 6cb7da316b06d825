"""Fortran formats such as (16I5) or (1P,2(E15.8,1X)), as the columns of the numbers on each line."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_ITEM = re.compile(
    rb"(?P<scale>[+-]?\d{1,2})P | (?P<skip>\d{0,3})X | TR(?P<right>\d{1,3}) | T(?P<tab>\d{1,3}) | BN | S[PS]? | [:,]"
    rb"| (?P<repeat>[1-9]\d{0,3})? (?: (?P<open>\()"
    rb"| (?P<letter>I|E[SN]?|[DFG]) (?P<width>[1-9]\d{0,2}) (?:\.(?P<decimals>\d{1,3})(?:E\d)?)? ) | (?P<close>\))",
    re.VERBOSE,
)
_MAX_ITEMS = 100_000  # in a format with its repeats written out; nested repeats could otherwise fill the memory


class Field(NamedTuple):
    """A number in the columns from `start` to `end`, after skipped columns that begin at `gap`."""

    gap: int
    start: int
    end: int
    decimals: int  # Fortran divides a number without a point by 10**decimals
    scale: int  # and one without an exponent by 10**scale
    fixed: bool  # whether the letter is F, under which no exponent is written


@dataclass(frozen=True)
class Format:
    """The fields of the first line, and those of every later one.

    They can differ, because Fortran starts a new line at the format's last outer group, and keeps the scale factor.
    """

    first: list[Field]
    later: list[Field]

    def line_count(self, count: int) -> int:
        """The lines that `count` numbers take."""
        return 1 + max(0, -((len(self.first) - count) // len(self.later)))

    def places(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of `count` numbers, its line from 0 and the index of its field in `first + later`."""
        head = np.arange(min(count, len(self.first)))
        lines, fields = np.divmod(np.arange(count - len(head)), len(self.later))
        return np.append(0 * head, lines + 1), np.append(head, fields + len(self.first))


def formats(line: bytes, count: int) -> list[Format] | None:
    """The first `count` formats on a line, or None if it has fewer, or if one describes anything but numbers."""
    text, position, found = b"".join(line.upper().split()), 0, []
    for _ in range(count):
        if (position := text.find(b"(", position)) < 0 or not (parsed := _written_out(text, position + 1)):
            return None
        items, restart, position = parsed
        first, scale = _fields(items, 0)
        later = _fields(items[restart:], scale)[0]
        if not (first and later):
            return None
        found.append(Format(first, later))
    return found


def _written_out(text: bytes, position: int) -> tuple[list[re.Match[bytes]], int, int] | None:
    """A format's items without groups or repeats, the first item of its last outer group, and its end in `text`."""
    items, groups, restart = list[re.Match[bytes]](), list[tuple[int, int]](), 0
    while item := _ITEM.match(text, position):
        position, start, repeat = item.end(), len(items), int(item["repeat"] or 1)
        if item["open"]:
            restart = restart if groups else start
            groups.append((start, repeat))
            continue
        if not item["close"]:
            items.append(item)
        elif groups:
            start, repeat = groups.pop()
        else:
            return items, restart, position
        if start + (len(items) - start) * repeat > _MAX_ITEMS:
            break
        if repeat > 1:
            items += items[start:] * (repeat - 1)
    return None


def _fields(items: list[re.Match[bytes]], scale: int) -> tuple[list[Field], int]:
    """The fields of one line, or none if they overlap, and the scale factor at its end."""
    fields, gap, column = [], 0, 0
    for item in items:
        if item["scale"]:
            scale = int(item["scale"])
        elif item["tab"]:
            column = int(item["tab"]) - 1
        elif item["right"] or item["skip"] is not None:
            column += int(item["right"] or item["skip"] or 1)
        elif letter := item["letter"]:
            if column < gap:
                return [], scale
            end, real = column + int(item["width"]), letter != b"I"
            fields.append(Field(gap, column, end, real * int(item["decimals"] or 0), real * scale, letter == b"F"))
            gap = column = end
    return fields, scale
