"""Reduction of a design to specifications."""

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from robustl1.designs.reduction.result import ReducibleResult
from robustl1.specifications.problem import Measurement, Problem
from robustl1.specifications.table import SpecifiedResult
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization
from robustl1.tuning.costs import term_cost
from robustl1.tuning.smoothing import Restriction, SmoothedObjective

# A slow loop takes seconds to measure, so the table reuses what accepted it.
_MEASURED: WeakKeyDictionary[Realization, Measurement] = WeakKeyDictionary()


def specification_guide(problem: Problem) -> SmoothedObjective:
    """The smooth stand-in for an objective and its limits."""
    return SmoothedObjective(
        tuple(term_cost(*part) for part in problem.objective),
        tuple(
            Restriction(tuple(term_cost(*part) for part in c.terms), c.bound + c.slack, c.scale)
            for c in problem.limits
        ),
        initial_states=max(problem.cols) >= problem.plant.nw,
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SpecifiedReducible(SpecifiedResult, ReducibleResult):
    """A result whose reduction minimizes the same objective under the same limits."""

    _problem: Problem

    def _measure(self, plant: Plant, K: Realization, loop: Realization) -> float:
        measurement = _MEASURED[loop] = self._problem.measure(loop)
        return measurement.objective if measurement.feasible else math.inf

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        return {"specifications": (_MEASURED.get(loop) or self._problem.measure(loop)).table()}

    def _guide(self) -> SmoothedObjective:
        return specification_guide(self._problem)
