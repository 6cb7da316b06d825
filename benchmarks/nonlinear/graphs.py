"""Pose graphs in space and bundle adjustments by `sparselsq.graph`, beside GTSAM's Levenberg-Marquardt.

    python -m benchmarks.nonlinear.graphs [--data FOLDER] [--parts poses bundles] [--rtol 1e-6]

FOLDER/nonlinear/poses has sphere2500. Our time includes the NumPy callbacks and the building of the model. GTSAM's
graph is built outside its time, and it stops by its own default rule, at about five digits of the cost.
"""

import warnings
from functools import partial

import numpy as np
from blocks_of_poses import SIGMA, Helix
from scenes import PoseGraph, inverse_right_jacobian, skew
from scipy.spatial.transform import Rotation

from benchmarks.harness import arguments, heading, race, row
from sparselsq import RankWarning, graph

FOCAL_LENGTH = 500.0
HUBER = 2.0


def turned_back(q, v):
    """The vectors v in the frames that the quaternions q describe. Both have a row for each coordinate."""
    twice = 2 * cross(v, q)
    return v + q[3] * twice + cross(twice, q)


def cross(a, b):
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def relative(p, q):
    """The quaternions of the rotations q in the frames of p."""
    return np.vstack([p[3] * q[:3] - q[3] * p[:3] - cross(p, q), (p * q).sum(axis=0)])


def rotation_vectors(q):
    sine = np.maximum(np.sqrt((q[:3] ** 2).sum(axis=0)), 1e-300)
    return q[:3] * (np.copysign(2, q[3]) * np.arctan2(sine, abs(q[3])) / sine)


def between(a, b, measured):
    a, b, measured = a.T.copy(), b.T.copy(), measured.T.copy()
    shift = turned_back(a[3:], b[:3] - a[:3]) - measured[:3]
    return np.vstack([shift, rotation_vectors(relative(measured[3:], relative(a[3:], b[3:])))]).T


def between_derivatives(a, b, measured):
    errors, (by_a, by_b) = between(a, b, measured), np.zeros((2, len(a), 6, 6))
    back = Rotation.from_quat(a[:, 3:]).as_matrix().mT
    unspin = inverse_right_jacobian(errors[:, 3:])
    by_a[:, :3, :3], by_a[:, :3, 3:] = -back, skew(errors[:, :3] + measured[:, :3])
    by_a[:, 3:, 3:] = -unspin @ Rotation.from_quat(relative(b[:, 3:].T, a[:, 3:].T).T).as_matrix()
    by_b[:, :3, :3], by_b[:, 3:, 3:] = back, unspin
    return by_a, by_b


def reprojection(cameras, points, seen):
    cameras = cameras.T.copy()
    x, y, z = turned_back(cameras[3:], points.T - cameras[:3])
    return np.column_stack([FOCAL_LENGTH * x / z, FOCAL_LENGTH * y / z]) - seen


def gtsam_pose(pose):
    import gtsam

    return gtsam.Pose3(gtsam.Rot3.Quaternion(pose[6], *pose[3:6]), pose[:3])


def gtsam_job(factors, start):
    import gtsam

    return lambda: factors.error(gtsam.LevenbergMarquardtOptimizer(factors, start).optimize())


class Poses:
    """Edge k measures pose j[k] in the frame of pose i[k]. The first pose is held."""

    def __init__(self, start, i, j, measured, cov):
        self.start, self.i, self.j, self.measured, self.cov = start, i, j, measured, cov

    @classmethod
    def helix(cls):
        helix = Helix(1500, 50)
        return cls(helix.start, helix.i, helix.j, helix.measured, np.diag(SIGMA**2))

    @classmethod
    def read(cls, data, name):
        """The file has the error of a shift in the measured frame, and `between` has it in that of the first pose."""
        read = PoseGraph.read(data, name)
        turns = [Rotation.from_rotvec(poses[:, 3:].copy()) for poses in (read.poses, read.measured)]
        axes = np.tile(np.eye(6), (len(read.i), 1, 1))
        axes[:, :3, :3] = turns[1].as_matrix()
        cov = axes @ np.linalg.inv(read.information) @ axes.mT
        start, measured = np.c_[read.poses[:, :3], turns[0].as_quat()], np.c_[read.measured[:, :3], turns[1].as_quat()]
        return cls(start, read.i, read.j, measured, (cov + cov.mT) / 2)

    def ours(self, rtol, jac=None):
        poses = graph.Variables(self.start, "se3", fixed=[0])
        edges = graph.Residuals(between, [poses[self.i], poses[self.j]], (self.measured,), cov=self.cov, jac=jac)
        return graph.solve([edges], rtol=rtol)

    def peer(self):
        import gtsam

        factors, start, order = gtsam.NonlinearFactorGraph(), gtsam.Values(), [3, 4, 5, 0, 1, 2]
        factors.add(gtsam.PriorFactorPose3(0, gtsam_pose(self.start[0]), gtsam.noiseModel.Isotropic.Sigma(6, 1e-6)))
        axes = np.tile(np.eye(6), (len(self.i), 1, 1))
        axes[:, :3, :3] = Rotation.from_quat(self.measured[:, 3:]).as_matrix()
        for i, j, measured, cov in zip(self.i, self.j, self.measured, axes.mT @ self.cov @ axes, strict=True):
            noise = gtsam.noiseModel.Gaussian.Covariance(cov[order][:, order])  # it finds a diagonal matrix by itself
            factors.add(gtsam.BetweenFactorPose3(i, j, gtsam_pose(measured), noise))
        for k, pose in enumerate(self.start):
            start.insert(k, gtsam_pose(pose))
        return gtsam_job(factors, start)


class Ring:
    """Cameras on a ring about a cloud of points. Five see each point, with a noise of one pixel."""

    def __init__(self, is_free=False, loss="linear", cameras=40, points=5000, seed=0):
        self.is_free, self.loss, rng = is_free, loss, np.random.default_rng(seed)
        turns = Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(cameras) / cameras, [0, 1, 0]))
        poses, places = np.c_[turns.apply([0, 0, -8.0]), turns.as_quat()], rng.uniform(-2, 2, (points, 3))
        self.point = np.repeat(np.arange(points), 5)
        self.camera = (rng.integers(0, cameras, (points, 1)) + 3 * np.arange(5)).ravel() % cameras
        self.seen = reprojection(poses[self.camera], places[self.point], rng.standard_normal((len(self.point), 2)))
        if loss != "linear":
            self.seen.ravel()[rng.choice(self.seen.size, len(self.seen) // 20, replace=False)] += 50
        turns = turns * Rotation.from_rotvec(0.02 * rng.standard_normal((cameras, 3)))
        self.cameras = np.c_[poses[:, :3] + 0.02 * rng.standard_normal((cameras, 3)), turns.as_quat()]
        self.points = places + 0.02 * rng.standard_normal(places.shape)
        self.fixed = np.zeros(self.cameras.shape, bool)  # one camera, and one coordinate of the opposite one
        self.fixed[0] = self.fixed[cameras // 2, 2] = not is_free

    def ours(self, rtol):
        cameras, points = graph.Variables(self.cameras, "se3", fixed=self.fixed), graph.Variables(self.points)
        chosen = [cameras[self.camera], points[self.point]]
        rays = graph.Residuals(reprojection, chosen, (self.seen,), sigma=1.0, loss=self.loss, f_scale=HUBER)
        return graph.solve([rays], rtol=rtol)

    def peer(self):
        """Its damping deals with the gauge, so nothing is held."""
        import gtsam
        from gtsam.symbol_shorthand import L, X

        factors, start, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel.Unit.Create(2)
        if self.loss == "huber":
            noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(HUBER), noise)
        lens = gtsam.Cal3_S2(FOCAL_LENGTH, FOCAL_LENGTH, 0, 0, 0)
        for camera, point, seen in zip(self.camera.tolist(), self.point.tolist(), self.seen, strict=True):
            factors.add(gtsam.GenericProjectionFactorCal3_S2(seen, noise, X(camera), L(point), lens))
        for k, pose in enumerate(self.cameras):
            start.insert(X(k), gtsam_pose(pose))
        for k, place in enumerate(self.points):
            start.insert(L(k), place)
        return gtsam_job(factors, start)


def compare(jobs, peer, repeats):
    times, results = race(*jobs.values(), peer, repeats=repeats)
    for name, time, fit in zip(jobs, times, results, strict=False):
        cells = f"{time:.3g} s", len(fit.history), f"{fit.cost:,.3f}", f"{times[-1]:.3g} s", f"{results[-1]:,.3f}"
        row(name, *cells, f"{time / times[-1]:.2f}")


def poses(options):
    scenes = {"A helix of 1,500 poses": Poses.helix()}
    if options.data:
        scenes["sphere2500"] = Poses.read(options.data, "sphere2500")
    for name, scene in scenes.items():
        ours = partial(scene.ours, options.rtol)
        compare({name: ours, "The same with `jac`": partial(ours, between_derivatives)}, scene.peer(), options.repeats)


def bundles(options):
    warnings.simplefilter("ignore", RankWarning)
    scenes = {
        "A bundle of 40 cameras and 5,000 points": Ring(),
        "The same with a free gauge": Ring(is_free=True),
        "The same with outliers and Huber's loss": Ring(loss="huber"),
    }
    for name, scene in scenes.items():
        compare({name: partial(scene.ours, options.rtol)}, scene.peer(), options.repeats)


if __name__ == "__main__":
    options = arguments(__doc__, data="", repeats=3, rtol=1e-6, parts=["poses", "bundles"])
    heading("Model", "Time", "Steps", "Cost", "GTSAM", "Its cost", "Ratio")
    for part in options.parts:
        globals()[part](options)
