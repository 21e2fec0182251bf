"""Which engine solves a problem over all controllers."""

import contextlib
from functools import partial
from typing import Any

from robustl1.certificates.bound import Bound, Scope
from robustl1.engines import outcome
from robustl1.engines.finite import ProgramOptions, designs_of_taps, finite_program, program_scope
from robustl1.engines.splitting.iteration import WarmStart
from robustl1.engines.splitting.rows import splits
from robustl1.engines.splitting.solve import solve_by_splitting
from robustl1.runtime.budget import OutOfTime
from robustl1.runtime.parallel import one_blas_thread
from robustl1.runtime.search import Search
from robustl1.search import Candidate, Driver, Engine, Outcome, Report, Standing, Status, Steps
from robustl1.specifications.problem import Problem
from robustl1.systems.youla import plain_youla


def solve_problem(
    problem: Problem, chosen: ProgramOptions, driver: Driver, warm: Any = None
) -> Outcome:
    """Run the search that ``chosen`` asks for. ``facts["warm"]`` may start the next one."""
    sized = chosen.taps is not None or chosen.horizon is not None
    engine = partial(finite_program if sized else partial(_unsized, warm), problem, chosen)
    with one_blas_thread():
        return driver.run(engine, problem.score, program_scope(chosen))


def _unsized(
    warm: Any, problem: Problem, chosen: ProgramOptions, standing: Standing
) -> Engine[Status | None]:
    if chosen.solver is not None or not splits(problem):
        yield Report(method="conic program", solver=chosen.solver or "clarabel")
        for taps in (8, 32) if chosen.q_bound is None else ():
            youla = plain_youla(problem.exposed)
            yield from designs_of_taps(problem, youla, taps, chosen.solver, standing)
        return None
    seconds = standing.budget.remaining or 1e-9
    search = Search("L1Design", tol=standing.tol, time_limit=seconds, progress=False)
    found, warm = outcome.Outcome("splitting", "splitting"), warm or WarmStart()
    with contextlib.suppress(OutOfTime):
        solve_by_splitting(problem, search, found, chosen.q_bound, warm)
    yield Report(method=found.method, solver=found.solver, warm=warm)
    yield Report(taps=found.taps, horizon=found.horizon)
    if found.controller is not None:
        yield Candidate(found.controller)
    yield Bound(search.lower, Scope(found.q_bound), "dual sequence")
    yield Steps(found.iterations)
    return None
