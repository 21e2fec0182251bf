"""Connecting models by the names of their signals."""

import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError, warn
from robustl1.matlab.arguments import is_on, plain
from robustl1.matlab.lti import arithmetic
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import adopted, gives_models
from robustl1.models.algebra import require_channels
from robustl1.runtime import options
from robustl1.systems.channels import signal_names
from robustl1.systems.convert import to_statespace
from robustl1.systems.realization import Array, Realization

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# A sign, a factor, a name, and what follows the name in brackets
_TERM = re.compile(
    rf"\s*([+-]?)\s*(?:({_NUMBER})\s*\*\s*)?(%?\w+)\s*(\([^()]*\)|\[\d+\]|\{{\s*\d+\s*\}})?\s*"
)


def _terms(text: str) -> list[tuple[float, str, str]] | None:
    """The factor, the name and the brackets of each term of a sum, if the text is one."""
    found, at = [], 0
    while at < len(text) and (term := _TERM.match(text, at)) and (term[1] or not at):
        found.append((float(term[1] + (term[2] or "1")), term[3], term[4] or ""))
        at = term.end()
    return found if found and at == len(text) else None


def _listed(brackets: str, count: int | None = None) -> list[int]:
    """The channels, counted from 0, of MATLAB's ``(2)``, ``(1:3)`` or ``([1 3], 5)``."""
    found: list[int] = []
    for part in re.split(r"[\s,\[\]]+", re.sub(r"\s*:\s*", ":", brackets[1:-1]).strip(" []")):
        if not re.fullmatch(r"\d{1,4}(:-?[1-9]\d{0,3}){0,2}", part):
            raise OptionError(f"{brackets} must list channels, as in (2), (1:3) or (1,3).")
        first, *rest = map(int, part.split(":"))
        step = rest[0] if len(rest) == 2 else 1
        found += range(first - 1, (rest or [first])[-1] - 1 + (1 if step > 0 else -1), step)
    if not found or min(found) < 0 or (count is not None and max(found) >= count):
        raise PlantError(f"{brackets} must list channels from 1 to {count or 'the last'}.")
    return found


@gives_models
def sumblk(formula: str, size: Any = 1, *lists: Any) -> ct.StateSpace:
    """Build a summing junction for `connect`.

    Parameters
    ----------
    formula : str
        A sum of signal names, such as ``"e = r - 2*y(1)"``. ``y(1)`` is the channel ``y[0]``.
    size : int or list of str
        The number of channels of each signal.
    *lists : list of str
        With ``size``, the names that each ``%name`` in the formula stands for, in turn.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> from robustl1.matlab import sumblk
    >>> sumblk("e = r - y").D
    array([[ 1., -1.]])
    """
    sides = [_terms(side) for side in str(formula).split("=")]
    if len(sides) != 2 or not sides[0] or not sides[1] or [t[0] for t in sides[0]] != [1.0]:
        raise OptionError(f"formula must be a sum of names such as 'e = r - y', not {formula!r}.")
    terms = sides[0] + sides[1]
    wanted = list(dict.fromkeys(name for _, name, _ in terms if name[0] == "%"))
    offered = [np.ravel(names).tolist() for names in (size, *lists)] if wanted else list(lists)
    if len(offered) != len(wanted):
        raise OptionError(f"formula has {len(wanted)} name(s) with %. Give one list for each.")
    width = len(offered[0]) if wanted else options.count("size", plain(size))
    require_channels(width, width * len(terms))

    def channels(name: str, brackets: str) -> list[str]:
        if name in wanted:
            return offered[wanted.index(name)]
        if brackets.startswith("("):
            return [f"{name}({i + 1})" for i in _listed(brackets)]
        return signal_names(name + brackets, width) if width > 1 else [name + brackets]

    outputs, *summed = (channels(*term[1:]) for term in terms)
    if any(len(names) != len(outputs) for names in summed):
        raise PlantError(f"The signals of {formula!r} differ in size. Give them equally many.")
    inputs = {name: j for j, name in enumerate(dict.fromkeys(np.ravel(summed).tolist()))}
    gains = np.zeros((len(outputs), len(inputs)))
    for (factor, *_), names in zip(terms[1:], summed, strict=True):
        gains[range(len(outputs)), [inputs[name] for name in names]] += factor
    return to_statespace(Realization.static(gains), None, list(inputs), outputs)


def _key(name: str) -> str:
    """MATLAB's ``y(1)`` is python-control's ``y[0]``."""
    return re.sub(r"\((\d+)\)$", lambda found: f"[{int(found[1]) - 1}]", name.replace(".", "_"))


def _expanded(names: Any, known: Mapping[str, str], what: str) -> list[str]:
    """The signals that some names stand for. That of a vector stands for all its channels."""
    entries = [names] if isinstance(names, str) else names
    if not isinstance(entries, list | tuple | np.ndarray) or not len(entries):
        raise OptionError(f"connect takes its {what} as names or lists, not {names!r:.40}.")
    found = []
    for name in entries:
        if not isinstance(name, str):
            found += _expanded(name, known, what)
        elif (key := _key(name)) in known:
            found.append(key)
        elif family := [each for each in known if re.fullmatch(re.escape(key) + r"\[\d+\]", each)]:
            found += sorted(family, key=lambda each: (len(each), each))
        else:
            raise PlantError(
                f"No model has the signal {name!r} of the {what}. Choose from "
                f"{', '.join(known.values())}."
            )
    return found


@gives_models
@arithmetic.for_each
def connect(*args: Any) -> Any:
    """Connect models wherever an output and an input have the same name.

    An input that nothing drives is zero, and a warning names it, as in MATLAB.

    Parameters
    ----------
    *args
        The models, then the inputs and then the outputs of the whole. Each of the last two is a
        name or a list of names; ``"x"`` covers ``x[0], x[1], ...``, and ``"x(1)"`` is ``x[0]``.
        Or one model from `append`, a table of connections, and the inputs and outputs, all in
        numbers that count from 1.

    Returns
    -------
    StateSpace
        Or the kind of the models, if they are uncertain or frequency response data.

    Examples
    --------
    >>> from robustl1.matlab import connect, sumblk, tf
    >>> G = tf(3, [1, 1], InputName="e", OutputName="y")
    >>> connect(G, sumblk("e = r - y"), "r", ["e", "y"]).dcgain().ravel()
    array([0.25, 0.75])
    """
    if len(args) == 4 and forms.is_model(args[0]) and not forms.is_model(args[1]):
        return _by_numbers(*args)
    models = args[:-2]
    if not models or not all(map(forms.is_model, models)):
        raise OptionError(
            "connect takes named models, then the input names, then the output names."
        )
    labels = [name for model in models for name in (*model.input_labels, *model.output_labels)]
    known = {_key(name): name for name in labels}
    sinks = [_key(name) for model in models for name in model.input_labels]
    sources = [_key(name) for model in models for name in model.output_labels]
    if repeated := sorted({known[name] for name in sources if sources.count(name) > 1}):
        raise PlantError(
            f"Several models have the output {', '.join(repeated)}. Give each its own OutputName."
        )
    inputs, outputs = _expanded(args[-2], known, "inputs"), _expanded(args[-1], known, "outputs")
    # An input of the whole adds to the signal of its name, and can be an output too.
    sources += inputs
    if loose := [known[name] for name in outputs if name not in sources]:
        raise PlantError(
            f"Nothing drives {', '.join(loose)}. Check the spelling, or list it among the inputs."
        )
    if loose := [known[name] for name in dict.fromkeys(sinks) if name not in sources]:
        warn(f"Nothing drives {', '.join(loose)}, so connect sets it to zero.")
    drives = np.equal.outer(np.array(sinks + outputs, dtype=object), sources).astype(float)
    names = tuple(known[name] for name in inputs), tuple(known[name] for name in outputs)
    return wired(models, drives, len(inputs), names)


def wired(models: Sequence[Any], drives: Array, inputs: int, names: forms.Names) -> Any:
    """``drives`` maps ``[outputs of models; inputs]`` to ``[inputs of models; outputs]``."""
    sinks = sum(forms.shape_of(model)[1] for model in models)
    links = np.vstack([drives[:sinks], np.zeros((inputs, drives.shape[1]))])
    feed = np.eye(len(links), inputs, k=-sinks)
    return arithmetic.wire([*models, np.eye(inputs)], feed, links, drives[sinks:], names)


def _by_numbers(model: Any, table: Any, inputs: Any, outputs: Any) -> Any:
    """Each row of the table has an input, and then the outputs that add to it, with their signs."""
    (p, m), rows = model.shape, np.atleast_2d(table)

    def picked(numbers: Any, count: int) -> Array:
        found = [options.count("Each channel", abs(n)) for n in np.ravel(numbers).tolist() if n]
        if max(found, default=0) > count:
            raise PlantError(f"There is no channel {max(found)}. The model has {count}.")
        signs = np.sign([n for n in np.ravel(numbers) if n])
        return np.eye(count)[[n - 1 for n in found]] * signs[:, None]

    loop = np.sum([np.outer(picked(row[0], m), picked(row[1:], p).sum(0)) for row in rows], axis=0)
    return arithmetic.wire([model], picked(inputs, m).T, loop, picked(outputs, p), (None, None))


def sysic(**variables: Any) -> Any:
    """Build the interconnection that the caller's variables describe.

    They are ``systemnames``, ``inputvar``, ``outputvar``, and ``input_to_NAME`` for each system,
    with MATLAB's text unchanged: channels in it count from 1. If ``sysoutname`` is set, a global
    variable of that name gets the result. ``cleanupsysic = "yes"`` deletes the global ones after.

    Parameters
    ----------
    **variables
        Values that take the place of the caller's.

    Returns
    -------
    StateSpace
        Or the kind of the systems, if they are uncertain or frequency response data.

    Examples
    --------
    >>> from robustl1.matlab import dcgain, sysic, tf
    >>> G = tf(3, [1, 1])
    >>> systemnames, inputvar, outputvar = "G", "[r]", "[r - G; G]"
    >>> input_to_G = "[r - G]"
    >>> dcgain(sysic()).ravel()
    array([0.25, 0.75])
    """
    caller = sys._getframe(1)
    known = {**caller.f_globals, **caller.f_locals, **variables}

    def text(name: str) -> str:
        if not isinstance(known.get(name), str):
            raise OptionError(f"sysic needs the variable {name}, as text. Define it first.")
        return str(known[name]).strip().removeprefix("[").removesuffix("]")

    names = text("systemnames").replace(",", " ").split()
    if missing := [name for name in names if name not in known]:
        raise OptionError(f"systemnames lists {missing[0]}, but there is no such variable.")
    models = [arithmetic.operand(known[name], name) for name in names]
    inputs = _declared(text("inputvar"))
    sizes = [*((name, m.shape[0]) for name, m in zip(names, models, strict=True)), *inputs]
    if len(dict(sizes)) < len(sizes):
        raise OptionError("A name is repeated in systemnames and inputvar. Give each its own.")
    edges = np.cumsum([0, *(size for _, size in sizes)])
    require_channels(edges[-1], 1)
    signals = dict(zip(dict(sizes), np.split(np.eye(edges[-1]), edges[1:-1]), strict=True))
    drives = []
    for name, model in zip(names, models, strict=True):
        drives.append(_stacked(text(f"input_to_{name}"), signals, f"input_to_{name}"))
        if len(drives[-1]) != model.shape[1]:
            raise PlantError(
                f"input_to_{name} has {len(drives[-1])} channel(s), but {name} has "
                f"{model.shape[1]} input(s). Correct one of them."
            )
    drives.append(_stacked(text("outputvar"), signals, "outputvar"))
    labels = tuple(x for name, n in inputs for x in (signal_names(name, n) if n > 1 else [name]))
    result = adopted(wired(models, np.vstack(drives), len(labels), (labels, None)))

    if isinstance(known.get("sysoutname"), str):
        caller.f_globals[known["sysoutname"].strip()] = result
    cleanup = str(known.get("cleanupsysic", "no")).lower()
    if is_on("cleanupsysic", {"yes": "on", "no": "off"}.get(cleanup, cleanup)):
        used = ["systemnames", "inputvar", "outputvar", "sysoutname", "cleanupsysic"]
        for name in (*used, *(f"input_to_{name}" for name in names)):
            if name not in variables:
                caller.f_globals.pop(name, None)
    return result


def _declared(text: str) -> list[tuple[str, int]]:
    """The name and the size of each signal in ``inputvar``, as in ``w{2}; u``."""
    found = []
    for row in filter(str.strip, re.split(r"[;,]", text)):
        signal = re.fullmatch(r"\s*(\w+)\s*(?:[({]\s*(\d+)\s*[)}])?\s*", row)
        if signal is None:
            raise OptionError(f"inputvar must list signals such as [w{{2}}; u], not {row!r}.")
        found.append((signal[1], options.count(f"The size of {signal[1]}", int(signal[2] or 1))))
    return found


def _stacked(text: str, signals: Mapping[str, Array], what: str) -> Array:
    """Sums of signals, one below another, as rows over all signals."""
    rows = []
    for row in filter(str.strip, text.split(";")):
        parts = []
        for factor, name, brackets in _terms(row) or [(1.0, "", "")]:
            if name not in signals:
                raise OptionError(
                    f"{what} has {row.strip()!r}, which is no sum of {', '.join(signals)}."
                )
            whole = signals[name]
            parts.append(factor * (whole[_listed(brackets, len(whole))] if brackets else whole))
        if len({len(part) for part in parts}) > 1:
            raise PlantError(f"The terms of {row.strip()!r} in {what} differ in size.")
        rows.append(sum(parts))
    if not rows:
        raise OptionError(f"{what} is empty. List at least one signal.")
    return np.vstack(rows)
