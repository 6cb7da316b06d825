"""A model as the iteration sees it: a function of x in one chart, which can move that chart to a new point."""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from ..nonlinear.derivatives.columns import Grouped
from ..nonlinear.differences import Bounds, Differences
from ..nonlinear.functions import Function
from ..support.precision import norm
from .model import Model

# In the error estimate, an extent is at least this share of its coordinate. The rounding of the coordinates alone then
# leaves almost 10 digits, and cannot bring the warning that is due below 8.
_LEAST_EXTENT = 1e-6
# A spread below this share is that of equal values, which finite differences have left with errors of up to 1e-10.
_NO_SPREAD = 1e-10


class _Blocks(Grouped):
    def __init__(self, model: Model) -> None:
        super().__init__(model.values, model.pattern)
        self._model = model

    def changes(self, x: np.ndarray, moved: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._model.changes(x, moved, values)


class Charted(Function):
    """The functions of all charts share the model and its differences, so each sets its own chart before a call."""

    def __init__(self, model: Model, x0: np.ndarray, bounds: Bounds) -> None:
        self._model, self._chart = model, model.chart
        start = np.concatenate([group.start for group in model.groups])
        super().__init__(lambda _: start, model.jacobian, None, x0, bounds, ("fun", "jac", "the model"))
        if not all(group.has_derivatives for group in model.groups):
            self.differences, self.has_pattern = Differences(_Blocks(model), bounds), True

    @property
    def differences(self) -> Any:
        self._model.chart = self._chart
        return self._differences

    @differences.setter
    def differences(self, differences: Any) -> None:
        self._differences = differences

    def values(self, x: np.ndarray) -> np.ndarray:
        self._model.chart = self._chart
        return self._model.values(x)

    def jacobian(self, x: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        self._model.chart = self._chart
        return self._model.jacobian(x) if self._differences is None else self._differences.jacobian(x, values)

    def centred(self, x: np.ndarray) -> tuple[Function, np.ndarray]:
        other = copy(self)
        other._chart = {layout: layout.centred(centre, x) for layout, centre in self._chart.items()}
        return other, self._model.unknowns(other._chart)

    def shown(self, x: np.ndarray) -> np.ndarray:
        self._model.shown = self._chart, x
        return x

    def extents(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([layout.extents(x) for layout in self._chart])

    def size(self, x: np.ndarray) -> float:
        """A coordinate that has no spread, as that of a lone variable, is measured against itself."""
        extents = self.extents(x)
        return norm(np.where(extents > _NO_SPREAD * abs(x), np.maximum(extents, _LEAST_EXTENT * abs(x)), x))
