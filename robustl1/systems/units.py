"""The units in which designs work on a plant, whatever units the user chose.

Signals are scaled by the method of Curtis and Reid, "On the automatic scaling of matrices for
Gaussian elimination", applied to the gains of the transfer matrix. It minimizes
``sum log(rows[i] gain[i, j] cols[j])^2``, so it undoes any change of units. The states are then
balanced. Every factor is a power of two, so no scaling rounds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustl1.systems.bilinear import typical_point
from robustl1.systems.realization import Array, Realization

# A gain this far below what it would be without cancellation is a zero that rounding has hidden.
_CANCELLED = 1e-10
# A gain must be this many times its estimated error.
_CLEAR = 1e2
# Where gains are read: multiples of the plant's typical rate, chosen to miss round frequencies.
_RATES = np.array([0.137, 1.0, 7.3])
# The fit leaves a common factor free, which shows as a singular value below this.
_FREE = 1e-9


@dataclass(frozen=True, eq=False)
class Units:
    """The user's ``u``, ``y`` and ``x`` are these factors times the scaled ones.

    ``w`` and ``z`` keep the user's units, because the objective is stated in them.
    """

    controls: Array
    sensors: Array
    states: Array

    @staticmethod
    def of(system: Realization, nmeas: int, ncon: int, discrete: bool) -> Units:
        """The units that suit a plant."""
        rows, cols = equilibrate(typical_gains(system, discrete))
        return Units(cols[-ncon:], 1 / rows[-nmeas:], system.scaled(rows, cols).state_scales())

    @staticmethod
    def ones(system: Realization, nmeas: int, ncon: int) -> Units:
        """The user's own units."""
        return Units(np.ones(ncon), np.ones(nmeas), np.ones(system.order))

    @property
    def inverse(self) -> Units:
        """The way back."""
        return Units(1 / self.controls, 1 / self.sensors, 1 / self.states)

    def state_factors(self, order: int) -> Array:
        """`states` for a system that has gained states at its end, or lost some."""
        return np.append(self.states, np.ones(order))[:order]

    def plant(self, system: Realization) -> Realization:
        """A user's plant in these units."""
        rows, cols = (np.ones(size) for size in system.shape)
        rows[-len(self.sensors) :], cols[-len(self.controls) :] = 1 / self.sensors, self.controls
        return system.scaled(rows, cols).rescaled_states(self.state_factors(system.order))

    def controller(self, K: Realization) -> Realization:
        """A user's controller in these units."""
        return K.scaled(1 / self.controls, self.sensors)


def typical_gains(system: Realization, discrete: bool) -> Array:
    """The size of every channel, in any state coordinates. It is 0 where a channel has no gain."""
    even = system.equilibrated()
    rates = typical_point(even, discrete)[1] * _RATES
    points = rates * (0.1 + 1j)
    if discrete:  # close enough to the circle that a long delay still passes its signal
        points = np.exp(np.minimum(points.real, 1 / (1 + even.order)) + 1j * np.minimum(rates, 2.9))
    shifted = points[:, None, None] * np.eye(even.order) - even.A
    states = np.linalg.solve(shifted, even.B[None])
    sight = np.linalg.solve(shifted.transpose(0, 2, 1), even.C.T[None]).transpose(0, 2, 1)
    gains = np.abs(even.C @ states + even.D)
    # Elimination leaves rounding errors in states that an input never reaches, as residuals show.
    error = np.abs(sight) @ np.abs(even.B - shifted @ states)
    real = gains > _CANCELLED * (np.abs(even.C) @ np.abs(states)) + _CLEAR * error
    logs = np.log(np.where(real, gains, 1.0)).sum(axis=0) / np.maximum(real.sum(axis=0), 1)
    return np.exp(logs) * real.any(axis=0)


def equilibrate(gains: Array) -> tuple[Array, Array]:
    """Powers of two for rows and columns, after which the largest gain of each is about 1."""
    known = gains > 0
    logs = np.log2(np.where(known, gains, 1.0))
    normal = np.block([[np.diag(known.sum(axis=1)), known], [known.T, np.diag(known.sum(axis=0))]])
    fit = np.linalg.lstsq(normal, -np.append(logs.sum(axis=1), logs.sum(axis=0)), rcond=_FREE)[0]
    rows, cols = np.split(fit, [len(gains)])
    for factors, axis in ((cols, 0), (rows, 1)):
        largest = np.where(known, logs + rows[:, None] + cols, -np.inf).max(axis=axis)
        factors -= np.where(known.any(axis=axis), largest, 0.0)
    return 2 ** np.round(rows), 2 ** np.round(cols)
