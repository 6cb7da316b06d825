"""The end of an iteration, with the terms of its error."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ..objective import Point
from ..steps import Step


class Source(Enum):
    """A source of error: its name in the assessment, and what the caller can do about it."""

    STEP = (
        "last step, and the rate of the steps",
        "The steps converged too slowly. Check that fun is smooth, and that any jac is right.",
    )
    NOISE = "noise of fun", "The residuals are too noisy for it, or the data determine it too weakly."
    JACOBIAN = "errors of the Jacobian", "The derivatives are too rough for it. Give an exact jac, or drop an unknown."
    FLATNESS = "flatness of the minimum", "The cost is too flat at its minimum to show any more."
    KINK = "kink at the minimum", "The minimum lies on a kink of fun, where its derivatives jump."
    UNKNOWN = "no minimum was reached", ""


Errors = Mapping[Source, np.ndarray]  # the absolute error of each unknown


@dataclass(eq=False)
class Found:
    """The minimum, and the last step to it. If some unknowns have `escaped`, it is no minimum.

    `is_regular` means that the steps converged as they do at a minimum whose Hessian is safely positive definite.
    """

    point: Point
    step: Step
    terms: Errors
    is_regular: bool = False
    escaped: tuple[int, ...] = ()

    @classmethod
    def unassessed(cls, point: Point, step: Step, escaped: tuple[int, ...] = ()) -> "Found":
        return cls(point, step, {Source.UNKNOWN: np.full(len(point.x), np.inf)}, escaped=escaped)

    @property
    def errors(self) -> np.ndarray:
        return total(self.terms)

    def plus(self, source: Source, errors: np.ndarray) -> "Found":
        return replace(self, terms={**self.terms, source: self.terms.get(source, 0.0) + errors})


def total(terms: Errors) -> np.ndarray:
    first, *others = terms.values()
    return sum(others, first)
