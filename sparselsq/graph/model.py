"""All groups as one function of one vector, with one pattern for its Jacobian."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..support.precision import as_csr, with_data
from .group import Group, Stored
from .layout import Centre, Layout
from .residuals import Residuals
from .variables import Variables

Chart = dict[Layout, Centre]


class Model:
    """x has the free components of all `layouts` in turn, and the residuals have the blocks of all `groups`.

    Attributes:
        chart: The one in which x is understood.
        shown: The last x that the iteration has given out, and its chart.
        rows: Those of each group.
        empty: The keys and names of the groups that have no block. Their functions are never called.
    """

    def __init__(self, residuals: list[Residuals], max_evaluations: int | None) -> None:
        by_key = _layouts(residuals)
        self.layouts = list(by_key.values())
        self.chart: Chart = {layout: layout.start for layout in self.layouts}
        if not len(self.unknowns(self.chart)):
            raise InputError("there is nothing to solve for: the residuals use no variable that is not fixed", "groups")
        self.shown = self.chart, self.unknowns(self.chart)
        defaults = [getattr(one._fun, "__name__", "<lambda>") for one in residuals]
        names = _names(residuals, [None if name == "<lambda>" else name for name in defaults], "group")
        self.empty = {one._key: name for one, name in zip(residuals, names, strict=True) if one._count == 0}
        self.groups = [
            Group(one, k, name, [by_key[chosen.variables._key] for chosen in one._selections], max_evaluations)
            for k, (one, name) in enumerate(zip(residuals, names, strict=True))
            if one._count != 0
        ]
        self.rows = _spans([group.count * group.width for group in self.groups])
        self._entries = _spans([len(group.pattern.indices) for group in self.groups])
        indices = np.concatenate([group.pattern.indices for group in self.groups])
        ends = np.cumsum(np.concatenate([[0], *(group.pattern.lengths for group in self.groups)]))
        shape = self.rows[-1].stop, self.layouts[-1].span.stop
        self.pattern = as_csr(sparse.csr_array((np.ones(len(indices)), indices, ends), shape))
        self._known: tuple[Chart, np.ndarray, np.ndarray] | None = None

    def unknowns(self, chart: Chart) -> np.ndarray:
        """The x at the centre of a chart."""
        return np.concatenate([layout.unknowns(centre.coordinates) for layout, centre in chart.items()])

    def stored(self, x: np.ndarray) -> Stored:
        return {layout: layout.stored(centre, layout.coordinates(x)) for layout, centre in self.chart.items()}

    def values(self, x: np.ndarray) -> np.ndarray:
        stored, values = self.stored(x), np.empty(self.pattern.shape[0])
        for group, rows, _ in self._parts():
            values[rows] = group.values(group.arrays(stored)).ravel()
        return values

    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        """The groups that have no derivatives of their own get zeros."""
        stored, entries = self.stored(x), np.zeros(self.pattern.nnz)

        @cache
        def of_stored(layout: Layout) -> np.ndarray:
            return layout.derivative(self.chart[layout], layout.coordinates(x), stored[layout])

        for group, _, span in self._parts():
            if group.has_derivatives:
                group.pattern.write(group.derivatives(stored, of_stored), entries[span])
        return with_data(self.pattern, entries)

    def changes(self, x: np.ndarray, moved: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each entry of the pattern, what its row changes by when its unknown alone goes from x to `moved`.

        One call moves the same component of the same argument in all blocks, since each has its own copy of it.
        """
        stored, entries = self.stored(x), np.empty(self.pattern.nnz)
        ends = {layout: (layout.coordinates(x), layout.coordinates(moved)) for layout in self.layouts}

        @cache
        def varied(layout: Layout, component: int) -> np.ndarray | None:
            before, after = ends[layout]
            if np.array_equal(before[:, component], after[:, component]):
                return None
            coordinates = before.copy()
            coordinates[:, component] = after[:, component]
            return layout.stored(self.chart[layout], coordinates)

        for group, rows, span in self._parts():
            if group.has_derivatives:
                entries[span] = self._given_entries(x)[span] * (moved - x)[group.pattern.indices]
            else:
                group.pattern.write(group.changes(stored, varied, values[rows]), entries[span])
        return entries

    def _given_entries(self, x: np.ndarray) -> np.ndarray:
        """Those of `jacobian`, which differences of high order ask for several times at one point."""
        if self._known is None or self._known[0] is not self.chart or not np.array_equal(self._known[1], x):
            self._known = self.chart, x.copy(), self.jacobian(x).data
        return self._known[2]

    def _parts(self) -> Iterator[tuple[Group, slice, slice]]:
        return zip(self.groups, self.rows, self._entries, strict=True)


def _layouts(residuals: list[Residuals]) -> dict[Any, Layout]:
    """By the keys of the variables, in the order in which these first occur."""
    selections = [(chosen, one._count != 0) for one in residuals for chosen in one._selections]
    variables = {chosen.variables._key: chosen.variables for chosen, _ in selections}
    used = {key: np.zeros(len(one), bool) for key, one in variables.items()}
    for chosen, has_blocks in selections:
        used[chosen.variables._key][chosen.rows] |= has_blocks
    layouts, offset = {}, 0
    names = _names(list(variables.values()), [None] * len(variables), "variables")
    for (key, one), name in zip(variables.items(), names, strict=True):
        layouts[key] = Layout(one, name, used[key], offset)
        offset = layouts[key].span.stop
    return layouts


def _names(things: Sequence[Residuals | Variables], defaults: list[str | None], kind: str) -> list[str]:
    """A different name for each. One that has none, or shares it, is numbered by its place."""
    names = [one.name or default for one, default in zip(things, defaults, strict=True)]
    return [name if name and names.count(name) == 1 else f"{name or kind} {k}" for k, name in enumerate(names)]


def _spans(lengths: list[int]) -> list[slice]:
    ends = np.cumsum([0, *lengths]).tolist()
    return [slice(*ends[k : k + 2]) for k in range(len(lengths))]
