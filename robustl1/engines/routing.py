"""Which engine solves a problem over all controllers."""

import contextlib
from dataclasses import replace

from robustl1.engines.finite.outcome import ConicOutcome
from robustl1.engines.finite.refine import Design
from robustl1.engines.finite.route import ProgramOptions, solve_conic
from robustl1.engines.outcome import Outcome
from robustl1.engines.splitting.iteration import WarmStart
from robustl1.engines.splitting.rows import splits
from robustl1.engines.splitting.solve import solve_by_splitting
from robustl1.errors import InfeasibleError
from robustl1.runtime.parallel import one_blas_thread
from robustl1.runtime.search import OutOfTime, Search
from robustl1.specifications.problem import Problem
from robustl1.systems.youla import normalized_youla


def solve_problem(
    problem: Problem, chosen: ProgramOptions, search: Search, warm: WarmStart | None = None
) -> ConicOutcome:
    """Run a search that ``chosen`` may shape, and return whatever it verified before it ended.

    Peak gains go to the splitting engine. Other gains, given sizes and a named solver go to the
    conic programs, as do limits that splitting could neither meet nor refute. ``warm`` carries the
    iterate of splitting from one problem to the next, on the same plant.
    """
    outcome = ConicOutcome("conic program", chosen.solver or "clarabel")
    automatic = chosen.taps is None and chosen.horizon is None and chosen.solver is None
    with search, one_blas_thread():
        if automatic and splits(problem):
            solve_by_splitting(problem, search, outcome, chosen.q_bound, warm)
            if outcome.measurement is not None:
                return outcome
            outcome.method = "conic program"
        elif automatic and chosen.q_bound is None:
            _try_fewer_limits(problem, search, outcome)
        if not search.closed:
            solve_conic(problem, chosen, search, outcome)
    return outcome


def _try_fewer_limits(problem: Problem, search: Search, outcome: ConicOutcome) -> None:
    """Solve by splitting without the limits that it cannot take.

    That bounds the optimum from below, and settles it if those limits turn out to hold.
    """
    limits = tuple(c for c in problem.limits if splits(replace(problem, limits=(c,))))
    fewer = replace(problem, limits=limits)
    if not splits(fewer):
        return
    # With zeros on the unit circle, a bound for all controllers comes at once or not at all.
    patience = 20.0 if normalized_youla(problem.plant).is_inner else 1.0
    seconds = max(min(search.remaining / 5, patience), 1e-3)
    inner = Search(search.label, tol=search.tol, time_limit=seconds, progress=False)
    found = Outcome("splitting", "splitting")
    with contextlib.suppress(OutOfTime, InfeasibleError):
        solve_by_splitting(fewer, inner, found)
    search.floor = inner.floor
    search.record(lower=inner.lower * (found.scope == "all"))
    measurement = found.controller and problem.verify(found.controller)
    if found.controller and measurement and outcome.offer(Design(found.controller, measurement)):
        search.record(upper=measurement.objective)
        if search.closed:
            outcome.method, outcome.solver = found.method, found.solver
            outcome.iterations = found.iterations
