"""The front door `adjust`, and the `Adjustment` that it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..errors import ConvergenceError, InputError
from ..files.source import FilePath
from ..inputs import validation
from ..support.messages import warn
from ..support.threaded import threaded
from . import records as r
from .model import start_values
from .model.fitting import Fit, Fitter
from .model.precision import Precision
from .model.quality import Quality, snoop
from .network import Network
from .report import export, html
from .results import Ellipses, GlobalTest, Group, Observations, Results
from .survey import NetworkWarning, Survey

_ALPHA = 0.001  # Baarda's significance for one observation
_FALSE_ALARMS = 0.05  # expected in a whole network
_DETECTABLE = float(special.ndtri(1 - _ALPHA / 2) + special.ndtri(0.8))
_ROUNDS = 200
_BALANCED = 1e-3  # change of the variance components at which they have settled
_ESTIMABLE = 0.5  # redundancy that a group needs for its variance component
_VANISHED = 1e-6  # a component that falls below this is on its way to 0, and stays


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Adjustment(Results):
    """An adjusted network.

    Attributes:
        defect: The number of motions that the observations and fixed points leave open, and inner constraints stop.
        sum_of_squares: v' inverse(C) v.
        variance_factor: sum_of_squares / dof. It is NaN, and `global_test` None, if there is no redundancy.
        a_priori: Whether precisions keep the scale of the given sigmas. If not, the variance factor scales them.
        critical_value: The standardized residual above which an observation is flagged.
        notes: What was assumed.
    """

    _relative: Callable[[Sequence[Sequence[str]]], Ellipses]

    def __repr__(self) -> str:
        used, test = self.observations.used, self.global_test
        verdict = "no global test" if test is None else f"global test {'passed' if test.passed else 'failed'}"
        return (
            f"<Adjustment of {len(self.points.ids):,} points: {used.sum():,} of {len(used):,} observations used, "
            f"dof {self.dof:,}, variance factor {self.variance_factor:.4g}, {verdict}>"
        )

    def relative_ellipses(self, pairs: Sequence[Sequence[str]]) -> Ellipses:
        """The ellipses of the differences between the positions of pairs of points."""
        return self._relative(pairs)

    def write_json(self, path: FilePath) -> None:
        export.write_json(self, path)

    def write_csv(self, folder: FilePath) -> None:
        """Write points.csv, observations.csv and left_out.csv."""
        export.write_csv(self, folder)

    def write_html(self, path: FilePath) -> None:
        """Write a report with a map, which needs no other file and no network."""
        html.write_html(self, path)


@threaded
def adjust(
    network: Network,
    *,
    snooping: bool = False,
    variance_components: bool = False,
    alpha: float | None = None,
    max_iterations: int = 30,
    threads: int | None = None,
    progress: Callable[[str], object] | None = None,
) -> Adjustment:
    """Adjust a network by least squares. The network is not modified.

    Args:
        snooping: Leave out the observation with the largest standardized residual, until none is flagged.
        variance_components: Scale the sigmas of each group until they agree with its residuals.
        alpha: The significance of the test of one observation. By default it is 0.1%, or less in a network so large
            that this would raise a false alarm more than once in twenty times.
        max_iterations: The cap on the steps of one adjustment. Those that only polish the last digits are not counted.
        threads: How many threads to use. None means the cores that this process may use.
        progress: Called with the name of each stage as it starts.

    Raises:
        NetworkError: Points coincide, exact observations conflict, the datum points are too few, or nothing is left.
        ConvergenceError: The iteration did not settle.

    Warns:
        NetworkWarning: Something was left out or assumed. The result lists it.
    """
    if not isinstance(network, Network):
        raise InputError("network must be a Network; read a file with read_gama or read_csv", "network")
    cap, report = int(validation.number(max_iterations, "max_iterations", 1)), progress or (lambda _: None)
    survey = Survey(network)
    alpha = min(_ALPHA, _FALSE_ALARMS / max(1, len(survey.table))) if alpha is None else alpha
    critical = -float(special.ndtri(validation.number(alpha, "alpha", 0.0, 1.0, strict=True) / 2))
    report("finding start values")
    survey.prune()
    start_values.complete(survey)
    if network.earth_radius:
        start_values.reduce_to_centre(survey, network.earth_radius)
    solver, applied = Fitter(survey, network.max_misclosure, cap, report, threads), np.ones(len(survey.groups))
    rounds = 0
    while True:
        fit = solver.fit()
        report("computing the precisions")
        quality = Quality.of(survey, fit)
        groups = _groups(survey, quality, applied)
        if snooping and not rounds and snoop(survey, fit, quality, critical):
            continue
        if not (variance_components and _reweight(survey, groups, applied)):
            break
        if (rounds := rounds + 1) == _ROUNDS:
            raise ConvergenceError("the variance components did not settle; merge the groups with little redundancy")
    result = _result(network, survey, fit, quality, groups, critical, solver.iterations)
    for note in result.notes:
        warn(NetworkWarning(note))
    if result.left_out:
        first, more = result.left_out[0], len(result.left_out) - 1
        warn(NetworkWarning(f"left out the {first.what}: {first.reason}" + f"; and {more:,} more" * bool(more)))
    return result


def _groups(survey: Survey, quality: Quality, applied: np.ndarray) -> dict[str, Group]:
    """Förstner's estimate: a group's sum of squares over its redundancy."""
    labels, groups = survey.table["group"][quality.rows], {}
    for k, name in enumerate(survey.groups):
        if (mine := labels == k).any():
            squares, redundancy = (
                quality.residuals[mine] @ quality.weighted_residuals[mine],
                quality.redundancy[mine].sum(),
            )
            component = applied[k] * squares / redundancy if redundancy >= _ESTIMABLE else np.nan
            groups[name] = Group(
                count=int(mine.sum()), redundancy=float(redundancy), variance_component=float(component)
            )
    return groups


def _reweight(survey: Survey, groups: dict[str, Group], applied: np.ndarray) -> bool:
    """Scale the sigmas, unless they have settled."""
    components = np.array([groups[name].variance_component if name in groups else np.nan for name in survey.groups])
    ratios = np.where(components > _VANISHED, components / applied, 1.0)
    if (abs(ratios - 1) <= _BALANCED).all():
        return False
    applied *= ratios
    survey.table["sigma"] *= np.sqrt(ratios)[survey.table["group"]]
    return True


def _result(
    network: Network, survey: Survey, fit: Fit, quality: Quality, groups: dict[str, Group], critical: float, steps: int
) -> Adjustment:
    squares, dof, tail = float(quality.residuals @ quality.weighted_residuals), fit.dof, (1 - network.confidence) / 2
    test, unit = None, network.angle_unit or "gon"
    if dof:
        lower, upper = (float(special.chdtri(dof, share)) / dof for share in (1 - tail, tail))
        test = GlobalTest(
            confidence=network.confidence, lower=lower, upper=upper, passed=lower <= squares / dof <= upper
        )
    a_priori = network.a_priori or not dof
    precision = Precision(
        survey=survey,
        factor=fit.factor,
        columns=fit.equations.columns,
        scale=1.0 if a_priori else squares / dof,
        radians=r.RADIANS[unit],
    )
    return Adjustment(
        dof=dof,
        defect=fit.datum.defect,
        sum_of_squares=squares,
        variance_factor=squares / dof if dof else np.nan,
        global_test=test,
        a_priori=a_priori,
        critical_value=critical,
        iterations=steps,
        angle_unit=unit,
        axes=network.axes,
        clockwise=network.clockwise,
        description=network.description,
        points=precision.points(),
        observations=_observations(survey, quality, r.RADIANS[unit], critical),
        groups=groups,
        left_out=tuple(survey.left_out),
        notes=(*survey.notes, *fit.datum.notes),
        _relative=precision.relative,
    )


def _observations(survey: Survey, quality: Quality, radians: float, critical: float) -> Observations:
    table = survey.table
    units = np.where(table["kind"] <= r.ZENITH, radians, 1.0)
    sigma = table["sigma"] / units

    def spread(values: np.ndarray, exact: float) -> np.ndarray:
        column = np.where(survey.used, exact, np.nan)
        column[quality.rows] = values
        return column

    standardized = spread(quality.standardized, np.nan)
    return Observations(
        kind=np.array(r.KINDS, object)[table["kind"]],
        station=survey.ids[table["station"]],
        target=np.where(table["kind"] < r.X, survey.ids[table["target"]], ""),
        backsight=np.where(table["kind"] == r.ANGLE, survey.ids[table["back"]], ""),
        group=np.array(survey.groups, object)[table["group"]],
        line=table["line"].copy(),
        used=survey.used,
        value=table["value"] / units,
        sigma=sigma,
        residual=sigma * spread(quality.residuals, 0.0),
        redundancy=spread(quality.redundancy, 0.0),
        standardized=standardized,
        detectable=sigma * spread(_DETECTABLE / np.sqrt(quality.weighted_residual_variances), np.nan),
        flagged=abs(standardized) > critical,
    )
