"""Checks of scalar options. Each returns the value in its plain Python type."""

import itertools
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import numpy as np

from robustl1.errors import OptionError

T = TypeVar("T")

#: The most numbers in one array, one file or the data of one finite program (400 MB).
MAX_ENTRIES = 50_000_000
#: The most entries in a list of plants, limits, gains, budgets or orders, and the most restarts.
MAX_ITEMS = 10_000
# NumPy has no arrays of more dimensions.
_MAX_DIMENSIONS = 64
# Doubles hold every whole number up to this one.
_MAX_WHOLE = 2**53


def _as_float(value: numbers.Real) -> float:
    try:
        return float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf


def positive(name: str, value: object, *, below: float = math.inf, infinite: bool = False) -> float:
    """Check a real number in ``(0, below)``; ``infinite`` also admits ``inf``."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = _as_float(value)
        if 0 < number < below or (infinite and number == math.inf):
            return number
    wanted = "a positive number" if below == math.inf else f"a number between 0 and {below:g}"
    raise OptionError(f"{name} must be {wanted}, not {value!r}.")


def count(name: str, value: object, *, minimum: int = 1, limit: int = _MAX_WHOLE) -> int:
    """Check a whole number of at least ``minimum``. As in MATLAB, ``3.0`` is one."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = _as_float(value)
        if number > limit and value != math.inf:
            raise OptionError(
                f"{name} is {number:.6g}, beyond the size limit of {limit}. Lower it."
            )
        if number.is_integer() and number >= minimum:
            return int(number)
    raise OptionError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def flag(name: str, value: object) -> bool:
    """Check that ``value`` is True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{name} must be True or False, not {value!r}.")


def choice(name: str, value: T, choices: Collection[object]) -> T:
    """Check that ``value`` is one of ``choices``, which are strings or ``None``."""
    if (value is None or isinstance(value, str)) and value in choices:
        return value
    raise OptionError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def entries(values: Any) -> float:
    """How many numbers the array of ``values`` would hold, found without building it."""
    size = 1.0
    for _ in range(_MAX_DIMENSIONS):
        if isinstance(values, range):
            return size * max(0, -((values.start - values.stop) // values.step))
        if not isinstance(values, list | tuple):
            break
        size, values = size * len(values), values[0] if values else None
    shape = getattr(values, "shape", ())
    return size * math.prod(shape) if isinstance(shape, tuple) else size


def check_table(name: str, values: Any) -> None:
    """Refuse nested lists that are too large or too deep, before anything walks through them."""
    within_size_limit(name, entries(values), "Pass a smaller array.")
    level = [values]
    for _ in range(_MAX_DIMENSIONS):
        lists = {id(item): item for item in level if isinstance(item, list | tuple)}
        if not (level := [item for items in lists.values() for item in items]):
            return
    raise OptionError(
        f"{name} is nested beyond the limit of {_MAX_DIMENSIONS} levels. Pass a flat list or table."
    )


def listed(name: str, values: Iterable[T], limit: int = MAX_ITEMS) -> list[T]:
    """The items of an iterable, which may be endless."""
    items = list(itertools.islice(values, limit + 1))
    if len(items) > limit:
        raise OptionError(f"{name} is longer than the size limit of {limit} entries. Pass fewer.")
    return items


def within_size_limit(what: str, entries: float, remedy: str) -> None:
    """Refuse a problem of more than `MAX_ENTRIES` numbers. Call it before allocating them."""
    if entries > MAX_ENTRIES:
        raise OptionError(
            f"{what} would hold {entries:.3g} numbers, beyond the size limit of "
            f"{MAX_ENTRIES:.0e}. {remedy}"
        )
