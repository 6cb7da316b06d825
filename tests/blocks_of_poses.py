"""Residual functions and small scenes for `sparselsq.graph`, as a user would write them."""

import numpy as np
from scipy.spatial.transform import Rotation

from sparselsq import graph

SIGMA = np.array([0.05] * 3 + [0.01] * 3)


def between_in_plane(a, b, measured):
    offset = (b[:, 0] - a[:, 0] + 1j * (b[:, 1] - a[:, 1])) * np.exp(-1j * a[:, 2]) - measured[:, :2] @ [1, 1j]
    return np.column_stack([offset.real, offset.imag, np.angle(np.exp(1j * (b[:, 2] - a[:, 2] - measured[:, 2])))])


def between(a, b, measured):
    back = Rotation.from_quat(a[:, 3:]).inv()
    turn = Rotation.from_quat(measured[:, 3:]).inv() * back * Rotation.from_quat(b[:, 3:])
    return np.hstack([back.apply(b[:, :3] - a[:, :3]) - measured[:, :3], turn.as_rotvec()])


class Helix:
    """Poses on laps of a helix, with odometry and an edge to the lap before. The start is the summed odometry."""

    def __init__(self, count=24, lap=8, noise=1.0, seed=0):
        angles, rng = 2 * np.pi * np.arange(count) / lap, np.random.default_rng(seed)
        turns = Rotation.from_euler("zy", np.column_stack([angles, np.linspace(-1, 1, count)]))
        places = np.column_stack([10 * np.cos(angles), 10 * np.sin(angles), np.arange(count) / lap])
        self.truth = np.hstack([places, turns.as_quat()])
        self.i = i = np.append(np.arange(count - 1), np.arange(count - lap))
        self.j = j = np.append(np.arange(1, count), np.arange(lap, count))
        errors = noise * SIGMA * rng.standard_normal((len(i), 6))
        shifts = turns[i].inv().apply(places[j] - places[i]) + errors[:, :3]
        steps = turns[i].inv() * turns[j] * Rotation.from_rotvec(errors[:, 3:])
        self.measured = np.hstack([shifts, steps.as_quat()])
        self.start, turn = self.truth.copy(), turns[0]
        for k in range(count - 1):
            self.start[k + 1, :3] = self.start[k, :3] + turn.apply(shifts[k])
            turn = turn * steps[k]
            self.start[k + 1, 3:] = turn.as_quat()

    def model(self, start=None, fixed=(0,), fun=between, **options):
        poses = graph.Variables(self.start if start is None else start, "se3", fixed=fixed, name="poses")
        options = options if "cov" in options else {"sigma": SIGMA} | options
        return poses, graph.Residuals(fun, [poses[self.i], poses[self.j]], (self.measured,), name="edges", **options)
