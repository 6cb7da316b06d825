"""The driver's rules, on tables of strategies that only pretend to solve."""

import gc
import weakref

import pytest

import sparselsq as sq
from sparselsq.problem.goal import Goal
from sparselsq.solver.assessment import Assessment, Outcome
from sparselsq.solver.driver import Diagnosis, Driver, Failure, Strategy


class Pretender:
    """Its error is the right-hand side times `error`."""

    def __init__(self, method, error, final=False):
        self.method, self.error, self.final = method, error, final

    def solve(self, side):
        assessment = Assessment.of("pretence", side * self.error)
        return Outcome(assessment=assessment, method=self.method, backend="none", final=self.final)


def row(method, result, final=False, **options):
    """A strategy that notes its name in the task, a list. `result` is its error, or what it raises."""

    def factor(factored):
        factored.append(method)
        if isinstance(result, BaseException):
            raise result
        return Pretender(method, result, final)

    return Strategy(method, factor, **options)


def solved(driver, side=1.0, tolerance=0.0):
    outcome = driver.solve(lambda solver: solver.solve(side), Goal(tolerance))
    return outcome, [(attempt.method, attempt.reason) for attempt in outcome.attempts()]


def test_rows_are_factored_only_until_one_is_accurate():
    table = [
        row("broken", Failure("no pivot")),
        row("idle", 0.0, applies=lambda _: False),
        row("rough", 1e-9),
        row("fine", 1e-16),
        row("spare", 0.0),
    ]
    driver = Driver(table, [])
    assert driver.task == []
    outcome, attempts = solved(driver)
    assert driver.task == ["broken", "rough", "fine"] and outcome.method == "fine"
    assert attempts == [
        ("broken", "no pivot"),
        ("rough", "its error estimate is 1e-09; the largest term is: pretence"),
        ("fine", None),
    ]


def test_a_tolerance_or_a_final_outcome_stops_the_table():
    assert solved(Driver([row("rough", 1e-9), row("fine", 0.0)], []), tolerance=1e-8)[0].method == "rough"
    assert solved(Driver([row("rough", 1e-6), row("last", 1e-3, True), row("fine", 0.0)], []))[0].method == "last"


def test_a_final_outcome_that_would_be_warned_of_yields_to_an_earlier_one_that_would_not():
    outcome, attempts = solved(Driver([row("rough", 1e-9), row("last", 1e-3, True), row("fine", 0.0)], []))
    assert outcome.method == "rough" and [method for method, _ in attempts] == ["rough", "last", "rough"]


def test_the_most_accurate_outcome_is_returned_and_is_the_last_attempt():
    outcome, attempts = solved(Driver([row("better", 1e-9), row("worse", 1e-3), row("broken", Failure("no"))], []))
    assert outcome.error == pytest.approx(1e-9)
    assert [method for method, _ in attempts] == ["better", "worse", "broken", "better"]
    assert [reason is None for _, reason in attempts] == [False, False, False, True]
    assert solved(Driver([row("worse", 1e-3), row("better", 1e-9)], []))[1][1:] == [("better", None)]


@pytest.mark.parametrize(("keep_all", "later"), [(False, "fine"), (True, "rough")])
def test_an_overtaken_solver_is_released_unless_all_are_kept(keep_all, later):
    driver = Driver([row("rough", 1e-9), row("fine", 0.0)], [], keep_all=keep_all)
    first = weakref.ref(driver.factor())
    solved(driver)
    gc.collect()
    assert (first() is not None) == keep_all
    assert solved(driver, side=1e-9)[0].method == later
    assert driver.task == ["rough", "fine"]


@pytest.mark.parametrize(
    ("first", "factored"),
    [
        (Failure("no"), ["first", "substitute"]),
        (Diagnosis("singular", conclusive=False), ["first", "substitute"]),
        (Diagnosis("singular", conclusive=True), ["first", "stronger"]),
        (1e-9, ["first", "stronger"]),
    ],
)
def test_a_substitute_stands_in_only_for_a_failure_that_leaves_hope(first, factored):
    driver = Driver([row("first", first), row("substitute", 0.0, substitute=True), row("stronger", 0.0)], [])
    solved(driver)
    assert driver.task == factored


def test_if_all_rows_fail_the_diagnosis_is_raised():
    driver = Driver([row("one", Diagnosis("singular", conclusive=False)), row("two", Failure("too large"))], [])
    for call in (driver.factor, lambda: solved(driver)):
        with pytest.raises(Diagnosis, match="singular"):
            call()


def test_a_lack_of_memory_is_an_error_only_if_there_is_no_answer():
    with pytest.raises(sq.MemoryLimitError):
        Driver([row("large", sq.MemoryLimitError("9 TB")), row("fine", 0.0)], []).factor()
    attempts = solved(Driver([row("rough", 1e-9), row("large", sq.MemoryLimitError("9 TB"))], []))[1]
    assert attempts[1:] == [("large", "9 TB"), ("rough", None)]


def test_a_solver_is_given_up_only_for_another():
    driver = Driver([row("one", 0.0), row("two", 0.0)], [])
    one = driver.factor()
    assert driver.give_up(one, "the rank is wanted") and driver.give_up(one, "again")
    assert not driver.give_up(driver.present, "there is none after it")
    assert solved(driver)[1] == [("one", "the rank is wanted"), ("two", None)]


def test_an_interrupted_row_is_tried_again():
    errors = [KeyboardInterrupt()]

    def factor(_):
        if errors:
            raise errors.pop()
        return Pretender("only", 0.0)

    driver = Driver([Strategy("only", factor)], None)
    with pytest.raises(KeyboardInterrupt):
        driver.factor()
    assert solved(driver)[1] == [("only", None)]
