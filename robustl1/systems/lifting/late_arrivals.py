"""The direct gain of a disturbance that reaches an error later than it reaches something else.

The controller may see such a disturbance coming, and offset it. So this gain does not simply add to
the rest. It is a finite impulse response beside the lifted plant, which jumps where the disturbance
arrives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy.linalg as sla

from robustl1.systems.lifting.curves import Flow
from robustl1.systems.realization import Array, Realization, krylov_rows

# The response is tabulated on a period that is halved this many times.
_TABLE_LEVEL = 12


@dataclass(frozen=True, eq=False)
class LateArrival:
    """One delayed path from a free input to a watched output, within the period of its arrival."""

    #: In periods
    delay: Fraction
    period: float
    #: Its impulse response is that of the path, without the delay.
    kernel: Realization
    #: The total variations of that response over one period, and of its derivative
    variations: tuple[float, float]

    @property
    def lags(self) -> int:
        """The number of periods in which it can arrive."""
        return math.ceil(self.delay) + 1

    def arrivals(self, spans: Sequence[tuple[Fraction, Fraction]]) -> tuple[Array, Array]:
        """For spans of the period: so many periods later each arrives, between these phases."""
        lags = [math.floor(start + self.delay) for start, _ in spans]
        phases = [[t + self.delay - k for t in span] for span, k in zip(spans, lags, strict=True)]
        return np.array(lags, dtype=int), np.array(phases, dtype=float).reshape(-1, 2)

    def pulses(self, phases: Array, spans: Sequence[tuple[Fraction, Fraction]]) -> Array:
        """The response at each phase to a unit pulse on each span, by the periods between."""
        lags, arrivals = self.arrivals(spans)
        ages = np.maximum(np.subtract.outer(phases, arrivals), 0.0)
        times, places = np.unique(ages, return_inverse=True)
        s = self.kernel
        F = np.block([[s.A, s.B], [np.zeros((1, s.order + 1))]])
        steps = sla.expm(F * self.period * times[:, None, None])[:, :-1, -1] @ s.C[0]
        response = np.zeros((len(phases), len(lags), self.lags))
        response[:, np.arange(len(lags)), lags] = steps[places].reshape(ages.shape) @ [1.0, -1.0]
        return response

    def tabulated(self, ages: Array) -> Array:
        """The impulse response after so many periods, along the chords of a fine table."""
        return np.interp(ages, np.linspace(0, 1, len(self._table)), self._table)

    @cached_property
    def _table(self) -> Array:
        s = self.kernel
        step = Flow(s.A, self.period).steps[_TABLE_LEVEL]
        rows, whole = krylov_rows(step, s.C, 1 << _TABLE_LEVEL)
        return (np.vstack([rows, s.C @ whole]) @ s.B)[:, 0]

    def chord_error(self, width: float) -> float:
        """The integral of the response's distance from the table's chords on cells this wide."""
        first, second = self.variations
        widths = width, math.ldexp(self.period, -_TABLE_LEVEL)
        return sum(min(d * first / 2, d**2 * second / 8) for d in widths)

    def shift_error(self, step: float) -> float:
        """The same for the response as a function of the phase, across its jump, in such steps."""
        return step * (abs(self._table[0]) + self.variations[0]) / 2
