"""Problems on which the normal matrix is the wrong thing to factor. Each function gives the keywords of `solve`."""

import numpy as np
from scipy import sparse


def membership(groups):
    """A row for each group that occurs, with a 1 for each of its members."""
    groups = np.unique(groups, return_inverse=True)[1].ravel()
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def table(side, redundant=False):
    """Noisy cells, to be balanced to the totals of their rows and columns. One total follows from the others."""
    rng = np.random.default_rng(1)
    cells = np.rint(rng.lognormal(3, 1.5, (side, side))) + 1
    B = sparse.vstack([membership(index) for index in np.indices(cells.shape)], format="csr")[1 - redundant :]
    noisy = cells.ravel() * rng.lognormal(0, 0.2, cells.size)
    return {"A": sparse.eye_array(cells.size), "b": noisy, "weights": 1 / noisy, "equality": (B, B @ cells.ravel())}


def hierarchy(series, regions=32):
    """Forecasts of many series, of their sums by region and by product, and of their total."""
    rng = np.random.default_rng(2)
    labels = np.zeros(series), rng.integers(regions, size=series), rng.integers(series // 4, size=series)
    A = sparse.vstack([*map(membership, labels), sparse.eye_array(series)], format="csr")
    sums = A @ rng.exponential(1, series)
    return {"A": A, "b": rng.normal(sums, np.sqrt(1 + sums))}


def rays(side, damp=1.0):
    """Travel times along straight rays through a square of cells. There are 0.3 rays for each cell."""
    rng, count, samples = np.random.default_rng(3), 3 * side**2 // 10, 3 * side
    sources, stations = rng.uniform(0, side, (2, count)), rng.uniform(0, side, (2, 60))
    ways = stations[:, rng.integers(60, size=count)] - sources
    x, y = (sources[:, :, None] + ways[:, :, None] * np.linspace(0, 1, samples)).astype(int)
    pieces, rows = np.repeat(np.hypot(*ways) / samples, samples), np.repeat(np.arange(count), samples)
    A = sparse.csr_array((pieces, (rows, (side * x + y).ravel())), (count, side**2))
    return {"A": A, "b": rng.normal(A @ rng.random(side**2), 0.1), "damp": damp}


def scattered(n, length=8, rows_per_unknown=5):
    """Entries at random places. The condition is small, and the factor is full."""
    rng, m = np.random.default_rng(4), rows_per_unknown * n
    places = np.repeat(np.arange(m), length), rng.integers(n, size=m * length)
    return {"A": sparse.csr_array((rng.standard_normal(m * length), places), (m, n)), "b": rng.standard_normal(m)}


def differences(*shape):
    """A row for each pair of neighbours in a grid."""
    points = np.arange(np.prod(shape)).reshape(shape)
    unit = sparse.eye_array(points.size, format="csr")
    pairs = [(np.delete(points, 0, axis), np.delete(points, -1, axis)) for axis in range(len(shape))]
    return sparse.vstack([unit[ahead.ravel()] - unit[behind.ravel()] for ahead, behind in pairs], format="csr")


def cube(side, datum=True):
    """A field from its noisy gradients, and with `datum` from one value."""
    A = differences(side, side, side)
    A = sparse.vstack([A, sparse.eye_array(1, side**3)], format="csr") if datum else A
    return {"A": A, "b": np.random.default_rng(5).standard_normal(A.shape[0])}


def panel(workers, years=5):
    """Wages by worker, firm and year, and two slopes in the last columns. Few workers move, so the rank is low."""
    rng, firms = np.random.default_rng(6), workers // 10
    sizes = rng.pareto(1.2, firms) + 0.1
    offers = rng.choice(firms, (workers, years), p=sizes / sizes.sum())
    moved = np.maximum.accumulate(np.arange(years) * (rng.random((workers, years)) < 0.05), axis=1)
    labels = *np.indices((workers, years)), np.take_along_axis(offers, moved, axis=1)
    A = sparse.hstack([*(membership(label).T for label in labels), rng.standard_normal((workers * years, 2))])
    return {"A": sparse.csr_array(A), "b": rng.standard_normal(workers * years)}


def islands(count, side=6):
    """Levelling networks that share no point and have no datum, so that each adds a null vector."""
    A = sparse.block_diag([differences(side, side)] * count, format="csr")
    return {"A": sparse.csr_array(A), "b": np.random.default_rng(7).standard_normal(A.shape[0])}


def decays(m=1000, n=200):
    """A spectrum of decay times that may not be negative. A is dense, and singular to working precision."""
    t, times = np.linspace(0.01, 2, m), np.geomspace(0.01, 3, n)
    b = np.exp(-t / 0.07) + 2 * np.exp(-t / 0.5) + np.random.default_rng(8).normal(0, 2e-3, m)
    return {"A": np.exp(-t[:, None] / times), "b": b, "bounds": (0, None)}


def calibration(n=20_000):
    """Survey weights that may move by 4%, and totals by group that ask for 12% more. No solution exists."""
    rng = np.random.default_rng(9)
    weights = rng.lognormal(4, 0.5, n)
    B = sparse.vstack([membership(rng.integers(groups, size=n))[1:] for groups in (3, 20, 50)], format="csr")
    equality, bounds = (B, B @ (weights * rng.uniform(0.75, 1.5, n))), (0.96 * weights, 1.04 * weights)
    return {"A": sparse.eye_array(n), "b": weights, "weights": 1 / weights, "equality": equality, "bounds": bounds}
