"""How far a minimum can be from an x that fits the data, where only the bounds make it unique.

This is the least squares on the cone that `uniqueness` describes. Let w hold the inward normals of the bounds that x
touches, and let d minimise d'N d + (w'd - 1)^2 among the feasible directions. Then N d vanishes on the face and points
away from each of these bounds. So e'N d, which is at most the product of the energies of e and d, limits how far a
feasible step e can leave them.
"""

import math
from itertools import count

import numpy as np

from ...solver.krylov.preconditioners import Diagonal
from ...solver.krylov.products import Products
from ...support.precision import EPS, norm
from ...support.rounding import ROUNDING
from . import Box
from .descent import Descent
from .refinement import Balance, Conditioning, margin_of_lengths

# The search ends once each bound keeps this share of its weight. More would take further steps, to gain a factor of 4.
WEIGHT_KEPT = 0.25
_MOST_STEPS = 5000  # a cap; tomography takes a few hundred


def directions(inward: np.ndarray, free: np.ndarray) -> Box:
    """The cone in which the `free` unknowns move both ways, and the others only along their `inward` normals."""
    lower, upper = np.where(inward < 0, -np.inf, 0.0), np.where(inward > 0, np.inf, 0.0)
    lower[free], upper[free] = -np.inf, np.inf
    return Box(lower, upper)


def distance(products: Products, balance: Balance, free: np.ndarray, face: Conditioning) -> float:
    """That of any minimum from x, in the caller's variables. It is infinite if the cone may hold a null vector.

    The step to a minimum has an energy of at most the misfit, whatever the signs of the multipliers.
    """
    room, margin = balance.room, margin_of_lengths(products)
    touching = ~free & (room.lower < room.upper) & (products.diagonal > 0)
    lengths = np.sqrt(products.diagonal)
    weight = 1 / math.sqrt(touching.sum())  # so that the last row is no longer than a column
    inward = np.where(touching, -room.side * lengths * weight, 0.0)

    def normal(X: np.ndarray) -> np.ndarray:
        return products.normal(X) + inward[:, None] * (inward @ X)

    def aim(d: np.ndarray) -> float:
        kept = WEIGHT_KEPT * weight * (1 - inward @ d)
        return max(kept / max(1.0, margin * face.root * face.scale), ROUNDING)

    steps = count()
    descent = Descent(normal, Diagonal.jacobi(products), products.diagonal, directions(inward, free), inward)
    descent.run(aim, lambda *_: next(steps) < _MOST_STEPS)

    d = descent.step
    forces = products.normal(d[:, None])[:, 0]
    noise = ROUNDING * norm(lengths * d)
    stray = face.root * (face.size(forces[free]) + face.scale * noise)
    least = (-room.side * forces)[touching] / lengths[touching] - noise - margin * stray
    if not least.min() > 0:
        return math.inf
    energy = balance.misfit + (EPS**2 if products.are_exact else EPS) * balance.terms
    moves = energy * (math.sqrt(abs(d @ forces)) + stray) / least.min()  # the sum of those off the bounds, scaled
    return face.gain * (energy + margin * moves) + moves * (products.system.units / lengths)[touching].max()
