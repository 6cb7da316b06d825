"""The number that turns the cofactors of a fit into its covariances, also under a robust loss.

With the residuals r in units of their sigmas and the final weights w, the influence of a row is psi = w r. An
M-estimate has the covariance E[psi^2] / E[psi']^2 times the cofactors of plain least squares (Huber, Robust Statistics,
1981, section 7.6). Those are the mean weight times the cofactors of the reweighted problem, which are used here since
they also know which unknowns have lost their observations.

If the sigmas are given, they should count as they do without a loss. So the sum of psi^2 is corrected by that of
g' - g r with g = w^2 psi. By Stein's lemma, this has the mean zero if r is standard normal, and an outlier adds next to
nothing to it. As the loss ceases to act, the scale then tends to 1, and without sigmas to the variance factor.
"""

import numpy as np

from ..solver.assessment import warn_of_doubt

# The fit can make as many residuals vanish as it has unknowns, and each of these has psi' = 1 whatever the noise is.
# If the other rows add less than this share to their sum, the standard errors may be three times too small.
_LEAST_SLOPES = 0.5
# Few spare rows have the same effect. The loss is to blame if it has halved the weights of this share of their number.
_MOST_DISCOUNTED = 0.75


def covariance_scale(
    r: np.ndarray, weights: np.ndarray, bends: np.ndarray | None, dof: int | None, has_sigmas: bool
) -> float:
    """psi' is w (1 + `bends`), which are None without a loss. `dof` leaves out the rows of weight zero.

    The scale is NaN if it needs a spare observation and there is none, and infinite if too few residuals lie where
    the loss curves upwards.
    """
    if has_sigmas and (bends is None or (weights == 1).all()):
        return 1.0
    spare = 0 if dof is None else dof + np.count_nonzero(weights == 0)
    if spare <= 0:
        return 1.0 if has_sigmas else np.nan
    squares = (weights * r) ** 2
    if bends is None:
        return float(squares.sum() / spare)
    mean_square = squares.sum() / spare
    if has_sigmas:
        mean_square = squares @ (1 - weights) / spare + max(np.mean(weights**3 * (1 + 3 * bends)), 0.0)
    slopes = weights * (1 + bends)
    fitted = len(r) - spare
    is_too_narrow = np.count_nonzero(weights < 1 / 2) > _MOST_DISCOUNTED * spare
    if not slopes.sum() > ((1 + _LEAST_SLOPES) * fitted if is_too_narrow else 0):
        return np.inf
    small_sample = 1 + (1 - spare / len(r)) * slopes.var() / slopes.mean() ** 2  # Huber's K
    return float(small_sample**2 * mean_square * weights.mean() / slopes.mean() ** 2)


def covariances(cofactors: np.ndarray, scale: float) -> np.ndarray:
    """Their product. An infinite scale is explained, and leaves the zeros of unknowns that are held."""
    if scale != np.inf:
        return scale * cofactors
    warn_of_doubt(
        "too few residuals lie within f_scale to tell the covariances, which are given as infinite. "
        "Give sigma, or raise f_scale to the size of the noise"
    )
    return np.where(cofactors == 0, 0.0, np.copysign(np.inf, cofactors))
