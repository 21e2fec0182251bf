"""The least weighted sum of the l1 norms of a loop's channels, for many weights in turn."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from robustl1.certificates.duality import Factors
from robustl1.runtime import options
from robustl1.runtime.search import Search
from robustl1.solvers.warm_program import WarmProgram
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import channel_kernels, within_bound

# Covers the rounding errors of an inner product, so that a bound errs downward.
_ROUNDING = 1e-11
# How often a program's matrix is held, by this module and by the solver
_COPIES = 6


class Optimum(NamedTuple):
    """The best taps, a dual sequence within the weights, and the bound that it proves."""

    Q: Array
    G: Array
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

    def fold_tail(self) -> None:
        """Let two more samples hold the sums of all later even and odd ones; likewise two taps.

        For ``taps == horizon``. No sum exceeds the norm of what it adds up, so bounds stay valid.
        They converge much sooner where a pole or zero lies at or near 1 or -1.
        """
        youla, size = self.factors.youla, self.horizon
        H, U, V = (part.evaluate([1.0, -1.0]).real for part in (youla.H, youla.U, youla.V))
        # The sums over all even and all odd times, from the gains at 1 and -1
        halves = np.array([[0.5, 0.5], [0.5, -0.5]])
        H_sums = np.einsum("rp,pij->ijr", halves, H)
        kernel_sums = np.einsum("rp,pia,pbj->ijrab", halves, U, V).reshape(*self.shape, 2, -1)
        offset = self.H.reshape(*self.shape, size)
        M = self.M.reshape(*offset.shape, kernel_sums.shape[3], size)
        M = np.pad(M, [(0, 0)] * 4 + [(0, 2)])
        M_tail = kernel_sums[:, :, (np.arange(2)[:, None] - np.arange(size + 2)) % 2]
        M_tail = M_tail.transpose(0, 1, 2, 4, 3) - np.stack(
            [M[:, :, r::2].sum(2) for r in (0, 1)], 2
        )
        H_tail = H_sums - np.stack([offset[:, :, r::2].sum(2) for r in (0, 1)], 2)
        self.samples, self.q_shape = size + 2, (*youla.shape, size + 2)
        self.H = np.concatenate([offset, H_tail], axis=2).ravel()
        self.M = np.concatenate([M, M_tail], axis=2).reshape(len(self.H), math.prod(self.q_shape))

    def norms(self, Q: Array) -> Array:
        """The l1 norm of each channel over the horizon."""
        return np.abs(self.H + self.M @ Q.ravel()).reshape(*self.shape, -1).sum(axis=2)

    def sparse(self) -> scipy.sparse.csr_array:
        """``M`` without the entries that no solver would notice."""
        largest = np.abs(self.M).max(axis=0, initial=0.0)
        return scipy.sparse.csr_array(np.where(np.abs(self.M) > 1e-11 * largest, self.M, 0.0))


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
        self, loop: FiniteLoop, q_bound: float | None, solver: str, search: Search, *, soft: bool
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
            peaks = np.repeat(np.eye(rows), unknowns // rows, axis=0)
            A = scipy.sparse.block_array([[A, -one, None], [None, one, peaks], [None, -one, peaks]])
            cost = np.concatenate([cost, low, np.full(rows, q_bound)])
            low, high = np.zeros(3 * unknowns), np.append(high, np.full(2 * unknowns, np.inf))
        free = np.where(np.arange(len(cost)) < samples, 0.0, np.inf)
        self._program = WarmProgram(solver, search)
        self._program.load(cost, A, (-free, free), (low, high))

    def solve(self, weights: Array, loss: float = 0.0) -> Optimum:
        """Solve for non-negative weights, not all zero. A soft bound may cost ``loss``."""
        loop, unit, q_bound = self.loop, weights.max(), self.q_bound
        samples, unknowns = loop.M.shape
        limits = np.repeat(weights.ravel() / unit, loop.samples)
        if self._soft and q_bound:
            limits = np.append(limits, np.full(unknowns, loss / unit / q_bound / loop.q_shape[0]))
        self._program.bound_columns(-limits, limits)
        x, multipliers = self._program.solve()
        G = unit * np.clip(x[:samples], -limits[:samples], limits[:samples])
        bound = G @ loop.H - _ROUNDING * np.abs(G) @ np.abs(loop.H)
        if q_bound is not None:
            E = np.abs(G @ loop.M).reshape(loop.q_shape)
            bound -= q_bound * E.max(axis=(1, 2), initial=0.0).sum()
        Q = multipliers[:unknowns].reshape(loop.q_shape)
        return Optimum(
            Q if self._soft else within_bound(Q, q_bound), G.reshape(*loop.shape, -1), float(bound)
        )
