"""Tomography of a disc with a dense bar in it: noisy integrals along straight rays, with a penalty on roughness."""

import numpy as np
from scipy import sparse


def scan(side, count, noise=0.5, smoothing=2.0, seed=0):
    """A and b for a square of pixels and so many random rays. The true image is zero outside the disc."""
    rng = np.random.default_rng(seed)
    angles, offsets = rng.uniform(0, np.pi, (count, 1)), rng.uniform(-0.5, 0.5, (count, 1)) * side
    points = side * (0.5 + 0.5j) + np.exp(1j * angles) * (offsets + 1j * np.arange(-0.71 * side, 0.71 * side, 0.5))
    across, down = np.floor(points.real).astype(int), np.floor(points.imag).astype(int)
    inside = (np.minimum(across, down) >= 0) & (np.maximum(across, down) < side)
    places = np.nonzero(inside)[0], (across * side + down)[inside]
    rays = sparse.csr_array((np.full(inside.sum(), 0.5), places), (count, side**2))

    u, v = np.indices((side, side)).reshape(2, -1) / side - 0.5
    image = 1.0 * (np.hypot(u, v) < 0.32) + (abs(u) < 0.15) * (abs(v + 0.1) < 0.06)
    steps, identity = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sparse.eye_array(side)
    roughness = smoothing * sparse.vstack([sparse.kron(steps, identity), sparse.kron(identity, steps)])
    A = sparse.vstack([rays, roughness], format="csr")
    return A, np.append(rng.normal(rays @ image, noise), np.zeros(roughness.shape[0]))
