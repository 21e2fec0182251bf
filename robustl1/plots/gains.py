"""Pictures of gains over frequency and over time, beside their limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from robustl1.plots.canvas import axes_grid, finish, plain, time_axis
from robustl1.systems.convert import TimeBase
from robustl1.systems.realization import Array


class Curve(NamedTuple):
    """Lines with one row each, over frequencies in rad/sample or, without those, over time."""

    lines: Array
    frequencies: Array | None = None
    #: Bounds that the lines keep, with one row each.
    bounds: Array | None = None


class Panel(NamedTuple):
    """One specification: its curve, its limit, and its curve before the design."""

    name: str
    curve: Curve
    limit: float | None = None
    before: Curve | None = None


def _abscissa(curve: Curve, dt: TimeBase) -> tuple[Array, str]:
    if curve.frequencies is None:
        return time_axis(dt, curve.lines.shape[1])
    return curve.frequencies / float(dt or 1), f"Frequency [rad/{'sample' if dt is True else 's'}]"


def _draw(axis: Any, curve: Curve, dt: TimeBase, label: str, **style: Any) -> None:
    x, xlabel = _abscissa(curve, dt)
    drawstyle = "steps-post" if curve.frequencies is None else "default"
    axis.plot(x, curve.lines.T, drawstyle=drawstyle, **style)[0].set_label(plain(label))
    axis.set_xlabel(xlabel)


def specification_plot(panels: Sequence[Panel], dt: TimeBase, ax: Any = None) -> ct.ControlPlot:
    """One panel a specification."""
    cols = 2 if len(panels) > 2 else 1
    axes = axes_grid(ax, -(-len(panels) // cols), cols, sharex=False)
    shared = axes.size > 1 and axes.flat[0] is axes.flat[-1]
    for axis, panel in zip(axes.flat, panels, strict=False):
        if panel.before is not None and not shared:
            _draw(axis, panel.before, dt, "pre-feedback alone", color="C7", linewidth=1)
        _draw(axis, panel.curve, dt, panel.name)
        if panel.limit is not None:
            axis.axhline(panel.limit, color="C3", linestyle="--", label=f"limit {panel.limit:.4g}")
        if panel.curve.bounds is not None:
            _draw(axis, Curve(panel.curve.bounds), dt, "bounds", color="C3", linestyle="--")
        else:
            axis.set_ylim(bottom=0, auto=None)
        axis.set_ylabel("Gain" if panel.curve.bounds is None else "Response")
    if axes.size > len(panels) and not shared:
        axes.flat[-1].set_axis_off()
    return finish(axes, "Specifications")


def frequency_gain_plot(panels: Sequence[Panel], dt: TimeBase, ax: Any = None) -> ct.ControlPlot:
    """Gains over frequency in one panel, on which several designs can be laid."""
    axes = axes_grid(ax)
    for panel in panels:
        _draw(axes[0, 0], panel.curve, dt, panel.name)
    axes[0, 0].set(ylabel="Gain", yscale="log")
    return finish(axes, "Gain over frequency")


def range_plot(
    signals: Sequence[tuple[str, Sequence[str], Array, Array]], dt: TimeBase, ax: Any = None
) -> ct.ControlPlot:
    """For each ``(title, names, ranges, limits)``, the tube of every signal and its limits.

    Ranges and limits are (2, signals, samples), the lower side first.
    """
    axes = axes_grid(ax, len(signals))
    for axis, (title, names, ranges, limits) in zip(axes[:, 0], signals, strict=True):
        time, label = time_axis(dt, ranges.shape[2])
        for i, name in enumerate(names):
            axis.fill_between(time, *ranges[:, i], color=f"C{i}", alpha=0.2, linewidth=0)
            axis.plot(time, ranges[:, i].T, color=f"C{i}", linewidth=1)[0].set_label(plain(name))
            finite = np.where(np.isfinite(limits[:, i]), limits[:, i], np.nan)
            axis.plot(time, finite.T, "_", color=f"C{i}", markersize=7, markeredgewidth=2)
        axis.set_ylabel(title)
    axes[-1, 0].set_xlabel(label)
    return finish(axes, "Every possible trajectory, and the limits")
