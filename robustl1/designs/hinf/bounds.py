"""Lower bounds on the H-infinity and H2 optima that hold for singular plants too.

They come from relaxations of the user's plant, never from a regularized one. A level counts as
refuted only on positive evidence; a Riccati solver that merely fails proves nothing.
"""

import math

import numpy as np
import scipy.linalg as sla

from robustl1.designs.hinf.problem import Problem
from robustl1.runtime.search import Search
from robustl1.systems.game import coupling, game_value, regulated, saddle
from robustl1.systems.realization import Array, Realization
from robustl1.systems.singular import Relaxation

_ACCURACY = 1e-8
# Covers the rounding errors in a bound.
_ROUND_DOWN = 1 - 1e-7


def _uncancelled_gain(side: Realization, nw: int, frequency: float) -> float:
    """The gain from ``w`` to ``z`` that no control can cancel at one frequency."""
    n = side.order if math.isfinite(frequency) else 0
    M = np.block([[side.A - 1j * frequency * np.eye(n), side.B], [side.C, side.D]]) if n else side.D
    free, forced = np.delete(M, np.s_[n : n + nw], axis=1), M[:, n : n + nw]
    rows = np.ones((len(M), 1))
    rows[:n] = (np.linalg.norm(side.C) or 1.0) / (np.linalg.norm(M[:n, :n]) or 1.0)
    sizes = np.linalg.norm(rows * free, axis=0)
    if n:
        sizes[:n] = sizes[:n].max()
    vectors, values, _ = np.linalg.svd(rows * free / np.where(sizes > 0, sizes, 1.0))
    # With [p; q] in the left null space, q' z = [p; q]' forced w whatever x and u are.
    null = rows * vectors[:, np.sum(values > 1e-14) :]
    if null.size == 0:
        return 0.0
    _, values, right = np.linalg.svd(null[n:], full_matrices=False)
    clear = values > 1e-7
    image = (right[clear] @ null.conj().T @ forced) / values[clear, None]
    return float(np.linalg.norm(image, 2)) if image.size else 0.0


def _crossings(side: Realization, nw: int, level: float) -> Array:
    """The frequencies at which the uncancelled gain may equal ``level``."""
    n, (outputs, inputs) = side.order, side.shape
    s = side.scaled(cols=np.append(np.full(nw, 1 / level), np.ones(inputs - nw)))
    J, zero = np.diag(np.arange(inputs) < nw).astype(float), np.zeros
    pencil = np.block(
        [
            [s.A, zero((n, n)), s.B, zero((n, outputs))],
            [zero((n, n)), -s.A.T, zero((n, inputs)), -s.C.T],
            [zero((inputs, n)), s.B.T, -J, s.D.T],
            [s.C, zero((outputs, n)), s.D, -np.eye(outputs)],
        ]
    )
    pencil = sla.matrix_balance(pencil, permute=False)[0]
    roots = sla.eigvals(pencil, np.diag(np.arange(len(pencil)) < 2 * n).astype(float))
    roots = roots[np.isfinite(roots)]
    return np.sort(roots.imag[(roots.imag > 0) & (np.abs(roots.real) < 1e-4 * np.abs(roots))])


def _frequency_bound(relaxation: Relaxation, nw: int, least: float, search: Search) -> float:
    """The peak of the uncancelled gain, by level sets from ``least`` upward."""
    whole, side = relaxation.whole, relaxation.side
    peak = max(_uncancelled_gain(whole, nw, f) for f in {0.0, math.inf, *relaxation.zeros})
    peak = max(peak, *(_uncancelled_gain(side, nw, f) for f in (0.0, math.inf)))
    for _ in range(30 if side.order and side.shape[0] > side.shape[1] - nw else 0):
        search.checkpoint()
        level = max(peak, least) * (1 + min(search.tol / 20, 1e-4))
        edges = _crossings(side, nw, level)
        middles = [*np.sqrt(edges[:-1] * edges[1:]), *edges[:1] / 2, *edges[-1:] * 2]
        peak = max([peak, *(_uncancelled_gain(side, nw, f) for f in middles)])
        if peak < level:
            break
    return peak


def _refuted(problem: Problem, gamma: float) -> bool:
    """Whether accurate Riccati solutions show that no controller gets below ``gamma``."""
    values = []
    for relaxation, nw in problem.relaxations:
        side = relaxation.side
        X = game_value(side, nw, gamma, False, _ACCURACY)
        if X is None:
            continue
        try:
            poles = regulated(side, nw, saddle(side, nw, gamma, X, False)).poles
        except np.linalg.LinAlgError:
            continue
        signs = np.linalg.eigvalsh(X)
        if np.any(poles.real > 0) and signs[0] < -1e-9 * signs[-1]:
            return True
        values.append(relaxation.basis @ X @ relaxation.basis.T)
    return len(values) == 2 and coupling(*values) > gamma


def hinf_bound(problem: Problem, search: Search) -> None:
    """Record the largest level that can be refuted, given a verified upper bound in ``search``."""
    noise = 1e-9 * search.upper
    if noise == 0:
        return
    with np.errstate(all="ignore"):
        peak = 0.0
        for relaxation, nw in problem.relaxations:
            peak = max(peak, _frequency_bound(relaxation, nw, max(peak, noise), search))
        low, high = max(peak, noise), search.upper
        search.record(lower=peak * _ROUND_DOWN if peak > noise else 0.0)
        step = 1 + max(min(search.tol / 20, 1e-4), 1e-9)
        while high > low * step:
            search.checkpoint()
            # Coming from above keeps the equations well conditioned.
            level = max(math.sqrt(low * high), high / 30)
            if _refuted(problem, level):
                low = level
                search.record(lower=low * _ROUND_DOWN)
            else:
                high = level


def h2_bound(problem: Problem) -> float:
    """The infimum of the H2 norm, or as much of it as can be confirmed."""
    values = []
    for relaxation, nw in problem.relaxations:
        X = game_value(relaxation.side, nw, math.inf, False, _ACCURACY)
        basis = relaxation.basis
        values.append(None if X is None else basis @ X @ basis.T)
    A, B1, B2, C1, C2, D11, D12, D21, _ = problem.model.matrices
    X, Y = values
    if X is None or Y is None:
        return 0.0
    # The cost with full information, and what the estimation error adds to it
    terms = [np.sum(B1 * (X @ B1))]
    if problem.model.discrete:
        R, S = _pseudo_inverse(D12, B2, X), _pseudo_inverse(D21.T, C2.T, Y)
        L = B2.T @ X @ A + D12.T @ C1
        M = L @ Y @ C2.T + (B2.T @ X @ B1 + D12.T @ D11) @ D21.T
        terms += [np.sum(D11**2), np.trace(R @ L @ Y @ L.T), -np.trace(R @ M @ S @ M.T)]
    else:
        terms += [2 * np.sum((X @ A) * Y), np.sum((C1 @ Y) * C1)]
    rounding = 1e-9 * np.abs(terms).sum()
    return math.sqrt(max(0.0, sum(terms) - rounding)) * _ROUND_DOWN


def _pseudo_inverse(D: Array, B: Array, X: Array) -> Array:
    """Of ``D'D + B'XB``, with a rank that does not depend on the units of the columns."""
    R = D.T @ D + B.T @ X @ B
    sizes = np.sqrt(np.sum(D**2, axis=0) + np.sum(np.abs(B) * (np.abs(X) @ np.abs(B)), axis=0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    return sla.pinvh(R / sizes / sizes[:, None], atol=1e-14, rtol=0) / sizes / sizes[:, None]
