"""A robust design for a continuous plant, whose uncertainty is free between the samples."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from robustl1.analysis.between_samples import PeakBounds
from robustl1.analysis.perron import BlockLayout
from robustl1.analysis.sampled_uncertainty import (
    REPORT_ACCURACY,
    Figure,
    SampledUncertainty,
    robust_value,
)
from robustl1.engines.lifted.rounds import LiftedProblem, Search, refine_parts
from robustl1.engines.scalings import (
    RobustObjective,
    RobustOptions,
    RobustProblem,
    measure_limits,
    robust_synthesis,
)
from robustl1.search import (
    Candidate,
    Engine,
    Outcome,
    Report,
    Score,
    Standing,
    Status,
    Verified,
    subsearch,
)
from robustl1.specifications.continuous import (
    is_peak,
    needs_samples,
    on_lifted,
    peak_goals,
    peak_values,
    tightened_limits,
)
from robustl1.specifications.problem import Measurement, Problem
from robustl1.systems.lifting import Parts
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization
from robustl1.systems.youla import Youla, plain_youla

# The gap for the least radius of the uncertainty alone. It narrows while 1 lies within it.
_STABILITY_TOL = 0.05


class RobustMeasurement(NamedTuple):
    """The gains of the blocks' channels, and what the nominal loop makes of the limits."""

    bounds: PeakBounds
    limits: Measurement


class LimitedUncertainty:
    """The blocks around a continuous plant, and the limits of ``nominal``, which has no objective.

    With ``between_samples``, the performance block and the peak limits count at all times too.
    """

    def __init__(self, nominal: Problem, layout: BlockLayout, between_samples: bool) -> None:
        self.nominal, self.layout = nominal, layout
        self.peaks = [term for term in nominal.terms if between_samples and is_peak(term)]
        self.uncertainty = SampledUncertainty(
            nominal.plant.user, layout, between_samples, needs_samples(nominal, self.peaks)
        )

    def measure(
        self, K: Realization, loop: Realization, accuracy: float = REPORT_ACCURACY
    ) -> RobustMeasurement | None:
        """Measure a controller of ``nominal``, whose stable sampled loop is given."""
        goals, sampled = (
            peak_goals(self.nominal, self.peaks, accuracy),
            measure_limits(self.nominal, loop),
        )
        bounds = self.uncertainty.measure(self.nominal.plant.user_controller(K), accuracy, goals)
        if bounds is None:
            return None
        values = {**sampled.values, **peak_values(self.peaks, bounds.upper)}
        return RobustMeasurement(bounds, replace(sampled, values=values))

    def refined(self, parts: Parts, K: Realization, accuracy: float, figure: Figure) -> Parts:
        """Parts on which a figure and the limits have this ``accuracy``, for the user's ``K``."""
        goals = peak_goals(self.nominal, self.peaks, accuracy)
        return self.uncertainty.refined(parts, K, accuracy, figure, goals)

    def on_parts(self, parts: Parts) -> tuple[Problem, BlockLayout]:
        """The limits on a lifted plant, whose leading channels are those of the layout."""
        lifted, layout = self.uncertainty.on_parts(parts)
        return on_lifted(self.nominal, lifted, self.peaks, (len(layout.z), len(layout.w))), layout


class ContinuousRobustProblem(LiftedProblem):
    """``sampled`` is the same problem with every channel held and sampled."""

    def __init__(
        self,
        sampled: RobustProblem,
        stated: LimitedUncertainty,
        options: RobustOptions,
        figure: Figure,
    ) -> None:
        self._sampled, self._stated, self._options, self._figure = sampled, stated, options, figure
        self.local, self.limited = options.fixed or options.method == "dk", bool(stated.peaks)
        self._accuracy = REPORT_ACCURACY
        #: What the last lifted search found out about robust stability
        self._stability: Outcome | None = None

    def verify(self, candidate: Candidate) -> Score | None:
        """The verifier. Its measurement is a `RobustMeasurement`."""
        K, stated = candidate.controller, self._stated
        score, loop = self._sampled.verify(candidate), stated.nominal.plant.close(K)
        if score is None or loop is None or not (found := stated.measure(K, loop, self._accuracy)):
            return None
        value = robust_value(stated.layout, found.bounds.upper, self._figure)
        floor = 0.0 if self._figure == "stability" else score.floor
        return Score(value, found, score.feasible and found.limits.feasible, floor)

    def search(self, standing: Standing) -> Engine[Status | None]:
        """The engine. It reports the facts of `robust_synthesis`."""
        yield Report(method=self._options.method, solver=self._options.solver)
        yield Candidate(self._sampled.central)
        status = yield from refine_parts(self, standing)
        if self._stability is not None:
            yield from self._decide_stability(self._stability, standing)
        return status

    def _decide_stability(self, lifted: Outcome, standing: Standing) -> Engine[None]:
        """A lifted plant can prove robust stability impossible, but not possible."""
        best, layout = standing.best, self._stated.layout
        if best is None or lifted.whole_bound.value >= 1:
            return
        if robust_value(layout, best.measurement.bounds.upper, "stability") < 1:
            return
        options = replace(self._options, method="cones", taps=None, horizon=None)
        alone = ContinuousRobustProblem(self._sampled, self._stated, options, "stability")

        def engine(own: Standing) -> Engine[Status | None]:
            yield lifted.whole_bound
            yield Candidate((lifted.best or best).controller)
            return None if own.closed else (yield from refine_parts(alone, own))

        found = yield from subsearch(
            "the search for robust stability",
            engine,
            alone.verify,
            tol=_STABILITY_TOL,
            budget=standing.budget,
            scope=standing.scope,
            threshold=1.0,
        )
        yield Report(stability=found)

    def fewest_parts(self) -> Parts:
        """See `LiftedProblem`."""
        return Parts.fewest(self._stated.uncertainty.lifted)

    def refined(self, parts: Parts, K: Realization, accuracy: float) -> Parts:
        """See `LiftedProblem`."""
        K = self._sampled.plant.user_controller(K)
        return self._stated.refined(parts, K, accuracy, self._figure)

    def measure_to(self, accuracy: float) -> None:
        """See `LiftedProblem`."""
        self._accuracy = min(accuracy, REPORT_ACCURACY)

    def relaxed(self, parts: Parts, tol: float) -> Search:
        """See `LiftedProblem`."""
        return self._search(*self._stated.on_parts(parts), tol)

    def tightened(self, parts: Parts, tol: float, broken: Verified, room: float) -> Search | None:
        """See `LiftedProblem`."""
        nominal, layout = self._stated.on_parts(parts)
        if not self.limited or (loop := nominal.plant.close(broken.controller)) is None:
            return None
        limits = tightened_limits(measure_limits(nominal, loop), broken.measurement.limits, room)
        return self._search(replace(nominal, limits=limits), layout, tol)

    def _search(self, nominal: Problem, layout: BlockLayout, tol: float) -> Search:
        plant, q_bound = _blocks_only(nominal, layout), self._options.q_bound
        objective = RobustObjective(layout, self._figure == "gain")
        limits = nominal if nominal.limits else None
        problem = RobustProblem(plant, self._plain(plant), objective, self._sampled.exact, limits)
        if limits is not None and q_bound is not None:
            problem = problem.within(q_bound)
        if self._figure == "stability":
            problem = problem.stability()
        options = replace(self._options, tol=tol)
        return Search(partial(robust_synthesis, problem, options), problem.verify)

    def _plain(self, plant: Plant) -> Youla:
        """One Q for all parts, so that ``taps`` and ``q_bound`` keep their meaning."""
        lifted = self._stated.uncertainty.lifted
        if not lifted.plant.delays:
            return replace(self._sampled.plain, plant=plant)
        first = _blocks_only(*self._stated.on_parts(self.fewest_parts()))
        youla, orders = plain_youla(first), (first.system.order, plant.system.order)
        # Between the period's states and any integrators lie some that only delay disturbances.
        integrators = plant.integrator.order if plant.integrator else 0
        same, shared = np.zeros(orders), np.r_[-integrators : lifted.base.order]
        same[shared, shared] = 1.0
        scales = (
            plant.units.state_factors(orders[1]) / first.units.state_factors(orders[0])[:, None]
        )
        return replace(
            youla, plant=plant, F=youla.F @ (same * scales), L=(same / scales).T @ youla.L
        )

    def concluded(self, outcome: Outcome) -> Engine[None]:
        """Of the search for robust stability, only the bound holds in continuous time."""
        facts = dict(outcome.facts)
        if (stability := facts.get("stability")) is not None:
            self._stability, facts["stability"] = stability, replace(stability, best=None)
        yield Report(**facts)


def _blocks_only(nominal: Problem, layout: BlockLayout) -> Plant:
    return nominal.plant.restricted([*range(len(layout.z))], [*range(len(layout.w))])
