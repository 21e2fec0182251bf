"""Norms and stability."""

import math
from collections.abc import Iterator
from typing import Any

import control as ct
import numpy as np

from robustl1.analysis.frequency import frequency_peak, h2_gain
from robustl1.analysis.l1 import l1norm
from robustl1.errors import OptionError, PlantError
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.arithmetic import for_each, model_of
from robustl1.models.nominal import nominal_system
from robustl1.runtime import options
from robustl1.systems.convert import is_discrete, realize, realize_exactly, to_statespace
from robustl1.systems.origin import without_hidden_integrators
from robustl1.systems.realization import FINEST_TOL


class Peak(float):
    """A norm that also unpacks as ``norm, frequency``, as MATLAB's two outputs do."""

    frequency: float

    @classmethod
    def at(cls, gain: float, frequency: float) -> "Peak":
        """A value with its frequency."""
        peak = cls(gain)
        peak.frequency = float(frequency)
        return peak

    def __iter__(self) -> Iterator[float]:
        return iter((float(self), self.frequency))

    def __getitem__(self, index: int) -> float:
        return tuple(self)[index]


def _measured(sys: Any, entrywise: bool) -> Any:
    """The nominal system, without the integrators that a product such as ``W * S`` hides."""
    sys = nominal_system(sys, None, "sys", entrywise=entrywise)
    if not isinstance(sys, ct.StateSpace):
        return sys
    system = without_hidden_integrators(forms.fixed_system(sys).proper, is_discrete(sys))
    return sys if system.order == sys.nstates else to_statespace(system, sys.dt)


@for_each
def hinfnorm(sys: Any, tol: float = 1e-9) -> Peak:
    """Compute the H-infinity norm, and the frequency of the peak.

    Parameters
    ----------
    sys : model
        A discrete or continuous system. Of frequency response data, the largest gain is taken.
    tol : float
        The relative accuracy. The value is rounded up.

    Returns
    -------
    float
        The norm, which also unpacks as ``ninf, fpeak``, with ``fpeak`` in rad/s. An unstable
        system gives ``inf, nan``.

    Examples
    --------
    >>> from robustl1.matlab import hinfnorm, tf
    >>> G = tf(1, [1, 0.5], 0.1)
    >>> round(hinfnorm(G), 6)
    2.0
    >>> ninf, fpeak = hinfnorm(G)
    >>> round(fpeak, 3)
    31.416
    """
    if (grid := forms.grid_of(sys)) is not None:
        gains = np.linalg.norm(forms.at_frequencies(sys, grid), 2, axis=(1, 2))
        return Peak.at(gains.max(), grid[gains.argmax()])
    sys = _measured(sys, False)
    system, discrete = realize_exactly(sys), is_discrete(sys)
    tol = max(options.positive("tol", tol, below=1.0), FINEST_TOL)
    gain, frequency = frequency_peak(system, discrete, tol)
    return Peak.at(gain, frequency / float(getattr(sys, "dt", None) or 1))


@for_each
def getPeakGain(sys: Any, tol: float = 1e-9) -> Peak:
    """Compute the peak of the gain over frequency, whether or not the system is stable.

    Parameters
    ----------
    sys, tol
        As for `hinfnorm`.

    Returns
    -------
    float
        It also unpacks as ``gpeak, fpeak``.

    Examples
    --------
    >>> from robustl1.matlab import getPeakGain, tf
    >>> round(getPeakGain(tf(2, [1, -1])), 6)
    2.0
    """
    if forms.grid_of(sys) is not None:
        return hinfnorm(sys, tol)
    system = forms.fixed_system(sys := _measured(model_of(sys), False))
    if system.powers and not sys.dt:
        return Peak.at(math.inf, math.inf)
    return Peak.at(*ct.linfnorm(to_statespace(realize(sys).equilibrated(), sys.dt or 0), tol))


@for_each
def norm(sys: Any, p: float | str = 2, tol: float | None = None) -> float:
    """Compute a norm of a system, or of a vector or matrix.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or array_like
        A discrete or continuous system, or numbers.
    p : {1, 2, inf, "inf"}
        For a system: the peak-to-peak gain, the H2 norm or the H-infinity norm. For numbers, as
        in MATLAB, and also ``"fro"``.
    tol : float, optional
        The relative accuracy of the norms 1 and ``inf`` of a system.

    Returns
    -------
    float
        ``inf`` for an unstable system, whereas MATLAB's ``norm(sys, inf)`` gives its finite peak
        over frequency, as `getPeakGain` does here. For ``p = inf``, the value unpacks like that of
        `hinfnorm`.

    Examples
    --------
    >>> from robustl1.matlab import inf, norm, tf
    >>> G = tf([1, -1, -1], [1, 0, 0], -1)
    >>> [round(norm(G, p), 3) for p in (1, 2, inf)]
    [3.0, 1.732, 2.236]
    """
    order = math.inf if isinstance(p, str) and p.lower() == "inf" else p
    if forms.grid_of(sys) is not None:
        if order != math.inf:
            raise OptionError("Frequency response data has only the norm inf. Pass the model.")
        return hinfnorm(sys)
    sys = _measured(sys, order != math.inf)
    if not isinstance(sys, ct.LTI):
        return _array_norm(sys, order)
    if isinstance(order, bool) or not np.isscalar(order) or order not in (1, 2, math.inf):
        raise OptionError(f"p must be 1, 2 or inf for a system, not {p!r}.")
    if order == 1:
        return l1norm(sys, tol=tol)
    if order == math.inf:
        return hinfnorm(sys) if tol is None else hinfnorm(sys, tol)
    return h2_gain(realize_exactly(sys), is_discrete(sys))


def _array_norm(values: Any, order: Any) -> float:
    try:
        array = np.asarray(values, dtype=complex)
    except (TypeError, ValueError):
        raise PlantError(
            f"sys must be a system or an array of numbers, not {type(values).__name__}."
        ) from None
    # MATLAB gives a single row or column the norm of a vector.
    array = np.atleast_1d(array.squeeze())
    try:
        return float(np.linalg.norm(array, None if order == "fro" else order))
    except (TypeError, ValueError):
        raise OptionError(f"p must be 1, 2, inf or 'fro' for a matrix, not {order!r}.") from None


@for_each
def isstable(sys: Any) -> bool:
    """Tell whether every mode of a system, hidden or not, decays.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        A discrete or continuous system.

    Returns
    -------
    bool

    Examples
    --------
    >>> from robustl1.matlab import isstable, tf
    >>> isstable(tf(1, [1, -0.5], -1)), isstable(tf(1, [1, -0.5]))
    (True, False)
    """
    sys = nominal_system(sys, None, "sys", entrywise=True)
    return realize_exactly(sys).is_stable(is_discrete(sys))
