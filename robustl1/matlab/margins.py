"""Gain, phase and delay margins, and the bandwidth.

python-control finds the crossings of a discrete loop as roots of polynomials, and can be wrong by
several percent at order five. Here they are bracketed on the frequency response and refined.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import control as ct
import numpy as np
from scipy.optimize import brentq

from robustl1.errors import OptionError, PlantError
from robustl1.matlab.arguments import Struct, number
from robustl1.matlab.connections import feedback
from robustl1.matlab.frequency_responses import bode, features
from robustl1.matlab.graphics import title
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.arithmetic import for_each, model_of
from robustl1.matlab.norms import isstable
from robustl1.matlab.poles import dcgain
from robustl1.systems.convert import is_discrete
from robustl1.systems.realization import Array, Realization

# A gain beyond this, or below its inverse, is a pole or a zero on the stability boundary.
_INFINITE = 1e10
# At a true crossing of the real axis, the phase is this close to it.
_ON_AXIS = 1e-6
# A pole or a rate this small is a delay or an integrator, and has no frequency of its own.
_ZERO = 1e-9
# The sweep reaches this factor beyond the poles, with so many points.
_BEYOND, _POINTS = 1e3, 1500
# Crossings are found to this relative accuracy.
_ROOT_TOL = 1e-14
# A delay is followed through so many turns, with so many points in each.
_TURNS, _PER_TURN = 100, 12


class _Crossings:
    """Where the response of one channel crosses a line. Frequencies are in rad/s."""

    def __init__(self, sys: Any) -> None:
        if (sys := model_of(sys)).shape != (1, 1):
            raise PlantError("sys must have one input and one output. Pick one loop, as sys[0, 0].")
        self.sys, period = sys, float(getattr(sys, "dt", None) or 0)
        if isinstance(sys, ct.FRD):
            self.grid, self.ends = np.sort(sys.omega[sys.omega > 0]), []
            return
        self.system, self.period = forms.fixed_system(sys), period
        self.evaluate = forms.evaluator(sys)
        self.ends = [0.0, math.pi / period] if is_discrete(sys) else [0.0]
        # Wherever the response is near 1 or -1, a pole of the loop closed with either sign is near.
        rates = [features(sys)]
        for sign in (1, -1):
            moved = self.system._replace(proper=self.system.proper + Realization.static(sign))
            with suppress(np.linalg.LinAlgError):
                poles = moved.inverse().proper.poles
                rates.append(np.log(poles[np.abs(poles) > _ZERO]) / period if period else poles)
        self.grid = _grid(np.concatenate([np.zeros(0), *rates]), period, sum(forms.delays_of(sys)))

    def response(self, w: Any) -> Array:
        w = np.atleast_1d(w)
        if not isinstance(self.sys, ct.FRD):
            points = np.exp(1j * w * self.period) if self.period else 1j * w
            with np.errstate(all="ignore"):
                return self.evaluate(points)[:, 0, 0]
        data = forms.at_frequencies(self.sys, self.grid)[:, 0, 0]
        logs = np.log(np.abs(data)) + 1j * np.unwrap(np.angle(data))
        return np.exp(np.interp(np.log(w), np.log(self.grid), logs))

    def of_gain(self, level: float) -> list[float]:
        return _zeros(lambda w: np.abs(self.response(w)) - level, self.grid)

    def gain_margins(self) -> list[tuple[float, float]]:
        found = []
        for w in self.ends + _zeros(lambda w: self.response(w).imag, self.grid):
            value = complex(self.response(w)[0])
            # A sign change at a pole or zero on the boundary is no crossing.
            if -_INFINITE < value.real < -1 / _INFINITE and abs(value.imag) < _ON_AXIS * abs(value):
                found.append((-1 / value.real, w))
        return sorted(found, key=lambda pair: pair[1])

    def phase_margins(self) -> list[tuple[float, float]]:
        return [(math.degrees(np.angle(-self.response(w)[0])), w) for w in self.of_gain(1.0)]


@for_each
def margin(sys: Any, *, plot: bool = False) -> tuple[float, float, float, float]:
    """Compute the gain and phase margins of an open loop under negative feedback.

    Parameters
    ----------
    sys : model
        The open loop, with one input and one output. Delays are exact.
    plot : bool
        Draw the Bode diagram with the margins, as MATLAB does for a call without outputs.

    Returns
    -------
    Gm, Pm : float
        The gain margin as a factor, and the phase margin in degrees. Of several, those nearest to
        instability; ``inf`` if there is no crossing.
    Wcg, Wcp : float
        Their frequencies in rad/s, or ``nan``.

    Examples
    --------
    >>> from robustl1.matlab import margin, zpk
    >>> Gm, Pm, Wcg, Wcp = margin(zpk([], [-1, -1, -1], 4))
    >>> round(Gm, 6), round(Wcg**2, 6)
    (2.0, 3.0)
    """
    crossings, none = _Crossings(sys), (math.inf, math.nan)
    Gm, Wcg = min(crossings.gain_margins(), key=lambda pair: abs(math.log(pair[0])), default=none)
    Pm, Wcp = min(crossings.phase_margins(), key=lambda pair: abs(pair[0]), default=none)
    if plot:
        bode(sys)
        gain = f"Gm = {20 * math.log10(Gm):.3g} dB at {Wcg:.3g} rad/s"
        title(f"{gain}, Pm = {Pm:.3g} deg at {Wcp:.3g} rad/s")
    return Gm, Pm, Wcg, Wcp


@for_each
def allmargin(sys: Any) -> Struct:
    """List every gain, phase and delay margin of an open loop under negative feedback.

    Parameters
    ----------
    sys : model
        As for `margin`.

    Returns
    -------
    dict
        With ``GainMargin``, ``PhaseMargin`` and ``DelayMargin``, their frequencies ``GMFrequency``,
        ``PMFrequency`` and ``DMFrequency``, and ``Stable``, which is ``nan`` with delays or data.
        A discrete delay margin is in samples.

    Examples
    --------
    >>> from robustl1.matlab import allmargin, tf
    >>> allmargin(tf(2, [1, 0])).DelayMargin.round(4)
    array([0.7854])
    """
    crossings = _Crossings(sys := model_of(sys))
    (gains, Wcg), (phases, Wcp) = (
        np.reshape(pairs, (-1, 2)).T
        for pairs in (crossings.gain_margins(), crossings.phase_margins())
    )
    unknown = isinstance(sys, ct.FRD) or forms.delays_of(sys)
    return Struct(
        GainMargin=gains,
        GMFrequency=Wcg,
        PhaseMargin=phases,
        PMFrequency=Wcp,
        DelayMargin=np.radians(phases % 360) / Wcp / float(sys.dt or 1),
        DMFrequency=Wcp,
        Stable=math.nan if unknown else isstable(feedback(sys)),
    )


@for_each
def bandwidth(sys: Any, dbdrop: float = -3.0) -> float:
    """Find the first frequency at which the gain has fallen below its steady value by some dB.

    Parameters
    ----------
    sys : model
        With one input and one output.
    dbdrop : float
        The fall, which is negative.

    Returns
    -------
    float
        ``inf`` if the gain never falls so far, and ``nan`` if the steady gain is infinite.

    Examples
    --------
    >>> from robustl1.matlab import bandwidth, tf
    >>> round(bandwidth(tf(1, [1, 1])), 4)
    0.9976
    """
    if not (dbdrop := number("dbdrop", dbdrop)) < 0:
        raise OptionError(f"dbdrop must be negative, not {dbdrop!r}.")
    crossings = _Crossings(sys)
    level = abs(dcgain(sys)) * 10 ** (dbdrop / 20)
    return min(crossings.of_gain(level), default=math.inf) if 0 < level < math.inf else math.nan


def _grid(poles: Array, period: float, delay: float) -> Array:
    """A sweep over all rates, with more points at each resonance and in each turn of a delay."""
    rates = np.abs(poles[np.abs(poles) > _ZERO * np.abs(poles).max(initial=0.0)])
    rates = rates if rates.size else np.array([1 / (period or 1)])
    resonances = np.abs(poles.imag)[:, None] + poles.real[:, None] * np.linspace(-3, 3, 12)
    sweep = np.geomspace(rates.min() / _BEYOND, rates.max() * _BEYOND, _POINTS)
    top = np.pi / period if period else 2 * np.pi * _TURNS / delay if delay else 0.0
    grid = np.concatenate([sweep, resonances.ravel(), np.linspace(0, top, _TURNS * _PER_TURN)])
    return np.unique(grid[(grid >= sweep[0]) & (grid < (top if period else np.inf))])


def _zeros(function: Callable[[Any], Array], grid: Array) -> list[float]:
    """The points where a function changes its sign."""
    values = function(grid)
    grid, signs = grid[np.isfinite(values)], values[np.isfinite(values)] > 0

    def scalar(w: float) -> float:
        return float(np.nan_to_num(function(np.array(w))[0]))

    brackets = [(grid[i], grid[i + 1]) for i in np.flatnonzero(signs[:-1] != signs[1:])]
    return [
        brentq(scalar, a, b, xtol=_ROOT_TOL * b) for a, b in brackets if scalar(a) * scalar(b) <= 0
    ]
