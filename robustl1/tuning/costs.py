"""Smoothed costs for the specifications other than the peak gain."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import scipy.signal

from robustl1.analysis.budgeted_gain import saturation_levels
from robustl1.analysis.induced import Norms, dual_exponent
from robustl1.specifications.budgeted_gain import BudgetTerm
from robustl1.specifications.envelope import EnvelopeTerm
from robustl1.specifications.gains import H2Term, InducedTerm, InitialStateTerm, PeakTerm
from robustl1.specifications.hinf import HinfTerm
from robustl1.specifications.problem import Problem
from robustl1.specifications.terms import Term
from robustl1.systems.realization import TINY, Array
from robustl1.tuning.response_samples import Samples
from robustl1.tuning.smoothing import (
    PeakCost,
    PenalizedLimit,
    SmoothedCost,
    SmoothedObjective,
    SmoothedValue,
    huber_corners,
    soft_maximum,
)

Kind = TypeVar("Kind", bound=Term)

# In rad/sample. It stands for 0, because a weight may have a pole at z = 1.
_LOWEST_ANGLE = 1e-6
# The weights need a fine grid even where the loop's own response is short.
_LEAST_BINS = 512


@dataclass(frozen=True)
class _TermCost(Generic[Kind]):
    """A weighted term, which reads its own channels only."""

    term: Kind
    weight: float
    consecutive: ClassVar[bool] = False

    def emphasis(self, shape: tuple[int, int]) -> Array:
        weights = np.zeros(shape)
        weights[np.ix_(self.term.rows, self.term.cols)] = self.weight
        return weights

    def __call__(self, samples: Samples, smoothing: float) -> SmoothedValue:
        count = int(np.sum(samples.widths == 1)) if self.consecutive else len(samples.widths)
        own: Any = *np.ix_(self.term.rows, self.term.cols), slice(count)
        part = Samples(samples.values[own], samples.times[:count], samples.widths[:count])
        value, smooth, part_slopes = self._estimate(part, smoothing / self.weight)
        slopes = np.zeros_like(samples.values)
        slopes[own] = self.weight * part_slopes
        return SmoothedValue(self.weight * value, self.weight * smooth, slopes)

    def _estimate(self, samples: Samples, smoothing: float) -> SmoothedValue:
        raise NotImplementedError


class _PeakTermCost(_TermCost[Term]):
    def _estimate(self, samples: Samples, smoothing: float) -> SmoothedValue:
        return PeakCost(budgets=getattr(self.term, "budgets", None))(samples, smoothing)


class _Ellipsoid(_TermCost[BudgetTerm]):
    def _estimate(self, samples: Samples, smoothing: float) -> SmoothedValue:
        T, widths = samples.values, samples.widths
        sizes = np.abs(T)
        knees = saturation_levels(sizes, self.term.budgets, widths)[:, :, None]
        exact = np.minimum(sizes, knees + TINY) / (knees + TINY)
        # The ball rounds off abs by itself, unless the budget pays for every sample.
        corners = np.maximum(knees, huber_corners(samples, smoothing))
        worst = np.minimum(sizes / corners, 1.0)
        smooth = (worst * (sizes - (corners - knees) * worst / 2) @ widths).sum(axis=1)
        top, shares = soft_maximum(smooth, smoothing / 2)
        value = float((sizes * exact @ widths).sum(axis=1).max())
        return SmoothedValue(value, top, shares[:, None, None] * np.copysign(worst, T) * widths)


class _H2(_TermCost[H2Term]):
    def _estimate(self, samples: Samples, smoothing: float) -> SmoothedValue:
        norm = math.sqrt(np.sum(samples.values**2 @ samples.widths))
        return SmoothedValue(norm, norm, samples.values * (samples.widths / (norm + TINY)))


class _Induced(_TermCost[InducedTerm]):
    def _estimate(self, samples: Samples, smoothing: float) -> SmoothedValue:
        T, norms = samples.values, self.term.norms
        if isinstance(self.term, InitialStateTerm):
            value, smooth, slopes = _largest_norm(T.transpose(2, 0, 1), norms, smoothing)
            return SmoothedValue(value, smooth, slopes.transpose(1, 2, 0))
        widths = samples.widths ** (1 / dual_exponent(norms[0]))
        value, smooth, slopes = _largest_norm((T * widths).reshape(1, len(T), -1), norms, smoothing)
        return SmoothedValue(value, smooth, slopes.reshape(T.shape) * widths)


def _largest_norm(M: Array, norms: Norms, smoothing: float) -> SmoothedValue:
    """The largest induced norm in a stack of matrices."""
    p, r = norms
    if r < math.inf and p > 1:
        U, values, Vt = np.linalg.svd(M, full_matrices=False)
        smooth, shares = soft_maximum(values, smoothing / 2)
        return SmoothedValue(float(values.max()), smooth, U * shares[:, None] @ Vt)
    axis, exponent = (2, dual_exponent(p)) if r == math.inf else (1, r)
    sizes = np.abs(M)
    values = sizes if exponent == math.inf else np.linalg.norm(M, exponent, axis, keepdims=True)
    smooth, shares = soft_maximum(values, smoothing / 2)
    if 1 < exponent < math.inf:
        shares = shares * (sizes / (values + TINY)) ** (exponent - 1)
    return SmoothedValue(float(values.max()), smooth, shares * np.sign(M))


class _Hinf(_TermCost[HinfTerm]):
    consecutive = True

    def __init__(self, term: HinfTerm, weight: float) -> None:
        super().__init__(term, weight)
        self._filters: dict[int, tuple[Array, list[Array]]] = {}

    def _grid(self, points: int) -> tuple[Array, list[Array]]:
        """The bins of an FFT that span the band, and the target and the weights there."""
        if points not in self._filters:
            term, step = self.term, 2 * math.pi / points
            low, high = term.band or (0.0, math.pi)
            bins = np.arange(int(low / step), min(math.ceil(high / step), points // 2) + 1)
            z = np.exp(1j * np.maximum(bins * step, _LOWEST_ANGLE))
            self._filters[points] = (
                bins,
                [s.evaluate(z) for s in (term.target, term.left, term.right)],
            )
        return self._filters[points]

    def _estimate(self, samples: Samples, smoothing: float) -> SmoothedValue:
        length = len(samples.times)
        points = max(_LEAST_BINS, 2 * (length - 1))
        bins, (target, left, right) = self._grid(points)
        T = np.fft.rfft(samples.values, points)[:, :, bins].transpose(2, 0, 1)
        error = target - left @ T @ right
        if self.term.entrywise:
            value, smooth, G = _largest_norm(error, (1, math.inf), smoothing)
        elif min(error.shape[1:]) == 1:
            value, smooth, G = _largest_norm(
                error.reshape(len(bins), 1, -1), (2, math.inf), smoothing
            )
        else:
            value, smooth, G = _largest_norm(error, (2, 2), smoothing)
        G = (
            -left.conj().transpose(0, 2, 1)
            @ G.reshape(error.shape)
            @ right.conj().transpose(0, 2, 1)
        )
        spectrum = np.zeros((*self.term.shape, points), dtype=complex)
        spectrum[:, :, bins] = G.transpose(1, 2, 0)
        return SmoothedValue(value, smooth, points * np.fft.ifft(spectrum).real[:, :, :length])


class _EnvelopeCost(_TermCost[EnvelopeTerm]):
    consecutive = True

    def _estimate(self, samples: Samples, smoothing: float) -> SmoothedValue:
        term, taken = self.term, len(samples.times)
        length = taken + term.least_horizon
        signal = term.signal[None, :, :, np.minimum(np.arange(length), term.signal.shape[2] - 1)]
        response = scipy.signal.fftconvolve(samples.values[:, :, None], signal, axes=3)
        response = response[..., :length].sum(axis=1)
        lower, upper = term.bounds(length)
        excess = np.stack([response - upper, lower - response])
        smooth, shares = soft_maximum(excess, smoothing / 2)
        G = scipy.signal.fftconvolve((shares[0] - shares[1])[:, None], signal[..., ::-1], axes=3)
        return SmoothedValue(
            float(excess.max()), smooth, G[..., length - 1 :].sum(axis=2)[..., :taken]
        )


_KINDS: list[tuple[type[Term], type[_TermCost]]] = [
    (PeakTerm, _PeakTermCost),
    (H2Term, _H2),
    (InducedTerm, _Induced),
    (HinfTerm, _Hinf),
    (EnvelopeTerm, _EnvelopeCost),
]


def term_cost(weight: float, term: Term) -> SmoothedCost:
    """The cost that stands for a weighted term. Budgeted gains are kinds of peak gain."""
    if isinstance(term, BudgetTerm) and term.ellipsoid:
        return _Ellipsoid(term, weight)
    return next((cost for kind, cost in _KINDS if isinstance(term, kind)), _PeakTermCost)(
        term, weight
    )


def smoothed_problem(problem: Problem) -> SmoothedObjective:
    """The smooth stand-in for an objective and its limits."""
    return SmoothedObjective(
        tuple(term_cost(*part) for part in problem.objective),
        tuple(
            PenalizedLimit(tuple(term_cost(*part) for part in c.terms), c.bound + c.slack, c.scale)
            for c in problem.limits
        ),
        initial_states=max(problem.cols) >= problem.plant.nw,
    )
