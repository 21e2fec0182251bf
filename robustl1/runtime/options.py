"""Checks of scalar options. Each returns the value in its plain Python type."""

import math
import numbers
from collections.abc import Collection
from typing import TypeVar

import numpy as np

from robustl1.errors import OptionError

T = TypeVar("T")

#: The most floating-point numbers that the data of one finite program may hold (400 MB).
MAX_ENTRIES = 50_000_000


def positive(name: str, value: object, *, below: float = math.inf, infinite: bool = False) -> float:
    """Check a real number in ``(0, below)``; ``infinite`` also admits ``inf``."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < below or (infinite and number == math.inf):
            return number
    wanted = "a positive number" if below == math.inf else f"a number between 0 and {below:g}"
    raise OptionError(f"{name} must be {wanted}, not {value!r}.")


def count(name: str, value: object, *, minimum: int = 1) -> int:
    """Check a whole number of at least ``minimum``. As in MATLAB, ``3.0`` is one."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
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


def within_size_limit(what: str, entries: float, remedy: str) -> None:
    """Refuse a problem of more than `MAX_ENTRIES` numbers. Call it before allocating them."""
    if entries > MAX_ENTRIES:
        raise OptionError(
            f"{what} would hold {entries:.3g} numbers, beyond the size limit of "
            f"{MAX_ENTRIES:.0e}. {remedy}"
        )
