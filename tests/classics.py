"""Test functions of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981): fun, the standard start, and the sum of squares."""

import numpy as np
from numpy import arange, array, cos, exp, sin, sqrt


def _helical(x):
    theta = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0].real < 0)
    return array([10 * (x[2] - 10 * theta), 10 * (sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def _wood(x):
    a, b, c, d = x
    return array([10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _watson(x):
    V = (arange(1, 30)[:, None] / 29) ** arange(len(x))
    return np.append(V[:, :-1] @ (arange(1, len(x)) * x[1:]) - (V @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


def _chebyquad(x):
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, len(x))[:, 1:].mean(axis=0) - integrals


def _brown_dennis(x):
    t = arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def _powell_singular(x):
    return array([x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2])


_I = arange(1, 11)
PROBLEMS = {
    "Rosenbrock": (lambda x: array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], 0),
    "Freudenstein and Roth": (
        lambda x: x[0] + array([-13 + ((5 - x[1]) * x[1] - 2) * x[1], -29 + ((x[1] + 1) * x[1] - 14) * x[1]]),
        [0.5, -2],
        48.98425,
    ),
    "Powell, badly scaled": (lambda x: array([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001]), [0, 1], 0),
    "Brown, badly scaled": (lambda x: array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1, 1], 0),
    "Beale": (lambda x: [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** arange(1, 4)), [1, 1], 0),
    "Jennrich and Sampson": (lambda x: 2 + 2 * _I - exp(_I * x[0]) - exp(_I * x[1]), [0.3, 0.4], 124.3622),
    "helical valley": (_helical, [-1, 0, 0], 0),
    "Box": (lambda x: exp(-_I / 10 * x[0]) - exp(-_I / 10 * x[1]) - x[2] * (exp(-_I / 10) - exp(-_I)), [0, 10, 20], 0),
    "Powell, singular": (_powell_singular, [3, -1, 0, 1], 0),
    "Wood": (_wood, [-3, -1, -3, -1], 0),
    "Brown and Dennis": (_brown_dennis, [25, 5, -5, -1], 85822.2),
    "Watson": (_watson, [0] * 9, 1.39976e-6),
    "penalty": (lambda x: np.append(1e-5**0.5 * (x - 1), (x**2).sum() - 0.25), _I, 7.08765e-5),
    "trigonometric": (lambda x: 10 - cos(x).sum() + _I * (1 - cos(x)) - sin(x), [0.1] * 10, 2.79506e-5),
    "Brown, almost linear": (lambda x: np.append(x[:-1] + x.sum() - 11, x.prod() - 1), [0.5] * 10, 0),
    "Chebyquad": (_chebyquad, arange(1, 9) / 9, 3.51687e-3),
}
