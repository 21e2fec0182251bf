"""One splitting iteration with its best iterates, on a window that grows."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustl1.certificates.duality import Factors
from robustl1.runtime.search import relative_gap
from robustl1.solvers.splitting import Estimate, RowProgram, Splitting
from robustl1.solvers.window import ModelWindow, Window, periodic
from robustl1.systems.realization import Array, Realization

#: The most samples, over all channels, that a window holds. It keeps a search within 2 GB.
MAX_WINDOW = 1 << 23
# Below this many samples, the cost of a step is mostly that of calling numpy.
_SMALL_WINDOW = 6000


@dataclass
class WarmStart:
    """Where the last of a series of similar problems ended."""

    Q: Array | None = None
    G: Array | None = None
    step: float | None = None


class Formulation(NamedTuple):
    """A program for the loop of some factors, divided by ``unit``."""

    factors: Factors
    program: RowProgram
    unit: float


class Iterate(NamedTuple):
    """A ``Q`` or a ``G``, and its value in the window."""

    value: float
    sequence: Array


def plateau(G: Array) -> Array | None:
    """The constant on which a dual iterate has settled where ``Q`` ends, if it has.

    That happens where a steady-state gain binds. The best ``G`` then never decays.
    """
    late = G[:, :, 3 * G.shape[2] // 8 : G.shape[2] // 2]
    level = late.mean(axis=2, keepdims=True, dtype=float)
    settled = np.sum(level**2) > 0.8 * np.mean(late * late, axis=2).sum()
    return level if settled and np.abs(level).max() > 0.02 * np.abs(G).max() else None


def ramp(length: int, start: int, stop: int) -> Array:
    """Weights that fall from 1 to 0 between two samples."""
    return np.clip((stop - np.arange(length)) / (stop - start), 0.0, 1.0)


def continued(G: Array, level: Array, length: int) -> Array:
    """A dual iterate that goes on along its plateau, fading out slowly."""
    N = G.shape[2]
    longer = level * ramp(length, N // 2, length)
    longer[:, :, :N] += (G - level) * ramp(N, 3 * N // 8, N // 2)
    return longer


def first_length(factors: Factors) -> int:
    """A window in whose second half the factors have nearly died."""
    channels = factors.youla.H.D.size
    longest = max(16, MAX_WINDOW // 16 // channels)
    length, known = min(128, max(16, 1 << int(math.log2(_SMALL_WINDOW / channels + 1)))), 0
    while 2 * length <= longest:
        if length > known:
            known = min(4 * length, longest)
            sums = [np.abs(X).sum(axis=(0, 1)).cumsum() for X in factors.responses(known)]
        if all(s[length // 2] >= max(0.9 * s[length - 1], 0.5 * s[-1]) for s in sums):
            break
        length *= 2
    return length


class PrimalDualIteration:
    """The iteration on one window. Values are in the objective's own unit."""

    now: Estimate

    def __init__(
        self, formulation: Formulation, window: int | Window, tol: float, truncated: bool = False
    ) -> None:
        self.formulation, self._tol = formulation, tol
        window = window if isinstance(window, Window) else self._window(window)
        self.engine = Splitting(formulation.program, window, truncated)
        #: The best iterate that keeps the limits, and the best dual one, in this window.
        self.best: Iterate | None = None
        self.dual = Iterate(-math.inf, self.engine.window.H)
        self.iterations = 0
        #: Seconds a step.
        self.pace = 0.0

    def _window(self, length: int) -> Window:
        youla = self.formulation.factors.youla
        single = self._tol >= 1e-3 and youla.H.D.size * length > 2048
        dtype = np.float32 if single else np.float64
        return Window(youla, length, length // 2, self.formulation.unit, dtype)

    @property
    def length(self) -> int:
        """The samples in the window."""
        return self.engine.window.length

    @property
    def size(self) -> int:
        """The samples in the window, over all channels."""
        return int(self.engine.window.H.size)

    @property
    def upper(self) -> float:
        """The best feasible value, or else the current one with a charge for broken limits."""
        now, unit = self.now, self.formulation.unit
        return self.best.value if self.best else unit * (now.upper + now.price * (now.usage - 1))

    @property
    def gap(self) -> float:
        """The gap within the window."""
        return relative_gap(max(0.0, self.dual.value), self.upper)

    def advance(self) -> int:
        """Take a batch of steps, and return their number."""
        engine, unit = self.engine, self.formulation.unit
        count = min(max(8, engine.iterations // 12), 50, max(2, 2 * MAX_WINDOW // self.size))
        began = time.perf_counter()
        now = self.now = engine.run(count)
        self.pace = (time.perf_counter() - began) / count
        self.iterations += count
        if now.usage <= 1 - 0.3 * engine.margin and now.upper * unit < (self.best or [np.inf])[0]:
            self.best = Iterate(now.upper * unit, now.Q)
        if now.lower * unit > self.dual.value:
            self.dual = Iterate(now.lower * unit, now.G)
        if now.usage and not engine.truncated:
            # Tighten the limits by as much as costs a fraction of the gap.
            wanted = 0.25 * max(self._tol, min(self.gap, 0.1) / 2)
            engine.margin = wanted / max(now.price / (now.upper or 1.0), 0.3)
        return count

    @property
    def horizon_too_short(self) -> bool:
        """Whether the response clearly wants more room than the window has."""
        now, N = self.now, self.length
        upper, usage = self.formulation.program.values(now.T[:, :, : 3 * N // 4])
        late = now.upper - upper + now.price * (now.usage - usage)
        if late > 0.1 * max(self.gap, self._tol) * now.upper:
            return True
        # A dual iterate that is cut off makes a poor certificate, and small windows are cheap.
        if self.size > _SMALL_WINDOW or self.gap > 0.1:
            return False
        edge = np.abs(now.G[:, :, 7 * N // 16 : N // 2]).max() / (np.abs(now.G).max() or 1.0)
        return bool(edge > 0.2) and plateau(now.G) is None

    def distrust(self) -> None:
        """Charge more for stray dual weight, after a proof fell short of the estimate."""
        self.engine.stray_price *= 3
        self.dual = Iterate(-math.inf, self.dual.sequence)

    def start_from(self, Q: Array, G: Array, step: float | None) -> None:
        """Go on from another iterate, in this window."""
        self.engine.move_to(self.engine.window, Q, G, step)

    def grow(self) -> None:
        """Double the window."""
        G, N = self.now.G, self.length
        if self.engine.truncated:  # keep the start, and stretch the way in which G ends
            level = G[:, :, N // 8 : N // 4].mean(axis=2, keepdims=True)
            if np.sum(level**2) > 0.5 * np.mean(G[:, :, N // 8 : N // 4] ** 2, axis=2).sum():
                G = np.concatenate([G[:, :, : N // 4], G[:, :, N // 4 :].repeat(3, axis=2)], axis=2)
        elif (level := plateau(G)) is not None:
            middle = np.broadcast_to(level.astype(G.dtype), (*G.shape[:2], N // 2))
            G = np.concatenate([G[:, :, : 7 * N // 16], middle, G[:, :, 7 * N // 16 :]], axis=2)
        self.engine.move_to(self._window(2 * N), self.now.Q, G)
        self.best, self.dual, self.pace = None, Iterate(-math.inf, G), 2 * self.pace

    def relaxation(self) -> PrimalDualIteration:
        """The truncated problem, started here, with room for the whole dual iterate."""
        G = self.dual.sequence
        length = self.length * (2 if 2 * self.size <= MAX_WINDOW else 1)
        track = PrimalDualIteration(self.formulation, length, self._tol, truncated=True)
        if (level := plateau(G)) is not None:
            G = continued(G, level, self.length)
        track.start_from(
            self.now.Q, G * ramp(self.length, length // 4, length // 2), self.engine.step
        )
        track.pace = 2 * self.pace
        return track

    def refitting(self, model: Realization) -> tuple[PrimalDualIteration, ModelWindow]:
        """The problem for a ``Q`` with the poles of ``model``, started there."""
        window = ModelWindow(self.engine.window, model)
        track = PrimalDualIteration(self.formulation, window, self._tol)
        track.start_from(periodic(model, self.length), self.now.G, self.engine.step)
        track.engine.margin = self.engine.margin
        return track, window

    def values(self, Q: Realization) -> tuple[float, float]:
        """The objective and the usage of the limits that the window sees for a contractive Q."""
        window = self.engine.window
        taps = window.resized(periodic(Q, window.length), window.length)
        value, usage = self.formulation.program.values(window.H + window.forward(taps))
        return value * self.formulation.unit, usage
