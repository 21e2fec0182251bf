"""How a measure of a loop depends on each physical parameter."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import control as ct
import numpy as np

from robustl1.plots.canvas import axes_grid, finish, plain
from robustl1.systems.realization import Array

_COLUMNS = 3
# A bound further above the curves than this factor would flatten them, and is only named.
_SHOWN_BOUND = 2.0


class ParameterSweep(NamedTuple):
    """A measure over the range of one parameter, and the two values that matter."""

    values: Array
    measures: Array
    nominal: float
    worst: float


def parameters_plot(
    sweeps: Mapping[str, ParameterSweep], measure: str, label: str, level: float, ax: Any = None
) -> ct.ControlPlot:
    """One panel a parameter, with a named level such as the proved bound."""
    rows = math.ceil(len(sweeps) / _COLUMNS)
    axes = axes_grid(ax, rows, math.ceil(len(sweeps) / rows), sharex=False)
    everything = np.concatenate([sweep.measures for sweep in sweeps.values()])
    finite = everything[np.isfinite(everything)]
    shown = level <= _SHOWN_BOUND * np.abs(finite).max(initial=0.0)
    heights = np.append(finite, [level] * bool(shown))
    low, high = heights.min(initial=math.inf), heights.max(initial=-math.inf)
    for k, (panel, (name, sweep)) in enumerate(zip(axes.flat, sweeps.items(), strict=False)):
        first = "" if k == 0 else "_"
        panel.plot(sweep.values, sweep.measures, color="C0")
        panel.axvline(sweep.nominal, color="0.4", linestyle=":", label=first + "nominal")
        found = sweep.measures[np.searchsorted(sweep.values, sweep.worst)]
        panel.plot(sweep.worst, found, "o", color="C3", clip_on=False, label=first + "worst found")
        panel.axhline(level if shown else np.nan, color="k", linestyle="--", label=first + label)
        if low < high:
            panel.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
        panel.set_xlabel(plain(name))
    for panel in axes[:, 0]:
        panel.set_ylabel(measure)
    for panel in axes.flat[len(sweeps) :]:
        panel.set_visible(ax is not None)
    return finish(axes, "Each parameter in turn, with the others at their worst")
