"""Every ball holds the exact number, in rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from sparselsq.proof.balls import Ball, norm_bounds
from sparselsq.proof.scaled import Weights
from sparselsq.support.precision import as_csr

seeds = st.integers(0, 2**32)
quick = settings(max_examples=60, deadline=None, derandomize=True)


def random_ball(rng, count, exponent):
    words = int(rng.integers(1, 5))
    centre = np.ldexp(rng.standard_normal((count, words)), exponent - 53 * np.arange(words))
    return Ball.around(centre, np.ldexp(rng.random(count), exponent - 53 * words) * rng.integers(2))


def centres(ball):
    return [sum(map(Fraction, words)) for words in ball.words.tolist()]


def a_corner(rng, ball):
    radii = (ball.radius * rng.choice([-1, 1], len(ball))).tolist()
    return [centre + Fraction(radius) for centre, radius in zip(centres(ball), radii, strict=True)]


def holds(ball, values):
    return all(abs(v - c) <= r for v, c, r in zip(values, centres(ball), ball.radius.tolist(), strict=True))


@quick
@given(seeds, st.sampled_from([0, 400, -900, -1000, -1060]), st.integers(2, 6))
def test_a_sum_of_products_is_enclosed_also_when_it_underflows(seed, exponent, words):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((5, 7)) * 2.0 ** rng.integers(-30, 3, (5, 7)) * (rng.random((5, 7)) < 0.7)
    x, c = random_ball(rng, 7, exponent), random_ball(rng, 5, exponent)
    inside = a_corner(rng, x)
    exact = [
        value - sum(Fraction(a) * v for a, v in zip(row, inside, strict=True))
        for value, row in zip(a_corner(rng, c), A.tolist(), strict=True)
    ]
    result = c.minus(as_csr(A), x, words)
    assert holds(result, exact)
    lower, upper = result.interval()
    assert all(a <= v <= b for a, v, b in zip(lower.tolist(), exact, upper.tolist(), strict=True))
    least, most = result.norm_bounds()
    assert Fraction(least) ** 2 <= sum(v * v for v in exact) <= Fraction(most) ** 2


@pytest.mark.parametrize("words", [2, 3, 8])
def test_each_word_gains_fifty_bits(words):
    rng = np.random.default_rng(0)
    x = Ball.exact(np.ldexp(rng.standard_normal((9, words)), -53 * np.arange(words)))
    assert Ball.product(as_csr(rng.random((4, 9))), x, words).radius.max() < 2.0 ** (-50 * words + 4)


def test_what_fits_in_the_words_has_no_radius():
    ball = Ball.product(as_csr(sparse.csr_array([[3.0, 1.0]])), Ball.exact(np.array([1 / 3, -1.0])), 2)
    assert centres(ball) == [3 * Fraction(1 / 3) - 1] and not ball.radius.any()


@quick
@given(seeds, st.integers(2, 6))
def test_deviations_give_the_unrounded_weights(seed, words):
    rng = np.random.default_rng(seed)
    deviations, r = rng.uniform(0.5, 1, 6), random_ball(rng, 6, 0)
    weights = Weights(deviations=deviations)
    exact = [1 / Fraction(deviation) ** 2 for deviation in deviations.tolist()]
    assert holds(weights.times(r, words), [w * value for w, value in zip(exact, a_corner(rng, r), strict=True)])
    assert all(rounded <= w for rounded, w in zip(weights.rounded_down(6).tolist(), exact, strict=True))


@quick
@given(seeds, st.integers(-1100, -900))
def test_scaling_into_the_subnormal_numbers_widens_a_ball(seed, exponent):
    rng = np.random.default_rng(seed)
    ball = random_ball(rng, 4, 0)
    assert holds(ball.scaled(np.full(4, exponent)), [value * Fraction(2) ** exponent for value in a_corner(rng, ball)])


@pytest.mark.parametrize("size", [5e-324, 1e-200, 1.0, 1e300])
def test_norms_are_bounded_at_any_size(size):
    least, most = norm_bounds(np.array([3, 4]) * size)
    assert Fraction(least) ** 2 <= Fraction(3 * size) ** 2 + Fraction(4 * size) ** 2 <= Fraction(most) ** 2
    assert most < 7 * size
