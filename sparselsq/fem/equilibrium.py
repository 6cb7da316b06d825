"""A solved model."""

from dataclasses import dataclass

import numpy as np

from ..support.messages import listing
from .rows import Group, check_name


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A solved model. With several load cases, each array has a column for each.

    Attributes:
        u: The degrees of freedom.
        reactions: By name, the force that each row of a constraint exerts. Rows that repeat each other share it.
        error_estimate: Estimated relative 2-norm error of u, in the worst load case.
    """

    u: np.ndarray
    reactions: dict[str, np.ndarray]
    error_estimate: float
    _groups: dict[str, Group]

    def __repr__(self) -> str:
        names = listing(list(map(repr, self.reactions))) or "none"
        return f"<Equilibrium of {len(self.u):,} dofs: constraints {names}, error estimate {self.error_estimate:.0e}>"

    def forces(self, name: str) -> np.ndarray:
        """A constraint's reactions as a force on every degree of freedom. Over all names, they sum to K u - f."""
        check_name(name, self._groups, "name")
        return self._groups[name].rows.conj().T @ self.reactions[name]
