"""The covariances in a file, as sigmas and correlations."""

import numpy as np
from scipy import sparse

from .. import covariance
from ..records import Triplets
from .text import Fault


def from_band(values: np.ndarray, size: int, band: int) -> tuple[np.ndarray, Triplets]:
    """From the upper band by rows, as Gama writes it. A variance that is not positive gives a sigma of 0."""
    lengths = np.minimum(band + 1, size - np.arange(size))
    if len(values) != lengths.sum():
        raise Fault(f"<cov-mat> has {len(values)} numbers, but its dim and band need {lengths.sum()}.")
    starts, i = np.cumsum(lengths) - lengths, np.repeat(np.arange(size), lengths)
    j, sigma = i + np.arange(len(i)) - starts[i], np.sqrt(np.maximum(values[starts], 0))
    off = (i != j) & (values != 0) & sigma.all()
    return sigma, (i[off], j[off], values[off] / (sigma[i] * sigma[j])[off])


def first_indefinite(parts: list[Triplets], size: int) -> int | None:
    """The first row of a block of correlations that is not positive definite, or None."""
    if not any(len(part[0]) for part in parts):
        return None
    i, j, values = map(np.concatenate, zip(*parts, strict=True))
    upper = sparse.csr_array((values, (i, j)), (size, size))
    return covariance.first_indefinite(upper + upper.T + sparse.eye_array(size))
