"""An objective and limits, checked against a plant."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robustl1.errors import OptionError
from robustl1.specifications.algebra import Constraint, Limit, Objective
from robustl1.specifications.gains import PeakGain
from robustl1.specifications.table import Specification, SpecificationTable
from robustl1.specifications.terms import Loop, Signals, Term, Terms
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization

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
        s = plant.system
        B, D = (np.hstack([M[:, :nw], new, M[:, nw:]]) for M, new in ((s.B, s.A), (s.D, s.C)))
        inputs = (*plant.w_names, *plant.states, *plant.inputs[nw:])
        return replace(plant, system=Realization(s.A, B, s.C, D), inputs=inputs)

    def verify(self, K: Realization, start: Sequence[Realization] = ()) -> Measurement | None:
        """Measure a controller that first follows ``start``; ``None`` unless it stabilizes."""
        loop = self.plant.close(K)
        steps = [self.plant.system.lft(step) for step in start]
        return None if loop is None else self.measure(loop, steps)

    def measure(self, loop: Realization, start: Sequence[Realization] = ()) -> Measurement:
        """Measure every term over infinite time, on a stable loop from `Plant.close`."""
        whole = Loop(loop, tuple(start))
        return Measurement(self, {term: term.measure(whole) for term in self.terms})


@dataclass(frozen=True, eq=False)
class Measurement:
    """What one loop achieves."""

    problem: Problem
    values: Values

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
    def feasible(self) -> bool:
        """Whether every limit holds."""
        return not self.exceeded

    def table(self, program: Values | None = None) -> SpecificationTable:
        """What a result shows; ``program`` has the values within a horizon that was given."""
        exceeded = self.exceeded

        def row(name: str, terms: Terms, weight: float | None, limit: Limit | None) -> Any:
            return Specification(
                name=name,
                weight=weight,
                limit=None if limit is None else limit.bound,
                achieved=total(terms, self.values),
                program_value=None if program is None else total(terms, program),
                met=limit not in exceeded,
            )

        return SpecificationTable(
            [row(term.name, ((1.0, term),), w, None) for w, term in self.problem.objective]
            + [row(limit.name, limit.terms, None, limit) for limit in self.problem.limits]
        )


def check_problem(plant: Plant, minimize: Any = None, subject_to: Any = ()) -> Problem:
    """Check ``minimize`` and ``subject_to``. The default objective is the whole l1 norm."""
    signals = Signals(plant.z_names, plant.w_names, plant.states, plant.dt)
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
        subject_to if several else [] if subject_to is None else [subject_to]
    ):
        if not isinstance(entry, Constraint):
            raise OptionError(
                f'subject_to[{i}] must be a limit such as PeakGain("u") <= 2, or an Envelope, '
                f"not {entry!r}."
            )
        limits.append(entry._limit(signals))
    return Problem(plant, objective, tuple(c for c in limits if c.terms and c.bound < math.inf))
