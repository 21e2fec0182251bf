"""Generalized plants from a model and weights on its performance and its uncertainty."""

from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from robustl1.errors import PlantError
from robustl1.models import algebra
from robustl1.models.algebra import Expression, expression
from robustl1.models.form import Form, State, Symbol, diagonal
from robustl1.models.model import UncertainModel
from robustl1.models.values import statespace
from robustl1.runtime import options
from robustl1.systems.blocks import Block, DynamicBlock, PerformanceBlock
from robustl1.systems.channels import signal_names
from robustl1.systems.convert import check_system_size, realize
from robustl1.systems.weighting import is_empty


def augw(G: Any, W1: Any = None, W2: Any = None, W3: Any = None) -> Any:
    """Build the generalized plant of a mixed-sensitivity problem.

    With the reference ``w`` and the measurement ``y = w - G u``, the errors are ``z1 = W1 y``,
    ``z2 = W2 u`` and ``z3 = W3 G u``. The closed loop is ``[W1 S; W2 K S; W3 T]``, and
    ``control.feedback(G * K)`` is the usual tracking loop.

    Parameters
    ----------
    G : StateSpace, TransferFunction or UncertainModel
        The model, continuous or discrete. Its states appear once in the result.
    W1, W2, W3 : system, number, matrix or list, optional
        Weights on the error, the control and the output. A scalar weight applies to every
        channel, and a flat list gives one weight a channel. ``None`` or ``[]`` leaves the
        output out.

    Returns
    -------
    GeneralizedPlant or UncertainModel
        The latter if ``G`` or a weight is one. It knows its partition too.

    Raises
    ------
    PlantError
        If a weight is improper, or has the wrong size or another sample time.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G = ct.tf([1], [1, -1.2], 0.1)
    >>> P = rl.augw(G, ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)
    >>> P.input_labels, P.output_labels
    (['w[0]', 'u[0]'], ['z1[0]', 'z2[0]', 'y[0]'])
    """
    given = {name: W for name, W in {"W1": W1, "W2": W2, "W3": W3}.items() if not is_empty(W)}
    if not given:
        raise PlantError("W1, W2 and W3 are all empty, so there is no error z. Give at least one.")
    return _weighted(G, {}, given)[0]


def uncertain_plant(
    G: Any,
    W1: Any = None,
    W2: Any = None,
    W3: Any = None,
    *,
    at_input: Any = None,
    additive: Any = None,
    at_output: Any = None,
    diagonal: bool = False,
) -> tuple[Any, list[Block]]:
    """Surround a model with weighted uncertainty, and return the plant with its blocks.

    The true system is ``(I + Do at_output) (G + Da additive) (I + Di at_input)``, where each
    ``D`` is an unknown causal system of peak gain at most 1. As in `augw`, the measurement is the
    reference minus the true output, so ``control.feedback(G * K)`` is the nominal loop.

    Parameters
    ----------
    G : StateSpace, TransferFunction or UncertainModel
        The nominal model, continuous or discrete. Its states appear once in the result.
    W1, W2, W3 : system, number, matrix or list, optional
        Performance weights on the error, the control and the true output, as in `augw`.
        Without any, the problem is one of robust stability alone.
    at_input, additive, at_output : system, number, matrix or list, optional
        Weights of the multiplicative uncertainty at the input, the additive uncertainty and the
        multiplicative uncertainty at the output: ``at_input=0.2`` is an actuator error of 20%.
        A scalar weight applies to every channel, and a flat list gives one weight a channel.
    diagonal : bool
        Give each actuator and each sensor a scalar multiplicative block of its own, in place of
        one full block that may couple the channels. An additive block is always full.

    Returns
    -------
    P : GeneralizedPlant or UncertainModel
        The channels are in the order input, additive, output, performance. An uncertain ``G``
        keeps its own blocks inside ``P``.
    blocks : list
        The matching blocks. The last is a `PerformanceBlock` if there are performance weights.

    Raises
    ------
    PlantError
        If no uncertainty is given, or a weight has the wrong size or another sample time.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P, blocks = rl.uncertain_plant(ct.tf([1], [1, -1.2], 0.1), 0.2, at_input=0.1)
    >>> P.input_labels, P.output_labels
    (['w_input[0]', 'w[0]', 'u[0]'], ['z_input[0]', 'z1[0]', 'y[0]'])
    >>> blocks
    [DynamicBlock(rows=1, cols=1), PerformanceBlock(rows=1, cols=1)]
    """
    offered = {"at_input": at_input, "additive": additive, "at_output": at_output}
    uncertain = {name: W for name, W in offered.items() if not is_empty(W)}
    if not uncertain:
        raise PlantError(
            "at_input, additive and at_output are all empty, so nothing is uncertain. Give at "
            "least one, or use robustl1.augw for a nominal design."
        )
    goals = {name: W for name, W in {"W1": W1, "W2": W2, "W3": W3}.items() if not is_empty(W)}
    P, widths, heights = _weighted(G, uncertain, goals)
    blocks: list[Block] = []
    for name in uncertain:
        blocks += _blocks(name, widths[name], heights[name], diagonal)
    if goals:
        blocks.append(PerformanceBlock(widths["w"], sum(heights[name] for name in goals)))
    return P, blocks


def _weighted(
    G: Any, uncertain: dict[str, Any], goals: dict[str, Any]
) -> tuple[Any, dict[str, int], dict[str, int]]:
    """The plant, the sizes of its inputs, and the numbers of outputs of its weights."""
    for name, value in ({"G": G} | uncertain | goals).items():
        options.check_table(name, value)
    given = {name: _diagonal_entries(W, name) for name, W in (uncertain | goals).items()}
    arguments = {"G": G} | {key: W for entries in given.values() for key, W in entries.items()}
    parts = {name: _proper(value, name) for name, value in arguments.items()}
    dt, (ny, nu) = algebra.time_base(parts), parts["G"].shape

    # Every signal is a matrix of rows over [inputs, output of G]. An absent input is zero.
    widths = {name: nu if name == "at_input" else ny for name in uncertain}
    widths |= {"w": ny, "u": nu} if goals else {"u": nu}
    size = sum(widths.values()) + ny
    check_system_size("The weighted plant", 0, size, size)
    *sources, Gu = np.split(np.eye(size), np.cumsum([*widths.values()]))
    source = dict(zip(widths, sources, strict=True))
    applied = source["u"] + source.get("at_input", 0.0)
    produced = Gu + source.get("additive", 0.0)
    output = produced + source.get("at_output", 0.0)
    y = source.get("w", 0.0) - output
    signals = {
        "at_input": (source["u"], "the control"),
        "additive": (applied, "the input of G"),
        "at_output": (produced, "the output of G"),
        "W1": (y, "the error"),
        "W2": (source["u"], "the control"),
        "W3": (output, "the output of G"),
    }
    weights = {
        name: _weight([parts[key].form for key in entries], name, *signals[name])
        for name, entries in given.items()
    }
    wiring = Form.constant(np.vstack([*(signals[name][0] for name in weights), y, applied]))
    unweighted = wiring.star(_with_own_states(parts["G"].form, "G"), ny, nu)
    form = diagonal(*weights.values(), Form.constant(np.eye(ny))) @ unweighted

    heights = {name: W.shape[0] for name, W in weights.items()}
    suffix = {name: "_" + name.removeprefix("at_") for name in uncertain}
    inputs = {f"w{suffix[name]}" if name in suffix else name: n for name, n in widths.items()}
    outputs = {f"z{suffix.get(name, name[1])}": n for name, n in heights.items()} | {"y": ny}
    P = Expression((form,), dt, _labels(inputs), _labels(outputs), (ny, nu))
    plain = not any(isinstance(value, UncertainModel) for value in arguments.values())
    if plain and len(form.having(State)) == len(form.symbols):
        return statespace(P), widths, heights
    return UncertainModel(algebra.checked(P).with_form(form)), widths, heights


def _diagonal_entries(weight: Any, name: str) -> dict[str, Any]:
    """The entries of a flat list by name, or else the whole weight."""
    flat = isinstance(weight, list | tuple) and not isinstance(weight[0], list | tuple | np.ndarray)
    if flat or (isinstance(weight, np.ndarray) and weight.ndim == 1):
        return {f"{name}[{i}]": entry for i, entry in enumerate(weight)}
    return {name: weight}


def _proper(value: Any, name: str) -> Expression:
    found = expression(value, name)
    if len(found.terms) > 1 and not isinstance(value, UncertainModel):
        realize(value, name)  # its error gives the degrees
    return found


def _weight(entries: list[Form], name: str, signal: np.ndarray, words: str) -> Form:
    """A weight on the channels of a signal. A scalar one repeats."""
    weight, width = diagonal(*entries), len(signal)
    if weight.shape == (1, 1):
        weight = diagonal(*[weight] * width)
    if weight.shape[1] != width:
        raise PlantError(
            f"{name} has {weight.shape[1]} input(s), but it weights {words}, which has {width} "
            f"channel(s). Give it {width} input(s), or make it scalar."
        )
    return _with_own_states(weight, name)


def _with_own_states(form: Form, name: str) -> Form:
    """The states ``name_x[0], name_x[1], ...``, which merge with no others."""
    numbers = count()

    def renamed(symbol: Symbol) -> Symbol:
        if not isinstance(symbol, State):
            return symbol
        label = f"{name}_x[{next(numbers)}]"
        return replace(symbol, key=form.key + label, name=label)

    return form.renamed(renamed)


def _blocks(name: str, rows: int, cols: int, diagonal: bool) -> list[Block]:
    if not diagonal or name == "additive":
        return [DynamicBlock(rows, cols)]
    if rows != cols:
        raise PlantError(
            f"{name} has {cols} output(s) for {rows} channel(s), but diagonal=True pairs them one "
            "to one. Make the weight square, or leave diagonal out."
        )
    return [DynamicBlock()] * rows


def _labels(counts: dict[str, int]) -> tuple[str, ...]:
    return tuple(label for base, size in counts.items() for label in signal_names(base, size))
