"""The options of a response's picture, and the handles through which a script changes one."""

import math
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from robustl1.errors import OptionError
from robustl1.matlab import graphics
from robustl1.matlab.arguments import Struct, is_on, split_pairs
from robustl1.matlab.settings import OptionSet
from robustl1.runtime import options

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# The values of each option, with the default first
_CHOICES = {
    "MagUnits": ("dB", "abs"),
    "MagScale": ("linear", "log"),
    "PhaseUnits": ("deg", "rad"),
    "PhaseWrapping": ("off", "on"),
    "PhaseVisible": ("on", "off"),
    "FreqUnits": ("rad/s", "Hz"),
    "FreqScale": ("log", "linear"),
    "Grid": ("on", "off"),
    "XLimMode": ("manual", "auto"),
    "YLimMode": ("manual", "auto"),
}
_TEXTS = {"Title": graphics.title, "XLabel": graphics.xlabel, "YLabel": graphics.ylabel}
_NAMES = {name: name for name in (*_CHOICES, "XLim", "YLim", *_TEXTS, "TickLabel")}
_OF_AXES = "FontSize", "XLim", "YLim", "XScale", "YScale", "XTick", "YTick", "XGrid", "YGrid"
# The attributes that this module keeps on a first panel, and on a line
_CHOSEN, _QUANTITY = "_robustl1_options", "_robustl1_quantity"


class PlotOptions(OptionSet):
    """What `bodeoptions` returns."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        super().__init__(_NAMES, values)

    def __getattr__(self, name: str) -> Any:
        """``opts.Title.String = ...`` needs the inner struct to be there."""
        if name in (*_TEXTS, "TickLabel"):
            return self.setdefault(name, Struct())
        return super().__getattr__(name)


def mark(panel: Any, quantity: str) -> None:
    """Note that the new lines of a panel show a ``"gain"`` in dB or a ``"phase"`` in degrees."""
    for line in graphics.responses(panel):
        if not hasattr(line, _QUANTITY):
            setattr(line, _QUANTITY, quantity)


def _picked(chosen: Mapping[str, Any]) -> Struct:
    found = Struct()
    for name, values in _CHOICES.items():
        known = {value.lower(): value for value in values}
        word = str(chosen.get(name, values[0])).lower().replace("rad/sec", "rad/s")
        found[name] = known[options.choice(name, word, known)]
    return found


def _redraw(panel: Any, picked: Struct) -> str | None:
    """Show a panel's responses in the chosen units, and say which quantity they are."""
    lines = [line for line in panel.lines if hasattr(line, _QUANTITY)]
    for line in lines:
        quantity, (x, y) = getattr(line, _QUANTITY), graphics.numbers(line)
        if quantity == "phase":
            y = (y + 180) % 360 - 180 if picked.PhaseWrapping == "on" else y
            y = np.radians(y) if picked.PhaseUnits == "rad" else y
        elif picked.MagUnits == "abs":
            y = 10 ** (y / 20)
        line.set_data(x / (2 * math.pi) if picked.FreqUnits == "Hz" else x, y)
    if not lines:
        return None
    quantity = getattr(lines[0], _QUANTITY)
    unit = picked.MagUnits if quantity == "gain" else picked.PhaseUnits
    for old in (*_CHOICES["MagUnits"], *_CHOICES["PhaseUnits"]):
        panel.set_ylabel(panel.get_ylabel().replace(f"[{old}]", f"[{unit}]"))
    for old in _CHOICES["FreqUnits"]:
        panel.set_xlabel(panel.get_xlabel().replace(f"[{old}]", f"[{picked.FreqUnits}]"))
    panel.relim()
    panel.set_xscale(picked.FreqScale)
    panel.set_yscale(picked.MagScale if unit == "abs" else "linear")
    panel.autoscale_view()
    return str(quantity)


def _without_phase(group: Any) -> None:
    """Let each gain take the place of its phase too."""
    for gain, phase in zip(group[::2].flat, group[1::2].flat, strict=True):
        place = gain.get_subplotspec()
        rows, cols = place.rowspan, place.colspan
        gain.set_subplotspec(place.get_gridspec()[rows.start : rows.stop + 1, cols.start])
        gain.set_xlabel(phase.get_xlabel())
        gain.tick_params(labelbottom=phase in group[-1])
        phase.remove()
    graphics.regroup(group[::2])


def apply(group: Any, given: Mapping[str, Any]) -> None:
    """Give a picture further options. Its earlier ones hold for the lines that were added too."""
    first = group[0, 0]
    chosen = {**getattr(first, _CHOSEN, {}), **given}
    if not chosen:
        return
    picked = _picked(chosen)
    setattr(first, _CHOSEN, chosen)
    quantities = {_redraw(panel, picked) for panel in group.flat}
    if quantities == {None} and (
        unfit := [n for n in given if n.startswith(("Mag", "Pha", "Fre"))]
    ):
        raise OptionError(f"{unfit[0]} is for bodeplot and sigmaplot. Leave it out here.")
    if picked.PhaseVisible == "off" and "phase" in quantities and len(group) % 2 == 0:
        _without_phase(group)
    with graphics.current(first):
        for name, value in given.items():
            _set(name, value, picked)


def _set(name: str, value: Any, picked: Struct) -> None:
    group = graphics.current_panels()
    if name == "Grid":
        graphics.grid(picked.Grid)
    elif name in ("XLim", "YLim") and picked[f"{name}Mode"] == "manual":
        panels = group.T if name == "XLim" else group
        for row, ends in zip(panels, np.reshape(value, (-1, 2)), strict=False):
            for panel in row:
                getattr(panel, f"set_{name.lower()}")(*ends)
    elif name == "TickLabel":
        for key, size in value.items():
            options.choice("A property of TickLabel", key, ("FontSize",))
            AxesHandle(group).FontSize = size
    elif name in _TEXTS:
        shown = group[-1, 0] if name == "XLabel" else group[0, 0]
        style = dict(value) if isinstance(value, Mapping) else {"String": value}
        words = style.pop("String", getattr(shown, f"get_{name.lower()}")())
        _TEXTS[name](words, *(part for pair in style.items() for part in pair))


def takes_options(draw: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let a response have `PlotOptions` among its arguments, and follow those of held axes."""

    @wraps(draw)
    def call(*args: Any, **keywords: Any) -> Any:
        sets = [arg for arg in args if isinstance(arg, PlotOptions)]
        own_axes = keywords.get("plot", True) and keywords.get("ax") is None
        if sets and not own_axes:
            raise OptionError("Plot options go with neither ax nor plot=False. Leave them out.")
        if own_axes and graphics.held_rows():
            for panel in graphics.current_panels().flat:
                if any(hasattr(line, _QUANTITY) for line in panel.lines):
                    panel.set_yscale("linear")  # new lines come in dB, until they are converted
        found = draw(*(arg for arg in args if not isinstance(arg, PlotOptions)), **keywords)
        if own_axes:
            apply(graphics.current_panels(), {k: v for each in sets for k, v in each.items()})
        return found

    return call


class AxesHandle:
    """Axes with MATLAB's common properties. Lower-case attributes are those of matplotlib's."""

    def __init__(self, group: Any) -> None:
        vars(self)["_first"] = group[0, 0]

    @property
    def panels(self) -> Any:
        """The array of matplotlib's axes."""
        return graphics.panels_of(self._first)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_first":
            raise AttributeError(name)
        return getattr(self._first, name) if name.islower() else self._call("get", name)()

    def _call(self, verb: str, name: str, panel: Any = None) -> Any:
        method = f"{verb}_{name.lower().replace('tick', 'ticks')}"
        return getattr(panel or self._first, method)

    def __setattr__(self, name: str, value: Any) -> None:
        known = {each.lower(): each for each in _OF_AXES}
        if name.lower() not in known:
            raise OptionError(
                f"Axes have no property {name} here. Choose from {', '.join(_OF_AXES)}, "
                "or call matplotlib's methods on them."
            )
        name = known[name.lower()]
        for panel in self.panels.flat:
            if name == "FontSize":
                panel.tick_params(labelsize=value)
                legend = panel.get_legend()
                texts = legend.get_texts() if legend else []
                for text in (panel.title, panel.xaxis.label, panel.yaxis.label, *texts):
                    text.set_fontsize(value)
            elif name.endswith("Grid"):
                panel.grid(is_on(name, value), axis=name[0].lower())
            elif name[0] == "X" or panel in self.panels[0]:
                self._call("set", name, panel)(value if isinstance(value, str) else np.ravel(value))


def gca() -> AxesHandle:
    """Give the current axes.

    Returns
    -------
    object
        It takes ``FontSize``, ``XLim``, ``XScale``, ``XTick``, ``XGrid`` and their like for ``Y``,
        and has the methods of matplotlib's axes.

    Examples
    --------
    >>> from robustl1.matlab import gca
    >>> gca().XScale = "log"
    >>> gca().get_xscale()
    'log'
    """
    return AxesHandle(graphics.current_panels())


def setoptions(h: AxesHandle, *opts: Any, **settings: Any) -> None:
    """Change the picture that `bodeplot` or its like has drawn.

    Parameters
    ----------
    h : object
        What that function returned.
    *opts, **settings
        `bodeoptions`, or its pairs or keywords.

    Examples
    --------
    >>> from robustl1.matlab import bodeplot, setoptions, tf
    >>> h = bodeplot(tf(1, [1, 1]))
    >>> setoptions(h, "MagUnits", "abs")
    >>> h.get_ylabel()
    'Gain [abs]'
    """
    sets, pairs = split_pairs(opts)
    if not isinstance(h, AxesHandle) or not all(isinstance(each, Mapping) for each in sets):
        raise OptionError("setoptions takes the result of bodeplot or its like, and then options.")
    apply(
        h.panels, PlotOptions({k: v for each in (*sets, pairs, settings) for k, v in each.items()})
    )


def _builder(name: str, users: str) -> Callable[..., PlotOptions]:
    def build(preferences: str = "cstprefs", **settings: Any) -> PlotOptions:
        options.choice("preferences", preferences, ("cstprefs",))
        return PlotOptions(settings)

    build.__name__ = build.__qualname__ = name
    build.__doc__ = f"""Collect options for {users}.

    Parameters
    ----------
    preferences : {{"cstprefs"}}
        MATLAB's saved preferences, which are its defaults here.
    **settings
        More can be assigned later. The names are {", ".join(_NAMES)}.

    Returns
    -------
    dict
        Its entries are attributes too.

    Examples
    --------
    >>> from robustl1.matlab import {name}
    >>> opts = {name}()
    >>> opts.Title.String = "The loop"
    >>> opts
    {{'Title': {{'String': 'The loop'}}}}
    """
    return build


bodeoptions = _builder("bodeoptions", "`bodeplot`")
sigmaoptions = _builder("sigmaoptions", "`sigmaplot`")
timeoptions = _builder("timeoptions", "`stepplot` and `impulseplot`")
