"""Reduction of a design to specifications."""

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from robustl1.analysis.between_samples import BetweenSamples
from robustl1.designs.reduction.result import ReducibleResult
from robustl1.specifications.continuous import ContinuousPeaks, is_peak
from robustl1.specifications.pictures import objective_weights
from robustl1.specifications.problem import Measurement, Problem
from robustl1.specifications.table import SpecifiedResult
from robustl1.specifications.terms import Loop
from robustl1.systems.continuous import ContinuousPlant
from robustl1.systems.convert import realize
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.tuning import SmoothedObjective, smoothed_problem

# A slow loop takes seconds to measure, so the table reuses what accepted it.
_MEASURED: WeakKeyDictionary[Realization, Measurement | None] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SpecifiedReducible(SpecifiedResult, ReducibleResult):
    """A result whose reduction minimizes the same objective under the same limits."""

    _problem: Problem

    #: What to do about a peak between samples
    _between_remedy = "Sample faster, or use rl.L1Design with solve(between_samples=True)."

    def _measure_between(self, plant: ContinuousPlant) -> BetweenSamples | None:
        if getattr(self, "_start", ()) or not any(is_peak(t) for _, t in self._problem.objective):
            return None
        achieved = [row.achieved for row in self.specifications]
        return ContinuousPeaks(self._problem).report(
            realize(self.controller), achieved, self.gamma, self._between_remedy
        )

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
    def _bound_notes(self) -> list[str]:
        return self._problem.notes

    @property
    def _objective_weights(self) -> Array:
        return objective_weights(self._problem, self.closed_loop.D.shape)

    def _measure(self, plant: Plant, K: Realization, loop: Realization) -> float:
        measurement = self._measured(K, loop)
        return measurement.objective if measurement and measurement.feasible else math.inf

    def _measured(self, K: Realization, loop: Realization) -> Any:
        if loop not in _MEASURED:
            _MEASURED[loop] = self._measurement(K, loop)
        return _MEASURED[loop]

    def _measurement(self, K: Realization, loop: Realization) -> Measurement | None:
        return self._problem.measure(loop)

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        return {"specifications": self._measured(K, loop).table()}

    def _smoothed_objective(self) -> SmoothedObjective:
        return smoothed_problem(self._problem)
