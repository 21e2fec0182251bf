"""A flexible design with its budget left open, and its solution at one budget."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustl1.designs.flexible.result import FlexibleResult, budget_fields
from robustl1.engines.finite.outcome import ConicOutcome
from robustl1.engines.finite.route import ProgramOptions
from robustl1.engines.routing import solve_problem
from robustl1.engines.splitting.iteration import WarmStart
from robustl1.errors import OptionError
from robustl1.results import Info
from robustl1.runtime.arrays import real_values
from robustl1.runtime.search import Search
from robustl1.specifications.budget import BudgetedGain
from robustl1.specifications.problem import Problem, check_problem
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array

#: Beside larger budgets, a smaller one than this is lost in the errors of a solver.
LEAST_BUDGET = 1e-6


def check_budget(name: str, budget: Any, plant: Plant) -> Array:
    """Check a budget, and give every channel its own."""
    values, shape = real_values(name, budget, infinite=True), (plant.nz, plant.nw)
    if (values < LEAST_BUDGET).any():
        raise OptionError(
            f"{name} must be positive (at least {LEAST_BUDGET:g}), but holds {values.min():g}. It "
            "counts the samples at which a disturbance is at full size: pass, say, 10, or inf "
            "for the l1 norm. To ignore a disturbance, remove it from the plant."
        )
    try:
        return np.array(np.broadcast_to(values, shape))
    except ValueError:
        raise OptionError(
            f"{name} has the shape {values.shape}. Pass one number, one for each of the "
            f"{plant.nw} disturbance(s), or a matrix of shape {shape} with one a channel."
        ) from None


@dataclass(frozen=True, eq=False)
class Statement:
    """Everything that fixes a design but its budget."""

    #: The plant and the limits. Its objective is replaced.
    base: Problem
    ellipsoid: bool
    shared: bool
    chosen: ProgramOptions

    def problem(self, budget: Array) -> Problem:
        """The problem at a checked budget."""
        # Budgets below 1 only scale the gain, and solvers lose it if that scale is small.
        scale = float(budget.max()) if budget.max() < 0.1 else 1.0
        weight = scale**0.5 if self.ellipsoid else scale
        gain = weight * BudgetedGain(budget / scale, shared=self.shared, ellipsoid=self.ellipsoid)
        return replace(self.base, objective=check_problem(self.base.plant, gain).objective)

    def solve(self, budget: Array, search: Search, warm: WarmStart | None = None) -> FlexibleResult:
        """Run a search at one budget."""
        problem = self.problem(budget)
        outcome = solve_problem(problem, self.chosen, search, warm)
        return FlexibleResult(**self.fields(budget, problem, outcome, search))

    def fields(
        self, budget: Array, problem: Problem, outcome: ConicOutcome, search: Search
    ) -> dict[str, Any]:
        """The arguments of the `FlexibleResult` of a finished search."""
        fields = outcome.result_fields(problem, search)
        assert outcome.controller is not None
        if problem.objective[0][1].conservative and not search.closed:
            outcome.notes.append(
                'method="shared" minimizes an upper bound on the budgeted gain. Leave method out '
                "to minimize the gain itself."
            )
        loop = problem.plant.loop(outcome.controller)
        return {
            **fields,
            **budget_fields(loop, budget, self.ellipsoid),
            "info": Info(**outcome.info_fields(search)),
            "ellipsoid": self.ellipsoid,
            "_problem": problem,
        }
