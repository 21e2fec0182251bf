"""Sampling, reducing, inverting and taking apart models."""

from typing import Any

import control as ct
import numpy as np

from robustl1.errors import PlantError
from robustl1.files import assembly
from robustl1.matlab.models import named_like, ss, tf
from robustl1.matlab.precedence import yielding
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.systems.convert import (
    is_discrete,
    realize,
    to_statespace,
    zero_order_hold,
)
from robustl1.systems.modes import minimal
from robustl1.systems.realization import Array, Realization
from robustl1.systems.weighting import is_empty

# A transfer function must match its state-space form this well, or the latter is returned.
_FAITHFUL = 1e-7


def c2d(sys: Any, Ts: float, method: str = "zoh", prewarp: float | None = None) -> Any:
    """Sample a continuous model, keeping its signal names and its partition.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The model.
    Ts : float
        The sample time.
    method : {"zoh", "foh", "tustin", "prewarp", "impulse", "matched"}
        The rule. ``"matched"`` is for one input and one output.
    prewarp : float, optional
        The frequency in rad/s at which Tustin's rule is exact.

    Returns
    -------
    StateSpace or TransferFunction
        Of the kind of ``sys``, except that a transfer function gives a state-space model if
        polynomials would lose its sampled poles.

    Examples
    --------
    >>> from robustl1.matlab import c2d, ss
    >>> c2d(ss(0, 1, 1, 0), 0.1).B
    array([[0.1]])
    """
    Ts = options.positive("Ts", Ts)
    options.choice("method", method, ("zoh", "foh", "tustin", "prewarp", "impulse", "matched"))
    if is_discrete(sys):
        raise PlantError("sys is already discrete. Pass the continuous model.")
    if isinstance(sys, UncertainModel):
        if method != "zoh" or prewarp is not None:
            raise PlantError("Delays are sampled by 'zoh' only. Use that, or pass sys.pade(order).")
        return sys.sample(Ts)
    rule = "tustin" if method == "prewarp" else method
    if prewarp is not None:
        options.choice("With prewarp, method", rule, ["tustin"])
        prewarp = options.positive("prewarp", prewarp, below=np.pi / Ts)
    polynomial = isinstance(sys, ct.TransferFunction)
    improper = polynomial and sys.issiso() and len(sys.num_array[0, 0]) > len(sys.den_array[0, 0])
    if improper and rule == "tustin":  # a substitution, so it commutes with inversion
        inverse = inv(c2d(inv(sys), Ts, rule, prewarp))
        return tf(inverse, InputName=sys.input_labels, OutputName=sys.output_labels)
    if rule == "zoh":
        sampled = zero_order_hold(realize(sys), Ts)
    elif rule == "matched":
        sampled = _matched(tf(sys), Ts)
    else:
        model = to_statespace(realize(sys), 0)
        try:
            sampled = realize(model.sample(Ts, rule, prewarp_frequency=prewarp))
        except (ValueError, NotImplementedError) as error:
            raise PlantError(f"sys cannot be sampled by {method!r} ({error}). Try 'zoh'.") from None
    result = named_like(sampled, Ts, sys, states=rule == "zoh")
    if not polynomial:
        return result
    fraction, points = tf(result), assembly.probes(np.append(sampled.poles, 0.5), Ts)
    values = np.moveaxis(fraction(points, squeeze=False), 2, 0)
    return fraction if np.allclose(values, sampled.evaluate(points), _FAITHFUL, 0) else result


def _matched(sys: ct.TransferFunction, Ts: float) -> Realization:
    """Map roots by ``exp(s Ts)``, and all zeros at infinity but one to -1; match the low gain."""
    num, den = sys.num_array[0, 0], sys.den_array[0, 0]
    if not sys.issiso() or len(num) > len(den):
        raise PlantError(
            "'matched' needs a proper sys with one input and one output. Try 'tustin'."
        )
    zeros, poles = np.roots(num), np.roots(den)
    added = max(0, len(poles) - len(zeros) - 1)
    # At low frequency, z - exp(r Ts) is (s - r) times this factor.
    above, below = (
        np.prod([np.expm1(r * Ts) / r if r else Ts for r in roots]).real for roots in (poles, zeros)
    )
    gain = num[0] / den[0] * above / below / 2**added
    return assembly.cascade(np.append(np.exp(zeros * Ts), [-1] * added), np.exp(poles * Ts), gain)


def minreal(sys: Any, tol: float | None = None) -> Any:
    """Remove hidden modes, or cancel poles against zeros.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The model.
    tol : float, optional
        python-control's tolerance. Without it, a state-space model loses only the modes whose
        removal is checked to leave its response as it was.

    Returns
    -------
    StateSpace or TransferFunction

    Examples
    --------
    >>> from robustl1.matlab import minreal, ss
    >>> minreal(ss([[-1, 0], [0, -2]], [1, 0], [1, 1], 0)).nstates
    1
    """
    tol = None if is_empty(tol) else options.positive("tol", tol)
    if isinstance(sys, ct.TransferFunction):
        return tf(sys.minreal(tol), InputName=sys.input_labels, OutputName=sys.output_labels)
    small = realize(ss(sys).minreal(tol)) if tol else minimal(realize(sys), is_discrete(sys))
    return named_like(small, getattr(sys, "dt", None), sys)


def inv(sys: Any) -> Any:
    """Invert a square model or matrix.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or array_like
        Unless it is a transfer function of one channel, its feedthrough must be invertible.

    Returns
    -------
    StateSpace, TransferFunction or ndarray

    Examples
    --------
    >>> from robustl1.matlab import inv, tf
    >>> float(inv(1 + tf(3, [1, 1])).dcgain())
    0.25
    """
    if isinstance(sys, UncertainModel):
        return sys**-1
    if isinstance(sys, ct.TransferFunction) and sys.issiso():
        return yielding(assembly.transfer_function(sys.den_array, sys.num_array, sys.dt, {}))
    try:
        inverse = realize(sys).inverse()
    except np.linalg.LinAlgError:
        raise PlantError(
            "sys has no proper inverse: its feedthrough D is singular or not square. For "
            "inv(I + L), write feedback(eye(n), L)."
        ) from None
    return to_statespace(inverse, sys.dt) if isinstance(sys, ct.LTI) else inverse.D


def ssdata(sys: Any) -> tuple[Array, Array, Array, Array]:
    """Return copies of the matrices of a model. Its sample time is ``sys.dt``.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or array_like
        The model.

    Returns
    -------
    A, B, C, D : ndarray

    Examples
    --------
    >>> from robustl1.matlab import ssdata, tf
    >>> A, B, C, D = ssdata(tf(1, [1, 2]))
    >>> A
    array([[-2.]])
    """
    system = realize(sys)
    return system.A, system.B, system.C, system.D


def tfdata(sys: Any, form: str | None = None) -> tuple[Any, Any]:
    """Return the numerators and denominators of a model, each pair padded to one length.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or array_like
        The model.
    form : {"v"}, optional
        Return two vectors for a model of one channel, and not two lists of rows.

    Returns
    -------
    num, den : list of list of ndarray, or ndarray

    Examples
    --------
    >>> from robustl1.matlab import tf, tfdata
    >>> tfdata(tf(1, [1, 2]), "v")
    (array([0., 1.]), array([1., 2.]))
    """
    options.choice("form", form, ("v", None))
    model = tf(sys)
    tables = model.num_array.copy(), model.den_array.copy()
    for at in np.ndindex(tables[0].shape):
        length = max(len(table[at]) for table in tables)
        for table in tables:
            table[at] = np.pad(table[at], (length - len(table[at]), 0))
    if form and model.issiso():
        return tables[0][0, 0], tables[1][0, 0]
    return tables[0].tolist(), tables[1].tolist()
