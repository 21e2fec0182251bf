"""Which limits conflict, and how far they must move."""

import math
from collections.abc import Mapping

from robustl1.engines.finite.program import Goal
from robustl1.engines.finite.refine import Refinement
from robustl1.errors import InfeasibleError
from robustl1.specifications.algebra import Limit
from robustl1.specifications.problem import total


def conflict_error(
    reached: Mapping[Limit, float], who: str, proved: float = 0.0
) -> InfeasibleError:
    """The error for limits that ``who`` (such as "no controller") cannot keep together.

    ``reached`` has, for each limit at fault, a value such that one controller keeps them all.
    ``proved`` is a relative stretch of those limits that is known to be needed.
    """
    stated, moves = [], []
    for limit, value in reached.items():
        stated.append(f"{limit.name} <= {limit.bound:g}" if limit.bound else limit.name)
        # A little more than is needed, so that the advice leaves room for an objective.
        enough = _rounded_up(value + 2e-3 * max(value, limit.scale))
        if limit.bound:
            moves.append(f"{limit.name} to {enough:g} (+{_percent(enough / limit.bound - 1)})")
        else:
            moves.append(f"both bounds of {limit.name} outward by {enough:g}")
    together = " together" if len(stated) > 1 else ""
    needed = f" They cannot all move by less than {_percent(proved)}." if proved > 0 else ""
    if not together:
        needed = needed.replace("They cannot all", "It cannot")
    return InfeasibleError(
        f"subject_to cannot be met: {who} keeps {' and '.join(stated)}{together}. "
        f"It is enough to move {' and '.join(moves)}.{needed}"
    )


def _percent(share: float) -> str:
    return f"{share:,.0%}" if share >= 1 else f"{100 * share:.3g}%"


def _rounded_up(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / step) * step


def stretched(failed: Refinement, limits: tuple[Limit, ...]) -> Refinement | None:
    """The least common stretch of some limits that makes a program feasible, if any does."""
    elastic = failed.towards(Goal(failed.goal.problem, limits))
    return elastic if limits and elastic.run() and elastic.design is not None else None


def in_conflict(elastic: Refinement | None) -> bool:
    """Whether an elastic optimum leaves no room to speak of within the limits."""
    return elastic is not None and elastic.solution is not None and elastic.solution.value > 0.999


def at_fault(elastic: Refinement) -> dict[Limit, float]:
    """The limits that an elastic optimum presses against, and the values that it gives them."""
    assert elastic.solution is not None
    limits, prices = elastic.goal.problem.limits, elastic.solution.prices
    pressed = tuple(limit for limit in limits if prices[limit] > 1e-4)
    if 0 < len(pressed) < len(limits):  # the others have no need to move, unless they conflict too
        elastic = stretched(elastic, pressed) or elastic
    assert elastic.design is not None
    values = elastic.promised(elastic.design)
    reached = {
        limit: total(limit.terms, values) for limit in limits if limit in elastic.goal.elastic
    }
    exceeded = {limit: value for limit, value in reached.items() if value > limit.bound}
    return exceeded or {limit: limit.bound for limit in pressed}
