"""Building models."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.files import assembly
from robustl1.files.objects import ModelArray
from robustl1.matlab.arguments import numbers, plain, split_pairs, wrong_call
from robustl1.matlab.lti import arithmetic, blocks, properties
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import adopted, gives_models
from robustl1.models import elements
from robustl1.models.algebra import Expression
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.systems.convert import TimeBase, realize, to_statespace
from robustl1.systems.modes import minimal


def with_properties(
    args: tuple[Any, ...], keywords: Mapping[str, Any], first: int = 1
) -> tuple[list[Any], dict[str, Any]]:
    """The leading arguments, and the pairs and keywords by the names of their properties."""
    leading, pairs = split_pairs(args, first)
    found = {}
    for name, value in ({k: v for k, v in keywords.items() if v is not None} | pairs).items():
        if (known := properties.canonical(name)) is None:
            properties.refuse_unknown(name)
        found[str(known)] = value
    return leading, found


def _time_base(rest: list[Any], given: dict[str, Any], default: TimeBase) -> TimeBase:
    if rest or "Ts" in given:
        return assembly.time_base(rest[0] if rest else given.pop("Ts"))
    return default


def _is_entry(value: Any) -> bool:
    return np.isscalar(value) or forms.is_model(value) or getattr(value, "shape", None) == ()


def _table(entries: Any) -> list[list[Any]]:
    """A list of numbers as a table with one entry; MATLAB's cell arrays are nested lists."""
    if isinstance(entries, np.ndarray) and entries.dtype.kind == "O":
        entries = plain(entries) if all(map(_is_entry, entries.flat)) else entries
        entries = entries.tolist() if isinstance(entries, np.ndarray) else entries
    if not isinstance(entries, list | tuple) or all(map(_is_entry, entries)):
        return [[entries]]
    if any(isinstance(row, list | tuple) and not all(map(_is_entry, row)) for row in entries):
        return [list(row) if isinstance(row, list | tuple) else [row] for row in entries]
    return [list(entries)]


def _converted(sys: Any, polynomial: bool) -> Any:
    """A copy of a model or a gain in state space or, with ``polynomial``, in polynomials."""
    model = arithmetic.operand(sys)
    if isinstance(model, ct.FRD):
        raise PlantError("Frequency response data has no states. Fit a model to it first.")
    kept = ct.TransferFunction if polynomial else ct.StateSpace
    if isinstance(model, UncertainModel | kept):
        return properties.duplicate(model)
    if not polynomial:
        if isinstance(model, ct.LTI) and len((value := forms.as_expression(model)).terms) > 1:
            return forms.from_expression(value)
        return properties.named_like(forms.states_of(model), getattr(model, "dt", None), model)
    fraction = forms.polynomials_of(realize(model), getattr(model, "dt", None))
    return forms.with_names(fraction, forms.names_of(model))


@gives_models
@arithmetic.for_each
def ss(
    *args: Any,
    Ts: Any = None,
    InputName: Any = None,
    OutputName: Any = None,
    StateName: Any = None,
    **more: Any,
) -> Any:
    """Build a state-space model.

    Parameters
    ----------
    *args
        ``A, B, C, D``, with or without ``Ts``; a gain ``D``; or a system to convert, and perhaps
        ``'min'``. Entries may be uncertain. Pairs ``'Name', value`` may follow, for any property.
    Ts : float, optional
        The sample time: 0 for continuous time, -1 or ``[]`` for an unspecified period.
    InputName, OutputName, StateName : str or list of str, optional
        Signal names. One name for several signals gives ``name[0], name[1], ...``.
    **more
        Other properties, such as ``InputDelay``: in samples, or if continuous in units of time.

    Returns
    -------
    StateSpace or UncertainModel
        The latter with uncertain entries or continuous delays.

    Examples
    --------
    >>> from robustl1.matlab import ss
    >>> G = ss([[0.5, 1], [0, 0.2]], [0, 1], [1, 0], 0, -1, "InputName", "force")
    >>> G.dt, G.input_labels
    (True, ['force'])
    """
    named = {"Ts": Ts, "InputName": InputName, "OutputName": OutputName, "StateName": StateName}
    if len(args) == 2 and isinstance(args[1], str):
        form = options.choice("The form", args[1], ("min", "minimal", "explicit"))
        model = _converted(args[0], False)
        if form != "explicit":
            model = properties.named_like(minimal(realize(model), bool(model.dt)), model.dt, model)
        args = (model,)
    leading, given = with_properties(args, named | more)
    if len(leading) == 1:
        return properties.changed(_converted(leading[0], False), given)
    if len(leading) not in (4, 5):
        raise wrong_call("ss", "A, B, C, D and perhaps Ts, or one system or gain", len(leading))
    if arithmetic.holds_models(leading[:4]):
        model = elements.uss(*leading[:4], dt=_time_base(leading[4:], given, 0))
    else:
        system = assembly.state_matrices(*leading[:4])
        model = to_statespace(system, _time_base(leading[4:], given, 0 if system.order else None))
    return properties.changed(model, given)


@gives_models
def dss(A: Any, B: Any, C: Any, D: Any, E: Any, Ts: Any = 0) -> ct.StateSpace:
    """Build the descriptor model ``E x' = A x + B u``, and solve it for ``x'``.

    Parameters
    ----------
    A, B, C, D, E : array_like
        The matrices. If ``E`` is singular, the model must be proper.
    Ts : float
        The sample time, as for `ss`.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> from robustl1.matlab import dss
    >>> dss(-1, 1, 1, 0, 2).A
    array([[-0.5]])
    """
    return assembly.state_space(assembly.state_matrices(A, B, C, D, E), assembly.time_base(Ts), {})


@gives_models
@arithmetic.for_each
def tf(
    *args: Any, Ts: Any = None, InputName: Any = None, OutputName: Any = None, **more: Any
) -> Any:
    """Build a transfer function.

    Parameters
    ----------
    *args
        ``num, den`` in descending powers, with or without ``Ts``; ``'s'``; ``'z', Ts``; a gain;
        or a system to convert. For several channels, ``num`` and ``den`` are lists of rows of
        polynomials, and one ``den`` may serve all. Pairs ``'Name', value`` may follow, as for `ss`.
    Ts : float, optional
        The sample time: 0 for continuous time, -1 or ``[]`` for an unspecified period.
    InputName, OutputName : str or list of str, optional
        Signal names.
    **more
        Other properties, as for `ss`.

    Returns
    -------
    TransferFunction or UncertainModel
        The latter with uncertain coefficients or continuous delays.

    Examples
    --------
    >>> from robustl1.matlab import tf
    >>> z = tf("z", 0.1)
    >>> G = 1 / (z - 0.5)
    >>> G.dt, float(G.dcgain())
    (0.1, 2.0)
    """
    named = {"Ts": Ts, "InputName": InputName, "OutputName": OutputName}
    leading, given = with_properties(args, named | more)
    if len(leading) == 1 and not isinstance(leading[0], str):
        return properties.changed(_converted(leading[0], True), given)
    if len(leading) in (1, 2) and isinstance(leading[0], str):
        variable = options.choice("The variable", leading[0], ("s", "p", "z", "q"))
        leading, given["Variable"] = [[1, 0], 1, *leading[1:]], variable
    if len(leading) not in (2, 3):
        raise wrong_call("tf", "num, den and perhaps Ts, 's', 'z', or one system", len(leading))
    num, den = _table(leading[0]), _table(leading[1])
    if (len(den), len(den[0])) == (1, 1):
        den = [den[0] * len(row) for row in num]
    static = all(_length(p) == 1 for row in num + den for p in row)
    variable = options.choice("Variable", given.pop("Variable", None), _VARIABLES)
    discrete = variable is not None and variable[0] in "zq"
    dt = _time_base(leading[2:], given, discrete or (None if static else 0))
    if variable and bool(dt) != discrete:
        raise OptionError(f"{variable!r} does not go with that Ts. Use tf('s') or tf('z', Ts).")
    if variable and variable.endswith("-1"):
        num, den = _in_descending_powers(num, den)
    if arithmetic.holds_models([num, den]):
        return properties.changed(_uncertain_ratios(num, den, dt), given)
    return properties.changed(assembly.transfer_function(num, den, dt, {}), given)


_VARIABLES = None, "s", "p", "z", "q", "z^-1", "q^-1"


def _coefficients(polynomial: Any) -> list[Any]:
    if isinstance(polynomial, np.ndarray):
        return polynomial.ravel().tolist()
    return list(polynomial) if isinstance(polynomial, list | tuple) else [polynomial]


def _length(polynomial: Any) -> int:
    return len(_coefficients(polynomial))


def _in_descending_powers(num: list[list[Any]], den: list[list[Any]]) -> tuple[Any, Any]:
    """Polynomials in ``1 / z`` are those in ``z`` once each pair has one length."""

    def padded(own: list[list[Any]], other: list[list[Any]]) -> list[list[Any]]:
        rows = (zip(*pair, strict=False) for pair in zip(own, other, strict=False))
        return [[_coefficients(p) + [0] * (_length(q) - _length(p)) for p, q in r] for r in rows]

    return padded(num, den), padded(den, num)


def _uncertain_ratios(num: list[list[Any]], den: list[list[Any]], dt: TimeBase) -> Any:
    s = adopted(ct.TransferFunction([1, 0], 1, dt or 0))

    def value(polynomial: Any) -> Any:
        return reduce(lambda total, term: total * s + term, _coefficients(polynomial))

    rows = (zip(*pair, strict=True) for pair in zip(num, den, strict=True))
    return arithmetic.operand([[s**0 * value(p) / value(q) for p, q in row] for row in rows])


@gives_models
@arithmetic.for_each
def zpk(
    *args: Any, Ts: Any = None, InputName: Any = None, OutputName: Any = None, **more: Any
) -> Any:
    """Build a model from zeros, poles and a gain.

    Parameters
    ----------
    *args
        ``z, p, k``, with or without ``Ts``, or whatever `tf` takes as ``'s'``, ``'z', Ts``, a gain
        or a system. For several channels, ``z`` and ``p`` are lists of rows of lists of roots.
        Pairs ``'Name', value`` may follow, as for `ss`.
    Ts : float, optional
        The sample time: 0 for continuous time, -1 or ``[]`` for an unspecified period.
    InputName, OutputName : str or list of str, optional
        Signal names.
    **more
        Other properties, as for `ss`.

    Returns
    -------
    TransferFunction or StateSpace
        The latter if the roots lie so close together that polynomials would lose them.

    Examples
    --------
    >>> from robustl1.matlab import zpk
    >>> float(zpk([], [-1, -2], 6).dcgain())
    3.0
    """
    named = {"Ts": Ts, "InputName": InputName, "OutputName": OutputName}
    leading, given = with_properties(args, named | more)
    if len(leading) == 1 or (len(leading) == 2 and isinstance(leading[0], str)):
        return tf(*leading, **given)
    if len(leading) not in (3, 4):
        raise wrong_call("zpk", "z, p, k and perhaps Ts, 's', 'z', or one system", len(leading))
    z, p, k, *rest = leading
    dt = _time_base(rest, given, 0)
    if arithmetic.holds_models([z, p, k]):
        s = tf([1, 0], 1, dt)
        above, below = ([s - root for root in _coefficients(roots)] for roots in (z, p))
        model = reduce(arithmetic.multiply, above, k * s**0)
        return properties.changed(reduce(arithmetic.divide, below, model), given)
    return properties.changed(assembly.zero_pole_gain(_table(z), _table(p), k, dt, {}), given)


def filt(num: Any, den: Any, Ts: Any = -1) -> Any:
    """Build a discrete transfer function from polynomials in ``1/z``.

    Parameters
    ----------
    num, den : array_like
        The coefficients, in ascending powers of ``1/z``.
    Ts : float
        The sample time, as for `tf`.

    Returns
    -------
    TransferFunction

    Examples
    --------
    >>> from robustl1.matlab import filt
    >>> filt([1, 2, 3], 1).den[0][0]
    array([1., 0., 0.])
    """
    return tf(num, den, Ts, Variable="z^-1")


@gives_models
def frd(*args: Any, **more: Any) -> Any:
    """Build frequency response data, or take that of a model.

    Parameters
    ----------
    *args
        A model and frequencies in rad/s; or responses, frequencies and perhaps ``Ts``. Responses
        are a vector, or an array of outputs by inputs by frequencies. Pairs may follow.
    **more
        Properties, as for `ss`.

    Returns
    -------
    FrequencyResponseData
        With ``ResponseData`` and ``Frequency``. An uncertain model gives what `ufrd` does.

    Examples
    --------
    >>> from robustl1.matlab import frd, tf
    >>> (2 * frd(tf(1, [1, 1]), [1, 2])).ResponseData[0, 0]
    array([1. -1.j , 0.4-0.8j])
    """
    leading, given = with_properties(args, more)
    if len(leading) not in (2, 3):
        raise wrong_call("frd", "a model or responses, frequencies and perhaps Ts", len(leading))
    omega, dt = forms.frequencies(leading[1]), _time_base(leading[2:], given, None)
    if isinstance(leading[0], ModelArray):
        return ModelArray(frd(each, *leading[1:], **given) for each in leading[0])
    if arithmetic.holds_models(leading[0]):
        model = blocks.on_grid(properties.duplicate(arithmetic.operand(leading[0])), omega)
        return properties.changed(model, given if dt is None else given | {"Ts": dt})
    data = numbers("The responses", leading[0])
    if data.ndim < 3:
        vector = data.size == len(omega) == max((1, *data.shape))
        data = data.reshape(1, 1, -1) if vector else np.dstack([data] * len(omega))
    if data.shape[2:] != omega.shape:
        raise PlantError(
            f"The responses must be {len(omega)} numbers, or outputs by inputs by {len(omega)}."
        )
    return properties.changed(forms.from_responses(np.moveaxis(data, 2, 0), omega, dt), given)


@gives_models
def pid(Kp: Any = 1.0, Ki: Any = 0.0, Kd: Any = 0.0, Tf: Any = 0.0, *args: Any, **more: Any) -> Any:
    """Build the controller ``Kp + Ki / s + Kd s / (Tf s + 1)``.

    Parameters
    ----------
    Kp, Ki, Kd, Tf : float
        The gains, and the time constant of the derivative's filter.
    *args, **more
        The sample time, and then properties. In discrete time, ``IFormula`` and ``DFormula`` say
        what replaces ``1 / s``: ``"ForwardEuler"``, the default, ``"BackwardEuler"`` or
        ``"Trapezoidal"``.

    Returns
    -------
    TransferFunction

    Examples
    --------
    >>> from robustl1.matlab import pid, tfdata
    >>> tfdata(pid(2, 3), "v")
    (array([2., 3.]), array([1., 0.]))
    """
    Kp, Ki, Kd, Tf = (arithmetic.operand(gain, "Each gain") for gain in (Kp, Ki, Kd, Tf))
    rest, pairs = split_pairs(args)
    named = {name.lower(): value for name, value in (more | pairs).items()}
    rules = [named.pop(name, "ForwardEuler") for name in ("iformula", "dformula")]
    given = with_properties((), named)[1]
    dt = _time_base(rest, given, 0)
    if dt is True or len(rest) > 1:
        raise OptionError("After its four numbers, pid takes a sample time above 0, and pairs.")
    weights: dict[str, Any] = {
        "ForwardEuler": [0, 1],
        "BackwardEuler": [1, 0],
        "Trapezoidal": [0.5, 0.5],
    }
    integral, filtered = (
        tf(np.multiply(weights[options.choice("The formula", rule, weights)], dt), [1, -1], dt)
        if dt
        else tf(1, [1, 0])
        for rule in rules
    )
    return properties.changed(Kp + Ki * integral + Kd / (Tf + filtered), given)


@gives_models
@arithmetic.for_each
def exp(x: Any) -> Any:
    """Form the delay ``exp(-tau * s)``, or the exponential of numbers.

    Parameters
    ----------
    x : model or array_like
        A multiple of ``s``, in which ``tau`` may be made of parameters; or numbers.

    Returns
    -------
    UncertainModel or ndarray

    Examples
    --------
    >>> from robustl1.matlab import exp, tf
    >>> s = tf("s")
    >>> (exp(-2 * s) / (s + 1)).delays
    (2.0,)
    """
    if not forms.is_model(x):
        return np.exp(numbers("x", x))
    value = forms.as_expression(x, "x")
    if value.dt or value.shape != (1, 1) or len(value.terms) > 2 or value.terms[0].symbols:
        raise PlantError("exp takes -tau * s, of one channel. In discrete time, write z**-samples.")
    gain = np.exp(value.terms[0].M.item())
    if len(value.terms) == 1:
        return tf(gain)
    late = elements.delay(UncertainModel(Expression((value.terms[1].scaled(-1.0),))))
    return gain * late
