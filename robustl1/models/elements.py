"""What physical models are made of: `ureal`, `ultidyn`, `delay` and `uss`."""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.models import algebra, signals
from robustl1.models.algebra import MAX_COPIES, Expression, expression
from robustl1.models.delays import delay_range
from robustl1.models.form import Delay, Dynamics, Form, Parameter, State, Symbol, extent, places
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.runtime.arrays import real_values
from robustl1.systems.convert import TimeBase, check_system_size, describe_time_base
from robustl1.systems.generalized import Partition

# The range of a delay is found at the corners of its parameters, of which there may be so many.
_MOST_IN_A_DELAY = 8


def _check_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise OptionError(f"name must be some text, such as 'mass', not {name!r}.")
    return str(name)


def ureal(
    name: str, nominal: float, *, percent: Any = None, range: Any = None, plusminus: Any = None
) -> UncertainModel:
    """Create a real parameter that is constant, but known only to lie in a range.

    Parameters
    ----------
    name : str
        Parameters of one name are one parameter, and must have one nominal value and range.
    nominal : float
        The value that nominal designs use. It need not be the middle of the range.
    percent : float or (float, float), optional
        The deviation in percent of ``nominal``, either way, or as ``(-10, 20)``.
    range : (float, float), optional
        The lowest and the highest value.
    plusminus : float or (float, float), optional
        The deviation in the parameter's units. It is 1 if none of the three is given.

    Returns
    -------
    UncertainModel

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.ureal("k", 80, percent=25).parameters["k"].range
    (60.0, 100.0)
    """
    name, value = _check_name(name), float(real_values("nominal", nominal, ()))
    offered = {"percent": percent, "range": range, "plusminus": plusminus}
    given = {key: spread for key, spread in offered.items() if spread is not None}
    if len(given) > 1:
        raise OptionError(f"{name} has both {' and '.join(given)}. Give only one.")
    ((key, spread),) = (given or {"plusminus": 1.0}).items()
    ends = real_values(key, spread).ravel()
    if ends.size == 1 and key != "range":
        ends = np.array([-1.0, 1.0]) * ends
    if ends.size != 2:
        wanted = "two numbers" if key == "range" else "one number, or two"
        raise OptionError(f"{key} must be {wanted}, not {spread!r}.")
    if key != "range":
        ends = value + ends * (abs(value) / 100 if key == "percent" else 1.0)
    low, high = map(float, ends)
    if not (low <= value <= high and 0 < high - low < math.inf):
        raise OptionError(
            f"{key}={spread!r} gives {name} the range [{low:g}, {high:g}]. It must rise, and hold "
            f"the nominal value {value:g}. Use a plain number for a value that is certain."
        )
    parameter = Parameter(name, value, (low, high))
    return UncertainModel(Expression((Form.of(parameter, parameter.radius, value),)))


def ultidyn(name: str, shape: Any = (1, 1), bound: float = 1.0) -> UncertainModel:
    """Create unknown dynamics: a stable, linear, time-invariant system of bounded gain.

    The gain is in the norm of the method that is used: the peak gain for `RobustL1BB`,
    `robustness` and `worst_case`, and the H-infinity norm for `HardSoftRandomized`.

    Parameters
    ----------
    name : str
        Blocks of one name are one block.
    shape : (int, int) or int
        The numbers of outputs and inputs.
    bound : float
        The largest gain. The nominal value is zero.

    Returns
    -------
    UncertainModel

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G = ct.tf(1, [2, 1]) * (1 + ct.tf([1, 0.2], [0.5, 1]) * rl.ultidyn("d", (1, 1)))
    >>> round(float(G.at(d=1).dcgain()), 6)
    1.2
    """
    sizes = (
        np.ravel(shape).tolist() if isinstance(shape, list | tuple | np.ndarray) else [shape] * 2
    )
    if len(sizes) != 2:
        raise OptionError(f"shape must be the numbers of outputs and inputs, not {shape!r}.")
    rows, cols = (options.count("Each of shape", size) for size in sizes)
    if max(rows, cols) > MAX_COPIES:
        raise OptionError(f"shape={shape!r} is beyond the size limit of {MAX_COPIES}. Lower it.")
    block = Dynamics(_check_name(name), rows, cols, options.positive("bound", bound))
    return UncertainModel(Expression((Form.of(block, block.bound),)))


def delay(length: Any) -> UncertainModel:
    """Create the dead time ``exp(-length s)``.

    With a discrete system it must last a whole number of samples, and becomes states.

    Parameters
    ----------
    length : float, list of float, or UncertainModel
        The time, in the unit of the model. A list gives one delay a channel. It may be made of
        parameters from `ureal`, each used once, as in ``distance / speed``.

    Returns
    -------
    UncertainModel

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G = rl.delay(rl.ureal("theta", 3, range=(3, 3.5))) * ct.tf(1, [10, 1])
    >>> G.at(theta=3.2).delays, G.nominal.sample(0.5).nstates
    ((3.2,), 7)
    """
    options.check_table("length", length)
    if isinstance(length, list | tuple | np.ndarray) and np.ndim(length) == 1 and len(length):
        parts = [delay(entry)._expression for entry in options.listed("length", length, MAX_COPIES)]
        return UncertainModel(algebra.block_diagonal(parts, "length"))
    given = expression(length, "length")
    copies = given.form.symbols
    simple = given.form.having(Parameter) == list(dict.fromkeys(copies))
    if given.shape != (1, 1) or not simple or len(copies) > _MOST_IN_A_DELAY:
        raise OptionError(
            "length must be a number, a flat list, or an expression that uses each of at most "
            f"{_MOST_IN_A_DELAY} real parameters once. For a matrix of delays, multiply each entry "
            "by its own and put the entries into robustl1.uss."
        )
    symbol = Delay(float(given.form.parts[3].item()), given.form if copies else None)
    shortest, longest = delay_range(symbol)
    if shortest < 0:
        raise OptionError(f"length reaches {shortest:g}, but a delay must be at least 0.")
    return UncertainModel(Expression((Form.of(symbol) if longest else Form.constant(1.0),), 0))


def uss(
    *args: Any,
    dt: TimeBase = None,
    inputs: Any = None,
    outputs: Any = None,
    states: Any = None,
    nmeas: Partition = None,
    ncon: Partition = None,
) -> UncertainModel:
    """Build a model from state-space matrices with uncertain entries, or from a table of models.

    Parameters
    ----------
    *args
        ``A, B, C, D`` and perhaps ``dt``. Each matrix is a nested list, an array or a model
        without states, and ``D`` may be 0. Or one argument: a system, or a table such as
        ``[[G11, G12], [G21, G22]]`` of numbers, matrices, systems and models. A system that
        appears in several entries keeps one set of states where it can.
    dt : float or True, optional
        The sample time. By default matrices are continuous.
    inputs, outputs, states : str or list of str, optional
        Signal names.
    nmeas, ncon : int, str or list of str, optional
        Remember the measurements and controls, as a `GeneralizedPlant` does.

    Returns
    -------
    UncertainModel

    Raises
    ------
    PlantError
        If the sizes do not fit, or one name has two ranges.

    Examples
    --------
    >>> import robustl1 as rl
    >>> k, m = rl.ureal("k", 80, percent=25), rl.ureal("m", 1, range=(0.9, 1.2))
    >>> P = rl.uss([[0, 1], [-k / m, -2 / m]], [[0, 0], [1 / m, 50 / m]], [[5, 0], [1, 0]], 0,
    ...            inputs=["load", "u"], outputs=["e", "y"])
    >>> P.repeats, P.at(k=90).A
    ({'k': 1, 'm': 1}, array([[  0.,   1.], [-90.,  -2.]]))
    """
    if len(args) not in (1, 4, 5) or (len(args) == 5 and dt is not None):
        raise OptionError(
            f"uss takes A, B, C, D and perhaps one dt, or one system or table, not these "
            f"{len(args)} argument(s)."
        )
    for name, value in zip("ABCD" if len(args) > 1 else ["sys"], args, strict=False):
        options.check_table(name, value)
    dt = args[4] if len(args) == 5 else dt
    if dt is not None and dt is not True and not (isinstance(dt, numbers.Real) and dt == 0):
        dt = options.positive("dt", dt)
    if len(args) > 1:
        model = _state_space(args[0], args[1], args[2], args[3], dt or 0)
    else:
        model = expression(args[0], "sys")
        if dt is not None:
            if not model.is_static and model.dt not in (None, dt) and not (model.dt is True and dt):
                raise PlantError(
                    f"sys is {describe_time_base(model.dt)}, but dt={dt} was given. Leave dt out, "
                    "or sample the model."
                )
            model = replace(model, dt=dt)
    model = algebra.checked(signals.named(_with_states(model, states), inputs, outputs))
    if nmeas is not None or ncon is not None:
        model = signals.partitioned(model, nmeas, ncon, "The model")
    return UncertainModel(model)


def _with_states(model: Expression, given: Any) -> Expression:
    if given is None:
        return model
    names = iter(signals.check_names(given, len(model.form.having(State)), "states") or ())

    def named(symbol: Symbol) -> Symbol:
        return replace(symbol, name=next(names)) if isinstance(symbol, State) else symbol

    return replace(model, terms=(model.form.renamed(named),))


def _state_space(A: Any, B: Any, C: Any, D: Any, dt: TimeBase) -> Expression:
    """The matrices are joined entry by entry, so that a factor common to a row is seen."""
    if all(isinstance(M, list | tuple | np.ndarray) and not len(M) for M in (A, B, C)):
        return replace(expression(D, "D"), dt=dt)
    a, b, c, d = (_static_table(M, name) for M, name in zip((A, B, C, D), "ABCD", strict=True))
    n = extent(a)[0]
    if extent(b) == (1, n):  # a flat list is the column of one input
        b = [
            [entry if entry.shape == (1, 1) else replace(entry, terms=(entry.form.T,))]
            for entry in b[0]
        ]
    outputs, inputs = extent(c)[0], extent(b)[1]
    check_system_size("The model", n, outputs, inputs)
    if extent(d) == (1, 1) and not d[0][0].form.M.any():
        d = [[expression(np.zeros((outputs, inputs)), "D")]]
    entries = []
    for name, table, top, left in zip(
        "ABCD", (a, b, c, d), (0, 0, n, n), (0, n, 0, n), strict=True
    ):
        wanted = outputs if name in "CD" else n, inputs if name in "BD" else n
        if extent(table) != wanted:
            raise PlantError(
                "{} is {} by {}, but the other matrices call for {} by {}. Check that they belong "
                "to one model.".format(name, *extent(table), *wanted)
            )
        entries += [(top + i, left + j, entry) for i, j, entry in places(table)]
    whole = algebra.assemble(entries, (n + outputs, n + inputs), "[[A, B], [C, D]]")
    return Expression((whole.form.integrated(n),), dt)


def _static_table(matrix: Any, name: str) -> list[list[Expression]]:
    table = algebra.table_of(matrix, name)
    if not all(entry.is_static and not entry.dt for row in table for entry in row):
        raise PlantError(
            f"{name} has an entry with states or a sample time. Use numbers, parameters and delays "
            "there, and connect systems with * and feedback."
        )
    return table
