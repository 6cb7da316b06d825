"""What `stepwise` returns."""

from dataclasses import dataclass, field

import numpy as np

from .solution import Solution


@dataclass(frozen=True, eq=False)
class Selection:
    """The result of `stepwise`.

    Attributes:
        columns: The chosen columns, in the order of the stages.
        residual_norms: The weighted norm of the residual after each stage.
        solution: The solution on these columns. Its x has a zero for every other column.
    """

    columns: np.ndarray
    residual_norms: np.ndarray
    solution: Solution = field(repr=False)
