"""The discrete plant in which disturbances are constant on parts of the period.

Its errors are watched at a few phases only. So under any controller, none of its peak gains exceeds
that of continuous time, and its optimum is a lower bound for all controllers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from robustl1.systems.channels import signal_names
from robustl1.systems.lifting.channels import LiftedChannels
from robustl1.systems.lifting.curves import CurveCell, Point
from robustl1.systems.lifting.period import LiftedPeriod
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.units import Units


class LiftedPlant(NamedTuple):
    """A plant, and for each of its errors and disturbances the user's that it is a part of."""

    system: Realization
    errors: Array
    disturbances: Array

    def arranged(self, rows: list[int], cols: list[int]) -> LiftedPlant:
        """The plant with these of its errors and disturbances, in turn."""
        outputs, inputs = self.system.shape
        system = self.system.select(
            [*rows, *range(len(self.errors), outputs)],
            [*cols, *range(len(self.disturbances), inputs)],
        )
        return LiftedPlant(system, self.errors[rows], self.disturbances[cols])

    def like(self, sampled: Plant) -> Plant:
        """The same as a checked plant, whose controllers are those of the user's sampled plant."""
        errors = _numbered(sampled.z_names, self.errors)
        inputs = _numbered(sampled.w_names, self.disturbances)
        units, states = sampled.units, sampled.states
        if sampled.continuous and sampled.continuous.delays:
            own = Units.of(self.system, sampled.nmeas, sampled.ncon, True).states
            units, states = replace(units, states=own), tuple(signal_names("x", len(own)))
        names = (*inputs, *sampled.inputs[sampled.nw :]), (*errors, *sampled.outputs[sampled.nz :])
        system = units.plant(self.system)
        return Plant(system, sampled.nmeas, sampled.ncon, sampled.dt, *names, states, units)


def _numbered(names: Sequence[str], owners: Array) -> list[str]:
    """A name for each part of a signal."""
    return [f"{names[own]}_{np.sum(owners[:k] == own)}" for k, own in enumerate(owners)]


@dataclass(frozen=True)
class Parts:
    """The phases of each watched output, and the cells of each free input."""

    phases: tuple[tuple[Point, ...], ...]
    cells: tuple[tuple[CurveCell, ...], ...]

    @staticmethod
    def fewest(lifted: LiftedPeriod) -> Parts:
        """Each piece of the period as a whole, watched at its end and after any jump."""
        phases = [
            [Point(cell.piece, Fraction(end)) for cell in curve.whole for end in (0, 1)]
            for curve in lifted.output_curves
        ]
        return Parts(
            tuple(
                tuple(own[:1] if lifted.is_constant(i) else own if lifted.jumps(i) else own[1::2])
                for i, own in enumerate(phases)
            ),
            tuple(tuple(curve.whole) for curve in lifted.input_curves),
        )

    def plant(self, lifted: LiftedPeriod) -> LiftedPlant:
        """The plant, in which the sampled errors and the held disturbances come first.

        One further input of each disturbance stands for its worst direct effect.
        """
        channels, errors, inputs = LiftedChannels(lifted), [*lifted.sampled], [*lifted.held]
        direct = []
        for i, points in enumerate(self.phases):
            rows = [channels.output_at(i, point) for point in points]
            errors += [lifted.watched[i]] * len(rows)
            direct.append(
                lifted.direct_gains[i].lower(lifted.times(points)) + lifted.feedthrough[i]
            )
        gains, places = np.vstack([np.zeros((0, len(self.cells))), *direct]), {}
        for j, cells in enumerate(self.cells):
            own = [channels.pulse(j, cell) for cell in cells] + channels.sampled_values(j)
            if gains[:, j].any() or not own:
                places[j] = channels.column(np.zeros(lifted.base.order + len(lifted.base.D)))
            inputs += [lifted.free[j]] * (channels.shape[1] - len(inputs))
        system = channels.system()
        for j, place in places.items():
            system.D[len(lifted.sampled) : len(errors), place] = gains[:, j]
        for rows, columns, response in channels.late_responses():
            left, right = np.eye(system.shape[0])[:, rows], np.eye(system.shape[1])[columns]
            system += (
                Realization.static(left) @ Realization.fir(response) @ Realization.static(right)
            )
        return LiftedPlant(system, np.array(errors), np.array(inputs))
