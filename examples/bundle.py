"""A block of aerial photographs: three strips over hills, tied to the map by five control points.

The bundle adjustment finds the poses of the camera, its focal length and distortion, and the points on the ground with
their error ellipsoids. The coordinates are those of a map, with six million metres of northing.
"""

import numpy as np
from matplotlib.patches import Ellipse
from picture import canvas
from scipy.spatial.transform import Rotation

from sparselsq import graph

rng, corner = np.random.default_rng(3), np.array([500_000, 6_000_000, 0])
east, north = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 240, 13), np.linspace(0, 160, 9)))
true_points = corner + np.column_stack([east, north, 15 * np.sin(east / 40) * np.cos(north / 35)])
stations = corner + [(x, y, 120) for y in (20, 80, 140) for x in np.linspace(0, 240, 7)]
true_poses = np.hstack([stations, Rotation.from_rotvec(rng.normal(0, 0.08, (len(stations), 3))).as_quat()])
true_lens, pixel_sigma, control_sigma = np.array([[3000, -0.05]]), 0.5, np.array([0.01, 0.01, 0.02])


def collinearity(pose, point, lens, measured):
    """Where a point appears in a photograph, less where it was measured. The camera looks down its own z axis."""
    ray = Rotation.from_quat(pose[:, 3:]).inv().apply(point - pose[:, :3])
    ideal = -ray[:, :2] / ray[:, 2:]
    return lens[:, :1] * ideal * (1 + lens[:, 1:] * (ideal**2).sum(axis=1, keepdims=True)) - measured


photo, point = np.indices((len(stations), len(true_points))).reshape(2, -1)
pixels = collinearity(true_poses[photo], true_points[point], true_lens, 0)
in_frame = (abs(pixels) < 2000).all(axis=1)
photo, point = photo[in_frame], point[in_frame]
pixels = pixels[in_frame] + rng.normal(0, pixel_sigma, (len(photo), 2))
control = np.array([0, 12, 58, 104, 116])
surveyed = true_points[control] + rng.normal(0, control_sigma, (len(control), 3))

# The start knows the flight plan and the places to a few metres, and takes the ground to be flat.
planned = np.hstack([stations + rng.normal(0, 3, stations.shape), np.tile([0, 0, 0, 1], (len(stations), 1))])
poses = graph.Variables(planned, manifold="se3", name="poses")
points = graph.Variables((true_points + rng.normal(0, 3, true_points.shape)) * [1, 1, 0], name="points")
lens = graph.Variables([[2900, 0]], name="lens")
rays = graph.Residuals(collinearity, [poses[photo], points[point], lens[0]], args=(pixels,), sigma=pixel_sigma)
ties = graph.Residuals(np.subtract, [points[control]], args=(surveyed,), sigma=control_sigma, name="control")
fit = graph.solve([rays, ties])

ground, covariances = fit.values(points), fit.covariances(points)
errors = ground - true_points
inside = np.einsum("ka,kab,kb->k", errors, np.linalg.inv(covariances), errors) < 7.81  # the 95% point of chi-square
focal, deviation = fit.values(lens)[0, 0], np.sqrt(fit.covariances(lens)[0, 0, 0])
print(f"the focal length is {focal:.1f} +- {deviation:.1f} pixels, and the variance factor {fit.variance_factor:.2f}")
print(f"the ellipsoids hold {inside.mean():.0%} of the true points")
assert 0.8 < fit.variance_factor < 1.2 and inside.mean() > 0.85 and abs(focal - 3000) < 3 * deviation

view, magnified = np.array([[1, 0.35, 0], [0, 0.6, 0.8]]), 100
with canvas(f"A bundle, with 95% ellipsoids {magnified} times their size", (6.4, 4.6)) as axes:
    for centre, C in zip((ground - corner) @ view.T, view @ covariances @ view.T, strict=True):
        variances, directions = np.linalg.eigh(C)  # the outline of an ellipsoid is the ellipse of its projection
        angle = np.degrees(np.arctan2(*directions[::-1, 0]))
        size = 2 * magnified * np.sqrt(7.81 * variances)
        axes.add_patch(Ellipse(centre, *size, angle=angle, color="C1", fill=False))
    axes.plot(*view @ (fit.values(poses)[:, :3] - corner).T, "s", color="C0", label="photographs")
    axes.plot(*view @ (ground[control] - corner).T, "k^", label="control points")
    axes.set_aspect("equal")
    axes.set_axis_off()
    axes.figure.legend(loc="outside lower center", ncols=2)
