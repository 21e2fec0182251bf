"""Lower bounds on the H-infinity and H2 optima that hold for singular plants too.

They come from relaxations of the user's plant, never from a regularized one. A level counts as
refuted only on positive evidence; a Riccati solver that merely fails proves nothing. There are
three kinds: a gain that no control cancels at some frequency (by the level sets of Boyd and
Balakrishnan), a stabilizing ``X`` that is not positive semidefinite, and ``rho(X Y) > gamma^2``.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg as sla

from robustl1.certificates.bound import ALL, NO_BOUND, Bound
from robustl1.engines.riccati.problem import RiccatiProblem
from robustl1.runtime.budget import EIGENVALUES, check_time
from robustl1.search import Standing
from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati_game import QZ_WORK, coupling, fed_back, game_value, saddle
from robustl1.systems.singular import RelaxedSide

# The relative residual of a Riccati solution that may serve as evidence.
_ACCURACY = 1e-8
# An eigenvalue of X this far below zero, against the largest, is no rounding error.
_NEGATIVE = 1e-9
# Below these shares of the open-loop gain, rounding errors could pass for a bound.
_HINF_NOISE, _H2_NOISE = 1e-8, 1e-5
# A bound is lowered by this share of tol for its rounding errors, but within these limits.
_ALLOWANCE, _LEAST_ALLOWANCE, _MOST_ALLOWANCE = 1e-3, 1e-8, 1e-5
# Bisection ends at this share of tol, but within these limits.
_RESOLUTION, _FINEST_STEP, _COARSEST_STEP = 0.02, 1e-9, 1e-4
# Levels fall by at most this factor a step. Coming from above keeps the equations well conditioned.
_STRIDE = 30
# The rounding error of a scaled matrix, and a singular value that is no more than that.
_ROUNDING, _NULL = 1e-15, 1e-14
# A direction counts once it is this many times larger than its error.
_CLEAR = 1e3
# Eigenvalues this close to the axis may be crossings. A false one only costs an evaluation.
_NEAR_AXIS = 1e-4
# From this order on, an elimination of at most this condition replaces the slow QZ algorithm.
_LARGE, _ELIMINABLE = 60, 1e6
# The level-set iteration converges quadratically, so it never needs this many steps.
_LEVEL_SETS = 30
# The relative error of a term of the H2 cost, given the accuracy of X and Y.
_TERM_ERROR = 1e-9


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
    check_time(n, 2 * EIGENVALUES)
    sizes = np.linalg.norm(free, axis=0)
    sizes[:n] = sizes[:n].max(initial=0.0)
    vectors, values, _ = np.linalg.svd(free / np.where(sizes > 0, sizes, 1.0))
    values = values[values > _NULL]
    # With [p; q] in the left null space, q' z = [p; q]' forced w whatever x and u are.
    null = vectors[:, len(values) :]
    if null.size == 0:
        return 0.0
    _, shares, right = np.linalg.svd(null[n:], full_matrices=False)
    image, error = right @ null.conj().T @ forced, _ROUNDING / values.min(initial=1.0)
    clear = shares > _CLEAR * error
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
    x, rest = slice(2 * n), slice(2 * n, None)
    if n >= _LARGE and np.linalg.cond(pencil[rest, rest]) < _ELIMINABLE:
        check_time(2 * n, EIGENVALUES)
        coupled = pencil[x, rest] @ np.linalg.solve(pencil[rest, rest], pencil[rest, x])
        roots = np.linalg.eigvals(pencil[x, x] - coupled)
    else:
        check_time(n, QZ_WORK)
        roots = sla.eigvals(pencil, np.diag(np.arange(len(pencil)) < 2 * n).astype(float))
    roots = roots[np.isfinite(roots)]
    return np.sort(roots.imag[(roots.imag > 0) & (np.abs(roots.real) < _NEAR_AXIS * np.abs(roots))])


@np.errstate(all="ignore")
def _frequency_bound(relaxation: RelaxedSide, nw: int, least: float, standing: Standing) -> float:
    """The peak of the uncancelled gain, by level sets from ``least`` upward."""
    whole, side = relaxation.whole, relaxation.side
    rate = float(np.linalg.norm(whole.A)) or 1.0
    peak = max(_uncancelled_gain(whole, nw, f, rate) for f in {0.0, math.inf, *relaxation.zeros})
    corners = np.quantile(np.abs(np.append(whole.poles, rate)), np.linspace(0, 1, 5)) * 1.2345
    peak = max(peak, *(_uncancelled_gain(side, nw, f, rate) for f in (0.0, *corners, math.inf)))
    for _ in range(_LEVEL_SETS if side.order and side.shape[0] > side.shape[1] - nw else 0):
        standing.budget.checkpoint()
        level = max(peak, least) * _step(standing.tol)
        edges = _crossings(side, nw, level)
        middles = [*np.sqrt(edges[:-1] * edges[1:]), *edges[:1] / 2, *edges[-1:] * 2]
        peak = max([peak, *(_uncancelled_gain(side, nw, f, rate) for f in middles)])
        if peak < level:
            break
    return peak


def _whitened(relaxation: RelaxedSide, nw: int) -> Realization | None:
    """A side with orthonormal columns of ``D12``, unless it can give no evidence.

    The Riccati equation holds ``D12' D12``, and would lose twice the digits that this change does.
    """
    side = relaxation.side
    sizes = np.linalg.norm(side.D[:, nw:], axis=0)
    _, gains, directions = np.linalg.svd(side.D[:, nw:] / sizes, full_matrices=False)
    if not relaxation.complete or gains.min(initial=1.0) < _ROUNDING / _MOST_ALLOWANCE:
        return None
    change = sla.block_diag(np.eye(nw), directions.T / gains / sizes[:, None])
    return Realization(side.A, side.B @ change, side.C, side.D @ change)


def _value(side: Realization | None, nw: int, gamma: float) -> Array | None:
    """The Riccati solution of a whitened side, if it may serve as evidence."""
    return None if side is None else game_value(side, nw, gamma, False, _ACCURACY)


@np.errstate(all="ignore")
def _refuted(problem: RiccatiProblem, gamma: float) -> bool | None:
    """Whether no controller gets below ``gamma``; ``None`` without accurate Riccati solutions."""
    values = []
    for relaxation, nw in problem.relaxed_sides:
        side = _whitened(relaxation, nw)
        if side is None or (X := _value(side, nw, gamma)) is None:
            continue
        try:
            gain, signs = saddle(side, nw, gamma, X, False).state_gain, np.linalg.eigvalsh(X)
            indefinite = signs.size and signs[0] < -_NEGATIVE * signs[-1]
            if indefinite and any(fed_back(side, nw, gain).poles.real > 0):
                return True
        except np.linalg.LinAlgError:
            continue
        values.append(relaxation.basis @ X @ relaxation.basis.T)
    if len(values) < 2:
        return None
    rounding = _NULL * np.linalg.norm(values[0]) * np.linalg.norm(values[1])
    return bool(coupling(*values) > math.hypot(gamma, math.sqrt(rounding)))


def _rounded_down(value: float, tol: float) -> Bound:
    """Allow for rounding errors, as generously as the tolerance permits."""
    allowance = min(max(_ALLOWANCE * tol, _LEAST_ALLOWANCE), _MOST_ALLOWANCE)
    return Bound(value * (1 - allowance), ALL, "riccati")


def _step(tol: float) -> float:
    """The ratio of two levels that are not worth telling apart."""
    return 1 + min(max(_RESOLUTION * tol, _FINEST_STEP), _COARSEST_STEP)


def bound_at(problem: RiccatiProblem, gamma: float) -> Bound:
    """A bound just above ``gamma``, if that level can be refuted."""
    level = gamma * (1 + 2 * _MOST_ALLOWANCE)
    proved = level > _HINF_NOISE * problem.channel_gains().max() and _refuted(problem, level)
    return _rounded_down(level, math.inf) if proved else NO_BOUND


def hinf_bounds(
    problem: RiccatiProblem, standing: Standing, scale: float
) -> Iterator[tuple[Bound, float]]:
    """Bounds up to the best design's norm, each with the lowest level that seems within reach.

    ``scale`` is the gain of the open loop.
    """
    noise, tol = _HINF_NOISE * scale, standing.tol
    if not standing.upper > noise > 0:
        return
    peak = 0.0
    for relaxation, nw in problem.relaxed_sides:
        if relaxation.complete:
            peak = max(peak, _frequency_bound(relaxation, nw, max(peak, noise), standing))
    proved, high = max(peak, noise), standing.upper
    yield _rounded_down(peak, tol) if peak > noise else NO_BOUND, high
    # An undecided level is probably too low. If that proves nothing, look below it instead.
    for too_low_in_doubt in (True, False):
        low = proved
        while high > low * _step(tol):
            standing.budget.checkpoint()
            level = max(math.sqrt(low * high), high / _STRIDE)
            verdict = _refuted(problem, level)
            proved = level if verdict else proved
            too_low = too_low_in_doubt if verdict is None else verdict
            low, high = (level, high) if too_low else (low, level)
            yield _rounded_down(level, tol) if verdict else NO_BOUND, high
        if high <= proved * (1 + tol / 5):
            return


@np.errstate(all="ignore")
def h2_bound(problem: RiccatiProblem, tol: float, scale: float) -> Bound:
    """The infimum of the H2 norm, as far as it stands out against the open loop's ``scale``."""
    values = []
    for relaxed, nw in problem.relaxed_sides:
        X = _value(_whitened(relaxed, nw), nw, math.inf)
        values.append(None if X is None else relaxed.basis @ X @ relaxed.basis.T)
    A, B1, _, C1, *_ = problem.model.matrices
    X, Y = (np.zeros_like(A) if value is None else value for value in values)
    if problem.model.discrete:
        terms = _discrete_cost(problem, *values)
    elif any(value is None for value in values):  # the other side alone, as if this one were ideal
        terms = [np.sum(B1 * (X @ B1)), np.sum((C1 @ Y) * C1)]
    else:
        terms = [np.sum(B1 * (X @ B1)), 2 * np.sum((X @ A) * Y), np.sum((C1 @ Y) * C1)]
    x, y, a, b, c = (np.linalg.norm(M) for M in (X, Y, A, B1, C1))
    rounding = _TERM_ERROR * np.abs(terms).sum() + _NULL * (x * b**2 + x * a * y + y * c**2)
    norm = math.sqrt(max(0.0, sum(terms) - rounding))
    return _rounded_down(norm, tol) if norm > _H2_NOISE * scale else NO_BOUND


def _discrete_cost(problem: RiccatiProblem, X: Array | None, Y: Array | None) -> list[float]:
    """Terms that add up to at most the least squared H2 norm. A side without a solution is ideal.

    With ``X = U U'`` and ``Y = V V'``, the cost is ``min |N + G K H|^2 - trace(X Y)`` over the
    controller's direct gain ``K``, for ``N = [[U' A V, U' B1], [C1 V, D11]]``, ``G = [U' B2; D12]``
    and ``H = [C2 V, D21]``. What ``G`` leaves of the first block column has the squared norm
    ``trace(X Y)``, by the Riccati equation, and likewise for ``H``. Any mismatch is subtracted.
    """
    A, B1, B2, C1, C2, D11, D12, D21, _ = problem.model.matrices
    n, (control, filtering) = len(A), problem.relaxed_sides
    U, V = _root(X, n), _root(Y, n)
    N = np.block([[U.T @ A @ V, U.T @ B1], [C1 @ V, D11]])
    G, weak_u = _reached(U, B2, D12, *control) if X is not None else (np.eye(len(N)), 1.0)
    H, weak_y = _reached(V, C2.T, D21.T, *filtering) if Y is not None else (np.eye(len(N.T)), 1.0)
    left, right = N - G @ (G.T @ N), N - N @ H @ H.T
    trace = np.sum((U.T @ V) ** 2)
    mismatch = abs(np.sum(left[:, :n] ** 2) - trace) + abs(np.sum(right[:n] ** 2) - trace)
    # A weak direction takes a high gain, which amplifies the rounding errors of X or Y.
    effort = np.sum((N.T @ G / weak_u) ** 2) + np.sum((N @ H / weak_y) ** 2)
    return [np.sum(left[:, n:] ** 2), np.sum((G.T @ right) ** 2), -mismatch, -_ROUNDING * effort]


def _root(X: Array | None, n: int) -> Array:
    values, vectors = np.linalg.eigh(np.zeros((n, n)) if X is None else X)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _reached(
    root: Array, B: Array, D: Array, relaxed: RelaxedSide, nw: int
) -> tuple[Array, Array | float]:
    """Singular vectors and values of ``[root' B; D]``, as many as the side has controls."""
    sizes = np.hypot(np.linalg.norm(root) * np.linalg.norm(B, axis=0), np.linalg.norm(D, axis=0))
    G = np.vstack([root.T @ B, D]) / np.where(sizes > 0, sizes, 1.0)
    vectors, values, _ = np.linalg.svd(G, full_matrices=False)
    rank = relaxed.side.shape[1] - nw
    return vectors[:, :rank], np.maximum(values[:rank], _ROUNDING)
