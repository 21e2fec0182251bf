"""The result of a robust design for a continuous plant."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from robustl1.analysis.between_samples import (
    ACCURACY,
    BetweenSamples,
    PeakBounds,
    excess_caution,
    unproved_loop,
)
from robustl1.analysis.l1 import loop_norms
from robustl1.analysis.perron import BlockLayout
from robustl1.analysis.robustness import assess_sampled
from robustl1.analysis.sampled_uncertainty import (
    REPORT_ACCURACY,
    Figure,
    SampledUncertainty,
    robust_value,
)
from robustl1.designs.robust.result import RobustResult, report_fields, robust_fields
from robustl1.engines.lifted import LimitedUncertainty, RobustMeasurement
from robustl1.engines.scalings import RobustObjective
from robustl1.search import Outcome
from robustl1.specifications.continuous import ContinuousPeaks, is_peak, sampled_terms_note
from robustl1.specifications.problem import Problem
from robustl1.systems.blocks import Structure
from robustl1.systems.continuous import ContinuousPlant
from robustl1.systems.convert import realize
from robustl1.systems.lifting import Parts
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

_REMEDY = "Use solve(between_samples=True), or a shorter dt."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ContinuousRobustResult(RobustResult):
    """A `RobustResult` whose ``gamma`` and ``robustness`` are those of the continuous plant."""

    #: What proves ``gamma`` and the verdicts
    _bounds: PeakBounds

    @property
    def _layout(self) -> BlockLayout:
        return BlockLayout.of(self._structure)

    @property
    def _figure(self) -> Figure:
        return "gain" if self._gain else "radius"

    @property
    def _held(self) -> bool:
        """Whether some of the blocks' channels count at the samples only."""
        return self._layout.performance is not None and not self._counts_between

    def _between_rows(self) -> tuple[list[tuple[str, str]], tuple[str, ...]]:
        rows, notes = super()._between_rows()
        if self._counts_between:
            notes += sampled_terms_note(self._problem)
        if not self._held:
            return [("between samples", "counted in gamma, the bound and the verdicts")], notes
        scope = "the uncertainty acts at all times, and performance counts at the samples"
        return [*rows, ("verdicts", f"for the continuous plant: {scope}")], notes

    def _measure_between(self, plant: ContinuousPlant) -> BetweenSamples | None:
        bounds: PeakBounds | None = self._bounds
        K, user, cautions = realize(self.controller), self._plant.user, tuple[str, ...]()
        if self._held:
            free = SampledUncertainty(user, self._layout, between_samples=True)
            bounds = free.measure(K, ACCURACY / 2)
        if bounds is None:
            raise unproved_loop()
        value, least = (
            robust_value(self._layout, gains, self._figure)
            for gains in (bounds.upper, bounds.lower)
        )
        if self._held:
            cautions = excess_caution(free.lifted, value, self.gamma, user.w_names, _REMEDY)
        if not self._counts_between and any(map(is_peak, self._problem.terms)):
            cautions += ContinuousPeaks(self._problem).report(K, (), 0.0, _REMEDY).cautions
        return BetweenSamples(value, least, bounds, cautions)

    @cached_property
    def _stated(self) -> LimitedUncertainty:
        return LimitedUncertainty(self._problem, self._layout, self._counts_between)

    @cached_property
    def _measured(self) -> dict[Realization, Any]:
        """So that a reduced result reports the very figures that accepted its controller."""
        return {}

    def _measure(self, plant: Plant, K: Realization, loop: Realization) -> float:
        found = self._measured[K] = self._stated.measure(K, loop)
        if found is None or not found.limits.feasible:
            return math.inf
        return robust_value(self._layout, found.bounds.upper, self._figure)

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        fields = _analysis_fields(self._stated, self._structure, self._gain, K, self._measured[K])
        return fields | {"_regions": ()}

    @cached_property
    def _lifted(self) -> tuple[Problem, BlockLayout]:
        fewest, K = Parts.fewest(self._stated.uncertainty.lifted), realize(self.controller)
        return self._stated.on_parts(self._stated.refined(fewest, K, REPORT_ACCURACY, self._figure))

    def _tuned_plant(self, plant: Plant) -> Plant:
        return self._lifted[0].plant

    def _tuned(self) -> tuple[Problem, RobustObjective, Array]:
        problem, layout = self._lifted
        loop = problem.plant.loop(self._plant.own_controller(realize(self.controller)))
        norms = loop_norms(loop.select(slice(len(layout.z)), slice(len(layout.w))))
        return problem, RobustObjective(layout, self._gain), norms

    def __getstate__(self) -> dict[str, Any]:
        state, caches = super().__getstate__(), ("_stated", "_measured", "_lifted")
        return {name: value for name, value in state.items() if name not in caches}


def continuous_robust_result(
    stated: LimitedUncertainty,
    objective: RobustObjective,
    structure: Structure,
    outcome: Outcome,
    q_bound: float | None,
) -> ContinuousRobustResult:
    """`robust_result`, for a search whose measurements are `RobustMeasurement`s."""
    best = outcome.design()
    return ContinuousRobustResult(
        **robust_fields(stated.nominal, objective, structure, outcome, q_bound),
        **_analysis_fields(stated, structure, objective.gain, best.controller, best.measurement),
        _counts_between=stated.uncertainty.between_samples,
    )


def _analysis_fields(
    stated: LimitedUncertainty,
    structure: Structure,
    gain: bool,
    K: Realization,
    measured: RobustMeasurement,
) -> dict[str, Any]:
    K = stated.nominal.plant.user_controller(K)
    report = assess_sampled(stated.uncertainty, structure, K, measured.bounds)
    return report_fields(report, gain, measured.limits) | {"_bounds": measured.bounds}
