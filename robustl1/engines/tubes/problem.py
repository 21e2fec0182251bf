"""A time-varying plant with boxes and limits, in units that do not depend on the user's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustl1.analysis.l1 import ROUND_UP
from robustl1.engines.tubes.response import AffineGains, BoxCases
from robustl1.search import Score
from robustl1.systems.plant import Plant
from robustl1.systems.rank import has_parallel_inputs
from robustl1.systems.realization import Array
from robustl1.systems.units import Units

#: The signals that can have limits, in the order of every list of ranges.
GROUPS = "state_limits", "control_limits", "error_limits"
#: By how much rounding errors may exceed a limit, relative to the signal's largest one.
SLACK = 1e-7
# An error this far below its own size without control counts as zero. A solver leaves as much.
_NEGLIGIBLE = 1e-6
# So many first values of a signal without feedback give its size: later ones only pile up.
_FIRST_VALUES = 5
# A response this far below what it would be without cancellation is a zero that rounding hides.
_CANCELLED = 1e-13


class TubeMeasurement(NamedTuple):
    """The ranges that a law keeps, and its largest relative excess over a limit."""

    ranges: list[Array]
    excess: float


@dataclass(frozen=True, eq=False)
class TubeProblem:
    """Minimize the largest size of some errors. All but ``w`` and ``z`` is in the steps' units."""

    steps: tuple[Plant, ...]
    box: BoxCases
    #: For each of `GROUPS`, (2, signals, time).
    limits: tuple[Array, ...]
    #: For each of `GROUPS`, the size of each signal's limits, as a column.
    limit_sizes: tuple[Array, ...]
    #: Which errors count at which step.
    minimized: Array
    #: The size of each error without control, as a column; 0 if nothing disturbs it.
    error_sizes: Array

    @staticmethod
    def of(
        steps: Sequence[Plant], box: BoxCases, limits: Sequence[Array], minimized: Array
    ) -> TubeProblem:
        """Scale a problem whose box and limits are in the user's units."""
        largest = [np.where(np.isfinite(c), np.abs(c), 0.0).max(axis=(0, 2)) for c in limits]
        units, errors, reached = _natural_units(steps, box, largest)
        scaled = {id(step): step for step in steps}
        scaled = {key: step.in_units(units) for key, step in scaled.items()}
        factors = units.states, units.controls, np.ones(len(errors))
        natural = units.states, units.controls, _first_positive(errors, reached)
        sizes = zip(largest, natural, factors, strict=True)
        return TubeProblem(
            tuple(scaled[id(step)] for step in steps),
            replace(box, x=box.x / units.states[:, None]),
            tuple(c / factor[:, None] for c, factor in zip(limits, factors, strict=True)),
            tuple((_first_positive(own, size) / factor)[:, None] for own, size, factor in sizes),
            minimized,
            errors[:, None],
        )

    @cached_property
    def has_parallel_sensors(self) -> bool:
        """Whether some measurements differ, but by too little for a program to use."""
        sensing = (s.system.select(slice(s.nz, None)) for s in dict.fromkeys(self.steps))
        return any(has_parallel_inputs(system.T) for system in sensing)

    @property
    def scale(self) -> float:
        """A first guess at the size of the objective."""
        counted = self.minimized.any(axis=1)
        return float(self.error_sizes[counted].max() or self.limit_sizes[2][counted].max())

    @property
    def error_units(self) -> Array:
        """A size of each error that matters to its limits or to the objective, as a column."""
        counted = self.minimized.any(axis=1, keepdims=True)
        limited = np.reshape(np.isfinite(self.limits[2]).any(axis=(0, 2)), (-1, 1))
        units = np.minimum(np.where(limited, self.limit_sizes[2], np.inf), self.scale)
        return np.where(counted, units, self.limit_sizes[2])

    def in_user_units(self, ranges: Sequence[Array]) -> list[Array]:
        """Ranges or limits of the three groups, as the user counts them."""
        units = self.steps[0].units
        return [ranges[0] * units.states[:, None], ranges[1] * units.controls[:, None], ranges[2]]

    def score(self, law: AffineGains) -> Score | None:
        """Measure a law; ``None`` if its ranges cannot be computed."""
        ranges, sides = self.box.ranges(self.steps, law), np.array([-1, 1])[:, None, None]
        if not all(np.isfinite(reached).all() for reached in ranges):
            return None
        excess = max(
            float((sides * (reached - limit) / size).max())
            for reached, limit, size in zip(ranges, self.limits, self.limit_sizes, strict=True)
        )
        peaks = np.abs(ranges[2] * self.minimized).max(axis=(0, 2))
        value, measurement = float(peaks.max()) * ROUND_UP, TubeMeasurement(ranges, excess)
        return Score(value, measurement, excess <= SLACK, self._floor(peaks))

    def _floor(self, peaks: Array) -> float:
        """Every error must be negligible against its own size, not against another's."""
        sizes = self.error_sizes[:, 0] * self.minimized.any(axis=1)
        if np.all((peaks <= _NEGLIGIBLE * sizes) | (sizes == 0)):
            return _NEGLIGIBLE * self.scale
        return _NEGLIGIBLE * float(sizes[sizes > 0].min())


def _natural_units(
    steps: Sequence[Plant], box: BoxCases, largest: Sequence[Array]
) -> tuple[Units, Array, Array]:
    """Units in which the box, and a control, move each signal by about 1.

    Also returns the size of each error from the box alone, and from such controls.
    """
    first, count = steps[0], len(steps)
    n, nz, nw, ncon = first.system.order, first.nz, first.nw, first.ncon
    idle = _open_loop(steps, box.x, box.w, slice(nw))
    pulses = np.eye(ncon * count).reshape(ncon, count, -1)
    effects = np.column_stack(
        [
            _open_loop(steps, np.zeros((n, count)), pulses[:, :, own], slice(nw, None))
            for own in np.arange(ncon * count).reshape(ncon, count)
        ]
    )
    # A signal that the box leaves at rest is as large as its limits ask.
    sizes = np.where(idle > 0, idle, np.concatenate([largest[0], largest[2], 0 * idle[n + nz :]]))
    ratios = effects[: n + nz] / np.where(sizes > 0, sizes, np.inf)[: n + nz, None]
    useful = np.array([1 / np.median(r[r > 0]) if r.any() else 0.0 for r in ratios.T])
    capped = np.where(largest[1] > 0, np.minimum(useful, largest[1]), useful)
    controls = _first_positive(capped, largest[1])
    reached = np.maximum(sizes, effects @ controls)
    states, sensors = (_first_positive(part) for part in (reached[:n], reached[n + nz :]))
    units = Units(*(2 ** np.round(np.log2(part)) for part in (controls, sensors, states)))
    return units, idle[n : n + nz], reached[n : n + nz]


def _open_loop(steps: Sequence[Plant], x: Array, inputs: Array, cols: slice) -> Array:
    """The typical absolute sum over some cases of each state and output, in the user's units.

    Growth is divided out of an unstable plant, since a law will stop it.
    """
    sums = []
    for t, step in enumerate(steps):
        s, growth = step.given, max(1.0, step.system.radius)
        rows = np.block([[s.A / growth, s.B[:, cols]], [s.C, s.D[:, cols]]])
        now = np.vstack([x, inputs[:, t]])
        signals = rows @ now
        signals *= np.abs(signals) > _CANCELLED * (np.abs(rows) @ np.abs(now))
        sums.append(np.abs(signals).sum(axis=1))
        if t == 0:
            sums[0][: len(x)] += np.abs(x).sum(axis=1)
        x = signals[: len(x)]
    first = [h[h > 0][:_FIRST_VALUES] for h in np.transpose(sums)]
    return np.array([np.median(values) if len(values) else 0.0 for values in first])


def _first_positive(*choices: Array) -> Array:
    """For each entry, the first choice that is positive, or else 1."""
    return np.select([choice > 0 for choice in choices], choices, 1.0)
