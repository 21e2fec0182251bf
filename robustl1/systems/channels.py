"""From what users call channels to indices."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from robustl1.errors import PlantError

Channel = str | int | slice
Channels = Channel | Sequence[Channel] | None


def channel_indices(channels: Channels, names: Sequence[str], what: str) -> list[int]:
    """Resolve names, base names, indices or slices among ``names``; ``None`` means all.

    ``what`` is the argument's name, for messages.
    """
    if channels is None:
        return list(range(len(names)))
    several = isinstance(channels, Sequence | np.ndarray) and not isinstance(channels, str)
    found: list[int] = []
    for channel in channels if several else [channels]:  # type: ignore[union-attr]
        found += _one(channel, names, what)
    if not found:
        raise PlantError(f"{what} selects no channel. Choose from {', '.join(names)}.")
    return list(dict.fromkeys(found))


def _one(channel: Any, names: Sequence[str], what: str) -> list[int]:
    if isinstance(channel, slice):
        return list(range(len(names))[channel])
    if isinstance(channel, str):
        if channel in names:
            return [names.index(channel)]
        if family := [i for i, name in enumerate(names) if name.startswith(channel + "[")]:
            return family
    whole = isinstance(channel, numbers.Integral) and not isinstance(channel, bool)
    if whole and -len(names) <= channel < len(names):
        return [int(channel) % len(names)]
    raise PlantError(
        f"{what} has the unknown channel {channel!r}. Choose from {', '.join(names)}, "
        f"or an index from 0 to {len(names) - 1}."
    )


def signal_names(base: str, count: int) -> list[str]:
    """``base[0], base[1], ...``, as python-control names a vector signal."""
    return [f"{base}[{i}]" for i in range(count)]
