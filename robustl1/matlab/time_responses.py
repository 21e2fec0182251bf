"""Responses in time.

Python cannot tell how many outputs a call asks for, so each function both draws and returns.
"""

import math
from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from robustl1.analysis.transients import Stimulus, Transient, visible_part
from robustl1.errors import OptionError, PlantError
from robustl1.matlab import simulation
from robustl1.matlab.drawing import Automatic, Curves, Groups, Styled, draw, parse
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.matrices import colon
from robustl1.matlab.plot_options import takes_options
from robustl1.models.form import Form
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.systems.convert import real_array, realize, to_statespace
from robustl1.systems.realization import Array, Realization
from robustl1.systems.weighting import is_empty

# Instants are equally spaced, or on a sample, to this share of a step.
_ROUNDING = 1e-4
# The most numbers in a discrete response whose end is not given
_MOST_ENTRIES = 1_000_000
# The instants of a continuous response whose end is given: at least, and at most
_FEWEST, _MOST = 251, 32_001
# The order of the Pade approximant that tells how long a delayed response takes
_PADE = 4
# MATLAB holds an input that jumps by more than this share of its range in one step.
_JUMP = 0.75

#: A first instant, a step and a count
Instants = tuple[float, float, int]


def delayed_form(model: Any) -> Form | None:
    """The form of a continuous model with delays."""
    return forms.nominal_value(model).form if forms.delays_of(model) else None


def proper_system(model: Any) -> Realization:
    """The states of a model. Pade approximants stand for its delays."""
    if isinstance(model, ct.FRD):
        raise PlantError("Frequency response data has no response in time. Pass the model.")
    if forms.delays_of(model):
        model = UncertainModel.pade(model, _PADE)
    system = forms.fixed_system(model)
    return realize(model) if system.powers else system.proper


def _course(model: Any, system: Realization, stimulus: Stimulus) -> tuple[float, float]:
    """The final time that shows a response, and the step that resolves it."""
    final, count = Transient(
        visible_part(system, bool(model.dt)), bool(model.dt), stimulus
    ).course()
    if model.dt:
        return model.dt * math.ceil(min(final, _MOST_ENTRIES / system.D.size)), float(model.dt)
    return final + max(forms.delays_of(model), default=0.0), final / (count - 1)


def _spaced(t: Any) -> Instants:
    times = real_array(t, "t").ravel()
    step = (times[-1] - times[0]) / max(len(times) - 1, 1)
    if not step > 0 or np.abs(np.diff(times) - step).max() > _ROUNDING * step:
        raise OptionError("t must rise in equal steps. Build it with linspace.")
    return float(times[0]), float(step), len(times)


def instants(model: Any, t: Any, step: float) -> Instants:
    """The given instants, or those up to a final time. They must be samples if there are any."""
    dt = float(model.dt or 0)
    if np.size(t) > 1:
        found = _spaced(t)
    else:
        final = options.positive("t", np.ravel(t)[0].item())
        if dt:
            found = 0.0, dt, max(2, int(min(final / dt + _ROUNDING, 1e18)) + 1)
        else:
            count = int(np.clip(math.ceil(min(final / step, _MOST)) + 1, _FEWEST, _MOST))
            found = 0.0, final / (count - 1), count
    if found[0] < 0 or (dt and any(abs(x / dt - round(x / dt)) > _ROUNDING for x in found[:2])):
        raise OptionError(f"t must start at 0 or later{f', on multiples of {dt:g}' * bool(dt)}.")
    options.within_size_limit("The response", found[2] * np.prod(model.shape), "Lower t.")
    return found


def sampled_response(model: Any, stimulus: Stimulus, when: Instants) -> Array:
    """The response to a stimulus at each input, as ``(outputs, inputs, instants)``."""
    start, step, count = when
    if (form := delayed_form(model)) is None:
        unit, discrete = float(model.dt or 1), bool(model.dt)
        transient = Transient(visible_part(proper_system(model), discrete), discrete, stimulus)
        values = transient.uniform(start / unit, step / unit, count)
        return values / unit if stimulus == "impulse" else values
    y = np.zeros((*model.shape, count))
    if (parts := simulation.shifted_parts(form)) is not None:
        for system, j, delay in parts:
            first, offset = simulation.first_instant(delay, start, step)
            if first < count:
                transient = Transient(visible_part(system, False), False, stimulus)
                y[:, [j], first:] += transient.uniform(offset, step, count - first)
        return y
    skipped = round(start / step)
    if stimulus == "impulse" or abs(start / step - skipped) > _ROUNDING:
        raise PlantError(
            "With a delay in a loop, use step or lsim from t = 0, or pade(sys, order)."
        )
    for j, u in enumerate(np.eye(model.ninputs)):
        held = np.tile(u, (skipped + count, 1))
        y[:, j] = simulation.in_a_loop(form, held, 0 * held, step)[skipped:].T
    return y


def _curves(styled: list[Styled], respond: Callable[[Any], tuple[Array, Array]]) -> Groups:
    return [([Curves(*respond(m), bool(m.dt)) for m in models], style) for models, style in styled]


def _in_time(
    styled: list[Styled],
    respond: Callable[[Any], tuple[Array, Array]],
    title: str,
    plot: bool,
    ax: Any,
    automatic: Automatic | None = None,
) -> tuple[Array, Array]:
    """Draw all responses. Return the first one's outputs and instants."""
    groups = _curves(styled, respond)
    first, (t, y, _) = styled[0].models[0], groups[0][0][0]
    if plot:
        labels = title, "Sample" if first.dt is True else "Time [s]"
        draw(groups, first.output_labels, first.input_labels, labels, ax, automatic)
    y = y.transpose(2, 0, 1)
    while y.ndim > 1 and y.shape[-1] == 1:
        y = y[..., 0]
    return y, t


def _times(when: Instants) -> Array:
    return when[0] + when[1] * np.arange(when[2])


def _common_course(courses: list[tuple[float, float]], t: Any) -> tuple[Any, float]:
    finals, steps = zip(*courses, strict=True)
    return max(finals) if t is None else t, min(steps)


def _from_rest(
    args: tuple[Any, ...], stimulus: Stimulus, plot: bool, ax: Any
) -> tuple[Array, Array]:
    styled, (t,) = parse(args, 1, plot)
    step, is_open = 0.0, t is None
    t = None if is_open else real_array(t, "t")
    if t is None or t.size == 1:
        models = [model for each in styled for model in each.models]
        t, step = _common_course([_course(m, proper_system(m), stimulus) for m in models], t)

    def respond(model: Any, until: Any = t) -> tuple[Array, Array]:
        when = instants(model, until, step)
        return _times(when), sampled_response(model, stimulus, when)

    def over(ends: tuple[float, float]) -> Groups:
        """A sampled response stops where it would grow too long."""
        return _curves(
            styled, lambda m: respond(m, max(t, min(ends[1], _MOST * float(m.dt or np.inf))))
        )

    automatic = Automatic((0.0, t), over) if is_open else None
    return _in_time(styled, respond, stimulus.capitalize(), plot, ax, automatic)


@takes_options
def step(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array]:
    """Draw and return step responses.

    Parameters
    ----------
    *args
        Systems, each with or without a line style such as ``"r--"``, and then, if wanted, the
        final time or all instants. An uncertain system is drawn with 20 random ones, and its
        nominal response is returned.
    plot : bool
        Whether to draw.
    ax : matplotlib Axes or array of them, optional
        Where to draw. By default, in the current axes if they are empty or held, and else in a
        new figure.

    Returns
    -------
    y : ndarray
        The first system's response, as ``(time, outputs, inputs)`` without trailing ones.
    t : ndarray

    Examples
    --------
    >>> from robustl1.matlab import step, tf
    >>> y, t = step(tf(1, [1, -0.5], -1), 3)
    >>> y
    array([0.  , 1.  , 1.5 , 1.75])
    """
    return _from_rest(args, "step", plot, ax)


@takes_options
def impulse(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array]:
    """Draw and return impulse responses. As in MATLAB, a discrete pulse has the height ``1 / Ts``.

    Parameters
    ----------
    *args, plot, ax
        As for `step`.

    Returns
    -------
    y, t : ndarray
        As for `step`.

    Examples
    --------
    >>> from robustl1.matlab import impulse, tf
    >>> impulse(tf(1, [1, -0.5], -1), 3, plot=False)[0]
    array([0.  , 1.  , 0.5 , 0.25])
    """
    return _from_rest(args, "impulse", plot, ax)


def _with_state(model: Any, x0: Any) -> tuple[Realization, Array]:
    """The states of a model, and their initial values."""
    if delayed_form(model) is not None:
        raise PlantError("A model with delays starts from rest here. Use pade(sys, order).")
    system = proper_system(model)
    state = np.zeros(system.order) if x0 is None else real_array(x0, "x0").ravel()
    if state.size not in (1, system.order):
        raise OptionError(f"x0 has {state.size} entries, but the system {system.order} state(s).")
    return system, np.resize(state, system.order)


@takes_options
def initial(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array, Array]:
    """Draw and return free responses.

    Parameters
    ----------
    *args
        Systems as for `step`, the initial state and, if wanted, the final time or all instants.
    plot, ax
        As for `step`.

    Returns
    -------
    y, t, x : ndarray
        The first system's outputs, the instants and its states, with one row an instant.

    Examples
    --------
    >>> from robustl1.matlab import initial, ss
    >>> initial(ss(0.5, 1, 1, 0, -1), [4], 2)[0]
    array([4., 2., 1.])
    """
    styled, (x0, t) = parse(args, 2, plot, 1)
    if x0 is None:
        raise OptionError("initial needs the initial state after the systems.")

    def free(model: Any, states: bool = False) -> Realization:
        """The system whose impulse response is the free response."""
        system, state = _with_state(model, x0)
        C, B = np.eye(system.order) if states else system.C, state[:, None]
        return Realization(system.A, system.A @ B if model.dt else B, C, C @ B * bool(model.dt))

    models = [model for each in styled for model in each.models]
    t = None if t is None else real_array(t, "t")
    t, step = _common_course([_course(m, free(m), "impulse") for m in models], t)

    def respond(model: Any, states: bool = False) -> tuple[Array, Array]:
        (start, each, count), unit = (when := instants(model, t, step)), float(model.dt or 1)
        transient = Transient(free(model, states), bool(model.dt), "impulse")
        return _times(when), transient.uniform(start / unit, each / unit, count)

    y, times = _in_time(styled, respond, "Free response", plot, ax)
    return y, times, respond(models[0], True)[1][:, 0].T


@takes_options
def lsim(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array, Array]:
    """Draw and return the responses to an input.

    Parameters
    ----------
    *args
        Systems as for `step`; the input, with one row an instant; the instants, which may be
        ``[]`` or left out in discrete time; and, if wanted, the initial state and the hold.
        The hold of a continuous system is ``"zoh"`` or ``"foh"``, which is linear between the
        instants. As in MATLAB, it is ``"zoh"`` by default only if the input has a jump.
    plot, ax
        As for `step`.

    Returns
    -------
    y, t, x : ndarray
        As for `initial`. A model with delays returns no states.

    Examples
    --------
    >>> from robustl1.matlab import lsim, tf
    >>> y, t, x = lsim(tf(1, [1, -0.5], 0.1), [1, 1, 0, 0])
    >>> y
    array([0.  , 1.  , 1.5 , 0.75])
    """
    hold = None
    if args and isinstance(args[-1], str) and not forms.is_model((None, *args)[-2]):
        args, hold = args[:-1], options.choice("The hold", args[-1], ("zoh", "foh"))
    styled, (u, t, x0) = parse(args, 3, plot, 2)
    if u is None or (t is None and not all(m.dt for each in styled for m in each.models)):
        raise OptionError("lsim needs the input u and, in continuous time, the instants t.")
    inputs, states = np.atleast_2d(real_array(u, "u").T).T, []

    def respond(model: Any) -> tuple[Array, Array]:
        rows = inputs if inputs.shape[1] == model.ninputs else inputs.T
        times = model.dt * np.arange(float(len(rows))) if t is None else real_array(t, "t").ravel()
        if rows.shape != (len(times), model.ninputs):
            raise OptionError(
                f"u and t do not fit the system: u must be {len(times)} by {model.ninputs}, with "
                "one row an instant."
            )
        y, x = _simulated(model, rows, times, x0, hold)
        states.append(x)
        return times, y.T[:, None]

    return *_in_time(styled, respond, "Simulation", plot, ax), states[0]


def _simulated(model: Any, u: Array, t: Array, x0: Any, hold: str | None) -> tuple[Array, Array]:
    if model.dt:
        if hold == "foh":
            raise OptionError("A discrete system has no hold. Leave 'foh' out.")
        system, state = _with_state(model, x0)
        try:
            run = ct.forced_response(to_statespace(system, model.dt), t, u.T, state, squeeze=False)
        except ValueError as error:
            raise OptionError(f"t must rise in steps of the sample time ({error}).") from None
        return run.y.T, run.x.T if system.order else np.zeros((len(t), 0))
    step, changes = _spaced(t)[1], np.diff(u, axis=0, append=u[-1:])
    jumps = np.any(np.abs(changes).max(axis=0) > _JUMP * np.ptp(u, axis=0))
    slopes = changes / step * (hold == "foh" or (hold is None and not jumps))
    form = delayed_form(model)
    if form is not None and (x0 is None or not np.any(x0)):
        return simulation.forced_with_delays(form, u, slopes, step), np.zeros((len(t), 0))
    system, state = _with_state(model, x0)
    return simulation.forced(system, u, slopes, step, state)


def gensig(kind: str, tau: float, Tf: Any = None, Ts: Any = None) -> tuple[Array, Array]:
    """Build a periodic input of height 1 for `lsim`.

    Parameters
    ----------
    kind : {"sine", "square", "pulse"}
        A square wave is 0 in the first half of a period, and a pulse lasts for one step.
    tau : float
        The period.
    Tf, Ts : float, optional
        The final time and the step. By default, 5 periods of 64 steps.

    Returns
    -------
    u, t : ndarray
        Two columns.

    Examples
    --------
    >>> from robustl1.matlab import gensig
    >>> gensig("square", 4, 5, 1)[0].ravel()
    array([0., 0., 1., 1., 0., 0.])
    """
    start = options.choice("kind", kind, ("sin", "sine", "square", "pulse"))[:2]
    tau = options.positive("tau", tau)
    Tf = 5 * tau if is_empty(Tf) else options.positive("Tf", Tf)
    Ts = tau / 64 if is_empty(Ts) else options.positive("Ts", Ts)
    t = colon(0, Ts, Tf)[:, None]
    within = (t + _ROUNDING * Ts) % tau
    waves = {"si": np.sin(2 * np.pi * t / tau), "sq": within >= tau / 2, "pu": within < Ts}
    return waves[start].astype(float), t
