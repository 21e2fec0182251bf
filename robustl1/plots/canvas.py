"""The axes that every plot draws on, and the object that it returns."""

import textwrap
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError

# The characters that fit beside the lowest panel, and in a legend across the narrowest one.
_LABEL_WIDTH, _LEGEND_WIDTH = 20, 60
# A legend with more entries would hide the curves.
_MOST_ENTRIES = 12


def plain(text: str, width: int = _LEGEND_WIDTH) -> str:
    """Text with signal names in it, in lines, as matplotlib must get it to show it unchanged.

    It reads what lies between two ``$`` as a formula, and hides a label that starts with ``_``.
    """
    return " " * text.startswith("_") + textwrap.fill(text, width).replace("$", r"\$")


def axis_label(text: str) -> str:
    """`plain` for the side of a panel."""
    return plain(text, _LABEL_WIDTH)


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
        if 0 < len(labels) <= _MOST_ENTRIES:
            legend = panel.legend(fontsize="small", ncols=1 + len(labels) // 7)
            legend.set_in_layout(False)
    first = axes[0, 0]
    if first is axes[0, -1]:
        first.set_title(title, wrap=True)
    else:
        first.figure.suptitle(title, wrap=True)
    return ct.ControlPlot(lines, axes, first.figure)


def time_axis(dt: float | bool | None, samples: int) -> tuple[Any, str]:
    """The instants of a discrete response, and the label of their axis."""
    if dt is True or not dt:
        return np.arange(samples), "Sample"
    return dt * np.arange(samples), "Time [s]"
