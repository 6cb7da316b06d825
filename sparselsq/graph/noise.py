"""The sigmas or covariances of a group of blocks, as independent rows with a standard deviation each."""

import numpy as np

from ..errors import InputError
from ..problem import validation
from .variables import broadcast

# The asymmetry of a covariance, relative to its sigmas, that is taken for rounding. Inverting an information matrix
# of condition 1e8 leaves about so much. A triangular factor that is given by mistake has far more.
_ASYMMETRY = 1e-8


def independent(
    sigma: np.ndarray | None, cov: np.ndarray | None, shape: tuple[int, ...], width: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The sigma of each row of residuals of this shape, and the matrices that remove their correlation, if any.

    With cov = L D L' and a unit diagonal in L, the rows keep their units, so that the iteration sees stiff weights.
    """
    if cov is None:
        sigma = np.ones(()) if sigma is None else sigma
        validation.refuse_where(~(np.atleast_1d(sigma) >= 0), np.atleast_1d(sigma), "sigma", "give 0 or more")
        if width == 1 and sigma.shape in ((shape[0],), (shape[0], 1)):
            return sigma.ravel(), None
        return broadcast(sigma, shape, "sigma").ravel(), None
    count = shape[0]
    if cov.shape not in ((width, width), (1, width, width), (count, width, width)):
        message = f"cov has shape {cov.shape}, but needs ({width}, {width}) or ({count}, {width}, {width})"
        raise InputError(message, "cov")
    cov = cov.reshape(-1, width, width)
    validation.refuse_where(~np.isfinite(cov), cov, "cov", "every entry must be finite")
    variances = cov.diagonal(axis1=1, axis2=2)
    scales = np.sqrt(abs(variances))
    _refuse(abs(cov - cov.mT) > _ASYMMETRY * scales[:, :, None] * scales[:, None], "symmetric")
    _refuse(variances < 0, "positive semidefinite")
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return np.broadcast_to(scales, (count, width)).ravel(), None
    rest, inverse = (cov + cov.mT) / 2, np.tile(np.eye(width), (len(cov), 1, 1))
    for k in range(width):
        pivot, below = rest[:, k, k], rest[:, k + 1 :, k]
        is_exact = ~cov[:, k].any(axis=1)
        _refuse(~((pivot > 0) | is_exact), "positive definite, but for rows that are zero")
        factors = (below / np.where(is_exact, 1.0, pivot)[:, None])[:, :, None]
        inverse[:, k + 1 :] -= factors * inverse[:, k, None]
        rest[:, k + 1 :] -= factors * rest[:, k, None]
    return np.broadcast_to(np.sqrt(rest.diagonal(axis1=1, axis2=2)), (count, width)).ravel(), inverse


def _refuse(bad: np.ndarray, rule: str) -> None:
    if bad.any():
        row = int(np.argwhere(bad)[0, 0])
        raise InputError(f"cov must be {rule}, and is not in row {row}", "cov", row)
