"""Gain and phase margins.

python-control finds the crossings of a discrete loop as roots of polynomials, and can be wrong by
several percent at order five. Here they are bracketed on the frequency response and refined.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from robustl1.errors import PlantError
from robustl1.systems.convert import is_discrete, realize
from robustl1.systems.realization import Array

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


def margin(sys: Any) -> tuple[float, float, float, float]:
    """Compute the gain and phase margins of an open loop under negative feedback.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The open loop, with one input and one output.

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
    system, discrete = realize(sys), is_discrete(sys)
    if system.shape != (1, 1):
        raise PlantError("sys must have one input and one output. Pick one loop, as sys[0, 0].")

    def response(w: Any) -> Any:
        with np.errstate(all="ignore"):
            return system.evaluate(np.exp(1j * w) if discrete else 1j * w)[:, 0, 0]

    # Wherever the response is near 1 or -1, a pole of the loop closed with either sign is near.
    loops = [system.A] + [
        system.A - system.B @ system.C / (sign + system.D)
        for sign in (1, -1)
        if sign + system.D.item()
    ]
    grid = _grid(np.concatenate([np.linalg.eigvals(A) for A in loops]).astype(complex), discrete)
    ends = [0.0, math.pi] if discrete else [0.0]
    gains = []
    for w in ends + _zeros(lambda w: response(w).imag, grid):
        value = complex(response(np.array(w))[0])
        # A sign change at a pole or zero on the boundary is no crossing.
        if -_INFINITE < value.real < -1 / _INFINITE and abs(value.imag) < _ON_AXIS * abs(value):
            gains.append((-1 / value.real, w))
    phases = [
        (math.degrees(np.angle(-response(np.array(w))[0])), w)
        for w in _zeros(lambda w: np.abs(response(w)) - 1, grid)
    ]
    none = math.inf, math.nan
    Gm, Wcg = min(gains, key=lambda pair: abs(math.log(pair[0])), default=none)
    Pm, Wcp = min(phases, key=lambda pair: abs(pair[0]), default=none)
    period = float(getattr(sys, "dt", None) or 1)
    return Gm, Pm, Wcg / period, Wcp / period


def _grid(poles: Array, discrete: bool) -> Array:
    """A sweep over all poles, with more points around each resonance."""
    poles = np.log(poles[np.abs(poles) > _ZERO]) if discrete else poles
    rates = np.abs(poles[np.abs(poles) > _ZERO * np.abs(poles).max(initial=0.0)])
    rates = rates if rates.size else np.ones(1)
    resonances = np.abs(poles.imag)[:, None] + poles.real[:, None] * np.linspace(-3, 3, 12)
    sweep = np.geomspace(rates.min() / _BEYOND, rates.max() * _BEYOND, _POINTS)
    grid = np.concatenate([sweep, resonances.ravel(), np.linspace(0, np.pi, _POINTS * discrete)])
    return np.unique(grid[(grid >= sweep[0]) & (grid < (np.pi if discrete else np.inf))])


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
