"""The splitting route from a checked problem to a verified design."""

import math

from robustl1.designs.outcome import Outcome
from robustl1.designs.splitting.run import Run
from robustl1.designs.splitting.stack import Stack
from robustl1.runtime.search import Search
from robustl1.specifications.problem import Problem
from robustl1.systems.realization import Realization


def solve_by_splitting(
    problem: Problem, search: Search, outcome: Outcome, q_bound: float | None = None
) -> None:
    """Solve a problem that `splits` within ``with search``, filling in the outcome on the way."""
    outcome.method = outcome.solver = "splitting"
    if q_bound is not None:
        outcome.scope, outcome.q_bound = "q_bound", q_bound
    measured = {}

    def judge(loop: Realization) -> float:
        measurement = problem.measure(loop)
        measured[measurement.objective] = measurement
        return measurement.objective if measurement.feasible else math.inf

    run = Run(problem.plant, Stack.of(problem), judge, search, outcome, q_bound)
    search.floor = 1e-8 * problem.plant.scale
    if run.youla.energy <= search.floor:
        search.floor *= 100
    try:
        run.offer(None)
        run.iterate()
    finally:
        run.settle_scope()
        outcome.measurement = measured.get(search.upper)
