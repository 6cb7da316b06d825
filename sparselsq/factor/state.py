"""The state behind a Factor. An update either moves it to the new problem or leaves it at the old one."""

import copy
import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..problem.assembly import Assembly
from ..problem.goal import Goal
from ..problem.operators import Operator
from ..problem.options import Options
from ..problem.problem import Problem
from ..solver.driver import Driver, Strategy
from ..solver.fit import Fit, Request
from ..solver.model import Model, warn_of_rank
from ..solver.routes.router import Router
from ..solver.short.dense import MOST_SIDES
from ..solver.short.rows import can_hold
from ..solver.short.solver import ShortPath
from ..support.forking import RLock
from ..support.parallel import cores
from ..support.trace import Trace
from .inverses import Inverses
from .row_store import RowStore
from .updated_factor import UpdatedFactor

Route = Callable[[Assembly, Options], Router]

_log = logging.getLogger("sparselsq")


class _Deficiency(NamedTuple):
    """The dimension of a null space, and the number of unknowns that it moves. Either is None if not counted."""

    nullity: int | None
    undetermined: int | None

    def exceeds(self, earlier: "_Deficiency") -> bool:
        if self.nullity is not None and earlier.nullity is not None:
            return self.nullity > earlier.nullity
        return (self.undetermined or 0) > (earlier.undetermined or 0)


class State:
    """A problem's rows, options and factorization, with the statistics computed from them.

    After an update only the row store and the updated factor are current. A solve then tries the short path on
    these. The model is rebuilt when anything else needs it.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        updated: UpdatedFactor | None = None,
        quiet: bool = False,
    ) -> None:
        self.store = RowStore(base=problem)
        self.options = options
        self._updated = updated
        reported = problem.A.shape[1] if quiet else 0  # only a deficiency beyond this is warned of
        self._deficiency = _Deficiency(reported, reported)
        self._model: Model | None = None
        self._short: ShortPath | None = None
        self._inverses: Inverses | None = None
        self._unconstrained: State | None = None
        self._route: Route | None = None  # to the first model, from an analysis that is at hand
        self.lock = RLock()
        self.factored()  # so that errors and warnings come now

    @classmethod
    def around(cls, problem: Problem, options: Options, start: Model | Route | None) -> "State":
        """The State of a problem whose rank has been reported. Without its model, it is factored at first use."""
        state = cls.__new__(cls)
        n = problem.A.shape[1]
        state.__setstate__({"store": RowStore(base=problem), "options": options, "_deficiency": _Deficiency(n, n)})
        if isinstance(start, Model):
            state._adopt(start, None)
        else:
            state._route = start
        return state

    def __getstate__(self) -> dict[str, Any]:
        """What a copy takes along: the parts that are never changed in place. It is factored when it is first used.

        The deficiency is among them, so that the copy does not repeat a warning of the rank.
        """
        with self.lock:
            return {
                "store": RowStore(base=self.store.problem),
                "options": self.options,
                "_deficiency": self._deficiency,
            }

    def __setstate__(self, kept: dict[str, Any]) -> None:
        vars(self).update(kept)
        self._updated = self._model = self._short = self._inverses = self._unconstrained = self._route = None
        self.lock = RLock()

    def stored(self) -> dict[str, Any]:
        """The parts of a copy as plain dictionaries, which a later release can read. `progress` is left out."""
        kept = self.__getstate__()
        problem = dict(vars(kept["store"].base))
        problem["operator"] = _stored_operator(problem["operator"])
        options = dict(vars(kept["options"]))
        options["preconditioner"] = _stored_operator(options["preconditioner"])
        del options["progress"], options["is_traced"]
        if options["rtol"] is None:
            del options["rtol"]
        return {"problem": problem, "options": options, "deficiency": tuple(kept["_deficiency"])}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "State":
        problem, options = dict(stored["problem"]), dict(stored["options"])
        problem["operator"] = _restored_operator(problem["operator"])
        options["preconditioner"] = _restored_operator(options["preconditioner"])
        state = cls.around(Problem(**problem), Options(**options), None)
        state._deficiency = _Deficiency(*stored["deficiency"])
        return state

    def factored(self) -> Model:
        """The model of the present problem. It is factored now if an update or a copy has left that to be done."""
        with self.lock:
            if self._model is None:
                updated, problem = self._updated, self.store.problem
                start = self._route if updated is None else partial(_after_update, updated)
                with cores(self.options.threads):
                    self._adopt(Model(problem, self.options, start), updated)
            assert self._model is not None
            return self._model

    def solve(self, b: np.ndarray, d: np.ndarray, goal: Goal) -> Fit:
        if (model := self._model) is not None:
            return model.solve(b, d, goal)
        table: tuple[Strategy[Request, Model | ShortPath], ...] = (
            Strategy("cholesky", self._short_path, self._fits_short_path, variant="on the updated factor as it is"),
            Strategy("auto", lambda _: self.factored()),
        )
        request = Request(self.store.problem, self.options, b, d, goal)
        return Driver(table, request).solve(lambda solver: solver.solve(b, d, goal), goal)

    def _fits_short_path(self, request: Request) -> bool:
        updated, options = self._updated, request.options
        if updated is None or not options.refine or options.rank_tol is not None or request.b.shape[1] > MOST_SIDES:
            return False
        return can_hold(request.problem) and ShortPath.takes(request) and updated.fits_short_path(request.problem)

    def _short_path(self, request: Request) -> ShortPath:
        with self.lock:
            if self._short is None:
                assert self._updated is not None
                self.store = RowStore(base=request.problem)  # which lets go of the rows that were removed
                self._short = self._updated.short_path(request.problem, request.options)
            return self._short

    @property
    def current_model(self) -> Model | None:
        """The model, unless an update or a copy has left it to be built."""
        return self._model

    def inverses(self) -> Inverses:
        """Those that the statistics share. The caller holds the lock while it uses them."""
        if self._inverses is None:
            self._inverses = Inverses(self.factored())
        return self._inverses

    def update(
        self, store: RowStore, change: Callable[[UpdatedFactor], bool] | None, options: Options | None = None
    ) -> None:
        """Move to the problem of `store`: by `change` if that succeeds, and otherwise by a new factorization.

        A change that follows another opens no team of threads, which would take longer than a few rotations.
        """
        options = options or self.options
        with self.lock, np.errstate(all="ignore"), Trace(), ExitStack() as team:
            if self._model is not None or self._updated is None:
                team.enter_context(cores(options.threads))
            updated = None if change is None else self._updatable()
            if updated is not None and change is not None:
                # Should anything fail from here on, the old problem is factored anew when it is next used.
                self._updated = self._model = self._short = self._inverses = None
                if change(updated):
                    self.store = store
                    self.options = options
                    self._updated = updated
                    self._unconstrained = None
                    return
            _log.debug("the update takes a new factorization")
            with cores(options.threads):
                self._adopt(Model(store.problem, options), None)
            self._unconstrained = None

    def refactor(self, problem: Problem) -> None:
        """Move to a problem with new values."""
        with self.lock:
            self._adopt(self._renewed(problem), None)
            self._unconstrained = None

    def refactorized(self, problem: Problem) -> "State":
        """A new State for a problem with new values."""
        model = self._renewed(problem)
        twin = copy.copy(self)
        twin._adopt(model, None)
        return twin

    def with_equality(self, B: sparse.csr_array) -> "State":
        """A new State with B in place of the constraints, from a copy of the unconstrained factor if possible."""
        with self.lock:
            problem = self.store.problem
            if problem.B.shape[0] and self._unconstrained is None:
                self._unconstrained = State(replace(problem, B=problem.B[:0]), self.options, quiet=True)
            bare = self._unconstrained or self
            changed = replace(problem, B=B)
            updatable = None if changed.is_complex else bare._updatable()
            if updatable is not None:
                updated = updatable.copy()
                if updated.constrain(bare.store.problem, B, self.options.mu):
                    return State(changed, self.options, updated)
                del updated  # its memory is wanted for the new factorization
            return State(changed, self.options)

    def _renewed(self, problem: Problem) -> Model:
        """The model of a problem with new values, on the earlier Plan if there is one. An unused copy has none."""
        with self.lock:
            earlier = self._model if self._updated is None and self._route is None else self.factored()
        return Model(problem, self.options) if earlier is None else earlier.renewed(problem, self.options)

    def _updatable(self) -> UpdatedFactor | None:
        """The current factor in a form that can be updated, or None if it has no such form."""
        model, updated = self._model, self._updated
        if model is None and updated is not None:
            return updated
        model = self.factored()
        if not model.router.has_normal_factor or model.router.route.inner.method == "iterative":
            self._updated = None
            return None
        general = model.router.move_to_general("only the general route can follow an update")
        if updated is None or updated.factor is not general.inner.basic().present:
            self._updated = UpdatedFactor.of(model, general)
        return self._updated

    def _adopt(self, model: Model, updated: UpdatedFactor | None) -> None:
        """Make `model` current. The rank warning comes first, since the caller may have turned it into an error."""
        deficiency = _Deficiency(model.nullity, 0 if model.nullity == 0 else None)
        if deficiency.nullity is None or self._deficiency.nullity is None:
            deficiency = deficiency._replace(undetermined=len(model.undetermined()))
        if deficiency.exceeds(self._deficiency):
            deficiency = deficiency._replace(undetermined=warn_of_rank(model))
        self.store = RowStore(base=model.problem)
        self.options = model.options
        self._deficiency = deficiency
        self._model = model
        self._updated = updated
        self._short = self._inverses = self._route = None


def _stored_operator(operator: Operator | None) -> dict[str, Any] | None:
    return None if operator is None else dict(vars(operator))


def _restored_operator(stored: dict[str, Any] | Operator | None) -> Operator | None:
    """Release 0.2.0 stored the Operator itself."""
    return Operator(**stored) if isinstance(stored, dict) else stored


def _after_update(updated: UpdatedFactor, assembly: Assembly, options: Options) -> Router:
    start = updated.start(assembly, options)
    return Router(assembly.system, options) if start is None else Router.after_update(assembly.system, options, start)
