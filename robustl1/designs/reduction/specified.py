"""Reduction of a design to specifications."""

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from robustl1.designs.reduction.result import ReducibleResult
from robustl1.specifications.pictures import objective_weights
from robustl1.specifications.problem import Measurement, Problem
from robustl1.specifications.table import SpecifiedResult
from robustl1.specifications.terms import Loop
from robustl1.systems.convert import realize
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.tuning import SmoothedObjective, smoothed_problem

# A slow loop takes seconds to measure, so the table reuses what accepted it.
_MEASURED: WeakKeyDictionary[Realization, Measurement] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SpecifiedReducible(SpecifiedResult, ReducibleResult):
    """A result whose reduction minimizes the same objective under the same limits."""

    _problem: Problem

    @property
    def _plant(self) -> Plant:
        return self._problem.plant

    @property
    def _loop(self) -> Loop:
        """The closed loop with every channel that the problem reads."""
        return Loop(self._plant.loop(self._plant.own_controller(realize(self.controller))))

    @property
    def _keeps_limits(self) -> bool:
        return all(row.met for row in self.specifications)

    @property
    def _objective_weights(self) -> Array:
        return objective_weights(self._problem, self.closed_loop.D.shape)

    def _measure(self, plant: Plant, K: Realization, loop: Realization) -> float:
        measurement = _MEASURED[loop] = self._problem.measure(loop)
        return measurement.objective if measurement.feasible else math.inf

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        return {"specifications": (_MEASURED.get(loop) or self._problem.measure(loop)).table()}

    def _smoothed_objective(self) -> SmoothedObjective:
        return smoothed_problem(self._problem)
