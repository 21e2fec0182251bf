"""The best Q with a given number of taps."""

from dataclasses import replace

import numpy as np

from robustl1.engines.finite.conflict import at_fault, conflict_error, in_conflict, stretched
from robustl1.engines.finite.loops import Family
from robustl1.engines.finite.model import Layout, program_entries
from robustl1.engines.finite.outcome import ConicOutcome
from robustl1.engines.finite.program import Goal
from robustl1.engines.finite.refine import Design, Refinement
from robustl1.errors import InfeasibleError, SolverError
from robustl1.runtime import options
from robustl1.runtime.search import Search
from robustl1.specifications.problem import Problem


def central_design(problem: Problem, family: Family, layout: Layout) -> Design:
    """The design with ``Q = 0``."""
    taps = np.zeros((*family.shape, layout.taps))
    K = family.controller()
    measurement = problem.verify(K)
    if measurement is None:
        raise SolverError(
            "No stabilizing controller could be verified for P in double precision. Scale its "
            "states and signals, or remove nearly hidden unstable modes with control.minreal."
        )
    return Design(K, measurement, (), taps, np.zeros((layout.settling, *taps.shape)))


def absolute_floor(problem: Problem, central: float) -> float:
    """An objective that counts as zero, beside the open loop's and the ``central`` design's."""
    parts = [(w, problem.exposed.restricted([*t.rows], [*t.cols])) for w, t in problem.objective]
    return max(1e-8 * sum(weight * plant.scale for weight, plant in parts), 1e-9 * central)


def solve_fixed(
    problem: Problem,
    family: Family,
    layout: Layout,
    solver: str | None,
    search: Search,
    outcome: ConicOutcome,
    who: str,
) -> None:
    """Solve the program of a layout. ``who`` names its family, as in "no law of order 2"."""
    outcome.scope, outcome.unclosed, outcome.q_bound = "order", "feasible", layout.q_bound
    outcome.truncated = layout.horizon is not None

    def consider(design: Design) -> None:
        # With a horizon, the answer is the program's own optimum, however good others were.
        if outcome.offer(design) and not outcome.truncated:
            search.record(upper=design.measurement.objective)

    central = central_design(problem, family, layout)
    search.floor = absolute_floor(problem, central.measurement.objective)
    lower, upper = layout.tap_bounds or (0.0, 0.0)
    if np.all(lower <= 0) and np.all(upper >= 0):
        consider(central)
    accuracy = min(search.tol, 1e-3) / 10
    refinement = Refinement(
        Goal(problem), family, layout, solver, search, accuracy, central.measurement.objective
    )
    refinement.on_design, refinement.on_bound = consider, lambda bound: search.record(lower=bound)
    try:
        feasible = refinement.run()
    except SolverError:
        # A solver can fail where it should say "infeasible", or when a law is already at hand.
        feasible = refinement.design is not None and refinement.holds(refinement.design)
        if not feasible and not in_conflict(stretched(refinement, problem.limits)):
            raise
    finally:
        outcome.describe(refinement)
    if not feasible and (outcome.design is None or outcome.truncated):
        raise _explain(refinement, who)
    if outcome.truncated and refinement.design and refinement.holds(refinement.design):
        outcome.keep(refinement.design)


def _explain(failed: Refinement, who: str) -> InfeasibleError:
    elastic = stretched(failed, failed.goal.problem.limits)
    if elastic is None:
        return InfeasibleError(
            "tap_bounds leave no Q whose l1 norm is within q_bound. Raise q_bound, or move "
            "tap_bounds towards 0."
        )
    return conflict_error(at_fault(elastic), who)


def solve_horizon(
    problem: Problem,
    family: Family,
    layout: Layout,
    solver: str | None,
    search: Search,
    outcome: ConicOutcome,
) -> None:
    """Choose the taps for a given horizon: more of them, until the true objective suffers."""
    assert layout.horizon is not None
    widest = replace(layout, taps=layout.horizon)
    entries = program_entries(family, problem.terms, widest, layout.horizon)
    remedy = "Lower horizon, or pass taps as well."
    options.within_size_limit(f"A program with horizon={layout.horizon}", entries, remedy)
    sizes = sorted({max(1, round(layout.horizon * share / 8)) for share in (1, 2, 3, 4, 5, 6, 8)})
    best, failure = (True, np.inf), None
    for taps in sizes:
        trial = ConicOutcome(outcome.method, outcome.solver)
        inner = Search(
            search.label, tol=search.tol, time_limit=search.remaining or 1e-9, progress=False
        )
        who = f"no Q of {taps} taps, over horizon={layout.horizon},"
        try:
            solve_fixed(problem, family, replace(layout, taps=taps), solver, inner, trial, who)
        except InfeasibleError as error:
            failure = error
            continue
        finally:
            if outcome.design is None:  # so that a search cut short has something to return
                vars(outcome).update(vars(trial))
        if trial.measurement is None:
            continue
        rank = not trial.measurement.feasible, trial.measurement.objective
        if rank >= best:
            break
        best, failure = rank, None
        vars(outcome).update(vars(trial))
        # More taps make a wider family, so the earlier bound no longer applies.
        search.floor, search.lower = inner.floor, inner.lower
    if failure is not None:
        raise failure
