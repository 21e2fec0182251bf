"""A flexible design with its budget left open, and its solution at one budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from robustl1.certificates.bound import Bound
from robustl1.designs.flexible.result import FlexibleResult, budget_fields
from robustl1.engines.finite import ProgramOptions
from robustl1.engines.routing import solve_problem
from robustl1.errors import OptionError
from robustl1.runtime.arrays import real_values
from robustl1.search import Driver, Outcome
from robustl1.specifications.budgeted_gain import BudgetedGain
from robustl1.specifications.fields import specified_fields
from robustl1.specifications.initial import Initial
from robustl1.specifications.problem import Problem, plant_signals
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

#: Beside larger budgets, a smaller one than this is lost in the errors of a solver.
LEAST_BUDGET = 1e-6
# Budgets below 1 only scale the gain, and solvers lose it if that scale is below this.
_SMALL_SCALE = 0.1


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


class BudgetDesign(NamedTuple):
    """The result at one budget, its bound, and where the next search may start."""

    result: FlexibleResult
    bound: Bound
    #: The controller, as one of the problem's plant.
    controller: Realization
    warm: Any = None


@dataclass(frozen=True, eq=False)
class FlexibleProblem:
    """Everything that fixes a design but its budget."""

    #: The plant and the limits. Its objective is replaced.
    base: Problem
    ellipsoid: bool
    shared: bool
    chosen: ProgramOptions

    def problem(self, budget: Array) -> Problem:
        """The problem at a checked budget."""
        scale = float(budget.max()) if budget.max() < _SMALL_SCALE else 1.0
        weight = scale**0.5 if self.ellipsoid else scale
        gain = weight * BudgetedGain(budget / scale, shared=self.shared, ellipsoid=self.ellipsoid)
        return replace(self.base, objective=gain._terms(plant_signals(self.base.plant.user)))

    def solve(
        self,
        budget: Array,
        driver: Driver,
        warm: Any = None,
        initial: Initial | None = None,
        known: Sequence[Realization] = (),
    ) -> BudgetDesign:
        """Run a search at one budget. ``known`` has the controllers of neighbouring ones."""
        problem = self.problem(budget)
        outcome = solve_problem(problem, self.chosen, driver, warm, initial, known)
        with driver.budget.in_force():  # a proof that the time cut short stays as it is
            result = self.result(budget, problem, outcome)
        return BudgetDesign(
            result, outcome.bound, outcome.design().controller, outcome.facts.get("warm")
        )

    def result(self, budget: Array, problem: Problem, outcome: Outcome) -> FlexibleResult:
        """The result of a finished search."""
        fields = specified_fields(problem, outcome)
        if problem.objective[0][1].conservative and outcome.status != "optimal":
            note = (
                'method="shared" minimizes an upper bound on the budgeted gain. Leave method out '
                "to minimize the gain itself."
            )
            fields["info"] = replace(fields["info"], notes=(*fields["info"].notes, note))
        loop = problem.plant.user_channels(outcome.design().measurement.loop.system)
        gains = budget_fields(loop, budget, self.ellipsoid)
        return FlexibleResult(**fields, **gains, ellipsoid=self.ellipsoid, _problem=problem)
