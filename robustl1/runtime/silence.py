"""Dropping a library's warnings in one thread, while other threads keep theirs.

`warnings.catch_warnings` cannot do that. It swaps the filters of the whole process, and two
threads that overlap restore each other's.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

# Built-in functions, so that no thread is suspended halfway through the filters while they change.
_NO_MESSAGE: Callable[[str], bool] = frozenset[str]().__contains__
_ANY_MESSAGE: Callable[[str], bool] = "".__le__


class _ThreadPattern(threading.local):
    """Takes the place of a filter's regular expression, with one answer for each thread."""

    match = staticmethod(_NO_MESSAGE)


_PATTERN: Any = _ThreadPattern()
_FILTER = ("ignore", _PATTERN, Warning, None, 0)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the warnings that this thread gives within the block."""
    filters: Any = warnings.filters
    before, _PATTERN.match = _PATTERN.match, _ANY_MESSAGE
    filters.insert(0, _FILTER)
    try:
        yield
    finally:
        _PATTERN.match = before
        with suppress(ValueError):  # another thread has reset the filters
            filters.remove(_FILTER)
