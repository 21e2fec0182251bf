"""D-K iteration, which finds dynamic scalings of the hard channels.

After Doyle, "Structured uncertainty in control system design": ``|D lft(P, K) D^-1|`` is lowered
over ``K`` by H-infinity synthesis and over ``D`` by a fit, in turn. It finds a local optimum.

A fit for a fixed ``K`` stalls well above that, since the optimal ``K`` leaves the gain flat, and
any change of ``D`` alone raises it somewhere. So the fit may change the loop too, by a Youla
parameter with a few fixed poles. That change is dropped, and the next synthesis does it better.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

from robustl1.engines.randomized.dynamic_scalings import Scalings, scaled_plant
from robustl1.engines.riccati import RiccatiProblem, hinf_score, minimize_hinf
from robustl1.runtime.budget import OutOfTime
from robustl1.search import Candidate, Engine, Outcome, Score, Standing, subsearch
from robustl1.systems.bilinear import bilinear
from robustl1.systems.blocks import RealParameter, Structure
from robustl1.systems.plant import Plant
from robustl1.systems.realization import TINY, Array, Realization

# Shares of gamma. Below the first there is room enough for the soft design; below the second,
# more room is not worth more states in the controller.
_AMPLE, _ENOUGH = 0.7, 0.9
# The orders of the scalings, and the most rounds at each. One that keeps this share has stalled.
_ORDERS, _ROUNDS, _STALLED = (0, 1, 2, 4), 12, 0.99
# The gap of a K step. The next D step changes the problem by more than that.
_STEP_TOL = 0.01
# Limits on the logarithms of a gain and of a damping, which keep a scaling well conditioned.
_LOG_GAIN, _LOG_DAMPING = (-20.0, 20.0), (-4.0, 8.0)
# The powers of the soft maximum. A low one finds the way, and a high one the peak.
_LOW_POWER, _HIGH_POWER = 8.0, 100.0
# The Youla parameter of a fit has so many poles, and its derivatives at most so many numbers.
_YOULA_POLES, _YOULA_ENTRIES = 20, 4_000_000
# A combination of its terms that changes the loop by less than this share is left out.
_NO_EFFECT = 1e-6
# The grid has so many points, and reaches this factor beyond the poles.
_GRID_POINTS, _GRID_MARGIN = 120, 30
# A pole this much slower than the fastest is an integrator.
_INTEGRATOR = 1e-7
# Each fit of the scalings is rough, since the next controller changes the problem.
_FIT_OPTIONS = {"maxiter": 80, "ftol": 1e-6, "maxcor": 30}


@dataclass(frozen=True)
class _ScalingFamily:
    """Scalar scalings, each a gain times sections of degree 1 or 2 in ``s``, by their logarithms.

    A row of ``logs`` holds the gain, and then the numerator and the denominator: each a corner
    frequency for the order 1, or pairs of a frequency and a damping.
    """

    logs: Array

    @property
    def order(self) -> int:
        return self.logs.shape[1] // 2

    def raised(self, order: int, corner: float) -> "_ScalingFamily":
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
        return _ScalingFamily(np.hstack([gains, *halves]))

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


def _scaling_counts(structure: Structure) -> list[int]:
    return [b.rows if isinstance(b, RealParameter) else 1 for b in structure.blocks]


def needs_scalings(structure: Structure) -> bool:
    """Whether scalings can change the hard norm. A single scalar one cancels."""
    return sum(_scaling_counts(structure)) > 1


class _Iteration:
    """D-K iteration. Each channel of a repeated real parameter gets a scaling of its own."""

    def __init__(self, hard: Plant, structure: Structure) -> None:
        self.hard, self.structure = hard, structure
        self.counts = _scaling_counts(structure)
        pairs = list(zip(structure.blocks, self.counts, strict=True))
        owners = np.eye(sum(self.counts))
        #: Which scaling each channel of z, and of w, belongs to.
        self.z = np.repeat(owners, [b.cols // n for b, n in pairs for _ in range(n)], axis=0)
        self.w = np.repeat(owners, [b.rows // n for b, n in pairs for _ in range(n)], axis=0)

    def scalings(self, factors: _ScalingFamily) -> Scalings:
        """One system a block. Only ratios matter, so the last scaling is 1."""
        parts = iter([*factors.systems(self.hard.discrete), Realization.static(1.0)])
        return tuple(Realization.diagonal(*(next(parts) for _ in range(n))) for n in self.counts)

    def grid(self, loop: Realization) -> Array:
        """Rates that cover the plant and every resonance; ``tan(angle / 2)`` in discrete time."""
        own, closed = self.hard.system.poles, loop.poles
        if self.hard.discrete:
            own, closed = ((p[p != -1] - 1) / (p[p != -1] + 1) for p in (own, closed))
        rates = np.abs(np.append(own, closed))
        rates = rates[rates > _INTEGRATOR * rates.max(initial=0.0)] if rates.any() else np.ones(1)
        resonances = closed.imag[closed.imag > np.abs(closed.real)]
        ends = rates.min() / _GRID_MARGIN, rates.max() * _GRID_MARGIN
        return np.append(np.geomspace(*ends, _GRID_POINTS), resonances)

    def changes(self, K: Realization, rates: Array, left: Array, right: Array) -> Array:
        """Changes of the loop that a controller can make, orthonormal once they are scaled."""
        hard, s = self.hard, 1j * rates
        points = (1 + s) / (1 - s) if hard.discrete else s
        (nz, nw), P, gains = (hard.nz, hard.nw), hard.system.evaluate(points), K.evaluate(points)
        from_u = P[:, :nz, nw:] @ np.linalg.inv(np.eye(hard.ncon) - gains @ P[:, nz:, nw:])
        to_y = np.linalg.inv(np.eye(hard.nmeas) - P[:, nz:, nw:] @ gains) @ P[:, nz:, :nw]
        count = min(_YOULA_POLES, _YOULA_ENTRIES // (gains.size * nz * nw))
        corners = np.geomspace(rates.min(), rates.max(), count)[:, None]
        # Each term is a band between two corners, so that terms hardly overlap.
        terms = np.diff(corners / (s + corners), axis=0, prepend=0)
        found = np.einsum("kf,fia,fbj->kabfij", terms, from_u, to_y).reshape(-1, len(s), nz, nw)
        found = np.where(np.isfinite(found), found, 0.0)
        scaled = np.ascontiguousarray(found * left[:, :, None] / right[:, None])
        rows = scaled.reshape(len(found), len(s) * nz * nw).view(float)
        lengths = np.linalg.norm(rows, axis=1, keepdims=True) + TINY
        squares, vectors = np.linalg.eigh((rows / lengths) @ (rows / lengths).T)
        kept = squares > _NO_EFFECT**2 * squares.max(initial=0.0)
        return np.tensordot((vectors[:, kept] / np.sqrt(squares[kept]) / lengths).T, found, 1)

    def fit(
        self, factors: _ScalingFamily, K: Realization, order: int, limits: Array
    ) -> _ScalingFamily:
        """Fit the scalings to a loop, by descent on a soft maximum of its scaled gain."""
        loop = self.hard.system.lft(K)
        rates = self.grid(loop)
        T = loop.evaluate((1 + 1j * rates) / (1 - 1j * rates) if self.hard.discrete else 1j * rates)
        starts = [factors]
        if order > factors.order:
            starts = [factors.raised(order, c) for c in np.linspace(limits[0], limits[1], 7)[2:-2]]
        shape = starts[0].logs.shape
        low, high = np.full(shape, limits[0]), np.full(shape, limits[1])
        low[:, 0], high[:, 0] = _LOG_GAIN
        if order > 1:
            low[:, 2::2], high[:, 2::2] = _LOG_DAMPING

        def sides(logs: Array) -> tuple[Array, Array, Array]:
            magnitudes, slopes = _ScalingFamily(logs).magnitudes(rates)
            left, right = (np.exp(side[:, :-1] @ magnitudes).T for side in (self.z, self.w))
            return left, right, slopes

        left, right, _ = sides(factors.logs)
        peak = np.linalg.norm(left[:, :, None] * T / right[:, None], 2, axis=(1, 2)).max()
        changes = self.changes(K, rates, left, right).reshape(-1, T.size) * peak * len(rates) ** 0.5

        def objective(x: Array, power: float) -> tuple[float, Array]:
            left, right, slopes = sides(x[: low.size].reshape(shape))
            scales = left[:, :, None] / right[:, None]
            moved = T + (x[low.size :] @ changes).reshape(T.shape)
            U, values, V = np.linalg.svd(scales * moved, full_matrices=False)
            exponents = power * np.log(values + TINY)
            weights = np.exp(exponents - exponents.max())
            total = weights.sum()
            weights /= total
            pull = np.einsum("fik,fk->fi", np.abs(U) ** 2, weights) @ self.z
            pull -= np.einsum("fkj,fk->fj", np.abs(V) ** 2, weights) @ self.w
            steepest = scales * ((U * (weights / (values + TINY))[:, None]) @ V).conj()
            gradient = np.einsum("gpf,fg->gp", slopes, pull[:, :-1]), changes @ steepest.ravel()
            return (exponents.max() + np.log(total)) / power, np.append(*gradient).real

        def descend(x: Array, power: float) -> Any:
            free = np.full(len(changes), np.inf)
            bounds = scipy.optimize.Bounds(np.append(low, -free), np.append(high, free))
            return scipy.optimize.minimize(
                objective,
                np.clip(x, bounds.lb, bounds.ub),
                args=(power,),
                method="L-BFGS-B",
                jac=True,
                bounds=bounds,
                options=_FIT_OPTIONS,
            )

        begun = (np.append(start.logs, np.zeros(len(changes))) for start in starts)
        best = min((descend(x, _LOW_POWER) for x in begun), key=lambda found: found.fun)
        return _ScalingFamily(descend(best.x, _HIGH_POWER).x[: low.size].reshape(shape))

    def synthesize(self, factors: _ScalingFamily, standing: Standing) -> Engine[Outcome]:
        """The K step, in half of the time that is left. Its design is offered with its scalings."""
        scalings = self.scalings(factors)
        plant = scaled_plant(self.hard, self.structure, scalings)
        engine, verify = partial(minimize_hinf, RiccatiProblem(plant)), partial(hinf_score, plant)
        budget = standing.budget.share(0.5)
        step = yield from subsearch("D-K iteration", engine, verify, tol=_STEP_TOL, budget=budget)
        if step.best is not None:
            yield Candidate(step.best.controller, (scalings, step.best.value))
        return step


def dk_score(candidate: Candidate) -> Score:
    """The verifier of `dk_iteration`. The K step has verified the scaled norm already."""
    scalings, norm = candidate.origin
    return Score(max(norm, math.ulp(0.0)), scalings)


def dk_iteration(
    hard: Plant,
    structure: Structure,
    gamma: float,
    standing: Standing,
    *,
    target: float = 0.0,
    highest: int = _ORDERS[-1],
) -> Engine[None]:
    """Look for scalings of the lowest order that leave room below ``gamma``.

    Once ``gamma`` is met, half of the time is left for the soft design. With ``gamma = 0``, it
    goes on to ``target``, or until scalings of the ``highest`` order stall.
    """
    iteration, budget = _Iteration(hard, structure), standing.budget
    factors = _ScalingFamily(np.zeros((sum(iteration.counts) - 1, 1)))
    limits = np.log(np.sort(iteration.grid(hard.system))[[0, -1]])
    step = yield from iteration.synthesize(factors, standing)
    found, cut = step.design(), step.stopped
    for order in (order for order in _ORDERS if order <= highest):
        for count in range(_ROUNDS):
            if standing.upper <= max(_AMPLE * gamma, target):
                return
            if standing.upper < gamma and budget.elapsed > budget.remaining:
                raise OutOfTime
            budget.checkpoint()
            factors, before = iteration.fit(factors, found.controller, order, limits), found.value
            step = yield from iteration.synthesize(factors, standing)
            if step.best is None:
                return
            found, cut = step.best, cut or step.stopped
            if count and found.value > _STALLED * before:
                break
        if found.value <= _ENOUGH * gamma:
            break
    if cut:  # a step that was cut short looks like a stall
        raise OutOfTime
