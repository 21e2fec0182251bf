"""The best Q with a given number of taps, or over a given horizon."""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from robustl1.certificates.bound import Bound, Scope
from robustl1.engines.finite.conflict import find_conflict
from robustl1.engines.finite.exchange import ExchangeMethod, TapLaw
from robustl1.engines.finite.fir import ProgramShape, program_entries
from robustl1.engines.finite.options import ProgramOptions
from robustl1.engines.finite.program import ElasticProblem
from robustl1.engines.finite.youla_loops import YoulaLoops
from robustl1.errors import InfeasibleError, SolverError
from robustl1.runtime import options
from robustl1.search import Candidate, Engine, Report, Standing, Status, Verified
from robustl1.specifications.problem import Problem
from robustl1.systems.youla import plain_youla

# The share of the tolerance that a finite horizon or grid may use.
_ACCURACY = 0.1
# The user's own sizes are solved to at least this tolerance, which is what a table shows.
_LEAST_TOL = 1e-3
# With a horizon alone, the taps to try, in eighths of it.
_EIGHTHS = 1, 2, 3, 4, 5, 6, 8
# A solver cannot tell an objective from zero below this share of the one that it starts from.
_SOLVER_ZERO = 1e-9


def finite_program(
    problem: Problem, chosen: ProgramOptions, standing: Standing
) -> Engine[Status | None]:
    """The engine for options that have ``taps`` or ``horizon``. Its scope is `program_scope`."""
    yield Report(method="conic program", solver=chosen.solver or "clarabel")
    loops = YoulaLoops(plain_youla(problem.exposed))
    sizes = ProgramShape(
        taps=chosen.taps or 0,
        horizon=chosen.horizon,
        q_bound=chosen.q_bound,
        tap_bounds=chosen.tap_bounds,
    )
    engine = _choose_taps if chosen.taps is None else best_taps
    return (yield from engine(problem, loops, sizes, chosen.solver, standing))


def offer_best_taps(
    problem: Problem, loops: YoulaLoops, sizes: ProgramShape, solver: str | None, standing: Standing
) -> Engine[bool]:
    """Offer the best Q of some sizes; false if none keeps the limits.

    It yields no bound and no conflict, because the caller chose the sizes.
    """
    method = yield from _start(problem, loops, sizes, solver, standing)
    return (yield from _run(replace(method, accuracy=_ACCURACY * standing.tol)))


def best_taps(
    problem: Problem, loops: YoulaLoops, sizes: ProgramShape, solver: str | None, standing: Standing
) -> Engine[Status | None]:
    """The engine for the taps that the user fixed, which the scope of the search names."""
    _check_bounds(sizes)
    method = yield from _start(problem, loops, sizes, solver, standing)
    method.scope = standing.scope
    if (yield from _run(method)) and method.holds():
        yield from _answer_with(method)
    elif standing.best is None:
        yield from _explain(method, standing.scope, standing.scope.family or "controller")
    return "feasible"


def _check_bounds(sizes: ProgramShape) -> None:
    if sizes.tap_bounds is None or sizes.q_bound is None:
        return
    if np.abs(np.clip(0.0, *sizes.tap_bounds)).sum(axis=(1, 2)).max() > sizes.q_bound:
        raise InfeasibleError(
            "tap_bounds leave no Q whose l1 norm is within q_bound. Raise q_bound, or move "
            "tap_bounds towards 0."
        )


def _start(
    problem: Problem, loops: YoulaLoops, sizes: ProgramShape, solver: str | None, standing: Standing
) -> Engine[ExchangeMethod]:
    """Offer the smallest taps within the bounds, whose objective is the unit of the programs."""
    taps = np.clip(np.zeros((*loops.shape, sizes.taps)), *sizes.tap_bounds or (0.0, 0.0))
    early = np.broadcast_to(taps, (sizes.settling, *taps.shape))
    K = loops.law(taps, early[:0])[0] if taps.any() else loops.controller()
    first = yield Candidate(K, TapLaw(taps, early.copy()))
    typical = problem.scale if first is None else min(first.value, standing.upper)
    floor = max(first.floor if first else 0.0, _SOLVER_ZERO * typical)
    accuracy = _ACCURACY * min(standing.tol, _LEAST_TOL)
    task = ElasticProblem(problem)
    return ExchangeMethod(task, loops, sizes, solver, standing, accuracy, typical, floor)


def _run(method: ExchangeMethod) -> Engine[bool]:
    """Run the method. A solver can fail where it should say "infeasible", or after a design."""
    try:
        return (yield from method.run())
    except SolverError:
        if method.holds():
            return True
        if (yield from find_conflict(method, method.standing.scope, "")) is None:
            raise
    return False


def _answer_with(method: ExchangeMethod) -> Engine[None]:
    """With a horizon, the answer is the program's own optimum, however good others were."""
    design = method.design
    if method.sizes.horizon is not None and design not in (None, method.standing.best):
        assert design is not None
        yield Candidate(design.controller, design.origin, ceiling=np.inf, must_keep_limits=False)


def _explain(method: ExchangeMethod, scope: Scope, what: str) -> Engine[None]:
    if conflict := (yield from find_conflict(method, scope, what)):
        yield conflict


def _choose_taps(
    problem: Problem, loops: YoulaLoops, sizes: ProgramShape, solver: str | None, standing: Standing
) -> Engine[Status | None]:
    """Choose the taps for a given horizon: more of them, until the true objective suffers."""
    horizon = sizes.horizon
    assert horizon is not None
    entries = program_entries(loops, problem.terms, replace(sizes, taps=horizon), horizon)
    remedy = "Lower horizon, or pass taps as well."
    options.within_size_limit(f"A program with horizon={horizon}", entries, remedy)
    counts = sorted({max(1, round(horizon * eighths / 8)) for eighths in _EIGHTHS})
    first = yield from _start(problem, loops, replace(sizes, taps=counts[0]), solver, standing)
    chosen = None
    for taps in counts:
        method = replace(first, sizes=replace(sizes, taps=taps))
        if (yield from _run(method)) and method.holds():
            if chosen is not None and _rank(method.design) >= _rank(chosen.design):
                break
            chosen = method
            yield from _answer_with(chosen)
    if chosen is None:
        what = f"Q of {horizon} taps, over horizon={horizon}," if first.grids else "controller"
        yield from _explain(method, _covered(method), what)
        return "feasible"
    yield from _answer_with(chosen)
    yield chosen.report()
    yield Report(restriction=f"The search chose {chosen.sizes.taps} taps for horizon={horizon}")
    yield Bound(chosen.lower_bound(), _covered(chosen), "multipliers")
    if not (standing.closed or first.grids):
        yield Bound(_bound_for_all_taps(method), standing.scope, "multipliers")
    return "feasible"


def _rank(design: Verified | None) -> tuple[bool, float]:
    return (True, np.inf) if design is None else (not design.feasible, design.value)


def _covered(method: ExchangeMethod) -> Scope:
    """What a program's bound covers. Taps after the horizon show in frequency terms only."""
    sizes = method.sizes
    whole = sizes.taps == sizes.horizon and not method.grids
    if whole:
        return Scope(sizes.q_bound)
    return Scope(sizes.q_bound, f"Q of {sizes.taps} taps", holds_for=partial(_within, sizes.taps))


def _within(taps: int, design: Verified) -> bool:
    return not design.origin.taps[:, :, taps:].any()


def _bound_for_all_taps(last: ExchangeMethod) -> float:
    """The bound of the program whose taps fill the horizon, which no other Q can beat."""
    if last.sizes.taps != last.horizon:
        last = replace(last, sizes=replace(last.sizes, taps=last.horizon))
        with contextlib.suppress(SolverError):
            last.solve_once()
    return last.lower_bound()
