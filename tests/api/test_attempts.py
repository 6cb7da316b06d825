"""A solution says what was tried, why it was given up, and where the time went."""

import inspect
import pickle
import time
import warnings
from typing import get_args

import cliffs
import numpy as np
import oracle
import pytest
import trials

import sparselsq as sq
from sparselsq import gallery
from sparselsq.linalg import factorization
from sparselsq.linalg.kkt.layout import Layout
from sparselsq.problem.options import SEARCHES, Method
from sparselsq.solver import full_rank
from sparselsq.solver.answer import Answer
from sparselsq.solver.driver import Strategy
from sparselsq.solver.methods.layered_qr import LayeredQR
from sparselsq.solver.methods.penalised import PenalisedEquations


def methods(solution):
    return [attempt.method for attempt in solution.attempts]


def outcomes(door):
    for seed in range(12):
        with warnings.catch_warnings(action="ignore"):
            try:
                yield trials.trial(door, seed).call()
            except sq.SparseLsqError:
                continue


@pytest.mark.parametrize("door", sorted(set(trials.DOORS) - {"fem.solve", "fem.solve by LU", "statistics"}))
def test_the_last_attempt_produced_x(door):
    solutions = list(outcomes(door))
    assert len(solutions) >= 6
    for solution in solutions:
        *given_up, last = solution.attempts
        assert (last.method, last.backend, last.reason) == (solution.method, solution.backend, None)
        assert all(attempt.reason and attempt.seconds >= 0 for attempt in given_up)
        assert (solution.method == "multiprecision") == (solution.backend == "decimal")
        assert f"{solution.error_estimate:.1e}" in solution.summary()


def test_an_ordinary_problem_takes_one_attempt():
    p = gallery.distance_network(30)
    sq.solve(p.A, p.b, equality=(p.B, p.d))
    start = time.perf_counter()
    solution = sq.solve(p.A, p.b, equality=(p.B, p.d))
    seconds = time.perf_counter() - start
    assert methods(solution) == ["cholesky"] and 0 < solution.attempts[0].seconds <= seconds
    for words in ("1,800 unknowns", "factoring the normal matrix", "produced x", "ordering the unknowns", "refining"):
        assert words in solution.summary()
    assert pickle.loads(pickle.dumps(solution)).summary() == solution.summary()


@pytest.mark.parametrize("columns", [(), (3,)])
def test_a_factor_tells_of_the_methods_that_it_has_given_up(columns):
    p = gallery.conditioned(60, 20, 1e10)
    solution = sq.factorize(p.A).solve(np.multiply.outer(p.b, np.ones(columns)))
    assert methods(solution) == ["cholesky", "weighting"]
    assert "ill-conditioned" in solution.attempts[0].reason and solution.attempts[0].seconds > 0


def test_a_route_that_is_left_is_listed():
    problem = cliffs.scattered(2000)
    factor = sq.factorize(problem["A"])
    solution = factor.solve(np.outer(problem["b"], np.ones(400)))
    assert methods(solution) == ["iterative", "cholesky"] and "right-hand sides" in solution.attempts[0].reason


def test_an_active_set_from_multiprecision_says_so():
    A, b = [[1, 0], [0, 1], [1, 1]], [1, 2, 4]
    assert sq.solve(A, b, bounds=(0, 2)).method == "pivoting"
    assert sq.solve(A, b, sigma=[1, 1, 1e-20], bounds=(0, 2.2)).method == "multiprecision"


def test_progress_does_not_change_the_algorithm():
    p, stages = gallery.distance_network(6), []
    silent, told = (sq.solve(p.A, p.b, equality=(p.B, p.d), progress=report) for report in (None, stages.append))
    assert stages == ["factoring by Cholesky", "refining"]
    assert np.array_equal(silent.x, told.x) and silent.history == told.history


def test_a_method_is_one_class_and_one_row(monkeypatch):
    class Diagonal:
        method, backend = "diagonal", "numpy"

        def __init__(self, task):
            self._diagonal = task.system.F.diagonal()

        def solve(self, g, tolerance, linear_term=None):
            return Answer(x=g / self._diagonal, multipliers=None).plus("rounding of the quotients", 2e-16)

    monkeypatch.setattr(full_rank, "METHODS", (*full_rank.METHODS, Strategy("diagonal", Diagonal)))
    solution = sq.solve(np.diag([3.0, 7e5]), [1, 2], method="diagonal")
    oracle.check(solution, [1 / 3, 2 / 7e5])
    assert methods(solution) == ["diagonal"] and "rounding of the quotients" in solution.summary()


def test_the_annotation_and_the_command_line_know_every_method():
    assert set(get_args(Method)) == {"auto", "iterative", *SEARCHES, *full_rank.names()}


@pytest.mark.parametrize("door", trials.DOORS)
def test_no_property_factors_a_matrix(door, monkeypatch):
    guilty, factored = set(), []

    def watch(owner, name):
        original = getattr(owner, name)

        def watched(*arguments, **options):
            factored.append(name)
            frame = inspect.currentframe()
            while frame := frame.f_back:
                member = getattr(type(frame.f_locals.get("self")), frame.f_code.co_name, None)
                if isinstance(member, property) or frame.f_code.co_name == "__get__":
                    guilty.add(frame.f_code.co_qualname)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    watch(factorization, "factor")
    watch(Layout, "factor")
    watch(LayeredQR, "_factor")
    watch(PenalisedEquations, "_factor")
    list(outcomes(door))
    assert factored and guilty <= {"_Deferred.__get__"}  # the rank of a solution is documented to be counted when read


def test_attempts_by_one_method_can_be_told_apart():
    problem = sq.gallery.conditioned(1500, 500, condition=1e10)
    reasons = [attempt.reason for attempt in sq.solve(problem.A, problem.b).attempts if attempt.method == "cholesky"]
    assert len(set(reasons)) == len(reasons)
    assert any(reason.endswith("(as a damped preconditioner)") for reason in reasons)


def test_a_block_of_right_hand_sides_has_the_time_of_its_own_attempt():
    problem = sq.gallery.conditioned(1500, 500, condition=1e10)
    solution = sq.factorize(problem.A).solve(np.column_stack([problem.b, -problem.b]))
    assert solution.attempts[-1].seconds > 0


def test_the_route_names_a_dense_method():
    assert "factoring by the method 'svd': as asked" in sq.solve(np.eye(3), np.ones(3), method="svd").summary()
