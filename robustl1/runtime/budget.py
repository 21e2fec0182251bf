"""The time that a call may take, and shares of it. Nothing else in the toolbox reads a clock."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Clock = Callable[[], float]

# Work that cannot be interrupted may end this much later than its budget, and lose no accuracy.
_GRACE = 1.05

_CLOCK: ContextVar[Clock] = ContextVar("clock", default=time.perf_counter)
_IN_FORCE: ContextVar[tuple[Budget, ...]] = ContextVar("budgets", default=())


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

    def __reduce__(self) -> tuple[Any, ...]:
        # The calendar is the one clock that processes have in common.
        return _until, (time.time() + self.remaining,)


def _until(deadline: float) -> Budget:
    return Budget(max(0.0, deadline - time.time()))


def overdue() -> bool:
    """Whether a running search is clearly past its time limit."""
    return not all(budget.allows(0.0) for budget in _IN_FORCE.get())
