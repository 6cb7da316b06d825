"""Each solver on each problem, with a journal from which an interrupted run goes on."""

import hashlib
import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ... import __version__, factorize, gallery
from ...errors import AccuracyWarning, SparseLsqError
from ...gallery import Example
from ...io.files import json_files
from ...support import memory
from . import accuracy, collection, isolation
from .collection import Case, Entry
from .peers import PEERS

COLUMNS = (
    "problem",
    "rows",
    "unknowns",
    "entries",
    "constraints",
    "solver",
    "status",
    "seconds",
    "peak_bytes",
    "fill",
    "residual_norm",
    "optimality",
    "violation",
    "error",
    "error_estimate",
    "notes",
    "message",
    "error_bound",
)
_JOURNAL_VERSION = 1

Row = dict[str, Any]


@dataclass(frozen=True)
class Contender:
    """A peer's name, or one of our methods with its options."""

    method: str
    ordering: str = "auto"
    row_order: str = "auto"
    backend: str = "auto"

    @property
    def name(self) -> str:
        chosen = (f"{key}={value}" for key, value in vars(self).items() if key != "method" and value != "auto")
        return " ".join([self.method, *chosen])


@dataclass(frozen=True)
class Settings:
    seed: int
    constraints: int
    seconds: float
    memory: float | None
    threads: int | None = None


def run(
    entries: list[Entry], contenders: list[Contender], settings: Settings, journal: Path, report: Callable[[str], None]
) -> list[Row]:
    rows = [dict.fromkeys(COLUMNS) | row for row in _resumed(journal)]  # an earlier release wrote fewer columns
    total = len(entries) * len(contenders)
    names = [entry.name for entry in entries]
    for k, entry in enumerate(entries):
        if len(rows) >= (k + 1) * len(contenders):
            continue
        name = entry.name if names.count(entry.name) == 1 else f"{entry.name} ({names[: k + 1].count(entry.name)})"
        case: Case | None = None
        try:
            case = collection.case(entry, settings.seed, settings.constraints)
            auditor = accuracy.Auditor(case.problem, settings.seconds, settings.memory, settings.threads)
        except SparseLsqError as error:
            result = {"status": "unreadable", "message": str(error)}
        for contender in contenders[len(rows) % len(contenders) :]:
            report(f"{len(rows) + 1} of {total}: {contender.name} on {name}")
            result = result if case is None else _measured(case, contender, settings, auditor)
            rows.append(json_files.plain(dict.fromkeys(COLUMNS) | result | {"problem": name, "solver": contender.name}))
            json_files.write(journal, _JOURNAL_VERSION, {"results": rows})
    return rows


def journal_of(entries: list[Entry], contenders: list[Contender], settings: Settings, cache: Path) -> Path:
    """The path of the journal. Its name depends on the files and the settings, so only the same run finds it."""
    files = [(e.name, str(e.file.resolve()), e.file.stat().st_size, e.file.stat().st_mtime_ns) for e in entries]
    (folder := cache / "runs").mkdir(parents=True, exist_ok=True)
    return folder / f"{hashlib.sha256(repr((__version__, files, contenders, settings)).encode()).hexdigest()[:20]}.json"


def _resumed(journal: Path) -> list[Row]:
    try:
        stored = json.loads(journal.read_text())
        return stored["results"] if stored["format_version"] == _JOURNAL_VERSION else []
    except (FileNotFoundError, ValueError):
        return []


def _measured(case: Case, contender: Contender, settings: Settings, auditor: accuracy.Auditor) -> Row:
    p = case.problem
    row: Row = {"rows": p.A.shape[0], "unknowns": p.A.shape[1], "entries": p.A.nnz, "constraints": len(p.d)}
    cap = memory.available() if settings.memory is None else settings.memory
    outcome = isolation.measure(partial(_prepare, contender, p, settings.threads), settings.seconds, cap)
    row |= {"notes": ", ".join(case.notes), "status": outcome.status, "message": outcome.message}
    if outcome.status != "ok":
        return row
    x, facts = outcome.value
    row |= {"seconds": outcome.seconds, "peak_bytes": outcome.peak} | facts
    if not np.isfinite(x).all():
        return row | {"status": "error", "message": "x is not finite"}
    with np.errstate(all="ignore"):
        row |= accuracy.measures(p, np.ascontiguousarray(x), case.known)
    bound = auditor.error_bound(x)
    return row if bound is None else row | {"error": bound, "error_bound": bound}


def _prepare(contender: Contender, problem: Example, threads: int | None) -> isolation.Job:
    """Build the job in the solver's own process, after solving a small problem to load the solver's code."""
    job: Callable[[Example], Any] = (
        partial(_peer, contender) if contender.method in PEERS else partial(_ours, contender, threads)
    )
    with suppress(SparseLsqError):
        job(gallery.distance_network(10))
    threadpool_limits(threads)  # for the libraries of a peer, which are loaded by now
    return partial(job, problem)


def _peer(contender: Contender, problem: Example) -> Callable[[], tuple[np.ndarray, Row]]:
    x, fill = PEERS[contender.method](problem)
    return lambda: (x, {"fill": fill()})


def _ours(contender: Contender, threads: int | None, problem: Example) -> tuple[np.ndarray, Row]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        factor = factorize(problem.A, equality=problem.B, threads=threads, **asdict(contender))
        solution = factor.solve(problem.b, problem.d)
    model = factor._state.factored()  # reading the solution's rank might start a search for it, which would be timed
    said = ["rank deficient" if model.nullity is None else f"rank {model.count_rank()}"] * (model.nullity != 0)
    said += [str(warning.message) for warning in caught if warning.category is AccuracyWarning]
    facts = {"fill": model.router.fill, "error_estimate": solution.error_estimate, "message": "; ".join(said)}
    return solution.x, facts
