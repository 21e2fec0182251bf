"""Designs at many budgets, in runs whose searches start from their neighbours."""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace

import joblib
import numpy as np

from robustl1.designs.flexible.continuation import starting_point, visits
from robustl1.designs.flexible.problem import BudgetDesign, FlexibleProblem
from robustl1.designs.flexible.result import FlexibleResult, describe_budget
from robustl1.designs.flexible.tradeoff import Tradeoff
from robustl1.designs.flexible.warm_sweep import FinitePoint, WarmSweep, is_plain_program
from robustl1.engines.finite import program_scope
from robustl1.errors import SolverError, warn
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.runtime.parallel import parallel_map
from robustl1.search import Candidate, Driver, Engine, Progress, Report, Score, Standing, Status
from robustl1.systems.convert import realize
from robustl1.systems.memo import remembering
from robustl1.systems.realization import TINY, Array

# The budgets in one run. They are fixed, so that no design depends on the number of workers.
_RUN, _LINEAR_RUN = 16, 32
# A design may take about this many times its share of the time, since most need far less.
_SHARES = 3


@dataclass(frozen=True)
class _Run:
    """Neighbouring budgets for one worker."""

    flexible: FlexibleProblem
    budgets: list[Array]
    tol: float
    progress: bool | None
    time: Budget
    #: The number of budgets that this worker has to solve afterwards.
    later: int


def sweep(
    flexible: FlexibleProblem,
    budgets: list[Array],
    driver: Driver,
    progress: bool | None,
    n_jobs: int | None,
) -> Tradeoff:
    """Design at every budget and, for comparison, at an infinite one."""
    distinct = {b.tobytes(): b for b in (*budgets, np.full(budgets[0].shape, np.inf))}
    falling = sorted(distinct.values(), key=lambda b: -np.minimum(b, 1 / TINY).mean())
    workers = joblib.effective_n_jobs(n_jobs)
    size = _LINEAR_RUN if is_plain_program(flexible) else _RUN
    runs = [
        _Run(
            flexible,
            falling[start : start + size],
            driver.tol,
            progress if workers == 1 else False,
            driver.budget,
            len(falling[start + workers * size :]) // workers,
        )
        for start in range(0, len(falling), size)
    ]
    designs: list[BudgetDesign | FinitePoint] = []
    with driver.supervising():
        for solved, interrupted in parallel_map(_solve_run, runs, n_jobs):
            designs += solved
            if interrupted:
                raise KeyboardInterrupt
    if flexible.chosen.horizon is None and not flexible.shared:
        _make_monotone(flexible, designs)
    points = (d if isinstance(d, FinitePoint) else d.result for d in designs)
    found = {point.budget.tobytes(): point for point in points}
    kept = [found[b.tobytes()] for b in budgets if b.tobytes() in found]
    if not kept and driver.stopped == "interrupted":
        raise SolverError("tradeoff was interrupted before it had a design for any budget.")
    if not kept:
        raise SolverError("tradeoff ended before it had a design for any budget. Raise time_limit.")
    if len(kept) < len(budgets) and not driver.stopped:
        warn(
            f"tradeoff ran out of time, and returns {len(kept)} of {len(budgets)} budgets. "
            "Raise time_limit or n_jobs."
        )
    plain = found.get(falling[0].tobytes())
    return Tradeoff(kept, plain.gamma if plain else np.nan)


def _solve_run(run: _Run) -> tuple[list[BudgetDesign | FinitePoint], bool]:
    """The designs that time allowed, by falling budget, and whether Ctrl-C ended the run."""
    designs: dict[int, BudgetDesign | FinitePoint] = {}
    interrupted = False
    try:
        with remembering(), suppress(OutOfTime):
            _extend(designs, run)
    except KeyboardInterrupt:
        interrupted = True
    return [design for _, design in sorted(designs.items())], interrupted


def _extend(designs: dict[int, BudgetDesign | FinitePoint], run: _Run) -> None:
    flexible, count = run.flexible, len(run.budgets)
    linear = WarmSweep(flexible) if is_plain_program(flexible) else None
    searches: dict[int, BudgetDesign] = {}
    # The simplex method prefers the way up.
    for done, k in enumerate(range(count)[::-1] if linear else visits(run.budgets)):
        if run.time.remaining == 0:
            return
        budget, waiting = run.budgets[k], count - done + run.later
        time = run.time.share(_SHARES / (waiting + _SHARES - 1))
        label = f"FlexibleL1 at budget {describe_budget(budget)}"
        driver = Driver(label, tol=run.tol, time_limit=time, progress=run.progress)
        try:
            if point := linear and linear.solve(budget, driver):
                designs[k] = point
            else:
                warm, known = starting_point(searches, k, budget)
                searches[k] = flexible.solve(budget, driver, warm, None, known)
                designs[k] = searches[k]._replace(warm=None)
        except SolverError:
            if not driver.stopped:
                raise
        if driver.stopped == "interrupted":
            raise KeyboardInterrupt


def _make_monotone(flexible: FlexibleProblem, designs: list[BudgetDesign | FinitePoint]) -> None:
    """Let a design inherit the controller of a larger budget, where that one does better.

    Searches stop anywhere within their tolerance, so the gain could otherwise fall as the budget
    rises.
    """
    for large, small in itertools.combinations(range(len(designs)), 2):
        own, other = designs[small], designs[large]
        assert isinstance(own, BudgetDesign) and isinstance(other, BudgetDesign)
        mine, theirs = own.result, other.result
        if mine.gamma > theirs.gamma and np.all(mine.budget <= theirs.budget):
            designs[small] = own._replace(result=_with_controller_of(flexible, own, theirs))


def _with_controller_of(
    flexible: FlexibleProblem, own: BudgetDesign, other: FlexibleResult
) -> FlexibleResult:
    problem, info = own.result._problem, own.result.info

    def score(candidate: Candidate) -> Score | None:
        # A smaller budget cannot raise the gain, so the other's gamma is a second upper bound.
        measured = problem.score(candidate)
        return measured and measured._replace(value=min(measured.value, other.gamma))

    def inherit(standing: Standing) -> Engine[Status]:
        yield Report(method=info.method, solver=info.solver)
        yield own.bound
        yield Candidate(problem.plant.own_controller(realize(other.controller)))
        return "stalled" if own.result.status == "optimal" else own.result.status

    driver = Driver("tradeoff", tol=info.tol, time_limit=np.inf, progress=False)
    outcome = driver.run(inherit, score, program_scope(flexible.chosen))
    if outcome.best is None:
        return own.result
    result = flexible.result(own.result.budget, problem, outcome)
    info = replace(
        info,
        history=(*info.history, Progress(info.seconds, result.lower_bound, result.gamma)),
        floor=result.info.floor,
        q_bound=result.info.q_bound,
        program_value=None,
        notes=(*info.notes, "The controller is that of a larger budget, which did better."),
    )
    return replace(result, info=info)
