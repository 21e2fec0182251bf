"""Step, impulse and free responses at any instants, and the time in which they show their course.

Times are in samples for a discrete system. The instants follow the response and not the poles,
since a slow pole that a zero nearly cancels hardly shows.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.linalg as sla

from robustl1.systems.modes import minimal
from robustl1.systems.origin import split_origin, without_hidden_integrators
from robustl1.systems.realization import TINY, Array, Realization, markov_parameters

Stimulus = Literal["step", "impulse"]

# A mode is gone after so many of its time constants, and one more for each state.
_LIFETIME = 30
# A mode that is not gone turns by at most this angle from one instant of a survey to the next.
_TURN = 0.25
# The instants in each doubling of time: at least, and at most over all channels
_FEWEST, _MOST = 32, 40_000
# A response has shown its course once this share is left. The picture goes on by this factor.
_SHOWN, _BEYOND = 4e-3, 1.25
# A change this small beside the values is rounding.
_FLAT = 1e-10
# A growing mode is shown for so many time constants, and a lasting one for so many radians.
_GROWTH, _RADIANS = 5.0, 40.0
# The time that is shown of a system without any time scale
_DEFAULT = 10.0
# The instants of a picture, from which the fewest that follow the response are taken
_POINTS = 250 * 2 ** np.arange(8) + 1


def visible_part(system: Realization, discrete: bool) -> Realization:
    """Without the hidden modes that do not decay, which rounding would bring into a response."""
    system = without_hidden_integrators(system, discrete)
    return system if system.is_stable(discrete) else minimal(system, discrete)


@dataclass(frozen=True)
class Transient:
    """The response from rest to a stimulus at each input."""

    system: Realization
    discrete: bool
    stimulus: Stimulus

    def uniform(self, start: float, step: float, count: int) -> Array:
        """The values at equally spaced instants, as ``(outputs, inputs, count)``."""
        form, (outputs, inputs) = self.system.triangular, self.system.shape
        A, B, C = form.A, form.B, form.C
        if self.discrete or self.stimulus == "step":
            # The input is a state. A size like that of A keeps the exponential accurate.
            sizes = np.abs(B).max(axis=0, initial=TINY) / (np.abs(A).max(initial=0.0) or 1.0)
            sizes = np.where(B.any(axis=0), sizes, 1.0)
            held = np.eye(inputs) * (self.discrete and self.stimulus == "step")
            A = np.block([[A, B / sizes], [np.zeros(B.T.shape), held]])
            B, C = np.vstack([0 * B, np.diag(sizes)]), np.hstack([C, form.D / sizes])
        with np.errstate(all="ignore"):
            first, each = (
                np.linalg.matrix_power(A, round(time)) if self.discrete else sla.expm(A * time)
                for time in (start, step)
            )
            sampled = Realization(each, first @ B, C, np.zeros((outputs, inputs)))
            return markov_parameters(sampled, count + 1)[:, :, 1:]

    def survey(self) -> tuple[Array, Array]:
        """Instants that resolve a stable response until it has settled, and its values there."""
        poles, n = self.system.poles, self.system.order
        rates = np.log(poles[poles != 0]) if self.discrete else poles
        delay = n if self.discrete else 0
        lives = delay + (_LIFETIME + n) / -rates.real
        start, end = 0.0, float(delay + 1 if self.discrete else 1 / np.abs(rates).max(initial=TINY))
        if not n:
            return np.arange(2.0), self.uniform(0, 1, 2)
        times: list[Array] = []
        values = []
        while not times or start < 2 * lives.max(initial=0.0):
            fastest = np.abs(rates[lives > start]).max(initial=0.0)
            wanted = min((end - start) * fastest / _TURN, _MOST / self.system.D.size)
            step = (end - start) / max(math.ceil(wanted), _FEWEST)
            if self.discrete:
                step = max(math.floor(step), 1) if start else 1
            count = math.ceil((end - start) / step - _FLAT)
            times.append(start + step * np.arange(count))
            values.append(self.uniform(start, step, count))
            start = start + step * count
            end = 2 * start
        times.append(np.array([start]))
        values.append(self.uniform(start, 1, 1))
        return np.concatenate(times), np.concatenate(values, axis=2)

    def course(self) -> tuple[float, int]:
        """The time in which the response shows its course, and the instants of a picture."""
        rest, signs = split_origin(self.system, self.discrete)
        least = _DEFAULT if self.discrete else 0.0
        if not rest.is_stable(self.discrete):
            return max(_lasting_course(rest, self.discrete), least), int(_POINTS[3])
        times, values = Transient(rest, self.discrete, self.stimulus).survey()
        left = np.abs(values - values[:, :, -1:]).max(axis=1)
        ranges = left.max(axis=1, keepdims=True)
        moving = (left > _SHOWN * ranges) & (ranges > _FLAT * np.abs(values).max())
        if not moving.any():
            return _DEFAULT, int(_POINTS[0])
        last = int(np.flatnonzero(moving.any(axis=0))[-1]) + 1
        final = max(times[last] * _BEYOND * (1 + signs.any()), least)
        lines = values.reshape(-1, len(times))[:, : last + 1]
        for count in _POINTS:
            grid = np.linspace(0, final, count)
            drawn = [
                np.interp(times, grid, np.interp(grid, times, y))
                for y in values.reshape(-1, len(times))
            ]
            errors = np.abs(np.array(drawn)[:, : last + 1] - lines).reshape(len(ranges), -1)
            if np.all(errors <= _SHOWN * ranges + _FLAT * np.abs(values).max()):
                break
        return float(final), int(count)


def _lasting_course(system: Realization, discrete: bool) -> float:
    """The time in which the modes that do not decay show."""
    poles = system.poles[system.poles != 0]
    rates = np.log(poles) if discrete else poles
    lasting = rates[rates.real >= min(rates.real.max(), -_FLAT * np.abs(rates).max())]
    growing = _GROWTH / lasting.real.max() if lasting.real.max() > 0 else math.inf
    return float(min(growing, _RADIANS / np.abs(lasting).min()))
