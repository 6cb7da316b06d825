"""A robot drives three laps. Its odometry drifts, and a few sightings of earlier places pull the path back.

A pose is x, y and a heading. Each edge measures one pose in the frame of another.
"""

import numpy as np
from matplotlib.patches import Ellipse
from picture import canvas

from sparselsq import graph

count, lap, sigma = 120, 40, np.array([0.04, 0.04, 0.02])
turns = 2 * np.pi * np.arange(count) / lap
truth = np.column_stack([np.linspace(6, 10, count) * f(turns) for f in (np.cos, np.sin)] + [turns + np.pi / 2])
sightings = np.arange(0, count - lap, 8)
i, j = np.append(np.arange(count - 1), sightings), np.append(np.arange(1, count), sightings + lap)


def between(a, b, measured):
    """The pose b as seen from a, less what was measured. Each array has a row for each edge."""
    offsets = (b - a)[:, :2] @ [1, 1j] * np.exp(-1j * a[:, 2])
    errors = np.column_stack([offsets.real, offsets.imag, b[:, 2] - a[:, 2]]) - measured
    errors[:, 2] = np.angle(np.exp(1j * errors[:, 2]))
    return errors


measured = between(truth[i], truth[j], 0) + sigma * np.random.default_rng(1).standard_normal((len(i), 3))
headings = np.cumsum(np.append(truth[0, 2], measured[: count - 1, 2]))
places = np.cumsum(np.append(truth[0, :2] @ [1, 1j], measured[: count - 1, :2] @ [1, 1j] * np.exp(1j * headings[:-1])))
odometry = np.column_stack([places.real, places.imag, headings])

poses = graph.Variables(odometry, manifold="se2", fixed=[0])
edges = graph.Residuals(between, [poses[i], poses[j]], args=(measured,), sigma=sigma)
fit = graph.solve([edges])
path, covariances = fit.values(poses), fit.covariances(poses)[1:, :2, :2]

errors = (path - truth)[1:, :2]
inside = np.einsum("ka,kab,kb->k", errors, np.linalg.inv(covariances), errors) < 5.99  # the 95% point of chi-square
print(f"the variance factor is {fit.variance_factor:.2f}, and the ellipses hold {inside.mean():.0%} of the true places")
assert 0.5 < fit.variance_factor < 1.6 and inside.mean() > 0.9
with canvas("A pose graph, with 95% ellipses", (5.4, 5)) as axes:
    axes.plot(*odometry[:, :2].T, color="0.7", label="before")
    axes.plot(*path[:, :2].T, color="C0", label="after")
    for centre, C in zip(path[1::4, :2], covariances[::4], strict=True):
        variances, directions = np.linalg.eigh(C)
        angle = np.degrees(np.arctan2(*directions[::-1, 0]))
        axes.add_patch(Ellipse(centre, *2 * np.sqrt(5.99 * variances), angle=angle, color="C1", fill=False))
    axes.set_aspect("equal")
    axes.legend(loc="center")
