"""The errors and warnings that blame the caller's problem. Each takes a Certificate, and hands its vector on."""

import numpy as np

from ..errors import (
    ConflictError,
    ConvergenceError,
    InfeasibleError,
    InputError,
    MethodError,
    RankWarning,
    UnboundedError,
)
from .checks import Certificate

_NONE = np.empty(0, int)


def conflict(certificate: Certificate, message: str, rows: np.ndarray, exact_rows: np.ndarray) -> ConflictError:
    return ConflictError(message, rows, exact_rows, certificate=certificate.vector)


def infeasible(
    certificate: Certificate,
    message: str,
    rows: np.ndarray = _NONE,
    exact_rows: np.ndarray = _NONE,
    inequality_rows: np.ndarray = _NONE,
    bounds: np.ndarray = _NONE,
) -> InfeasibleError:
    return InfeasibleError(message, rows, exact_rows, inequality_rows, bounds, certificate=certificate.vector)


def unbounded(certificate: Certificate, message: str, columns: np.ndarray | None = None) -> UnboundedError:
    """By default the `columns` are all that the certificate moves."""
    return UnboundedError(message, certificate.support if columns is None else columns, certificate=certificate.vector)


def not_unique(certificate: Certificate, message: str, columns: np.ndarray | None = None) -> RankWarning:
    """By default the `columns` are all that the certificate moves."""
    return RankWarning(message, certificate.support if columns is None else columns, certificate=certificate.vector)


def not_convex(certificate: Certificate, message: str, argument: str) -> InputError:
    error = InputError(message, argument, int(certificate.support[0]))
    error.certificate = certificate.vector
    return error


def dependent(certificate: Certificate, message: str, argument: str) -> InputError:
    error = InputError(message, argument)
    error.certificate = certificate.vector
    return error


def needs_full_rank(certificate: Certificate, message: str) -> MethodError:
    error = MethodError(message)
    error.certificate = certificate.vector
    return error


def unsolved(obstacle: str, remedy: str) -> ConvergenceError:
    """For a failure that no certificate explains. It blames no row and no unknown."""
    return ConvergenceError(f"sparselsq could not solve this problem, which may have a solution: {obstacle}. {remedy}")
