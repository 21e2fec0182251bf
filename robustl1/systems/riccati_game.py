"""The Riccati equation of the game in which ``w`` raises, and ``u`` lowers, |z|^2 - gamma^2 |w|^2.

A *side* of a plant is the system from ``[w, u]`` to ``z``. The filtering side is that of the
transposed plant. With ``gamma = inf`` the game is the linear-quadratic regulator. In continuous
time, with ``S = D' C + B' X`` and ``J = diag(gamma^2 I, 0)``, it reads

    A' X + X A + C' C = S' (D' D - J)^-1 S.

See Basar and Bernhard, "H-infinity Optimal Control and Related Minimax Design Problems".
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg as sla
import slycot

from robustl1.runtime.budget import EIGENVALUES, check_time
from robustl1.runtime.silence import silenced
from robustl1.systems.bilinear import bilinear, typical_point
from robustl1.systems.doubling import doubling
from robustl1.systems.realization import TINY, Array, Realization

_FAILURES = np.linalg.LinAlgError, ValueError, slycot.exceptions.SlycotError
# From this order on, doubling is several times faster than the QZ algorithm.
_LARGE = 60
# A relative residual that no other method is asked to improve on, and one that is only rounding.
_SOLVED, _EXACT = 1e-10, 1e-14
# A residual of doubling that a correction would hardly lower
_SOLVED_AT_ONCE = 1e-13
#: The work of a Riccati equation by the QZ algorithm, in products of two matrices of its order.
QZ_WORK = 1500
# Against ``C' C``: large enough to invert, and small enough that corrections keep their digits.
_FIRST_GUESS = 1e-6


@dataclass(frozen=True)
class Saddle:
    """The completed square ``|z|^2 - gamma^2 |w|^2 = |v|^2 - gamma^2 |r|^2``, summed over time.

    Here ``w = worst x + spread r`` and ``v = weight (u - state_gain x - feedforward w)``.
    """

    X: Array
    worst: Array
    spread: Array
    state_gain: Array
    feedforward: Array
    weight: Array


def sides(system: Realization, nmeas: int, ncon: int) -> list[tuple[Realization, int]]:
    """The control side and the filtering side of a plant, each with its number of disturbances."""
    nz, nw = system.shape[0] - nmeas, system.shape[1] - ncon
    return [(system.select(slice(nz)), nw), (system.T.select(slice(nw)), nz)]


def fed_back(side: Realization, nw: int, F: Array) -> Realization:
    """The side with ``F x`` added to ``u``. Under the best gain it is stable just if ``X >= 0``."""
    return Realization(side.A + side.B[:, nw:] @ F, side.B, side.C + side.D[:, nw:] @ F, side.D)


def _quadratic_form(side: Realization, X: Array, discrete: bool) -> tuple[Array, Array]:
    """The cost's blocks in ``([w, u], [w, u])`` and ``([w, u], x)``, without the gamma term."""
    A, B, C, D = side.A, side.B, side.C, side.D
    if discrete:
        return D.T @ D + B.T @ X @ B, D.T @ C + B.T @ X @ A
    return D.T @ D, D.T @ C + B.T @ X


def saddle(side: Realization, nw: int, gamma: float, X: Array, discrete: bool) -> Saddle:
    """Complete the square. Raises `LinAlgError` unless it is convex in u and concave in w."""
    R, S = _quadratic_form(side, X, discrete)
    weight = np.linalg.cholesky(R[nw:, nw:]).T
    gains = -sla.cho_solve((weight, False), np.hstack([S[nw:], R[nw:, :nw]]), check_finite=False)
    state_gain, feedforward = gains[:, : side.order], gains[:, side.order :]
    concave = np.eye(nw) - (R[:nw, :nw] + R[:nw, nw:] @ feedforward) / gamma / gamma
    spread = np.linalg.inv(np.linalg.cholesky(concave).T)
    worst = spread @ spread.T @ (S[:nw] + R[:nw, nw:] @ state_gain) / gamma / gamma
    return Saddle(X, worst, spread, state_gain, feedforward, weight)


def by_doubling(side: Realization, J: Array, discrete: bool) -> Iterator[Array]:
    """A solution, and then a corrected one. The first guess keeps ``R`` invertible."""
    if not discrete:  # the bilinear image has the same solution
        side = bilinear(side, to_discrete=True, rate=1.2345 * typical_point(side, False)[1])
    A, B, C = side.A, side.B, side.C
    X = _FIRST_GUESS * np.sum(C**2) * np.eye(side.order)
    for _ in range(2):
        R, S = _quadratic_form(side, X, True)
        F, G = np.hsplit(np.linalg.solve(R - J, np.hstack([S, B.T])), 2)
        X = X + doubling(A - B @ F, B @ G, A.T @ X @ A - X + C.T @ C - S.T @ F)
        yield X


def _solutions(side: Realization, J: Array, discrete: bool) -> Iterator[Array]:
    """What each method makes of the equation. Each fails on plants that another solves."""
    A, B, C, D = side.A, side.B, side.C, side.D
    Q, R, S = C.T @ C, D.T @ D - J, C.T @ D
    if side.order >= _LARGE:
        with suppress(*_FAILURES):
            for X in by_doubling(side, J, discrete):
                if residual(side, J, X, discrete) <= _SOLVED_AT_ONCE:
                    break
            yield X

    def by_slicot() -> Array:
        return slycot.sb02od(*B.shape, *map(np.array, (A, B, Q, R)), "CD"[discrete], L=S.copy())[0]

    by_scipy = sla.solve_discrete_are if discrete else sla.solve_continuous_are
    solvers: list[Callable[[], Array]] = [by_slicot, partial(by_scipy, A, B, Q, R, s=S)]
    for solver in solvers:
        check_time(side.order, QZ_WORK)
        try:
            yield solver()
        except _FAILURES:
            continue


def _gain(side: Realization, J: Array, X: Array, discrete: bool) -> tuple[Array, Array]:
    """The optimal ``[w, u] = F x``, and the block ``S`` of the cost."""
    R, S = _quadratic_form(side, X, discrete)
    return -np.linalg.solve(R - J, S), S


def residual(side: Realization, J: Array, X: Array, discrete: bool) -> float:
    """The relative residual of the equation."""
    A, C, (F, S) = side.A, side.C, _gain(side, J, X, discrete)
    terms = [A.T @ X @ A, -X] if discrete else [A.T @ X, X @ A]
    terms += [C.T @ C, S.T @ F]
    return float(np.linalg.norm(sum(terms)) / (sum(map(np.linalg.norm, terms)) + TINY))


def _error(side: Realization, J: Array, X: Array, discrete: bool, most: float) -> float:
    """The `residual`; ``inf`` unless that is at most ``most`` and ``X`` is stabilizing."""
    try:
        if not (error := residual(side, J, X, discrete)) <= most:
            return np.inf
        closed = replace(side, A=side.A + side.B @ _gain(side, J, X, discrete)[0])
        return error if closed.is_stable(discrete) else np.inf
    except np.linalg.LinAlgError:
        return np.inf


def game_value(
    side: Realization, nw: int, gamma: float, discrete: bool, accuracy: float
) -> Array | None:
    """The stabilizing solution ``X``, or ``None`` if none is found with so small a residual."""
    if side.order == 0:
        return np.zeros((0, 0))
    reach = np.linalg.norm(side.B[:, nw:], axis=0) * np.linalg.norm(side.C) * discrete
    sizes = np.hypot(np.linalg.norm(side.D[:, nw:], axis=0), reach)
    unit = side.scaled(cols=np.append(np.full(nw, 1 / gamma), 1 / np.where(sizes > 0, sizes, 1.0)))
    J = np.diag(np.arange(side.shape[1]) < nw).astype(float)
    best, least = None, accuracy
    with silenced(), np.errstate(all="ignore"):
        for X in _solutions(unit, J, discrete):
            error = _error(unit, J, X, discrete, least)
            # Where the value is zero, rounding errors are all that there is to compare.
            if error > _SOLVED and _error(unit, J, 0 * X, discrete, _EXACT) <= _EXACT:
                return 0 * X
            if error <= least:
                best, least = X, error
            if least <= _SOLVED:
                break
    return best


def coupling(X: Array, Y: Array) -> float:
    """The square root of the spectral radius of ``X Y``, which gamma must exceed."""
    check_time(len(X), EIGENVALUES)
    return float(np.sqrt(np.linalg.eigvals(X @ Y).real.max(initial=0.0)))
