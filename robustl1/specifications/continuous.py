"""A problem whose peak-to-peak gains are those of continuous time.

Every other term keeps its meaning on the sampled loop.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustl1.analysis.between_samples import (
    ACCURACY,
    NOTABLE,
    BetweenSamples,
    Goal,
    PeakBounds,
    PeakMeter,
    excess_caution,
    unproved_loop,
)
from robustl1.analysis.chords import PhaseGains
from robustl1.errors import OptionError
from robustl1.search import Candidate, Score
from robustl1.specifications.algebra import Limit
from robustl1.specifications.gains import InitialStateTerm, PeakTerm
from robustl1.specifications.margins import MarginTerm
from robustl1.specifications.problem import Measurement, Problem, Values, total
from robustl1.specifications.terms import Term
from robustl1.systems.extension import integrating_weights
from robustl1.systems.lifting import LiftedPeriod, LiftedPlant, Parts
from robustl1.systems.realization import Array, Realization


def is_peak(term: Term) -> bool:
    """Whether a term is an l1 norm of the user's channels. An integrated error is not."""
    return type(term) is PeakTerm


def needs_samples(problem: Problem, lifted: Sequence[Term]) -> bool:
    """Whether a term that is not ``lifted`` reads channels of the sampled plant."""
    terms = (problem.stated or problem).terms
    return any(term not in lifted and not isinstance(term, MarginTerm) for term in terms)


def sampled_terms_note(problem: Problem) -> tuple[str, ...]:
    """The note on the terms that ``between_samples=True`` leaves as they are, if there are any."""
    names = ", ".join(dict.fromkeys(term.name for term in problem.terms if not is_peak(term)))
    return (f"Measured on the sampled loop, not in continuous time: {names}.",) * bool(names)


def check_liftable(problem: Problem) -> None:
    """Raise an error unless a problem can be stated on a lifted plant."""
    plant = problem.plant.user
    assert plant.continuous is not None
    if plant.continuous.delays and any(isinstance(t, InitialStateTerm) for t in problem.terms):
        raise OptionError(
            "InitialStateGain speaks of the states of the sampled plant, and a plant with delays "
            "has others once the time between samples counts. Leave InitialStateGain out, or "
            "replace the delays with pade(order)."
        )
    if integrating_weights(plant) is not None:
        raise unproved_loop()


def peak_goals(problem: Problem, peaks: Sequence[Term], accuracy: float) -> list[Goal]:
    """What to measure for some peak gains. One that counts as cancelled needs no digits."""
    sizes = problem.negligible * np.maximum(*problem.plant.user.channel_sizes)
    return [
        Goal(t.rows, _weights(t, sizes), accuracy, sizes[np.ix_(t.rows, t.cols)].max())
        for t in peaks
    ]


def peak_values(peaks: Sequence[Term], gains: PhaseGains) -> dict[Term, float]:
    """The values of some peak gains."""
    return {term: gains.peak(term.rows, _weights(term, gains.values)) for term in peaks}


def _weights(term: Term, gains: Array) -> Array:
    return np.bincount(term.cols, minlength=gains.shape[1]).astype(float)


def on_lifted(
    problem: Problem, lifted: LiftedPlant, peaks: Sequence[Term], counts: tuple[int, int]
) -> Problem:
    """The problem on a lifted plant. It has the same controllers, and no higher gains.

    So many leading errors and disturbances are those of continuous time, which ``peaks`` read. Any
    others are the sampled plant's.
    """
    stated = problem.stated or problem

    def channels(term: Term) -> Iterator[tuple[int, ...]]:
        for owners, count, own in zip(lifted[1:], counts, (term.rows, term.cols), strict=True):
            parts = np.flatnonzero(np.isin(owners[:count], own))
            yield tuple((parts if term in peaks else count + np.array(own, dtype=int)).tolist())

    moved = {
        term: replace(term, **dict(zip(("rows", "cols"), channels(term), strict=True)))  # type: ignore[arg-type]
        for term in stated.terms
    }
    return stated.with_terms(lifted.like(stated.plant), moved).placed()


def tightened_limits(lifted: Measurement, true: Measurement, room: float) -> tuple[Limit, ...]:
    """A lifted problem's limits, lowered by what it misses of one loop's gains and by ``room``."""
    limits = []
    for limit, whole in zip(lifted.problem.limits, true.problem.limits, strict=True):
        value, share = total(whole.terms, true.values), 1.0
        if value and any(is_peak(term) for _, term in whole.terms):
            share = min(1.0, total(limit.terms, lifted.values) / value) * (1 - room)
        limits.append(replace(limit, bound=share * limit.bound, scale=share * limit.scale))
    return tuple(limits)


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousMeasurement(Measurement):
    """A measurement whose peak gains are the upper ones of ``bounds``."""

    bounds: PeakBounds
    accuracy: float


class ContinuousPeaks:
    """Measures the peak gains of a problem on the plant that it was sampled from.

    With ``design``, it can also state the problem on a lifted plant.
    """

    def __init__(self, problem: Problem, *, design: bool = False) -> None:
        plant = problem.plant.continuous
        assert plant is not None
        self.problem, self._peaks = problem, [term for term in problem.terms if is_peak(term)]
        others = design and needs_samples(problem, self._peaks)
        self.lifted = LiftedPeriod(
            plant,
            free=sorted({col for term in self._peaks for col in term.cols}),
            watched=sorted({row for term in self._peaks for row in term.rows}),
            held=range(plant.nw * others),
            sampled=range(plant.nz * others),
        )
        self.meter = PeakMeter(self.lifted)
        #: How far above the truth a measured gain may be
        self.accuracy = ACCURACY

    def goals(self, accuracy: float) -> list[Goal]:
        """Every peak gain."""
        return peak_goals(self.problem, self._peaks, accuracy)

    def _values(self, gains: PhaseGains) -> dict[Term, float]:
        return peak_values(self._peaks, gains)

    def _bounds(self, K: Realization) -> PeakBounds | None:
        goals = self.goals(self.accuracy)
        return self.meter.measure(K, lambda _: goals)

    def measure(self, K: Realization, sampled: Measurement) -> ContinuousMeasurement | None:
        """The measurement of one of the problem's controllers, given that at the samples."""
        if (bounds := self._bounds(self.problem.plant.user_controller(K))) is None:
            return None
        values = {**sampled.values, **self._values(bounds.upper)}
        return ContinuousMeasurement(
            self.problem, values, sampled.loop, sampled.floor, bounds=bounds, accuracy=self.accuracy
        )

    def score(self, candidate: Candidate, sampled: Score | None) -> Score | None:
        """The same, from one verifier's answer to another's."""
        if sampled is None or sampled.value == np.inf:
            return sampled
        measurement = self.measure(candidate.controller, sampled.measurement)
        return None if measurement is None else measurement.score

    def on_parts(self, parts: Parts) -> Problem:
        """The problem on a lifted plant."""
        lifted, sampled, held = parts.plant(self.lifted), self.lifted.sampled, self.lifted.held
        rows = [*range(len(sampled), len(lifted.errors))]
        cols = [*range(len(held), len(lifted.disturbances))]
        arranged = lifted.arranged(rows + sampled, cols + held)
        return on_lifted(self.problem, arranged, self._peaks, (len(rows), len(cols)))

    def report(
        self, K: Realization, achieved: Sequence[float], gamma: float, remedy: str
    ) -> BetweenSamples:
        """The objective of the user's controller, whose terms have ``achieved`` at the samples."""
        if (bounds := self._bounds(K)) is None:
            raise unproved_loop()
        objective = self.problem.objective
        sampled = {term: value for (_, term), value in zip(objective, achieved, strict=False)}
        found = self.summed(bounds, sampled)
        names = self.problem.plant.user.w_names
        cautions = excess_caution(self.lifted, found.value, gamma, names, remedy)
        upper = self._values(bounds.upper)
        exceeded = [
            f"{c.name} can reach {total(c.terms, upper):.4g}, against its limit of {c.bound:g}"
            for c in self.problem.limits
            if all(is_peak(term) for _, term in c.terms)
            and total(c.terms, upper) > NOTABLE * c.bound
        ]
        if exceeded:
            cautions += (f"Between samples {'; '.join(exceeded)}." + f" {remedy}" * (not cautions),)
        return replace(found, cautions=cautions)

    def summed(self, bounds: PeakBounds, sampled: Values) -> BetweenSamples:
        """The objective, with the values at the samples for its terms that are no peak gains."""
        value, least = (
            total(self.problem.objective, {**sampled, **self._values(gains)})
            for gains in (bounds.upper, bounds.lower)
        )
        return BetweenSamples(value, least, bounds)
