"""A loop under its uncertainty: some responses, and the guarantee that covers all."""

import math
from typing import Any

import control as ct
import numpy as np

from robustl1.analysis.perron import BlockLayout, worst_gain
from robustl1.analysis.robustness import Robustness
from robustl1.analysis.transients import Transient, visible_part
from robustl1.plots.canvas import axes_grid, axis_label, finish, plain, time_axis
from robustl1.systems.convert import realize
from robustl1.systems.realization import Array, Realization

# The perturbed loops that are drawn, and the most samples of each
_DRAWN, _MOST_SAMPLES = 24, 5000
# The share of the stability margin at which perturbations are drawn, if that is below 1
_WITHIN = 0.9
# The curve of guarantees has so many points, and reaches at most this multiple of the uncertainty.
_POINTS, _WIDEST = 200, 4.0


def _constant_gains(layout: BlockLayout, size: float, rng: np.random.Generator) -> Array:
    """Blocks of the full size, in each row of which one channel is read with either sign."""
    gains = np.zeros((len(layout.w), len(layout.z)))
    for row, block in enumerate(layout.w):
        read = rng.choice(np.flatnonzero(layout.z == block))
        gains[row, read] = rng.choice([-size, size]) * layout.uncertain[block]
    return gains


def _perturbed(loop: Realization, gains: Array) -> Realization:
    """The loop with ``gains @ z`` added to its inputs."""
    twice = (np.tile(np.arange(n), 2) for n in loop.shape)
    return loop.select(*twice).lft(Realization.static(gains))


def uncertainty_plot(
    loop: ct.StateSpace, layout: BlockLayout, report: Robustness, ax: Any = None
) -> ct.ControlPlot:
    """Step responses under constant perturbations, beside the worst gain for any of each size."""
    system, margin = realize(loop), report.stability_margin
    rows, cols = (
        np.flatnonzero((side == layout.performance) | (layout.performance is None))
        for side in (layout.z, layout.w)
    )
    norms = report.channel_norms[np.ix_(rows, cols)]
    row = rows[int(norms.sum(axis=1).argmax())]
    col = cols[int(report.channel_norms[row, cols].argmax())]
    size, rng = 1.0 if margin > 1 else _WITHIN * margin, np.random.default_rng(0)
    patterns = {
        (gains := _constant_gains(layout, size, rng)).tobytes(): gains for _ in range(_DRAWN)
    }
    loops = [system, *(_perturbed(system, gains) for gains in patterns.values())]
    steps = [
        Transient(visible_part(each.select([row], [col]), True), True, "step") for each in loops
    ]
    count = min(math.ceil(max(step.course()[0] for step in steps)), _MOST_SAMPLES)
    time, label = time_axis(loop.dt, count)

    axes = axes_grid(ax, 1, 1 if layout.performance is None else 2, sharex=False)
    panel, share = axes[0, 0], "" if size == 1 else f"{size:.0%} of "
    for k, step in reversed(list(enumerate(steps))):
        names = ["nominal", f"constant gains at {share}the full uncertainty", "_"]
        style = {"color": "C0", "alpha": 0.5, "linewidth": 0.8} if k else {"color": "k"}
        panel.step(
            time, step.uniform(0, 1, count)[0, 0], where="post", label=names[min(k, 2)], **style
        )
    panel.set(xlabel=label, ylabel=axis_label(loop.output_labels[row]))
    heading = plain(f"Step of {loop.input_labels[col]}")
    if axes[0, -1] is panel:
        return finish(axes, f"{heading} (stability margin {margin:.3g})")
    panel.set_title(heading)
    _draw_guarantee(axes[0, 1], layout, report)
    if ax is None:
        panel.figure.set_size_inches(10, 4.2)
    return finish(axes, "The loop under uncertainty")


def _draw_guarantee(panel: Any, layout: BlockLayout, report: Robustness) -> None:
    margin = report.stability_margin
    R, widest = layout.row_norms(report.channel_norms), min(max(1.15 * margin, 1.15), _WIDEST)
    sizes = np.linspace(0, min(margin, widest), _POINTS + 1)[:-1]
    gains = [worst_gain(R * np.where(layout.uncertain, size, 1.0), layout)[0] for size in sizes]
    panel.plot(sizes, gains, color="C0", label="no perturbation gives more")
    if (worst := report.worst_case_gain or 0.0) < math.inf:
        panel.plot(1, worst, "o", color="C0", label=f"at the full uncertainty: {worst:.3g}")
    if margin < widest:
        words = "can be unstable" if report.exact else "not proved stable"
        panel.axvspan(margin, widest, color="C3", alpha=0.15, label=f"{words} from {margin:.3g}")
    typical = worst if worst < math.inf else gains[3 * len(gains) // 4]
    panel.set(xlim=(0, widest), ylim=(0, 2.5 * typical or 1.0), title="Guarantee")
    panel.set(xlabel="Size of the uncertainty (1 as modelled)", ylabel="Worst peak gain")
