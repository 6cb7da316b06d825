"""Finite-element systems K u = f and their modes, under named constraints, on plain SciPy matrices."""

from .constraints import Constraints
from .equilibrium import Equilibrium
from .frequency_response import FrequencyResponse, harmonic
from .stability import Buckling, buckling
from .statics import Factorization, factorize, solve
from .vibration import Modes, modes

__all__ = [
    "Buckling",
    "Constraints",
    "Equilibrium",
    "Factorization",
    "FrequencyResponse",
    "Modes",
    "buckling",
    "factorize",
    "harmonic",
    "modes",
    "solve",
]
