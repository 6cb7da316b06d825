"""The command `bench`: what it finds, what it measures, and how it fails."""

import csv
import functools
import http.server
import io
import json
import os
import tarfile
import threading
import time

import numpy as np
import oracle
import pytest

from sparselsq import gallery
from sparselsq.cli import main
from sparselsq.cli.benchmark import accuracy, collection, isolation, peers, report, runs
from sparselsq.io import write_matrix


@pytest.fixture
def folder(tmp_path):
    p, folder = gallery.conditioned(20, 6, 10), tmp_path / "matrices"
    folder.mkdir()
    for name, values in (("tall", p.A), ("tall_b", p.b), ("tall_x", oracle.solve(p.A, p.b)), ("wide", p.A.T)):
        write_matrix(folder / f"{name}.mtx", values)
    return folder


def bench(tmp_path, *words):
    words = [*map(str, words), "--cache", f"{tmp_path}/cache", "--json", f"{tmp_path}/out.json"]
    status = main(["bench", *words, *([] if "--peers" in words else ["--peers", "none"])])
    return json.loads((tmp_path / "out.json").read_text())["results"] if status == 0 else None


def test_folder(tmp_path, folder, capsys):
    (folder / "broken.mtx").write_text("%%MatrixMarket matrix coordinate real general\n3 3 2\n1 1 1\n")
    rows = bench(tmp_path, folder, "--peers", "lsmr", "--csv", tmp_path / "out.csv", "--plot", tmp_path / "out.png")
    assert [row["status"] for row in rows] == ["unreadable"] * 2 + ["ok"] * 4
    assert all(row["optimality"] < 1e-12 and row["seconds"] > 0 for row in rows[2:])
    assert (rows[2]["error"] < 1e-15, rows[2]["fill"], rows[4]["notes"]) == (True, 21, "transposed, b from seed 0")
    assert all(0 < row["error_bound"] == row["error"] < 1e-12 for row in rows[2:])  # also without a known solution
    assert "wide.mtx: 20 x 6, transposed" in capsys.readouterr().out
    with open(tmp_path / "out.csv") as file:
        assert [row["solver"] for row in csv.DictReader(file)] == ["auto", "lsmr"] * 3
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_public_files_find_their_right_hand_sides(shared_data):
    names = "lsq/illc1033.mtx.gz", "lsq/illc1033.rra", "lp/lp_afiro.mat"
    cases = [collection.case(collection.entries(shared_data / name)[0], 0, 0) for name in names]
    np.testing.assert_allclose(cases[0].problem.b, cases[1].problem.b)
    assert [case.notes for case in cases] == [[], [], ["transposed", "b is the costs"]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in peers.installed() if name != "refined-pardiso"])
@pytest.mark.parametrize("constraints", [0, 2])
def test_peers_are_given_a_fair_chance(folder, name, constraints):
    p = collection.case(collection.entries(folder / "tall.mtx")[0], 0, constraints).problem
    x, fill = peers.PEERS[name](p)
    assert len(p.d) == constraints
    assert oracle.relative_error(x, oracle.solve(p.A, p.b, p.B, p.d)) < 1e-5
    assert fill() is None or fill() >= 15


@pytest.mark.parametrize("name", [name for name in peers.installed() if name.startswith("refined")])
@pytest.mark.parametrize(("constraints", "columns"), [(0, ()), (2, (3,))])
def test_refined_peers_get_nearly_all_digits(name, constraints, columns):
    """They run in a process of their own, since MKL would bring its thread pools into this one."""
    p, scales = gallery.conditioned(20, 6, 10, constraints), np.full(columns, 2.0).cumprod().reshape(columns)
    block = gallery.Example(p.A, np.multiply.outer(p.b, scales), p.B, np.multiply.outer(p.d, scales))
    outcome = isolation.measure(functools.partial(runs._prepare, runs.Contender(name), block, 1), 60, 4e9, 2)
    assert (outcome.status, len(outcome.times)) == ("ok", 2), outcome.message
    x, facts = outcome.value
    np.testing.assert_allclose(x, np.multiply.outer(oracle.solve(p.A, p.b, p.B, p.d), scales), rtol=0, atol=1e-12)
    assert facts["fill"] >= 21


def test_threads_reach_the_runs(tmp_path, folder, monkeypatch):
    given = []
    monkeypatch.setattr(isolation, "measure", lambda prepare, *_: (prepare()(), isolation.Outcome("timeout"))[1])
    monkeypatch.setattr(runs, "threadpool_limits", given.append)
    monkeypatch.setattr(runs, "_ours", lambda contender, threads, problem: given.append(threads))
    bench(tmp_path, folder / "tall.mtx", "--threads", 3)
    assert given == [3, 3, 3]


def test_measures_see_a_small_error():
    p = gallery.conditioned(20, 6, 10, constraints=2)
    x, free = oracle.solve(p.A, p.b, p.B, p.d), np.linalg.svd(p.B.toarray())[2][-1]
    exact, moved = accuracy.measures(p, x, x), accuracy.measures(p, x + 1e-9 * free, x)
    assert max(exact["optimality"], exact["violation"], moved["violation"]) < 1e-15
    assert moved["optimality"] > 1e-13
    assert accuracy.measures(p, x * (1 + 1e-9), None)["violation"] > 1e-11


def test_errors_are_proved_only_if_the_solution_is_unique():
    p = gallery.conditioned(20, 6, 10, constraints=2)
    x, auditor = oracle.solve(p.A, p.b, p.B, p.d), accuracy.Auditor(p, 60, None)
    assert auditor.error_bound(x * (1 + 1e-6)) == pytest.approx(1e-6, rel=0.01) and auditor.error_bound(x) < 2e-16
    deficient = gallery.conditioned(20, 6, 1e25)  # its rank is full, but only by its rounding errors
    assert accuracy.Auditor(deficient, 60, None).error_bound(x) is None


def test_a_fast_wrong_answer_does_not_win():
    common = {"problem": "p", "status": "ok", "violation": 0.0}
    results = [("a", 1, 1e-3), ("b", 2, 1e-10), ("c", 6, 1e-16), ("d", None, None)]
    rows = [common | dict(zip(("solver", "seconds", "optimality"), result, strict=True)) for result in results]
    assert report.ratios(rows) == {"a": [np.inf], "b": [1], "c": [3], "d": [np.inf]}


@pytest.mark.parametrize(
    ("job", "status"),
    [((time.sleep, 60), "timeout"), ((os._exit, 3), "crash"), ((int, "x"), "error"), ((np.ones, 10**8), "memory")],
)
def test_failures_are_outcomes(job, status):
    seconds = 0.2 if status == "timeout" else 60
    assert isolation.measure(functools.partial(functools.partial, *job), seconds, 4e8).status == status


def test_an_interrupted_run_resumes(tmp_path, folder, monkeypatch):
    calls = []

    def measured(case, contender, *_):
        calls.append(contender.name)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return {"status": "timeout", "rows": 20, "unknowns": 6, "message": str(len(calls))}

    monkeypatch.setattr(runs, "_measured", measured)
    assert bench(tmp_path, folder, "--orderings", "amd,metis") is None
    assert [row["message"] for row in bench(tmp_path, folder, "--orderings", "amd,metis")] == ["1", "2", "3", "5"]
    assert calls[-1] == "auto ordering=metis"
    assert not list((tmp_path / "cache" / "runs").iterdir())


def test_download_is_cached_and_writes_nothing_else(tmp_path, folder, monkeypatch, capsys):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(folder)
    (tmp_path / "site" / "HB").mkdir(parents=True)
    with tarfile.open(tmp_path / "site/HB/tall.tar.gz", "w:gz") as archive:
        for name in ("tall.mtx", "tall_b.mtx"):
            archive.add(folder / name, f"tall/{name}")
        archive.addfile(tarfile.TarInfo("../../../escaped.txt"), io.BytesIO())
    (tmp_path / "site/HB/cut.tar.gz").write_bytes((tmp_path / "site/HB/tall.tar.gz").read_bytes()[:900])
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            url = ["--base-url", f"http://127.0.0.1:{server.server_port}"]
            for name in ("HB/absent", "HB/cut", "../HB/tall"):
                assert bench(tmp_path, name, *url) is None
                assert name in capsys.readouterr().err
            first = bench(tmp_path, "HB/tall", *url)
        finally:
            server.shutdown()
    assert bench(tmp_path, "HB/tall", *url)[0]["residual_norm"] == first[0]["residual_norm"]
    assert first[0]["notes"] == ""
    assert [path.name for path in (tmp_path / "cache").rglob("*.*")] == ["tall.tar.gz"]
    assert not list(tmp_path.rglob("escaped.txt"))
