"""Designs from finite programs with ever more taps. The bound comes from elsewhere."""

from dataclasses import replace

from robustl1.engines.finite.fir import ProgramShape, program_entries
from robustl1.engines.finite.fixed import offer_best_taps
from robustl1.engines.finite.youla_loops import YoulaLoops
from robustl1.search import Candidate, Engine, Report, Standing, Status
from robustl1.specifications.problem import Problem
from robustl1.systems.compression import compress
from robustl1.systems.realization import Realization
from robustl1.systems.youla import Youla, plain_youla

_FIRST_TAPS, _MOST_TAPS = 8, 2048
# The most numbers in a program whose size the user did not choose
_MOST_ENTRIES = 6e6
# A program with twice the taps takes at least this many times as long.
_GROWTH = 3.0
# From this many taps on, two doublings that gain less than this share of the gap end the search.
_PATIENCE, _LEAST_GAIN = 64, 0.01
# A simpler controller may use this share of the tolerance, so that the gap stays closed.
_USABLE = 0.999


def growing_programs(
    problem: Problem, youla: Youla | None, solver: str | None, standing: Standing
) -> Engine[Status | None]:
    """Double the taps of Q until the gap closes or stops narrowing, and then compress Q.

    A ``youla`` of the exposed plant about a good loop needs fewer taps than the plain one.
    """
    yield Report(method="conic program", solver=solver or "clarabel")
    q_bound, budget = standing.scope.q_bound, standing.budget
    loops = YoulaLoops(youla if youla and q_bound is None else plain_youla(problem.exposed))
    sizes, values = ProgramShape(taps=_FIRST_TAPS, q_bound=q_bound), []
    status: Status | None = None
    while True:
        began = budget.elapsed
        yield from offer_best_taps(problem, loops, sizes, solver, standing)
        values.append(standing.upper)
        sizes = replace(sizes, taps=2 * sizes.taps)
        large = program_entries(loops, problem.terms, sizes, 2 * sizes.taps) > _MOST_ENTRIES
        stalled = sizes.taps > _PATIENCE and not (
            values[-3] - values[-1] > _LEAST_GAIN * (standing.upper - standing.lower)
        )
        if standing.closed or stalled or large or sizes.taps > _MOST_TAPS:
            break
        if _GROWTH * (budget.elapsed - began) > budget.remaining:
            status = "time_limit"
            break
    yield from _compress(problem, loops, standing)
    return status


def _compress(problem: Problem, loops: YoulaLoops, standing: Standing) -> Engine[None]:
    """Replace the best taps by a small system, as far as the tolerance and the limits allow."""
    best, tol = standing.best, standing.tol
    if best is None or best.origin is None or not best.origin.taps.any():
        return
    allowed = best.value * (1 + tol / 10)
    if standing.closed:
        closing = standing.bound.value / (1 - _USABLE * tol)
        allowed = max(min(closing, best.value * (1 + tol / 2)), best.value, best.floor)

    def excess(Q: Realization) -> float:
        standing.budget.checkpoint()
        measurement = problem.verify(loops.controller(Q))
        return float(
            not (measurement and measurement.feasible and measurement.objective <= allowed)
        )

    K = loops.controller(compress(best.origin.taps, excess, first=_FIRST_TAPS))
    if K.order < best.controller.order:
        yield Candidate(K, ceiling=allowed)
