"""Where `solve` enters the solver, if it has no inequalities."""

from collections.abc import Callable
from functools import partial

from .driver import Driver, Strategy
from .fit import Fit, Request
from .model import Model, warn_of_rank
from .short import dense


def _dense(request: Request) -> Callable[[], Fit]:
    return partial(dense.factor(request).solve, request.b, request.d, request.goal)


def _general(request: Request) -> Callable[[], Fit]:
    model = Model(request.problem, request.options, count=request.b.shape[1])
    if model.nullity != 0:
        warn_of_rank(model)
    return partial(model.solve, request.b, request.d, request.goal)


SIZES: tuple[Strategy[Request, Callable[[], Fit]], ...] = (
    Strategy("cholesky", _dense, dense.applies, variant="on the quick dense path"),
    Strategy("auto", _general),  # its attempts are those of `routes.router.ROUTES` and `full_rank.METHODS`
)


def solve(request: Request) -> Fit:
    return Driver(SIZES, request).solve(lambda refine: refine(), request.goal)
