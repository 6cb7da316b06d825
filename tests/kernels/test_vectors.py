"""The masked vector loops against NumPy, at every length of their remainders."""

import numpy as np
import pytest

from sparselsq.kernels.multifrontal.vectors import add_product


@pytest.mark.parametrize("is_upper", [False, True])
def test_a_product_changes_only_its_own_entries(is_upper):
    rng = np.random.default_rng(0)
    for length in range(1, 70):
        height, depth = min(length, 1 + length % 11), 5 * length % 131
        A, B, C = (rng.integers(-9, 10, shape).astype(float) for shape in ((depth, 12), (depth, 80), (12, 75)))
        product, expected = -2 * A[:, :height].T @ B[:, :length], C.copy()
        expected[:height, :length] += np.triu(product) if is_upper else product
        A[:, height:] = B[:, length:] = np.nan
        places = (C.ctypes.data, 75), -2.0, (A.ctypes.data, 1, 12), (B.ctypes.data, 80)
        add_product(*places, (height, length, depth), is_upper)
        assert np.array_equal(C, expected)
