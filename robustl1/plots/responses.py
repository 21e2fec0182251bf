"""Responses of a closed loop in time: to impulses, to steps, and to the worst disturbance."""

import math
from typing import Any, Literal

import control as ct
import numpy as np
import scipy.linalg as sla
import scipy.signal

from robustl1.analysis.l1 import channel_norms, settled_response
from robustl1.analysis.settling import decay_time
from robustl1.plots.canvas import axes_grid, axis_label, finish, plain, time_axis
from robustl1.systems.convert import realize, zero_order_hold
from robustl1.systems.realization import Array, Realization, flush, markov_parameters
from robustl1.systems.rounded import enclosures

Stimulus = Literal["impulse", "step"]

# More panels, or more lines in one, cannot be read.
_MOST_PANELS, _MOST_LINES = 4, 6
# The instants of a continuous response, and the most of a discrete one.
_POINTS, _MOST_SAMPLES = 2000, 20_000
# Up to this many samples each get a marker.
_MARKED = 100
# A response has settled within this share of its output's largest swing.
_SETTLED = 0.01
# A tail below this share, as a nearly cancelled pole leaves, may stretch the axis by this factor.
_FAINT, _FAINT_STRETCH = 0.2, 8
# After this many time constants a mode is gone, even one that is repeated a few times.
_LIFETIME = 20
# Each look at a response is this much shorter than the one before.
_ZOOM = 50
# A time axis goes on for this factor after the response settles, and has at least so many samples.
_AFTER, _LEAST_SAMPLES = 1.25, 10
# A sluggish initial controller may stretch the time axis by this factor.
_STRETCH = 3
# The worst disturbance reaches the norm to the first share. If a slow tail makes that more than
# twice as long as for the second share, it is cut there.
_REACHED, _NEARLY_REACHED = 1e-3, 2e-2
# The most numbers in a worst disturbance.
_MOST_ENTRIES = 2_000_000


def impulse_plot(loop: ct.StateSpace, ax: Any = None) -> ct.ControlPlot:
    """The impulse response of the outputs with the largest peak gains, one panel each."""
    system, discrete = _accurate(loop), bool(loop.dt)
    sums = channel_norms(system, discrete, 1e-4).sum(axis=1)
    rows = sorted(np.argsort(-sums)[:_MOST_PANELS])
    system = system.select(rows)
    time, response = _response(system, discrete, "impulse", _duration(system, discrete, "impulse"))
    axes = axes_grid(ax, len(rows))
    time, label = _in_seconds(time, loop.dt)
    style = {"marker": "o", "markersize": 3, "linewidth": 1} if len(time) <= _MARKED else {}
    for panel, row, channels in zip(axes[:, 0], rows, response, strict=True):
        output = loop.output_labels[row]
        for name, values in zip(loop.input_labels, channels, strict=True):
            panel.plot(time, values, label=plain(f"{name} to {output}"), **style)
        shared = len(rows) > 1 and axes[0, 0] is axes[-1, 0]
        name = f"{axis_label(output)}\n(peak gain {sums[row]:.4g})"
        panel.set_ylabel("Response" if shared else name)
    axes[-1, 0].set_xlabel(label)
    some = f"\n({len(rows)} largest of {len(sums)} outputs)" * (len(rows) < len(sums))
    return finish(axes, "Closed-loop impulse response" + some)


def step_plot(
    loop: ct.StateSpace,
    weights: Array,
    outputs: list[int] | None = None,
    initial: Realization | None = None,
    ax: Any = None,
) -> ct.ControlPlot:
    """The response to a unit step of each disturbance, with one panel an output.

    The channels that have ``weights`` in the objective come first. ``initial`` is another loop.
    """
    system, discrete = _accurate(loop), bool(loop.dt)
    whole = _survey(system, discrete, "step")[1]
    sizes = np.abs(whole).max(axis=2)
    rows = outputs or _leading(weights.sum(axis=1) > 0, sizes.max(axis=1), _MOST_PANELS)
    cols = _leading(weights[rows].sum(axis=0) > 0, sizes[rows].max(axis=0), _MOST_LINES)
    systems = [s.select(rows, cols) for s in (system, initial) if s and s.is_stable(discrete)]
    durations = [_duration(s, discrete, "step") for s in systems]
    duration = min(max(durations), _STRETCH * durations[0])
    axes = axes_grid(ax, len(rows))
    shared = len(rows) > 1 and axes[0, 0] is axes[-1, 0]
    instants, responses = zip(
        *(_response(s, discrete, "step", duration) for s in systems), strict=True
    )
    time, label = _in_seconds(instants[0], loop.dt)
    style = {"drawstyle": "steps-post" if discrete else "default"}
    for i, (panel, row) in enumerate(zip(axes[:, 0], rows, strict=True)):
        output = loop.output_labels[row]
        for j, col in enumerate(cols):
            name = plain(loop.input_labels[col] + f" to {output}" * shared)
            (line,) = panel.plot(time, responses[0][i, j], label=name, **style)
            for before in responses[1:]:
                name = "initial controller" * (i == 0 and col == cols[-1])
                faint = {"color": line.get_color(), "linewidth": 1, "alpha": 0.7}
                panel.plot(time, before[i, j], "--", label=name, **faint)
        panel.set_ylabel("Response" if shared else axis_label(output))
    axes[-1, 0].set_xlabel(label)
    left = np.abs(whole[rows][:, cols, -1] - responses[0][:, :, -1])
    drifts = np.any(left > _SETTLED * sizes[rows].max(axis=1, keepdims=True))
    remarks = {
        f"{len(rows)} of {loop.noutputs} outputs": len(rows) < loop.noutputs,
        f"{len(cols)} of {loop.ninputs} inputs": len(cols) < loop.ninputs,
        "a slow drift goes on": drifts,
        "the initial loop is unstable": initial is not None and len(systems) == 1,
    }
    remark = ", ".join(text for text, applies in remarks.items() if applies)
    return finish(axes, "Closed-loop step response" + f"\n({remark})" * bool(remark))


def worst_case_plot(
    loop: ct.StateSpace, weights: Array, outputs: list[int] | None = None, ax: Any = None
) -> ct.ControlPlot:
    """The worst bounded disturbance of one output, and the response that it drives to the l1 norm.

    The output is the one of ``outputs`` with the largest gain, or else the one that adds most to
    the objective. An output with ``weights`` in the objective gets only those disturbances.
    """
    system, discrete = _accurate(loop), bool(loop.dt)
    counted = (weights > 0) | ~weights.any(axis=1, keepdims=True)
    norms = channel_norms(system, discrete, 1e-5) * counted
    rows = outputs or np.flatnonzero(weights.any(axis=1)).tolist()
    row = rows[int(np.argmax((norms if outputs else norms * weights)[rows].sum(axis=1)))]
    cols, norm = np.flatnonzero(counted[row]), norms[row].sum()
    system, dt = system.select([row], cols), loop.dt
    if not discrete:
        dt = _duration(system, discrete, "step") / _POINTS
        system = zero_order_hold(system, dt)
    inputs = _worst_signs(system)
    peak = inputs.shape[1] - 1
    inputs = np.pad(inputs, ((0, 0), (0, max(3, peak // 4))))
    length = inputs.shape[1]
    output = scipy.signal.fftconvolve(system.impulse(length)[0], inputs, axes=1).sum(0)[:length]
    time, label = time_axis(dt, length)
    axes = axes_grid(ax, 2)
    top, bottom = axes[:, 0]
    for col, values in zip(cols, inputs, strict=True):
        top.step(time, values, where="post", linewidth=1, label=plain(loop.input_labels[col]))
    top.set_ylabel("Disturbance")
    bottom.step(time, output, where="post", color="C3", label=plain(loop.output_labels[row]))
    bottom.plot(time[peak], output[peak], "o", color="C3")
    bottom.axhline(norm, color="k", linestyle="--", label=f"l1 norm {norm:.4g}")
    bottom.axhline(-norm, color="k", linestyle="--")
    bottom.set(xlabel=label, ylabel="Response")
    return finish(axes, "Worst-case disturbance and its response")


def _accurate(loop: ct.StateSpace) -> Realization:
    """The loop in coordinates in which rounding does not make its simulation diverge."""
    system = realize(loop)
    for enclosure in enclosures(system, bool(loop.dt)):
        return enclosure.model
    return system


def _worst_signs(system: Realization) -> Array:
    """The inputs that drive the one output of a discrete system to its peak at their end."""
    response = settled_response(system, _REACHED, _MOST_ENTRIES)[0][0]
    sums = np.abs(response).sum(axis=0).cumsum()
    enough = 2 * int(np.searchsorted(sums, (1 - _NEARLY_REACHED) * sums[-1])) + _LEAST_SAMPLES
    return np.where(response[:, :enough][:, ::-1] < 0, -1.0, 1.0)


def _leading(first: Array, sizes: Array, most: int) -> list[int]:
    """The largest signals, with those marked ``first`` before all others, each in their order."""
    chosen = np.lexsort((-sizes, ~first))[:most].tolist()
    return sorted(chosen, key=lambda i: (not first[i], i))


def _in_seconds(instants: Array, dt: float | bool | None) -> tuple[Array, str]:
    return instants * float(dt or 1), "Sample" if dt is True else "Time [s]"


def _response(
    system: Realization,
    discrete: bool,
    stimulus: Stimulus,
    duration: float,
    samples: int = _MOST_SAMPLES,
) -> tuple[Array, Array]:
    """Equally spaced instants, in samples or seconds, and the response at them."""
    system, inputs = system.triangular, system.shape[1]
    A, start, C = system.A, system.B, system.C
    if discrete or stimulus == "step":  # the input becomes a state
        held = float(discrete and stimulus == "step") * np.eye(inputs)
        sizes = np.abs(system.B).max(axis=0, initial=0.0) * (1 if discrete else duration)
        sizes[sizes == 0] = 1.0
        A = np.block([[A, system.B / sizes], [np.zeros_like(system.B.T), held]])
        start = np.vstack([np.zeros_like(system.B), np.diag(sizes)])
        C = np.hstack([C, system.D / sizes])
    period = math.ceil(duration / samples) if discrete else duration / _POINTS
    count = math.ceil(duration / period) + 1
    advance = flush(np.linalg.matrix_power(A, int(period)) if discrete else sla.expm(A * period))
    response = markov_parameters(Realization(advance, start, C, system.D), count + 1)
    return period * np.arange(count), response[:, :, 1:]


def _survey(system: Realization, discrete: bool, stimulus: Stimulus) -> tuple[Array, Array]:
    """The response on every time scale of a stable system, until its slowest mode is gone."""
    if discrete:
        longest, shortest = decay_time(system, math.exp(-_LIFETIME)), float(_POINTS)
    elif system.order:
        longest, shortest = -_LIFETIME / system.poles.real.max(), _POINTS / 10 / system.radius
    else:
        longest = shortest = 1.0
    looks = 1 + max(0, math.ceil(math.log(longest / shortest, _ZOOM)))
    durations = longest / float(_ZOOM) ** np.arange(looks)[::-1]
    parts = [_response(system, discrete, stimulus, each, _POINTS) for each in durations]
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts], axis=2)


def _duration(system: Realization, discrete: bool, stimulus: Stimulus) -> float:
    """A time axis that ends soon after the response stops moving visibly, whatever its poles."""
    time, response = _survey(system, discrete, stimulus)
    swings = np.abs(response - response[:, :, -1:]).max(axis=1)

    def within(share: float) -> float:
        moving = (swings > share * swings.max(axis=1, keepdims=True)).any(axis=0)
        return float(time[moving].max(initial=0.0))

    settled = _AFTER * min(within(_SETTLED), _FAINT_STRETCH * within(_FAINT) or math.inf)
    return max(math.ceil(settled) + 2, _LEAST_SAMPLES) if discrete else settled or float(time[-1])
