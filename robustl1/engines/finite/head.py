"""The first samples of every achievable loop, with what is known of the rest.

Q gets as many taps as the horizon has samples, and every term is replaced by something that those
samples cannot overstate.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from robustl1.analysis.induced import decayed_response, dual_exponent
from robustl1.engines.finite.program import Model
from robustl1.engines.finite.refine import Refinement
from robustl1.runtime import options
from robustl1.specifications.gains import H2Term, PeakTerm
from robustl1.specifications.hinf import HinfTerm
from robustl1.specifications.terms import Term
from robustl1.systems.convolution import convolve
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import product_matrix

_MOST_FREQUENCIES, _MOST_MEANS = 12, 64
# The most rows plus columns of a matrix that gets a semidefinite cone at each of those.
_LARGEST_CONE = 6
# U and V have gains of about 1, so this much at one frequency is the rounding error of a zero.
_NO_EFFECT = 1e-10


class Cut(NamedTuple):
    """Every achievable loop has ``<G, T> >= value``, where ``G`` may outlast the horizon."""

    G: Array
    value: float


class TruncatedRelaxation(Model):
    """The first samples of every loop whose Q is of about the size of the guide's."""

    relaxed = True

    def __init__(self, guide: Refinement, horizon: int, cuts: Sequence[Cut]) -> None:
        import cvxpy as cp

        super().__init__()
        self.guide, self.family, self.horizon = guide, guide.family, horizon
        H, U, V = self.family.factors.responses(horizon)
        self.shape = H.shape
        self.used = np.unique(np.concatenate([self._channels(term) for term in guide.goal.terms]))
        self.loop = cp.Variable((len(self.used), horizon))
        self.cuts = cuts
        #: For p = 1 and 2, the p-norm that each channel has after the horizon.
        self._tails = {p: cp.Variable(self.shape[0] * self.shape[1], nonneg=True) for p in (1, 2)}
        #: The channels on which some term pays for that.
        self.paid = {
            p: [c for term in guide.goal.terms if type(term) is kind for c in self._channels(term)]
            for p, kind in ((1, PeakTerm), (2, H2Term))
        }
        lines = (self.used[:, None] * horizon + np.arange(horizon)).ravel()
        change: Any = 0.0
        self._bounds = []
        if 0 not in self.family.shape:
            Q = cp.Variable(math.prod(self.family.shape) * horizon)
            change = _sparse(product_matrix(U, V, horizon)[lines]) @ Q
            # Without a bound, a growing Q would hide unstable zeros beyond the horizon.
            radius = 2 * max(guide.energy, self.family.youla.h2_norm)
            self._bounds = [cp.norm(Q, "inf" if guide.solver == "highs" else 2) <= radius]
        if not self.family.youla.is_inner and self.paid[1]:
            self._bounds += [*self._interpolation(1.0), *self._interpolation(-1.0)]
        self._link = self.loop.flatten("C") == change + H.ravel()[lines]

    def _interpolation(self, z: float) -> list[Any]:
        """What no Q can change of ``T(z)``, and the tail that it takes to get there.

        An integrator fixes the sum of a response, however late it is made up. The first samples
        alone never show that.
        """
        import cvxpy as cp

        youla, paid = self.family.youla, np.unique(self.paid[1])
        H, U, V = (part.evaluate(z)[0].real for part in (youla.H, youla.U, youla.V))
        directions, effects, _ = np.linalg.svd(np.kron(U, V.T)[paid])
        fixed = directions[:, np.count_nonzero(effects > _NO_EFFECT) :].T
        if not len(fixed):
            return []
        rest = cp.Variable(len(paid))
        first = self.loop[self.used.searchsorted(paid)] @ z ** np.arange(self.horizon)
        return [fixed @ (first + rest - H.ravel()[paid]) == 0, cp.abs(rest) <= self._tails[1][paid]]

    def begin(self) -> None:
        """Start the program with what ties the loop to Q."""
        import cvxpy as cp

        self.constraints = [self._link, *self._bounds]
        for cut in self.cuts:
            G = cut.G.reshape(-1, cut.G.shape[2])
            now, later = G[self.used, : self.horizon], G[:, self.horizon :]
            shares = cp.Variable(len(G))  # what each channel adds to <G, T> after the horizon
            self.constraints.append(
                cp.sum(cp.multiply(now, self.loop)) + cp.sum(shares) >= cut.value
            )
            for p, paid in self.paid.items():
                if paid:
                    reach = np.linalg.norm(later[paid], dual_exponent(p), axis=1)
                    self.constraints.append(
                        shares[paid] <= cp.multiply(reach, self._tails[p][paid])
                    )

    def optimum(self) -> tuple[Array, Array]:
        """After a solve, the multiplier ``G`` and the loop ``T*``."""
        G, T = np.zeros((2, self.shape[0] * self.shape[1], self.horizon))
        G[self.used] = -np.reshape(self._link.dual_value, self.loop.shape)
        T[self.used] = self.loop.value
        return G.reshape(self.shape), T.reshape(self.shape)

    def tail_needed(self, cut: Cut) -> float:
        """About how much more tail the last optimum needs to keep a cut, relative to its size."""
        T, later = (
            self.optimum()[1],
            cut.G[:, :, self.horizon :].reshape(-1, cut.G.shape[2] - self.horizon),
        )
        reach = {p: np.linalg.norm(later, dual_exponent(p), axis=1) for p in (1, 2) if self.paid[p]}
        paid = np.min([reach[p] * self._tails[p].value for p in reach], axis=0).sum()
        missing = cut.value - np.sum(cut.G[:, :, : self.horizon] * T) - paid
        return float(missing / max(min(r.max() for r in reach.values()), 1e-300))

    def _channels(self, term: Term) -> Array:
        i, j = self.family.positions(term)
        return (i[:, None] * len(self.family.cols) + j).ravel()

    def _sizes(self, term: Term, unit: float) -> Array:
        i, j = self.family.positions(term)
        return np.outer(self.family.row_sizes[i], self.family.col_sizes[j]).ravel() / unit

    def samples(self, term: Term, unit: float) -> Any:
        """The first samples of a term's channels."""
        return (
            np.diag(self._sizes(term, unit))
            @ self.loop[self.used.searchsorted(self._channels(term))]
        )

    def tail(self, term: Term, unit: float, p: int) -> Any:
        """Unknowns for the norms after the horizon, which frequency terms and cuts force up."""
        return np.diag(self._sizes(term, unit)) @ self._tails[p][self._channels(term)]

    def frequency_peak(self, term: Any, unit: float) -> Any:
        """A level that the term cannot be below, given the first samples."""
        import cvxpy as cp

        level, grid = cp.Variable(nonneg=True), self.guide.grids[term]
        weights = self.guide.multipliers[term]
        frequencies, blocks = grid.frequencies[: len(weights)], grid.blocks[: len(weights)]
        masses = np.trace(weights, axis1=1, axis2=2).real
        active = masses > 1e-4 * masses.max()
        if masses.max() < 1e-7:
            return level
        small = grid.directions is None or sum(term.target.shape) <= _LARGEST_CONE
        if small and np.isin(self._channels(term), self.paid[1]).any():
            ranked = np.argsort(-masses)[: active.sum()]
            points = dict.fromkeys(zip(blocks[ranked], frequencies[ranked], strict=True))
            for block, frequency in list(points)[:_MOST_FREQUENCIES]:
                self._bound_at(term, unit, level, block, frequency)
        if small and term.band and term.stable and term.left.order + term.right.order == 0:
            for block in np.unique(blocks[active]):
                self._bound_means(term, unit, level, block)
        entries = term.target.D.size / len(term.blocks) * math.prod(term.shape) * self.horizon**2
        if term.band is None and term.stable and entries <= options.MAX_ENTRIES / 2:
            for block in np.unique(blocks[active]):
                chosen = active & (blocks == block)
                for width in sorted({grid.taps + 1, self.horizon // 2}):
                    signal = _test_signal(frequencies[chosen], weights[chosen], width)
                    self._bound_energy(term, unit, level, block, signal)
        return level

    def _bound_at(self, term: HinfTerm, unit: float, level: Any, block: int, w: float) -> None:
        """At one frequency, the tail changes a channel by no more than its absolute sum."""
        target = term.target.evaluate(np.exp(1j * w))[0]
        phases = np.exp(-1j * w * np.arange(self.horizon))
        self._bound_sum(term, unit, level, block, w, target, phases, {1: 1.0})

    def _bound_means(self, term: HinfTerm, unit: float, level: Any, block: int) -> None:
        """Bound means of the error under raised cosines that lie within the band.

        Unlike single frequencies, they hardly depend on the tail.
        """
        assert term.band is not None
        width = 2 * np.pi / self.horizon
        # The response is symmetric about 0 and pi, so a band goes on beyond those.
        low = term.band[0] + width * (term.band[0] > 0)
        high = term.band[1] - width * (term.band[1] < np.pi)
        target = decayed_response(term.target, 1e-12)[0]
        count = min(int(np.ceil(2 * (high - low) / width)) + 1, _MOST_MEANS) if high >= low else 0
        k = np.arange(max(self.horizon, target.shape[2]))
        x = k * width / np.pi
        window = np.sinc(x) + (np.sinc(x - 1) + np.sinc(x + 1)) / 2
        # Norms of sinc(x) / (1 - x^2) from x = 2 on, which is from the horizon on
        reach = {1: 0.027, 2: 0.014 * np.sqrt(self.horizon)}
        for w in np.linspace(low, high, count):
            phases = window * np.exp(-1j * w * k)
            mean = target @ phases[: target.shape[2]]
            self._bound_sum(term, unit, level, block, w, mean, phases[: self.horizon], reach)

    def _bound_sum(
        self,
        term: HinfTerm,
        unit: float,
        level: Any,
        block: int,
        w: float,
        target: Array,
        phases: Array,
        reach: dict[int, float],
    ) -> None:
        """Bound the error of a weighted sum of samples, whose tail adds up to ``reach`` a norm."""
        import cvxpy as cp

        rows, cols = term.blocks[block]
        left, right = (weight.evaluate(np.exp(1j * w))[0] for weight in (term.left, term.right))
        target, weights = target[rows, cols] / unit, -np.kron(left[rows], right[:, cols].T)
        change = cp.Variable((weights.shape[1], 2))
        T = self.samples(term, unit) @ np.stack([phases.real, phases.imag], axis=1) + change
        real = target.real.ravel() + weights.real @ T[:, 0] - weights.imag @ T[:, 1]
        imaginary = target.imag.ravel() + weights.imag @ T[:, 0] + weights.real @ T[:, 1]
        for p, factor in reach.items():
            self.constraints.append(cp.SOC(factor * self.tail(term, unit, p), change, axis=1))
        if min(target.shape) == 1:
            self.constraints.append(cp.SOC(level, cp.hstack([real, imaginary])))
        else:
            a, b = (part.reshape(target.shape, order="C") for part in (real, imaginary))
            self.constraints.append(cp.sigma_max(cp.bmat([[a, -b], [b, a]])) <= level)

    def _bound_energy(self, term: HinfTerm, unit: float, level: Any, block: int, v: Array) -> None:
        """The error amplifies the energy of the signal ``v`` by no more than its peak gain."""
        import cvxpy as cp

        (rows, cols), length = term.blocks[block], self.horizon
        target = term.target.select(rows, cols).impulse(length)
        left, right = (
            term.left.select(rows).impulse(length),
            term.right.select(cols=cols).impulse(length),
        )
        v = v / np.linalg.norm(v)
        if len(v) == 1:  # a vector's gain is its length, so one signal serves all of its entries
            v = np.eye(target.shape[1])[:, :, None] * v
        slopes = _sparse(product_matrix(left, convolve(right, v, length), length))
        energy = convolve(target, v, length).ravel() / unit - slopes @ self.samples(
            term, unit
        ).flatten("C")
        self.constraints.append(cp.SOC(level, energy))


def _test_signal(frequencies: Array, weights: Array, width: int) -> Array:
    """A short minimum-phase signal whose spectrum is a smoothed version of these weights.

    Of all signals with that spectrum it spends its energy first, within the horizon. It comes
    from Bauer's method: the last rows of the Cholesky factor of the matrix of moments.
    """
    window = np.sin(np.pi * np.arange(1, width + 1) / (width + 1))
    taper = np.correlate(window, window, "full")[width - 1 :]
    phases = np.exp(1j * np.outer(np.arange(width), frequencies))
    moments = np.tensordot(taper[:, None] * phases, weights, 1).real
    size, count = weights.shape[1], 2 * width
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    blocks = np.pad(moments, ((0, width), (0, 0), (0, 0)))[np.abs(lags)]
    matrix = blocks.transpose(0, 2, 1, 3).reshape(count * size, -1)  # only its lower half is read
    root = np.linalg.cholesky(matrix + 1e-5 * np.trace(moments[0]) * np.eye(len(matrix)))
    return root[-size:].reshape(size, count, size)[:, ::-1][:, :width].transpose(0, 2, 1)


def _sparse(M: Array) -> Any:
    """Without the entries that are too small for a solver to notice."""
    return scipy.sparse.csr_array(M * (np.abs(M) > 1e-11 * np.abs(M).max()))
