"""What `verify` returns."""

from dataclasses import dataclass

import numpy as np

from ..solution import rounded_up


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Proof:
    """What has been proved about a given x. All rounding errors are accounted for.

    Attributes:
        error_bound: A bound on |x - exact| / |exact| in the 2-norm; the largest over the right-hand sides. It is None
            if nothing is proved.
        reason: Why nothing is proved, and what would help. It is None if there is a bound.
        lower, upper: In the shape of x, they enclose each unknown of the exact solution. If nothing is proved, they
            are infinite. For complex data they enclose the real and the imaginary parts.
    """

    error_bound: float | None
    reason: str | None
    lower: np.ndarray
    upper: np.ndarray
    _least_error: float = 0.0  # the error of x is no smaller

    def __repr__(self) -> str:
        if self.error_bound is None:
            return f"<Proof of nothing: {self.reason}>"
        return f"<Proof that the relative error is at most {rounded_up(self.error_bound)}>"
