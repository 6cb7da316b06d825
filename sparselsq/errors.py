"""The errors and warnings of sparselsq. Each carries the guilty indices as data.

Those that blame the problem also carry a `certificate`: a vector that has been checked against the caller's data.
"""

from collections.abc import Iterable
from typing import Any


class SparseLsqError(Exception):
    """Base of every error that sparselsq raises."""


class InputError(SparseLsqError, ValueError):
    """An argument is not valid. `argument` is its name, and `index` the place in it, if there is one.

    If a matrix is not positive semidefinite, the `certificate` is a direction of negative curvature. If rows must
    be independent and are not, it combines them to zero.
    """

    certificate: Any = None

    def __init__(self, message: str, argument: str = "", index: int | tuple[int, ...] | None = None) -> None:
        super().__init__(message)
        self.argument = argument
        self.index = index


class FileFormatError(SparseLsqError, ValueError):
    """A file cannot be read. `line` counts from 1, and is None where no single line is at fault."""

    def __init__(self, message: str, path: str = "", line: int | None = None) -> None:
        super().__init__(message)
        self.path = path
        self.line = line


class MemoryLimitError(SparseLsqError, MemoryError):
    """The work would not fit in memory. `needed` and `available` are in bytes."""

    def __init__(self, message: str, needed: int = 0, available: int = 0) -> None:
        super().__init__(message)
        self.needed = needed
        self.available = available


class MethodError(SparseLsqError):
    """The chosen method or backend cannot solve this problem. The message says which can.

    If the reason is a rank that is not full, the `certificate` is a change of x that no row can see.
    """

    certificate: Any = None


class ConflictError(SparseLsqError):
    """Exact rows contradict each other: `rows` of B, together with `exact_rows` of A (those with sigma = 0).

    The `certificate` y has an entry for each row of A with sigma = 0, and then for each row of B. It combines these
    rows to zero, and their right-hand sides to a positive number.
    """

    certificate: Any = None  # for pickles of the releases that had none

    def __init__(
        self, message: str, rows: Iterable[int] = (), exact_rows: Iterable[int] = (), *, certificate: Any = None
    ) -> None:
        super().__init__(message)
        self.rows = [int(row) for row in rows]
        self.exact_rows = [int(row) for row in exact_rows]
        self.certificate = certificate


class InfeasibleError(ConflictError):
    """No x meets the constraints. The conflict also involves `inequality_rows` of G, and the `bounds` of unknowns.

    The `certificate` goes on with an entry for each row of G, and then for each unknown. A positive entry takes the
    lower limit as its right-hand side, and a negative one the upper.
    """

    def __init__(
        self,
        message: str,
        rows: Iterable[int] = (),
        exact_rows: Iterable[int] = (),
        inequality_rows: Iterable[int] = (),
        bounds: Iterable[int] = (),
        *,
        certificate: Any = None,
    ) -> None:
        super().__init__(message, rows, exact_rows, certificate=certificate)
        self.inequality_rows = list(map(int, inequality_rows))
        self.bounds = list(map(int, bounds))


class UnboundedError(SparseLsqError):
    """The objective has no minimum, or no single one, along a direction that moves the unknowns in `columns`.

    The `certificate` is that direction. No constraint stops it, and the objective does not curve upwards along it.
    """

    certificate: Any = None

    def __init__(self, message: str, columns: Iterable[int] = (), *, certificate: Any = None) -> None:
        super().__init__(message)
        self.columns = list(map(int, columns))
        self.certificate = certificate


class ConvergenceError(SparseLsqError):
    """sparselsq found no solution, and no proof that there is none. An iteration may have stalled, or reached its cap.

    From `solve_nonlinear`, `x` is the best point, `residual` is fun(x), and `rows` are the worst weighted residuals.
    """

    def __init__(self, message: str, x: Any = None, residual: Any = None, rows: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.x, self.residual, self.rows = x, residual, list(map(int, rows))


class AccuracyWarning(UserWarning):
    """Fewer than 8 digits of the result can be trusted."""


class RankWarning(UserWarning):
    """The data do not determine the unknowns in `columns`. The `certificate` is a change of x that no row can see."""

    certificate: Any = None

    def __init__(self, message: str, columns: Iterable[int] = (), *, certificate: Any = None) -> None:
        super().__init__(message)
        self.columns = list(map(int, columns))
        self.certificate = certificate
