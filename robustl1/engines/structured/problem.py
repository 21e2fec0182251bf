"""A problem to specifications for a fixed structure, on one plant or several.

The structure's integrators are made states of each plant, and their sums further measurements.
Everything that the structure sees is in the user's units.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as sla

from robustl1.errors import OptionError, PlantError
from robustl1.specifications.problem import Measurement, Problem, state_problem
from robustl1.systems.integral_action import Integrator, split_integrators
from robustl1.systems.modes import minimal
from robustl1.systems.plant import Plant
from robustl1.systems.rank import PROBE_POINTS
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import stable_feedback
from robustl1.tuning import Blocks, FixedStructure, Placed, TunableLaw, TunedPlant, smoothed_problem

# Two controllers are the same if their responses differ by less than this share.
_SAME = 1e-7


@dataclass(frozen=True, eq=False)
class Scenario:
    """One plant's problem, with the structure's integrators."""

    problem: Problem
    name: str
    #: The values of a physical model that give this plant.
    values: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def unstructured(self) -> Problem:
        """The same problem for all controllers."""
        assert self.problem.stated is not None
        return self.problem.stated.placed()

    def _with_sums(self, system: Realization) -> Realization:
        """An extended plant in the user's units, with the sums after the measurements."""
        plant = self.problem.plant
        assert plant.integrator is not None
        first, units = system.order - plant.integrator.order, plant.units.sensors
        sums = units[plant.integrator.pivots, None] * np.eye(system.order)[first:]
        C = np.vstack([system.C, sums])
        C[len(system.C) - plant.nmeas : len(system.C), first:] = 0.0
        return Realization(system.A, system.B, C, np.pad(system.D, ((0, len(sums)), (0, 0))))

    @cached_property
    def _given(self) -> Realization:
        return self._with_sums(self.problem.plant.given)

    def close(self, K: Realization) -> Realization | None:
        """The loop with the controller of a law, or ``None`` unless it is proved to be stable."""
        return stable_feedback(self._given, K, True)

    def radius(self, K: Realization) -> float:
        """The largest modulus of a pole of that loop, stable or not."""
        try:
            return self._given.lft(K).radius
        except np.linalg.LinAlgError:
            return math.inf

    def measure(self, K: Realization) -> Measurement | None:
        """What that loop achieves."""
        loop = self.close(K)
        return None if loop is None else self.problem.measure(loop)

    def tuned(self, gamma: float) -> TunedPlant:
        """The plant for a tuner, if the objective is about ``gamma``."""
        plant = self.problem.exposed
        units = replace(plant.units, states=np.ones(plant.system.order))
        objective = replace(smoothed_problem(self.problem), initial_states=False)
        emphasis = objective.emphasis((plant.nz, plant.nw), gamma)
        return TunedPlant(self._with_sums(units.inverse.plant(plant.system)), objective, emphasis)


class StructuredProblem:
    """The structure and the specifications. ``first`` sets the shape and the units."""

    def __init__(self, first: Plant, structure: Any, minimize: Any, subject_to: Any) -> None:
        self.first, self._specifications = first, (minimize, subject_to)
        self.structure = structure
        needed = state_problem(first, minimize, subject_to).placed().plant.integrator
        needed = needed or Integrator(np.zeros((0, first.nmeas)), [])
        self.parts = _check_structure(structure, first)
        self.law: TunableLaw
        if isinstance(structure, FixedStructure):
            count, shape = structure._integrators(needed.order), (first.ncon, first.nmeas)
            self._integrator = needed if count == needed.order else _on(range(count), first.nmeas)
            self.law = structure._law(shape, count, self.period)
        else:
            self._integrator, self.law = self._decentralized(np.abs(needed.rows).sum(axis=0) > 0)

    @property
    def period(self) -> float:
        """The sample time, or 1 if it is not specified."""
        return float(self.first.dt or 1.0)

    def _decentralized(self, summed: Array) -> tuple[Integrator, Blocks]:
        """A block integrates its measurement if it always does, or if it can and must."""
        blocks, pivots, (ncon, nmeas), total = [], list[int](), (0, 0), self.first.nmeas
        for part in self.parts:
            shape = part._shape or (1, 1)
            controls = list(range(ncon, ncon := ncon + shape[0]))
            seen = list(range(nmeas, nmeas := nmeas + shape[1]))
            count = part._integrators(int(summed[seen].sum()))
            sums = [total + len(pivots) + k for k in range(count)]
            blocks.append(Placed(part._law(shape, count, self.period), controls, seen + sums))
            pivots += seen[:count]
        return _on(pivots, total), Blocks(blocks, (ncon, total + len(pivots)))

    def scenario(
        self, plant: Plant, name: str, values: Mapping[str, Any] | None = None
    ) -> Scenario:
        """The problem on one plant."""
        first = self.first
        counts = [(p.nz, p.nw, p.nmeas, p.ncon) for p in (plant, first)]
        if counts[0] != counts[1]:
            raise PlantError(
                f"{name} has (errors, disturbances, measurements, controls) = {counts[0]}, but "
                f"the first plant has {counts[1]}. Give every plant the same channels."
            )
        plant = plant.in_units(replace(first.units, states=plant.units.states))
        stated = state_problem(replace(plant, dt=first.dt), *self._specifications)
        return Scenario(stated.placed(self._integrator), name, values or {})

    @cached_property
    def _rows(self) -> Array:
        """The combinations of the user's measurements that are summed."""
        units, integrator = self.first.units.sensors, self._integrator
        return units[integrator.pivots, None] * integrator.rows / units

    def controller(self, theta: Array) -> Realization:
        """The user's controller. Its first states are the sums."""
        return _whole(self.law.controller(theta), self._rows)

    def parameters(self, theta: Array) -> dict[str, Any]:
        """The gains by name. In a list, each name has the number of its block."""
        if not isinstance(self.law, Blocks):
            return self.parts[0]._named(theta, self.controller(theta))
        named: dict[str, Any] = {}
        each = zip(self.parts, self.law.blocks, self.law.parts(theta), strict=True)
        for number, (part, (law, _, seen), own) in enumerate(each):
            sums = sum(k >= self.first.nmeas for k in seen)
            K = _whole(law.controller(own), np.eye(sums, len(seen) - sums))
            named |= {f"{name}[{number}]": gain for name, gain in part._named(own, K).items()}
        return named

    def on_sums(self, K: Realization) -> Realization:
        """A user's controller as one of the measurements and the sums, if it has those."""
        if not (pivots := self._integrator.pivots):
            return K
        K, residue = split_integrators(K)
        B = np.pad(K.B, ((0, 0), (0, len(pivots))))
        return Realization(K.A, B, K.C, np.hstack([K.D, residue[:, pivots]]))

    def parameters_of(self, K: Realization) -> Array:
        """The parameters of the user's ``initial`` controller."""
        own = self.on_sums(K)
        theta = self.law.fitted(own if own.order <= self.law.order else minimal(own, True))
        if theta is not None:
            units = self.first.units
            wanted, found = (
                units.controller(s).evaluate(PROBE_POINTS) for s in (K, self.controller(theta))
            )
            if np.abs(found - wanted).max() <= _SAME * np.abs(wanted).max():
                return theta
        raise PlantError(
            f"initial is not of the structure {self.structure!r}. Pass a controller that is, or "
            "leave it out: the search needs no start."
        )


def _on(measurements: Sequence[int], nmeas: int) -> Integrator:
    return Integrator(np.eye(nmeas)[list(measurements)], list(measurements))


def _whole(K: Realization, rows: Array) -> Realization:
    count, nmeas = rows.shape
    A = sla.block_diag(np.eye(count), K.A)
    A[count:, :count] = K.B[:, nmeas:]
    B, C = np.vstack([rows, K.B[:, :nmeas]]), np.hstack([K.D[:, nmeas:], K.C])
    return Realization(A, B, C, K.D[:, :nmeas])


def _check_structure(structure: Any, plant: Plant) -> list[FixedStructure]:
    several, shape = isinstance(structure, list | tuple), (plant.ncon, plant.nmeas)
    parts = list(structure) if several else [structure]
    if not parts or not all(isinstance(part, FixedStructure) for part in parts):
        raise OptionError(
            'structure must be PID("pi"), StaticGain() or FixedOrder(2), for example, or a list '
            f"of such blocks, not {structure!r}."
        )
    shapes = [part._shape or ((1, 1) if several else shape) for part in parts]
    if (found := tuple(np.sum(shapes, axis=0).tolist())) != shape:
        raise OptionError(
            f"structure={structure!r} has {found[0]} control(s) and {found[1]} measurement(s), but "
            f"P has {shape[0]} and {shape[1]}. A PID, and a block in a list that has no pattern, "
            "has one of each. List one block a loop, or change nmeas and ncon. FixedOrder and "
            "StaticGain take any number of measurements for one control."
        )
    return parts
