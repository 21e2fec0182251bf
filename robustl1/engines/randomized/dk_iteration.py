"""D-K iteration, which finds dynamic scalings of the hard channels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import logsumexp, softmax

from robustl1.engines.randomized.dynamic_scalings import Scalings, scaled_plant
from robustl1.engines.riccati.problem import RiccatiProblem
from robustl1.engines.riccati.search import Candidate, optimum
from robustl1.errors import SolverError
from robustl1.runtime.search import Search
from robustl1.systems.bilinear import bilinear
from robustl1.systems.blocks import RealParameter, Structure
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

# Shares of gamma. Below the first there is room enough for the soft design; below the second,
# more room is not worth more states in the controller.
_AMPLE, _ENOUGH = 0.7, 0.9
_ORDERS = 0, 1, 2, 4
_ROUNDS = 12


@dataclass(frozen=True)
class _Factors:
    """Scalar scalings, each a gain times sections of degree 1 or 2 in ``s``, by their logarithms.

    A row of ``logs`` holds the gain, and then the numerator and the denominator: each a corner
    frequency for the order 1, or pairs of a frequency and a damping.
    """

    logs: Array

    @property
    def order(self) -> int:
        return self.logs.shape[1] // 2

    def raised(self, order: int, corner: float) -> "_Factors":
        """The same scalings with more poles and zeros, which cancel at first."""
        gains, halves = self.logs[:, :1], np.hsplit(self.logs[:, 1:], 2)
        if self.order == 0:
            halves = [np.full_like(gains, corner)] * 2
        elif order == 2:
            halves = [
                np.hstack([(h + corner) / 2, np.log(np.cosh((h - corner) / 2))]) for h in halves
            ]
        else:
            halves = [np.hstack([h, np.full_like(gains, corner), 0 * gains - 1]) for h in halves]
        return _Factors(np.hstack([gains, *halves]))

    def magnitudes(self, rates: Array) -> tuple[Array, Array]:
        """``log |d|`` as ``(scalings, rates)``, and its derivatives along a middle axis."""
        roots, s = self.logs[:, 1:, None], 1j * rates
        slopes = np.ones((*self.logs.shape, len(rates)))
        if self.order == 1:
            values = s + np.exp(roots)
            slopes[:, 1:] = (np.exp(roots) / values).real
        else:
            corner, damping = np.exp(roots[:, ::2]), np.exp(roots[:, 1::2])
            middle = 2 * damping * corner * s
            values = s**2 + middle + corner**2
            slopes[:, 1::2] = ((middle + 2 * corner**2) / values).real
            slopes[:, 2::2] = (middle / values).real
        slopes[:, 1 + self.order :] *= -1
        above, below = np.split(np.log(np.abs(values)), 2, axis=1)
        return self.logs[:, :1] + (above - below).sum(axis=1), slopes

    def systems(self, discrete: bool) -> list[Realization]:
        found = []
        for gain, *roots in np.exp(self.logs):
            D = Realization.static(gain)
            if self.order == 1:
                zero, pole = roots
                D = Realization(*(np.array([[v]]) for v in (-pole, 1.0, zero - pole, 1.0))) @ D
            sections = np.reshape(roots if self.order > 1 else [], (2, self.order // 2, 2))
            for (a, p), (b, q) in zip(*sections, strict=True):
                A, C = [[0, b], [-b, -2 * q * b]], [[(a * a - b * b) / b, 2 * (p * a - q * b)]]
                D = Realization(np.array(A), np.eye(2, 1, -1), np.array(C), np.eye(1)) @ D
            found.append(bilinear(D, to_discrete=True) if discrete else D)
        return found


class _Iteration:
    """D-K iteration. Each channel of a repeated real parameter gets a scaling of its own."""

    def __init__(self, hard: Plant, structure: Structure) -> None:
        self.hard, self.structure = hard, structure
        self.counts = [b.rows if isinstance(b, RealParameter) else 1 for b in structure.blocks]
        pairs = list(zip(structure.blocks, self.counts, strict=True))
        owners = np.eye(sum(self.counts))
        #: Which scaling each channel of z, and of w, belongs to.
        self.z = np.repeat(owners, [b.cols // n for b, n in pairs for _ in range(n)], axis=0)
        self.w = np.repeat(owners, [b.rows // n for b, n in pairs for _ in range(n)], axis=0)

    def scalings(self, factors: _Factors) -> Scalings:
        """One system a block. Only ratios matter, so the last scaling is 1."""
        parts = iter([*factors.systems(self.hard.discrete), Realization.static(1.0)])
        return tuple(Realization.diagonal(*(next(parts) for _ in range(n))) for n in self.counts)

    def grid(self, loop: Realization) -> Array:
        """Rates that cover the plant and every resonance; ``tan(angle / 2)`` in discrete time."""
        own, closed = self.hard.system.poles, loop.poles
        if self.hard.discrete:
            own, closed = ((p[p != -1] - 1) / (p[p != -1] + 1) for p in (own, closed))
        rates = np.abs(np.append(own, closed))
        rates = rates[rates > 1e-7 * rates.max(initial=0.0)] if rates.any() else np.ones(1)
        resonances = closed.imag[closed.imag > np.abs(closed.real)]
        return np.append(np.geomspace(rates.min() / 30, rates.max() * 30, 120), resonances)

    def fit(self, factors: _Factors, K: Realization, order: int, limits: Array) -> _Factors:
        """Fit the scalings to a loop, by descent on a soft maximum of its scaled gain."""
        loop = self.hard.system.lft(K)
        rates = self.grid(loop)
        T = loop.evaluate((1 + 1j * rates) / (1 - 1j * rates) if self.hard.discrete else 1j * rates)
        starts = [factors]
        if order > factors.order:
            starts = [factors.raised(order, c) for c in np.linspace(limits[0], limits[1], 7)[2:-2]]
        shape = starts[0].logs.shape
        low, high = np.full(shape, limits[0]), np.full(shape, limits[1])
        low[:, 0], high[:, 0] = -20.0, 20.0
        if order > 1:
            low[:, 2::2], high[:, 2::2] = -4.0, 8.0

        def objective(logs: Array, power: float) -> tuple[float, Array]:
            magnitudes, slopes = _Factors(logs.reshape(shape)).magnitudes(rates)
            left, right = (np.exp(side[:, :-1] @ magnitudes).T for side in (self.z, self.w))
            U, values, V = np.linalg.svd(left[:, :, None] * T / right[:, None], full_matrices=False)
            exponents = power * np.log(values + 1e-300)
            weights = softmax(exponents)
            pull = np.einsum("fik,fk->fi", np.abs(U) ** 2, weights) @ self.z
            pull -= np.einsum("fkj,fk->fj", np.abs(V) ** 2, weights) @ self.w
            return logsumexp(exponents) / power, np.einsum(
                "gpf,fg->gp", slopes, pull[:, :-1]
            ).ravel()

        def descend(logs: Array, power: float) -> Any:
            bounds = scipy.optimize.Bounds(low.ravel(), high.ravel())
            return scipy.optimize.minimize(
                objective,
                np.clip(logs.ravel(), bounds.lb, bounds.ub),
                args=(power,),
                method="L-BFGS-B",
                jac=True,
                bounds=bounds,
                options={"maxiter": 40, "ftol": 1e-5},
            )

        # A low power also lowers the gain away from the peak, which is what lets K improve.
        best = min((descend(start.logs, 4.0) for start in starts), key=lambda found: found.fun)
        return _Factors(descend(best.x, 24.0).x.reshape(shape))

    def rounds(
        self, factors: _Factors, enough: float, search: Search
    ) -> Iterator[tuple[_Factors, float]]:
        """Scalings and the norm that they reach. The order rises on a stall above ``enough``."""

        def synthesize() -> Candidate:
            plant = scaled_plant(self.hard, self.structure, self.scalings(factors))
            spare = search.remaining / 2
            found = optimum(RiccatiProblem(plant), 0.02, spare)[0]
            if search.remaining < 1.25 * spare:
                search.stopped = "time_limit"  # a step that was cut short looks like a stall
            return found

        found = synthesize()
        yield factors, found.gain
        limits = np.log(np.sort(self.grid(self.hard.system))[[0, -1]])
        for order in _ORDERS:
            for step in range(_ROUNDS):
                factors, before = self.fit(factors, found.controller, order, limits), found.gain
                try:
                    found = synthesize()
                except SolverError:
                    return
                yield factors, found.gain
                if step and found.gain > 0.99 * before:
                    break
            if found.gain <= enough:
                return


def fit_scalings(hard: Plant, structure: Structure, gamma: float, search: Search) -> Scalings:
    """Scalings of the lowest order that leave room below ``gamma``, or the best that were found.

    Once ``gamma`` is met, half of the time is left for the soft design.
    """
    iteration = _Iteration(hard, structure)
    best, least = _Factors(np.zeros((sum(iteration.counts) - 1, 1))), math.inf
    with search:
        for factors, gain in (
            iteration.rounds(best, _ENOUGH * gamma, search) if best.logs.size else ()
        ):
            if gain < least:
                best, least = factors, gain
            if least <= _AMPLE * gamma:
                break
            search.checkpoint(min(search.time_limit, 1e300) / 2 if least < gamma else 0.0)
    return iteration.scalings(best)
