"""State feedback that makes a discrete system inner, also where its Riccati equation is singular.

For ``(A, B, C, D)``, the gain ``F`` of least output energy and an input scaling ``R`` make
``U = (A + B F, B R, C + D F, D R)`` inner: ``U~ U = I``. SLICOT or doubling solves the regular
case. The rest goes to Hewer's iteration in square-root form, every step of which is stabilizing.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as sla
import slycot
from scipy.linalg import lapack
from slycot import _wrapper

from robustl1.runtime.budget import EIGENVALUES, check_time
from robustl1.systems.doubling import doubling
from robustl1.systems.memo import remembered
from robustl1.systems.rank import ROUNDING_SHARE, has_weak_direction, input_effects, input_weights
from robustl1.systems.realization import TINY, Array, Realization
from robustl1.systems.riccati_game import QZ_WORK, by_doubling, residual

#: A zero this close to the unit circle counts as on it.
CIRCLE = 1e-6
# Hewer's iteration ends at the first error. Below the second, it ends once a step gains too little.
_CONVERGED, _NEARLY_CONVERGED, _TOO_LITTLE = 1e-10, 1e-5, 0.9
# From this order on, doubling is far faster than SLICOT. It has to reach this relative residual.
_LARGE, _SOLVED = 100, 1e-12
# What rounding may add to a defect as it is measured
_DEFECT_ROUNDING = 1e-13
# Defects: that of a regular problem, one that is not worth another try, and the largest of any use
_REGULAR_DEFECT, _GOOD_DEFECT, _LARGEST_DEFECT = 1e-7, 1e-6, 1e-2
# A problem is not regular if an input must be scaled up by more than this to have unit effect.
_LARGEST_STRETCH = 1e6
# A pole is the open loop's if it differs by this share of its distance from the unit circle, and
# that distance is more than rounding.
_SAME_POLE, _STABLE = 1e-2, 1e-10
# Relative penalties on the inputs, from the best conditioned
_PENALTIES = 1e-5, 1e-7, 1e-9
# A redundant direction pays the penalty alone, so its gain is below this. A real one has nearly 1.
_REDUNDANT_GAIN, _REAL_GAIN = 1e-2, 0.5
# A dropped direction is real if this share of it is unmatched, and that is so many times its
# rounding error. On the benchmark plants, redundant ones reach at most one of the two.
_UNMATCHED, _CLEAR = 0.5, 1e4


@dataclass(frozen=True)
class Feedback:
    """``u = F x + R v``, with a bound ``defect`` on the H-infinity norm of ``U~ U - I``.

    ``R`` omits input directions without effect. ``root' root`` is the Riccati solution.
    """

    F: Array
    R: Array
    root: Array
    defect: float = math.inf

    def applied(self, system: Realization) -> Realization:
        """The system ``U`` from ``v`` to the output."""
        A, B, C, D = system.A, system.B, system.C, system.D
        return Realization(A + B @ self.F, B @ self.R, C + D @ self.F, D @ self.R)


def _triangle(M: Array) -> Array:
    return np.triu(lapack.dgeqrf(M)[0][: M.shape[1]])


def gramian_root(A: Array, C: Array) -> Array:
    """``L`` with ``L' L = sum (C A^k)' C A^k``. Raises `LinAlgError` unless ``A`` is stable."""
    n = len(A)
    if n == 0 or len(C) == 0:
        return np.zeros((n, n))
    check_time(n, 1.5 * EIGENVALUES)
    rows = np.zeros((n, n), order="F")
    rows[: min(n, len(C))] = _triangle(C)
    # slycot's own function only warns of an unstable A. The routine under it returns the status.
    root, scale, *_, failed = _wrapper.sb03od(
        "D", n, n, np.array(A, order="F"), np.eye(n), rows, fact="N", trans="N", ldwork=4 * n
    )
    if failed:
        raise np.linalg.LinAlgError("The system is not stable.")
    return np.triu(root[:n, :n]) / scale


def _doubled(system: Realization) -> Array | None:
    """The Riccati solution by doubling, if that solves the equation."""
    J = np.zeros((system.shape[1],) * 2)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for X in by_doubling(system, J, True):
            if residual(system, J, X, True) <= _SOLVED:
                return X
    return None


def _riccati_gain(system: Realization) -> Array:
    A, B, C, D = system.A, system.B, system.C, system.D
    n, inputs = B.shape
    if n == 0:
        return np.zeros((inputs, 0))
    size = np.linalg.norm(C) or 1.0
    if n >= _LARGE and (X := _doubled(system.scaled(1 / size))) is not None:
        return -np.linalg.solve(D.T @ D / size**2 + B.T @ X @ B, D.T @ C / size**2 + B.T @ X @ A)
    check_time(n, QZ_WORK)
    Q, S, R = C.T @ C / size**2, C.T @ D / size**2, D.T @ D / size**2
    try:
        # slycot divides by zero where the pencil has an infinite eigenvalue, as a delay gives it.
        with np.errstate(all="ignore"):
            X = slycot.sb02od(n, inputs, np.array(A), np.array(B), Q, R, "D", L=S)[0]
    except slycot.exceptions.SlycotError as error:
        raise np.linalg.LinAlgError("The Riccati equation has no stabilizing solution.") from error
    return -np.linalg.solve(R + B.T @ X @ B, S.T + B.T @ X @ A)


def _doubling_gain(system: Realization) -> Array:
    """The same gain by the doubling algorithm, which needs no reordering but a full-rank ``D``."""
    direct = np.linalg.pinv(system.D)
    B, C = system.B @ direct, system.C - system.D @ direct @ system.C
    X = doubling(system.A - B @ system.C, B @ B.T, C.T @ C)
    B, D = system.B, system.D
    return -np.linalg.solve(D.T @ D + B.T @ X @ B, D.T @ system.C + B.T @ X @ system.A)


def _improve(system: Realization, F: Array, steps: int) -> Feedback:
    """Hewer's iteration from the stabilizing gain ``F``, until it stops gaining."""
    A, B, C, D = system.A, system.B, system.C, system.D
    inputs = B.shape[1]
    found, previous = None, math.inf
    for _ in range(steps):
        closed, output = A + B @ F, C + D @ F
        try:
            root = gramian_root(closed, output)
            top = _triangle(np.block([[D, output], [root @ B, root @ closed]]))[:inputs]
            R = np.linalg.inv(top[:, :inputs])
            reach = gramian_root(closed.T, (B @ R).T)
        except np.linalg.LinAlgError:
            if found is None:
                raise
            break
        # U~ U - I = S + S~ for S = slope (zI - closed)^-1 B R, which a Gramian bounds.
        slope = top[:, inputs:]
        error = float(np.linalg.norm(slope @ reach.T))
        if found is not None and previous < _NEARLY_CONVERGED and error > _TOO_LITTLE * previous:
            break
        found, previous = Feedback(F, R, root), error
        if error < _CONVERGED:
            break
        F = F - R @ slope
    assert found is not None
    return found


def _measured(system: Realization, feedback: Feedback) -> Feedback | None:
    """The feedback with its defect, or ``None`` if it leaves a pole at the unit circle."""
    U = feedback.applied(system)
    if U.shape[1] == 0:
        return Feedback(feedback.F, feedback.R, feedback.root, 0.0)
    radius = U.radius
    if not radius < 1 - CIRCLE and not _fixed_pole(system, radius):
        return None
    root = gramian_root(U.A, U.C)
    first, rest = np.vstack([U.D, root @ U.B]), np.vstack([U.C, root @ U.A])
    # Cauchy-Schwarz with the weight r^k turns a weighted energy into a bound on a sum.
    r = (1 + radius) / 2
    lags = np.linalg.norm(first.T @ rest @ gramian_root(U.A.T / r, U.B.T).T) / math.sqrt(1 - r * r)
    defect = np.linalg.norm(first.T @ first - np.eye(U.shape[1])) + 2 * lags
    return Feedback(feedback.F, feedback.R, root, float(defect) + _DEFECT_ROUNDING)


def _fixed_pole(system: Realization, radius: float) -> bool:
    """Whether a slow closed-loop pole was a stable pole of the open loop already."""
    near = np.abs(np.abs(system.poles) - radius) < _SAME_POLE * (1 - radius)
    return radius < 1 - _STABLE and bool(near.any())


def stacked(top: Realization, C: Array, D: Array) -> Realization:
    """A system with more outputs."""
    return Realization(top.A, top.B, np.vstack([top.C, C]), np.vstack([top.D, D]))


def stabilizing_feedback(system: Realization) -> Feedback:
    """The optimal feedback of a regular problem, which penalizes every input and unstable mode."""
    for gain in (_riccati_gain, _doubling_gain, _scipy_gain):
        try:
            return _improve(system, gain(system), 4)
        except (np.linalg.LinAlgError, ValueError):
            continue
    raise np.linalg.LinAlgError("No stabilizing feedback was found.")


def _scipy_gain(system: Realization) -> Array:
    """A gain that merely stabilizes, from unit weights."""
    A, B = system.A, system.B / (np.linalg.norm(system.B, axis=0) + TINY)
    X = sla.solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    F = -np.linalg.solve(np.eye(B.shape[1]) + B.T @ X @ B, B.T @ X @ A)
    return np.linalg.lstsq(system.B, B @ F)[0]


@remembered
def regular_feedback(system: Realization) -> Feedback | None:
    """The inner feedback where every input direction clearly matters; else ``None``."""
    if system.shape[0] < system.shape[1]:
        return None
    try:
        with np.errstate(all="raise", under="ignore"):
            feedback = _improve(system, _riccati_gain(system), 4)
            sizes = np.linalg.norm(feedback.root) * np.linalg.norm(system.B, axis=0)
            sizes += np.linalg.norm(system.D, axis=0)
            if np.linalg.norm(sizes[:, None] * feedback.R) > _LARGEST_STRETCH:
                return None
            measured = _measured(system, feedback)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    return measured if measured and measured.defect < _REGULAR_DEFECT else None


def regularized_feedback(system: Realization, F0: Array, weights: Array) -> Feedback:
    """The feedback that also pays for ``weights @ (u - F0 x)``, where ``F0`` is stabilizing.

    That output has no zeros, so the problem is regular. ``U`` is then a contraction.
    """
    return _improve(stacked(system, -weights @ F0, weights), F0, 80)


def singular_feedback(system: Realization, F0: Array) -> Feedback | None:
    """The inner feedback; ``None`` with a zero on the unit circle, or a weak input direction.

    Redundant input directions are found by a tiny penalty, which they alone pay, and dropped.
    """
    effects, rank = input_effects(system)
    if has_weak_direction(system, rank):
        return None
    # A weak input that is charged as if it were strong gets no huge gain, so try that first.
    moderate = _deflated(system, F0, *input_effects(system, least=0.1))
    if moderate and moderate.defect < _GOOD_DEFECT:
        return moderate
    return _deflated(system, F0, effects, rank) or moderate


def _deflated(system: Realization, F0: Array, effects: Array, rank: int) -> Feedback | None:
    inputs, weights = system.shape[1], input_weights(system, effects)
    best = None
    for penalty in _PENALTIES:
        try:
            feedback = regularized_feedback(system, F0, penalty * weights)
            if rank == inputs:
                feedback = _improve(system, feedback.F, 40)
                dropped = np.zeros((inputs, 0))
            else:
                U = feedback.applied(system)
                root = gramian_root(U.A, U.C)
                _, sizes, directions = np.linalg.svd(np.vstack([U.D, root @ U.B]))
                if rank < len(sizes) and sizes[rank] > _REDUNDANT_GAIN:
                    continue
                if rank and sizes[rank - 1] < _REAL_GAIN:
                    continue
                kept = feedback.R @ directions[:rank].T / sizes[:rank]
                feedback, dropped = (
                    Feedback(feedback.F, kept, root),
                    feedback.R @ directions[rank:].T,
                )
            measured = _measured(system, feedback)
            if measured is not None and _adds_something(system, measured, dropped):
                continue
        except np.linalg.LinAlgError:
            break
        if measured is None:
            break
        if best is None or measured.defect < best.defect:
            best = measured
        if rank == inputs or best.defect < _GOOD_DEFECT:
            break
    return best if best and best.defect < _LARGEST_DEFECT else None


def _adds_something(system: Realization, feedback: Feedback, dropped: Array) -> bool:
    """Whether the ``dropped`` input directions clearly do what those of a feedback cannot.

    With the factors ``W`` and ``U`` of the two, that is the part of ``W`` which no ``U X`` with a
    stable ``X`` matches. Inputs that nearly share a zero leave such a part.
    """
    if not dropped.size:
        return False
    U, W = feedback.applied(system), replace(feedback, R=dropped).applied(system)
    root = gramian_root(U.A, U.C)
    first, own = np.vstack([U.D, root @ U.B]), np.vstack([W.D, root @ W.B])
    X = Realization(U.A, -W.B, first.T @ np.vstack([U.C, root @ U.A]), -first.T @ own)
    miss = W + U @ X if U.shape[1] else W
    size = np.linalg.norm(np.vstack([miss.D, gramian_root(miss.A, miss.C) @ miss.B]))
    terms = np.linalg.norm(root) * np.linalg.norm(system.B, axis=0) + np.linalg.norm(
        system.D, axis=0
    )
    rounding = ROUNDING_SHARE * np.linalg.norm(terms @ np.abs(dropped))
    return bool(size > max(_UNMATCHED * np.linalg.norm(own), _CLEAR * rounding))
