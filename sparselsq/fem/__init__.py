"""Finite-element systems K u = f under named constraints, on plain SciPy matrices."""

from .constraints import Constraints
from .equilibrium import Equilibrium, solve

__all__ = ["Constraints", "Equilibrium", "solve"]
