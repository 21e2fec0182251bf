"""The axes that every plot draws on, and the object that it returns."""

from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError


def axes_grid(ax: Any, rows: int = 1, cols: int = 1, *, sharex: bool = True) -> Any:
    """A ``(rows, cols)`` array of axes: the user's, or those of a new figure.

    A single user's axes stands in for every panel, so ``ax=`` works for every plot.
    """
    if ax is None:
        import matplotlib.pyplot as plt

        size = (min(13.0, 3.0 + 3.6 * cols), min(11.0, 2.0 + 1.9 * rows))
        return plt.subplots(
            rows, cols, sharex=sharex, squeeze=False, figsize=size, layout="constrained"
        )[1]
    axes = np.array(ax, dtype=object).ravel()
    if axes.size not in (1, rows * cols) or not all(hasattr(a, "plot") for a in axes):
        raise OptionError(
            f"ax must be one matplotlib Axes, or {rows * cols} of them for a {rows} by {cols} "
            "grid. Leave it out for a new figure."
        )
    return np.resize(axes, (rows, cols))


def finish(axes: Any, title: str) -> ct.ControlPlot:
    """Add grids, legends and the title, and wrap the axes as python-control does."""
    lines = np.empty(axes.shape, dtype=object)
    for index, panel in np.ndenumerate(axes):
        lines[index] = list(panel.lines)
        panel.grid(True, alpha=0.3)
        labels = panel.get_legend_handles_labels()[1]
        if 0 < len(labels) <= 12:
            panel.legend(fontsize="small", ncols=1 + len(labels) // 7)
    first = axes[0, 0]
    if first is axes[0, -1]:
        first.set_title(title)
    else:
        first.figure.suptitle(title)
    return ct.ControlPlot(lines, axes, first.figure)


def time_axis(dt: float | bool | None, samples: int) -> tuple[Any, str]:
    """The instants of a discrete response, and the label of their axis."""
    if dt is True or not dt:
        return np.arange(samples), "Sample"
    return dt * np.arange(samples), "Time [s]"
