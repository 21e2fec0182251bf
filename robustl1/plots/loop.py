"""Pictures that suit any design: its loop, and its two bounds."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
import scipy.signal

from robustl1.analysis.frequency import gain_at
from robustl1.analysis.l1 import channel_norms, settled_response, worst_case_input
from robustl1.plots.canvas import axes_grid, finish, time_axis
from robustl1.search import Progress
from robustl1.systems.convert import realize, zero_order_hold
from robustl1.systems.realization import Realization

_MOST_PANELS = 4


def _sampled(loop: ct.StateSpace) -> tuple[Realization, float | bool]:
    system = realize(loop)
    if loop.dt or system.order == 0:
        return system, loop.dt
    period = max(0.05 / system.radius, -1e-3 / system.poles.real.max())
    return zero_order_hold(system, period), period


def impulse_plot(loop: ct.StateSpace, ax: Any = None) -> ct.ControlPlot:
    """The impulse response of the outputs with the largest peak gains, one panel each."""
    system, dt = _sampled(loop)
    sums = channel_norms(system, tol=1e-4).sum(axis=1)
    rows = sorted(np.argsort(-sums)[:_MOST_PANELS])
    length = settled_response(system.select(rows), 5e-3, 400_000)[0].shape[2]
    response = system.select(rows).impulse(max(length + 2, 10))
    time, label = time_axis(dt, response.shape[2])
    if not loop.dt:
        time, response = time[:-1], response[:, :, 1:] / (dt or 1.0)
    axes = axes_grid(ax, len(rows))
    style = {"marker": "o", "markersize": 3, "linewidth": 1} if len(time) <= 100 else {}
    for panel, row, channels in zip(axes[:, 0], rows, response, strict=True):
        output = loop.output_labels[row]
        for name, values in zip(loop.input_labels, channels, strict=True):
            panel.plot(time, values, label=f"{name} to {output}", **style)
        shared = len(rows) > 1 and axes[0, 0] is axes[-1, 0]
        panel.set_ylabel("Response" if shared else f"{output} (peak gain {sums[row]:.4g})")
    axes[-1, 0].set_xlabel(label)
    some = f" ({len(rows)} largest of {len(sums)} outputs)" if len(rows) < len(sums) else ""
    return finish(axes, "Closed-loop impulse response" + some)


def worst_case_plot(loop: ct.StateSpace, ax: Any = None) -> ct.ControlPlot:
    """The worst bounded disturbance, and the error that it drives to the l1 norm."""
    system, dt = _sampled(loop)
    sums = channel_norms(system, tol=1e-6).sum(axis=1)
    row = int(np.argmax(sums))
    system = system.select([row])
    inputs = worst_case_input(ct.ss(system.A, system.B, system.C, system.D, True), tol=1e-3)[1]
    peak = inputs.shape[1] - 1
    inputs = np.pad(inputs, ((0, 0), (0, max(3, peak // 4))))
    length = inputs.shape[1]
    output = scipy.signal.fftconvolve(system.impulse(length)[0], inputs, axes=1).sum(0)[:length]
    time, label = time_axis(dt, length)
    axes = axes_grid(ax, 2)
    top, bottom = axes[:, 0]
    for name, values in zip(loop.input_labels, inputs, strict=True):
        top.step(time, values, where="post", linewidth=1, label=name)
    top.set_ylabel("Disturbance")
    bottom.step(time, output, where="post", color="C3", label=loop.output_labels[row])
    bottom.plot(time[peak], output[peak], "o", color="C3")
    bottom.axhline(sums[row], color="k", linestyle="--", label=f"l1 norm {sums[row]:.4g}")
    bottom.axhline(-sums[row], color="k", linestyle="--")
    bottom.set(xlabel=label, ylabel="Error")
    return finish(axes, "Worst-case disturbance and its response")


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
        panel.plot(shown, gain_at(system.select([row]), discrete, grid), "--", label=name)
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
