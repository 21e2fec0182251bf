"""Performance against the order of the controller."""

from typing import Any

import control as ct
import numpy as np

from robustl1.plots.canvas import axes_grid, finish
from robustl1.systems.realization import Array


def order_plot(
    orders: Array, levels: Array, l1_norms: Array, optimum: tuple[float, float], ax: Any = None
) -> ct.ControlPlot:
    """The equalized level and the l1 norm, above the two bounds on the l1 optimum."""
    from matplotlib.ticker import LogFormatter, MaxNLocator

    axes = axes_grid(ax)
    panel, found = axes[0, 0], np.isfinite(levels)
    panel.plot(orders[found], levels[found], "o-", label="equalized level")
    panel.plot(orders[found], l1_norms[found], ".--", label="l1 norm of that loop")
    lower, upper = optimum
    if np.isfinite(upper):
        panel.axhline(upper, color="k", linestyle=":", label=f"l1 optimum {upper:.4g}")
        if 0 < lower < 0.99 * upper:
            panel.axhspan(lower, upper, color="k", alpha=0.1, label="its uncertainty")
    if not found.all():
        top, edge = np.full((~found).sum(), 0.97), panel.get_xaxis_transform()
        panel.plot(orders[~found], top, "x", color="C3", transform=edge, label="no controller")
    if levels[found].max(initial=0.0) > 10 * upper > 1e-6 * levels[found].max(initial=0.0):
        panel.set_yscale("log")
        panel.yaxis.set_major_formatter(LogFormatter())
        panel.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="Controller order", ylabel="Peak of the error")
    return finish(axes, "Equalized level against order")
