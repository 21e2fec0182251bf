"""A design whose peak gains are those of continuous time, and its reduction."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from robustl1.analysis.between_samples import BetweenSamples, PeakBounds
from robustl1.designs.reduction.specified import SpecifiedReducible
from robustl1.search import Outcome
from robustl1.specifications.continuous import (
    ContinuousMeasurement,
    ContinuousPeaks,
    is_peak,
    sampled_terms_note,
)
from robustl1.specifications.fields import specified_fields
from robustl1.specifications.problem import Problem
from robustl1.systems.continuous import ContinuousPlant
from robustl1.systems.convert import realize
from robustl1.systems.lifting import Parts
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization
from robustl1.tuning import SmoothedObjective, smoothed_problem

# Tuning follows gains that are within this share of the true ones.
_TUNED_ACCURACY = 2e-3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ContinuousReducible(SpecifiedReducible):
    """Its reduction tunes on a lifted plant, and verifies in continuous time."""

    #: What proves the peak gains of ``specifications``, and the accuracy that they were measured to
    _bounds: PeakBounds
    _accuracy: float
    _counts_between: bool = True

    @classmethod
    def of(cls, problem: Problem, outcome: Outcome) -> Self:
        """The result of `solve_between_samples`."""
        fields, measured = specified_fields(problem, outcome), outcome.design().measurement
        fields["info"] = replace(
            fields["info"], notes=fields["info"].notes + sampled_terms_note(problem)
        )
        return cls(**fields, _problem=problem, _bounds=measured.bounds, _accuracy=measured.accuracy)

    @property
    def _objective(self) -> str:  # type: ignore[override]
        peak = any(is_peak(term) for _, term in self._problem.objective)
        return super()._objective + (", between samples too" if peak else "")

    def _between_rows(self) -> tuple[list[tuple[str, str]], tuple[str, ...]]:
        return [("between samples", "counted in every peak-to-peak gain and in the bound")], ()

    def _measure_between(self, plant: ContinuousPlant) -> BetweenSamples | None:
        terms = [term for _, term in self._problem.objective]
        if not any(map(is_peak, terms)):
            return None
        achieved = {t: row.achieved for t, row in zip(terms, self.specifications, strict=False)}
        return self._peaks.summed(self._bounds, achieved)

    @cached_property
    def _peaks(self) -> ContinuousPeaks:
        peaks = ContinuousPeaks(self._problem, design=True)
        peaks.accuracy = self._accuracy
        return peaks

    @cached_property
    def _lifted(self) -> Problem:
        peaks, goals = self._peaks, self._peaks.goals(_TUNED_ACCURACY)
        parts = Parts.fewest(peaks.lifted)
        return peaks.on_parts(
            peaks.meter.refined_parts(parts, realize(self.controller), lambda _: goals)
        )

    def _tuned_plant(self, plant: Plant) -> Plant:
        return self._lifted.plant

    def _smoothed_objective(self) -> SmoothedObjective:
        return smoothed_problem(self._lifted)

    def _measurement(self, K: Realization, loop: Realization) -> ContinuousMeasurement | None:
        return self._peaks.measure(K, self._problem.measure(loop))

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        return super()._rebuilt(plant, K, loop) | {"_bounds": self._measured(K, loop).bounds}

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name not in ("_peaks", "_lifted")}
