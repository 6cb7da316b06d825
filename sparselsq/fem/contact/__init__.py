"""Models with limits: the search for those that touch."""

from .model import Contact

__all__ = ["Contact"]
