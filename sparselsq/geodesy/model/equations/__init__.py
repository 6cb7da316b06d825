"""The observation equations: `system` has their layout, and `local` and `ellipsoidal` their values in each frame."""

from .system import Equations, Misfit

__all__ = ["Equations", "Misfit"]
