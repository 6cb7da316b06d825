"""Helmert blocking: each block of rows eliminates its interior unknowns, and passes a triangle up a tree."""

from .api import solve_blocked
from .rows import Block

__all__ = ["Block", "solve_blocked"]
