"""A loop in ball arithmetic: its stability, its Gramians and its impulse response.

Everything follows from the powers ``A^(2^j)``, with no eigenvalue. The loop is stable if one has a
norm below 1, and unstable if one has a trace above the order. A continuous loop is first mapped by
``s = r (z - 1) / (z + 1)``, which keeps its stability, its Gramians and its gains.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustl1.runtime.budget import Budget
from robustl1.systems.multiprecision import (
    EPS,
    Balls,
    BallSystem,
    balls,
    check_ball_time,
    rounded,
    solve,
)
from robustl1.systems.realization import Array, reachability

#: The exact value lies between these.
Interval = tuple[float, float]

# After so many squarings, a pole that has neither grown nor died is within 1e-45 of the circle.
_MOST_SQUARINGS = 150
# The most numbers in one segment of a response
_SEGMENT_ENTRIES = 1 << 22
# A segment whose rounding is a larger share of the response is multiplied in other coordinates.
_CLEAN = 1e-12
# Covers underflow.
_TINY = 1e-300
# A ball with a larger relative radius will not survive further squarings.
_WIDEST = 2.0**-10


class Undecided(Exception):
    """No proof came off, and more bits would not help. The argument says why."""


class TooFewBits(Exception):
    """The balls have grown too wide to tell anything."""


def above(x: Any) -> float:
    """A double that no point of a ball exceeds."""
    return math.nextafter(float(x.upper()), math.inf) if x.is_finite() else math.inf


def below(x: Any) -> float:
    """A double that exceeds no point of a ball."""
    return -above(-x)


def squared_norm(M: Balls) -> Any:
    """The sum of the squares of all entries."""
    import flint

    return sum((entry * entry for entry in M.entries()), flint.arb(0))


def root(x: Any) -> Interval:
    """The square root of a ball around a number that is not negative."""
    least, most = (math.sqrt(max(0.0, end)) for end in (below(x), above(x)))
    return least * (1 - EPS), most * (1 + EPS)


def identity(n: int) -> Balls:
    """The identity matrix."""
    return balls(np.eye(n))


def stacked(top: Balls, bottom: Balls) -> Balls:
    """One matrix above another."""
    return type(top)(top.nrows() + bottom.nrows(), top.ncols(), top.entries() + bottom.entries())


def connected(system: BallSystem) -> Array:
    """For each channel, whether any path of entries that may be nonzero leads through it."""
    A, B, C, D = (
        np.array([not entry.is_zero() for entry in M.entries()], bool).reshape(M.nrows(), M.ncols())
        for M in system
    )
    return C @ (reachability(A) @ B) | D


def cayley(system: BallSystem, rate: float) -> BallSystem:
    """The discrete twin of a continuous system. Raises `LinAlgError` if ``rate`` may be a pole."""
    import flint

    A, B, C, D = system
    eye, factor = identity(A.nrows()), flint.arb(2 * rate).sqrt()
    inverse = solve(eye * rate - A, eye)
    driven = inverse * B
    return BallSystem(
        inverse * (2 * rate) - eye, driven * factor, C * inverse * factor, D + C * driven
    )


class Powers:
    """The powers ``A^(2^j)`` of a matrix, each computed once."""

    def __init__(self, A: Balls, budget: Budget) -> None:
        self._known, self.budget = [A], budget
        self._sizes: dict[int, Any] = {}
        self.order: int = A.nrows()

    def __getitem__(self, j: int) -> Balls:
        while len(self._known) <= j:
            self._known.append(self.product(self._known[-1], self._known[-1]))
        return self._known[j]

    def size(self, j: int) -> Any:
        """The square of the Frobenius norm of a power."""
        if j not in self._sizes:
            self._sizes[j] = squared_norm(self[j])
        return self._sizes[j]

    def product(self, *factors: Balls) -> Balls:
        """A product, before each step of which the time may run out."""
        result = factors[0]
        for factor in factors[1:]:
            self.budget.checkpoint()
            check_ball_time(min(result.nrows(), result.ncols(), factor.ncols()), 1)
            result = result * factor
        return result

    @cached_property
    def decision(self) -> tuple[int, Interval]:
        """The first ``j`` at which the norm is below 1/2, or else the trace above the order.

        Also bounds on the spectral radius.
        """
        for j in range(_MOST_SQUARINGS if self.order else 0):
            size, trace = self.size(j), abs(self[j].trace()) / self.order
            if size < 0.25 or trace > 1:
                least = below((trace.lower().log() / 2**j).exp()) if trace > 0 else 0.0
                most = above((size.upper().log() / 2 ** (j + 1)).exp()) if size.upper() > 0 else 0.0
                return j, (max(least, 1.0), most) if trace > 1 else (least, min(most, 1 - EPS / 2))
            if not size.rad() < size.mid() * _WIDEST:
                raise TooFewBits
        if self.order:
            raise Undecided("a pole is on the stability boundary, or within 1e-45 of it")
        return 0, (0.0, 0.0)

    @property
    def stable(self) -> bool:
        """Whether the powers die."""
        return self.decision[1][1] < 1

    def gramians(self, first: Balls) -> Iterator[tuple[Balls, Balls]]:
        """The sum of ``A^k first A'^k`` over ``k < m``, and ``A^m``, for ``m = 1, 2, 4, ...``."""
        W = first
        for j in range(_MOST_SQUARINGS):
            yield W, self[j]
            W = W + self.product(self[j], W, self[j].transpose())

    def later(self, first: int) -> float:
        """A bound on the sum of ``|A^(m k)|`` over ``k >= 1``, for ``m = 2^first``.

        Each ``k`` is a sum of powers of two, so the sum is within a product over those.
        """
        last = max(first, self.decision[0])
        norms = [self.size(j).upper().sqrt() for j in range(first, last + 1)]
        if not norms[-1] < 1:
            raise TooFewBits
        return above(math.prod(1 + norm for norm in norms[:-1]) / (1 - norms[-1]) - 1)


class Segment(NamedTuple):
    """Consecutive samples of an impulse response, as (outputs, inputs, samples)."""

    samples: Array
    #: For each channel, the l1 norm of the errors so far, and of all later samples.
    error: Array
    tail: Array


def segments(system: BallSystem, powers: Powers) -> Iterator[Segment]:
    """The impulse response of a stable system, until its tail is lost in its errors.

    A segment is ``C A^i`` times ``A^(m j) x`` for ``i, j < m``. Both factors are balls, and their
    product is taken in double precision with a bound on its rounding.
    """
    D, error = rounded(system.D)
    n, sums, present = powers.order, np.abs(D).sum(axis=1), connected(system)
    yield Segment(D[:, :, None], error, np.full(D.shape, math.inf if n else 0.0))
    rows, level, x = system.C, 0, system.B
    while n:
        # Segments grow fourfold, from one that is as long as a delay can be.
        for _ in range(max(1, (n.bit_length() + 1) // 2 - level)):
            if level == 0 or 4 ** (level + 1) * D.size <= _SEGMENT_ENTRIES:
                rows, level = stacked(rows, powers.product(rows, powers[level])), level + 1
        states = x.transpose()
        for j in range(level, 2 * level):
            states = stacked(states, powers.product(states, powers[j].transpose()))
        samples, added, sizes = _multiplied(rows, states, D.shape)
        sums, tail = sums + np.abs(samples).sum(axis=(1, 2)), sizes * powers.later(2 * level)
        if np.any(added.sum(axis=1) > _CLEAN * sums):
            samples, added, _ = _multiplied(*_uncoupled(rows, states, powers), D.shape)
        error, tail = error + np.where(present, added + _TINY, 0.0), np.where(present, tail, 0.0)
        yield Segment(samples * present[:, :, None], error, tail)
        if np.all(tail <= error / 16):
            return
        x = powers.product(powers[2 * level], x)


def _multiplied(rows: Balls, states: Balls, shape: tuple[int, int]) -> tuple[Array, ...]:
    """The samples ``rows states'``, and two sums a channel: its errors, and ``|row| |state|``."""
    (R, R_radius), (X, X_radius), (outputs, inputs) = rounded(rows), rounded(states), shape
    if not all(np.isfinite(M).all() for M in (R, R_radius, X, X_radius)):
        raise TooFewBits
    m, n = len(R) // outputs, R.shape[1]
    samples = (X @ R.T).reshape(m, inputs, m, outputs).transpose(3, 1, 0, 2).reshape(*shape, -1)
    R_sum, R_error = (np.abs(M).reshape(m, outputs, n).sum(axis=0) for M in (R, R_radius))
    X_sum, X_error = (np.abs(M).reshape(m, inputs, n).sum(axis=0) for M in (X, X_radius))
    error = R_sum @ (X_error + (n + 1) * EPS / 2 * X_sum).T + R_error @ (X_sum + X_error).T
    sizes = np.outer((R_sum + R_error).sum(axis=1), (X_sum + X_error).sum(axis=1))
    return samples, error * (1 + (m + n) * 2 * EPS), sizes * (1 + (m + n) * 2 * EPS)


def _uncoupled(rows: Balls, states: Balls, powers: Powers) -> tuple[Balls, Balls]:
    """The factors on the principal axes of the states, where their product does not cancel."""
    X = rounded(states)[0]
    scale = np.abs(X).max(axis=0)
    scale[scale == 0] = 1.0
    axes = balls(np.linalg.svd(X / scale, full_matrices=len(X) < X.shape[1])[2].T * scale[:, None])
    powers.budget.checkpoint()
    return rows * axes, solve(axes, states.transpose()).transpose()
