"""One splitting iteration with its best iterates, on a window that grows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustl1.certificates.bound import relative_gap
from robustl1.certificates.prover import Dual, ramp
from robustl1.engines.splitting import endings
from robustl1.engines.splitting.formulation import MAX_WINDOW, SMALL_WINDOW, Formulation
from robustl1.runtime.budget import Budget
from robustl1.solvers.splitting import Estimate, Splitting
from robustl1.solvers.step_sizes import StepSizes, TimeSteps, fitted_steps
from robustl1.solvers.window import ModelWindow, Window, periodic
from robustl1.systems.kautz import KautzBasis
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import feedback

# Single precision serves down to this gap, and pays from this many samples on.
_SINGLE_GAP, _SINGLE_SIZE = 1e-3, 200
# The steps between two estimates: at least, and at most. Within that, a twelfth of all so far.
_FEWEST_STEPS, _MOST_STEPS = 10, 50
# Limits are tightened by as much as costs this share of the gap.
_MARGIN_COST = 0.25
# A limit that costs less than this share of the objective is tightened as if it cost as much.
_LEAST_MULTIPLIER = 0.3
# An iterate keeps the limits if it keeps this share of the margin. Compression may use the rest.
_KEPT_MARGIN = 0.3
# Blocks are first balanced after so many steps, and then whenever the steps have doubled.
_FIRST_BALANCE = 24
# Measured on 28 problems: the iteration is fastest if other blocks want this much of the main one's
# step, and takes about twice as long if their scale is off by the second factor.
_STEP_RATIO, _WORTH_CHANGING = 0.6, 2.0
# A block's scale changes by at most this at once, and stays within these, so that the factors
# stay regular while a limit is idle.
_LARGEST_CHANGE, _BALANCES = 6.0, (0.01, 30.0)
# Step sizes are first fitted after so many steps, and in the smallest window after so many.
_FIRST_FIT, _FIT_COST = 16, 200
# New step sizes must promise to save this factor of the steps.
_WORTH_FITTING = 1.3
# After a change, such step sizes disturb the end of the loop for so many steps.
_SETTLING_STEPS = 30
# Where only the bound matters, its part of the gap is held to this share of the other.
_DUAL_SHARE = 0.15
# A window is too short if what it misses of the loop is worth this share of the gap.
_MISSED = 0.1


class WarmStart(NamedTuple):
    """Where the last of a series of similar problems ended."""

    Q: Array
    G: Array
    step: float


class Iterate(NamedTuple):
    """A ``Q`` or a ``G``, and its value in the window. A ``Q`` also uses some of the limits."""

    value: float
    sequence: Array
    usage: float = 0.0


class PrimalDualIteration:
    """The iteration on one window. Values are in the objective's own unit."""

    now: Estimate
    #: Whether the window is periodic. Only such a one has `refitting`.
    periodic = True

    def __init__(
        self,
        formulation: Formulation,
        window: int | Window,
        tol: float,
        *,
        truncated: bool = False,
    ) -> None:
        self.formulation, self.tol, self.truncated = formulation, tol, truncated
        window = window if isinstance(window, Window) else self._window(window)
        self.solver = Splitting(formulation.program, window, truncated and self.periodic)
        #: The best iterate that keeps the limits, and the best dual one, in this window.
        self.primal: Iterate | None = None
        self.dual = Iterate(-math.inf, self.solver.window.H)
        #: A Q with room within the limits. A little of it restores an iterate that is beyond them.
        self._interior: Iterate | None = None
        self.known: list[Realization] = []
        self.iterations, self._next_balance = 0, _FIRST_BALANCE
        self._last_fit = 0
        #: Seconds a step.
        self.pace = 0.0

    def _window(self, length: int) -> Window:
        youla, program = self.formulation.factors.youla, self.formulation.program
        read = None if program.covered else program.read_channels()
        return Window(
            youla, length, length // 2, self.formulation.unit, self._precision(length), read
        )

    def _precision(self, length: int) -> type:
        size = self.formulation.factors.youla.H.D.size * length
        return np.float32 if self.tol >= _SINGLE_GAP and size > _SINGLE_SIZE else np.float64

    @property
    def length(self) -> int:
        """The samples in the window."""
        return self.solver.window.length

    @property
    def size(self) -> int:
        """The samples in the window, over all channels."""
        return int(self.solver.window.H.size)

    @property
    def upper(self) -> float:
        """The best feasible value, or else the current one with a charge for broken limits."""
        now, unit = self.now, self.formulation.unit
        charged = unit * (now.upper + now.multiplier * (now.usage - 1))
        return self.primal.value if self.primal else charged

    @property
    def gap(self) -> float:
        """The gap within the window."""
        return max(0.0, relative_gap(max(0.0, self.dual.value), self.upper))

    def advance(self, budget: Budget) -> int:
        """Take a batch of steps, and return their number."""
        solver, unit = self.solver, self.formulation.unit
        count = min(max(_FEWEST_STEPS, solver.iterations // 12), _MOST_STEPS)
        count, began = min(count, max(2, 2 * MAX_WINDOW // self.size)), budget.elapsed
        if count * self.pace > budget.remaining:
            count = max(2, int(budget.remaining / self.pace))
        now = self.now = solver.run(count)
        self.pace = (budget.elapsed - began) / count
        self.iterations += count
        self._consider(Iterate(now.upper * unit, now.Q, now.usage))
        if now.lower * unit > self.dual.value:
            self.dual = Iterate(now.lower * unit, now.G)
        if solver.program.limits and not self.truncated:
            charged = now.upper + now.multiplier * max(0.0, now.usage - 1)
            gap = min(self.gap, max(0.0, relative_gap(max(0.0, now.lower), charged)), 0.1)
            multiplier = max(now.multiplier / (now.upper or 1.0), _LEAST_MULTIPLIER)
            solver.margin = _MARGIN_COST * max(self.tol, gap / 2) / multiplier
        return count

    def _consider(self, iterate: Iterate) -> None:
        allowed, inside = 1 - _KEPT_MARGIN * self.solver.margin, self._interior
        if iterate.usage <= allowed:
            if self.solver.program.limits and (
                inside is None or self._mixing_cost(iterate) < self._mixing_cost(inside)
            ):
                self._interior = iterate
        elif inside is not None and inside.usage < allowed:
            # The gains are convex in Q, so a mixture is at least as good as these numbers say.
            share = (iterate.usage - allowed) / (iterate.usage - inside.usage)
            value = iterate.value + share * (inside.value - iterate.value)
            if self.primal and value >= self.primal.value:
                return
            mixture = iterate.sequence + share * (inside.sequence - iterate.sequence)
            iterate = Iterate(value, mixture, allowed)
        else:
            return
        if self.primal is None or iterate.value < self.primal.value:
            self.primal = iterate

    def _mixing_cost(self, inside: Iterate) -> float:
        """About what a mixture with this iterate adds to the objective, for each unit of usage."""
        room = 1 - self.solver.margin - inside.usage
        return (inside.value - max(0.0, 0.99 * self.dual.value)) / room if room > 0 else math.inf

    def know(self, K: Realization) -> None:
        """Take note of a stabilizing controller, as a design or as one to mix in."""
        self.known.append(K)
        self._consider_taps(self.parameter(K))

    def _consider_taps(self, Q: Array) -> None:
        window = self.solver.window
        Q = window.resized(Q, window.taps)
        value, usage = self.solver.program.values(window.H + window.forward(Q))
        self._consider(Iterate(value * self.formulation.unit, Q, usage))

    def parameter(self, K: Realization) -> Array:
        """The taps whose loop comes closest to that of a stabilizing controller."""
        window, plant = self.solver.window, self.formulation.factors.youla.plant
        loop: Realization = feedback(plant.system, K)
        if not loop.radius < 1:  # by rounding alone, which the verified loop is free of
            loop = plant.close(K) or loop
        return window.nearest(window.sequence(loop.triangular) / self.formulation.unit)

    @property
    def horizon_too_short(self) -> bool:
        """Whether the response clearly wants more room than the window has."""
        now, N = self.now, self.length
        program, start = self.solver.program, 3 * N // 4
        # A far slower real mode wraps around to a constant, whose area the window counts rightly.
        T = now.T - now.T[:, :, start:].mean(axis=2, keepdims=True)
        early = T[:, :, :start]
        early = self.solver.window.resized(early, N) if program.two_sided else early
        whole, part = (program.largest(program.sums(X, on_grid=True)) for X in (T, early))
        late = abs(whole[0] - part[0]) + now.multiplier * abs(whole[1] - part[1])
        if self.settling:
            return False
        if self._misses(late + now.off_grid / 2):
            return True
        # A dual iterate that is cut off makes a poor certificate, and small windows are cheap.
        if self.size > SMALL_WINDOW or self.gap > 0.1:
            return False
        edge = np.abs(now.G[:, :, 7 * N // 16 : N // 2]).max() / (np.abs(now.G).max() or 1.0)
        return bool(edge > 0.2) and endings.plateau(now.G) is None

    @property
    def settling(self) -> bool:
        """Whether the long steps of a tail have yet to calm down after a change of window."""
        varied = self.solver.times is not None or not self.periodic
        return varied and self.solver.steps_here < _SETTLING_STEPS

    def has_reached(self, gap: float) -> bool:
        """Whether the window has a design within a gap. A tail's first estimates say little."""
        return bool(self.primal) and self.gap <= gap and (self.periodic or not self.settling)

    def _misses(self, value: float) -> bool:
        """Whether so much of the loop matters. Long steps make the iterate noisy."""
        noise = self.now.upper - self.now.lower if self.solver.times else 0.0
        return value > _MISSED * max(max(self.gap, self.tol) * self.now.upper, noise)

    def duals(self) -> Iterator[Dual]:
        """Versions of the best dual iterate for a proof, the cheapest first."""
        if self.truncated:
            yield endings.of_relaxation(self.dual.sequence, self.solver.program)
        else:
            yield from endings.endings(self.dual.sequence, self.solver.program)

    def taps(self, iterate: Iterate) -> tuple[Array, KautzBasis | None]:
        """The ``Q`` of an iterate, and the basis of its tail if it has one."""
        return iterate.sequence, None

    def start_bound(self, Q: Array, G: Array, before: Splitting) -> None:
        """`start_from` with short steps, at which the dual settles long before the primal side."""
        self.solver.dual_share = share = _DUAL_SHARE
        self.start_from(Q, G, before.step * share**0.5, before.times)

    def distrust(self) -> None:
        """Charge more for stray dual weight, after a proof fell short of the estimate."""
        self.solver.stray_price *= 3
        self.dual = Iterate(-math.inf, self.dual.sequence)

    def start_from(
        self, Q: Array, G: Array, step: float | None, times: TimeSteps | None = None
    ) -> None:
        """Go on from another iterate, in this window."""
        self.solver.move_to(self.solver.window, Q, G, step, times)

    def grow(self, finer: bool = False) -> None:
        """Double the window. It is as fine as can be already."""
        solver, inside = self.solver, self._interior
        if solver.truncated:
            G = endings.doubled_truncated(self.now.G, solver.program)
        else:
            G = endings.doubled(self.now.G, solver.program)
        solver.move_to(self._window(2 * self.length), self.now.Q, G, times=solver.times)
        self.primal, self.dual, self.pace = None, Iterate(-math.inf, G), 2 * self.pace
        self._interior = None
        for Q in [*map(self.parameter, self.known), *([inside.sequence] if inside else [])]:
            self._consider_taps(Q)

    def relaxation(self) -> PrimalDualIteration:
        """The truncated problem, started here, with room for the whole dual iterate."""
        program, whole, N = self.solver.program, self.dual.sequence, self.length
        length = N * (2 if 2 * self.size <= MAX_WINDOW else 1)
        relaxed = PrimalDualIteration(self.formulation, length, self.tol, truncated=True)
        G = (
            whole
            if (level := endings.plateau(whole)) is None
            else endings.continued(whole, level, N)
        )
        G = G * ramp(N, length // 4, length // 2)
        if program.two_sided:
            G = np.pad(G, ((0, 0), (0, 0), (0, length - N)))
            longer = endings.doubled(whole, program) if length > N else whole
            for block in program.blocks:
                if block.gauge.two_sided:
                    block.of(G)[:] = block.of(longer)
        relaxed.start_bound(self.now.Q, G, self.solver)
        relaxed.pace = 2 * self.pace
        return relaxed

    def balance_changes(self) -> Array | None:
        """Factors on the blocks with which each would want the same step size, if it is time.

        A block's best step is the size of its dual over the distance that its loop has to go.
        """
        stacked, now = self.formulation.stacked, self.now
        window, times = self.solver.window, self.solver.times
        count = len(stacked.gain_balances)
        if count == 1 or self.iterations < self._next_balance:
            return None
        self._next_balance = 2 * self.iterations
        moved, blocks = now.T - window.H, self.solver.program.blocks[:count]
        roots = np.sqrt(
            window.spread(np.ones(window.length) if times is None else times.at(window.instants))
        )
        weights = [np.linalg.norm(b.of(now.G) / roots) for b in blocks]
        distances = [np.linalg.norm(b.of(moved) * roots) for b in blocks]
        steps = np.array(weights, dtype=float) / (np.array(distances, dtype=float) + 1e-300)
        main = int(np.argmax(weights[: sum(map(len, stacked.sums[: stacked.minimized]))]))
        if not 0 < steps[main] < 1e100:
            return None
        changes = np.sqrt(steps / steps[main] / _STEP_RATIO).clip(
            1 / _LARGEST_CHANGE, _LARGEST_CHANGE
        )
        changes[main] = 1.0
        changes = (stacked.gain_balances * changes).clip(*_BALANCES) / stacked.gain_balances
        return changes if np.abs(np.log(changes)).max() > math.log(_WORTH_CHANGING) else None

    def rebalance(self, changes: Array) -> None:
        """Go on with the blocks multiplied by some factors, and new Youla factors."""
        self._move(self.formulation.rebalanced(changes), self.length, 1.0, self.solver.times)

    def fit_steps(self) -> bool:
        """If it is time, and worth it, go on with step sizes that suit the present iterate."""
        if self.iterations < max(_FIRST_FIT, 2 * self._last_fit, self._fit_cost):
            return False
        if not self.solver.program.separable:
            return False
        self._last_fit, solver, formulation = self.iterations, self.solver, self.formulation
        (rows, cols), (height, width) = (
            formulation.stacked.channel_weights,
            formulation.stacked.shape,
        )
        program = formulation.stacked.program(formulation.factors)
        G, T = (X[:height, :width] for X in (self.now.G, self.now.T))
        fit = fitted_steps(program, solver.window, G, T, StepSizes(rows**2, cols**2, solver.times))
        if fit is None or fit.gain < _WORTH_FITTING:
            return False
        new = formulation.reweighted(np.sqrt(fit.sizes.rows), np.sqrt(fit.sizes.cols))
        self._move(new or formulation, self.length, fit.stretch if new else 1.0, fit.sizes.times)
        return True

    @property
    def _fit_cost(self) -> float:
        """The steps after which new factors are worth their cost. Cheap steps make that many."""
        return _FIT_COST * SMALL_WINDOW / (SMALL_WINDOW + self.size) if self.periodic else 0.0

    def _move(self, new: Formulation, length: int, stretch: float, times: TimeSteps | None) -> None:
        """Go on with other factors or another window, and the step multiplied by ``stretch``."""
        old, window, solver = self.formulation, self.solver.window, self.solver
        self.formulation = new
        rows, cols = (after / before for after, before in zip(new.scales, old.scales, strict=True))
        factors = np.outer(rows, cols)[:, :, None].astype(window.dtype)
        self.solver = Splitting(new.program, fresh := self._window(length))

        def carried(Q: Array) -> Array:
            return fresh.nearest(fresh.carried((window.H + window.forward(Q)) * factors, window))

        G = fresh.carried(self.now.G * (old.unit / new.unit / factors), window, dual=True)
        self.solver.margin, self.solver.iterations = solver.margin, solver.iterations
        self.solver.dual_share = solver.dual_share
        step = stretch * solver.step * new.unit / old.unit
        self.solver.move_to(fresh, carried(self.now.Q), G, step, times)
        kept = [carried(iterate.sequence) for iterate in (self._interior, self.primal) if iterate]
        self.primal = self._interior = None
        self.dual = Iterate(-math.inf, G)
        for Q in [*map(self.parameter, self.known), *kept]:
            self._consider_taps(Q)

    def refitting(self, model: Realization) -> tuple[PrimalDualIteration, ModelWindow]:
        """The problem for a ``Q`` with the poles of ``model``, started there."""
        window = ModelWindow(self.solver.window, model)
        refit = PrimalDualIteration(self.formulation, window, self.tol)
        refit.start_from(periodic(model, self.length), self.now.G, self.solver.step)
        refit.solver.margin = self.solver.margin
        return refit, window

    def values(self, Q: Realization) -> tuple[float, float]:
        """The objective and the usage of the limits that the window sees for a contractive Q."""
        window = self.solver.window
        value, usage = self.solver.program.values(window.H + window.change(Q))
        return value * self.formulation.unit, usage
