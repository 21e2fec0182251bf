"""The lowest order that works, and what to tell a user whose order does not.

A controller of one order is also one of the next, so the least level falls as the order rises, and
a proof that no level is finite holds for all lower orders.
"""

import contextlib
import math
from functools import partial

from robustl1.certificates.bound import NO_BOUND, Bound
from robustl1.engines.equalized.polytope import Polytope
from robustl1.engines.equalized.synthesis import equalized_synthesis, minimize_level, order_scope
from robustl1.errors import SolverError
from robustl1.runtime import options
from robustl1.runtime.budget import Budget
from robustl1.search import Conflict, Engine, Outcome, Report, Standing, subsearch

# How far beyond the plant's order, and for how many seconds, an error looks for one that works
_FARTHEST, _PATIENCE = 128, 10.0


def lowest_order(
    polytope: Polytope,
    solver: str | None,
    target: float,
    failed: int,
    works: int | None,
    *,
    tol: float,
    budget: Budget,
    most: int = 0,
) -> Engine[dict[int, Outcome]]:
    """Bisect for the lowest order above ``failed`` whose level is finite and within ``target``.

    Without an order that ``works``, the steps first double, up to ``most``. Each success is
    reported as the fact ``lowest``, and the outcomes of all orders that were tried are returned.
    """
    tried: dict[int, Outcome] = {}
    stride, threshold = 1, target if math.isinf(target) else None
    while failed < (most if works is None else works - 1) and budget.remaining > 0:
        order = min(failed + stride, most) if works is None else (works + failed) // 2
        engine, stride = partial(equalized_synthesis, polytope, order, solver), 2 * stride
        with contextlib.suppress(SolverError):
            tried[order] = yield from subsearch(
                f"EqualizedDesign at order {order}",
                engine,
                polytope.verify,
                tol=tol,
                budget=budget,
                scope=order_scope(order),
                threshold=threshold,
            )
        if order in tried and (best := tried[order].best) and best.value <= target:
            works = order
            yield Report(lowest=tried[order])
        else:
            failed = order
    return tried


def design_or_explain(
    polytope: Polytope, order: int, solver: str | None, standing: Standing
) -> Engine[None]:
    """The engine of one order. Without a design, its `Conflict` names an order that has one."""
    infeasible = yield from minimize_level(polytope, order, solver, standing)
    if standing.best is not None:
        return
    usage = Bound(math.inf, standing.scope, "multipliers") if infeasible else NO_BOUND
    where = " at every vertex" * (len(polytope.vertices) > 1)
    start = f"order={order}: no controller with a finite equalized level{where}"

    def conflict(advice: str) -> Conflict:
        return Conflict(usage, f"{start} exists. {advice}", f"{start} was found. {advice}")

    yield conflict("Raise order.")
    most = max(order, polytope.degree) + _FARTHEST
    while polytope.entries(most) > options.MAX_ENTRIES:
        most -= 1
    budget = standing.budget.share(at_most=_PATIENCE)
    tried = yield from lowest_order(
        polytope, solver, math.inf, order, None, tol=standing.tol, budget=budget, most=most
    )
    ruled_out = [order] * infeasible + [k for k in tried if tried[k].facts.get("infeasible")]
    if working := {k: outcome.best.value for k, outcome in tried.items() if outcome.best}:
        lowest = min(working)
        which = "that works" if lowest - 1 in ruled_out else "at which one was found"
        advice = (
            f"The lowest order {which} is {lowest}, with level {working[lowest]:.6g}. "
            f"Pass order={lowest} or more."
        )
    else:
        hurried = f"at a higher order within {standing.budget.elapsed:.2g} s"
        reach = f"up to order {most}" if budget.remaining else hurried
        advice = f"None was found {reach}. " + (
            "The vertices may be too far apart for one controller: bring them closer."
            if where
            else "Many slow poles do this: sample more slowly, or use L1Design and then reduce."
        )
    yield conflict(advice)
