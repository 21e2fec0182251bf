"""The search for the smallest budget that keeps the probability of failure within a limit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustl1.analysis.l1 import channel_norms
from robustl1.designs.flexible.problem import FlexibleProblem
from robustl1.designs.flexible.result import FlexibleResult
from robustl1.errors import InfeasibleError, SolverError
from robustl1.search import Driver
from robustl1.systems.convert import realize

# Budgets below 1 all have the same controller, so little is left to gain beneath this one.
_SMALLEST = 0.01
# One design may take this share of the time that is left. Most need far less.
_SHARE = 0.25
# What a budget leaves out of a channel is rounding error below this share of the l1 norm.
_NOTHING = 1e-9


def smallest_budget(
    flexible: FlexibleProblem,
    risk: Callable[[FlexibleResult], float],
    probability: float,
    resolution: float,
    driver: Driver,
    progress: bool | None,
) -> FlexibleResult:
    """Bracket the budget at which ``risk`` falls to ``probability``, and bisect."""
    plant = flexible.base.plant.user
    # By Hoeffding's inequality this is enough for the ellipsoid, and it is a fair guess otherwise.
    budget = max(-2 * math.log(probability), 1.0)
    failed, passed, best, reached, tried = 0.0, math.inf, None, math.nan, 0
    with driver.supervising():
        while passed > max(failed * (1 + resolution), _SMALLEST):
            driver.budget.checkpoint()
            label, time = f"FlexibleL1 at budget {budget:.4g}", driver.budget.share(_SHARE)
            inner = Driver(label, tol=driver.tol, time_limit=time, progress=progress)
            try:
                result = flexible.solve(np.full((plant.nz, plant.nw), budget), inner).result
            except SolverError:
                if not inner.stopped:
                    raise
                result = None
            if result is None or inner.stopped == "interrupted":
                driver.stopped = inner.stopped
                break
            value, tried = risk(result), tried + 1
            if value <= probability:
                passed, best, reached = budget, result, value
            elif best is None and _spent(result):
                raise InfeasibleError(
                    f"probability={probability:g} is out of reach: at budget {budget:.4g}, which "
                    f"covers the whole response, it is still {value:.3g}. Raise probability, or "
                    "scale the distribution to lie within [-1, 1].",
                    proved=False,
                )
            else:
                failed = budget
            budget = 2 * failed if best is None else math.sqrt(failed * passed) or passed / 2
    if best is None and driver.stopped == "interrupted":
        raise SolverError("smallest_budget was interrupted before any budget met the probability.")
    if best is None:
        raise SolverError(
            f"smallest_budget ended ({driver.stopped}) before any budget met probability="
            f"{probability:g}; it takes more than {failed:.4g}. Raise time_limit."
        )
    note = f"Of {tried} budgets tried, this is the smallest to pass: {reached:.3g} against "
    note += f"probability={probability:g}." + f" Budget {failed:.4g} did not." * (failed > 0)
    note += f" The search for it was cut short ({driver.stopped})." * bool(driver.stopped)
    info = replace(best.info, seconds=driver.budget.elapsed, notes=(*best.info.notes, note))
    return replace(best, info=info)


def _spent(result: FlexibleResult) -> bool:
    """Whether a larger budget would count nothing more in any channel."""
    norms = channel_norms(realize(result.closed_loop), tol=_NOTHING / 10)
    return bool(np.all(norms - result.channel_gains <= _NOTHING * result.l1_norm))
