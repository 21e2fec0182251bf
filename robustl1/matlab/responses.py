"""Responses in time and frequency.

Python cannot tell how many outputs a call asks for, so each function both draws and returns.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from robustl1.analysis.l1 import settled_response
from robustl1.errors import OptionError, PlantError
from robustl1.matlab.models import ss
from robustl1.models.model import UncertainModel
from robustl1.plots.canvas import axes_grid, finish, plain
from robustl1.runtime import options
from robustl1.systems.convert import is_discrete, real_array, realize
from robustl1.systems.realization import Array
from robustl1.systems.weighting import is_empty

# A response has shown its course once this share is left. At most so many numbers are looked at.
_SHOWN, _MOST_ENTRIES = 2e-3, 100_000
# A final time this share of a sample short of an instant includes it.
_ROUNDING = 1e-9


class _Curves(NamedTuple):
    """One system's lines. ``y`` has the shape ``(rows, cols, points, ...)``."""

    x: Array
    y: Array
    style: str
    stairs: bool = False


def _parse(args: Sequence[Any], most: int) -> tuple[list[tuple[Any, str]], list[Any]]:
    """Split ``sys1, 'r--', sys2, ..., rest`` into styled systems and ``most`` further arguments."""
    if any(isinstance(arg, UncertainModel) for arg in args):
        raise PlantError(
            "Responses are those of fixed systems. Of an uncertain or delayed model, pass nominal, "
            "*draw(count), sample(dt) or pade(order)."
        )
    styled: list[tuple[Any, str]] = []
    rest = list(args)
    while rest and isinstance(rest[0], ct.LTI):
        sys = rest.pop(0)
        styled.append((sys, rest.pop(0) if rest and isinstance(rest[0], str) else ""))
    if not styled or len(rest) > most:
        raise OptionError(
            "The arguments must be systems, each with or without a line style, and then at most "
            f"{most} more. Turn a matrix into a system with ss(D)."
        )
    return styled, [None if is_empty(arg) else arg for arg in rest] + [None] * (most - len(rest))


def _draw(
    curves: list[_Curves], rows: Sequence[str], cols: Sequence[str], title: str, ax: Any
) -> Any:
    shape = tuple(max(curve.y.shape[axis] for curve in curves) for axis in (0, 1))
    axes = axes_grid(ax, *shape)
    for number, (x, y, style, stairs) in enumerate(curves):
        for i, j in np.ndindex(y.shape[:2]):
            try:
                lines = axes[i, j].plot(x, y[i, j], style or f"C{number % 10}")
            except ValueError:
                raise OptionError(f"{style!r} is not a line style such as 'r--'.") from None
            for line in lines:
                line.set_drawstyle("steps-post" if stairs else "default")
            if len(curves) > 1 and i == j == 0:
                lines[0].set_label(f"sys{number + 1}")
    for panel, name in zip(axes[:, 0], rows, strict=False):
        panel.set_ylabel(plain(name))
    for panel, name in zip(axes[0], cols if shape[1] > 1 else (), strict=False):
        panel.set_title(plain(f"From {name}"))
    finish(axes, title)
    return axes


def _in_time(
    styled: list[tuple[Any, str]], respond: Callable[[Any], Any], title: str, plot: bool, ax: Any
) -> tuple[Array, Array, Array]:
    """Simulate and draw all systems. Return the first one's outputs, times and states."""
    models = [ss(sys, Ts=0 if sys.dt is None else None) for sys, _ in styled]
    try:
        runs = [respond(model) for model in models]
    except (OptionError, PlantError):
        raise
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"The times, inputs or initial state do not fit the system ({error}). Times must be "
            "equally spaced, by the sample time if there is one."
        ) from None
    outputs = [run.y.reshape(len(run.y), -1, len(run.t)) for run in runs]
    if plot:
        curves = [
            _Curves(run.t, y, style, bool(sys.dt))
            for run, y, (sys, style) in zip(runs, outputs, styled, strict=True)
        ]
        axes = _draw(curves, models[0].output_labels, models[0].input_labels, title, ax)
        for panel in axes[-1]:
            panel.set_xlabel("Sample" if models[0].dt is True else "Time [s]")
    y = outputs[0].transpose(2, 0, 1)
    while y.ndim > 1 and y.shape[-1] == 1:
        y = y[..., 0]
    return y, runs[0].t, runs[0].x.T if models[0].nstates else np.zeros((len(y), 0))


def _final_time(sys: Any) -> float:
    """A time by which the response of a system has shown its course."""
    if is_discrete(sys) and (system := realize(sys)).is_stable():
        # python-control judges the horizon by the poles, and so cuts an FIR response short.
        length = settled_response(system, _SHOWN, _MOST_ENTRIES)[0].shape[2]
        return sys.dt * max(10.0, 1.2 * length)
    return float(ct.step_response(ss(sys, Ts=sys.dt or 0), input=0, output=0).t[-1])


def _times(sys: ct.StateSpace, t: Any) -> Any:
    """The instants or the final time, as python-control takes them."""
    if np.size(t) > 1:
        return real_array(t, "t").ravel()
    final = options.positive("t", np.ravel(t)[0].item())
    if not sys.dt:
        return final
    options.within_size_limit("The response", final / sys.dt * sys.D.size, "Lower t.")
    return sys.dt * np.arange(max(2, int(final / sys.dt + _ROUNDING) + 1), dtype=float)


def step(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array]:
    """Draw and return step responses.

    Parameters
    ----------
    *args
        Systems, each with or without a line style such as ``"r--"``, and then, if wanted, the
        final time or all instants.
    plot : bool
        Whether to draw.
    ax : matplotlib Axes or array of them, optional
        Where to draw. By default, in a new figure.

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
    styled, (t,) = _parse(args, 1)
    t = max(_final_time(sys) for sys, _ in styled) if t is None else t
    return _in_time(styled, lambda s: ct.step_response(s, _times(s, t)), "Step", plot, ax)[:2]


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
    styled, (t,) = _parse(args, 1)
    t = max(_final_time(sys) for sys, _ in styled) if t is None else t
    return _in_time(styled, lambda s: ct.impulse_response(s, _times(s, t)), "Impulse", plot, ax)[:2]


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
    styled, (x0, t) = _parse(args, 2)
    if x0 is None:
        raise OptionError("initial needs the initial state after the systems.")
    state = real_array(x0, "x0").ravel()
    t = max(_final_time(sys) for sys, _ in styled) if t is None else t
    return _in_time(
        styled, lambda s: ct.initial_response(s, _times(s, t), state), "Free response", plot, ax
    )


def lsim(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array, Array]:
    """Draw and return the responses to an input.

    Parameters
    ----------
    *args
        Systems as for `step`; the input, with one row an instant; the instants, which may be
        ``[]`` or left out in discrete time; and, if wanted, the initial state.
    plot, ax
        As for `step`.

    Returns
    -------
    y, t, x : ndarray
        As for `initial`.

    Examples
    --------
    >>> from robustl1.matlab import lsim, tf
    >>> y, t, x = lsim(tf(1, [1, -0.5], 0.1), [1, 1, 0, 0])
    >>> y
    array([0.  , 1.  , 1.5 , 0.75])
    """
    styled, (u, t, x0) = _parse(args, 3)
    if u is None or (t is None and not all(sys.dt for sys, _ in styled)):
        raise OptionError("lsim needs the input u and, in continuous time, the instants t.")
    inputs = np.atleast_2d(real_array(u, "u").T)
    state = 0.0 if x0 is None else real_array(x0, "x0").ravel()

    def respond(sys: ct.StateSpace) -> Any:
        rows = inputs if len(inputs) == sys.ninputs else inputs.T
        instants = sys.dt * np.arange(float(rows.shape[1])) if t is None else np.ravel(t)
        return ct.forced_response(sys, instants, rows, state)

    return _in_time(styled, respond, "Simulation", plot, ax)


def _common_frequencies(styled: list[tuple[Any, str]]) -> tuple[float, float]:
    """A range that shows the features of all systems, up to each Nyquist frequency."""
    limits = [np.pi / sys.dt for sys, _ in styled if sys.dt]
    for sys, _ in styled:
        limits.extend(ct.frequency_response(sys).omega[[0, -1]])
    return min(limits), max(limits)


def _frequency_response(sys: Any, w: Any) -> tuple[Array, Array]:
    """Frequencies, and the response as ``(outputs, inputs, frequencies)``."""
    nyquist = np.pi / sys.dt if sys.dt else np.inf
    if isinstance(w, set | tuple) and len(w) == 2:
        low, high = sorted(options.positive("A frequency limit", limit) for limit in w)
        w = np.geomspace(min(low, nyquist / 10), min(high, nyquist), 1000)
    w = real_array(w, "w").ravel()
    return w, sys(np.exp(1j * w * sys.dt) if sys.dt else 1j * w, squeeze=False)


def _decibels(gain: Array) -> Array:
    return 20 * np.log10(np.where(gain > 0, gain, np.nan))


def _frequency_axes(axes: Any) -> None:
    for panel in axes.flat:
        panel.set_xscale("log")
    for panel in axes[-1]:
        panel.set_xlabel("Frequency [rad/s]")


def bode(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array, Array]:
    """Draw and return gains and phases over frequency.

    Parameters
    ----------
    *args
        Systems as for `step` and, if wanted, the frequencies in rad/s or ``{wmin, wmax}``.
    plot, ax
        As for `step`. The gain is drawn in dB.

    Returns
    -------
    mag, phase : ndarray
        The first system's absolute gain and its phase in degrees, as ``(outputs, inputs,
        frequencies)``, or as vectors for one channel.
    w : ndarray

    Examples
    --------
    >>> from robustl1.matlab import bode, tf
    >>> mag, phase, w = bode(tf(1, [1, 1]), [1, 10])
    >>> phase.round(1)
    array([-45. , -84.3])
    """
    styled, (w,) = _parse(args, 1)
    w = _common_frequencies(styled) if w is None else w
    found, curves = [], []
    for sys, style in styled:
        frequencies, response = _frequency_response(sys, w)
        gain, phase = np.abs(response), np.degrees(np.unwrap(np.angle(response)))
        found.append((gain, phase, frequencies))
        rows = np.stack([_decibels(gain), phase], axis=1).reshape(-1, *gain.shape[1:])
        curves.append(_Curves(frequencies, rows, style))
    first = styled[0][0]
    if plot:
        names = [f"{y} [{unit}]" for y in first.output_labels for unit in ("dB", "deg")]
        names = ["Gain [dB]", "Phase [deg]"] if first.noutputs == 1 else names
        _frequency_axes(_draw(curves, names, first.input_labels, "Bode diagram", ax))
    gain, phase, frequencies = found[0]
    return (gain[0, 0], phase[0, 0], frequencies) if first.issiso() else found[0]


def sigma(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array]:
    """Draw and return singular values over frequency.

    Parameters
    ----------
    *args, plot, ax
        As for `bode`.

    Returns
    -------
    sv : ndarray
        The first system's singular values, with one column a frequency and the largest on top.
    w : ndarray

    Examples
    --------
    >>> from robustl1.matlab import sigma, ss
    >>> sigma(ss([[3, 4]]), [1, 10])[0]
    array([[5., 5.]])
    """
    styled, (w,) = _parse(args, 1)
    w = _common_frequencies(styled) if w is None else w
    found, curves = [], []
    for sys, style in styled:
        frequencies, response = _frequency_response(sys, w)
        finite = np.isfinite(response).all(axis=(0, 1))
        gains = np.full((len(frequencies), min(response.shape[:2])), np.inf)
        gains[finite] = np.linalg.svd(response.T[finite], compute_uv=False)
        found.append((gains.T, frequencies))
        curves.append(_Curves(frequencies, _decibels(gains)[None, None], style))
    if plot:
        _frequency_axes(_draw(curves, ["Gain [dB]"], [], "Singular values", ax))
    return found[0]
