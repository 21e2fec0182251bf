"""The l1 norm, and the input that reaches it."""

import math
import warnings
from typing import Any, Literal, overload

import numpy as np

from robustl1.analysis.summation import TRANSIENT_MARGIN, absolute_sums, rounding_doubt
from robustl1.errors import PlantError, RobustL1Warning
from robustl1.runtime import options
from robustl1.systems.convert import is_discrete, realize, zero_order_hold
from robustl1.systems.realization import Array, Realization

# Covers the rounding errors of a sum, so that a reported gain errs upward.
ROUND_UP = 1 + 1e-10


def channel_norms(system: Realization, discrete: bool = True, tol: float = 1e-8) -> Array:
    """Upper bounds on the l1 norm of every channel of a stable system."""
    return absolute_sums(system, discrete, tol)[1] * ROUND_UP


def peak_gain(system: Realization, discrete: bool = True, tol: float = 1e-8) -> float:
    """An upper bound on the l1 norm of a stable system."""
    return float(channel_norms(system, discrete, tol).sum(axis=1).max(initial=0.0))


def settled_response(
    system: Realization, tol: float = 1e-8, max_entries: int = 20_000_000
) -> tuple[Array, Array]:
    """The impulse response of a stable discrete system, and a bound on what each channel omits.

    The response is cut where every row has at most ``tol`` of its sum left, or at
    ``max_entries`` numbers.
    """
    lower, upper = absolute_sums(system, True, tol / 4)
    longest = max(2, max_entries // max(1, lower.size))
    allowed = tol / 2 * lower.sum(axis=1) + 1e-14 * lower.max(initial=0.0)
    length = min(64, longest)
    while True:
        response = system.impulse(length)
        left = lower.sum(axis=1)[:, None] - np.abs(response).sum(axis=1).cumsum(axis=1)
        settled = np.all(left <= allowed[:, None], axis=0)
        if settled.any() or length == longest:
            response = response[:, :, : int(np.argmax(settled)) + 1 if settled.any() else length]
            return response, np.maximum(upper * ROUND_UP - np.abs(response).sum(axis=2), 0.0)
        length = min(4 * length, longest)


@overload
def l1norm(sys: Any, *, tol: float | None = ..., channels: Literal[False] = ...) -> float: ...
@overload
def l1norm(sys: Any, *, tol: float | None = ..., channels: Literal[True]) -> Array: ...
def l1norm(sys: Any, *, tol: float | None = None, channels: bool = False) -> float | Array:
    """Compute the peak-to-peak gain: the largest ``max |z|`` over inputs with ``max |w| <= 1``.

    It is the largest row sum of the absolute impulse response, feedthrough included. The tail
    beyond the last computed sample is bounded and added, so the value errs upward.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        A discrete or continuous system.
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
    system, discrete = realize(sys), is_discrete(sys)
    if tol is None:
        tol = 1e-9 if discrete else 1e-6
    tol = max(options.positive("tol", tol, below=1.0), 1e-13)
    if not system.is_stable(discrete):
        return np.full(system.shape, math.inf) if channels else math.inf
    lower, upper = absolute_sums(system, discrete, tol, hurried=False)
    norm, least = float(upper.sum(axis=1).max()), float(lower.sum(axis=1).max())
    allowed = 2 * tol + 4 * rounding_doubt(system, discrete) + TRANSIENT_MARGIN
    if norm - least > allowed * least + 1e-290:
        warnings.warn(
            f"sys decays too slowly to reach tol={tol:g}: its l1 norm lies between {least:.9g} "
            f"and {norm:.9g}, and the upper value is returned. Raise tol to accept that.",
            RobustL1Warning,
            stacklevel=2,
        )
    return upper if channels else norm


def worst_case_input(sys: Any, *, tol: float = 1e-6) -> tuple[Array, Array]:
    """Find an input within ``[-1, 1]`` that drives one output to the l1 norm at its last sample.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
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
    system, discrete = realize(sys), is_discrete(sys)
    tol = options.positive("tol", tol, below=1.0)
    if not system.is_stable(discrete):
        raise PlantError(
            "sys is unstable, so its output has no largest peak. Pass a stable closed loop."
        )
    sums = channel_norms(system, discrete, max(tol / 4, 0 if discrete else 1e-5)).sum(axis=1)
    system = system.select([int(np.argmax(sums))])
    period, allowed = float(getattr(sys, "dt", None) or 1.0), 2 * tol + 1e-5
    if not discrete and system.order:
        tol, allowed = max(tol, 1e-4), max(2 * tol, 1e-2)
        period = max(0.003 / system.radius, -5e-5 / system.poles.real.max())
        system = zero_order_hold(system, period)
    response = settled_response(system, tol, max_entries=5_000_000)[0]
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
