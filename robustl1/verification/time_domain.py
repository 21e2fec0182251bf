"""Ever narrower enclosures of the gains that are read from a discrete loop's response in time.

Each gain changes by no more than the l1 distance between two responses. So it is evaluated on the
samples in double precision, and widened by their errors, their tail and its own rounding.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from robustl1.analysis import perron
from robustl1.analysis.budgeted_gain import ellipsoidal_sums, largest_sums, saturation_levels
from robustl1.analysis.induced import Norms, induced_norms, matrix_gain, started
from robustl1.analysis.perron import BlockLayout
from robustl1.systems.multiprecision import EPS, BallSystem, balls
from robustl1.systems.realization import TINY, Array
from robustl1.systems.rounded import Rounded
from robustl1.verification.exact import (
    Interval,
    Powers,
    Undecided,
    above,
    below,
    segments,
)

# The most numbers of a response that are kept at once
_MOST_ENTRIES = 30_000_000
# Sums are taken in blocks of this length, so that their rounding does not grow with all of time.
_BLOCK = 1024
# How close scalings come to the best ones, and entries of a Perron vector that count as zero
_SLACK, _ABSENT = 1e-13, 1e-9
# Relative steps away from an estimate, until one is proved to be a bound
_STEPS = (1e-12, 1e-11, 1e-10, 1e-8, 1e-6, 1e-3, 1.0)


def _widened(value: float, distance: float, terms: float) -> Interval:
    """Around a value that was summed from so many positive terms."""
    distance = (distance + (terms + 16) * EPS * abs(value)) * (1 + (terms + 16) * EPS)
    return max(0.0, value - distance), value + distance


def channel_sums(system: BallSystem, powers: Powers) -> Iterator[tuple[Array, Array]]:
    """Bounds on the l1 norm of every channel."""
    sums, terms = np.zeros((system.D.nrows(), system.D.ncols())), _BLOCK + system.D.ncols()
    for count, (samples, error, tail) in enumerate(segments(system, powers)):
        blocks = np.add.reduceat(np.abs(samples), np.arange(0, samples.shape[2], _BLOCK), axis=2)
        sums = sums + blocks.sum(axis=2)
        unit = (terms + blocks.shape[2] + count) * EPS
        yield np.maximum(sums * (1 - unit) - error, 0.0), (sums + error + tail) * (1 + unit)


def lifted_sums(
    system: BallSystem, powers: Powers, data: dict[str, Any]
) -> Iterator[tuple[Array, Array]]:
    """Bounds on the gains in continuous time, which rise with the norms of a lifted loop."""
    unit = (system.D.nrows() + system.D.ncols() + 16) * EPS
    for sums in channel_sums(system, powers):
        if np.isfinite(sums[1]).all():
            lower, upper = (
                data[f"{side}_left"] @ norms @ data[f"{side}_right"] + data[f"{side}_direct"]
                for side, norms in zip(("lower", "upper"), sums, strict=True)
            )
            yield lower * (1 - unit), upper * (1 + unit)


def peak(channels: Iterator[tuple[Array, Array]]) -> Iterator[Interval]:
    """The l1 norm."""
    for lower, upper in channels:
        yield float(lower.sum(axis=1).max()), float(upper.sum(axis=1).max())


def _responses(system: BallSystem, powers: Powers) -> Iterator[tuple[Array, Array]]:
    """The response so far, and the l1 distance of each channel from the whole exact one."""
    parts = []
    for samples, error, tail in segments(system, powers):
        parts.append(samples)
        if np.isfinite(tail).all():
            yield np.concatenate(parts, axis=2), error + tail
        if sum(part.size for part in parts) > _MOST_ENTRIES:
            raise Undecided("the response is too long to hold")


def budgeted(system: BallSystem, powers: Powers, data: dict[str, Any]) -> Iterator[Interval]:
    """The budgeted gain."""
    for h, distance in _responses(system, powers):
        budgets = np.minimum(np.broadcast_to(data["budgets"], h.shape[:2]), h.shape[2])
        if data["ellipsoid"]:
            # Any knee z gives the upper bound budget z / 2 + sum huber_z(h).
            knees = np.maximum(saturation_levels(np.abs(h), budgets), TINY)
            inner = np.minimum(np.abs(h), knees[:, :, None])
            huber = inner * (inner / knees[:, :, None]) / 2 + (np.abs(h) - inner)
            least, most = ellipsoidal_sums(h, budgets), budgets * knees / 2 + huber.sum(axis=2)
        else:
            least = most = largest_sums(h, budgets)
        gap, terms = float(distance.sum(axis=1).max()), h[0].size
        lower, upper = (float(gains.sum(axis=1).max()) for gains in (least, most))
        yield _widened(lower, gap, terms)[0], _widened(upper, gap, terms)[1]


def induced(
    loop: Rounded,
    start: Sequence[Rounded],
    states: Sequence[int] | None,
    norms: Norms,
    powers: Powers,
) -> Iterator[Interval]:
    """The largest gain at any instant, from the inputs or from some initial states."""
    inputs, steps = loop.shape[1], len(start)
    if states is None:
        state = np.zeros((loop.order, inputs * steps))
        impulses = np.eye(inputs * steps).reshape(inputs, steps, inputs * steps).transpose(0, 2, 1)
    else:
        state, impulses = np.eye(loop.order)[:, list(states)], np.zeros((0, len(states), steps))
    first, cases = started(loop, start, state, impulses), state.shape[1]
    for h, distance in _responses(Rounded.of(first.system).balls(), powers):
        h = np.pad(h, ((0, 0), (0, 0), (0, 1)))  # the last instant stands for all later ones
        now = np.concatenate([first.outputs, h[:, :cases]], axis=2)
        past = np.pad(h[:, cases:], ((0, 0), (0, 0), (steps, 0)))
        distance[:, :cases] += first.radii.sum(axis=2)
        value = float(induced_norms(now, past, norms).max())
        yield _widened(value, matrix_gain(distance, norms), h.shape[2] + distance.size)


def envelope(
    loop: Rounded, start: Sequence[Rounded], data: dict[str, Any], powers: Powers
) -> Iterator[Interval]:
    """The largest excursion of the response to a signal beyond two bounds."""
    given, steps = data["signal"], len(start)
    cases, length = given.shape[1], max(steps + 1, *(M.shape[-1] for M in data.values()))
    signal, carried = _held(given, length), cases if steps else 0
    first = started(loop, start, np.zeros((loop.order, carried)), signal[:, :carried])
    late = signal[:, :, steps:]
    changes = np.diff(late, prepend=0.0)
    for h, distance in _responses(Rounded.of(first.system).balls(), powers):
        h = np.pad(h, ((0, 0), (0, 0), (0, length)))
        response = h[:, :cases].copy() if steps else np.zeros((len(h), cases, h.shape[2]))
        step_response = h[:, carried:].cumsum(axis=2)
        for j, case, t in np.argwhere(changes):
            powers.budget.checkpoint()
            response[:, case, t:] += changes[j, case, t] * step_response[:, j, : h.shape[2] - t]
        sizes = np.vstack([np.eye(carried, cases), np.abs(late).max(axis=2)])
        moves = np.vstack([np.eye(carried, cases), np.abs(changes).sum(axis=2)])
        rounding = (h.shape[2] + changes.size) * EPS * np.abs(h).sum(axis=2) @ moves
        errors = np.broadcast_to((distance @ sizes + rounding)[:, :, None], response.shape)
        if steps:
            response, errors = (
                np.dstack([first.outputs, response]),
                np.dstack([first.radii, errors]),
            )
        lower, upper = (
            _held(data[side], response.shape[2])[:, None] for side in ("lower", "upper")
        )
        excess = np.maximum(response - upper, lower - response)
        least, most = float((excess - errors).max()), float((excess + errors).max())
        yield least - 4 * EPS * abs(least), most + 4 * EPS * abs(most)


def _held(samples: Array, length: int) -> Array:
    return samples[..., np.minimum(np.arange(length), samples.shape[-1] - 1)]


def level(system: BallSystem, powers: Powers) -> Iterator[Interval]:
    """The equalized level ``|b|_1 / (1 - |a[1:]|_1)``, by Faddeev and LeVerrier's recursion.

    It gives ``a`` along with the coefficients ``N`` of the adjugate, and ``b = a D + C N B``.
    """
    import flint

    (A, B, C, D), eye = system, balls(np.eye(powers.order))
    N, margin, rows = eye, flint.arb(1), [sum(map(abs, row)) for row in D.tolist()]
    for k in range(1, powers.order + 1):
        moved = powers.product(A, N)
        a = -moved.trace() / k
        b = C * N * B + D * a
        rows = [total + sum(map(abs, row)) for total, row in zip(rows, b.tolist(), strict=True)]
        N, margin = moved + eye * a, margin - abs(a)
    if margin <= 0:
        yield math.inf, math.inf
    elif margin > 0:
        yield max(below(row / margin) for row in rows), max(above(row / margin) for row in rows)


def robust(channels: Iterator[tuple[Array, Array]], data: dict[str, Any]) -> Iterator[Interval]:
    """The spectral radius of the block norms or, with a performance block, the worst-case gain."""
    layout = BlockLayout(data["z"], data["w"], data["performance"])
    for sums in channels:
        lower, upper = (layout.row_norms(norms) for norms in sums)
        if not np.isfinite(upper).all():
            continue
        if layout.performance is None:
            yield _radius_below(lower, layout), _radius_above(upper, layout)
        else:
            yield _worst_gain(lower, upper, layout)


def _radius_above(R: Array, layout: BlockLayout) -> float:
    """Collatz and Wielandt: ``R d <= t d`` for a positive ``d`` bounds the radius by ``t``."""
    radius, d, _ = perron.spectral_radius(R, layout, _SLACK)
    return radius and _widened(float(np.max(R @ d / d[layout.z])), 0.0, len(layout.w))[1]


def _radius_below(R: Array, layout: BlockLayout) -> float:
    """Likewise, ``R d >= t d`` on one row of each block, for any ``d >= 0`` that is not zero."""
    _, scalings, rows = perron.spectral_radius(R, layout, _SLACK)
    values, vectors = np.linalg.eig(R[rows] * scalings / scalings[:, None])
    shares = np.abs(vectors[:, np.argmax(values.real)])
    d = np.where(shares > _ABSENT * shares.max(), shares * scalings, 0.0)
    return _widened(float(np.min((R[rows] @ d)[d > 0] / d[d > 0])), 0.0, len(layout.w))[0]


def _worst_gain(lower: Array, upper: Array, layout: BlockLayout) -> Interval:
    """The gain is below ``t`` exactly if the radius is below 1 with its rows divided by ``t``."""

    def divided(R: Array, t: float) -> Array:
        return R / np.where(layout.z == layout.performance, t, 1.0)[:, None]

    least, most = (max(perron.worst_gain(R, layout)[0], TINY / EPS) for R in (lower, upper))
    if least == math.inf:
        alone = lower[layout.uncertain[layout.z]][:, layout.uncertain]
        return (math.inf if _radius_below(alone, layout.without_performance()) >= 1 else 0.0), most
    belows = (least * (1 - step) for step in _STEPS[:-1])
    aboves = (most * (1 + step) for step in _STEPS if most < math.inf)
    return (
        next((t for t in belows if _radius_below(divided(lower, t), layout) > 1), 0.0),
        next((t for t in aboves if _radius_above(divided(upper, t), layout) < 1), math.inf),
    )
