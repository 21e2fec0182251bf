"""Simulating continuous models, with exact delays.

A delay outside any loop only shifts the response. One in a loop is simulated in small steps, with
its signal taken as linear between them.
"""

import math

import numpy as np
import scipy.linalg as sla

from robustl1.models.delays import DelayInLoop, at_inputs
from robustl1.models.form import Delay, Form
from robustl1.runtime import options
from robustl1.systems.realization import Array, Realization

# An instant this share of a step before a delayed jump lies on it.
_ON_TIME = 1e-9
# In a loop: the steps in the shortest delay, and the most steps in all
_STEPS_A_DELAY, _MOST_STEPS = 200, 60_000


def _held(system: Realization, step: float) -> tuple[Array, Array, Array]:
    """``x(step) = Phi x + Gamma u + Lambda u'`` for an input of constant slope."""
    scale, (n, m) = system.state_scales(), system.B.shape
    even = system.rescaled_states(scale)
    sizes = np.where(even.B.any(axis=0), np.abs(even.B).max(axis=0, initial=0.0), 1.0)
    M = np.eye(n + 2 * m, k=m)
    M[:n] = np.hstack([even.A * step, even.B / sizes, np.zeros((n, m))])
    with np.errstate(all="ignore"):
        Phi, Gamma, Lambda = np.split(scale[:, None] * sla.expm(M)[:n], [n, n + m], axis=1)
    return Phi / scale, Gamma * sizes * step, Lambda * sizes * step**2


def forced(
    system: Realization, u: Array, slopes: Array, step: float, x0: Array, offset: float = 0.0
) -> tuple[Array, Array]:
    """Outputs and states, one row an instant, at ``offset`` after the instants of ``u``."""
    Phi, Gamma, Lambda = _held(system, step)
    pushes, x = u @ Gamma.T + slopes @ Lambda.T, np.empty((len(u), system.order))
    with np.errstate(all="ignore"):
        for k, push in enumerate(pushes):
            x[k], x0 = x0, Phi @ x0 + push
        if offset:
            Phi, Gamma, Lambda = _held(system, offset)
            x, u = x @ Phi.T + u @ Gamma.T + slopes @ Lambda.T, u + offset * slopes
        return x @ system.C.T + u @ system.D.T, x


def shifted_parts(form: Form) -> list[tuple[Realization, int, float]] | None:
    """Systems of one input each, with that input and its delay, that add up to a delayed model.

    There are none if a delay lies in a loop.
    """
    unit = max(delay.length for delay in form.having(Delay))
    try:
        rational, taps, _ = at_inputs(form, unit)
    except DelayInLoop:
        return None
    system = rational.realization()
    return [(system.select(cols=[k]), j, float(lag) * unit) for k, (j, lag) in enumerate(taps)]


def first_instant(delay: float, start: float, step: float) -> tuple[int, float]:
    """The first instant that a delay has passed by, and the time by which it has."""
    index = max(0, math.ceil((delay - start) / step - _ON_TIME))
    return index, max(0.0, start + index * step - delay)


def forced_with_delays(form: Form, u: Array, slopes: Array, step: float) -> Array:
    """The outputs of a delayed model from rest, one row an instant."""
    parts = shifted_parts(form)
    if parts is None:
        return in_a_loop(form, u, slopes, step)
    y = np.zeros((len(u), form.shape[0]))
    for system, j, delay in parts:
        first, offset = first_instant(delay, 0.0, step)
        rest = np.zeros(system.order)
        found = forced(system, u[:, [j]], slopes[:, [j]], step, rest, offset)[0]
        y[first:] += found[: max(0, len(u) - first)]
    return y


def in_a_loop(form: Form, u: Array, slopes: Array, step: float) -> Array:
    """`forced_with_delays` for any delays, to about four digits where the signals are smooth."""
    system, lengths = form.realization(), np.array([d.length for d in form.having(Delay)])
    k, least = len(lengths), math.ceil(step / lengths.min())
    parts = max(least, min(math.ceil(_STEPS_A_DELAY * step / lengths.min()), _MOST_STEPS // len(u)))
    count, small = (len(u) - 1) * parts + 1, step / parts
    options.within_size_limit("The simulation", 100.0 * count, "Use pade(sys, order) instead.")
    Phi, Gamma, Lambda = _held(system, small)
    lags = np.minimum(lengths / small, count)
    whole = np.floor(lags + _ON_TIME).astype(int)
    share, own, pad = (lags - whole).clip(0.0), np.arange(k), whole.max() + 1
    # What enters each delay, just before and just after each instant, which differ at a jump
    before, after = np.zeros((2, pad + count + 1, k))
    x, y = np.zeros(system.order), np.empty((count, len(system.D) - k))

    def leaving(n: int, side: Array) -> Array:
        at = pad + n - whole
        between = (1 - share) * before[at, own] + share * after[at - 1, own]
        return np.where(share > _ON_TIME, between, side[at, own])

    with np.errstate(all="ignore"):
        for n in range(count):
            value, slope = (
                u[n // parts] + slopes[n // parts] * small * (n % parts),
                slopes[n // parts],
            )
            now = np.append(leaving(n, after), value)
            after[pad + n], y[n] = np.split(system.C @ x + system.D @ now, [k])
            then = np.append(leaving(n + 1, before), value + slope * small)
            x = Phi @ x + Gamma @ now + Lambda @ (then - now) / small
            before[pad + n + 1] = system.C[:k] @ x + system.D[:k] @ then
    return y[::parts]
