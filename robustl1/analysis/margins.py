"""Disk, gain, phase and delay margins of a feedback loop.

A factor ``f`` in a single loop puts a pole on the stability boundary where ``1 + f L = 0``, which
is ``f = 1 - 1 / T``. So the gain margins lie where ``T`` is real, and the phase and delay margins
where ``Re T = 1 / 2``. The disk margin is ``1 / |S - I / 2|_inf`` (Seiler, Packard and Gahinet,
"An introduction to disk margins").
"""

import decimal
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustl1.analysis import multiloop
from robustl1.analysis.feedback import ACCURACY, FeedbackLoop, Side, check_loop, lasting_poles
from robustl1.analysis.interpolation import PiecewiseResponse, climb
from robustl1.systems.convert import TimeBase
from robustl1.systems.generalized import Partition

# Covers the errors of the response, so that a loop is still stable at its stated margin.
_INWARD = 1 - ACCURACY
# Where S or T is this far below both 1 and its peak, it is a zero that rounding has hidden.
_VANISHING = 1e-10
# The significant digits of a printed margin.
_DIGITS = 3
_LEAST = "disk", "phase", "delay", "stable"


@dataclass(frozen=True, kw_only=True, repr=False)
class Margins:
    """How much a feedback loop may change before it is unstable.

    For one loop, ``gain``, ``phase`` and ``delay`` are the classical margins. For several, they
    are guaranteed when all loops change at once and independently, and the true ones may be
    larger. An unstable loop has a ``gain`` of ``(1, 1)``, and its other margins are 0.

    Attributes
    ----------
    disk : float
        ``1 / |S - I/2|_inf``, which covers changes of gain and phase together, and coupling
        between the loops. With several loops it depends on the units of their signals.
    gain : (float, float)
        The lowest and highest factor on the loop gain, from 0 to ``inf``.
    phase : float
        The lag or lead in degrees. It is ``inf`` if a single loop has no crossover.
    delay : float
        The further delay in seconds, or in samples for ``dt=True``. A discrete loop is stable
        with every whole number of samples up to it.
    stable : bool
        Whether the loop is stable as it is.
    controller_stable : bool
        Whether every pole of the controller decays. An integrator does not.
    controller_integrates : bool
        Whether the controller has integrators, and all its other poles decay.
    at : {"input", "output"}
        The side of the plant at which the loop was opened.
    loops : int
        The number of signals there.
    dt : float or bool
        The sample time, which is 0 in continuous time.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> margins = rl.margins(ct.tf(1, [1, -1]), -2)
    >>> [round(factor, 6) for factor in margins.gain], round(margins.phase, 4)
    ([0.5, inf], 60.0)
    """

    disk: float
    gain: tuple[float, float]
    phase: float
    delay: float
    stable: bool
    controller_stable: bool
    controller_integrates: bool
    at: Side
    loops: int
    dt: TimeBase

    def __repr__(self) -> str:
        remark = describe_controller(self)
        controller = f"; controller {remark}" * bool(remark)
        return f"Margins at the {self.at}: {describe_margins(self)}{controller}"


def margins(
    P: Any,
    K: Any,
    nmeas: Partition = None,
    ncon: Partition = None,
    *,
    at: Side = "input",
    dt: float | None = None,
) -> Margins:
    """Compute the disk, gain, phase and delay margins of the loop ``u = K y``.

    Parameters
    ----------
    P : StateSpace, TransferFunction, GeneralizedPlant or UncertainModel
        A plant with inputs ``[w, u]`` and outputs ``[z, y]``, or a plain model from ``u`` to ``y``.
        The margins of an uncertain model are those at its nominal values.
    K : StateSpace, TransferFunction, number or matrix
        The controller. No sign is added, for a plain model either: for the negative feedback
        ``u = C (r - y)``, pass ``-C``.
    nmeas, ncon : int, str or list of str, optional
        The numbers of measurements and controls, or their names. By default, those of a
        `GeneralizedPlant`, or the signals that have the names of ``K``'s, or else the last ones.
    at : {"input", "output"}
        Open the loop at ``u`` or at ``y``.
    dt : float, optional
        The period at which to sample a continuous plant, by zero-order hold, for a discrete ``K``.

    Returns
    -------
    Margins
        They are zero if the loop is unstable.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G, C = ct.tf(1, [1, 3, 3, 1]), ct.tf([1, 0.4], [1, 0])
    >>> print(rl.margins(G, -C))
    Margins at the input: disk 0.907, gain 0 to 5, phase 65.1 deg, delay 2.48 s;
    controller integrates
    """
    return loop_margins(check_loop(P, K, nmeas, ncon, at=at, dt=dt))


def loop_margins(loop: FeedbackLoop) -> Margins:
    """The margins of a checked loop."""
    integrators, others_decay = lasting_poles(loop.K, loop.discrete)
    disk, gain, phase, delay = 0.0, (1.0, 1.0), 0.0, 0.0
    if loop.response is not None:
        disk = disk_margin(loop.response)
        gain, phase, delay = _gain_phase_delay(loop.response)
    return Margins(
        disk=disk,
        gain=(min(gain[0] / _INWARD, 1.0), max(gain[1] * _INWARD, 1.0)),
        phase=math.degrees(phase) * _INWARD,
        delay=delay * float(loop.dt or 1) * _INWARD,
        stable=loop.response is not None,
        controller_stable=others_decay and not integrators,
        controller_integrates=others_decay and integrators > 0,
        at=loop.at,
        loops=loop.K.shape[loop.at == "output"],
        dt=loop.dt or 0,
    )


def least_margins(found: Sequence[Margins]) -> Margins:
    """Those that hold for each of several plants under one controller."""
    lows, highs = zip(*(each.gain for each in found), strict=True)
    least = {name: min(getattr(each, name) for each in found) for name in _LEAST}
    return replace(found[0], gain=(max(lows), min(highs)), **least)


def disk_margin(T: PiecewiseResponse) -> float:
    """``1 / |S - I / 2|_inf``, rounded down."""
    half = np.eye(T.series.shape[2]) / 2
    peak = climb(lambda w: multiloop.largest_singular_values(half - T(w)), T.grid)[1].max()
    return _INWARD / (float(peak) + T.error) if peak else math.inf


def _gain_phase_delay(T: PiecewiseResponse) -> tuple[tuple[float, float], float, float]:
    """In radians, and in samples or seconds."""
    if T.series.shape[2] > 1:
        (gain, phase), delay = multiloop.gain_and_phase(T), multiloop.delay(T)
    else:
        gain, (phase, delay) = _gain_range(T), _phase_and_delay(T)
    # A loop gain of 1 or more at the highest frequency leaves no room for any delay.
    rolls_off = np.linalg.eigvals(T(T.edges[-1:])[0]).real.max() < 0.5 * _INWARD
    return gain, phase, delay if rolls_off else 0.0


def _phase_and_delay(T: PiecewiseResponse) -> tuple[float, float]:
    """The least phase and the least delay that take a crossover of one loop to -1."""
    shifts = np.unique([-T.error, T.error])
    crossovers = np.concatenate([T.crossings(np.real, 0.5 + shift) for shift in shifts])
    values = 0.5 + 1j * (T(crossovers)[:, 0, 0].imag + shifts[:, None])
    lags = np.angle(values / (values - 1))
    delays = lags % (2 * math.pi) / crossovers
    return float(np.abs(lags).min(initial=math.inf)), float(delays.min(initial=math.inf))


def _gain_range(T: PiecewiseResponse) -> tuple[float, float]:
    """The factors nearest to 1, on either side, that put a pole on the stability boundary."""
    real = T(np.append(T.crossings(np.imag, 0.0), T.edges[[0, -1]]))[:, 0, 0].real
    everywhere = T(T.grid)
    highest, lowest = real.max(), real.min()
    falls = highest - 1 > _VANISHING * min(np.abs(1 - everywhere).max(), 1.0)
    rises = -lowest > _VANISHING * min(np.abs(everywhere).max(), 1.0)
    return (
        float(1 - 1 / (highest + T.error)) if falls else 0.0,
        float(1 - 1 / (lowest - T.error)) if rises else math.inf,
    )


def rounded(value: float, up: bool = False) -> str:
    """A margin in a few digits, rounded towards the safe side."""
    context = decimal.Context(_DIGITS, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    # The allowance for errors alone shall not turn 2 into 1.99.
    return f"{float(context.create_decimal(f'{value:.7g}')):g}"


def describe_delay(found: Margins) -> str:
    """The delay margin with its unit."""
    if not found.dt or found.delay in (0, math.inf):
        return f"{rounded(found.delay)} {'samples' if found.dt is True else 's'}"
    samples = found.delay / found.dt
    # Rounding must not promise a whole sample that the loop does not survive.
    shown = min(float(rounded(samples)), math.floor(samples) + 0.99)
    if found.dt is True:
        return f"{shown:g} samples"
    return f"{rounded(found.delay)} s ({shown:g} samples)"


def describe_margins(found: Margins) -> str:
    """All four margins on one line."""
    if not found.stable:
        return "none, because the loop u = K y is unstable"
    return (
        f"disk {rounded(found.disk)}, gain {rounded(found.gain[0], up=True)} to "
        f"{rounded(found.gain[1])}, phase {rounded(found.phase)} deg, delay {describe_delay(found)}"
    ) + f", in all {found.loops} loops at once" * (found.loops > 1)


def describe_controller(found: Margins) -> str:
    """One word for a controller that is not stable."""
    if found.controller_stable:
        return ""
    return "integrates" if found.controller_integrates else "unstable"
