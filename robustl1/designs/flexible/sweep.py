"""Designs at many budgets, in runs that each start warm from their last design."""

import itertools
import time
import warnings
from dataclasses import dataclass, replace

import joblib
import numpy as np

from robustl1.designs.flexible.finite import FinitePoint, FiniteSweep, is_plain_program
from robustl1.designs.flexible.result import FlexibleResult, describe_budget
from robustl1.designs.flexible.statement import Statement
from robustl1.designs.flexible.tradeoff import Point, Tradeoff
from robustl1.engines.splitting.iteration import WarmStart
from robustl1.errors import RobustL1Warning, SolverError
from robustl1.results import loop_fields
from robustl1.runtime.parallel import parallel_map
from robustl1.runtime.search import Progress, Search, relative_gap
from robustl1.systems.convert import realize
from robustl1.systems.realization import Array

# The budgets in one run. They are fixed, so that no design depends on the number of workers.
_RUN, _LINEAR_RUN = 16, 32


@dataclass(frozen=True)
class _Run:
    """Neighbouring budgets for one worker."""

    statement: Statement
    budgets: list[Array]
    tol: float
    progress: bool | None
    #: By `time.time`, which workers have in common.
    deadline: float
    #: The number of budgets that this worker has to solve afterwards.
    later: int


def sweep(
    statement: Statement,
    budgets: list[Array],
    search: Search,
    progress: bool | None,
    n_jobs: int | None,
) -> Tradeoff:
    """Design at every budget and, for comparison, at an infinite one."""
    distinct = {b.tobytes(): b for b in (*budgets, np.full(budgets[0].shape, np.inf))}
    # Downward, because a small budget's long, flat response is a poor start for a larger one.
    falling = sorted(distinct.values(), key=lambda b: -np.minimum(b, 1e300).mean())
    workers, deadline = joblib.effective_n_jobs(n_jobs), time.time() + search.remaining
    size = _LINEAR_RUN if is_plain_program(statement) else _RUN
    runs = [
        _Run(
            statement,
            falling[start : start + size],
            search.tol,
            progress if workers == 1 else False,
            deadline,
            len(falling[start + workers * size :]) // workers,
        )
        for start in range(0, len(falling), size)
    ]
    points: list[Point] = []
    with search:
        for solved, interrupted in parallel_map(_solve_run, runs, n_jobs):
            points += solved
            if interrupted:
                raise KeyboardInterrupt
    if statement.chosen.horizon is None and not statement.shared:
        points = _made_monotone(points)
    found = {point.budget.tobytes(): point for point in points}
    kept = [found[b.tobytes()] for b in budgets if b.tobytes() in found]
    if not kept:
        raise SolverError("tradeoff ended before it had a design for any budget. Raise time_limit.")
    if len(kept) < len(budgets) and not search.stopped:
        warnings.warn(
            f"tradeoff ran out of time, and returns {len(kept)} of {len(budgets)} budgets. "
            "Raise time_limit or n_jobs.",
            RobustL1Warning,
            stacklevel=3,
        )
    plain = found.get(falling[0].tobytes())
    return Tradeoff(kept, plain.gamma if plain else np.nan)


def _solve_run(run: _Run) -> tuple[list[Point], bool]:
    """The designs that time allowed, and whether Ctrl-C ended the run."""
    points: list[Point] = []
    try:
        _extend(points, run)
    except KeyboardInterrupt:
        return points, True
    return points, False


def _extend(points: list[Point], run: _Run) -> None:
    statement, warm = run.statement, WarmStart()
    finite = FiniteSweep(statement) if is_plain_program(statement) else None
    # The simplex method prefers the way up.
    for done, budget in enumerate(run.budgets[::-1] if finite else run.budgets):
        remaining, waiting = run.deadline - time.time(), len(run.budgets) - done + run.later
        if remaining <= 0:
            return
        # A design may take more than its share, since most need far less.
        seconds = remaining * min(1.0, 3 / (waiting + 2))
        label = f"FlexibleL1 at budget {describe_budget(budget)}"
        search = Search(label, tol=run.tol, time_limit=seconds, progress=run.progress)
        try:
            point = finite.solve(budget, search) if finite else None
            points.append(point or statement.solve(budget, search, warm))
        except SolverError:
            if not search.stopped:
                raise
        if search.stopped == "interrupted":
            raise KeyboardInterrupt


def _made_monotone(points: list[Point]) -> list[Point]:
    """Let a design inherit the controller of a larger budget, where that one does better.

    Searches stop anywhere within their tolerance, so the gain could otherwise fall as the budget
    rises.
    """
    points = list(points)
    for large, small in itertools.combinations(range(len(points)), 2):
        own, other = points[small], points[large]
        if own.gamma > other.gamma and np.all(own.budget <= other.budget):
            assert not isinstance(own, FinitePoint) and not isinstance(other, FinitePoint)
            points[small] = _with_controller_of(own, other)
    return points


def _with_controller_of(own: FlexibleResult, other: FlexibleResult) -> FlexibleResult:
    plant, info = own._problem.plant, own.info
    K = plant.units.controller(realize(other.controller))
    loop = plant.loop(K)
    fields = loop_fields(plant, K) | own._rebuilt(plant, K, loop)
    gamma = min(own._problem.measure(loop).objective, other.gamma)
    lower = min(own.lower_bound, gamma)
    return replace(
        own,
        **fields,
        gamma=gamma,
        lower_bound=lower,
        status="optimal" if relative_gap(lower, gamma, info.floor) <= info.tol else own.status,
        info=replace(
            info,
            history=(*info.history, Progress(info.seconds, lower, gamma)),
            program_value=None,
            notes=(*info.notes, "The controller is that of a larger budget, which did better."),
        ),
    )
