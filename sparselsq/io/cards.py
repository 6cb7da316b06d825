"""Sections of numbers in fixed columns, as Fortran formats such as (16I5) or (1P,5D16.9) describe them."""

import re
from dataclasses import dataclass

import numpy as np

from ..files import spelling
from ..files.source import CUT_SHORT, Source, quote
from .grammar import Kind, count_lines

_FORMAT = re.compile(
    rb"\((?:(?P<scale>[+-]?\d{1,2})P,?)?(?P<repeat>[1-9]\d{0,3})?\(?(?:(?P<inner_scale>\d)P,?)?(?:(?P<gap>\d)X,)?"
    rb"(?P<letter>I|E[SN]?|[DFG])(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?\)?\)"
)
_BLANK_FOR_PLUS = re.compile(rb"e (?=\d)")  # old compilers print 1.0D 00
_WITHOUT_POINT = re.compile(rb"^[ -]*0*[1-9]\d*(?:e.*| *)$", re.MULTILINE)
_WITHOUT_EXPONENT = re.compile(rb"^[ -]*[0.]*[1-9][\d.]* *$", re.MULTILINE)
_EXACT_INTEGERS = 2.0**53


@dataclass(frozen=True)
class Format:
    """`repeat` fields a line, each `width` columns wide."""

    repeat: int
    width: int
    decimals: int  # Fortran divides a number without a point by 10**decimals
    scale: int  # and one without an exponent by 10**scale


class Cards:
    """A cursor over the lines of a file that are neither blank nor comments."""

    def __init__(self, source: Source) -> None:
        self.source = source
        lines = spelling.without_comments(spelling.plain_characters(source.data)).split(b"\n")
        self.numbers = [number for number, line in enumerate(lines, 1) if line.strip()]
        self.lines = [lines[number - 1] for number in self.numbers]
        self.unterminated = bool(lines[-1].strip())
        self.position = 0

    @property
    def number(self) -> int:
        """The number of the line last taken."""
        return self.numbers[self.position - 1]

    def take(self, count: int, what: str) -> list[bytes]:
        if self.position + count > len(self.lines):
            raise self.source.error(f"the file ends within the {what}. {CUT_SHORT}", self.numbers[-1])
        self.position += count
        return self.lines[self.position - count : self.position]

    def formats(self, count: int) -> list[Format]:
        """The first `count` formats on the next line."""
        line = self.take(1, "header")[0]
        found = re.findall(rb"\((?:[^()]|\([^()]*\))*\)", b"".join(line.upper().split()))
        matches = [match for text in found[:count] if (match := _FORMAT.fullmatch(text))]
        if len(matches) < count:
            raise self.source.error(
                f"expected {count} Fortran format(s) like (16I5) or (1P,5E16.8), and found {quote(line)}. "
                "Correct the line.",
                self.number,
            )
        return [
            Format(
                repeat=int(match["repeat"] or 1),
                width=int(match["width"]) + int(match["gap"] or 0),
                decimals=0 if match["letter"] == b"I" else int(match["decimals"] or 0),
                scale=int(match["scale"] or match["inner_scale"] or 0),
            )
            for match in matches
        ]

    def read(self, layout: Format, count: int, kind: Kind, what: str) -> tuple[np.ndarray, np.ndarray]:
        """The next `count` numbers, and the line of each. What follows the last on its line is ignored."""
        if not count:
            return np.zeros(0), np.zeros(0, int)
        lines = self.take(-(-count // layout.repeat), what)
        numbers = np.repeat(self.numbers[self.position - len(lines) : self.position], layout.repeat)[:count]
        in_last = count - (len(lines) - 1) * layout.repeat
        if self.unterminated and self.position == len(self.lines) and len(lines[-1]) < in_last * layout.width:
            raise self.source.error(
                f"the last line ends within the columns of a number, without a line feed. {CUT_SHORT}", self.number
            )
        fields = _by_blanks(lines, layout, in_last)
        if fields is None or not count_lines(text := _plain(fields), [kind])[1]:
            fields = self._by_columns(lines, layout)[:count]
            good, clean = count_lines(text := _plain(fields), [kind])
            if not clean:
                column = good % layout.repeat * layout.width
                raise self.source.error(
                    f"columns {column + 1} to {column + layout.width} hold {quote(fields[good])}, where one of the "
                    f"{what} belongs. Correct the line, or the sizes and formats in the header.",
                    int(numbers[good]),
                )
        for applies, pattern, part in (
            (layout.decimals, _WITHOUT_POINT, "a decimal point"),
            (layout.scale, _WITHOUT_EXPONENT, "an exponent"),
        ):
            if applies and kind is Kind.REAL and (match := pattern.search(text)):
                raise self.source.error(
                    f"{quote(match[0])} lacks {part}, so Fortran would scale it under this format and other programs "
                    f"would not. Write the intended value with {part}.",
                    int(numbers[text.count(b"\n", 0, match.start())]),
                )
        values = np.fromiter(map(float, text.split()), float, count)
        for entry in np.flatnonzero(np.abs(values) > (_EXACT_INTEGERS if kind is Kind.INDEX else np.finfo(float).max)):
            if b"inf" not in fields[entry].lower():
                raise self.source.error(f"{quote(fields[entry])} {spelling.TOO_LARGE}", int(numbers[entry]))
        return values, numbers

    def _by_columns(self, lines: list[bytes], layout: Format) -> list[bytes]:
        end = layout.repeat * layout.width
        for number, line in zip(self.numbers[self.position - len(lines) :], lines, strict=False):
            if line[end : end + 1].isdigit():
                raise self.source.error(
                    f"a number runs past column {end}, where the format ends. Align the line, or correct the format.",
                    number,
                )
        return [line[start : start + layout.width] for line in lines for start in range(0, end, layout.width)]


def _by_blanks(lines: list[bytes], layout: Format, in_last: int) -> list[bytes] | None:
    """The words of the lines if each is one field, for writers that do not keep to the widths they declare."""
    rows = [line.split() for line in lines]
    if len(rows[-1]) != in_last or any(len(row) != layout.repeat for row in rows[:-1]):
        return None
    words = [word for row in rows for word in row]
    return words if max(map(len, words)) <= layout.width else None


def _plain(fields: list[bytes]) -> bytes:
    text = b"\n".join([*fields, b""])
    if not spelling.comma_ambiguity(text):
        text = text.replace(b",", b".")
    return _BLANK_FOR_PLUS.sub(b"e+", spelling.plain_numbers(text).lower())
