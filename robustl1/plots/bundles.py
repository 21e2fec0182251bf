"""Bundles of impulse responses under random parameters."""

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
import scipy.linalg as sla

from robustl1.plots.canvas import axes_grid, axis_label, finish, time_axis
from robustl1.systems.realization import Array, Realization

_MOST_CHANNELS = 4
_POINTS = 1024


def _responses(loops: list[Realization], discrete: bool, duration: float) -> Array:
    """As ``(loops, outputs, inputs, instants)``, without any continuous-time feedthrough."""
    if discrete:
        return np.array([loop.impulse(int(duration)) for loop in loops])
    sampled = (replace(loop, A=sla.expm(loop.A * (duration / _POINTS))) for loop in loops)
    return np.array([loop.impulse(_POINTS + 1)[:, :, 1:] for loop in sampled])


def _duration(loops: list[Realization], discrete: bool) -> float:
    """Long enough for the responses to fall to a few percent of their peak."""
    duration = 12.0 if discrete else 4 / (max(loop.radius for loop in loops) or 1.0)
    peak = 0.0
    for _ in range(24 if discrete else 80):
        sizes = np.abs(_responses(loops, discrete, duration)).max(axis=(0, 1, 2))
        peak = max(peak, sizes.max())
        if sizes[2 * len(sizes) // 3 :].max() <= 0.03 * peak:
            break
        duration *= 1.4
    return duration


def bundle_plot(
    bundles: dict[str, list[Realization]], like: ct.StateSpace, ax: Any = None
) -> ct.ControlPlot:
    """One column a bundle, whose first loop is the nominal one, and one row a channel.

    ``like`` gives the time base and the signal names.
    """
    discrete = bool(like.dt)
    duration = _duration([loop for loops in bundles.values() for loop in loops[:4]], discrete)
    responses = np.array([_responses(loops, discrete, duration) for loops in bundles.values()])
    time, label = time_axis(like.dt if discrete else duration / _POINTS, responses.shape[-1])
    peaks = np.abs(responses).max(axis=(0, 1, 4))
    largest = sorted(np.argsort(-peaks, axis=None)[:_MOST_CHANNELS])
    axes = axes_grid(ax, len(largest), len(bundles))
    for panels, channel in zip(axes, largest, strict=True):
        row, col = divmod(int(channel), like.ninputs)
        curves = responses[:, :, row, col]
        margin = 0.08 * (np.ptp(curves) or 1.0)
        for i, (panel, name) in enumerate(zip(panels, bundles, strict=True)):
            panel.plot(time, curves[i, 1:].T, color=f"C{i}", alpha=0.25, linewidth=0.7)
            shade = ("midnightblue", "saddlebrown")[i % 2]
            panel.plot(time, curves[i, 0], color=shade, linewidth=1.6, label=name)
            if axes[0, 0] is not axes[-1, 0] or len(axes) == 1:
                panel.set_ylim(curves.min() - margin, curves.max() + margin)
        panels[0].set_ylabel(axis_label(f"{like.input_labels[col]} to {like.output_labels[row]}"))
    for panel in axes[-1]:
        panel.set_xlabel(label)
    return finish(axes, "Soft impulse responses (dark: nominal)")
