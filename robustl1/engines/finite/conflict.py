"""Which limits conflict, and how far they must move.

The program ``min t`` subject to ``(g_i(q) - b_i) / scale_i <= t - 1`` always has a solution. A
proved bound above 1 on ``t`` shows that the limits conflict, and the multipliers show which (Boyd
and Vandenberghe, "Convex Optimization", section 11.4).
"""

from robustl1.certificates.bound import Bound, Scope
from robustl1.engines.finite.exchange import ExchangeMethod
from robustl1.search import Conflict, Engine
from robustl1.specifications.algebra import Limit
from robustl1.specifications.conflicts import describe_conflict
from robustl1.specifications.problem import total

# Limits that need this stretch leave too little room for a solver to find a point within them.
_NO_ROOM = 0.999
# The multipliers of the elastic limits sum to 1. One below this is the solver's zero.
_PRESSED = 1e-4


def find_conflict(failed: ExchangeMethod, scope: Scope, what: str) -> Engine[Conflict | None]:
    """The conflict that made a program fail, if the limits leave no room to speak of.

    ``scope`` is what its taps cover, and ``what`` names them, as in "law of order 2".
    """
    limits = failed.limits
    elastic = yield from _stretch(failed, limits)
    if elastic is None or elastic.optimum is None:
        return None
    usage, multipliers = (
        Bound(elastic.lower_bound(), scope, "multipliers"),
        elastic.optimum.multipliers,
    )
    pressed = tuple(limit for limit in limits if multipliers[limit] > _PRESSED)
    if elastic.optimum.value <= _NO_ROOM:
        return None
    if 0 < len(pressed) < len(limits):  # the others have no need to move, unless they conflict too
        elastic = (yield from _stretch(failed, pressed)) or elastic
    assert elastic.optimum is not None
    values = elastic.promised if elastic.design else elastic.optimum.values
    reached = {c: total(c.terms, values) for c in limits if c in elastic.task.elastic}
    exceeded = {limit: value for limit, value in reached.items() if value > limit.bound}
    at_fault = exceeded or {limit: limit.bound for limit in pressed}
    return describe_conflict(
        at_fault, elastic.design.measurement.loop if elastic.design else None, usage, what
    )


def _stretch(failed: ExchangeMethod, limits: tuple[Limit, ...]) -> Engine[ExchangeMethod | None]:
    """The least common stretch of some limits that makes a program feasible, if any does."""
    elastic = failed.stretching(limits)
    return elastic if limits and (yield from elastic.run()) and elastic.optimum else None
