"""The search for the smallest budget that keeps the probability of failure within a limit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustl1.analysis.l1 import channel_norms
from robustl1.designs.flexible.result import FlexibleResult
from robustl1.designs.flexible.statement import Statement
from robustl1.errors import InfeasibleError, SolverError
from robustl1.runtime.search import Search
from robustl1.systems.convert import realize

# Budgets below 1 all have the same controller, so little is left to gain beneath this one.
_SMALLEST = 0.01


def smallest_budget(
    statement: Statement,
    risk: Callable[[FlexibleResult], float],
    probability: float,
    resolution: float,
    search: Search,
    progress: bool | None,
) -> FlexibleResult:
    """Bracket the budget at which ``risk`` falls to ``probability``, and bisect."""
    plant = statement.base.plant
    # By Hoeffding's inequality this is enough for the ellipsoid, and it is a fair guess otherwise.
    budget = max(-2 * math.log(probability), 1.0)
    failed, passed, best, reached, tried = 0.0, math.inf, None, math.nan, 0
    with search:
        while passed > max(failed * (1 + resolution), _SMALLEST):
            search.checkpoint()
            label = f"FlexibleL1 at budget {budget:.4g}"
            inner = Search(
                label, tol=search.tol, time_limit=search.remaining / 4, progress=progress
            )
            try:
                result = statement.solve(np.full((plant.nz, plant.nw), budget), inner)
            except SolverError:
                if not inner.stopped:
                    raise
                result = None
            if result is None or inner.stopped == "interrupted":
                search.stopped = inner.stopped
                break
            value, tried = risk(result), tried + 1
            if value <= probability:
                passed, best, reached = budget, result, value
            elif best is None and _spent(result):
                raise InfeasibleError(
                    f"probability={probability:g} is out of reach: at budget {budget:.4g}, which "
                    f"covers the whole response, it is still {value:.3g}. Raise probability, or "
                    "scale the distribution to lie within [-1, 1]."
                )
            else:
                failed = budget
            budget = 2 * failed if best is None else math.sqrt(failed * passed) or passed / 2
    if best is None:
        raise SolverError(
            f"smallest_budget ended ({search.stopped}) before any budget met probability="
            f"{probability:g}; it takes more than {failed:.4g}. Raise time_limit."
        )
    note = f"Of {tried} budgets tried, this is the smallest to pass: {reached:.3g} against "
    note += f"probability={probability:g}." + f" Budget {failed:.4g} did not." * (failed > 0)
    note += f" The search for it was cut short ({search.stopped})." * bool(search.stopped)
    info = replace(best.info, seconds=search.elapsed, notes=(*best.info.notes, note))
    return replace(best, info=info)


def _spent(result: FlexibleResult) -> bool:
    """Whether a larger budget would count nothing more in any channel."""
    norms = channel_norms(realize(result.closed_loop), tol=1e-10)
    return bool(np.all(norms - result.channel_gains <= 1e-9 * result.l1_norm))
