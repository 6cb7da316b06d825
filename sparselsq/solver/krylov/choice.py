"""The table of preconditioners. The last is none at all, which can take a null space of any dimension."""

import logging
import math

import numpy as np

from ...errors import MemoryLimitError
from ...problem.options import Options
from ..driver import Driver, Failure, Strategy
from . import Stalled, probe
from .budget import Budget
from .multigrid import Multigrid
from .outlook import Outlook
from .preconditioners import Diagonal, Given, Preconditioner
from .probe import Findings
from .products import Products
from .subspace import Subspace

# These decide only the cost. They are conventions, whose effect `benchmarks.solver.preconditioners` shows. A diagonal
# that varies by less than this saves at most its root, 1.7, in iterations, and would lose the range.
_EVEN_DIAGONAL = 3.0
_MOST_NULL_VECTORS = 8  # a free network has up to 7; each takes a probe, which is about as long as a solve
# The share of the cost of multigrid that the diagonal may spend, whatever its forecast. That much may be wasted, and
# with less, a short plateau would end a run that was about to succeed.
_PATIENCE = 0.03

_log = logging.getLogger("sparselsq")


def certified(products: Products, outlook: Outlook, options: Options, budget: Budget) -> Findings:
    """The findings of the first preconditioner that passes the probe. Raises Stalled if none does."""
    return Driver(PRECONDITIONERS, _Choice(products, outlook, options, budget)).factor()


class _Choice:
    """The task of the table. `unevenness` is the ratio by which the diagonal of N varies."""

    def __init__(self, products: Products, outlook: Outlook, options: Options, budget: Budget) -> None:
        self.products = products
        self.outlook = outlook
        self.options = options
        self.budget = budget
        self.jacobi = Diagonal.jacobi(products)
        self.plain, self.unevenness = self.jacobi.plain(products.system.units)

    def probed(self, preconditioner: Preconditioner, null_vectors: int = _MOST_NULL_VECTORS) -> Findings:
        _log.debug("conjugate gradients with %s", preconditioner.name)
        return probe.certify(Subspace.of(self.products, preconditioner, self.options), self.budget, null_vectors)


def _is_given(choice: _Choice) -> bool:
    return choice.options.preconditioner is not None


def _given(choice: _Choice) -> Findings:
    assert choice.options.preconditioner is not None
    return choice.probed(Given(choice.options.preconditioner, choice.products))


def _multigrid_applies(choice: _Choice) -> bool:
    return not _is_given(choice) and choice.outlook.multigrid is not None


def _may_spare_multigrid(choice: _Choice) -> bool:
    return _multigrid_applies(choice) and not choice.outlook.is_mesh


def _diagonal_while_cheaper(choice: _Choice) -> Findings:
    """A diagonal preconditioner, for as long as its forecast stays below the cost of multigrid."""
    budget, affordable = choice.budget, choice.budget.affordable
    assert choice.outlook.multigrid is not None
    setup = choice.outlook.multigrid[0]
    cost = choice.outlook.multigrid_cost(budget.count)

    def is_cheaper(spent: float, left: float) -> bool:
        return (left <= cost or spent <= _PATIENCE * cost) and affordable(spent, min(left, cost))

    budget.affordable = is_cheaper
    try:
        return Driver(_DIAGONALS, choice).factor()
    except Stalled as stall:
        stall.conclusive = not affordable(max(budget.spent, setup), cost)
        raise
    finally:
        budget.affordable = affordable


def _multigrid(choice: _Choice) -> Findings:
    assert choice.outlook.multigrid is not None
    setup, cycle = choice.outlook.multigrid
    choice.budget.spent += setup
    try:
        return choice.probed(Multigrid(choice.products, cycle))
    except (Stalled, MemoryLimitError) as error:  # a diagonal may still serve
        raise Failure(str(error)) from None


def _diagonal_is_uneven(choice: _Choice) -> bool:
    is_wide = choice.products.system.F.shape[0] < np.count_nonzero(choice.products.norms)
    return not is_wide and choice.unevenness > _EVEN_DIAGONAL


def _jacobi(choice: _Choice) -> Findings:
    """Without it the iterations grow by up to the root of the unevenness, which pays for so many null vectors."""
    # That root is an upper bound, so only an eighth of it is counted on.
    return choice.probed(choice.jacobi, min(_MOST_NULL_VECTORS, int(math.sqrt(choice.unevenness) / 8)))


def _plain(choice: _Choice) -> Findings:
    return choice.probed(choice.plain)


_DIAGONALS: tuple[Strategy[_Choice, Findings], ...] = (
    Strategy("iterative", _jacobi, _diagonal_is_uneven, substitute=True),
    Strategy("iterative", _plain, substitute=True),
)
PRECONDITIONERS: tuple[Strategy[_Choice, Findings], ...] = (
    Strategy("iterative", _given, _is_given),
    Strategy("iterative", _diagonal_while_cheaper, _may_spare_multigrid),
    Strategy("iterative", _multigrid, _multigrid_applies, substitute=True),
    *_DIAGONALS,
)
