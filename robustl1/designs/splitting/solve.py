"""The splitting route from a checked problem to a verified design."""

import math

from robustl1.designs.outcome import Outcome
from robustl1.designs.splitting.run import Run
from robustl1.designs.splitting.stack import Stack
from robustl1.runtime.search import Search
from robustl1.specifications.problem import Problem
from robustl1.systems.realization import Realization


def solve_by_splitting(problem: Problem, search: Search, q_bound: float | None = None) -> Outcome:
    """Run inside ``with search``."""
    outcome = Outcome("splitting", "splitting", q_bound=q_bound, scope="q_bound" if q_bound else "all")

    def judge(loop: Realization) -> float:
        measurement = problem.measure(loop)
        return measurement.objective if measurement.feasible else math.inf

    run = Run(problem.plant, Stack.of(problem), judge, search, outcome, q_bound)
    search.floor = 1e-8 * problem.plant.scale
    if run.youla.energy <= search.floor:
        search.floor *= 100
    with search:
        run.offer(None)
        run.iterate()
    run.settle_scope()
    return outcome
