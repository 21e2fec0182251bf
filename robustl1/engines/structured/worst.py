"""The values of a physical model at which a structured design does worst."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.analysis.uncertain_loop import Trial, UncertainLoop
from robustl1.engines.structured.problem import Scenario, StructuredProblem
from robustl1.engines.worst_point import worst_points
from robustl1.errors import PlantError
from robustl1.models.corners import describe_values
from robustl1.models.model import UncertainModel
from robustl1.runtime.budget import Budget
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Array, Realization

# Values that are this much worse are worth tuning for at once, without a search for the worst.
_CLEARLY_WORSE = 1.05


@dataclass(frozen=True, eq=False)
class WorstValues:
    """A model with ``u`` and ``y`` last, which is sampled at ``dt`` if that is given."""

    problem: StructuredProblem
    model: UncertainModel
    dt: float | None

    def scenario(self, values: dict[str, Any]) -> Scenario:
        """The problem at some values."""
        first, name = self.problem.first, describe_values(values) or "the nominal plant"
        plant = check_plant(
            self.model.at(values), first.nmeas, first.ncon, dt=self.dt, check_modes=False
        )
        try:
            return self.problem.scenario(plant, name, values)
        except PlantError as error:
            raise PlantError(f"At {name}: {error}") from None

    def worse(
        self, theta: Array, gamma: float, rng: np.random.Generator, budget: Budget, jobs: int | None
    ) -> Scenario | None:
        """The worst scenario that a search finds, if it passes ``gamma`` or a limit."""
        problem = self.problem
        loop = _RatedLoop(
            self.model,
            problem.controller(theta),
            problem.first.dt,
            owner=self,
            own=problem.law.controller(theta),
            gamma=gamma,
        )
        worst = Trial(0.0, 0.0, ())
        for trials in worst_points(loop, rng, budget, jobs):
            worst = max([worst, *trials])
            if worst.gain > _CLEARLY_WORSE:
                break
        return self.scenario(loop.values(worst.point)) if worst.gain > 1 else None


@dataclass(frozen=True, eq=False, kw_only=True)
class _RatedLoop(UncertainLoop):
    """Its gain is the objective over ``gamma``, or the usage of a limit if that is more."""

    owner: WorstValues
    own: Realization
    gamma: float

    def measure(self, point: Any, *, gain: bool = True) -> Trial:
        """See `UncertainLoop`."""
        where = tuple(map(float, point))
        scenario = self.owner.scenario(self.values(where))
        radius = scenario.radius(self.own)
        growth = math.log(radius) if radius else -math.inf
        if (loop := scenario.close(self.own)) is None:
            return Trial(math.inf, growth, where)
        if not gain:
            return Trial(0.0, growth, where)
        found = scenario.problem.measure(loop)
        usage = min(found.usage, 1.0) if found.feasible else found.usage
        return Trial(max(found.objective / (self.gamma or 1.0), usage), growth, where)
