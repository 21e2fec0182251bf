"""What a budget counts, and what it trades."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from robustl1.analysis.budgeted_gain import worst_disturbance
from robustl1.analysis.l1 import settled_response
from robustl1.analysis.probability import FailureProbability
from robustl1.plots.canvas import axes_grid, axis_label, finish, plain, time_axis
from robustl1.systems.convert import realize
from robustl1.systems.realization import Array

_MOST_PANELS = 4
_MOST_CURVES = 6


def counted_samples_plot(
    loop: ct.StateSpace, budgets: Array, gains: Array, ellipsoid: bool, ax: Any = None
) -> ct.ControlPlot:
    """The impulse responses with the largest budgeted gains, and the part of them that counts."""
    system = realize(loop)
    length = settled_response(system, 5e-3, 400_000)[0].shape[2]
    response = system.impulse(max(length + 2, 10))
    counted = response * np.abs(worst_disturbance(response, budgets, ellipsoid))
    # A long, flat tail would squeeze the samples that matter into a corner.
    running = np.abs(counted).sum(axis=(0, 1)).cumsum()
    length = max(60, 3 * int(np.searchsorted(running, 0.98 * running[-1])))
    time, label = time_axis(loop.dt, min(length, response.shape[2]))
    shown = _leading(gains, _MOST_PANELS)
    axes = axes_grid(ax, len(shown))
    single = len(shown) > 1 and axes[0, 0] is axes[-1, 0]
    for panel, (i, j) in zip(axes[:, 0], shown, strict=True):
        name = plain(f"{loop.input_labels[j]} to {loop.output_labels[i]}")
        style = {"marker": "o", "markersize": 3} if len(time) <= 100 else {}
        (line,) = panel.plot(time, response[i, j, : len(time)], linewidth=1, label=name, **style)
        panel.fill_between(
            time,
            counted[i, j, : len(time)],
            step="mid",
            color=line.get_color(),
            alpha=0.35,
            linewidth=0,
            label=f"counted: {gains[i, j]:.4g} at budget {budgets[i, j]:.4g}",
        )
        panel.set_ylabel("Response" if single else axis_label(loop.output_labels[i]))
    axes[-1, 0].set_xlabel(label)
    some = f"\n({len(shown)} largest of {gains.size} channels)" * (len(shown) < gains.size)
    return finish(axes, "Impulse response, and what the budget counts" + some)


def tradeoff_plot(
    budgets: Array,
    values: Array,
    optimum: float,
    failures: Sequence[FailureProbability],
    bounds: Mapping[str, Array],
    names: tuple[Sequence[str], Sequence[str]],
    ax: Any = None,
) -> ct.ControlPlot:
    """Figures 3, 4, 6 and 8 of Cadotte et al. ``values`` has the gains, bounds and l1 norms."""
    axes = axes_grid(ax, 2)
    top, bottom = axes[:, 0]
    relative = optimum > 0
    gammas, lower_bounds, l1_norms = values / (optimum if relative else 1.0)
    top.plot(budgets, gammas, "ko-", markersize=3, label="budgeted gain")
    if lower_bounds.all() and np.any(lower_bounds < 0.98 * gammas):
        top.fill_between(budgets, lower_bounds, gammas, color="k", alpha=0.1, label="its gap")
    estimates, lower, upper = np.array([(f.estimate, f.lower, f.upper) for f in failures]).swapaxes(
        0, 1
    )
    for i, j in _leading(estimates.mean(axis=0), _MOST_CURVES):
        name = plain(f"{names[1][j]} to {names[0][i]}")
        curve = _positive(estimates[:, i, j], top is not bottom)
        (line,) = bottom.plot(budgets, curve, ".-", label=name)
        ends = (_positive(end[:, i, j], top is not bottom) for end in (lower, upper))
        bottom.fill_between(budgets, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    for label, curve in bounds.items():
        bottom.plot(budgets, _positive(curve, top is not bottom), "--", label=label)
    gain = "Gain / l1 optimum" if relative else "Gain"
    event = failures[0].event.replace("_", "-")
    event += f" of {failures[0].duration}" * (failures[0].duration is not None)
    if top is bottom:
        top.set_ylabel(f"{gain}, and failure probability ({event})")
    else:
        top.plot(budgets, l1_norms, ".:", color="0.45", label="l1 norm of that loop")
        # The worst case of a design for a tiny budget can be far off the scale.
        top.set_ylim(0, 1.05 * min(l1_norms.max(), 3 * max(gammas.max(), relative)) or None)
        top.set_ylabel(gain)
        bottom.set_ylabel(f"Failure probability\n({event})")
        if estimates.any():
            bottom.set_yscale("log")
            bottom.set_ylim(max(estimates[estimates > 0].min() / 3, 1e-12), 1.5)
    bottom.set_xlabel("Budget")
    return finish(axes, "Performance against robustness")


def _leading(sizes: Array, most: int) -> list[tuple[int, int]]:
    """The channels with the largest sizes, in reading order."""
    chosen = np.sort(np.argsort(-sizes, axis=None, kind="stable")[:most])
    return [divmod(int(k), sizes.shape[1]) for k in chosen]


def _positive(curve: Array, logarithmic: bool) -> Array:
    """A curve without the zeros that a logarithmic axis cannot show."""
    return np.where(curve > 0, curve, np.nan) if logarithmic else curve
