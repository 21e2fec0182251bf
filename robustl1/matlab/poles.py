"""Poles, zeros and the steady gain of a model, and questions about its kind."""

from typing import Any

import control as ct
import numpy as np

from robustl1.errors import PlantError
from robustl1.matlab.arguments import wrong_call
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti import properties
from robustl1.matlab.lti.arithmetic import for_each, operand
from robustl1.matlab.models import ss, tf, zpk
from robustl1.systems.origin import deflated, steady_gain
from robustl1.systems.realization import Array
from robustl1.systems.transfer import exact_poles, invariant_zeros


def _is_one_ratio(sys: Any) -> bool:
    return forms.is_polynomial(sys) and sys.issiso()


@for_each
def pole(sys: Any) -> Array:
    """Compute the poles of a model, at its nominal values and with its delays set to zero.

    Parameters
    ----------
    sys : model
        A state-space model has one for each state, hidden or not.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import pole, tf
    >>> pole(tf(1, [1, 2]))
    array([-2.+0.j])
    """
    if _is_one_ratio(sys):
        return np.asarray(properties.roots_and_gains(sys)[1][0][0], dtype=complex)
    return exact_poles(forms.fixed_system(sys).proper, bool(getattr(sys, "dt", 0)))


@for_each
def zero(sys: Any) -> Array:
    """Compute the zeros of a model. With several channels, those are its invariant zeros.

    Parameters
    ----------
    sys : model
        As for `pole`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import append, tf, zero
    >>> zero(append(tf([1, 3], [1, 1]), tf(1, [1, 2]))).round(9)
    array([-3.+0.j])
    """
    if _is_one_ratio(sys):
        return np.asarray(properties.roots_and_gains(sys)[0][0][0], dtype=complex)
    try:
        return invariant_zeros(forms.fixed_system(sys), bool(getattr(sys, "dt", 0)))
    except np.linalg.LinAlgError:
        raise PlantError(
            "sys is improper and has no inverse. Multiply it by a lag first."
        ) from None


@for_each
def damp(sys: Any, doprint: bool = True) -> tuple[Array, Array, Array]:
    """Compute the natural frequencies and the dampings of the poles, from the slowest on.

    Parameters
    ----------
    sys : model or array_like
        A model as for `pole`, a state matrix, or a polynomial.
    doprint : bool
        Whether to print a table of them.

    Returns
    -------
    wn, zeta, p : ndarray
        The frequencies in rad/s, the dampings and the poles. An integrator has the damping -1.

    Examples
    --------
    >>> from robustl1.matlab import damp, tf
    >>> damp(tf(1, [1, 1, 4]), False)[1].round(6)
    array([0.25, 0.25])
    """
    if forms.is_model(sys := operand(sys)):
        poles = pole(sys)
    else:
        poles = pole(tf(1, sys) if min(sys.shape) == 1 < sys.size else ss(sys, sys, sys, 0 * sys))
    with np.errstate(all="ignore"):
        dt = getattr(sys, "dt", 0)
        rates = np.log(np.abs(poles)) / dt + 1j * np.angle(poles) / dt if dt else poles
    rising = np.argsort(np.abs(rates), kind="stable")
    found = np.abs(rates)[rising], -np.cos(np.angle(rates + 0.0))[rising], poles[rising]
    if doprint:
        print(f"{'Pole':>24}{'Damping':>12}{'Frequency':>12}")
        for wn, zeta, root in zip(*found, strict=True):
            print(f"{root if root.imag else root.real:24.4g}{zeta:12.4g}{wn:12.4g}")
    return found


def tzero(*args: Any) -> Array:
    """Compute the invariant zeros, which are the transmission zeros of a minimal model.

    Parameters
    ----------
    *args
        A model, or ``A, B, C, D``.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import tzero
    >>> tzero(-1, 1, 2, 1)
    array([-3.+0.j])
    """
    if len(args) not in (1, 4):
        raise wrong_call("tzero", "a model, or A, B, C, D", len(args))
    return zero(args[0] if len(args) == 1 else ss(*args))


@for_each
def dcgain(*args: Any) -> Any:
    """Compute the steady gain. Poles and zeros that cancel at the origin do not spoil it.

    Parameters
    ----------
    *args
        A model; ``num, den``; ``z, p, k``; or ``A, B, C, D``.

    Returns
    -------
    float or ndarray
        Infinite in the channels that integrate.

    Examples
    --------
    >>> from robustl1.matlab import dcgain, inv, ss
    >>> L = ss(0, 1, 2, 0)
    >>> dcgain(L), round(dcgain(L * inv(1 + L)), 9)
    (inf, 1.0)
    """
    if len(args) not in (1, 2, 3, 4):
        raise wrong_call("dcgain", "a model, or num, den, or z, p, k, or A, B, C, D", len(args))
    sys = args[0] if len(args) == 1 else (tf, zpk, ss)[len(args) - 2](*args)
    discrete = bool(getattr(sys, "dt", 0))
    if isinstance(sys, ct.FRD):
        gain = forms.at_frequencies(sys, np.zeros(1))[0].real
    elif isinstance(sys, ct.TransferFunction) and not forms.origin(sys).realized:
        gain = np.vectorize(_of_ratio, [float])(sys.num_array, sys.den_array, discrete)
    else:
        system = forms.fixed_system(sys)
        gain = steady_gain(system.proper, discrete) + discrete * sum(system.powers)
        # A delay is 1 at the origin, but beside an integrator its slope counts too.
        if forms.delays_of(sys) and (pole(sys) == 0).any():
            gain = steady_gain(forms.fixed_system(sys.pade(2)).proper, False)
    return gain.item() if gain.size == 1 else gain


def _of_ratio(num: Array, den: Array, discrete: bool) -> float:
    (above, zeros), (below, poles) = deflated(num, discrete), deflated(den, discrete)
    if zeros > poles or not num.any():
        return 0.0
    ratio = np.polyval(above, float(discrete)) / np.polyval(below, float(discrete))
    return float(ratio if zeros == poles else np.copysign(np.inf, ratio))


@for_each
def order(sys: Any) -> int:
    """Give the number of states, or of poles.

    Parameters
    ----------
    sys : model
        The model.

    Returns
    -------
    int

    Examples
    --------
    >>> from robustl1.matlab import order, tf
    >>> order(tf([1, 1], [1, 3, 2]))
    2
    """
    if _is_one_ratio(sys):
        return max(len(sys.num_array[0, 0]), len(sys.den_array[0, 0])) - 1
    return forms.fixed_system(sys).proper.order


@for_each
def isproper(sys: Any) -> bool:
    """Tell whether a model's gain stays finite at high frequencies.

    Parameters
    ----------
    sys : model
        The model.

    Returns
    -------
    bool

    Examples
    --------
    >>> from robustl1.matlab import isproper, tf
    >>> isproper(tf("s"))
    False
    """
    return len(forms.as_expression(sys).terms) == 1
