"""Douglas-Rachford splitting for a `BlockProgram` on the loops ``H + U Q V``.

One step takes the dual part ``G`` of the point ``G + step * T``, and then a gradient step
``Q - U~ G V~ / step``. With inner factors, that is the exact projection onto the achievable loops
(Lions and Mercier, "Splitting algorithms for the sum of two nonlinear operators"). With
contractions, the whole is the method of Chambolle and Pock, "A first-order primal-dual algorithm
for convex problems with applications to imaging", which converges as well.

Steps are reflected and anchored, as in Lu and Yang, "Restarted Halpern PDHG for linear
programming". Each restart moves the step size toward the value at which the primal and the dual
side hold equal parts of the gap. If all gains are peak gains, the samples may have steps of their
own: see `robustl1.solvers.step_sizes`.
"""

import math
from typing import NamedTuple

import numpy as np

from robustl1.certificates.duality import Affine, Inequality
from robustl1.solvers.block_program import BlockProgram
from robustl1.solvers.levels import Levels
from robustl1.solvers.step_sizes import TimeSteps, largest_eigenvalue
from robustl1.solvers.window import Window
from robustl1.systems.realization import Array

# The anchor's weight is _PULL / (steps since the restart + 1).
_PULL = 0.4
# A restart comes once this share of all steps has passed since the last one.
_RESTART = 0.25
# The step size changes by at most the root of this at a restart, so that one bad guess does little.
_LARGEST_CHANGE = 4.0
# With unread channels, steps for the samples can spoil the inverse of the normal matrix. They are
# given up if they make those of the taps this many times shorter.
_MOST_INEXACT = 25.0
# The relative accuracy of the levels at first, and at best
_ROUGH, _FINE = 0.05, 1e-5


class Estimate(NamedTuple):
    """What the window says of the current step. None of it is verified."""

    upper: float
    usage: float
    lower: float
    #: How fast the optimum falls with a relative stretch of all limits.
    multiplier: float
    #: How much of ``upper`` comes from gains between the window's frequencies.
    off_grid: float
    Q: Array
    G: Array
    T: Array


def _inner(X: Array, Y: Array) -> float:
    return float(np.einsum("ijk,ijk->i", X, Y).sum(dtype=float))


class Splitting:
    """The iteration, on a window that can be exchanged for a longer one.

    If ``truncated``, only as many samples count as ``Q`` has taps. That relaxes the problem, so
    its ``Q`` is of no use, but its dual sequence ends by itself and makes a good certificate.
    Gains over frequency then see those samples through a taper.
    """

    def __init__(self, program: BlockProgram, window: Window, truncated: bool = False) -> None:
        self.program, self.truncated = program.relaxed() if truncated else program, truncated
        self._enter(window, None)
        #: The fraction by which limits are tightened, so that iterates come to meet them.
        self.margin = 0.0
        #: How much dearer than at the current loop a proof finds a correction that is not allowed.
        self.stray_price = 1.0
        #: The ratio of the dual to the primal part of the gap that the step size aims for.
        self.dual_share = 1.0
        self.iterations = 0
        self._accuracy = _ROUGH
        #: By how much each limit's sum exceeds what the window's frequencies show of it.
        self._hidden = [0.0] * len(program.limits)
        H = window.H
        self.levels = Levels(self._stepped, H[:, :, :0])
        energy = sum(_inner(block.of(H), window.spread(block.of(H))) for block in program.blocks)
        self.step = 3 * program.values(H)[0] / (energy or 1.0) or 1.0
        Q = window.resized(np.zeros((*window.shape, 0)), window.taps)
        self._restart(Q, H[:, :, :0], H, Q)

    def _enter(self, window: Window, times: TimeSteps | None) -> None:
        self.window, self._taper, self.times = window, None, times
        #: The steps in this window.
        self.steps_here = 0
        self._counted = window.taps if self.truncated else window.length
        if self.truncated and self.program.two_sided:  # the dual needs room before time 0
            self._counted = window.length
            self._taper = window.resized(self.program.tapers(window.taps)[0], window.length)
        #: The step of each entry, over `step`, times the taper; and the root of each tap's step.
        self._dual_steps, self._stepped = self._taper, self.program
        self._tap_steps: Array | None = None
        if times is not None or window.widths is not None:
            self._vary_steps(times)

    def _vary_steps(self, times: TimeSteps | None) -> None:
        """Give the samples their own steps, and the taps those that then converge."""
        window = self.window
        own, taps = (
            np.ones(len(instants)) if times is None else times.at(instants)
            for instants in (window.instants, window.tap_instants)
        )
        own = window.spread(own)
        self._stepped = self.program.with_gauges(lambda gauge: gauge.with_steps(own))
        self._dual_steps = own[: self._counted].astype(window.dtype)
        self._tap_steps = (taps**-0.5).astype(window.dtype)

        def normal(Q: Array) -> Array:
            T = window.forward(Q)[:, :, : self._counted] * self._dual_steps
            blocks = self.program.blocks
            return window.adjoint(self.program.assembled(T, (block.of(T) for block in blocks)))

        noise = np.random.default_rng(0).standard_normal((*window.shape, window.taps))
        start = window.resized(noise, window.taps) / self._tap_steps
        largest = largest_eigenvalue(normal, self._descent, start)
        self._tap_steps /= math.sqrt(largest)
        if largest > _MOST_INEXACT and not self.program.covered:
            self._enter(window, None)

    def _descent(self, gradient: Array) -> Array:
        """The change of the taps for a gradient, at a step of 1."""
        if self._tap_steps is None:
            return self.window.normal_inverse(gradient)
        return self.window.normal_inverse(gradient * self._tap_steps) * self._tap_steps

    def _tapered(self, X: Array) -> Array:
        return X if self._taper is None else X * self._taper[:, :, : X.shape[2]]

    def move_to(
        self,
        window: Window,
        Q: Array,
        G: Array,
        step: float | None = None,
        times: TimeSteps | None = None,
    ) -> None:
        """Continue from ``Q`` and ``G`` in this window or another, with steps for the samples."""
        self._state = self._anchor = (Q, G)  # frees the old arrays
        self._enter(window, times)
        self.step = step or self.step
        self.iterations = max(30, self.iterations // 3)
        Q, G = window.resized(Q, window.taps), window.resized(G, self._counted)
        self.levels, self._hidden = Levels(self._stepped, G), [0.0] * len(self._hidden)
        residual = self._descent(window.adjoint(self._tapered(G)))
        self._restart(Q, G, window.H + window.forward(Q), residual)

    def _restart(self, Q: Array, G: Array, T: Array, residual: Array) -> None:
        point = self.step * T[:, :, : self._counted]
        if self._dual_steps is not None:
            point *= self._dual_steps
        point[:, :, : G.shape[2]] += G
        self._anchor = point, Q + residual / self.step
        self._state = point.copy(order="K"), self._anchor[1].copy(order="K")
        self._age = 0

    def run(self, count: int) -> Estimate:
        """Take ``count`` steps, then restart if it is time to."""
        window, step, counted = self.window, self.step, self._counted
        (point, state), (first_point, first_state) = self._state, self._anchor
        limits = [1 - self.margin - hidden for hidden in self._hidden]
        steps = step if self._dual_steps is None else step * self._dual_steps
        for left in range(count, 0, -1):
            G = self.levels.project(point, step, limits, self._accuracy)
            gradient = window.adjoint(self._tapered(G))
            residual = self._descent(gradient)
            state -= (2 / step) * residual
            T = window.forward(state)
            T += window.H
            if left == 1:
                G, Q, last = (X.copy(order="K") for X in (G, state, T))
            # The reflected point is 2 (G + step T) - point; then all leans toward the anchor.
            self._age += 1
            pull = _PULL / (self._age + 1)
            T = T[:, :, :counted]
            T *= steps
            T += G
            np.subtract(T, point, out=point)
            point += T
            point *= 1 - pull
            point += np.multiply(first_point, pull, out=T)
            state += pull * (first_state - state)
        self.iterations += count
        self.steps_here += count
        # A proof corrects all samples alike.
        exact = residual if self._tap_steps is None else window.normal_inverse(gradient)
        estimate, balance = self._estimate(Q, G, last, exact)
        if self._age >= _RESTART * self.iterations:
            self.step *= math.sqrt(
                min(max(balance * self.dual_share, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
            )
            self._restart(Q, G, last, residual)
        return estimate

    def _dual_value(self, G: Array, T: Array, residual: Array) -> float:
        """The bound that ``G`` suggests once it is corrected to be blind to Q."""
        program, window = self.program, self.window
        change = window.spread(window.forward(-residual))
        change = program.assembled(change, (block.of(change) for block in program.blocks))
        G = window.resized(G, window.length) if G.shape[2] < window.length else G
        corrected = G + change
        value = _inner(corrected if self._taper is None else self._tapered(G) + change, window.H)
        if program.constrained:  # what falls where no correction may is charged at the current loop
            stray = change - program.corrector(G)(change)
            corrected -= stray
            sizes = np.abs(T * (stray != 0)).sum(axis=(1, 2))
            value -= self.stray_price * float(np.abs(stray).max(axis=(1, 2)) @ sizes)
        product = program.grid_allowance(corrected).product
        return Inequality(value, 0.0).bound(product, Affine()) if product.slope else 0.0

    def _estimate(self, Q: Array, G: Array, T: Array, residual: Array) -> tuple[Estimate, float]:
        """Also the ratio of the primal to the dual part of the gap."""
        program, lower = self.program, self._dual_value(G, T, residual)
        T = self._tapered(T[:, :, : G.shape[2]])
        sums = program.sums(T)
        gridded = any(block.gauge.gridded for block in program.blocks)
        on_grid = program.sums(T, on_grid=True) if gridded else sums
        upper, usage = program.largest(sums)
        hidden = [whole - seen for whole, seen in zip(sums, on_grid, strict=True)]
        off_grid = sum(abs(h) * w for h, w in zip(hidden, self.levels.weights, strict=True))
        # A limit moves by no more than a tenth, since an early iterate says little.
        self._hidden = [min(max(h, -0.1), 0.1) for h in hidden[len(program.objective) :]]
        multiplier = sum(self.levels.multipliers)
        middle = _inner(G, T) - self._envelope_offset(G)
        primal = upper + multiplier * usage - middle + upper * max(0.0, usage + self.margin - 1)
        primal -= off_grid
        dual = abs(middle - multiplier - lower)
        tiny = 1e-9 * upper + 1e-300
        # The levels need be no more accurate than the iterate is.
        self._accuracy = min(_ROUGH, _FINE + 3 * (abs(primal) + dual) / (upper + tiny))
        estimate = Estimate(upper, usage, lower, multiplier, off_grid, Q, G, T)
        return estimate, max(primal, tiny) / max(dual, tiny)

    def _envelope_offset(self, G: Array) -> float:
        """The part of ``<G, T>`` that bounds off the origin account for."""
        blocks = [block for block in self.program.blocks if not block.gauge.homogeneous]
        return sum(block.gauge.grid_support(block.of(G)).offset for block in blocks)
