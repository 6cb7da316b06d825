"""The result of `graph.solve`, by variables and by groups. It holds none of the caller's functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..factor.forms import RTOL
from ..solution import NonlinearSolution
from .model import Model
from .residuals import Residuals
from .variables import Chosen, Variables


@dataclass(frozen=True, eq=False)
class _Solved:
    """One array of variables. `columns` are those of the layout, and `axes` turn its steps into those at the values."""

    name: str
    values: np.ndarray
    columns: np.ndarray
    fixed: np.ndarray
    axes: np.ndarray | None


@dataclass(frozen=True, eq=False)
class _Fitted:
    """One group. Its `values` are the residuals after the `decorrelation`, if there is one."""

    name: str
    values: np.ndarray
    robust_weights: np.ndarray
    decorrelation: np.ndarray | None = None


class Iterate:
    """The variables at one point of the iteration, as a callback and a ConvergenceError have them."""

    def __init__(self, model: Model) -> None:
        chart, x = model.shown
        self._variables = {}
        for layout, centre in chart.items():
            values = layout.values(centre, x)
            axes = layout.manifold.carried(centre.stored, values)
            shaped = values[:, 0] if layout.is_scalar else values
            self._variables[layout.key] = _Solved(layout.name, shaped, layout.columns, layout.fixed, axes)

    def values(self, variables: Variables | Chosen | str) -> np.ndarray:
        """The variables in the shape of their start. Give all of them, a selection, or their name."""
        solved, rows, is_single = self._selected(variables)
        return solved.values[rows][0] if is_single else solved.values[rows]

    def _selected(self, variables: Any) -> tuple[_Solved, np.ndarray, bool]:
        if isinstance(variables, Chosen):
            return _found(self._variables, variables.variables, "variables"), variables.rows, variables.is_single
        solved = _found(self._variables, variables, "variables")
        return solved, np.arange(len(solved.values)), False


class Fit(Iterate):
    """A minimum of a model.

    Attributes:
        cost: Half of the sum of the squared weighted residuals, or of their losses.
        error_estimate: The estimated 2-norm of the error of all unknowns, over that of their extents. The extent of
            a coordinate is its spread among its variables, and that of an angle is a radian.
        history: An Iteration for each step.
    """

    def __init__(self, model: Model, solution: NonlinearSolution, undetermined: list[int]) -> None:
        super().__init__(model)
        assert np.array_equal(model.shown[1], solution.x)
        self.cost, self.error_estimate, self.history = solution.cost, solution.error_estimate, solution.history
        self._solution, self._undetermined = solution, np.array(undetermined, int)
        self._groups = {key: _Fitted(name, np.empty(0), np.empty(0)) for key, name in model.empty.items()}
        for group, rows in zip(model.groups, model.rows, strict=True):
            weights = solution.robust_weights[rows].reshape(group.count, group.width)
            is_soft = ((group.sigma > 0) & (group.sigma < np.inf)).reshape(weights.shape)
            of_blocks = weights[np.arange(group.count), is_soft.argmax(axis=1)]
            values = solution.residual[rows].reshape(group.shape)
            self._groups[group.key] = _Fitted(group.name, values, of_blocks, group.decorrelation)

    @property
    def dof(self) -> int | None:
        """The degrees of freedom: the residuals and the bounds that hold, less the unknowns that they determine."""
        return self._solution.dof

    @property
    def variance_factor(self) -> float | None:
        """The weighted sum of squares over `dof`. It is near 1 if the sigmas are right."""
        return self._solution.variance_factor

    def covariances(self, variables: Variables | Chosen | str) -> np.ndarray:
        """The covariance matrix of a step of each variable, with the shape (variables, components, components).

        It is zero for a component that is fixed or at its bound. The variance is infinite for one that is open even if
        all other variables are known, as the depth of a point that is seen once. Under a free gauge these are blocks
        of the covariance of least norm. They allow for a robust loss, and if no group has sigma or cov, the noise is
        estimated from the residuals.
        """
        solved, rows, is_single = self._selected(variables)
        columns, size = solved.columns[rows], solved.columns.shape[1]
        blocks, is_free = np.zeros((len(rows), size, size)), columns >= 0
        is_open = np.isin(columns, self._undetermined)
        if (wanted := is_free.any(axis=1)).any():
            groups = np.where(is_free, columns, columns.max(axis=1)[:, None])[wanted]
            blocks[wanted] = self._solution.factor.covariance_blocks(groups)
            blocks[~(is_free[:, :, None] & is_free[:, None])] = 0.0
            doubted = is_open.any(axis=1)
            is_open[doubted] &= _in_null_space(blocks[doubted])
            are_free = is_free[:, :, None] & is_free[:, None]
            blocks[are_free] = self._solution._scaled(blocks[are_free])
        if solved.axes is not None:
            blocks = solved.axes[rows] @ blocks @ solved.axes[rows].mT
            is_open = (np.square(solved.axes[rows]) * is_open[:, None]).sum(axis=2) > RTOL
        which, components = np.nonzero(is_open | (~is_free & ~solved.fixed[rows]))
        blocks[which, components, components] = np.inf
        return blocks[0] if is_single else blocks

    def residuals(self, group: Residuals | str) -> np.ndarray:
        """What the function of a group returns at the minimum."""
        fitted = _found(self._groups, group, "group")
        if fitted.decorrelation is None:
            return fitted.values.copy()
        return np.linalg.solve(fitted.decorrelation, fitted.values[:, :, None])[:, :, 0]

    def robust_weights(self, group: Residuals | str) -> np.ndarray:
        """The factor by which the loss has multiplied the weight of each block. An outlier's is near 0."""
        return _found(self._groups, group, "group").robust_weights.copy()

    def __repr__(self) -> str:
        variables = ", ".join(f"{one.name} ({len(one.values):,})" for one in self._variables.values())
        groups = ", ".join(f"{one.name} ({len(one.values):,})" for one in self._groups.values())
        facts = f"cost {self.cost:.6g}, {len(self.history):,} iterations, error estimate {self.error_estimate:.0e}"
        return f"<Fit of {variables} to {groups}: {facts}>"


def _in_null_space(blocks: np.ndarray) -> np.ndarray:
    """The components along which each block is singular, to the accuracy of a covariance.

    The covariance of least norm is zero along a move that no residual sees. So a block is singular if its variable can
    make such a move alone, and stays regular under a gauge, which moves the others too.
    """
    sigmas = np.sqrt(abs(blocks.diagonal(axis1=1, axis2=2)))
    sigmas[sigmas == 0] = 1.0
    values, vectors = np.linalg.eigh(np.nan_to_num(blocks / sigmas[:, :, None] / sigmas[:, None]))
    return (np.square(vectors) * (values < RTOL)[:, None]).sum(axis=2) > RTOL


def _found(known: dict[Any, Any], wanted: Any, argument: str) -> Any:
    for key, one in known.items():
        if one.name == wanted if isinstance(wanted, str) else key == getattr(wanted, "_key", None):
            return one
    names = ", ".join(repr(one.name) for one in known.values())
    raise InputError(f"{wanted!r} is not among those of this fit, which are {names}", argument)
