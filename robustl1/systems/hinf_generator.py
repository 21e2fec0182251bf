"""All controllers that keep the H-infinity norm of a loop below gamma, in both time bases.

Completing the square on the control side, and then on the filtering side, leaves an equivalent
plant whose loop can be made equal to any stable ``Q``. So the controllers are ``lft(M, Q)`` with
``|Q| < gamma``, whatever ``D11`` is and with no orthogonality assumptions. This is Lemma 1 of
Calafiore and Dabbene in its general form. At ``gamma = inf``, ``Q = 0`` is the H2 controller.
"""

from dataclasses import replace

import numpy as np

from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati_game import Saddle, coupling, fed_back, game_value, saddle, sides

# Every controller is verified afterwards, so a rough solution is worth trying.
_ACCURACY = 1e-4
# Feedback this many times faster than the plant costs digits that are worth a change of states.
_HIGH_GAIN = 1e2


def _graded(system: Realization, point: Saddle) -> tuple[Realization, Saddle, Array]:
    """Both in states ``T' x`` of which only the first few have large gains, and that ``T``.

    Near the optimum, and with cheap control, the gains grow without bound along a few directions.
    In other states every entry of the controller's ``A`` would be large, and its slow poles would
    be lost in their rounding errors.
    """
    pull = system.B @ np.vstack([point.worst, point.state_gain])
    if not np.linalg.norm(pull) > _HIGH_GAIN * np.linalg.norm(system.A):
        return system, point, np.eye(system.order)
    T = np.linalg.svd(pull)[2].T
    rotated = Realization(T.T @ system.A @ T, T.T @ system.B, system.C @ T, system.D)
    gains = {"worst": point.worst @ T, "state_gain": point.state_gain @ T}
    return rotated, replace(point, X=T.T @ point.X @ T, **gains), T


def _completed(system: Realization, point: Saddle) -> Realization:
    """The equivalent plant from ``[r, u]`` to ``[v, y]``."""
    n, (ncon, nw) = system.order, point.feedforward.shape
    v = point.weight @ np.hstack([-point.state_gain, -point.feedforward, np.eye(ncon)])
    M = np.vstack([np.hstack([system.A, system.B]), v, np.hstack([system.C, system.D])])
    M[:, :n] += M[:, n : n + nw] @ point.worst
    M[:, n : n + nw] = M[:, n : n + nw] @ point.spread
    return Realization(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])


def _inverted(system: Realization, nmeas: int, ncon: int) -> Realization:
    """From ``[y, v]`` to ``[u, r]``, for a plant whose ``D12`` and ``D21`` are square."""
    rows = np.r_[ncon : ncon + nmeas, :ncon]
    cols = np.r_[nmeas : nmeas + ncon, :nmeas]
    # The blocks are inverted one by one, because their scales are unrelated.
    s = system.select(rows, cols)
    D21, D12 = np.linalg.inv(s.D[:nmeas, ncon:]), np.linalg.inv(s.D[nmeas:, :ncon])
    D = np.block([[-D12 @ s.D[nmeas:, ncon:] @ D21, D12], [D21, np.zeros((nmeas, ncon))]])
    return Realization(s.A - s.B @ D @ s.C, s.B @ D, -D @ s.C, D)


def controller_generator(
    system: Realization, nmeas: int, ncon: int, gamma: float, discrete: bool
) -> Realization | None:
    """``M``, from ``[y, v]`` to ``[u, r]``, for a regular plant with ``D22 = 0``.

    Returns ``None`` if the Riccati conditions fail at ``gamma``, or cannot be confirmed.
    """
    nz, points = system.shape[0] - nmeas, []
    try:
        for side, nw in sides(system, nmeas, ncon):
            X = game_value(side, nw, gamma, discrete, _ACCURACY)
            if X is None:
                return None
            points.append(saddle(side, nw, gamma, X, discrete))
            if not fed_back(side, nw, points[-1].state_gain).is_stable(discrete):
                return None
        X, Y = points[0].X, points[1].X
        if coupling(X, Y) >= gamma:
            return None
        Z = np.linalg.solve(np.eye(len(X)) - Y @ X / gamma / gamma, Y)
        measured, first, T = _graded(system.select(slice(nz, None)), points[0])
        dual, Z = _completed(measured, first).T, T.T @ Z @ T
        nw = system.shape[1] - ncon
        second = saddle(dual.select(slice(nw)), ncon, gamma, (Z + Z.T) / 2, discrete)
        return _inverted(
            _completed(*_graded(dual.select(slice(nw, None)), second)[:2]).T, nmeas, ncon
        )
    except np.linalg.LinAlgError:
        return None
