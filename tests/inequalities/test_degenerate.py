"""Problems whose solutions are degenerate: exact fits, zero multipliers, and more active limits than unknowns.

The suite turns warnings into errors, so every test that expects none also shows that the solver is silent.
"""

import numpy as np
import oracle

import sparselsq as sq

NON_NEGATIVE = (0, None)


def test_a_mixture_that_its_bounds_make_unique():
    """The second row says x[1] + x[2] = 0, so both are 0."""
    solution = sq.solve([[1, 1, 2], [0, 1, 1]], [1, 0], bounds=NON_NEGATIVE)
    oracle.check(solution, np.array([1.0, 0, 0]))
