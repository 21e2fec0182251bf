"""The l1 norm, and the input that reaches it."""

import math
import warnings
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from robustl1.analysis.summation import absolute_sums
from robustl1.errors import PlantError, RobustL1Warning
from robustl1.models.nominal import nominal_system
from robustl1.runtime import options
from robustl1.systems.convert import is_discrete, realize_exactly, zero_order_hold
from robustl1.systems.enclosure import Enclosure
from robustl1.systems.memo import remembered
from robustl1.systems.realization import FINEST_TOL, TINY, Array, Realization, reachability
from robustl1.systems.rounded import Rounded, enclosures

# Covers the rounding errors of a sum, so that a reported gain errs upward.
ROUND_UP = 1 + 1e-10
# The first bound on rounding also covers the loop as a user would form it, in double precision. A
# tighter one replaces it only down to this share, so that an ordinary simulation stays below.
_KEPT_SHARE = 5e-9
# The accuracy that a long sum settles for
_ROUGH = 1e-5
# The accuracy of a continuous channel's norm. A finer one would take far longer.
_CHANNEL_TOL = 1e-7
# The default accuracies, for sums and for integrals
_DISCRETE_TOL, _CONTINUOUS_TOL = 1e-9, 1e-6
# For a worst input in continuous time: the accuracy of the norm, the share of the response that is
# left out, and the share that holding the input between samples may lose
_ROW_TOL, _CUT_OFF, _HELD = 1e-5, 1e-4, 1e-2
# It is held for the longer of these shares of the fastest and the slowest time constant.
_OF_FASTEST, _OF_SLOWEST = 0.003, 5e-5
_MOST_INPUT_ENTRIES = 5_000_000
# A norm this small is zero but for the guards against division by zero.
_UNDERFLOW = 1e10 * TINY


class _Sums(NamedTuple):
    """Bounds on the l1 norms of a model's channels, and on their distance from the exact ones."""

    lower: Array
    upper: Array
    error: Array
    model: Realization


def _sums(
    system: Realization, discrete: bool, tol: float, hurried: bool = True, each_row: bool = True
) -> _Sums:
    """The sums, with a rounding error that is small beside each row, or else beside the largest."""
    unknown = np.full(system.shape, math.inf)
    sums = _Sums(np.zeros(system.shape), unknown, unknown, system)
    enclosure, before = None, None

    def suffices(sums: Array, tol: float) -> bool:
        assert enclosure is not None
        rows = sums.sum(axis=1)
        sizes = rows if each_row else rows.max(initial=0.0)
        return enclosure.suffices(enclosure.error.sum(axis=1), sizes, tol)

    def summed() -> _Sums:
        assert enclosure is not None
        lower, upper = absolute_sums(enclosure, discrete, tol, hurried)
        error = enclosure.error
        if before is not None:
            error = np.maximum(error, np.minimum(before, min(tol / 2, _KEPT_SHARE) * lower))
        return _Sums(lower, upper, error, enclosure.model)

    for tighter in enclosures(system, discrete):
        enclosure, before = tighter, enclosure and enclosure.error
        model = enclosure.model
        # A long sum is not worth making for a model that cannot be good enough.
        if model.radius and not suffices(
            np.abs(model.D) + enclosure.decay(model.B), max(tol, _ROUGH)
        ):
            continue
        sums = summed()
        reached = (sums.upper - sums.lower).sum(axis=1).max(initial=0.0)
        reached /= sums.upper.sum(axis=1).max(initial=0.0) + TINY
        if suffices(sums.lower, max(tol, min(reached, _ROUGH))):
            break
    return sums if enclosure is None or sums.model is enclosure.model else summed()


def channel_norms(system: Realization, discrete: bool = True, tol: float = 1e-8) -> Array:
    """Upper bounds on the l1 norm of every channel; ``inf`` unless the system is proved stable."""
    sums = _sums(system, discrete, tol)
    return sums.upper * ROUND_UP + sums.error


def loop_norms(system: Realization, discrete: bool = True) -> Array:
    """Channel norms so accurate that the radius of a nearly reducible matrix can rely on them."""
    system = Rounded.of(system)
    if not system.is_stable(discrete):
        return np.full(system.shape, math.inf)
    norms = channel_norms(system, discrete, FINEST_TOL if discrete else _CHANNEL_TOL)
    # An error of 1e-16 in an absent channel would move the radius of n blocks by 1e-16^(1/n).
    links = system.pattern
    paths = (links.C != 0) @ (reachability(links.A) @ (links.B != 0))
    return np.where(paths | (links.D != 0), norms, 0.0)


@remembered
def peak_gain(system: Realization, discrete: bool = True, tol: float = 1e-8) -> float:
    """An upper bound on the l1 norm; ``inf`` unless the system is proved stable."""
    sums = _sums(system, discrete, tol, each_row=False)
    return float((sums.upper * ROUND_UP + sums.error).sum(axis=1).max(initial=0.0))


def settled_response(
    system: Realization, tol: float = 1e-8, max_entries: int = 20_000_000
) -> tuple[Array, Array]:
    """The impulse response of a stable discrete system, and its l1 distance from the exact one.

    The response is cut where every row has at most ``tol`` of its sum left, or at
    ``max_entries`` numbers. The distance, one a channel, covers that cut and all rounding.
    """
    sums = _sums(system, True, tol / 4)
    response, omitted = _cut_response(sums, tol, max_entries)
    return response, omitted + sums.error


def model_response(
    enclosure: Enclosure, tol: float, max_entries: int = 20_000_000
) -> tuple[Array, Array]:
    """`settled_response` for an enclosure's model, with a bound on what the cut alone omits."""
    sums = _Sums(*absolute_sums(enclosure, True, tol / 4), enclosure.error, enclosure.model)
    return _cut_response(sums, tol, max_entries)


def _cut_response(sums: _Sums, tol: float, max_entries: int) -> tuple[Array, Array]:
    longest, rows = max(2, max_entries // max(1, sums.lower.size)), sums.lower.sum(axis=1)
    allowed = tol / 2 * rows + sums.error.sum(axis=1)
    length = min(64, longest)
    while True:
        response = sums.model.impulse(length)
        left = rows[:, None] - np.abs(response).sum(axis=1).cumsum(axis=1)
        settled = np.all(left <= allowed[:, None], axis=0)
        if settled.any() or length == longest:
            response = response[:, :, : int(np.argmax(settled)) + 1 if settled.any() else length]
            return response, np.maximum(sums.upper * ROUND_UP - np.abs(response).sum(axis=2), 0.0)
        length = min(4 * length, longest)


@overload
def l1norm(sys: Any, *, tol: float | None = ..., channels: Literal[False] = ...) -> float: ...
@overload
def l1norm(sys: Any, *, tol: float | None = ..., channels: Literal[True]) -> Array: ...
def l1norm(sys: Any, *, tol: float | None = None, channels: bool = False) -> float | Array:
    """Compute the peak-to-peak gain: the largest ``max |z|`` over inputs with ``max |w| <= 1``.

    It is the largest row sum of the absolute impulse response, feedthrough included. The tail
    beyond the last computed sample is bounded and added, and so is the rounding error, so the
    value errs upward.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or UncertainModel
        A discrete or continuous system. Of an uncertain model, the nominal one is measured.
    tol : float, optional
        The relative accuracy: by default 1e-9 in discrete time and 1e-6 in continuous time.
        If a barely damped system would take too long, a warning gives the accuracy reached.
    channels : bool
        Return the matrix of the norms of all channels instead. Each is accurate to ``tol``
        times its row's sum.

    Returns
    -------
    float or ndarray
        ``inf`` if the system has an unstable or marginally stable pole.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> round(rl.l1norm(ct.tf([1], [1, 0.5], True)), 6)
    2.0
    >>> rl.l1norm(ct.tf([1], [1, -1]))
    inf
    """
    sys = nominal_system(sys, None, "sys", entrywise=True)
    system, discrete = realize_exactly(sys), is_discrete(sys)
    if tol is None:
        tol = _DISCRETE_TOL if discrete else _CONTINUOUS_TOL
    tol = max(options.positive("tol", tol, below=1.0), FINEST_TOL)
    if not system.is_stable(discrete):
        return np.full(system.shape, math.inf) if channels else math.inf
    lower, upper, error, _ = _sums(system, discrete, tol, hurried=False, each_row=channels)
    norm, least = float((upper + error).sum(axis=1).max()), float(lower.sum(axis=1).max())
    if norm - least > (2 * tol + ROUND_UP - 1) * least + 4 * error.sum(axis=1).max() + _UNDERFLOW:
        warnings.warn(
            f"sys decays too slowly to reach tol={tol:g}: its l1 norm lies between {least:.9g} "
            f"and {norm:.9g}, and the upper value is returned. Raise tol to accept that.",
            RobustL1Warning,
            stacklevel=2,
        )
    return upper + error if channels else norm


def worst_case_input(sys: Any, *, tol: float = 1e-6) -> tuple[Array, Array]:
    """Find an input within ``[-1, 1]`` that drives one output to the l1 norm at its last sample.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or UncertainModel
        A stable system.
    tol : float
        The input is long enough to come this close to the norm. In continuous time it is
        sampled, and comes within about 0.3% at best.

    Returns
    -------
    time : ndarray
        Equally spaced instants, from 0.
    inputs : ndarray
        One row an input, as `control.forced_response` takes it.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G = ct.tf([1], [1, 0.5], True)
    >>> time, inputs = rl.worst_case_input(G)
    >>> round(float(ct.forced_response(G, time, inputs).outputs[-1]), 4)
    2.0
    """
    sys = nominal_system(sys, None, "sys")
    system, discrete = realize_exactly(sys), is_discrete(sys)
    tol = options.positive("tol", tol, below=1.0)
    if not system.is_stable(discrete):
        raise PlantError(
            "sys is unstable, so its output has no largest peak. Pass a stable closed loop."
        )
    sums = channel_norms(system, discrete, max(tol / 4, 0 if discrete else _ROW_TOL)).sum(axis=1)
    row: Realization = system.select([int(np.argmax(sums))])
    period, allowed = float(getattr(sys, "dt", None) or 1.0), 2 * tol + _ROW_TOL
    if not discrete and system.order:
        tol, allowed = max(tol, _CUT_OFF), max(2 * tol, _HELD)
        period = max(_OF_FASTEST / system.radius, -_OF_SLOWEST / system.poles.real.max())
        row = zero_order_hold(row.triangular, period)
    response = settled_response(row, tol, max_entries=_MOST_INPUT_ENTRIES)[0]
    if (reached := np.abs(response).sum()) < (1 - allowed) * sums.max():
        warnings.warn(
            f"sys decays too slowly beside its fastest mode: {response.shape[2]} samples reach "
            f"only {reached:.6g} of the norm {sums.max():.6g}. Raise tol to accept that.",
            RobustL1Warning,
            stacklevel=2,
        )
    signs = np.where(response[0, :, ::-1] < 0, -1.0, 1.0)
    if signs.shape[1] == 1:  # python-control simulates no fewer than two samples
        signs = np.hstack([np.zeros_like(signs), signs])
    return period * np.arange(signs.shape[1]), signs
