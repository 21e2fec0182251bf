"""Building models."""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError
from robustl1.files import assembly
from robustl1.matlab.precedence import yielding
from robustl1.models.elements import uss
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.systems.convert import (
    TimeBase,
    real_array,
    realize,
    to_statespace,
)
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Realization

_PROPERTIES = ("Ts", *assembly.NAMES, *assembly.DELAYS[:3])


def _split(args: tuple[Any, ...], given: Mapping[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """Separate the leading arguments from ``'Name', value`` pairs, and add the keywords."""
    count = next((i for i, arg in enumerate(args) if i and isinstance(arg, str)), len(args))
    properties = {name.lower(): value for name, value in given.items() if value is not None}
    known = [name.lower() for name in _PROPERTIES]
    for i in range(count, len(args), 2):
        if not isinstance(args[i], str) or args[i].lower() not in known or i + 1 == len(args):
            raise OptionError(
                f"{args[i]!r} must be one of {', '.join(_PROPERTIES)}, followed by its value."
            )
        properties[args[i].lower()] = args[i + 1]
    return list(args[:count]), properties


def _time_base(rest: list[Any], properties: Mapping[str, Any], default: TimeBase) -> TimeBase:
    if rest or "ts" in properties:
        return assembly.time_base(rest[0] if rest else properties["ts"])
    return default


def _wrong_call(function: str, forms: str, count: int) -> OptionError:
    return OptionError(f"{function} takes {forms}, not these {count} argument(s).")


def _names(sys: Any) -> dict[str, Any]:
    return {"inputname": sys.input_labels, "outputname": sys.output_labels}


def _table(entries: Any) -> list[list[Any]]:
    """A list of numbers as a table with one entry; MATLAB's cell arrays are nested lists."""
    if not isinstance(entries, list | tuple) or all(np.isscalar(entry) for entry in entries):
        return [[entries]]
    deep = any(isinstance(row, list | tuple) and not all(map(np.isscalar, row)) for row in entries)
    if deep:
        return [list(row) if isinstance(row, list | tuple) else [row] for row in entries]
    return [list(entries)]


def _renamed(model: UncertainModel, properties: Mapping[str, Any]) -> UncertainModel:
    names = {"inputname": "inputs", "outputname": "outputs", "statename": "states", "ts": "dt"}
    if others := [name for name in properties if name not in names]:
        raise OptionError(f"sys takes no further {others[0]}. Multiply it by robustl1.delay.")
    given = {names[key]: value for key, value in properties.items()}
    given["dt"] = _time_base([], properties, None)
    return uss(model, **given)


def named_like(
    system: Realization, dt: TimeBase, sys: Any, *, states: bool = False
) -> ct.StateSpace:
    """A system with the signal names and the partition of ``sys``."""
    if not isinstance(sys, ct.LTI):
        return to_statespace(system, dt)
    kept = sys.state_labels if states and isinstance(sys, ct.StateSpace) else None
    model = to_statespace(system, dt, sys.input_labels, sys.output_labels, kept)
    if isinstance(sys, GeneralizedPlant):
        return GeneralizedPlant(model, sys.nmeas, sys.ncon)
    return model


def ss(
    *args: Any, Ts: Any = None, InputName: Any = None, OutputName: Any = None, StateName: Any = None
) -> Any:
    """Build a state-space model.

    Parameters
    ----------
    *args
        ``A, B, C, D``, with or without ``Ts``; a gain ``D``; or a system to convert. Pairs
        ``'Name', value`` may follow, for the keywords below and for ``InputDelay``,
        ``OutputDelay`` and ``IODelay``: in samples, or for a continuous model in units of time.
    Ts : float, optional
        The sample time: 0 for continuous time, -1 or ``[]`` for an unspecified period.
    InputName, OutputName, StateName : str or list of str, optional
        Signal names. One name for several signals gives ``name[0], name[1], ...``.

    Returns
    -------
    StateSpace or UncertainModel
        The latter with continuous delays.

    Examples
    --------
    >>> from robustl1.matlab import ss
    >>> G = ss([[0.5, 1], [0, 0.2]], [0, 1], [1, 0], 0, -1, "InputName", "force")
    >>> G.dt, G.input_labels
    (True, ['force'])
    """
    given = {"Ts": Ts, "InputName": InputName, "OutputName": OutputName, "StateName": StateName}
    leading, properties = _split(args, given)
    if len(leading) in (4, 5):
        system = assembly.state_matrices(*leading[:4])
        dt = _time_base(leading[4:], properties, 0 if system.order else None)
        return assembly.state_space(system, dt, properties)
    if len(leading) != 1:
        raise _wrong_call("ss", "A, B, C, D and perhaps Ts, or one system or gain", len(leading))
    (sys,) = leading
    if isinstance(sys, UncertainModel):
        return _renamed(sys, properties)
    model = named_like(realize(sys), getattr(sys, "dt", None), sys, states=True)
    if not properties:
        return model
    properties = _names(model) | {"statename": model.state_labels} | properties
    return assembly.state_space(realize(model), _time_base([], properties, model.dt), properties)


def dss(A: Any, B: Any, C: Any, D: Any, E: Any, Ts: Any = 0) -> ct.StateSpace:
    """Build the descriptor model ``E x' = A x + B u``, and divide it by ``E``.

    Parameters
    ----------
    A, B, C, D, E : array_like
        The matrices. ``E`` must be invertible.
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


def tf(*args: Any, Ts: Any = None, InputName: Any = None, OutputName: Any = None) -> Any:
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

    Returns
    -------
    TransferFunction

    Examples
    --------
    >>> from robustl1.matlab import tf
    >>> z = tf("z", 0.1)
    >>> G = 1 / (z - 0.5)
    >>> G.dt, float(G.dcgain())
    (0.1, 2.0)
    """
    leading, properties = _split(args, {"Ts": Ts, "InputName": InputName, "OutputName": OutputName})
    if len(leading) in (1, 2) and isinstance(leading[0], str):
        variable = options.choice("The variable", leading[0], ("s", "p", "z", "q"))
        dt = _time_base(leading[1:], properties, variable in "zq" or 0)
        if bool(dt) != (variable in "zq"):
            raise OptionError(f"{variable!r} does not go with that Ts. Use tf('s') or tf('z', Ts).")
        return yielding(assembly.transfer_function([[[1, 0]]], [[[1]]], dt, properties))
    if len(leading) in (2, 3):
        num, den = _table(leading[0]), _table(leading[1])
        if (len(den), len(den[0])) == (1, 1):
            den = [den[0] * len(row) for row in num]
        static = all(np.size(p) == 1 for row in num + den for p in row)
        dt = _time_base(leading[2:], properties, None if static else 0)
        return yielding(assembly.transfer_function(num, den, dt, properties))
    if len(leading) != 1:
        raise _wrong_call("tf", "num, den and perhaps Ts, 's', 'z', or one system", len(leading))
    (sys,) = leading
    if isinstance(sys, UncertainModel):
        return _renamed(sys, properties)
    model = sys if isinstance(sys, ct.TransferFunction) else ct.tf(ss(sys))
    dt = _time_base([], properties, getattr(sys, "dt", None))
    names = _names(sys if isinstance(sys, ct.LTI) else model)
    return yielding(
        assembly.transfer_function(model.num_array, model.den_array, dt, names | properties)
    )


def zpk(*args: Any, Ts: Any = None, InputName: Any = None, OutputName: Any = None) -> Any:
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
    leading, properties = _split(args, {"Ts": Ts, "InputName": InputName, "OutputName": OutputName})
    if len(leading) == 1 or (len(leading) == 2 and isinstance(leading[0], str)):
        return tf(*args, Ts=Ts, InputName=InputName, OutputName=OutputName)
    if len(leading) not in (3, 4):
        raise _wrong_call("zpk", "z, p, k and perhaps Ts, 's', 'z', or one system", len(leading))
    z, p, k, *rest = leading
    dt = _time_base(rest, properties, 0)
    return yielding(assembly.zero_pole_gain(_table(z), _table(p), k, dt, properties))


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
    both = [real_array(num, "num").ravel(), real_array(den, "den").ravel()]
    length = max(map(len, both))
    return tf(*(np.pad(p, (0, length - len(p))) for p in both), Ts)
