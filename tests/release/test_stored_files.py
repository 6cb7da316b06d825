"""The files of every release open whole, and today's files keep all their fields."""

import csv
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import surface

import sparselsq as sq
from sparselsq import fem, geodesy, io
from sparselsq.cli import main
from sparselsq.cli.benchmark import runs

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/interface.json"))
PICKLES = sorted(HERE.glob("*/pickles/*.pickle"))
# These tell how a run went, and may differ from one release or machine to the next.
CIRCUMSTANCES = {"seconds", "peak_bytes", "fill", "route", "method", "backend", "history", "iterations"}
# 0.1.0 took these from the Jacobian before its last step, so they are right to only five digits there.
LINEARISED = {"redundancy", "standardized", "detectable", "bearing", "variance_component"}

pytestmark = pytest.mark.filterwarnings("ignore::sparselsq.geodesy.NetworkWarning")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    """The release's folder. The tests work in a copy of it."""
    shutil.copytree(request.param, tmp_path / "copy")
    monkeypatch.chdir(tmp_path / "copy")
    return request.param


def read_json(path):
    return json.loads(Path(path).read_text())


def unpickled(release, name):
    return pickle.loads((release / "pickles" / f"{name}.pickle").read_bytes())


def assert_kept(old, new, tolerance=0.0, skipped=(), where=""):
    """`new` holds all that `old` does, and perhaps more fields."""
    if isinstance(old, dict):
        assert set(old) <= set(new), where
        for key in set(old) - set(skipped):
            assert_kept(old[key], new[key], tolerance, skipped, f"{where}.{key}")
    elif isinstance(old, list):
        assert len(old) == len(new), where
        for before, now in zip(old, new, strict=True):
            assert_kept(before, now, tolerance, skipped, where)
    else:
        assert new == (pytest.approx(old, rel=tolerance, abs=tolerance) if isinstance(old, float) else old), where


def assert_same_adjustment():
    old, new = read_json("adjust.json"), read_json("again.json")
    assert_kept(old, new, 1e-7, CIRCUMSTANCES | LINEARISED)
    assert_kept(old, new, 2e-5, CIRCUMSTANCES)


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parents[1].name}-{path.stem}")
def test_pickles_load_with_every_field(path):
    value = pickle.loads(path.read_bytes())
    assert type(value).__name__ == path.stem.partition("-")[0]
    assert_kept(read_json(path.with_name("contents.json"))[path.stem], surface.contents(value))
    assert type(value).__name__ in repr(value)


def test_unpickled_objects_still_work(release):
    A, b = [[1, 0], [0, 1], [1, 1]], [1, 2, 4]
    warm = sq.solve(A, b, bounds=(0, 2), warm_start=unpickled(release, "Solution-bounded"))
    assert warm.x == pytest.approx([1.5, 2])
    assert unpickled(release, "Equilibrium").forces("wall") == pytest.approx([0.25, 0])
    assert fem.solve([[2, -1], [-1, 2]], [0, 1], unpickled(release, "Constraints")).u == pytest.approx([0.5, 0.75])
    block = unpickled(release, "Block")
    assert sq.solve_blocked(blocks=[block]).x == pytest.approx(sq.solve(A, b, sigma=[1, 2, 3]).x)
    network = unpickled(release, "Network")
    geodesy.adjust(network).write_json("again.json")
    assert_same_adjustment()
    assert (
        geodesy.adjust(network.add_distances("A", "P", 94.340, sigma=0.002)).dof == read_json("adjust.json")["dof"] + 1
    )


def since_the_ellipsoid(release):
    if release.name == "0.1.0":
        pytest.skip("that release did not store these")


def test_an_unpickled_solution_has_none_in_the_fields_that_came_later(release):
    solution = unpickled(release, "Solution")
    assert solution.x_errors is None and solution.weighted_residual is None


def test_unpickled_factors_and_adjustments_still_work(release):
    since_the_ellipsoid(release)
    A, b, held = np.array([[1, 0], [0, 1], [1, 1]]), [1, 2, 4], ([[1, -1]], [1])
    assert unpickled(release, "Factor").solve(b, [1]).x == pytest.approx(
        sq.solve(A, b, sigma=[1, 2, 3], equality=held).x
    )
    fit = unpickled(release, "NonlinearSolution")
    assert fit.factor.variances() == pytest.approx(sq.factorize(3 * A * fit.x**2).variances())
    assert unpickled(release, "Factorization").solve([0, 1]).u == pytest.approx([0.5, 0.75])
    for name, stored in (("Adjustment", "adjust.json"), ("Adjustment-earth", "earth.json")):
        (result := unpickled(release, name)).write_json("again.json")
        result.write_html("again.html")
        assert_kept(read_json(stored), read_json("again.json"), 1e-7, CIRCUMSTANCES)
        assert result.covariance(result.points.ids[-1:])[:2, :2] == pytest.approx(result.points.covariance[-1, :2, :2])
    again = geodesy.adjust(unpickled(release, "Network-earth"))
    assert again.points.coordinates == pytest.approx(result.points.coordinates, rel=0, abs=1e-7)
    unpickled(release, "Comparison").write_json("again.json")
    assert_kept(read_json("compare.json"), read_json("again.json"), 1e-7, CIRCUMSTANCES)


@pytest.mark.parametrize(("name", "sigma"), [("Factor-operator", [1, 2, 3]), ("Factor-preconditioner", None)])
def test_unpickled_factors_with_operators_still_solve(release, name, sigma):
    since_the_ellipsoid(release)
    A, b = [[1, 0], [0, 1], [1, 1]], [1, 2, 4]
    factor = unpickled(release, name)
    stored_anew = pickle.loads(pickle.dumps(factor))
    for solution in (factor.solve(b), stored_anew.solve(b)):
        assert solution.x == pytest.approx(sq.solve(A, b, sigma=sigma).x, rel=1e-13)
        assert solution.method == "iterative"


def test_the_files_of_the_ellipsoid_and_of_compare(release):
    since_the_ellipsoid(release)
    assert main(["adjust", "earth.csv", "--json", "earth.again", "--geojson", "map.again"]) == 0
    assert main(["compare", "survey.csv", "later.csv", "--json", "compare.again"]) == 0
    for old, new in (("earth.json", "earth"), ("earth.geojson", "map"), ("compare.json", "compare")):
        assert_kept(read_json(old), read_json(f"{new}.again"), 1e-6, CIRCUMSTANCES | {"verdict", "notes", "reason"})
    point = read_json("earth.json")["points"]["Trig point"]
    Path("observations.csv").write_text(Path("earth.csv").read_text().partition("\n\n")[2])
    again = geodesy.adjust(geodesy.read("earth/points.csv", "observations.csv")).points
    assert again.coordinates[1] == pytest.approx([point[axis] for axis in "xyz"], rel=0, abs=1e-6)
    assert geodesy.read("earth.snx")._records.observations()["value"][3:] == pytest.approx(
        again.coordinates[1], abs=1e-6
    )


def test_matrix_market_output_reads_back(release):
    for path in [*release.glob("*.mtx"), *release.glob("*.mtx.gz")]:
        assert surface.contents(io.read_matrix(path)) == surface.contents(scipy.io.mmread(path, spmatrix=False))
    assert io.read_vector("x.mtx").tolist() == read_json("solve.json")["x"]


def test_the_json_of_solve_keeps_its_fields(release):
    assert main(["solve", "A.mtx", "b.mtx", "--equality", "constraints.mtx", "d.mtx", "--json", "again.json"]) == 0
    old, new = read_json("solve.json"), read_json("again.json")
    assert_kept(old, new, 1e-12, CIRCUMSTANCES)
    assert set(old["history"][0]) <= set(new["history"][0])


def test_the_survey_gives_the_stored_adjustment(release):
    assert main(["adjust", "survey.csv", "--json", "again.json", "--csv", "again"]) == 0
    assert_same_adjustment()
    for path in Path("tables").iterdir():
        old, new = (list(csv.reader(p.read_text("utf-8-sig").splitlines())) for p in (path, Path("again", path.name)))
        assert (new[0][: len(old[0])], len(new)) == (old[0], len(old))


def test_the_reports_of_bench_keep_their_fields(release):
    arguments = ["A.mtx", "--peers", "superlu", "--constraints", "3", "--cache", "cache"]
    assert main(["bench", *arguments, "--json", "again.json", "--csv", "again.csv"]) == 0
    old, new = read_json("bench.json"), read_json("again.json")
    assert_kept(old["results"][0], new["results"][0], 1e-9, CIRCUMSTANCES | {"error_estimate", "message"})
    assert (new["format_version"], len(new["results"])) == (old["format_version"], len(old["results"]))
    headers = [Path(name).read_text("utf-8-sig").splitlines()[0] for name in ("bench.csv", "again.csv")]
    assert headers[1].startswith(headers[0])


def test_a_journal_resumes_with_all_its_rows(release):
    rows = runs._resumed(Path("journal.json"))
    assert rows == read_json("bench.json")["results"]
    assert np.isfinite(rows[0]["seconds"])
