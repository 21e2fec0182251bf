"""The time that a call may take, and shares of it. Nothing else in the toolbox reads a clock."""

from __future__ import annotations

import math
import time
import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

Clock = Callable[[], float]

# Work that cannot be interrupted may end this much later than its budget, and lose no accuracy.
_GRACE = 1.05
# A call may overrun its limit by a quarter, or by half a second if that is more. Its search gets
# these parts of that, and building the result the rest.
_OVERRUN_SHARE, _OVERRUN_SECONDS = 0.15, 0.3
# Work on matrices up to this order is never refused. It takes hundredths of a second, and so a
# small plant gets a controller under any time limit.
_BRIEF_ORDER = 100
# A product of this order runs at the speed of a large one.
_TIMED_ORDER = 200
#: Work, in products of two matrices of the same order: eigenvalues, a Schur form or an SVD.
EIGENVALUES = 35

_CLOCK: ContextVar[Clock] = ContextVar("clock", default=time.perf_counter)
_IN_FORCE: ContextVar[tuple[Budget, ...]] = ContextVar("budgets", default=())
_DEADLINES: ContextVar[tuple[Budget, ...]] = ContextVar("deadlines", default=())


class OutOfTime(Exception):
    """Unwinds a search whose time is up. The driver catches it, so users never see it."""


@contextmanager
def use_clock(clock: Clock) -> Iterator[None]:
    """Let new budgets read another clock, so that a test does not depend on the machine's load."""
    token = _CLOCK.set(clock)
    try:
        yield
    finally:
        _CLOCK.reset(token)


class Budget:
    """So many seconds from now. A copy that is sent to a worker ends at the same moment."""

    def __init__(self, seconds: float = math.inf, clock: Clock | None = None) -> None:
        self.seconds = seconds
        self._clock = clock or _CLOCK.get()
        self._start = self._clock()

    @property
    def elapsed(self) -> float:
        """Seconds since the budget began."""
        return self._clock() - self._start

    @property
    def remaining(self) -> float:
        """Seconds left, at least 0."""
        return max(0.0, self.seconds - self.elapsed)

    def allows(self, seconds: float) -> bool:
        """Whether work that cannot be interrupted would end before, or just after, the budget."""
        return self.elapsed + seconds < _GRACE * self.seconds

    def checkpoint(self, reserve: float = 0.0) -> None:
        """Raise `OutOfTime` if no more than ``reserve`` seconds are left."""
        if self.remaining <= reserve:
            raise OutOfTime

    def share(self, fraction: float = 1.0, *, at_most: float = math.inf) -> Budget:
        """A budget for part of the remaining time."""
        return Budget(min(fraction * self.remaining, at_most), self._clock)

    def less(self, reserve: float) -> Budget:
        """A budget that ends ``reserve`` seconds before this one."""
        return Budget(max(0.0, self.remaining - reserve), self._clock)

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Let `overdue` see this budget, for measurements that are not handed one."""
        token = _IN_FORCE.set((*_IN_FORCE.get(), self))
        try:
            yield
        finally:
            _IN_FORCE.reset(token)

    @contextmanager
    def as_deadline(self) -> Iterator[None]:
        """Let `has_time` and `check_time` see this budget, which is the user's own limit."""
        token = _DEADLINES.set((*_DEADLINES.get(), self))
        try:
            yield
        finally:
            _DEADLINES.reset(token)

    def __reduce__(self) -> tuple[Any, ...]:
        # The calendar is the one clock that processes have in common.
        return _until, (time.time() + self.remaining,)


def _until(deadline: float) -> Budget:
    return Budget(max(0.0, deadline - time.time()))


def overdue(after: float = 0.0) -> bool:
    """Whether a running search is clearly past its time limit, now or ``after`` some seconds."""
    return not all(budget.allows(after) for budget in _IN_FORCE.get())


@cache
def _seconds_per_cube() -> float:
    """The time of a product of two matrices on this machine, over the cube of their order."""
    M = np.ones((_TIMED_ORDER, _TIMED_ORDER))
    return min(timeit.repeat(lambda: M @ M, number=1, repeat=4)) / _TIMED_ORDER**3


def has_time(order: int, products: float) -> bool:
    """Whether the work of so many products of square matrices would keep every deadline."""
    return order <= _BRIEF_ORDER or all(
        budget.elapsed + products * order**3 * _seconds_per_cube()
        < budget.seconds + max(_OVERRUN_SHARE * budget.seconds, _OVERRUN_SECONDS)
        for budget in _DEADLINES.get()
    )


def check_time(order: int, products: float) -> None:
    """Raise `OutOfTime` unless `has_time`. Call it before work that cannot be interrupted."""
    if not has_time(order, products):
        raise OutOfTime
