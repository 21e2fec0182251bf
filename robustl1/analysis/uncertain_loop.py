"""The loop of a physical model and a fixed controller, as a function of a point in a box.

Every coordinate runs from -1 to 1. A real parameter has one. Unknown dynamics have one for each
entry of a gain, and one for the time by which they delay: for a bounded peak gain, signed delays
are the extreme systems. In continuous time a chain of equal lags stands in for the delay.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustl1.analysis.between_samples import whole_peak
from robustl1.analysis.l1 import peak_gain
from robustl1.models.delays import sampled
from robustl1.models.form import Parameter
from robustl1.models.model import UncertainModel
from robustl1.models.nominal import nominal_system
from robustl1.models.values import IllPosedValues, frequency_range
from robustl1.systems.convert import TimeBase, realize, to_statespace, zero_order_hold
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import feedback

# So many lags keep 90% of the gain where they turn the phase by 90 degrees.
_LAGS = 12
# The longest delay of discrete dynamics, in samples. Each is a state of the loop.
_MOST_SAMPLES = 60
# The accuracy of a gain while the search compares them
_TOL = 1e-6


class Trial(NamedTuple):
    """What was measured at a point."""

    #: The peak gain: ``inf`` for an unstable loop, and 0 if there is no channel to measure.
    gain: float
    #: The largest real part of a pole, or the logarithm of the largest modulus
    growth: float
    point: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class UncertainLoop:
    """A model with ``u`` and ``y`` last, under ``u = K y``. ``dt`` is the time base of the loop."""

    model: UncertainModel
    K: Realization
    dt: TimeBase
    #: Whether the gain of a sampled-data loop is that of continuous time
    between_samples: bool = False

    @cached_property
    def _blocks(self) -> dict[str, Any]:
        return self.model._expression.blocks

    @cached_property
    def coordinates(self) -> dict[str, slice]:
        """Those of each block."""
        found, start = {}, 0
        for name, block in self._blocks.items():
            size = 1 if isinstance(block, Parameter) else block.rows * block.cols + 1
            found[name] = slice(start, start := start + size)
        return found

    @cached_property
    def nominal(self) -> Array:
        """The point of the nominal model."""
        point = np.zeros(max((own.stop for own in self.coordinates.values()), default=0))
        for name, p in self.model.parameters.items():
            point[self.coordinates[name]] = -p.deviation(p.value(0.0))
        return point

    @cached_property
    def _times(self) -> tuple[float, float]:
        """The time scales of the nominal loop, in the time of the model."""
        poles = self.closed(self.model.nominal).poles
        low, high = frequency_range(poles, bool(self.dt))
        period = float(self.dt) if self.dt and not self.model.dt else 1.0
        return period / high, period / low

    def values(self, point: Any) -> dict[str, Any]:
        """The physical values at a point: numbers, and for unknown dynamics systems."""
        found = {}
        for name, block in self._blocks.items():
            *gains, last = np.asarray(point)[self.coordinates[name]]
            if isinstance(block, Parameter):
                found[name] = block.value(last)
            else:
                gain = np.reshape(gains, (block.rows, block.cols))
                gain = block.bound * gain / np.abs(gain).sum(axis=1, keepdims=True).clip(1.0)
                late = Realization.diagonal(*[self._late(last)] * block.cols)
                system = Realization.static(gain) @ late if gain.any() else Realization.static(gain)
                found[name] = to_statespace(system, self.model.dt if system.order else None)
        return found

    def _late(self, position: float) -> Realization:
        """A system of peak gain 1, whose delay grows from 0 with the position."""
        shortest, longest = self._times
        if self.model.dt:
            samples = round((1 + min(longest, _MOST_SAMPLES)) ** ((position + 1) / 2) - 1)
            return Realization.fir(np.eye(1, samples + 1, samples)[None])
        if position == -1:
            return Realization.static(1.0)
        rate = _LAGS / (shortest * (longest / shortest) ** ((position + 1) / 2))
        A = rate * (np.eye(_LAGS, k=-1) - np.eye(_LAGS))
        return Realization(
            A, rate * np.eye(_LAGS, 1), np.eye(1, _LAGS, _LAGS - 1), np.zeros((1, 1))
        )

    def closed(self, plant: Any) -> Realization:
        """The loop with a fixed plant. Raises `numpy.linalg.LinAlgError` if it is ill posed."""
        period = float(self.dt) if self.dt and not self.model.dt else None
        if period is None:
            return feedback(realize(nominal_system(plant, None, "model")), self.K)
        if not isinstance(plant, UncertainModel):
            return feedback(zero_order_hold(realize(plant), period), self.K)
        held = sampled(plant._expression.form, period, fewest_states=False)
        return feedback(held.realization(), self.K)

    def measure(self, point: Any, *, gain: bool = True) -> Trial:
        """Close the loop at a point. Without ``gain``, only its poles are found."""
        where, discrete = tuple(map(float, point)), bool(self.dt)
        try:
            plant = self.model.at(self.values(where))
            loop = self.closed(plant)
        except (IllPosedValues, np.linalg.LinAlgError):
            return Trial(math.inf, math.inf, where)
        with np.errstate(divide="ignore"):
            rates = np.log(np.abs(loop.poles)) if discrete else loop.poles.real
        growth = float(rates.max(initial=-math.inf))
        if not loop.is_stable(discrete):
            return Trial(math.inf, growth, where)
        if not gain or not loop.D.size:
            return Trial(0.0, growth, where)
        peak = (
            self._continuous_peak(plant)
            if self.between_samples
            else peak_gain(loop, discrete, _TOL)
        )
        return Trial(peak, growth, where)

    def _continuous_peak(self, plant: Any) -> float:
        """A peak that some disturbance reaches, if it may change and act between the samples."""
        ncon, nmeas = self.K.shape
        checked = check_plant(plant, nmeas, ncon, dt=self.dt, check_modes=False, name="model")
        return whole_peak(checked, self.K, gamma=math.inf, remedy="").least
