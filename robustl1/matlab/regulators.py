"""Controllability, observability, Kalman filters, and the regulators that are built on them."""

from typing import Any

import control as ct
import numpy as np
import scipy.linalg as sla

from robustl1.errors import OptionError, PlantError
from robustl1.matlab.conversions import ssdata
from robustl1.matlab.lti import arithmetic
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import gives_models
from robustl1.runtime import options
from robustl1.systems.convert import real_array, to_statespace
from robustl1.systems.realization import Array, Realization
from robustl1.systems.weighting import is_empty


def _system(sys: Any) -> Realization:
    if forms.delays_of(sys):
        raise PlantError("sys has a delay, so it has no finite order. Use pade or c2d first.")
    if not (system := Realization(*ssdata(sys))).order:
        raise PlantError("The model has no states, so there is nothing to estimate.")
    return system


def _matrix(value: Any, name: str, rows: int, cols: int) -> Array:
    """A matrix of a known shape. ``[]`` and 0 stand for zeros."""
    found = np.zeros(1) if is_empty(value) else np.atleast_1d(real_array(value, name))
    if found.size == 1 and not found.any():
        return np.zeros((rows, cols))
    if found.size != rows * cols or (min(rows, cols) > 1 and found.shape != (rows, cols)):
        raise PlantError(f"{name} must be {rows} by {cols}. Correct its size.")
    return found.reshape(rows, cols)


def _regulator(A: Array, B: Array, cost: Array, discrete: bool) -> tuple[Array, Array]:
    """The gain of ``u = -K x`` for the cost ``[x; u]' cost [x; u]``, and the Riccati solution."""
    n, cost = len(A), (cost + cost.T) / 2
    Q, N, R = cost[:n, :n], cost[:n, n:], cost[n:, n:]
    try:
        X = (sla.solve_discrete_are if discrete else sla.solve_continuous_are)(A, B, Q, R, s=N)
        K = np.linalg.solve(
            R + discrete * B.T @ X @ B, (B.T @ X @ A if discrete else B.T @ X) + N.T
        )
        if Realization(A - B @ K, B, K, 0 * R).is_stable(discrete):
            return K, X
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise PlantError(
        "The Riccati equation has no stabilizing solution. Every unstable mode must be controlled "
        "and measured, every mode on the boundary weighted and excited, and R positive definite."
    )


def ctrb(A: Any, B: Any = None, t: int | None = None) -> Array:
    """Form the controllability matrix ``[B, A B, A^2 B, ...]``.

    Parameters
    ----------
    A, B : array_like
        The matrices, or one model.
    t : int, optional
        The number of blocks. By default, that of the states.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import ctrb, ss
    >>> ctrb(ss([[0, 1], [0, 0]], [0, 1], [1, 0], 0))
    array([[0., 1.],
           [1., 0.]])
    """
    return np.asarray(ct.ctrb(*(ssdata(A)[:2] if B is None else (A, B)), t))


def obsv(A: Any, C: Any = None, t: int | None = None) -> Array:
    """Form the observability matrix ``[C; C A; C A^2; ...]``.

    Parameters
    ----------
    A, C : array_like
        The matrices, or one model.
    t : int, optional
        As for `ctrb`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import obsv, ss
    >>> obsv(ss([[0, 1], [0, 0]], [0, 1], [1, 0], 0))
    array([[1., 0.],
           [0., 1.]])
    """
    return np.asarray(ct.obsv(*(ssdata(A)[::2] if C is None else (A, C)), t))


@gives_models
def kalman(sys: Any, Q: Any, R: Any, N: Any = None, form: str = "current") -> tuple[Any, ...]:
    """Design the steady Kalman filter of a plant whose last inputs are the process noise ``w``.

    Parameters
    ----------
    sys : model
        From the known inputs ``u`` and then ``w``, to the measurements without their noise ``v``.
    Q, R, N : array_like
        The covariances of ``w``, of ``v``, and of the two with each other.
    form : {"current", "delayed"}
        In discrete time, whether the estimates use the present measurement.

    Returns
    -------
    kest : StateSpace
        From ``[u, y]`` to the estimates of the outputs and then of the states.
    L, P : ndarray
        The gain of the innovation in the state equation, and the covariance of that state's error.
    Mx, Z, My : ndarray
        In discrete time: the gain of the present innovation in the estimate of the state, the
        covariance of the error after it, and its gain in the estimate of the outputs.

    Examples
    --------
    >>> from robustl1.matlab import kalman, ss
    >>> kalman(ss(0, [1, 1], 1, 0), 4, 1)[1]
    array([[2.]])
    """
    N, form = (None, N) if isinstance(N, str) else (N, form)
    current = options.choice("form", form, ("current", "delayed")) == "current"
    system, dt = _system(sys), getattr(sys, "dt", 0)
    (p, m), n, noises = system.shape, system.order, len(np.atleast_2d(real_array(Q, "Q")))
    if noises > m:
        raise PlantError(f"Q has {noises} rows, but sys only {m} input(s). Add those of the noise.")
    Q, R, N = _matrix(Q, "Q", noises, noises), _matrix(R, "R", p, p), _matrix(N, "N", noises, p)
    (B, G), (D, H) = (np.hsplit(M, [m - noises]) for M in (system.B, system.D))
    A, C, entry = system.A, system.C, np.block([[G, np.zeros((n, p))], [H, np.eye(p)]])
    covariance = entry @ np.block([[Q, N], [N.T, R]]) @ entry.T
    gain, P = _regulator(A.T, C.T, covariance, bool(dt))
    L, Mx, Z, My = gain.T, *[np.zeros((0, 0))] * 3
    update = np.zeros((p + n, p))
    if dt:
        inverse = np.linalg.inv(C @ P @ C.T + covariance[n:, n:])
        Mx, My = P @ C.T @ inverse, (C @ P @ C.T + H @ Q @ H.T + H @ N) @ inverse
        Z, update = P - Mx @ C @ P, current * np.vstack([My, Mx])
    innovation = np.hstack([-C, -D, np.eye(p)])
    M = np.pad(np.block([[A, B], [C, D], [np.eye(n), 0 * B]]), ((0, 0), (0, p)))
    M += np.vstack([L, update]) @ innovation
    kest = Realization(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])
    return to_statespace(kest, dt or 0), L, P, Mx, Z, My


@gives_models
def lqgreg(kest: Any, K: Any) -> ct.StateSpace:
    """Join a Kalman filter and the gain of ``u = -K x`` to a regulator for positive feedback.

    Parameters
    ----------
    kest : StateSpace
        From `kalman`. The controls are its last known inputs.
    K : array_like
        From `lqr` or `dlqr`.

    Returns
    -------
    StateSpace
        From the other known inputs and the measurements, to the controls.

    Examples
    --------
    >>> from robustl1.matlab import kalman, lqgreg, ss
    >>> lqgreg(kalman(ss(0, [1, 1], 1, 0), 4, 1)[0], 3).A
    array([[-5.]])
    """
    system, gain = _system(kest), np.atleast_2d(real_array(K, "K"))
    (outputs, inputs), n, controls = system.shape, system.order, len(gain)
    first = inputs - (outputs - n) - controls
    if gain.shape[1] != n or outputs <= n or first < 0:
        raise PlantError(f"kest must come from kalman, and K must have {n} column(s).")
    law, drives = np.pad(-gain, ((0, 0), (outputs - n, 0))), np.eye(inputs, controls, -first)
    feed = np.eye(inputs)[:, ~drives.any(axis=1)]
    return arithmetic.wire([kest], feed, drives @ law, law, (None, None))


def lqg(sys: Any, QXU: Any, QWV: Any, form: str = "delayed") -> ct.StateSpace:
    """Design the linear-quadratic-Gaussian regulator, for positive feedback as in MATLAB.

    Parameters
    ----------
    sys : model
        The plant. Noise ``w`` acts on each of its states, and noise ``v`` on each output.
    QXU, QWV : array_like
        The weight of ``[x; u]``, and the covariance of ``[w; v]``.
    form : {"delayed", "current"}
        As for `kalman`.

    Returns
    -------
    StateSpace
        The loop is ``feedback(sys, reg, +1)``.

    Examples
    --------
    >>> from robustl1.matlab import eye, lqg, ss
    >>> lqg(ss(0, 1, 1, 0), eye(2), eye(2)).A
    array([[-2.]])
    """
    if not isinstance(form, str):
        raise OptionError("lqg designs regulators only here. For tracking, use h2syn or mixsyn.")
    system, dt = _system(sys), getattr(sys, "dt", 0) or 0
    (p, m), n = system.shape, system.order
    K = _regulator(system.A, system.B, _matrix(QXU, "QXU", n + m, n + m), bool(dt))[0]
    noise = _matrix(QWV, "QWV", n + p, n + p)
    if dt and form == "current" and noise[:n, n:].any():
        raise OptionError("With w and v correlated, use the form 'delayed', or h2syn.")
    B, D = np.hstack([system.B, np.eye(n)]), np.pad(system.D, ((0, 0), (0, n)))
    noisy = to_statespace(Realization(system.A, B, system.C, D), dt)
    return lqgreg(kalman(noisy, noise[:n, :n], noise[n:, n:], noise[:n, n:], form)[0], K)
