"""Connecting models by position. Numbers and matrices stand for static gains in any time base."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.files.objects import ModelArray
from robustl1.matlab.equations import Signal, stacked
from robustl1.matlab.lti import arithmetic, properties
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.arithmetic import for_each, operand
from robustl1.matlab.lti.classes import gives_models
from robustl1.matlab.lti.ratios import table_of
from robustl1.runtime import options
from robustl1.systems.convert import common_time_base
from robustl1.systems.realization import Array


def _links(targets: int, sources: int, pairs: Any) -> Array:
    links = np.zeros((targets, sources))
    for target, source in pairs:
        links[target, source] += 1
    return links


@gives_models
@for_each
def lft(sys1: Any, sys2: Any, nu: int | None = None, ny: int | None = None) -> Any:
    """Form the star product: ``lft(P, K)`` closes the lower loop, and ``lft(Delta, P)`` the upper.

    Parameters
    ----------
    sys1, sys2 : model or array_like
        The upper and the lower model.
    nu : int, optional
        The first ``nu`` outputs of ``sys2`` drive the last ``nu`` inputs of ``sys1``.
    ny : int, optional
        The last ``ny`` outputs of ``sys1`` drive the first ``ny`` inputs of ``sys2``. Without
        the two counts, all channels of the smaller model are connected.

    Returns
    -------
    StateSpace
        With the remaining channels of ``sys1`` and then those of ``sys2``.

    Examples
    --------
    >>> from robustl1.matlab import lft, ss
    >>> lft(ss(2, [1, 1], [1, 1], 0, -1), -1.5).A
    array([[0.5]])
    """
    parts = operand(sys1, "sys1"), operand(sys2, "sys2")
    (p1, m1), (p2, m2) = (part.shape for part in parts)
    nu = min(m1, p2) if nu is None else options.count("nu", nu, minimum=0)
    ny = min(p1, m2) if ny is None else options.count("ny", ny, minimum=0)
    cols = [*range(m1 - nu), *range(m1 + ny, m1 + m2)]
    rows = [*range(p1 - ny), *range(p1 + nu, p1 + p2)]
    if nu > min(m1, p2) or ny > min(p1, m2) or not rows or not cols:
        raise PlantError(
            f"sys1 is {p1} by {m1} and sys2 is {p2} by {m2}, so nu={nu} and ny={ny} do not leave "
            "an input and an output. Make one model larger than the other, or lower the counts."
        )
    pairs = [(m1 - nu + i, p1 + i) for i in range(nu)] + [(m1 + i, p1 - ny + i) for i in range(ny)]
    links = _links(m1 + m2, p1 + p2, pairs)
    names = []
    for side, kept, sizes in (("input_labels", cols, (m1, m2)), ("output_labels", rows, (p1, p2))):
        both = [*getattr(sys1, side, [""] * sizes[0]), *getattr(sys2, side, [""] * sizes[1])]
        chosen = [both[i] for i in kept]
        names.append(tuple(chosen) if all(chosen) else None)
    feed, gather = np.eye(m1 + m2)[:, cols], np.eye(p1 + p2)[rows]
    return arithmetic.wire(parts, feed, links, gather, (names[0], names[1]))


@gives_models
@for_each
def feedback(sys1: Any, sys2: Any = 1, *args: Any) -> Any:
    """Close a negative feedback loop with ``sys1`` forward and ``sys2`` in the return path.

    Parameters
    ----------
    sys1, sys2 : model or array_like
        The models. A number stands for that multiple of the identity.
    *args
        ``sign``, which is +1 for positive feedback; or ``feedin, feedout``, the inputs and outputs
        of ``sys1`` that the loop uses, counted from 1 as in MATLAB; or all three, ``sign`` last.

    Returns
    -------
    StateSpace or TransferFunction
        The latter for transfer functions of one channel.

    Examples
    --------
    >>> from robustl1.matlab import feedback, tf
    >>> feedback(tf(3, [1, 1]), 1).den[0][0]
    array([1., 4.])
    """
    sign: Any = args[-1] if len(args) % 2 else -1
    if len(args) > 3 or np.ndim(sign) or sign not in (1, -1):
        raise OptionError("After the models, feedback takes feedin, feedout and a sign of 1 or -1.")
    forward, back = operand(sys1, "sys1"), operand(sys2, "sys2")
    if len(args) < 2 and (loop := _loop_of_ratios(forward, back, sign)) is not None:
        return loop
    if not forms.is_model(forward) and forward.size == 1:
        forward = forward * np.eye(back.shape[0])
    p, m = forward.shape
    feedin = _from_one(args[0], "feedin", m) if len(args) > 1 else range(m)
    feedout = _from_one(args[1], "feedout", p) if len(args) > 1 else range(p)
    if back.shape == (1, 1) and len(feedin) == len(feedout) > 1:
        back = (
            arithmetic.multiply(back, np.eye(len(feedin)))
            if forms.is_model(back)
            else back * np.eye(len(feedin))
        )
    if back.shape != (len(feedin), len(feedout)):
        raise PlantError(
            f"sys2 is {back.shape[0]} by {back.shape[1]}, but the loop around sys1 needs it "
            f"{len(feedin)} by {len(feedout)}. Correct the sizes, or give feedin and feedout."
        )
    pairs = [(j, p + i) for i, j in enumerate(feedin)] + [(m + i, j) for i, j in enumerate(feedout)]
    links = _links(m + len(feedout), p + len(feedin), pairs)
    links[:m] *= sign
    feed, gather = np.eye(len(links), m), np.eye(p, links.shape[1])
    return arithmetic.wire([forward, back], feed, links, gather, forms.names_of(forward))


def _loop_of_ratios(forward: Any, back: Any, sign: float) -> Any:
    """The loop of two transfer functions of one channel, if its polynomials are accurate."""
    pair = forward, back
    if any(part.shape != (1, 1) for part in pair) or not any(map(forms.is_model, pair)):
        return None
    tables = [forms.as_ratios(part) for part in pair]
    if tables[0] is None or tables[1] is None:
        return None
    dt = common_time_base({"sys1": forward, "sys2": back})
    difference = table_of(1.0) + table_of(-sign) * tables[0] * tables[1]
    if not difference.item().num.any() or not (
        loop := tables[0] / difference
    ).item().keeps_its_poles(dt):
        return None
    return forms.with_names(forms.from_ratios(loop, dt), forms.names_of(forward))


def _from_one(indices: Any, name: str, count: int) -> list[int]:
    numbers = [options.count(name, index) for index in np.ravel(indices).tolist()]
    if not numbers or max(numbers) > count:
        raise PlantError(f"{name} must list channels from 1 to {count}, not {indices!r}.")
    return [number - 1 for number in numbers]


def _in_turn(operate: Callable[..., Any], own: Any, systems: Any, names: dict[str, Any]) -> Any:
    """Combine models, and name the result as python-control's function ``own`` would."""
    if not systems or any(
        isinstance(sys, ct.NonlinearIOSystem) and not forms.is_model(sys) for sys in systems
    ):
        return own(*systems, **names)
    model = operate(systems)
    if len(systems) == 1 and forms.is_model(model):
        model = properties.duplicate(model)
    if names:
        model.update_names(**names)
    return model


@gives_models
def series(*sys: Any, **names: Any) -> Any:
    """Connect models one after another: ``series(G1, G2)`` is ``G2 * G1``.

    Parameters
    ----------
    *sys : model or array_like
        The models, in the order in which the signal passes them. Or two models, and two lists that
        count from 1: the outputs of the first, and the inputs of the second that they drive.
    **names
        ``inputs``, ``outputs``, ``states`` and ``name``, as in python-control.

    Returns
    -------
    model

    Examples
    --------
    >>> from robustl1.matlab import dcgain, series, tf
    >>> dcgain(series(tf(1, [1, 2]), 4))
    2.0
    """
    if len(sys) == 4 and all(isinstance(each, list | range) for each in sys[2:]):
        first, second = operand(sys[0], "sys1"), operand(sys[1], "sys2")
        outputs = _from_one(sys[2], "outputs1", first.shape[0])
        inputs = _from_one(sys[3], "inputs2", second.shape[1])
        if len(outputs) != len(inputs):
            raise PlantError("outputs1 and inputs2 differ in length. List equally many channels.")
        pairs = zip(inputs, outputs, strict=True)
        sys = first, _links(second.shape[1], first.shape[0], pairs), second
    return _in_turn(lambda parts: reduce(arithmetic.multiply, parts[::-1]), ct.series, sys, names)


@gives_models
def parallel(*sys: Any, **names: Any) -> Any:
    """Add models.

    Parameters
    ----------
    *sys, **names
        As for `series`.

    Returns
    -------
    model

    Examples
    --------
    >>> from robustl1.matlab import dcgain, parallel, tf
    >>> dcgain(parallel(tf(1, [1, 2]), 4))
    4.5
    """
    return _in_turn(lambda parts: reduce(arithmetic.add, parts), ct.parallel, sys, names)


@gives_models
def append(*sys: Any, **names: Any) -> Any:
    """Set independent models along a diagonal, as `blkdiag` does.

    Parameters
    ----------
    *sys, **names
        As for `series`.

    Returns
    -------
    model

    Examples
    --------
    >>> from robustl1.matlab import append, dcgain, tf
    >>> dcgain(append(tf(1, [1, 1]), 2))
    array([[1., 0.],
           [0., 2.]])
    """
    return _in_turn(lambda parts: arithmetic.join(None, *parts), ct.append, sys, names)


@gives_models
def stack(dim: int, *models: Any) -> Any:
    """Form an array of models, which is a list on whose entries functions act one by one.

    Parameters
    ----------
    dim : int
        1: arrays have one dimension here.
    *models
        Models, or arrays of them.

    Returns
    -------
    list

    Examples
    --------
    >>> from robustl1.matlab import dcgain, stack, tf
    >>> dcgain(2 * stack(1, tf(1, [1, 1]), tf(1, [1, 2])))
    [2.0, 1.0]
    """
    if options.count("dim", dim) != 1:
        raise OptionError("Arrays of models have one dimension here. Pass dim=1.")
    parts = (each if isinstance(each, list) else [each] for each in models)
    return ModelArray(arithmetic.multiply(1, model) for part in parts for model in part)


@gives_models
def horzcat(*systems: Any) -> Any:
    """Form ``[sys1, sys2, ...]``, whose outputs add.

    Parameters
    ----------
    *systems : model or array_like
        Models with equally many outputs.

    Returns
    -------
    StateSpace, TransferFunction or ndarray
        The first of these kinds that is among the models.

    Examples
    --------
    >>> from robustl1.matlab import horzcat, tf
    >>> horzcat(1, -tf(1, [1, 2])).dcgain()
    array([[ 1. , -0.5]])
    """
    return arithmetic.join(0, *systems)


@gives_models
def vertcat(*systems: Any) -> Any:
    """Form ``[sys1; sys2; ...]``, whose inputs are shared.

    Parameters
    ----------
    *systems : model or array_like
        Models with equally many inputs, or signals from `icsignal`.

    Returns
    -------
    StateSpace, TransferFunction or ndarray
        The first of these kinds that is among the models.

    Examples
    --------
    >>> from robustl1.matlab import tf, vertcat
    >>> vertcat(1, tf(1, [1, 2])).noutputs
    2
    """
    if any(isinstance(each, Signal) for each in systems):
        return stacked(systems)
    return arithmetic.join(1, *systems)


@gives_models
def blkdiag(*systems: Any) -> Any:
    """Set independent models along a diagonal.

    Parameters
    ----------
    *systems : model or array_like
        The models.

    Returns
    -------
    StateSpace, TransferFunction or ndarray
        The first of these kinds that is among the models.

    Examples
    --------
    >>> from robustl1.matlab import blkdiag
    >>> blkdiag(1, 2)
    array([[1., 0.],
           [0., 2.]])
    """
    return arithmetic.join(None, *systems)
