import io
import json
import os
import re
import signal
import subprocess
import sys
import warnings
from dataclasses import replace

import cliffs
import numba
import numpy as np
import pytest
from scipy import sparse

import sparselsq as sq
from sparselsq.cli import main, reporter
from sparselsq.errors import AccuracyWarning
from sparselsq.io import read_vector, write_matrix


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A x = b is fitted by x = (4/3, 7/3), and by (2, 2) if x0 = 2 is held."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reporter, "PATIENCE", 3600)
    monkeypatch.delenv("SPARSELSQ_TRACEBACK", raising=False)
    write_matrix("A.mtx", [[1.0, 0], [0, 1], [1, 1]])
    write_matrix("B.mtx", [[1.0, 0]])
    for name, text in {
        "b.txt": "b\n1\n2\n4\n",
        "d.txt": "2\n",
        "s.txt": "1\n1\ninf\n",
        "nan.txt": "1\nnan\n4\n",
    }.items():
        (tmp_path / name).write_text(text)


@pytest.fixture
def run(capsys):
    def run(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        return status, out, [line for line in err.splitlines() if reporter.COMPILING not in line]

    return run


def before_solving(monkeypatch, action):
    def solve(*arguments, real=sq.solve, **options):
        action()
        return real(*arguments, **options)

    monkeypatch.setattr(sq, "solve", solve)


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize(
    ("line", "x"),
    [
        ("A.mtx b.txt", [4 / 3, 7 / 3]),
        ("A.mtx --method weighting b.txt --ordering natural --backend auto", [4 / 3, 7 / 3]),
        ("A.mtx b.txt --equality B.mtx d.txt", [2, 2]),
        ("A.mtx b.txt --sigma s.txt", [1, 2]),
    ],
)
def test_solve(run, line, x):
    status, out, err = run(f"solve {line} -o x.mtx --json x.json")
    assert (status, err) == (0, []) and "3 rows, 2 unknowns" in out
    np.testing.assert_allclose(read_vector("x.mtx"), x, rtol=1e-14)
    with open("x.json") as file:
        report = strict(file.read())
    assert report["format_version"] == 1 and report["x"] == read_vector("x.mtx").tolist()


def test_the_route_is_told_and_the_rank_is_counted_for_the_json_alone(run):
    problem = cliffs.scattered(2000)
    write_matrix("S.mtx", sparse.hstack([problem["A"], problem["A"][:, :1]]))
    write_matrix("s.mtx", problem["b"])
    _, out, err = run("solve S.mtx s.mtx")
    assert re.search(r"route +conjugate gradients .* against .* for factoring", out) and "below 2,001" in out
    assert "do not determine columns 0, 2000" in err[0]
    report = strict(run("solve S.mtx s.mtx --json -")[1])
    assert report["rank"] == 2000 and report["route"][0].startswith("conjugate gradients")


def test_verify_prints_and_stores_the_bound(run):
    status, out, err = run("solve A.mtx b.txt --verify")
    assert (status, err) == (0, []) and re.search(r"error bound +\d.\de-1[67], proved", out)
    assert 0 < strict(run("solve A.mtx b.txt --verify --json -")[1])["error_bound"] < 1e-15
    assert strict(run("solve A.mtx b.txt --json -")[1])["error_bound"] is None

    write_matrix("S.mtx", np.ones((3, 2)))
    status, out, err = run("solve S.mtx b.txt --verify")
    assert status == 0 and "no error bound was proved, because the rank is deficient" in err[1]


def test_rtol_and_a_start_from_an_earlier_run(run):
    assert run("solve A.mtx b.txt -o x.mtx")[0] == 0
    report = strict(run("solve A.mtx b.txt --rtol 1e-6 --x0 x.mtx --json -")[1])
    assert report["x"] == pytest.approx([4 / 3, 7 / 3], rel=1e-6) and report["error_estimate"] <= 1e-6


def test_x_is_shown_when_it_is_not_saved(run):
    assert "1.33333333333333" in run("solve A.mtx b.txt")[1]


def test_b_from_the_matrix_file(run):
    np.savez("problem.npz", A=np.eye(2), b=[1, 2])
    assert strict(run("solve problem.npz --json -")[1])["x"] == [1, 2]


def test_several_right_hand_sides_and_one_constraint(run):
    write_matrix("b2.mtx", [[1.0, 2], [2, 4], [4, 8]])
    write_matrix("d2.mtx", [[2.0, 4]])
    report = strict(run("solve A.mtx b2.mtx --equality B.mtx d2.mtx --json -")[1])
    np.testing.assert_allclose(report["x"], [[2, 4], [2, 4]], rtol=1e-14)


def test_json_of_complex_and_infinite_numbers(run, monkeypatch):
    solution = replace(sq.solve(np.eye(2), [1, 2]), x=np.array([1 + 2j, np.nan]), error_estimate=np.inf)
    monkeypatch.setattr(sq, "solve", lambda *_, **__: solution)
    report = strict(run("solve A.mtx b.txt --json -")[1])
    assert (report["x"], report["x_imag"], report["error_estimate"]) == ([1, None], [2, 0], None)


@pytest.mark.parametrize(
    ("line", "expected", "cause"),
    [
        ("solve A.mtx", 1, "no right-hand side"),
        ("solve nothing.mtx b.txt", 1, "nothing.mtx: No such file"),
        ("solve b.txt b.txt", 1, "b.txt, line 1"),
        ("solve A.mtx d.txt", 1, "d.txt has 1 rows, but A.mtx has 3"),
        ("solve A.mtx nan.txt", 1, "nan.txt: b[1]"),
        ("solve A.mtx b.txt --method guess", 2, "invalid choice"),
        ("solve A.mtx b.txt --verify --blocks 2", 1, "--verify needs"),
        ("solve A.mtx b.txt --rtol 2", 1, "rtol must be"),
        ("solve A.mtx b.txt --x0 s.txt", 1, "s.txt: x0 has shape (3,)"),
        ("solve", 2, "required"),
        ("guess", 2, "invalid choice"),
    ],
)
def test_failures_take_one_line(run, line, expected, cause):
    status, out, err = run(line)
    assert (status, out, len(err)) == (expected, "", 1) and cause in err[0]


@pytest.mark.parametrize(
    "options", ["-o A.mtx", "--json ./b.txt", "-o link", "-o hard", "-o x --json x", "-o missing/x", "-o .", "-o -"]
)
def test_bad_outputs_are_refused_before_the_solve(run, monkeypatch, tmp_path, options):
    os.symlink("b.txt", "link")
    os.link("A.mtx", "hard")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    before_solving(monkeypatch, lambda: pytest.fail("the solver was called"))
    status, _, err = run(f"solve A.mtx b.txt {options}")
    assert (status, len(err)) == (1, 1)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("error", "expected", "cause"),
    [(KeyboardInterrupt(), 130, "interrupted"), (MemoryError(), 1, "memory"), (KeyError("a\nb"), 1, "unexpected")],
)
def test_no_traceback(run, monkeypatch, error, expected, cause):
    def fail():
        raise error

    before_solving(monkeypatch, fail)
    status, _, err = run("solve A.mtx b.txt -o x.mtx")
    assert (status, len(err)) == (expected, 1) and cause in err[0] and not os.path.exists("x.mtx")
    assert signal.getsignal(signal.SIGINT) is not signal.SIG_DFL


def test_warnings_take_one_line(run, monkeypatch):
    before_solving(monkeypatch, lambda: warnings.warn("few\ndigits", AccuracyWarning, stacklevel=1))
    assert run("solve A.mtx b.txt")[::2] == (0, ["sparselsq: warning: few digits"])


def test_compilation_is_announced_once(monkeypatch, capsys):
    before_solving(monkeypatch, lambda: [numba.njit(lambda x: x)(value) for value in (1, 1.0)])
    assert main(["solve", "A.mtx", "b.txt"]) == 0
    assert capsys.readouterr().err.count(reporter.COMPILING) == 1


def test_stages_are_logged_once_the_work_is_long(capsys):
    with reporter.Reporter() as progress:
        progress.stage("first")
        progress.stage("second")
        progress._lose_patience()
        progress.stage("third")
    assert [line.split()[-1] for line in capsys.readouterr().err.splitlines()] == ["second", "third"]


def test_a_terminal_shows_every_stage(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert main(["solve", "A.mtx", "b.txt"]) == 0
    assert "reading b.txt" in terminal.getvalue()


def test_demo(run):
    status, out, err = run("demo")
    rows = dict(map(str.strip, line.split("  ", 1)) for line in out.splitlines())
    assert (status, err) == (0, []) and "20,000 unknowns" in rows["size"] and {"method", "time"} <= rows.keys()
    assert float(rows["constraint violation"]) < 1e-12 and float(rows["error estimate"]) < 1e-14


def test_version_and_help(run):
    assert run("--version") == (0, f"sparselsq {sq.__version__}\n", [])
    assert "solve" in run("")[1] and "--equality" in run("solve --help")[1]


def test_a_closed_pipe_is_silent():
    reading, writing = os.pipe()
    os.close(reading)
    line = [sys.executable, "-m", "sparselsq", "solve", "A.mtx", "b.txt"]
    done = subprocess.run(line, stdout=writing, stderr=subprocess.PIPE, text=True, check=False)
    os.close(writing)
    assert done.returncode == 141 and "pipe" not in done.stderr.lower() and "Traceback" not in done.stderr


def test_illc1033_to_full_precision(run, shared_data):
    assert main(["solve", str(shared_data / "lsq" / "illc1033.rra"), "-o", "x.mtx"]) == 0
    exact = read_vector(shared_data / "lsq" / "illc1033_x.mtx")
    assert np.linalg.norm(read_vector("x.mtx") - exact) <= 1e-14 * np.linalg.norm(exact)
