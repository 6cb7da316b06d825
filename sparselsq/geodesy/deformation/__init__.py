"""Deformation between two epochs of a network, by the congruence model of Pelzer and Niemeier."""

from .comparison import Comparison, compare

__all__ = ["Comparison", "compare"]
