"""The regions of scalings that a branch and bound has pruned."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from robustl1.plots.canvas import axes_grid, finish
from robustl1.systems.realization import Array

# Decades shown on either side of the best scalings
_DECADES = 2.3
# A bound of this multiple of the best value, or more, has the darkest colour.
_DARKEST = 3.0


class Region(NamedTuple):
    """The scalings between some corners, one a row and in order, and a bound on all of them."""

    corners: Array
    lower_bound: float


def _outline(corners: Array) -> Array:
    """Points along the boundary, as ratios to the last scaling. Sides bend on log axes."""
    near = np.geomspace(1e-12, 0.5, 90)
    shares = np.concatenate([near, 1 - near[::-1]])[:, None, None]
    sides = (1 - shares) * corners + shares * np.roll(corners, -1, axis=0)
    points = sides.transpose(1, 0, 2).reshape(-1, corners.shape[1])
    points = np.maximum(points, 1e-14 * points.max(axis=1, keepdims=True))
    return points[:, :-1] / points[:, -1:]


def regions_plot(
    regions: Sequence[Region],
    pruned: float,
    best: float,
    scalings: Array,
    ax: Any = None,
    names: Sequence[str] = (),
) -> ct.ControlPlot:
    """Regions with a bound of at least ``pruned`` in the colour of it, and the open ones in white.

    Two blocks leave one ratio of scalings, so the other axis shows each region's bound.
    """
    from matplotlib.collections import PolyCollection

    axes = axes_grid(ax)
    panel, last = axes[0, 0], len(scalings)
    d = [f"d({name})" for name in names] or [f"d{i + 1}" for i in range(last)]
    outlines = [_outline(region.corners) for region in regions]
    middle = np.clip(scalings[:-1], 1e-3, 1e3)
    views = np.column_stack(
        [np.minimum(middle, 1) / 10**_DECADES, np.maximum(middle, 1) * 10**_DECADES]
    )
    shown = np.clip(scalings[:-1], *views.T)
    panel.set(xscale="log", xlim=views[0], xlabel=f"{d[0]} / {d[-1]}")
    if last == 2:
        heights = np.minimum([region.lower_bound for region in regions], 10 * best)
        outlines = [
            np.array([[x.min(), 0], [x.min(), height], [x.max(), height], [x.max(), 0]])
            for x, height in zip(outlines, heights, strict=True)
        ]
        panel.set(ylim=(0, 1.5 * best), ylabel="Proved lower bound")
        shown = np.append(shown, best)
    else:
        panel.set(yscale="log", ylim=views[1], ylabel=f"{d[1]} / {d[2]}")
        if ax is None:
            panel.figure.set_size_inches(7.2, 5.6)
    bounds = np.array([region.lower_bound for region in regions])
    for label, wanted in (("ruled out", bounds >= pruned), ("still open", bounds < pruned)):
        if wanted.any():
            chosen = [outlines[i] for i in np.flatnonzero(wanted)]
            colour = "lightsteelblue" if label == "ruled out" else "white"
            patches = PolyCollection(chosen, facecolor=colour, edgecolor="0.3", linewidth=0.6)
            patches.set_label(f"{label} ({len(chosen)} regions)")
            panel.add_collection(patches, autolim=False)
    if last > 2 and (bounds >= pruned).any():
        _colour(panel, bounds[bounds >= pruned], pruned, best)
    panel.plot(*shown, "*", color="C3", markersize=12, clip_on=False, label=f"design, {best:.4g}")
    return finish(axes, "Within a region of scalings, no controller beats its bound")


def _colour(panel: Any, bounds: Array, pruned: float, best: float) -> None:
    """Shade the regions that are ruled out. The nearer to the design's value, the lighter."""
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator, NullLocator

    patches, top = panel.collections[0], np.clip(bounds.max(), 1.02 * best, _DARKEST * best)
    patches.set(array=bounds, cmap="YlGnBu", norm=LogNorm(pruned, top), facecolor=None, alpha=0.75)
    bar = panel.figure.colorbar(
        patches, ax=panel, label="Proved lower bound on gamma", ticks=MaxNLocator(6), format="%.3g"
    )
    bar.ax.yaxis.set_minor_locator(NullLocator())
