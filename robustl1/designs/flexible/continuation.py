"""The order in which a sweep takes its budgets, and where each search starts.

A controller often serves the next larger budgets too, which then need a bound only. But a small
budget's long, flat response is a poor start for a larger one. So the sweep leaps down, and then
fills in upward. The gain is convex in Q, and the valid duals are convex in the budget, so a
mixture of the two neighbours is close to optimal on both sides.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from robustl1.designs.flexible.problem import BudgetDesign
from robustl1.engines.splitting import WarmStart
from robustl1.systems.realization import Array, Realization

# A leap covers at most so many budgets, and at most this factor.
_LEAP, _NEAR = 6, 1.7


def visits(budgets: list[Array]) -> Iterator[int]:
    """The positions of falling budgets, in the order in which to solve them."""
    yield (last := 0)
    while last + 1 < len(budgets):
        ahead = budgets[last + 1 : last + 1 + _LEAP]
        leap = max(1, sum(bool(np.all(_NEAR * budget >= budgets[last])) for budget in ahead))
        yield from range(last + leap, last, -1)
        last += leap


def starting_point(
    solved: Mapping[int, BudgetDesign], position: int, budget: Array
) -> tuple[WarmStart | None, list[Realization]]:
    """The iterate to start from, and the controllers of the nearest solved budgets."""
    larger = [solved[k] for k in sorted(solved, reverse=True) if k < position]
    smaller = [solved[k] for k in sorted(solved) if k > position]
    known = [design.controller for design in smaller[:1] + larger[:1]]
    above, below = (next((d for d in side if d.warm), None) for side in (larger, smaller))
    if above is None:
        return None, known
    if below is not None:
        low, here, high = (b.mean() for b in (below.result.budget, budget, above.result.budget))
        if low < high < np.inf:
            return _mixed(above.warm, below.warm, (here - low) / (high - low)), known
    return above.warm, known


def _mixed(first: WarmStart, second: WarmStart, share: float) -> WarmStart:
    """``share`` of the first iterate, and the rest of the second."""

    def mix(one: Array, other: Array) -> Array:
        total = np.zeros((*one.shape[:2], max(one.shape[2], other.shape[2])))
        total[:, :, : one.shape[2]] = share * one
        total[:, :, : other.shape[2]] += (1 - share) * other
        return total

    return first._replace(Q=mix(first.Q, second.Q), G=mix(first.G, second.G))
