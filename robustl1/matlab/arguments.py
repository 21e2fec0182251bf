"""MATLAB's ways to pass arguments: ``[]`` for none, pairs of a name and a value, and structs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robustl1.errors import OptionError
from robustl1.runtime.arrays import real_values
from robustl1.systems.weighting import is_empty


class Struct(dict[str, Any]):
    """A dict whose entries are attributes too, as the fields of MATLAB's structs are."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no field {name}. The fields are {', '.join(self)}.")
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]


def given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that are neither ``None`` nor ``[]``."""
    return {name: value for name, value in arguments.items() if not is_empty(value)}


def split_pairs(args: Sequence[Any], first: int = 0) -> tuple[list[Any], dict[str, Any]]:
    """The leading arguments, and the pairs ``'Name', value`` that follow, from ``first`` on."""
    count = next((i for i, arg in enumerate(args) if i >= first and isinstance(arg, str)), None)
    count = len(args) if count is None else count
    names, values = args[count::2], args[count + 1 :: 2]
    for i, name in enumerate(names):
        if not isinstance(name, str) or i == len(values):
            raise OptionError(f"{name!r:.40} must be a name, followed by its value.")
    return list(args[:count]), dict(zip(names, values, strict=True))


def plain(value: Any) -> Any:
    """A row or a column as a flat array, and an array of one entry as that entry."""
    if not isinstance(value, np.ndarray) or value.ndim > 2 or value.size != max((1, *value.shape)):
        return value
    return value.item() if value.size == 1 else value.ravel()


def numbers(name: str, value: Any) -> np.ndarray:
    """Real or complex numbers, as an array."""
    try:
        found = np.asanyarray(value)
    except ValueError:
        found = np.array(None)
    if found.dtype.kind not in "biufc":
        raise OptionError(f"{name} must be numbers, in rows of one length, not {value!r:.40}.")
    return found


def number(name: str, value: Any) -> float:
    """One finite real number, which may be in an array."""
    found = real_values(name, value)
    if found.size != 1:
        raise OptionError(f"{name} must be one number, not {value!r:.40}.")
    return float(found.item())


def is_on(name: str, value: Any) -> bool:
    """MATLAB's ``'on'`` and ``'off'``, or a truth value."""
    if isinstance(value, str) and value.lower() in ("on", "off"):
        return value.lower() == "on"
    if isinstance(value, bool | int | np.bool_) and value in (0, 1):
        return bool(value)
    raise OptionError(f"{name} must be 'on' or 'off', not {value!r}.")


def wrong_call(function: str, forms: str, count: int) -> OptionError:
    """The error for arguments that fit no call form."""
    return OptionError(f"{function} takes {forms}, not these {count} argument(s).")
