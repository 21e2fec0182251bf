"""A lower bound for all controllers, from the first samples of the loop.

Q gets as many taps as the horizon has samples, and every term is replaced by something that those
samples cannot overstate. If ``G`` is the multiplier of ``T = H + U Q V``, every loop that keeps
the limits has ``objective >= value + <G, T - T*>``. A correction of ``G`` then makes ``<G, T>``
the same for all controllers, and the correction is charged to the bound.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from robustl1.analysis.induced import dual_exponent
from robustl1.designs.conic.family import Family, term_units
from robustl1.designs.conic.grid import bound_norms
from robustl1.designs.conic.program import Goal, Model, solve_goal
from robustl1.designs.conic.refine import Refinement
from robustl1.errors import SolverError
from robustl1.solvers.convolution import convolve
from robustl1.solvers.toeplitz import product_matrix
from robustl1.specifications.gains import PeakTerm
from robustl1.specifications.hinf import HinfTerm
from robustl1.specifications.terms import Term
from robustl1.systems.realization import Array

# What a correction leaves of the residual is rounding error. It is charged for a Q this large,
# relative to the loop, beyond which the loop itself cannot be computed to the bound's accuracy.
_LARGEST_Q = 1e8
_MOST_FREQUENCIES = 12


def lower_bound(guide: Refinement, horizon: int) -> float:
    """Bound the score of ``guide.goal`` over all controllers. The guide's optimum sets the scales."""
    assert guide.solution is not None
    goal, model = guide.goal, HeadModel(guide, horizon)
    units = term_units(goal.problem, max(guide.solution.value, guide.search.floor))
    try:
        solution = solve_goal(goal, model, units, {}, guide.solver, guide.search)
    except SolverError:
        return 0.0
    if solution is None or solution.value <= 0:
        return 0.0
    G, T = model.optimum()
    least = least_product(guide.family, solution.unit * G, _term_bounds(goal, solution.value))
    return max(0.0, solution.value - solution.error + least - solution.unit * float(np.sum(G * T)))


def _term_bounds(goal: Goal, score: float) -> dict[Term, float]:
    """How large each term can be on a loop whose score is no worse. Others need no proof."""
    bounds = {} if goal.elastic else {term: score / w for w, term in goal.problem.objective}
    for limit in goal.problem.limits:
        bound = limit.bound + (score - 1) * limit.scale * (limit in goal.elastic)
        bounds |= {term: max(bound, 0.0) / weight for weight, term in limit.terms}
    return bounds


def least_product(family: Family, G: Array, bounds: dict[Term, float]) -> float:
    """A lower bound on ``<G, T>`` over all loops whose terms are within ``bounds``."""
    known = []
    for term, value in bounds.items():
        p, bound = term.channel_bound(value)
        i, j = family.positions(term)
        sizes = np.full(G.shape[:2], np.inf)
        sizes[np.ix_(i, j)] = bound / np.outer(family.row_sizes[i], family.col_sizes[j])
        known.append((dual_exponent(p), sizes))
    covered = np.any([np.isfinite(sizes) for _, sizes in known], axis=0)
    G = np.pad(G, ((0, 0), (0, 0), (0, 2 * G.shape[2] + 256)))
    correction = _correction(family, G, covered)
    with np.errstate(invalid="ignore"):
        charges = [np.linalg.norm(correction, q, axis=2) * sizes for q, sizes in known]
    charge = float(np.fmin.reduce(charges)[covered].sum())
    value, slack = family.factors.for_bounded(G - correction)
    return value - charge - slack * _LARGEST_Q


def _correction(family: Family, G: Array, covered: Array) -> Array:
    """The least sequence in the ``covered`` channels that has the same residual as ``G``."""
    factors, mask = family.factors, covered[:, :, None]
    residual = factors.residual(G)
    if not residual.any():
        return np.zeros_like(G)
    operator = scipy.sparse.linalg.LinearOperator(
        (residual.size, G.size),
        matvec=lambda E: factors.residual(mask * E.reshape(G.shape)),
        rmatvec=lambda Q: mask * factors.change(Q.reshape(residual.shape), G.shape[2]),
        dtype=float,
    )
    enough = 1e-15 * np.linalg.norm(G) / np.linalg.norm(residual)
    steps = int(np.clip(3e7 / G.size, 50, 2000))
    found = scipy.sparse.linalg.lsqr(
        operator, residual.ravel(), atol=0, btol=enough, conlim=0, iter_lim=steps
    )
    return mask * found[0].reshape(G.shape)


class HeadModel(Model):
    """The first samples of every loop whose Q is of about the size of the guide's."""

    relaxed = True

    def __init__(self, guide: Refinement, horizon: int) -> None:
        import cvxpy as cp

        super().__init__()
        self.guide, self.family, self.horizon = guide, guide.family, horizon
        H, U, V = self.family.factors.responses(horizon)
        self.shape = H.shape
        self.used = np.unique(np.concatenate([self._channels(term) for term in guide.goal.terms]))
        self.loop = cp.Variable((len(self.used), horizon))
        self._tails: dict[int, Any] = {}
        lines = (self.used[:, None] * horizon + np.arange(horizon)).ravel()
        change: Any = 0.0
        self._bounds = []
        if 0 not in self.family.shape:
            Q = cp.Variable(math.prod(self.family.shape) * horizon)
            change = _sparse(product_matrix(U, V, horizon)[lines]) @ Q
            # Without a bound, a growing Q would hide unstable zeros beyond the horizon.
            radius = 2 * max(guide.energy, self.family.youla.energy)
            self._bounds = [cp.norm(Q, "inf" if guide.solver == "highs" else 2) <= radius]
        self._link = self.loop.flatten("C") == change + H.ravel()[lines]

    def begin(self) -> None:
        """Start the program with what ties the loop to Q."""
        self.constraints = [self._link, *self._bounds]

    def optimum(self) -> tuple[Array, Array]:
        """After a solve, the multiplier ``G`` and the loop ``T*``."""
        G, T = np.zeros((2, self.shape[0] * self.shape[1], self.horizon))
        G[self.used] = -np.reshape(self._link.dual_value, self.loop.shape)
        T[self.used] = self.loop.value
        return G.reshape(self.shape), T.reshape(self.shape)

    def _channels(self, term: Term) -> Array:
        i, j = self.family.positions(term)
        return (i[:, None] * len(self.family.cols) + j).ravel()

    def _sizes(self, term: Term, unit: float) -> Array:
        i, j = self.family.positions(term)
        return np.outer(self.family.row_sizes[i], self.family.col_sizes[j]).ravel() / unit

    def samples(self, term: Term, unit: float) -> Any:
        """The first samples of a term's channels."""
        return np.diag(self._sizes(term, unit)) @ self.loop[self.used.searchsorted(self._channels(term))]

    def tail(self, term: Term, unit: float) -> Any:
        """Unknowns for the absolute sums after the horizon, which a frequency term can force up."""
        import cvxpy as cp

        if not self.guide.grids:
            return 0.0
        tails = [self._tails.setdefault(c, cp.Variable(nonneg=True)) for c in self._channels(term)]
        return cp.multiply(self._sizes(term, unit), cp.hstack(tails))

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
        summed = [self._channels(t) for t in self.guide.goal.terms if isinstance(t, PeakTerm)]
        if summed and np.isin(self._channels(term), np.concatenate(summed)).any():
            for k in np.argsort(-masses)[: min(_MOST_FREQUENCIES, active.sum())]:
                self._bound_at(term, unit, level, blocks[k], frequencies[k])
        if term.band is None and term.stable:
            for block in np.unique(blocks[active]):
                chosen = active & (blocks == block)
                for width in sorted({grid.taps + 1, self.horizon // 2}):
                    signal = _test_signal(frequencies[chosen], weights[chosen], width)
                    self._bound_energy(term, unit, level, block, signal)
        return level

    def _bound_at(self, term: HinfTerm, unit: float, level: Any, block: int, w: float) -> None:
        """At one frequency, the tail changes a channel by no more than its absolute sum."""
        import cvxpy as cp

        rows, cols = term.blocks[block]
        target, left, right = (s.evaluate(np.exp(1j * w))[0] for s in (term.target, term.left, term.right))
        target, weights = target[rows, cols] / unit, -np.kron(left[rows], right[:, cols].T)
        change = cp.Variable((weights.shape[1], 2))
        phases = w * np.arange(self.horizon)
        T = self.samples(term, unit) @ np.stack([np.cos(phases), -np.sin(phases)], axis=1) + change
        real = target.real.ravel() + weights.real @ T[:, 0] - weights.imag @ T[:, 1]
        imaginary = target.imag.ravel() + weights.imag @ T[:, 0] + weights.real @ T[:, 1]
        self.constraints.append(cp.SOC(self.tail(term, unit), change, axis=1))
        self.constraints += bound_norms(real[None], imaginary[None], target.shape, level)

    def _bound_energy(self, term: HinfTerm, unit: float, level: Any, block: int, v: Array) -> None:
        """The error amplifies the energy of the signal ``v`` by no more than its peak gain."""
        import cvxpy as cp

        (rows, cols), length = term.blocks[block], self.horizon
        target = term.target.select(rows, cols).impulse(length)
        left, right = term.left.select(rows).impulse(length), term.right.select(cols=cols).impulse(length)
        v = v / np.linalg.norm(v)
        if len(v) == 1:  # a vector's gain is its length, so one signal serves all of its entries
            v = np.eye(target.shape[1])[:, :, None] * v
        slopes = _sparse(product_matrix(left, convolve(right, v, length), length))
        energy = convolve(target, v, length).ravel() / unit - slopes @ self.samples(term, unit).flatten("C")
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
