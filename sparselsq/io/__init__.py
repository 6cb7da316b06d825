"""Files to arrays and back. The format is recognised from the content, and whatever is ambiguous is refused."""

from .read import read_matrix, read_problem, read_vector
from .write import write_matrix

__all__ = ["read_matrix", "read_problem", "read_vector", "write_matrix"]
