"""The generalized plant of a model with weighted multiplicative and additive uncertainty."""

from typing import Any

import numpy as np

from robustl1.errors import PlantError
from robustl1.systems.blocks import Block, DynamicBlock, PerformanceBlock
from robustl1.systems.channels import signal_names
from robustl1.systems.convert import common_time_base, realize, to_statespace
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Realization
from robustl1.systems.weighting import is_empty, named_parts, realize_weight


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
) -> tuple[GeneralizedPlant, list[Block]]:
    """Surround a model with weighted uncertainty, and return the plant with its blocks.

    The true system is ``(I + Do at_output) (G + Da additive) (I + Di at_input)``, where each
    ``D`` is an unknown causal system of peak gain at most 1. As in `augw`, the measurement is the
    reference minus the true output, so ``control.feedback(G * K)`` is the nominal loop.

    Parameters
    ----------
    G : StateSpace or TransferFunction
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
    P : GeneralizedPlant
        The channels are in the order input, additive, output, performance.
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
    model = realize(G, "G")
    ny, nu = model.shape
    offered = {"at_input": at_input, "additive": additive, "at_output": at_output}
    uncertain = [name for name, W in offered.items() if not is_empty(W)]
    if not uncertain:
        raise PlantError(
            "at_input, additive and at_output are all empty, so nothing is uncertain. Give at "
            "least one, or use robustl1.augw for a nominal design."
        )
    offered |= {"W1": W1, "W2": W2, "W3": W3}
    given = {name: W for name, W in offered.items() if not is_empty(W)}
    goals = [name for name in given if name not in uncertain]
    dt = common_time_base({"G": G, **named_parts(given)})

    # Every signal is a matrix of rows over [x, inputs]. An absent input is a signal of zeros.
    widths = {name: nu if name == "at_input" else ny for name in uncertain}
    widths |= {"w": ny, "u": nu} if goals else {"u": nu}
    identity = np.eye(model.order + sum(widths.values()))
    x, *parts = np.split(identity, np.cumsum([model.order, *widths.values()])[:-1])
    source = dict(zip(widths, parts, strict=True))
    applied = source["u"] + source.get("at_input", 0.0)
    produced = model.C @ x + model.D @ applied + source.get("additive", 0.0)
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
        name: realize_weight(W, name, len(signals[name][0]), signals[name][1])
        for name, W in given.items()
    }
    C, D = np.hsplit(np.vstack([*(signals[name][0] for name in weights), y]), [model.order])
    unweighted = Realization(model.A, model.B @ applied[:, model.order :], C, D)
    P = Realization.diagonal(*weights.values(), Realization.static(np.eye(ny))) @ unweighted

    blocks: list[Block] = []
    for name in uncertain:
        blocks += _blocks(name, widths[name], weights[name].shape[0], diagonal)
    if goals:
        blocks.append(PerformanceBlock(ny, sum(weights[name].shape[0] for name in goals)))
    suffix = {name: "_" + name.removeprefix("at_") for name in uncertain}
    inputs = {f"w{suffix[name]}" if name in suffix else name: n for name, n in widths.items()}
    outputs = {f"z{suffix.get(name, name[1])}": W.shape[0] for name, W in weights.items()}
    states = {f"{name}_x": part.order for name, part in {**weights, "G": model}.items()}
    names = (_labels(counts) for counts in (inputs, outputs | {"y": ny}, states))
    return GeneralizedPlant(to_statespace(P, dt, *names), ny, nu), blocks


def _blocks(name: str, rows: int, cols: int, diagonal: bool) -> list[Block]:
    if not diagonal or name == "additive":
        return [DynamicBlock(rows, cols)]
    if rows != cols:
        raise PlantError(
            f"{name} has {cols} output(s) for {rows} channel(s), but diagonal=True pairs them one "
            "to one. Make the weight square, or leave diagonal out."
        )
    return [DynamicBlock()] * rows


def _labels(counts: dict[str, int]) -> list[str]:
    return [label for base, count in counts.items() for label in signal_names(base, count)]
