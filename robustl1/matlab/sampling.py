"""Between continuous and discrete time, and from delays to states."""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np
import scipy.linalg as sla

from robustl1.errors import OptionError, PlantError
from robustl1.files import assembly
from robustl1.matlab.arguments import number, plain
from robustl1.matlab.lti import arithmetic, properties
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import gives_models
from robustl1.matlab.reduction import with_other_states
from robustl1.matlab.settings import SAMPLING, translated
from robustl1.models.algebra import expression
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.systems.bilinear import bilinear
from robustl1.systems.convert import TimeBase, is_discrete, realize, to_statespace, zero_order_hold
from robustl1.systems.realization import Realization

# A pole with an imaginary part below this is real.
_REAL = 1e-8
# Beyond this, the coefficients of a Pade approximant overflow.
_HIGHEST_ORDER = 100


def _like(system: Realization, dt: TimeBase, sys: Any, *, states: bool = False) -> Any:
    """A system of the kind of ``sys``, unless polynomials would lose its poles."""
    model = properties.named_like(system, dt, sys, states=states)
    if not isinstance(sys, ct.TransferFunction):
        return model
    return forms.from_expression(expression(model, "sys"), polynomial=True)


@gives_models
@arithmetic.for_each
def c2d(sys: Any, Ts: Any, method: Any = "zoh", prewarp: float | None = None) -> Any:
    """Sample a continuous model, keeping its signal names and its partition.

    ``Ad, Bd = c2d(A, B, Ts)`` samples two matrices by zero-order hold.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The model.
    Ts : float
        The sample time.
    method : {"zoh", "foh", "tustin", "prewarp", "impulse", "matched"}
        The rule, or `c2dOptions`. ``"matched"`` is for one input and one output. Uncertain
        blocks need ``"tustin"``.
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
    if not forms.is_model(sys) and not isinstance(method, str | Mapping):
        pair = assembly.state_matrices(sys, Ts, np.ones((1, len(np.atleast_2d(sys)))), 0)
        pair = zero_order_hold(pair, options.positive("Ts", plain(method)))
        return pair.A, pair.B
    if isinstance(method, Mapping):
        return c2d(sys, Ts, **translated(SAMPLING, [method]))
    Ts = options.positive("Ts", plain(Ts))
    method = {"bilinear": "tustin"}.get(str(method).lower(), str(method).lower())
    options.choice("method", method, ("zoh", "foh", "tustin", "prewarp", "impulse", "matched"))
    if is_discrete(sys):
        raise PlantError("sys is already discrete. Pass the continuous model.")
    rule = "tustin" if method == "prewarp" else method
    if prewarp is not None:
        options.choice("With prewarp, method", rule, ["tustin"])
        prewarp = options.positive("prewarp", prewarp, below=np.pi / Ts)
    rate = prewarp / np.tan(prewarp * Ts / 2) if prewarp else 2 / Ts
    if isinstance(sys, UncertainModel):
        if rule == "zoh":
            return UncertainModel.sample(sys, Ts)
        if sys.delays:
            raise PlantError("Delays are sampled by 'zoh' only. Use that, or pass sys.pade(order).")
        options.choice("For an uncertain model, method", rule, ["tustin"])
        return with_other_states(sys, lambda system: bilinear(system, True, rate), Ts)
    if rule == "tustin" and (system := forms.fixed_system(sys)).powers:
        s, total = ct.tf([rate, -rate], [1, 1], Ts), np.zeros(sys.shape)
        for coefficient in reversed(system.powers):
            total = arithmetic.multiply(arithmetic.add(total, coefficient), s)
        total = arithmetic.add(total, to_statespace(bilinear(system.proper, True, rate), Ts))
        return _like(realize(total), Ts, sys)
    if rule == "zoh":
        sampled = zero_order_hold(realize(sys), Ts)
    elif rule == "matched":
        sampled = _matched(sys, Ts)
    else:
        model = to_statespace(realize(sys), 0)
        try:
            sampled = realize(model.sample(Ts, rule, prewarp_frequency=prewarp))
        except (ValueError, NotImplementedError) as error:
            raise PlantError(f"sys cannot be sampled by {method!r} ({error}). Try 'zoh'.") from None
    return _like(sampled, Ts, sys, states=rule == "zoh")


def _matched(sys: Any, Ts: float) -> Realization:
    """Map roots by ``exp(s Ts)``, and all zeros at infinity but one to -1; match the low gain."""
    zeros, poles, gain = (table[0][0] for table in properties.roots_and_gains(sys))
    if forms.shape_of(sys) != (1, 1) or len(zeros) > len(poles):
        raise PlantError(
            "'matched' needs a proper sys with one input and one output. Try 'tustin'."
        )
    added = max(0, len(poles) - len(zeros) - 1)
    # At low frequency, z - exp(r Ts) is (s - r) times this factor.
    above, below = (
        np.prod([np.expm1(r * Ts) / r if r else Ts for r in roots]).real for roots in (poles, zeros)
    )
    gain *= above / below / 2**added
    return assembly.cascade(np.append(np.exp(zeros * Ts), [-1] * added), np.exp(poles * Ts), gain)


@gives_models
@arithmetic.for_each
def d2c(sys: Any, method: str = "zoh") -> Any:
    """Find the continuous model that `c2d` turns into a discrete one.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The discrete model.
    method : {"zoh", "tustin"}
        The rule.

    Returns
    -------
    StateSpace or TransferFunction

    Examples
    --------
    >>> from robustl1.matlab import c2d, d2c, ss
    >>> d2c(c2d(ss(-2, 1, 1, 0), 0.1)).A.round(9)
    array([[-2.]])
    """
    options.choice("method", method, ("zoh", "tustin"))
    if not is_discrete(sys) or sys.dt is True:
        raise PlantError("sys must be discrete, with a sample time. Set its Ts.")
    system = realize(sys)
    scale, n, poles = system.state_scales(), system.order, system.poles
    if method == "tustin" and -1 not in poles:
        return _like(bilinear(system, to_discrete=False, rate=2 / sys.dt), 0, sys)
    if np.any((poles.real <= 0) & (np.abs(poles.imag) <= _REAL)):
        raise PlantError(f"A real pole at or below 0 has no continuous twin under {method!r}.")
    even = system.rescaled_states(scale)
    whole = np.vstack([np.hstack([even.A, even.B]), np.eye(even.shape[1], n + even.shape[1], n)])
    rates = sla.logm(whole).real[:n] / sys.dt
    found = Realization(rates[:, :n], rates[:, n:], even.C, even.D).rescaled_states(1 / scale)
    return _like(found, 0, sys, states=True)


@gives_models
@arithmetic.for_each
def pade(T: Any, n: int = 1, numdeg: int | None = None) -> Any:
    """Approximate a delay, or every delay of a model, by a ratio of polynomials.

    Parameters
    ----------
    T : float or model
        The delay, or the model.
    n : int
        The order.
    numdeg : int, optional
        The degree of the numerator for a single delay, as in python-control.

    Returns
    -------
    num, den : list, or model

    Examples
    --------
    >>> from robustl1.matlab import pade
    >>> pade(2, 1)
    ([-1.0, 1.0], [1.0, 1.0])
    """
    order = options.count("n", plain(n), minimum=0)
    if not forms.is_model(T):
        if order > _HIGHEST_ORDER or (T := number("T", T)) < 0:
            raise OptionError(f"pade needs a delay of at least 0, and n <= {_HIGHEST_ORDER}.")
        return ct.pade(T, order, numdeg)
    if numdeg is not None:
        raise OptionError("numdeg is for a single delay. Leave it out for a model.")
    if not forms.delays_of(T):
        return properties.duplicate(T)
    return forms.with_names(UncertainModel.pade(T, order), forms.names_of(T))
