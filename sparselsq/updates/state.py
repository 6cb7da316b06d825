"""What a Factor holds, and how it moves from one problem to the next without ever being left in between."""

import logging
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from scipy import sparse

from ..errors import RankWarning
from ..inputs.options import Options
from ..inputs.problem import Problem
from ..model.assembly import Assembly
from ..model.model import Model
from ..rank.deflation import Start
from ..statistics.covariances import Statistics
from ..support.messages import listing, warn
from ..support.threads import restrained
from .row_store import Ledger
from .updated_factor import Living

_log = logging.getLogger("sparselsq")


class State:
    """After an update only the ledger and the living factor are current. The model is built when it is next used."""

    def __init__(self, problem: Problem, options: Options, living: Living | None = None, quiet: bool = False) -> None:
        self.ledger, self.options = Ledger(problem), options
        self._living, self._nullity = living, problem.A.shape[1] if quiet else 0
        self._model: Model | None = None
        self._statistics: Statistics | None = None
        self._unconstrained: State | None = None
        self.lock = threading.RLock()
        self.model  # noqa: B018 - factor now, so that errors and warnings come now

    @property
    def model(self) -> Model:
        with self.lock:
            if self._model is None:
                living, problem = self._living, self.ledger.problem
                start = None if living is None else partial(living.start, options=self.options)
                self._adopt(Model(problem, self.options, start), living)
            assert self._model is not None
            return self._model

    @property
    def statistics(self) -> Statistics:
        if self._statistics is None:
            self._statistics = Statistics(self.model)
        return self._statistics

    def update(self, ledger: Ledger, change: Callable[[Living], bool] | None, options: Options | None = None) -> None:
        """Move to the problem of `ledger`: by `change` if that succeeds, and otherwise by a new factorization."""
        options = options or self.options
        with self.lock, restrained():
            living = None if change is None else self._alive()
            if living is not None and change is not None:
                # Should anything fail from here on, the old problem is factored anew when it is next used.
                self._living = self._model = self._statistics = None
                if change(living):
                    self.ledger, self.options, self._living, self._unconstrained = ledger, options, living, None
                    return
            _log.debug("the update takes a new factorization")
            self._adopt(Model(ledger.problem, options), None)
            self._unconstrained = None

    def refactor(self, problem: Problem) -> None:
        with self.lock:
            earlier = self.model

            def start(assembly: Assembly) -> Start:
                return Start(earlier.solver.plan.renewed(assembly.system))

            alike = not earlier.is_wide and earlier.problem.is_complex == problem.is_complex
            self._adopt(Model(problem, self.options, start if alike else None), None)
            self._unconstrained = None

    def with_equality(self, B: sparse.csr_array) -> "State":
        with self.lock, restrained():
            problem = self.ledger.problem
            if problem.B.shape[0] and self._unconstrained is None:
                self._unconstrained = State(replace(problem, B=problem.B[:0]), self.options, quiet=True)
            bare, changed = self._unconstrained or self, replace(problem, B=B)
            living = None if changed.is_complex else bare._alive()
            living = None if living is None else living.copy()
            rotated = living is not None and living.constrain(bare.ledger.problem, B, self.options.mu)
            return State(changed, self.options, living if rotated else None)

    def _alive(self) -> Living | None:
        model, living = self._model, self._living
        if model is None and living is not None:
            return living
        model = self.model
        if living is None or model.is_wide or living.route is not model.solver.deflated.basic.route:
            self._living = Living.of(model)
        return self._living

    def _adopt(self, model: Model, living: Living | None) -> None:
        """The warning comes first, since the caller may have made it an error."""
        n = model.problem.A.shape[1]
        if n - model.rank > self._nullity:
            warn_of_rank(model)
        self.ledger, self.options, self._nullity = Ledger(model.problem), model.options, n - model.rank
        self._model, self._living, self._statistics = model, living, None


def warn_of_rank(model: Model) -> None:
    n = model.problem.A.shape[1]
    with restrained():
        columns = model.undetermined()
    which = "minimum-norm" if model.options.minimum_norm else "basic"
    message = (
        f"the rank is {model.rank:,} for {n:,} unknowns: the data do not determine columns {listing(columns)}. "
        f"The solution is the {which} one; add observations or constraints to make it unique"
    )
    warn(RankWarning(message, columns))
