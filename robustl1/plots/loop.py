"""Pictures that suit any design: its loop's gain over frequency, and its two bounds."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from robustl1.analysis.frequency import gain_at
from robustl1.plots.canvas import axes_grid, finish, plain
from robustl1.search import Progress
from robustl1.systems.convert import realize


def frequency_plot(loop: ct.StateSpace, ax: Any = None) -> ct.ControlPlot:
    """The largest singular value over frequency, of the loop and of each output."""
    system, discrete = realize(loop), bool(loop.dt)
    poles = np.log(system.poles[np.abs(system.poles) > 1e-6]) if discrete else system.poles
    rates = np.append(np.abs(poles), [] if poles.size else [1.0])
    highest = np.pi if discrete else 10 * rates.max()
    grid = np.geomspace(min(rates.min() / 10, highest / 100), highest, 600)
    grid = np.unique(np.append(grid, np.clip(np.abs(poles.imag), grid[0], highest)))
    timed = loop.dt is not True
    shown = grid / loop.dt if discrete and timed else grid
    axes = axes_grid(ax)
    panel = axes[0, 0]
    gains = gain_at(system, discrete, grid)
    panel.semilogx(shown, gains, "k", linewidth=2, label="whole loop")
    for row, name in enumerate(loop.output_labels if 1 < loop.noutputs <= 8 else []):
        panel.plot(shown, gain_at(system.select([row]), discrete, grid), "--", label=plain(name))
    if gains.any():
        panel.set_yscale("log")
        low, high = panel.get_ylim()
        panel.set_ylim(max(low, 1e-5 * high), high)
    panel.set(xlabel=f"Frequency [rad/{'s' if timed else 'sample'}]", ylabel="Gain")
    return finish(axes, "Closed-loop frequency response")


def convergence_plot(
    history: Sequence[Progress], ax: Any = None, estimates: Sequence[Progress] = ()
) -> ct.ControlPlot:
    """The verified upper bound and the proved lower bound against time."""
    seconds, lower, upper = np.array(history, dtype=float).reshape(-1, 3).T
    axes = axes_grid(ax)
    panel = axes[0, 0]
    panel.step(seconds, upper, "o-", where="post", markersize=3, label="verified design")
    panel.step(seconds, lower, "o-", where="post", markersize=3, label="proved lower bound")
    if estimates:
        when, low, high = np.array(estimates, dtype=float).T
        panel.plot(when, high, ":", color="0.4", label="estimates, not verified")
        panel.plot(when, np.maximum(low, 0.0), ":", color="0.4")
    finite = upper[np.isfinite(upper)]
    if finite.size and finite[0] > 3 * finite[-1] > 0:
        panel.set_ylim(-0.05 * finite[-1], 3 * finite[-1])
    panel.set(xlabel="Time [s]", ylabel="Objective")
    return finish(axes, "Bounds on the optimum")
