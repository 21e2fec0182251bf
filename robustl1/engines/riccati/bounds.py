"""Lower bounds on the H-infinity and H2 optima that hold for singular plants too.

They come from relaxations of the user's plant, never from a regularized one. A level counts as
refuted only on positive evidence; a Riccati solver that merely fails proves nothing.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as sla

from robustl1.engines.riccati.problem import RiccatiProblem
from robustl1.runtime.search import Search
from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati_game import coupling, fed_back, game_value, saddle
from robustl1.systems.singular import Relaxation

Passed = Callable[[float], None]

_ACCURACY = 1e-8


def _uncancelled_gain(side: Realization, nw: int, frequency: float, rate: float) -> float:
    """The gain from ``w`` to ``z`` that no control can cancel at one frequency, rounded down.

    ``rate`` is the size of the plant's ``A``, of which this side may hold only rounding errors.
    """
    n = side.order if math.isfinite(frequency) else 0
    M = side.D
    if n:
        weight = (np.linalg.norm(side.C) or 1.0) / (rate + frequency)
        dynamics = np.hstack([side.A - 1j * frequency * np.eye(n), side.B])
        M = np.vstack([weight * dynamics, np.hstack([side.C, side.D])])
    free, forced = np.delete(M, np.s_[n : n + nw], axis=1), M[:, n : n + nw]
    sizes = np.linalg.norm(free, axis=0)
    sizes[:n] = sizes[:n].max(initial=0.0)
    vectors, values, _ = np.linalg.svd(free / np.where(sizes > 0, sizes, 1.0))
    values = values[values > 1e-14]
    # With [p; q] in the left null space, q' z = [p; q]' forced w whatever x and u are.
    null = vectors[:, len(values) :]
    if null.size == 0:
        return 0.0
    _, shares, right = np.linalg.svd(null[n:], full_matrices=False)
    image, error = right @ null.conj().T @ forced, 1e-15 / values.min(initial=1.0)
    clear = shares > 1e3 * error
    if not clear.any():
        return 0.0
    gain = np.linalg.norm(image[clear] / shares[clear, None], 2)
    return max(0.0, float(gain - error * (gain + np.linalg.norm(forced)) / shares[clear].min()))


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
    rate = float(np.linalg.norm(whole.A)) or 1.0
    peak = max(_uncancelled_gain(whole, nw, f, rate) for f in {0.0, math.inf, *relaxation.zeros})
    corners = np.quantile(np.abs(np.append(whole.poles, rate)), np.linspace(0, 1, 5)) * 1.2345
    peak = max(peak, *(_uncancelled_gain(side, nw, f, rate) for f in (0.0, *corners, math.inf)))
    for _ in range(30 if side.order and side.shape[0] > side.shape[1] - nw else 0):
        search.checkpoint()
        level = max(peak, least) * (1 + min(search.tol / 20, 1e-4))
        edges = _crossings(side, nw, level)
        middles = [*np.sqrt(edges[:-1] * edges[1:]), *edges[:1] / 2, *edges[-1:] * 2]
        peak = max([peak, *(_uncancelled_gain(side, nw, f, rate) for f in middles)])
        if peak < level:
            break
    return peak


def refuted(problem: RiccatiProblem, gamma: float) -> bool | None:
    """Whether no controller gets below ``gamma``; ``None`` without accurate Riccati solutions."""
    values = []
    for relaxation, nw in problem.relaxations:
        side = relaxation.side
        X = game_value(side, nw, gamma, False, _ACCURACY)
        if X is None:
            continue
        try:
            poles = fed_back(side, nw, saddle(side, nw, gamma, X, False).state_gain).poles
        except np.linalg.LinAlgError:
            continue
        signs = np.linalg.eigvalsh(X)
        if np.any(poles.real > 0) and signs[0] < -1e-9 * signs[-1]:
            return True
        values.append(relaxation.basis @ X @ relaxation.basis.T)
    return coupling(*values) > gamma if len(values) == 2 else None


def _round_down(bound: float, tol: float) -> float:
    """Allow for rounding errors, as generously as the tolerance permits."""
    return bound * (1 - min(max(1e-3 * tol, 1e-8), 1e-5))


def hinf_bound(problem: RiccatiProblem, search: Search, noise: float, passed: Passed) -> None:
    """Record the largest refutable level between ``noise`` and the upper bound in ``search``.

    After each step, ``passed`` hears of the lowest level so far that seems within reach.
    """
    if not search.upper > noise > 0:
        return
    with np.errstate(all="ignore"):
        peak = 0.0
        for relaxation, nw in problem.relaxations:
            peak = max(peak, _frequency_bound(relaxation, nw, max(peak, noise), search))
        search.record(lower=_round_down(peak, search.tol) if peak > noise else 0.0)
        proved = max(peak, noise)
        # An undecided level is probably too low. If that proves nothing, look below it instead.
        proved, high = _bisect(problem, search, proved, search.upper, passed, undecided=True)
        if high > proved * (1 + search.tol / 5):
            _bisect(problem, search, proved, high, passed, undecided=False)


def _bisect(
    problem: RiccatiProblem,
    search: Search,
    low: float,
    high: float,
    passed: Passed,
    *,
    undecided: bool,
) -> tuple[float, float]:
    """The largest refuted level and the final upper end. ``undecided`` is how to steer in doubt."""
    proved, step = low, 1 + max(min(search.tol / 50, 1e-4), 1e-9)
    while high > low * step:
        search.checkpoint()
        # Coming from above keeps the equations well conditioned.
        level = max(math.sqrt(low * high), high / 30)
        if verdict := refuted(problem, level):
            proved = level
            search.record(lower=_round_down(level, search.tol))
        low, high = (level, high) if (undecided if verdict is None else verdict) else (low, level)
        passed(high)
    return proved, high


def h2_bound(problem: RiccatiProblem, tol: float) -> float:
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
    x, y, a, b, c = (np.linalg.norm(M) for M in (X, Y, A, B1, C1))
    rounding = 1e-9 * np.abs(terms).sum() + 1e-14 * (x * b**2 + x * a * y + y * c**2)
    return _round_down(math.sqrt(max(0.0, sum(terms) - rounding)), tol)


def _pseudo_inverse(D: Array, B: Array, X: Array) -> Array:
    """Of ``D'D + B'XB``, with a rank that does not depend on the units of the columns."""
    R = D.T @ D + B.T @ X @ B
    sizes = np.sqrt(np.sum(D**2, axis=0) + np.sum(np.abs(B) * (np.abs(X) @ np.abs(B)), axis=0))
    sizes = np.where(sizes > 0, sizes, 1.0)
    return sla.pinvh(R / sizes / sizes[:, None], atol=1e-14, rtol=0) / sizes / sizes[:, None]
