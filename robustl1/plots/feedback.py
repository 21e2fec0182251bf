"""Pictures of the feedback loop over frequency: its sensitivities and its Nyquist diagram."""

from typing import Any

import control as ct
import numpy as np
from scipy.optimize import linear_sum_assignment

from robustl1.analysis.feedback import FeedbackLoop
from robustl1.analysis.interpolation import PiecewiseResponse
from robustl1.analysis.margins import disk_margin, rounded
from robustl1.errors import PlantError
from robustl1.plots.canvas import axes_grid, finish
from robustl1.systems.realization import Array

# A response this close to its limit, beside its largest swing, has nothing more to show.
_LEVEL = 0.05
# A frequency axis goes on for this factor beyond that, and a gain axis down to this value.
_BEYOND, _LOWEST_GAIN = 3.0, 1e-3
# Points that are added between those of the interpolation, which make curves look smooth.
_SWEEP = 600
# A step of a locus is halved, at most so many times, until it is this short.
_HALVINGS, _CHORD = 4, 0.05
# A Nyquist diagram holds the unit circle and, as far as this half-width allows, the disk.
_RIGHT_EDGE, _NARROWEST, _WIDEST = 1.2, 1.6, 4.0
# A locus is cut this far out, so that no line joins its two ends across a pole.
_FAR = 1e3
# From this disk margin on, the excluded region is nearly a half-plane, or the outside of a circle.
_UNBOUNDED = 1.99


def sensitivity_plot(
    loop: FeedbackLoop, initial: FeedbackLoop | None = None, ax: Any = None
) -> ct.ControlPlot:
    """The singular values of ``S`` and ``T``."""
    responses, remark = _responses(loop, initial)
    bands = np.array([_band(T, loop.discrete) for T in responses])
    low, high = bands[:, 0].min(), bands[:, 1].max()
    axes = axes_grid(ax)
    panel = axes[0, 0]
    for T, before in zip(responses, (False, True), strict=False):
        grid = np.union1d(np.geomspace(low, high, _SWEEP), T.grid[(T.grid > low) & (T.grid < high)])
        values = T(grid := grid[grid <= T.edges[-1]])
        style = {"linestyle": "--", "linewidth": 1, "alpha": 0.7} if before else {}
        for name, color, M in (("S", "C0", np.eye(values.shape[1]) - values), ("T", "C1", values)):
            gains = np.linalg.svd(M, compute_uv=False)
            lines = panel.plot(grid / float(loop.dt or 1), gains, color=color, **style)
            lines[0].set_label(f"{name}{', initial controller' * before} (peak {gains.max():.3g})")
    gains = np.concatenate([line.get_ydata() for line in panel.lines])
    panel.set(xscale="log", ylim=(max(gains.min() / 2, _LOWEST_GAIN), 2 * gains.max()))
    panel.set(yscale="log", ylabel="Singular values" if values.shape[1] > 1 else "Gain")
    panel.set_xlabel(f"Frequency [rad/{'sample' if loop.dt is True else 's'}]")
    return finish(axes, f"Sensitivity S and its complement T at the plant's {loop.at}{remark}")


def nyquist_plot(
    loop: FeedbackLoop, initial: FeedbackLoop | None = None, ax: Any = None
) -> ct.ControlPlot:
    """The eigenvalues of the loop gain near -1, and the disk that they keep out of."""
    responses, remark = _responses(loop, initial)
    axes = axes_grid(ax)
    panel = axes[0, 0]
    if ax is None:
        panel.figure.set_size_inches(6.4, 6.0)
    disk = disk_margin(responses[0])
    leftmost = (2 + disk) / (2 - disk) if disk < _UNBOUNDED else 1.0
    reach = float(np.clip(0.55 * (leftmost + _RIGHT_EDGE), _NARROWEST, _WIDEST))
    _draw_loci(panel, _loci(responses[0]), reach, label="loop gain L", color="C0")
    _draw_disk(panel, disk)
    for T in responses[1:]:
        name = f"initial controller (disk margin {rounded(disk_margin(T))})"
        _draw_loci(panel, _loci(T), reach, label=name, color="0.35", linestyle="--", linewidth=1)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, _SWEEP))
    panel.plot(circle.real, circle.imag, ":", color="0.6", linewidth=1)
    panel.plot(-1, 0, "+", color="C3", markersize=9)
    panel.set(xlim=(_RIGHT_EDGE - 2 * reach, _RIGHT_EDGE), ylim=(-reach, reach), aspect="equal")
    panel.set(xlabel="Real part", ylabel="Imaginary part")
    name = "Characteristic loci" if responses[0].series.shape[2] > 1 else "Nyquist diagram"
    return finish(axes, f"{name} at the plant's {loop.at}{remark}")


def _responses(
    loop: FeedbackLoop, initial: FeedbackLoop | None
) -> tuple[list[PiecewiseResponse], str]:
    """``T`` of the loop and of a stable initial one, and a remark for the title."""
    if loop.response is None:
        raise PlantError(
            "The loop is not stable, so it has no sensitivity to draw. Check "
            "that the result's plant and controller belong together."
        )
    if initial is None:
        return [loop.response], ""
    if initial.response is None:
        return [loop.response], "\n(the initial loop is unstable)"
    return [loop.response, initial.response], ""


def _band(T: PiecewiseResponse, discrete: bool) -> tuple[float, float]:
    """The frequencies between which the response visibly differs from its two limits."""
    grid = T.grid
    values = np.linalg.eigvals(T(grid))
    sums = np.column_stack([np.abs(values).sum(axis=1), np.abs(1 - values).sum(axis=1)])
    ends = []
    for limit in sums[[0, -1]]:
        moved = np.abs(sums - limit).max(axis=1)
        ends.append(grid[moved > _LEVEL * min(moved.max(), 1.0)])
    if not ends[0].size:
        return np.pi / 100, np.pi
    high = np.pi if discrete else min(_BEYOND * ends[1][-1], grid[-1])
    return min(ends[0][0] / _BEYOND, high / 100), high


def _loci(T: PiecewiseResponse) -> Array:
    """The eigenvalues of ``L = T (I - T)^-1``, with one continuous branch a column."""
    grid = T.grid
    for _ in range(_HALVINGS):
        gains = 1 - np.linalg.eigvals(T(grid))
        # A step of S moves L = 1 / S - 1 by |dS| / |S|^2, which counts as far as L is in view.
        sizes = np.maximum(np.abs(gains).min(axis=1), 1 / _WIDEST)
        moves = np.abs(gains[1:, :, None] - gains[:-1, None]).min(axis=2).max(axis=1)
        coarse = moves > _CHORD * sizes[1:] * np.minimum(sizes[:-1], 1.0)
        grid = np.union1d(grid, (grid[1:] + grid[:-1])[coarse] / 2)
    values = np.linalg.eigvals(T(grid))
    for k in range(1, len(values) if values.shape[1] > 1 else 0):
        values[k] = values[k, linear_sum_assignment(np.abs(values[k - 1, :, None] - values[k]))[1]]
    near = np.abs(values) < _FAR * np.abs(1 - values)
    return np.divide(values, 1 - values, np.full_like(values, np.nan), where=near)


def _draw_loci(panel: Any, loci: Array, reach: float, label: str, **style: Any) -> None:
    """Positive frequencies with an arrow halfway along what is in view, and negative ones faint."""
    panel.plot(loci.real, loci.imag, **style)[0].set_label(label)
    panel.plot(loci.real, -loci.imag, alpha=0.25, **style)
    arrow = {"arrowstyle": "-|>", "color": style["color"], "shrinkA": 0, "shrinkB": 0}
    for branch in loci.T:
        seen = (np.abs(branch) < reach) & (branch.real < _RIGHT_EDGE)
        lengths = np.where(seen[1:] & seen[:-1], np.abs(np.diff(branch)), 0.0).cumsum()
        if lengths[-1] > reach / 10:
            k = int(np.searchsorted(lengths, lengths[-1] / 2))
            tail, head = ((point.real, point.imag) for point in branch[k : k + 2])
            panel.annotate("", head, tail, arrowprops=arrow)


def _draw_disk(panel: Any, disk: float) -> None:
    """Shade where ``|1 / (1 + L) - 1 / 2| > 1 / disk``."""
    from matplotlib.patches import Circle

    style = {"color": "C3", "alpha": 0.25, "label": f"excluded by disk margin {rounded(disk)}"}
    if disk < _UNBOUNDED:
        lowest, highest = (2 - disk) / (2 + disk), (2 + disk) / (2 - disk)
        panel.add_patch(Circle((-(lowest + highest) / 2, 0), (highest - lowest) / 2, **style))
        return
    x = np.linspace(-2 * _NARROWEST, 2 * _NARROWEST, _SWEEP)
    L = x + 1j * x[:, None]
    excess = np.abs(1 - L) / 2 - np.abs(1 + L) / disk
    panel.contourf(x, x, excess, [0, np.inf], colors=style["color"], alpha=style["alpha"])
    panel.fill([], [], **style)
