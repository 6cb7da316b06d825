"""The columns of a System that belong to some of its unknowns, whether it has entries or an operator."""

from dataclasses import replace

import numpy as np

from ...problem.operators import Operator
from ...problem.options import Options
from ...problem.system import System
from ...support.precision import as_csr


def restricted(system: System, options: Options, unknowns: np.ndarray) -> tuple[System, Options]:
    """The System in the marked unknowns alone, and the options with the preconditioner for it."""
    if unknowns.all():
        return system, options
    face = replace(system, F=as_csr(system.F[:, unknowns]), units=system.units[unknowns])
    if (rows := system.operator) is not None:
        source = _Columns(rows.operator, unknowns, slice(None))
        face = replace(face, operator=replace(rows, operator=replace(rows.operator, source=source)))
    if (given := options.preconditioner) is not None:
        options = replace(options, preconditioner=replace(given, source=_Columns(given, unknowns, unknowns)))
    return face, options


class _Columns:
    """The source of an Operator that has some columns and rows of another. Only one with all rows has a transpose."""

    def __init__(self, operator: Operator, columns: np.ndarray, rows: np.ndarray | slice) -> None:
        self._operator = operator
        self._columns = np.flatnonzero(columns)
        self._rows = rows
        self.shape = len(np.arange(operator.shape[0])[rows]), len(self._columns)

    def matvec(self, x: np.ndarray) -> np.ndarray:
        m, n = self._operator.shape
        whole = np.zeros(n)
        whole[self._columns] = x
        return self._operator.product("matvec", whole, m)[self._rows]

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._operator.product("rmatvec", y, self._operator.shape[1])[self._columns]
