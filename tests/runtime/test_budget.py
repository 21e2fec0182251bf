"""Time and shares of it, on a clock that the test moves."""

import math
import pickle
from types import SimpleNamespace

import pytest

from robustl1.runtime.budget import Budget, OutOfTime, overdue, use_clock


@pytest.fixture
def clock():
    time = SimpleNamespace(now=100.0)
    with use_clock(lambda: time.now):
        yield time


def test_a_budget_counts_from_its_creation(clock):
    budget = Budget(10)
    clock.now += 4
    assert (budget.elapsed, budget.remaining) == (4, 6)
    budget.checkpoint(reserve=5.9)
    with pytest.raises(OutOfTime):
        budget.checkpoint(reserve=6)
    clock.now += 100
    assert budget.remaining == 0


def test_shares_are_of_what_is_left(clock):
    budget = Budget(10)
    clock.now += 2
    assert budget.share(0.25).seconds == 2 and budget.share(at_most=3).seconds == 3
    assert budget.less(3).seconds == 5 and budget.less(30).seconds == 0
    assert Budget().share(0.5).less(1).remaining == math.inf


def test_work_may_end_just_after_the_budget(clock):
    budget = Budget(100)
    clock.now += 90
    assert budget.allows(14) and not budget.allows(16)


def test_a_budget_keeps_its_clock_after_the_block():
    with use_clock(lambda: 7.0):
        budget = Budget(1e-12)
    assert budget.share().remaining == 1e-12 and Budget().elapsed != 7


def test_overdue_sees_every_budget_in_force_and_no_other(clock):
    outer = Budget(1)
    clock.now += 2
    assert not overdue()
    with outer.in_force(), Budget(50).in_force():
        assert overdue()
    assert not overdue()


def test_a_copy_for_a_worker_has_the_time_that_is_left(clock):
    budget = Budget(10_000)
    clock.now += 4000
    assert 5000 < pickle.loads(pickle.dumps(budget)).remaining <= 6000.001
    assert pickle.loads(pickle.dumps(Budget())).remaining == math.inf
