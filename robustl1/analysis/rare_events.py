"""Importance sampling of the event that a filtered random disturbance exceeds a level.

For each sign and instant, exponential tilting makes the level the mean of the output there.
Disturbances are drawn from a mixture of all these laws and the plain one, and weighted by the
density of the whole mixture. So the estimate is unbiased, a path that fails at several instants
counts once, and the weight of a failure is at most the Chernoff bound of the event.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.signal
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from robustl1.analysis.disturbance import Law
from robustl1.systems.realization import TINY, Array

_BATCH_DRAWS = 1 << 17


@dataclass(frozen=True, eq=False)
class _TiltedLaws:
    """The tilted laws for one sign."""

    strength: float
    #: The tilt of the sample that lies this far before the instant of failure.
    tilts: Array
    #: The log of the Chernoff bound at each instant; ``-inf`` where no failure is possible.
    log_bounds: Array


@dataclass(frozen=True, eq=False)
class Exceedance:
    """The event that ``sign * (response * d) > level`` for one of the ``signs``.

    It is watched at the ``duration`` first samples from rest or, without one, at one instant of
    the steady state.
    """

    response: Array
    level: float
    signs: tuple[int, ...]
    duration: int | None
    law: Law

    @property
    def length(self) -> int:
        """The number of samples of one disturbance."""
        return self.duration or len(self.response)

    def _at_instants(self, terms: Array) -> Array:
        """Sum the terms that each watched instant has seen."""
        sums = terms.cumsum()
        if self.duration is None:
            return sums[-1:]
        return np.pad(sums, (0, self.duration - len(sums)), mode="edge")

    def possible(self, sign: int) -> Array:
        """Whether the level can be exceeded, at each watched instant."""
        reach = np.outer(sign * self.response, self.law.support).max(axis=1)
        return self._at_instants(reach) > self.level

    @cached_property
    def _kernel(self) -> Array:
        """The response, rounded to a few values if each needs a large table."""
        if len(self.law.masses) == 2:
            return self.response
        top = np.abs(self.response).max()
        return (
            np.sign(self.response)
            * top
            * (np.ceil(64 * np.sqrt(np.abs(self.response) / top)) / 64) ** 2
        )

    def _side(self, sign: int) -> _TiltedLaws:
        values, index = np.unique(sign * self._kernel, return_inverse=True)
        totals = np.bincount(index, sign * self.response)
        unit = np.abs(values).max() * np.sqrt(self.law.masses @ self.law.centres**2) + TINY
        low, high = -25.0, 25.0
        for _ in range(16):
            middle = (low + high) / 2
            means = self.law.tilted(math.exp(middle) / unit * values)[0] @ self.law.centres
            low, high = (middle, high) if totals @ means < self.level else (low, middle)
        strength = math.exp(low) / unit
        logs = self._at_instants(self.law.tilted(strength * values)[1][index])
        bounds = np.where(self.possible(sign), logs - strength * self.level, -np.inf)
        return _TiltedLaws(sign * strength, strength * values[index], bounds)

    def _outputs(self, kernel: Array, paths: Array) -> Array:
        if self.duration is None:
            return (paths @ kernel[::-1])[:, None]
        return scipy.signal.fftconvolve(paths, kernel[None], axes=1)[:, : self.duration]

    def weigh(self, samples: int, rng: np.random.Generator) -> tuple[float, float, float]:
        """The sum of the weights of the failures, that of their squares, and the largest.

        Without a failure, the largest is what one could have weighed.
        """
        sides = [self._side(sign) for sign in self.signs if self.possible(sign).any()]
        log_bounds = np.stack([side.log_bounds for side in sides])
        log_total = float(scipy.special.logsumexp(log_bounds))
        # Plain draws serve a common event best, and keep every weight bounded.
        plain = float(np.clip(math.exp(min(log_total, 5.0)) / 10, 0.1, 0.9))
        chances = np.append((1 - plain) * np.exp(log_bounds - log_total).ravel(), plain)
        draw = _Paths(self.law, [side.tilts for side in sides], self.length)
        total = squares = largest = 0.0
        batch = max(1, _BATCH_DRAWS // self.length)
        for done in range(0, samples, batch):
            picked = rng.choice(len(chances), min(batch, samples - done), p=chances / chances.sum())
            which, instant = np.divmod(picked, log_bounds.shape[1])
            centres, paths = draw(which, instant + self.length - log_bounds.shape[1], rng)
            outputs = self._outputs(self.response, paths)
            failed = np.any([(sign * outputs > self.level).any(axis=1) for sign in self.signs], 0)
            density = np.full(int(failed.sum()), plain)
            for side in sides if failed.any() else ():
                if self._kernel is self.response:
                    exponents = side.strength * outputs[failed]
                else:
                    exponents = self._outputs(side.tilts, centres[failed])
                exponents -= abs(side.strength) * self.level + log_total
                ratios = np.exp(np.minimum(exponents, 690.0))
                density += (1 - plain) * (ratios @ np.isfinite(side.log_bounds))
            weights = 1 / density
            total, squares = total + weights.sum(), squares + weights @ weights
            largest = max(largest, weights.max(initial=0.0))
        return total, squares, largest or math.exp(min(log_total, 0.0)) / (1 - plain)


class _Paths:
    """Draws disturbances that are tilted toward failure on one side at one instant."""

    def __init__(self, law: Law, tilts: list[Array], length: int) -> None:
        # One row of tilts a side and a last of zeros, reversed in time and padded for any instant
        padded = np.zeros((len(tilts) + 1, 2 * length - 1))
        padded[:-1, length - len(tilts[0]) : length] = np.array(tilts)[:, ::-1]
        values, index = np.unique(padded, return_inverse=True)
        self._law, self._tables = law, law.tilted(values)[0].cumsum(axis=1)
        self._rows = sliding_window_view(index.reshape(padded.shape), length, axis=1)[:, ::-1]

    def __call__(
        self, side: Array, instant: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The centres of the cells that were drawn, and the samples."""
        law, rows = self._law, self._rows[side, instant]
        chance, size = rng.random(rows.shape), len(law.masses)
        if size == 2:
            cells = (chance > self._tables[:, 0][rows]).view(np.uint8)
        else:
            # One search serves all tables, once each is shifted above the one before.
            joined = (self._tables + np.arange(len(self._tables))[:, None]).ravel()
            cells = np.clip(np.searchsorted(joined, chance + rows) - size * rows, 0, size - 1)
        centres = law.centres[cells]
        if not law.widths.any():
            return centres, centres
        return centres, centres + law.widths[cells] * (rng.random(rows.shape) - 0.5)
