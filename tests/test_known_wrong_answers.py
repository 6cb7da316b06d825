"""Answers that are known to be wrong, each against its right value.

Every test is a strict xfail, so whoever mends a fault is told to move its test to the others on its subject. Only a
failed assertion is expected: any other error or warning is news.
"""

import numpy as np
import pytest

import sparselsq as sq


def wrong(reason):
    return pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)


@wrong("without a Jacobian the multiplier is NaN, since fun is never called outside the bounds")
def test_the_multiplier_of_an_unknown_between_equal_bounds():
    fit = sq.solve_nonlinear(lambda x: x - [1, 5], [0, 2], bounds=([-np.inf, 2], [np.inf, 2]))
    assert fit.bound_multipliers == pytest.approx([0, -3])
