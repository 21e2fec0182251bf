"""The trajectories of a time-varying plant under an affine law, and the ranges that they keep.

With the initial state and the disturbances written as ``centre + radius * eta``, every signal is
``nominal + S eta``, and ranges over ``nominal +/- |S| 1``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustl1.systems.multiprecision import precision
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array

# A second run, with every signal multiplied by this, rounds differently in every operation.
_OTHER_ROUNDING = 0.7
# The error of a run is taken as this many times its difference from the second.
_SAFETY = 8.0
# An error beyond this share of a signal's size is left to ball arithmetic.
_UNDECIDED = 1e-10
# The precisions of that arithmetic, in bits. Its balls grow with every step.
_BITS = 256, 2048
_SIDES = np.array([-1.0, 1.0])[:, None, None]


class AffineGains(NamedTuple):
    """``u(t) = h[t] + sum of H[t, s] v(s)``, where ``v`` is the purified output, or else ``y``."""

    h: Array
    H: Array
    purified: bool


@dataclass(frozen=True)
class BoxCases:
    """A box as cases: its centre, and then one half-edge a case, in the order of time."""

    #: (states, cases) and (nw, steps, cases)
    x: Array
    w: Array
    #: The number of cases that have begun before each step, and after the last.
    begun: Array

    @staticmethod
    def of(initial: Array, disturbance: Array) -> BoxCases:
        """From boxes with the shapes (2, states) and (2, nw, steps)."""
        n, (_, nw, steps) = initial.shape[1], disturbance.shape
        box = np.hstack([initial, disturbance.transpose(0, 2, 1).reshape(2, -1)])
        radius = (box[1] - box[0]) / 2
        cases = np.column_stack([box.mean(axis=0), np.diag(radius)[:, radius > 0]])
        begun = 1 + np.append(0, np.cumsum(radius > 0))[n::nw]
        return BoxCases(cases[:n], cases[n:].reshape(steps, nw, -1).transpose(1, 0, 2), begun)

    def ranges(self, steps: Sequence[Plant], law: AffineGains) -> list[Array]:
        """The least and the largest states, controls and errors, each as (2, signals, time).

        They are rounded outward, and infinite where that cannot be done.
        """
        centre, k = np.eye(1, self.x.shape[1])[0], _OTHER_ROUNDING
        with np.errstate(all="ignore"):
            signals = respond(steps, law, self.x, self.w, centre)
            others = respond(steps, law, k * self.x, k * self.w, k * centre)
            pairs = zip(signals, others, strict=True)
            errors = [_SAFETY * np.abs(S - other / k).sum(axis=2) for S, other in pairs]
        sizes = [np.abs(S).sum(axis=2).max(axis=1, keepdims=True) for S in signals]
        if not all(np.isfinite(error).all() for error in errors):
            return [_SIDES * np.full(error.shape, np.inf) for error in errors]
        for bits in _BITS:
            if all((e <= _UNDECIDED * size).all() for e, size in zip(errors, sizes, strict=True)):
                break
            signals, errors = _respond_in_balls(steps, law, self, bits)
        return [
            S[:, :, 0] + _SIDES * (np.abs(S[:, :, 1:]).sum(axis=2) + error)
            for S, error in zip(signals, errors, strict=True)
        ]


def respond(
    steps: Sequence[Plant], law: AffineGains, x: Array, w: Array, offsets: Array
) -> list[Array]:
    """States, controls and errors as (signals, time, cases), with the offsets times ``offsets``.

    The cases start from ``x`` (states, cases) under ``w`` (nw, steps, cases). The law runs in the
    form in which it was made, since either form can be far more sensitive than the other.
    """
    h, H, purified = law
    states, controls, errors, free = [x], [], [], x
    y = np.zeros((len(h), H.shape[3], x.shape[1]))
    for t, step in enumerate(steps):
        A, B1, B2, C1, C2, D11, D12, D21, D22 = step.matrices
        y[t] = C2 @ (free if purified else states[t]) + D21 @ w[:, t]
        u = np.outer(h[t], offsets) + np.tensordot(H[t, : t + 1], y[: t + 1], ([0, 2], [0, 1]))
        if purified:
            free = A @ free + B1 @ w[:, t]
        else:
            u = np.linalg.solve(np.eye(len(u)) - H[t, t] @ D22, u)
            y[t] += D22 @ u
        controls.append(u)
        errors.append(C1 @ states[t] + D11 @ w[:, t] + D12 @ u)
        states.append(A @ states[t] + B1 @ w[:, t] + B2 @ u)
    return [np.stack(signal, axis=1) for signal in (states, controls, errors)]


def _respond_in_balls(
    steps: Sequence[Plant], law: AffineGains, box: BoxCases, bits: int
) -> tuple[list[Array], list[Array]]:
    """`respond` for the cases of a box, and a bound on the error of each signal's range."""
    import flint

    def ball(M: Array) -> Any:
        return flint.arb_mat(len(M), M.shape[1], M.ravel().tolist())

    (h, H, purified), cases = law, box.x.shape[1]
    count, _, ncon, nmeas = H.shape
    states, controls, errors, y = [ball(box.x)], [], [], flint.arb_mat(count * nmeas, cases)
    free = states[0]
    with precision(bits):
        for t, step in enumerate(steps):
            A, B1, B2, C1, C2, D11, D12, D21, D22 = map(ball, step.matrices)
            w, direct = ball(box.w[:, t]), ball(H[t, t])
            now = C2 * (free if purified else states[t]) + D21 * w
            past = ball(H[t].transpose(1, 0, 2).reshape(ncon, -1)) * y
            u = ball(np.outer(h[t], np.eye(1, cases))) + past + direct * now
            if purified:
                free = A * free + B1 * w
            else:
                u = (ball(np.eye(ncon)) - direct * D22).solve(u, nonstop=True)
                now += D22 * u
            for i, j in np.ndindex(nmeas, cases):
                y[t * nmeas + i, j] = now[i, j]
            controls.append(u)
            errors.append(C1 * states[t] + D11 * w + D12 * u)
            states.append(A * states[t] + B1 * w + B2 * u)
    parts = [
        np.array([[(float(e.mid()), float(e.rad())) for e in M.entries()] for M in signal])
        .reshape(len(signal), -1, cases, 2)
        .transpose(3, 1, 0, 2)
        for signal in (states, controls, errors)
    ]
    return [middle for middle, _ in parts], [radius.sum(axis=2) for _, radius in parts]


def split_gains(lines: Array, nmeas: int) -> tuple[Array, Array]:
    """Offsets and gains, from each control as a row over ``[1, y(0), y(1), ...]``."""
    count, ncon, _ = lines.shape
    return lines[:, :, 0], lines[:, :, 1:].reshape(count, ncon, count, nmeas).transpose(0, 2, 1, 3)
