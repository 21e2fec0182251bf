"""The words for limits that no design kept."""

from collections.abc import Mapping

from robustl1.certificates.bound import Bound
from robustl1.search import Conflict
from robustl1.specifications.algebra import Limit, percent
from robustl1.specifications.terms import Loop


def describe_conflict(
    reached: Mapping[Limit, float], loop: Loop | None, usage: Bound, what: str, moves: str = ""
) -> Conflict:
    """Name the limits that no ``what`` (such as "controller") kept, and values that one does keep.

    ``reached`` has the values of ``loop`` for the limits at fault. ``usage`` bounds the least
    common stretch of the limits from below. ``moves`` replaces the advice that ``loop`` gives.
    """
    several = len(reached) > 1
    kept = f"keeps {' and '.join(limit.statement for limit in reached)}{' together' * several}."
    moves = moves or " and ".join(limit.advice(value, loop) for limit, value in reached.items())
    least = f"{'They cannot all' if several else 'It cannot'} move by less than"
    # A margin is the inverse of the gain that is limited, so it moves by the inverse factor.
    inverse = any(limit.shown(2.0) < limit.shown(1.0) for limit in reached)
    stretch = 1 - 1 / max(usage.value, 1.0) if inverse else usage.value - 1
    # The usage says nothing of how many steps a limit must give up.
    floor = "" if any(limit.steps for limit in reached) else f" {least} {percent(stretch)}."
    return Conflict(
        usage,
        f"subject_to cannot be met: no {what} {kept} It is enough to move {moves}.{floor}",
        f"subject_to was not met, though that is not proved impossible: no {what} that was found "
        f"{kept} It is enough to move {moves}.",
    )
