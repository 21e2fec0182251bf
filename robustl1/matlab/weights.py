"""Weighting functions."""

import math
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError
from robustl1.files import assembly
from robustl1.matlab.arguments import plain
from robustl1.matlab.lti.classes import gives_models
from robustl1.models import weighted
from robustl1.runtime import options
from robustl1.systems.convert import real_array, to_statespace

# Beyond this, the powers of a weight's corner frequency overflow.
_HIGHEST_ORDER = 30


@gives_models
def augw(G: Any, W1: Any = None, W2: Any = None, W3: Any = None) -> Any:
    """Build the plant whose loop is ``[W1 S; W2 K S; W3 T]``, as `robustl1.augw` does.

    Parameters
    ----------
    G : model
        The model. The loop is ``feedback(G * K, 1)``.
    W1, W2, W3 : model, number, matrix or list, optional
        Weights on the error, the control and the output. ``[]`` leaves one out.

    Returns
    -------
    GeneralizedPlant or UncertainModel

    Examples
    --------
    >>> from robustl1.matlab import augw, tf
    >>> augw(tf(1, [1, 1]), 1, 0.1, []).output_labels
    ['z1[0]', 'z2[0]', 'y[0]']
    """
    return weighted.augw(G, W1, W2, W3)


@gives_models
def makeweight(dcgain: float, freq: Any, hfgain: float, Ts: Any = 0, N: int = 1) -> ct.StateSpace:
    """Build a stable weight whose gain moves monotonically from ``dcgain`` to ``hfgain``.

    Parameters
    ----------
    dcgain, hfgain : float
        The gains at frequency zero, and at infinity or the Nyquist frequency.
    freq : float or [float, float]
        The frequency in rad/s at which the gain is 1, or a frequency and the gain there. That
        gain must lie between the other two.
    Ts : float
        The sample time: 0 for continuous time, -1 or ``[]`` for an unspecified period.
    N : int
        The order, at most 30. Poles and zeros form Butterworth patterns.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> import numpy as np
    >>> from robustl1.matlab import makeweight
    >>> W = makeweight(100, [2, 3], 0.5, 0.1)
    >>> [round(float(abs(W(z))), 6) for z in (1, np.exp(2j * 0.1), -1)]
    [100.0, 3.0, 0.5]
    """
    dt, order = assembly.time_base(Ts), options.count("N", plain(N))
    if order > _HIGHEST_ORDER:
        raise OptionError(f"N={order} is beyond the size limit of {_HIGHEST_ORDER}. Lower it.")
    point = real_array(freq, "freq").ravel().tolist()
    ends = real_array(dcgain, "dcgain"), real_array(hfgain, "hfgain")
    if len(point) not in (1, 2) or any(end.size != 1 for end in ends):
        raise OptionError("dcgain and hfgain must be numbers, and freq a number or [freq, mag].")
    low, high = (end.item() for end in ends)
    frequency = options.positive("freq", point[0], below=math.pi / dt if dt else math.inf)
    middle = point[1] if len(point) == 2 else 1.0
    if not min(abs(low), abs(high)) < middle < max(abs(low), abs(high)):
        raise OptionError(
            f"The gain at freq, {middle:g}, must lie strictly between |dcgain| = {abs(low):g} and "
            f"|hfgain| = {abs(high):g}. Pass [freq, mag] to choose it."
        )
    if low * high < 0 and order % 2 == 0:
        raise OptionError("dcgain and hfgain differ in sign, which needs an odd order N.")
    if dt:
        frequency = math.tan(frequency * dt / 2)  # s = (z - 1) / (z + 1) maps it there

    # |W(jw)|^2 = (high^2 w^2N + low^2 a^2N) / (w^2N + a^2N)
    a = frequency * ((high**2 - middle**2) / (middle**2 - low**2)) ** (0.5 / order)
    poles = -a * np.exp(0.5j * np.pi * np.arange(1 - order, order, 2) / order)
    if high:
        zeros, gain = poles * math.copysign(abs(low / high) ** (1 / order), low * high), high
    else:
        zeros, gain = poles[:0], low * a**order
    if dt:
        gain *= (np.prod(1 - zeros) / np.prod(1 - poles)).real
        zeros = np.append((1 + zeros) / (1 - zeros), -np.ones(order - len(zeros)))
        poles = (1 + poles) / (1 - poles)
    return to_statespace(assembly.cascade(zeros, poles, gain), dt)
