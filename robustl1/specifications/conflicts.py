"""The words for limits that no design kept."""

import math
from collections.abc import Mapping

from robustl1.certificates.bound import Bound
from robustl1.search import Conflict
from robustl1.specifications.algebra import Limit

# The advice adds this share to what a limit needs, to leave room for an objective.
_ROOM = 2e-3


def describe_conflict(reached: Mapping[Limit, float], usage: Bound, what: str) -> Conflict:
    """Name the limits that no ``what`` (such as "controller") kept, and values that one does keep.

    ``reached`` has such a value for each limit at fault. ``usage`` bounds the least common
    stretch of the limits from below.
    """
    stated, moves = [], []
    for limit, value in reached.items():
        stated.append(f"{limit.name} <= {limit.bound:g}" if limit.bound else limit.name)
        enough = _rounded_up(value + _ROOM * max(value, limit.scale))
        if limit.bound:
            moves.append(f"{limit.name} to {enough:g} (+{_percent(enough / limit.bound - 1)})")
        else:
            moves.append(f"both bounds of {limit.name} outward by {enough:g}")
    several = len(stated) > 1
    kept = f"keeps {' and '.join(stated)}{' together' * several}."
    advice = f"It is enough to move {' and '.join(moves)}."
    least = f"{'They cannot all' if several else 'It cannot'} move by less than"
    return Conflict(
        usage,
        f"subject_to cannot be met: no {what} {kept} {advice} {least} {_percent(usage.value - 1)}.",
        f"subject_to was not met, though that is not proved impossible: no {what} that was found "
        f"{kept} {advice}",
    )


def _percent(share: float) -> str:
    return f"{share:,.0%}" if share >= 1 else f"{100 * share:.3g}%"


def _rounded_up(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / step) * step
