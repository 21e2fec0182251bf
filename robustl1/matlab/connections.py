"""Connecting models. Numbers and matrices stand for static gains in any time base."""

import re
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.files import assembly
from robustl1.matlab.models import tf
from robustl1.matlab.precedence import yielding
from robustl1.models import algebra
from robustl1.models.elements import uss
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.systems.channels import channel_indices, signal_names
from robustl1.systems.convert import common_time_base, realize, to_statespace
from robustl1.systems.realization import Array, Realization
from robustl1.systems.weighting import is_empty


def _side_by_side(systems: Sequence[Any]) -> tuple[list[Realization], Any]:
    if not systems:
        raise OptionError("There is nothing to connect. Pass at least one model.")
    named = {f"sys{i}": sys for i, sys in enumerate(systems, 1)}
    return [realize(sys, name) for name, sys in named.items()], common_time_base(named)


def _has_model(*systems: Any) -> bool:
    return any(isinstance(sys, UncertainModel) for sys in systems)


def _wire(parts: Sequence[Realization], feed: Array, loop: Array, gather: Array) -> Realization:
    """Close ``u = feed w + loop y`` around ``y = diag(parts) u``, and return ``z = gather y``."""
    before = Realization.static(np.hstack([feed, np.eye(len(feed))]))
    after = Realization.static(np.vstack([gather, np.eye(gather.shape[1])]))
    try:
        return (after @ Realization.diagonal(*parts) @ before).lft(Realization.static(loop))
    except np.linalg.LinAlgError:
        raise PlantError(
            "The connection is not well posed: the feedthrough around a loop has gain 1. Check "
            "the signs, or add dynamics to the loop."
        ) from None


def _links(targets: int, sources: int, pairs: Any) -> Array:
    links = np.zeros((targets, sources))
    for target, source in pairs:
        links[target, source] += 1
    return links


def lft(sys1: Any, sys2: Any, nu: int | None = None, ny: int | None = None) -> Any:
    """Form the star product: ``lft(P, K)`` closes the lower loop, and ``lft(Delta, P)`` the upper.

    Parameters
    ----------
    sys1, sys2 : StateSpace, TransferFunction or array_like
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
    if _has_model(sys1, sys2):
        return uss(sys1).lft(sys2, *(-1 if count is None else count for count in (nu, ny)))
    parts, dt = _side_by_side([sys1, sys2])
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
    system = _wire(parts, np.eye(m1 + m2)[:, cols], links, np.eye(p1 + p2)[rows])
    names = []
    for side, kept, sizes in (("input_labels", cols, (m1, m2)), ("output_labels", rows, (p1, p2))):
        both = [*getattr(sys1, side, [""] * sizes[0]), *getattr(sys2, side, [""] * sizes[1])]
        chosen = [both[i] for i in kept]
        names.append(chosen if all(chosen) and len(set(chosen)) == len(chosen) else None)
    return to_statespace(system, dt, *names)


def feedback(sys1: Any, sys2: Any = 1, *args: Any) -> Any:
    """Close a negative feedback loop with ``sys1`` forward and ``sys2`` in the return path.

    Parameters
    ----------
    sys1, sys2 : StateSpace, TransferFunction or array_like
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
    if _has_model(sys1, sys2):
        return _model_feedback(sys1, sys2, sign, args[: len(args) // 2 * 2])
    pair = sys1, sys2
    fractions = [isinstance(sys, ct.TransferFunction) and sys.issiso() for sys in pair]
    numbers = [isinstance(sys, int | float) for sys in pair]
    if len(args) < 2 and any(fractions) and sum(fractions) + sum(numbers) == 2:
        dt = common_time_base({"sys1": sys1, "sys2": sys2})
        polynomials = [(s.num, s.den) if isinstance(s, ct.LTI) else (s, 1) for s in pair]
        (n1, d1), (n2, d2) = ([np.ravel(p) for p in both] for both in polynomials)
        den = np.polysub(np.polymul(d1, d2), sign * np.polymul(n1, n2))
        if den.any():
            return yielding(ct.tf(np.polymul(n1, d2), den, dt))
    (forward, back), dt = _side_by_side(pair)
    if numbers[0]:
        forward = Realization.static(sys1 * np.eye(back.shape[0]))
    p, m = forward.shape
    feedin = _from_one(args[0], "feedin", m) if len(args) > 1 else range(m)
    feedout = _from_one(args[1], "feedout", p) if len(args) > 1 else range(p)
    if numbers[1]:
        back = Realization.static(sys2 * np.eye(len(feedin)))
    if back.shape != (len(feedin), len(feedout)):
        raise PlantError(
            f"sys2 is {back.shape[0]} by {back.shape[1]}, but the loop around sys1 needs it "
            f"{len(feedin)} by {len(feedout)}. Correct the sizes, or give feedin and feedout."
        )
    pairs = [(j, p + i) for i, j in enumerate(feedin)] + [(m + i, j) for i, j in enumerate(feedout)]
    links = _links(m + len(feedout), p + len(feedin), pairs)
    links[:m] *= sign
    system = _wire([forward, back], np.eye(len(links), m), links, np.eye(p, links.shape[1]))
    names = (getattr(sys1, side, None) for side in ("input_labels", "output_labels"))
    return to_statespace(system, dt, *names)


def _model_feedback(sys1: Any, sys2: Any, sign: float, channels: Sequence[Any]) -> UncertainModel:
    back = algebra.expression(sys2, "sys2")
    forward = algebra.expression(
        sys1 * np.eye(back.shape[0]) if isinstance(sys1, int | float) else sys1, "sys1"
    )
    p, m = forward.shape
    feedin = _from_one(channels[0], "feedin", m) if channels else range(m)
    feedout = _from_one(channels[1], "feedout", p) if channels else range(p)
    return UncertainModel(algebra.feedback(forward, back, sign, feedin, feedout))


def _from_one(indices: Any, name: str, count: int) -> list[int]:
    numbers = [options.count(name, index) for index in np.ravel(indices).tolist()]
    if not numbers or max(numbers) > count:
        raise PlantError(f"{name} must list channels of sys1, from 1 to {count}, not {indices!r}.")
    return [number - 1 for number in numbers]


def sumblk(formula: str, size: int = 1) -> ct.StateSpace:
    """Build a summing junction for `connect`.

    Parameters
    ----------
    formula : str
        A sum of signal names, such as ``"e = r - y"``.
    size : int
        The number of channels of each signal.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> from robustl1.matlab import sumblk
    >>> sumblk("e = r - y").D
    array([[ 1., -1.]])
    """
    size, name = options.count("size", size), r"\s*\w+(?:\[\d+\]|\(\d+\))?\s*"
    parts = re.fullmatch(f"({name})=(\\s*[+-]?{name}(?:[+-]{name})*)", str(formula))
    if parts is None:
        raise OptionError(f"formula must be a sum of names such as 'e = r - y', not {formula!r}.")
    gains: dict[str, float] = {}
    for sign, term in re.findall(f"([+-]?)({name})", parts[2]):
        gains[term.strip()] = gains.get(term.strip(), 0.0) + (-1.0 if sign == "-" else 1.0)
    inputs, outputs = (
        [label for base in side for label in (signal_names(base, size) if size > 1 else [base])]
        for side in (gains, [parts[1].strip()])
    )
    junction = Realization.static(np.kron(list(gains.values()), np.eye(size)))
    return to_statespace(junction, None, inputs, outputs)


def connect(*args: Any) -> ct.StateSpace:
    """Connect models wherever an output and an input have the same name.

    Parameters
    ----------
    *args
        The models, then the inputs and then the outputs of the whole. Each of the last two is a
        name or a list of names; ``"x"`` covers ``x[0], x[1], ...``.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> from robustl1.matlab import connect, sumblk, tf
    >>> G = tf(3, [1, 1], InputName="e", OutputName="y")
    >>> connect(G, sumblk("e = r - y"), "r", ["e", "y"]).dcgain().ravel()
    array([0.25, 0.75])
    """
    models = args[:-2]
    if not models or not all(isinstance(sys, ct.LTI) for sys in models):
        raise OptionError(
            "connect takes named models, then the input names, then the output names."
        )
    for side in args[-2:]:
        if np.asarray(side).dtype.kind != "U":
            raise OptionError(f"connect takes inputs and outputs as names or lists, not {side!r}.")
    parts, dt = _side_by_side(models)
    sinks = [name for sys in models for name in sys.input_labels]
    sources = [name for sys in models for name in sys.output_labels]
    if repeated := sorted({name for name in sources if sources.count(name) > 1}):
        raise PlantError(
            f"Several models have the output {', '.join(repeated)}. Give each its own OutputName."
        )
    signals = list(dict.fromkeys(sinks + sources))
    inputs, outputs = (
        [signals[i] for i in channel_indices(names, signals, what)]
        for names, what in zip(args[-2:], ("inputs", "outputs"), strict=True)
    )
    # An input of the whole adds to the signal of its name, and can be an output too.
    sources += inputs
    if loose := [name for name in sinks + outputs if name not in sources]:
        raise PlantError(
            f"Nothing drives {', '.join(dict.fromkeys(loose))}. Check the spelling, or list it "
            "among the inputs."
        )
    parts.append(Realization.static(np.eye(len(inputs))))
    drives = np.equal.outer(np.array(sinks + outputs, dtype=object), sources).astype(float)
    links = np.vstack([drives[: len(sinks)], np.zeros((len(inputs), len(sources)))])
    feed = np.eye(len(links), len(inputs), k=-len(sinks))
    return to_statespace(_wire(parts, feed, links, drives[len(sinks) :]), dt, inputs, outputs)


def _joined(systems: Sequence[Any], shared: int | None) -> Any:
    """Models that share their outputs (0), their inputs (1) or nothing. ``[]`` is left out."""
    systems = [sys for sys in systems if not is_empty(sys)]
    if _has_model(*systems):
        if shared is None:
            values = [algebra.expression(sys, f"sys{i}") for i, sys in enumerate(systems, 1)]
            return UncertainModel(algebra.block_diagonal(values, "systems"))
        return uss([[sys] for sys in systems] if shared else [systems])
    parts, dt = _side_by_side(systems)
    whole = Realization.diagonal(*parts)
    if shared is not None:
        sizes = [part.shape[shared] for part in parts]
        if len(set(sizes)) > 1:
            side = ("outputs", "inputs")[shared]
            raise PlantError(f"The models have {sizes} {side}. Give them equally many.")
        copies = Realization.static(np.tile(np.eye(sizes[0]), len(parts)))
        whole = whole @ copies.T if shared else copies @ whole
    kinds = {isinstance(sys, ct.StateSpace) for sys in systems if isinstance(sys, ct.LTI)}
    if kinds != {False}:
        return to_statespace(whole, dt) if kinds else whole.D
    # Transfer functions stay such, or a pole that they share would appear twice, once hidden.
    num = np.zeros(whole.shape, dtype=object)
    den, row, col = num + 1, 0, 0
    for table in map(tf, systems):
        block = np.s_[row : row + table.noutputs, col : col + table.ninputs]
        num[block], den[block] = table.num_array, table.den_array
        row, col = row + table.noutputs * (shared != 0), col + table.ninputs * (shared != 1)
    return yielding(assembly.transfer_function(num, den, dt, {}))


def horzcat(*systems: Any) -> Any:
    """Form ``[sys1, sys2, ...]``, whose outputs add.

    Parameters
    ----------
    *systems : StateSpace, TransferFunction or array_like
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
    return _joined(systems, 0)


def vertcat(*systems: Any) -> Any:
    """Form ``[sys1; sys2; ...]``, whose inputs are shared.

    Parameters
    ----------
    *systems : StateSpace, TransferFunction or array_like
        Models with equally many inputs.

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
    return _joined(systems, 1)


def blkdiag(*systems: Any) -> Any:
    """Set independent models along a diagonal.

    Parameters
    ----------
    *systems : StateSpace, TransferFunction or array_like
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
    return _joined(systems, None)
