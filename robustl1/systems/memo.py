"""Work on a system that a series of similar problems shares, done once for the series."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from robustl1.systems.enclosure import Enclosure
from robustl1.systems.realization import Realization

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# The values that are kept: those of the last few problems.
_KEPT = 40

_MEMO: ContextVar[OrderedDict[Hashable, Any] | None] = ContextVar("memo", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """Within the block, a `remembered` function repeats its value for the same numbers."""
    token = _MEMO.set(OrderedDict())
    try:
        yield
    finally:
        _MEMO.reset(token)


def _numbers(value: Any) -> Hashable:
    # A subclass may stand for more than its numbers, and so is equal to itself only.
    if type(value) is Realization:
        return tuple((M.shape, M.tobytes()) for M in (value.A, value.B, value.C, value.D))
    if isinstance(value, Enclosure):
        return _numbers(value.triangular), value.error.tobytes()
    return value


def remembered(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """For a function that reads nothing but the numbers of its systems, enclosures and values."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        if (memo := _MEMO.get()) is None:
            return function(*args, **kwargs)
        key = function, *map(_numbers, args), *((k, _numbers(v)) for k, v in kwargs.items())
        if key not in memo:
            memo[key] = function(*args, **kwargs)
        memo.move_to_end(key)
        if len(memo) > _KEPT:
            memo.popitem(last=False)
        return memo[key]

    return call
