"""The claims of an affine law over a finite horizon, from a simulation in ball arithmetic.

Every signal is affine in the initial state and the disturbances, so over their box its range is its
value at the centre, plus and minus the sum of its absolute responses to the half-edges.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from robustl1.designs.purified import FiniteHorizonResult
from robustl1.runtime.budget import Budget
from robustl1.systems.multiprecision import EPS, Balls, balls, solve
from robustl1.systems.realization import Array
from robustl1.verification.exact import Interval, above, below, identity

LIMITS = "state_limits", "control_limits", "error_limits"


def tube_values(result: FiniteHorizonResult, budget: Budget) -> dict[str, Interval]:
    """``gamma``, and for each group with a limit the most by which a signal passes it.

    That excess is counted from the limit plus the design's allowance for rounding.
    """
    groups: list[list[Array]] = [[], [], []]
    for group, signal in _simulate(result, budget):
        groups[group].append(_extremes(signal))
    # (below or above, least or largest, signals, time)
    extremes = [np.stack(group, axis=-1) for group in groups]
    sizes = extremes[2][:, :, result._minimized]
    values = {"gamma": (float(max(sizes[0].max(), 0.0)), float(sizes[1].max()))}
    for name, reached, limits, slack in zip(
        LIMITS, extremes, result._limits, result._slacks, strict=True
    ):
        if np.isfinite(limits).any():
            excess = reached - np.array([-limits[0], limits[1]]) - slack
            margin = 4 * EPS * (np.abs(reached) + slack)
            values[name] = float((excess - margin)[0].max()), float((excess + margin)[1].max())
    return values


def _extremes(signal: Balls) -> Array:
    """For each row, bounds on minus its least value and on its largest."""
    ends = []
    for centre, *edges in signal.tolist():
        spread = sum(map(abs, edges), 0 * centre)
        ends.append([[bound(spread + s * centre) for s in (-1, 1)] for bound in (below, above)])
    return np.array(ends).transpose(1, 2, 0)


def _simulate(result: FiniteHorizonResult, budget: Budget) -> Iterator[tuple[int, Balls]]:
    """States (0), controls (1) and errors (2) in turn, with the centre in the first column."""
    law, (initial, disturbance) = result.law, result._boxes
    steps, (h, H, purified) = law._steps, law._gains
    box = np.hstack([initial, disturbance.transpose(0, 2, 1).reshape(2, -1)])
    edges, n, nw = np.flatnonzero(box[1] > box[0]), initial.shape[1], disturbance.shape[1]

    def cases(part: slice) -> Balls:
        low, high = box[:, part, None]
        own = np.arange(box.shape[1])[part, None] == edges
        return (balls(np.hstack([high, high * own])) + balls(np.hstack([low, -low * own]))) / 2

    def scaled(factors: Array, signal: Balls) -> Balls:
        return balls(np.diag(factors)) * signal

    units, centre = steps[0].units, balls(np.eye(1, 1 + len(edges)))
    x = free = scaled(1 / units.states, cases(slice(n)))
    measured: list[Any] = []
    for t, step in enumerate(steps):
        budget.checkpoint()
        yield 0, scaled(units.states, x)
        A, B1, B2, C1, C2, D11, D12, D21, D22 = map(balls, step.matrices)
        w = cases(slice(n + t * nw, n + (t + 1) * nw))
        measured.append(C2 * (free if purified else x) + D21 * w)
        u = sum((balls(H[t, s]) * y for s, y in enumerate(measured)), balls(h[t][:, None]) * centre)
        if purified:
            free = A * free + B1 * w
        else:
            u = solve(identity(step.ncon) - balls(H[t, t]) * D22, u)
            measured[t] += D22 * u
        yield 1, scaled(units.controls, u)
        yield 2, C1 * x + D11 * w + D12 * u
        x = A * x + B1 * w + B2 * u
    yield 0, scaled(units.states, x)
