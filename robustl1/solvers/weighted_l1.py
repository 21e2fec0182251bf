"""The least weighted sum of the l1 norms of a loop's channels, for many weights in turn.

This is the finite program of Khammash, "A new approach to the solution of the l1 control problem:
the scaled-Q method": minimize ``sum W[i, j] |H + U Q V|[i, j]`` over some samples, for a bounded Q.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from robustl1.certificates.duality import Affine, Factors, Inequality
from robustl1.certificates.subspace import ROUNDING
from robustl1.runtime import options
from robustl1.runtime.budget import Budget
from robustl1.solvers.warm_program import WarmProgram
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import channel_kernels, within_bound

# Covers the rounding errors of an inner product, so that a bound errs downward.
_ROUNDING = 1e-11
# An entry this far below the largest of its column is within a solver's tolerance.
_UNNOTICED = 1e-11
# How often a program's matrix is held, by this module and by the solver
_COPIES = 6


class WeightedOptimum(NamedTuple):
    """The best taps, and a dual sequence within the weights."""

    Q: Array
    G: Array
    #: The value of the dual, for steering a search. It trusts the solver unless Q is bounded.
    value: float
    #: What the dual proves, which is nothing unless Q is bounded.
    bound: float


def fits(factors: Factors, taps: int, samples: int) -> bool:
    """Whether a `FiniteLoop` of these sizes is within the size limit."""
    return _entries(factors, taps, samples) <= options.MAX_ENTRIES


def _check_size(factors: Factors, taps: int, samples: int, remedy: str) -> None:
    options.within_size_limit("The program", _entries(factors, taps, samples), remedy)


def _entries(factors: Factors, taps: int, samples: int) -> int:
    youla = factors.youla
    return _COPIES * math.prod((*youla.H.shape, samples, max(1, math.prod(youla.shape)), taps))


class FiniteLoop:
    """The first samples of ``H + U Q V``, flattened to ``H + M q`` for the taps ``q``.

    With ``thinning``, the samples after the last tap are that fraction of their age apart, and
    each stands for those skipped. Norms are then estimates, fit for designs but not for bounds.
    """

    def __init__(self, factors: Factors, taps: int, horizon: int, thinning: float = 0.0) -> None:
        self.factors, self.taps, self.horizon = factors, taps, horizon
        self.shape, self.q_shape = factors.youla.H.shape, (*factors.youla.shape, taps)
        if not thinning:
            _check_size(factors, taps, horizon, "Lower taps and horizon.")
        ends = [0]
        while ends[-1] < horizon:
            ends.append(min(horizon, ends[-1] + max(1, int(thinning * (ends[-1] - taps)))))
        widths = np.diff(ends)
        instants, self.samples = ends[:-1] + widths // 2, len(widths)
        _check_size(factors, taps, self.samples, "Use fewer channels, controls or measurements.")
        H, U, V = factors.responses(horizon)
        self.H = (H[:, :, instants] * widths).ravel()
        self.M = np.zeros((len(self.H), 0))
        if all(self.q_shape):
            lags = instants[:, None] - np.arange(taps)
            toeplitz = channel_kernels(U, V)[..., np.maximum(lags, 0)]
            toeplitz *= (lags >= 0) * widths[:, None]
            self.M = toeplitz.transpose(0, 1, 3, 2, 4).reshape(len(self.H), -1)

    def fold_tail(self, period: int = 2) -> None:
        """Let ``period`` more samples hold the sums of all later ones, by their time modulo it.

        Likewise for the taps, which must equal the horizon. No sum exceeds the norm of what it
        adds up, so bounds stay valid. They converge much sooner where a pole or zero lies at or
        near a point with ``z^period = 1``.
        """
        youla, size = self.factors.youla, self.horizon
        if period == 2:
            H, U, V = (
                np.array([getattr(at, name) for at in self.factors.steady]) for name in "HUV"
            )
        else:
            roots = np.exp(2j * np.pi * np.arange(period) / period)
            H, U, V = (part.evaluate(roots) for part in (youla.H, youla.U, youla.V))
        # The sums over all times of each residue, from the gains at the roots of unity
        H_sums = np.fft.ifft(H.transpose(1, 2, 0)).real
        kernel_sums = np.fft.ifft(np.einsum("pia,pbj->ijpab", U, V), axis=2).real
        kernel_sums = kernel_sums.reshape(*self.shape, period, math.prod(youla.shape))
        offset = self.H.reshape(*self.shape, size)
        M = self.M.reshape(*offset.shape, kernel_sums.shape[3], size)
        M = np.pad(M, [(0, 0)] * 4 + [(0, period)])
        M_tail = kernel_sums[:, :, (np.arange(period)[:, None] - np.arange(size + period)) % period]
        M_head, H_head = (
            np.stack([part[:, :, r::period].sum(2) for r in range(period)], 2)
            for part in (M, offset)
        )
        self.samples, self.q_shape = size + period, (*youla.shape, size + period)
        self.H = np.concatenate([offset, H_sums - H_head], axis=2).ravel()
        M = np.concatenate([M, M_tail.transpose(0, 1, 2, 4, 3) - M_head], axis=2)
        self.M = M.reshape(len(self.H), math.prod(self.q_shape))

    def norms(self, Q: Array) -> Array:
        """The l1 norm of each channel over the horizon."""
        return np.abs(self.H + self.M @ Q.ravel()).reshape(*self.shape, -1).sum(axis=2)

    @cached_property
    def tap_scales(self) -> Array:
        """For each tap, the largest effect of its entry of Q. It takes out the units of Q."""
        largest = np.abs(self.M).max(axis=0, initial=0.0).reshape(self.q_shape)
        largest = np.broadcast_to(largest.max(axis=2, keepdims=True), self.q_shape).ravel()
        return np.maximum(largest, _UNNOTICED * largest.max(initial=0.0) or 1.0)

    def sparse(self) -> scipy.sparse.csr_array:
        """``M / tap_scales``, without the entries that no solver would notice."""
        kept = np.abs(self.M) > _UNNOTICED * np.abs(self.M).max(axis=0, initial=0.0)
        return scipy.sparse.csr_array(np.where(kept, self.M / self.tap_scales, 0.0))


class WeightedL1:
    """Minimize ``sum W[i, j] |T[i, j]|_1`` over the taps of Q, with ``|Q|_1 <= q_bound``.

    The dual is solved: maximize ``<G, H> - q_bound sum_a max |E[a]|`` over ``|G[i, j]| <= W[i, j]``
    with ``E = M' G``. It has few rows, and new weights change only the bounds of its variables,
    so the dual simplex method restarts from its last basis.

    With ``taps == horizon``, later taps cannot matter, and the bound holds for every Q within
    ``q_bound``, however long. With fewer taps it speaks of those taps only.

    A bound on Q that is not meant to bind can be ``soft``. ``E`` then gets a fixed allowance,
    which takes a third of the rows and of the time, and answers may exceed ``q_bound``.
    """

    def __init__(
        self, loop: FiniteLoop, q_bound: float | None, solver: str, budget: Budget, *, soft: bool
    ) -> None:
        self.loop, self.q_bound = loop, q_bound
        samples, unknowns = loop.M.shape
        self._soft = soft and unknowns > 0
        A, cost = loop.sparse().T, -loop.H
        low, high = np.zeros(unknowns), np.zeros(unknowns)
        one = scipy.sparse.eye_array(unknowns)
        if self._soft:
            A, cost = scipy.sparse.hstack([A, -one]), np.append(cost, low)
        elif q_bound is not None and unknowns:
            # The variables are [G, E, peaks], with -peaks[a] <= E[a] <= peaks[a].
            rows = loop.q_shape[0]
            scales = loop.tap_scales.reshape(rows, -1)
            tops = scales.max(axis=1, keepdims=True)
            peaks = np.repeat(np.eye(rows), unknowns // rows, axis=0) * (tops / scales).reshape(
                -1, 1
            )
            A = scipy.sparse.block_array([[A, -one, None], [None, one, peaks], [None, -one, peaks]])
            cost = np.concatenate([cost, low, q_bound * tops.ravel()])
            low, high = np.zeros(3 * unknowns), np.append(high, np.full(2 * unknowns, np.inf))
        free = np.where(np.arange(len(cost)) < samples, 0.0, np.inf)
        self._program = WarmProgram(solver, budget)
        self._program.load(cost, A, (-free, free), (low, high))

    def solve(self, weights: Array, loss: float = 0.0) -> WeightedOptimum:
        """Solve for non-negative weights, not all zero. A soft bound may cost ``loss``."""
        loop, unit, q_bound = self.loop, weights.max(), self.q_bound
        samples, unknowns = loop.M.shape
        limits = np.repeat(weights.ravel() / unit, loop.samples)
        if self._soft and q_bound:
            limits = np.append(limits, loss / unit / q_bound / loop.q_shape[0] / loop.tap_scales)
        self._program.bound_columns(-limits, limits)
        x, multipliers = self._program.solve()
        G = unit * np.clip(x[:samples], -limits[:samples], limits[:samples])
        value, bound = float(G @ loop.H), 0.0
        if q_bound is not None:
            value = bound = self._inequality(G).bound(Affine(1.0), Affine(offset=q_bound))
        Q = (multipliers[:unknowns] / loop.tap_scales).reshape(loop.q_shape)
        Q = Q if self._soft else within_bound(Q, q_bound)
        return WeightedOptimum(Q, G.reshape(*loop.shape, -1), value, bound)

    def _inequality(self, G: Array) -> Inequality:
        """``<G, T> >= value - slack * |Q|_1``, where folded samples and taps count too."""
        loop, sizes = self.loop, np.abs(G)
        E = (np.abs(G @ loop.M) + ROUNDING * sizes.sum() * loop.tap_scales).reshape(loop.q_shape)
        value = G @ loop.H - _ROUNDING * sizes @ np.abs(loop.H)
        return Inequality(float(value), float(E.max(axis=(1, 2), initial=0.0).sum()))
