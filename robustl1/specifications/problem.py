"""An objective and limits, checked against a plant."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.search import Candidate, Score
from robustl1.specifications.algebra import Constraint, Limit, Objective
from robustl1.specifications.gains import PeakGain
from robustl1.specifications.margins import DelayLimit
from robustl1.specifications.placing import place
from robustl1.specifications.table import Specification, SpecificationTable
from robustl1.specifications.terms import Loop, Signals, Term, Terms
from robustl1.systems.extension import integrating_weights, with_disturbances
from robustl1.systems.integral_action import Integrator
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

# What rounding alone leaves of a channel that a gain of 1e8 cancels
NEGLIGIBLE = 1e-8

#: The value of every term, on one loop or in one program.
Values = Mapping[Term, float]


def total(terms: Terms, values: Values) -> float:
    """The weighted sum of some terms."""
    return float(sum(weight * values[term] for weight, term in terms))


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize a sum of terms over the stabilizing controllers that keep some limits."""

    plant: Plant
    objective: Terms
    limits: tuple[Limit, ...]
    #: A channel this far below its size without feedback counts as cancelled.
    negligible: float = field(default=NEGLIGIBLE, kw_only=True)
    #: The problem on the user's own plant, if this one was `placed` from it.
    stated: Problem | None = field(default=None, kw_only=True)

    def placed(self, integrator: Integrator | None = None) -> Problem:
        """The problem on a plant with the channels and integrators that its terms need."""
        plant, placed = place(self.plant, self.terms, integrator)
        return replace(self.with_terms(plant, placed), stated=self)

    def with_terms(self, plant: Plant, others: Mapping[Term, Term]) -> Problem:
        """The problem on another plant, on which some terms have other channels."""

        def moved(terms: Terms) -> Terms:
            return tuple((weight, others.get(term, term)) for weight, term in terms)

        limits = tuple(replace(c, terms=moved(c.terms)) for c in self.limits)
        return Problem(plant, moved(self.objective), limits)

    @property
    def terms(self) -> list[Term]:
        """Every term of the objective and of the limits."""
        sums = [self.objective, *(limit.terms for limit in self.limits)]
        return [term for terms in sums for _, term in terms]

    @property
    def rows(self) -> list[int]:
        """The errors that some term reads."""
        return sorted({row for term in self.terms for row in term.rows})

    @property
    def cols(self) -> list[int]:
        """The disturbances, and initial states, that some term reads."""
        return sorted({col for term in self.terms for col in term.cols})

    @cached_property
    def exposed(self) -> Plant:
        """The plant that has every channel of `rows` and `cols`.

        An initial state acts as an impulse of a further disturbance, which enters wherever the
        state does.
        """
        plant, nw = self.plant, self.plant.nw
        if self.cols[-1] < nw:
            return plant
        s, units = plant.system, plant.units.state_factors(plant.system.order)
        return with_disturbances(plant, s.A / units, s.C / units, "initial")[0]

    def verify(self, K: Realization, start: Sequence[Realization] = ()) -> Measurement | None:
        """Measure a controller that first follows ``start``; ``None`` unless it stabilizes."""
        loop = self.plant.close(K)
        steps = [self.plant.loop(step) for step in start]
        return None if loop is None else self.measure(loop, steps)

    def measure(self, loop: Realization, start: Sequence[Realization] = ()) -> Measurement:
        """Measure every term over infinite time, on a stable loop from `Plant.close`."""
        whole = Loop(loop, tuple(start))
        measurement = Measurement(self, {term: term.measure(whole) for term in self.terms}, whole)
        return replace(measurement, floor=self._floor(loop, measurement.objective))

    def score(self, candidate: Candidate) -> Score | None:
        """The `Verifier` of this problem. An origin with a ``start`` makes a time-varying law."""
        measurement = self.verify(candidate.controller, getattr(candidate.origin, "start", ()))
        return None if measurement is None else measurement.score

    @cached_property
    def _open_sizes(self) -> list[tuple[float, Array]]:
        """For each term of the objective: the size of its open loop, and of each channel."""
        direct, through = self.exposed.channel_sizes
        blocks = [np.ix_(term.rows, term.cols) for _, term in self.objective]
        return [
            (direct[block].max() or through[block].max(), np.maximum(direct, through)[block])
            for block in blocks
        ]

    @property
    def notes(self) -> list[str]:
        """What a lower bound for this problem takes for granted."""
        notes, integrator = [], self.plant.integrator
        if any(isinstance(limit, DelayLimit) for limit in self.limits):
            notes.append(
                "DelayMargin is held by a sufficient condition, so the table shows less than the "
                "true margin. The lower bound is for the controllers that meet that condition."
            )
        # Other integrators might serve as well, and for a weight, so might those of the plant.
        if (
            integrator is not None
            and integrator.order
            and (self.plant.nmeas > 1 or integrating_weights(self.plant.user))
        ):
            names = self.plant.outputs[self.plant.nz :]
            summed = ", ".join(names[j] for j in np.flatnonzero(integrator.rows.any(axis=0)))
            notes.append(
                f"The controller has {integrator.order} integrator(s) on {summed}, and the lower "
                "bound is for the controllers that have those."
            )
        return notes

    @property
    def scale(self) -> float:
        """The size that the objective has without feedback. No other channel counts."""
        sizes = zip(self.objective, self._open_sizes, strict=True)
        return float(sum(weight * size for (weight, _), (size, _) in sizes))

    def _floor(self, loop: Realization, objective: float) -> float:
        """The objective that counts as zero on a loop.

        Every channel must be negligible against its own size, so that a large channel that is
        cancelled does not hide a small one that is not.
        """
        pairs = list(zip(self.objective, (sizes for _, sizes in self._open_sizes), strict=True))
        least = min(w * sizes[sizes > 0].min(initial=math.inf) for (w, _), sizes in pairs)
        finest, coarsest = self.negligible * min(least, self.scale), self.negligible * self.scale
        if not finest < objective <= coarsest:
            return finest
        first = loop.order + 1
        for (_, term), sizes in pairs:
            if max(term.cols) < self.plant.nw:
                response = loop.select(list(term.rows), list(term.cols)).impulse(first)
                if np.any((np.abs(response).max(axis=2) > self.negligible * sizes) & (sizes > 0)):
                    return finest
        return coarsest


@dataclass(frozen=True, eq=False)
class Measurement:
    """What one loop achieves."""

    problem: Problem
    values: Values
    loop: Loop | None = None
    #: An objective this small counts as zero.
    floor: float = 0.0

    @property
    def score(self) -> Score:
        """The same, for the incumbent."""
        return Score(self.objective, self, self.feasible, self.floor)

    @property
    def objective(self) -> float:
        """The value of the objective."""
        return total(self.problem.objective, self.values)

    @property
    def exceeded(self) -> list[Limit]:
        """The limits that do not hold."""
        limits = self.problem.limits
        return [c for c in limits if not total(c.terms, self.values) <= c.bound + c.slack]

    @property
    def exceeded_values(self) -> dict[Limit, float]:
        """The values of the limits that do not hold."""
        return {limit: total(limit.terms, self.values) for limit in self.exceeded}

    @property
    def usage(self) -> float:
        """The largest ratio of a limited value to its limit."""
        limits = self.problem.limits
        excesses = ((total(c.terms, self.values) - c.bound) / c.scale for c in limits)
        return max(0.0, 1 + max(excesses, default=-1.0))

    @property
    def feasible(self) -> bool:
        """Whether every limit holds."""
        return not self.exceeded

    def table(self, program: Values | None = None) -> SpecificationTable:
        """What a result shows; ``program`` has the values within a horizon that was given."""
        exceeded = self.exceeded
        constraints: dict[object, list[Limit]] = {}
        for limit in self.problem.limits:
            constraints.setdefault(limit.source or limit, []).append(limit)

        def row(name: str, sums: list[Terms], shown: Any = float, **fields: Any) -> Specification:
            def largest(values: Values) -> float:
                return shown(max(total(terms, values) for terms in sums))

            within = None if program is None else largest(program)
            return Specification(
                name=name, achieved=largest(self.values), program_value=within, **fields
            )

        rows = [
            row(term.name, [((1.0, term),)], weight=weight, limit=None, met=True)
            for weight, term in self.problem.objective
        ]
        for own in constraints.values():
            first = own[0]
            name, met = first.source[1] if first.source else first.name, not {*own} & {*exceeded}
            sums, bound = [c.terms for c in own], first.shown(first.bound)
            rows.append(row(name, sums, first.shown, weight=None, limit=bound, met=met))
        return SpecificationTable(rows)


def plant_signals(plant: Plant) -> Signals:
    """The names against which specifications for a plant are resolved."""
    sizes = np.maximum(*plant.channel_sizes)
    return Signals(plant.z_names, plant.w_names, plant.states, plant.dt, sizes)


def check_problem(plant: Plant, minimize: Any = None, subject_to: Any = ()) -> Problem:
    """Check ``minimize`` and ``subject_to``. The default objective is the whole l1 norm.

    The modes of ``plant`` are checked here, since an integrating weight may be among them.
    """
    return state_problem(plant, minimize, subject_to).placed()


def state_problem(plant: Plant, minimize: Any, subject_to: Any) -> Problem:
    """The problem on the user's own plant, before it is `Problem.placed`."""
    signals = plant_signals(plant)
    if minimize is None:
        minimize = PeakGain()
    if not isinstance(minimize, Objective):
        advice = " Pass constraints as subject_to." if isinstance(minimize, Constraint) else ""
        raise OptionError(
            "minimize must be a gain or a weighted sum of gains, such as "
            f'PeakGain("e") + 0.1 * H2Gain("u"), not {minimize!r}.{advice}'
        )
    objective = minimize._terms(signals)
    if not objective:
        raise OptionError(f"minimize={minimize!r} has no positive weight. Give a gain one.")
    several = isinstance(subject_to, Iterable) and not isinstance(subject_to, str)
    limits = []
    for i, entry in enumerate(
        options.listed("subject_to", subject_to)
        if several
        else []
        if subject_to is None
        else [subject_to]
    ):
        if not isinstance(entry, Constraint):
            options.check_table(f"subject_to[{i}]", entry)
            raise OptionError(
                f'subject_to[{i}] must be a limit such as PeakGain("u") <= 2, or an Envelope, '
                f"not {entry!r}."
            )
        own = entry._limits(signals)
        limits += [replace(c, source=(i, repr(entry))) for c in own] if len(own) > 1 else own
    return Problem(plant, objective, tuple(c for c in limits if c.terms and c.bound < math.inf))
