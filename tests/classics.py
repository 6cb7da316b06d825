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


def _bard(x):
    u, y = arange(1, 16), [14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]
    return array(y) / 100 - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def _gaussian(x):
    y = [9, 44, 175, 540, 1295, 2420, 3521, 3989]
    return x[0] * exp(-x[1] * ((8 - arange(1, 16)) / 2 - x[2]) ** 2 / 2) - array(y + y[-2::-1]) / 1e4


def _meyer(x):
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    return x[0] * exp(x[1] / (45 + 5 * arange(1, 17) + x[2])) - y


def _gulf(x):
    t = arange(1, 11) / 100
    return exp(-(((25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** 2) ** (x[2] / 2)) / x[0]) - t


def _kowalik(x):
    u = array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    y = array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def _thousandths(text):
    return array(text.split(), float) / 1000


_OSBORNE_1 = _thousandths(
    "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478 467 457 448 438 431 "
    "424 420 414 411 406"
)
_OSBORNE_2 = _thousandths(
    "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649 694 644 624 661 612 "
    "558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 708 633 668 645 632 591 559 597 625 739 "
    "710 729 720 636 581 428 292 162 98 54"
)


def _osborne_1(x):
    t = 10 * arange(33)
    return _OSBORNE_1 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def _osborne_2(x):
    t = arange(65) / 10
    return _OSBORNE_2 - x[0] * exp(-t * x[4]) - exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]


def _biggs(x):
    t = arange(1, 14) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def _second_penalty(x):
    i, e = arange(2, len(x) + 1), exp(x / 10)
    small = np.append(e[1:] + e[:-1] - exp(i / 10) - exp((i - 1) / 10), e[1:] - exp(-0.1))
    return np.concatenate([[x[0] - 0.2], 1e-5**0.5 * small, [arange(len(x), 0, -1) @ x**2 - 1]])


def _variably_dimensioned(x):
    total = _I @ (x - 1)
    return np.append(x - 1, [total, total**2])


_T = _I / 11


def _boundary_value(x):
    return -np.diff(np.pad(x, 1), 2) + (x + _T + 1) ** 3 / 242


def _integral_equation(x):
    return x + np.minimum.outer(_T, _T) * (1 - np.maximum.outer(_T, _T)) @ (x + _T + 1) ** 3 / 22


def _broyden_tridiagonal(x):
    return (3 - 2 * x) * x - np.pad(x, 1)[:-2] - 2 * np.pad(x, 1)[2:] + 1


def _broyden_banded(x):
    band = np.tri(10, k=1) - np.tri(10, k=-6) - np.eye(10)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def _extended(fun, size):
    return lambda x: np.concatenate([fun(part) for part in x.reshape(-1, size)])


_INNER = np.pad(arange(1, 19), 1)
# With these, the set has all 35 functions of the paper.
FURTHER = {
    "Bard": (_bard, [1, 1, 1], 8.21487e-3),
    "Gaussian": (_gaussian, [0.4, 1, 0], 1.12793e-8),
    "Meyer": (_meyer, [0.02, 4000, 250], 87.9458),
    "Gulf": (_gulf, [5, 2.5, 0.15], 0),
    "Kowalik and Osborne": (_kowalik, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
    "Osborne 1": (_osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
    "Biggs": (_biggs, [1, 2, 1, 1, 1, 1], 0),
    "Osborne 2": (_osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2),
    "Rosenbrock, extended": (_extended(PROBLEMS["Rosenbrock"][0], 2), [-1.2, 1] * 5, 0),
    "Powell, extended": (_extended(_powell_singular, 4), [3, -1, 0, 1] * 3, 0),
    "penalty 2": (_second_penalty, [0.5] * 10, 2.93660e-4),
    "variably dimensioned": (_variably_dimensioned, 1 - _I / 10, 0),
    "boundary value": (_boundary_value, _T * (_T - 1), 0),
    "integral equation": (_integral_equation, _T * (_T - 1), 0),
    "Broyden, tridiagonal": (_broyden_tridiagonal, [-1] * 10, 0),
    "Broyden, banded": (_broyden_banded, [-1] * 10, 0),
    "linear, full rank": (lambda x: np.pad(x, (0, 10)) - x.sum() / 10 - 1, [1] * 10, 10),
    "linear, rank 1": (lambda x: arange(1, 21) * (_I @ x) - 1, [1] * 10, 380 / 82),
    "linear, rank 1 with zeros": (lambda x: _INNER * (_I[1:-1] @ x[1:-1]) - 1, [1] * 10, 454 / 74),
}
