"""MATLAB's figure commands, on matplotlib, which is imported on first use.

A response draws into the current axes if they are empty or held, and else into a new figure. Its
panels count as one axes for the commands here, as in MATLAB.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustl1.errors import OptionError
from robustl1.matlab.arguments import is_on, plain, split_pairs
from robustl1.plots import canvas

# The attributes that this module keeps on matplotlib's axes and lines
_PANELS, _HELD, _FOLLOWER = "_robustl1_panels", "_robustl1_held", "_robustl1_follower"
_SIDES = {"north": "upper", "south": "lower", "east": "right", "west": "left"}
_RENAMED = {"displayname": "label", "fontname": "fontfamily", "name": "num"}


def _pyplot() -> Any:
    import matplotlib.pyplot as plt

    return plt


def _group() -> Any:
    """The panels that the current axes belong to."""
    current = _pyplot().gca()
    return getattr(current, _PANELS, np.array([[current]]))


def panels(rows: int, cols: int) -> Any:
    """The axes for a response."""
    plt = _pyplot()
    if not plt.get_fignums():
        axes = canvas.axes_grid(None, rows, cols)
    elif not (group := _group())[0, 0].has_data():
        axes = _divided(group, rows, cols)
    elif not getattr(group[0, 0], _HELD, False):
        axes = canvas.axes_grid(None, rows, cols)
    else:
        # A Bode diagram takes a further gain in its first panel, and any other keeps its own.
        fits = group.shape[0] >= rows and group.shape[1] >= cols
        step = 2 if group.shape[0] == 2 * rows else 1
        return group[::step][:rows, :cols] if fits else np.resize(group[:1, :1], (rows, cols))
    for panel in axes.flat:
        setattr(panel, _PANELS, axes)
    return axes


def _divided(group: Any, rows: int, cols: int) -> Any:
    """Panels in the place of empty axes."""
    first = group[0, 0]
    if group.shape == (rows, cols) or first.get_subplotspec() is None:
        return np.resize(group, (rows, cols))
    parts, figure = first.get_subplotspec().subgridspec(rows, cols), first.figure
    axes = parts.subplots(sharex=True, squeeze=False)
    setattr(axes[0, 0], _HELD, getattr(first, _HELD, False))
    for panel in group.flat:
        figure.delaxes(panel)
    return axes


def styled_lines(panel: Any, x: Any, y: Any, style: str, colour: str) -> Any:
    """Lines in a style such as ``"r--"``. They get one colour, which may be the given one."""
    try:
        lines = panel.plot(x, y, style or "-")
    except ValueError:
        raise OptionError(f"{style!r} is not a line style such as 'r--'.") from None
    if not set(style) - set("-:.,o+*xsd^v<>ph"):
        for line in lines:
            line.set_color(colour)
    return lines


def mark_as_one(lines: Any, first: bool) -> None:
    """Let only the first line of a system take a name from `legend`."""
    for index, line in enumerate(lines):
        setattr(line, _FOLLOWER, bool(index) or not first)


def entries(panel: Any) -> list[Any]:
    """The lines that a legend names."""
    return [line for line in panel.lines if not getattr(line, _FOLLOWER, False)]


def _keywords(pairs: dict[str, Any]) -> dict[str, Any]:
    """MATLAB's names are matplotlib's in lower case. Its text always reads ``$...$`` as TeX."""
    found = {_RENAMED.get(name.lower(), name.lower()): value for name, value in pairs.items()}
    return {name: value for name, value in found.items() if name != "interpreter"}


def _text(text: Any) -> str:
    return text if isinstance(text, str) else "\n".join(map(str, np.ravel(text)))


def _documented(name: str, summary: str, example: str, call: Callable[..., Any]) -> Any:
    def command(*args: Any, **keywords: Any) -> Any:
        return call(*args, **keywords)

    command.__name__ = command.__qualname__ = name
    command.__doc__ = f"""{summary}

    Parameters
    ----------
    *args, **keywords
        As in MATLAB, or as for matplotlib's pyplot.

    Examples
    --------
    >>> from robustl1.matlab import {name}
    >>> _ = {name}({example})
    """
    return command


def _figure(*args: Any, **keywords: Any) -> Any:
    leading, pairs = split_pairs(args) if len(args) > 1 else (args, {})
    given = _keywords(pairs)
    given.pop("numbertitle", None)
    place = given.pop("position", None)
    if place is not None:
        given["figsize"] = np.ravel(place)[2:] / _pyplot().rcParams["figure.dpi"]
    if "color" in given:
        given["facecolor"] = given.pop("color")
    if not {"layout", "tight_layout", "constrained_layout"} & set(keywords):
        number = (leading or [given.get("num", keywords.get("num"))])[0]
        if not isinstance(number, int | str) or not _pyplot().fignum_exists(number):
            given["layout"] = "constrained"
    return _pyplot().figure(*leading, **given, **keywords)


def _hold(state: Any = None) -> None:
    first = _group()[0, 0]
    toggled = not getattr(first, _HELD, False)
    setattr(first, _HELD, toggled if state is None else state == "all" or is_on("hold", state))


def _grid(state: Any = True, **keywords: Any) -> None:
    if state == "minor":
        state, keywords = True, {"which": "both"} | keywords
    for panel in _group().flat:
        panel.grid(is_on("grid", state), **keywords)


def _title(text: Any, *pairs: Any, **keywords: Any) -> Any:
    group, given = _group(), _keywords(split_pairs(pairs)[1]) | keywords
    if group[0, 0] is not group[0, -1]:
        return group[0, 0].figure.suptitle(_text(text), **given)
    return group[0, 0].set_title(_text(text), **given)


def _labeller(method: str, choose: Callable[[Any], Any]) -> Callable[..., Any]:
    def label(text: Any, *pairs: Any, **keywords: Any) -> Any:
        given = _keywords(split_pairs(pairs)[1]) | keywords
        return [getattr(panel, method)(_text(text), **given) for panel in choose(_group())][-1]

    return label


def _limiter(name: str, choose: Callable[[Any], Any]) -> Callable[..., Any]:
    def limit(*args: Any, **keywords: Any) -> Any:
        if not args and not keywords:
            return getattr(_pyplot(), name)()
        ends = [None if np.isinf(end) else end for end in np.ravel(args)]
        return [getattr(p, f"set_{name}")(*ends, **keywords) for p in choose(_group())][-1]

    return limit


_xlim, _ylim = _limiter("xlim", lambda g: g.flat), _limiter("ylim", lambda g: g[0])


def _axis(*args: Any, **keywords: Any) -> Any:
    if len(args) != 1 or isinstance(args[0], str | bool):
        return _pyplot().axis(*args, **keywords)
    return *_xlim(np.ravel(args[0])[:2]), *_ylim(np.ravel(args[0])[2:])


def _legend(*args: Any, **keywords: Any) -> Any:
    panel = _group()[0, 0]
    if args and isinstance(args[0], list | tuple) and not isinstance(args[0][0], str):
        return panel.legend(*args, **keywords)
    words = [word for arg in args for word in (arg if isinstance(arg, list | tuple) else [arg])]
    known = "location", "interpreter", "fontsize", "orientation"
    count = next((i for i, w in enumerate(words) if str(w).lower() in known), len(words))
    given = _keywords(split_pairs(words[count:])[1])
    names = [name for name in words[:count] if isinstance(name, str) and name != "show"]
    if (place := given.pop("location", None)) is not None:
        sides = [word for side, word in _SIDES.items() if side in place.lower()]
        given["loc"] = " ".join(sides) if len(sides) == 2 else "best"
    if str(given.pop("orientation", "")).lower() == "horizontal":
        given["ncols"] = len(names)
    for line, name in zip(entries(panel), names, strict=False):
        line.set_label(" " * name.startswith("_") + name)
    return panel.legend(**given | keywords)


def _line_plotter(name: str, **fixed: Any) -> Callable[..., Any]:
    def plot(*args: Any, **keywords: Any) -> Any:
        # A style has at most four letters and a sign, and the name of a property has more.
        is_name = [isinstance(arg, str) and arg.isalpha() and len(arg) > 4 for arg in args[:-1]]
        count = is_name.index(True) if any(is_name) else len(args)
        data = [part for arg in args[:count] for part in _plotted(arg)]
        for i in range(1, len(data)):
            x, y = data[i - 1 : i + 1]
            if np.ndim(x) == 1 and np.ndim(y) == 2 and len(y) != len(x) == y.shape[1]:
                data[i] = y.T
        given = _keywords(split_pairs(args[count:])[1]) | fixed | keywords
        return getattr(_group()[0, 0], name)(*data, **given)

    return plot


def _plotted(value: Any) -> list[Any]:
    """Frequency response data stands for its frequencies and its values."""
    if hasattr(value, "frdata"):
        values = value.frdata.reshape(-1, len(value.omega)).T
        return [value.omega, np.abs(values) if values.imag.any() else values.real]
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(np.squeeze(value) if np.ndim(value) > 2 else np.asanyarray(value))]
    return [value]


def _passed(name: str) -> Callable[..., Any]:
    return lambda *args, **keywords: getattr(_pyplot(), name)(*args, **keywords)


def _subplot(*args: Any, **keywords: Any) -> Any:
    if len(args) == 3 and np.size(args[2]) > 1:
        args = *args[:2], (int(np.min(args[2])), int(np.max(args[2])))
    return _pyplot().subplot(*args, **keywords)


figure = _documented("figure", "Open a figure, or make one the current.", "1", _figure)
subplot = _documented("subplot", "Make a cell of a grid the current axes.", "2, 1, 1", _subplot)
hold = _documented("hold", "Let further responses draw into the current axes.", '"on"', _hold)
grid = _documented("grid", "Show or hide the grid.", '"on"', _grid)
title = _documented("title", "Set the title.", '"Step", "FontSize", 14', _title)
xlabel = _documented(
    "xlabel", "Label the x axis.", '"Time"', _labeller("set_xlabel", lambda g: g[-1])
)
ylabel = _documented(
    "ylabel", "Label the y axis.", '"Gain"', _labeller("set_ylabel", lambda g: g[:1, 0])
)
xlim = _documented("xlim", "Set the limits of the x axis.", "[0, 10]", _xlim)
ylim = _documented("ylim", "Set the limits of the y axis.", "[0, 10]", _ylim)
axis = _documented("axis", "Set the limits of both axes.", "[0, 10, -1, 1]", _axis)
legend = _documented("legend", "Name the systems or lines, in turn.", "handles=[]", _legend)
plot, semilogx, semilogy, loglog = (
    _documented(
        name, f"Draw lines on {axes}.", '[1, 2], [3, 4], "r--", "LineWidth", 2', _line_plotter(name)
    )
    for name, axes in (
        ("plot", "linear axes"),
        ("semilogx", "a logarithmic x axis"),
        ("semilogy", "a logarithmic y axis"),
        ("loglog", "logarithmic axes"),
    )
)
stairs = _documented(
    "stairs",
    "Draw values that are held.",
    "[0, 1], [3, 4]",
    _line_plotter("plot", drawstyle="steps-post"),
)
sgtitle = _documented("sgtitle", "Set the title of the figure.", '"Loop"', _passed("suptitle"))
clf = _documented("clf", "Clear the current figure.", "", _passed("clf"))
close = _documented("close", "Close figures.", '"all"', _passed("close"))
show = _documented(
    "show",
    "Show the figures, which a script does not do by itself.",
    "block=False",
    _passed("show"),
)
