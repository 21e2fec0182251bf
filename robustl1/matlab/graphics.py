"""MATLAB's figure commands, on matplotlib, which is imported on first use.

A response draws into the current axes if they are empty or held, and else into a new figure. Its
panels count as one axes for the commands here, as in MATLAB.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from robustl1.errors import OptionError, RobustL1Error
from robustl1.matlab.arguments import is_on, plain, split_pairs
from robustl1.matlab.tex import rendered
from robustl1.plots import canvas
from robustl1.runtime import options

# The attributes that this module keeps on matplotlib's axes and lines
_PANELS, _HELD, _FOLLOWER = "_robustl1_panels", "_robustl1_held", "_robustl1_follower"
_NUMBERS = "_robustl1_numbers"
_SIDES = {"north": "upper", "south": "lower", "east": "right", "west": "left"}
# The inches of a screen, of which a normalized size is a share
_SCREEN = np.array([16.0, 9.0])
_RENAMED = {"displayname": "label", "fontname": "fontfamily", "name": "num", "numcolumns": "ncols"}


def _pyplot() -> Any:
    import matplotlib.pyplot as plt

    return plt


def panels_of(panel: Any) -> Any:
    """The panels that some axes belong to."""
    return getattr(panel, _PANELS, np.array([[panel]]))


def current_panels() -> Any:
    """The panels that the current axes belong to."""
    return panels_of(_pyplot().gca())


def regroup(axes: Any) -> None:
    """Let some panels count as one axes."""
    for panel in axes.flat:
        setattr(panel, _PANELS, axes)


@contextmanager
def current(panel: Any) -> Iterator[None]:
    """Let the commands here act on some axes for a while."""
    before = _pyplot().gca()
    _pyplot().sca(panel)
    try:
        yield
    finally:
        _pyplot().sca(before)


def panels(rows: int, cols: int) -> Any:
    """The axes for a response."""
    plt = _pyplot()
    if not plt.get_fignums():
        axes = canvas.axes_grid(None, rows, cols)
    elif not (group := current_panels())[0, 0].has_data():
        axes = _divided(group, rows, cols)
    elif not getattr(group[0, 0], _HELD, False):
        axes = canvas.axes_grid(None, rows, cols)
    else:
        # A Bode diagram takes a further gain in its first panel, and any other keeps its own.
        fits = group.shape[0] >= rows and group.shape[1] >= cols
        step = 2 if group.shape[0] == 2 * rows else 1
        return group[::step][:rows, :cols] if fits else np.resize(group[:1, :1], (rows, cols))
    regroup(axes)
    return axes


def held_rows() -> int:
    """The rows of the panels that a response would be added to, or 0."""
    if not _pyplot().get_fignums():
        return 0
    first = (group := current_panels())[0, 0]
    return len(group) if first.has_data() and getattr(first, _HELD, False) else 0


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


def put(line: Any, x: Any, y: Any) -> None:
    """Give a line new numbers, in the units of the responses."""
    line.set_data(x, y)
    setattr(line, _NUMBERS, (x, y))


def numbers(line: Any) -> Any:
    """Those of a line in the units of the responses, whatever it shows now."""
    return vars(line).setdefault(_NUMBERS, line.get_data())


def responses(panel: Any) -> list[Any]:
    """The lines that show models, and not data of the user's own."""
    return [line for line in panel.lines if hasattr(line, _FOLLOWER)]


def _keywords(pairs: dict[str, Any]) -> dict[str, Any]:
    """MATLAB's names are matplotlib's in lower case."""
    return {_RENAMED.get(name.lower(), name.lower()): value for name, value in pairs.items()}


def _worded(text: Any, pairs: Any, keywords: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A text and its properties, as matplotlib takes them."""
    leading, named = split_pairs(pairs)
    if leading:
        raise OptionError(f"{leading[0]!r:.40} must be the name of a property, with its value.")
    given = _keywords(named) | keywords
    return rendered(text, given.pop("interpreter", "tex")), given


def _documented(name: str, summary: str, example: str, call: Callable[..., Any]) -> Any:
    def command(*args: Any, **keywords: Any) -> Any:
        try:
            return call(*args, **keywords)
        except RobustL1Error:
            raise
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise OptionError(f"{name} cannot take these arguments: {error}") from error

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
    for name in ("numbertitle", "renderer", "windowstate"):  # these concern only MATLAB's window
        given.pop(name, None)
    dpi, place = _pyplot().rcParams["figure.dpi"], given.pop("position", None)
    inches = {"pixels": 1 / dpi, "inches": 1, "centimeters": 1 / 2.54, "normalized": _SCREEN}
    unit = inches[options.choice("Units", given.pop("units", "pixels").lower(), inches)]
    if place is not None:
        given["figsize"] = np.ravel(place)[2:] * unit
    if "color" in given:
        given["facecolor"] = given.pop("color")
    if not {"layout", "tight_layout", "constrained_layout"} & set(keywords):
        number = (leading or [given.get("num", keywords.get("num"))])[0]
        if not isinstance(number, int | str) or not _pyplot().fignum_exists(number):
            given["layout"] = "constrained"
    return _pyplot().figure(*leading, **given, **keywords)


def _hold(state: Any = None) -> None:
    first = current_panels()[0, 0]
    toggled = not getattr(first, _HELD, False)
    setattr(first, _HELD, toggled if state is None else state == "all" or is_on("hold", state))


def _grid(state: Any = True, **keywords: Any) -> None:
    if state == "minor":
        state, keywords = True, {"which": "both"} | keywords
    for panel in current_panels().flat:
        panel.grid(is_on("grid", state), **keywords)


def _title(text: Any, *pairs: Any, **keywords: Any) -> Any:
    group, (words, given) = current_panels(), _worded(text, pairs, keywords)
    if group[0, 0] is not group[0, -1]:
        return group[0, 0].figure.suptitle(words, **given)
    return group[0, 0].set_title(words, **given)


def _sgtitle(text: Any, *pairs: Any, **keywords: Any) -> Any:
    words, given = _worded(text, pairs, keywords)
    return _pyplot().suptitle(words, **given)


def _labeller(method: str, choose: Callable[[Any], Any]) -> Callable[..., Any]:
    def label(text: Any, *pairs: Any, **keywords: Any) -> Any:
        words, given = _worded(text, pairs, keywords)
        return [getattr(panel, method)(words, **given) for panel in choose(current_panels())][-1]

    return label


def _text(x: float, y: float, text: Any, *pairs: Any, **keywords: Any) -> Any:
    words, given = _worded(text, pairs, keywords)
    return current_panels()[0, 0].text(x, y, words, **given)


def _ruler(across: bool) -> Callable[..., Any]:
    def rule(value: float, *args: Any, **keywords: Any) -> Any:
        # A style may come first, and then a label, before the pairs.
        count = len(args) % 2 or 2 * (len(args) > 1 and not _is_property(args[0]))
        (style, label), panel = (*args[:count], "", "")[:2], current_panels()[0, 0]
        (sample,) = styled_lines(panel, [], [], style, "grey")
        sample.remove()
        given = {"color": sample.get_color(), "linestyle": sample.get_linestyle()}
        given |= _keywords(split_pairs(args[count:])[1]) | keywords
        if label:
            place, units = (value, 0.97), ("data", "axes fraction")
            order = slice(None, None, -1 if across else 1)
            align = {"ha": "right", "va": "bottom" if across else "top", "color": given["color"]}
            panel.annotate(rendered(label), place[order], xycoords=units[order], **align)
        return (panel.axhline if across else panel.axvline)(value, **given)

    return rule


def _is_property(word: Any) -> bool:
    """A style has at most four letters and a sign, and the name of a property has more."""
    return isinstance(word, str) and word.isalpha() and len(word) > 4


def _limiter(name: str, choose: Callable[[Any], Any]) -> Callable[..., Any]:
    def limit(*args: Any, **keywords: Any) -> Any:
        if not args and not keywords:
            return getattr(_pyplot(), name)()
        ends = [None if np.isinf(end) else end for end in np.ravel(args)]
        return [getattr(p, f"set_{name}")(*ends, **keywords) for p in choose(current_panels())][-1]

    return limit


_xlim, _ylim = _limiter("xlim", lambda g: g.flat), _limiter("ylim", lambda g: g[0])


def _axis(*args: Any, **keywords: Any) -> Any:
    if len(args) != 1 or isinstance(args[0], str | bool):
        return _pyplot().axis(*args, **keywords)
    return *_xlim(np.ravel(args[0])[:2]), *_ylim(np.ravel(args[0])[2:])


def _legend(*args: Any, **keywords: Any) -> Any:
    panel = current_panels()[0, 0]
    handles = entries(panel)
    if args and isinstance(args[0], list | tuple) and not isinstance(args[0][0], str):
        handles, args = [h[0] if isinstance(h, list) else h for h in args[0]], args[1:]
        keywords = {"handles": handles} | keywords
    words = [word for arg in args for word in (arg if isinstance(arg, list | tuple) else [arg])]
    known = "location", "interpreter", "fontsize", "fontname", "orientation", "numcolumns"
    count = next((i for i, w in enumerate(words) if str(w).lower() in known), len(words))
    given = _keywords(split_pairs(words[count:])[1])
    names, mode = words[:count], given.pop("interpreter", "tex")
    if names and not isinstance(names[-1], str):  # old scripts number the corners
        given["loc"] = max(names.pop(), 0)
    if len(names) == 1 and names[0] in ("show", "off", "hide", "boxoff", "boxon"):
        legend = panel.get_legend() or panel.legend()
        legend.set(visible=names[0] not in ("off", "hide"), frame_on=names[0] != "boxoff")
        return legend
    if "fontfamily" in given:
        given["prop"] = {"family": given.pop("fontfamily"), "size": given.pop("fontsize", None)}
    if (place := given.pop("location", None)) is not None:
        sides = [word for side, word in _SIDES.items() if side in place.lower()]
        given["loc"] = " ".join(sides) if len(sides) == 2 else "best"
    if str(given.pop("orientation", "")).lower() == "horizontal":
        given["ncols"] = len(names)
    for line, name in zip(handles, names, strict=False):
        line.set_label(" " * name.startswith("_") + rendered(name, mode))
    return panel.legend(**given | keywords)


def _line_plotter(name: str, **fixed: Any) -> Callable[..., Any]:
    def plot(*args: Any, **keywords: Any) -> Any:
        is_name = [_is_property(arg) for arg in args[:-1]]
        count = is_name.index(True) if any(is_name) else len(args)
        data = [part for arg in args[:count] for part in _plotted(arg)]
        for i in range(1, len(data)):
            x, y = data[i - 1 : i + 1]
            if np.ndim(x) == 1 and np.ndim(y) == 2 and len(y) != len(x) == y.shape[1]:
                data[i] = y.T
        given = _keywords(split_pairs(args[count:])[1]) | fixed | keywords
        return getattr(current_panels()[0, 0], name)(*data, **given)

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
sgtitle = _documented("sgtitle", "Set the title of the figure.", '"Loop"', _sgtitle)
text = _documented("text", "Write a text at a point.", '1, 2, "Peak"', _text)
xline = _documented("xline", "Draw an upright line.", '1, "r--"', _ruler(False))
yline = _documented("yline", "Draw a level line.", '1, "r--", "Limit"', _ruler(True))
clf = _documented("clf", "Clear the current figure.", "", _passed("clf"))
close = _documented("close", "Close figures.", '"all"', _passed("close"))
show = _documented(
    "show",
    "Show the figures, which a script does not do by itself.",
    "block=False",
    _passed("show"),
)
