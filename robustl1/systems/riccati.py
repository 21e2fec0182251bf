"""State feedback that makes a discrete system inner, also where its Riccati equation is singular.

For ``(A, B, C, D)``, the gain ``F`` of least output energy and an input scaling ``R`` make
``U = (A + B F, B R, C + D F, D R)`` inner: ``U~ U = I``. SLICOT solves the regular case. The
rest goes to Hewer's iteration in square-root form, every step of which is stabilizing.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla
import slycot
from scipy.linalg import lapack

from robustl1.systems.doubling import doubling
from robustl1.systems.realization import Array, Realization

#: A zero this close to the unit circle counts as on it.
CIRCLE = 1e-6
#: Points just outside the unit circle, over all frequencies, that meet no usual pole or zero.
PROBE_POINTS = 1.0123 * np.exp(1j * np.array([0.05, 0.21, 0.6, 1.3, 2.2]))
#: No controller is asked to use an input direction this much weaker than the others.
NO_EFFECT = 1e-10
# What sampling or a change of coordinates leaves of a direction that has no effect, as a share of
# the terms that cancel in it. On 148 benchmark plants it stays below 3e-16.
_ROUNDING = 2e-15
#: Why nothing is proved for all controllers where `has_weak_direction`.
NEARLY_PARALLEL = (
    "Some controls or measurements are so nearly parallel that only enormous gains could tell them "
    "apart. If they are meant to be the same, remove one or give the model all its digits"
)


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
    rows = np.zeros((n, n), order="F")
    rows[: min(n, len(C))] = _triangle(C)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", slycot.exceptions.SlycotWarning)
            root, scale, _ = slycot.sb03od(n, n, np.array(A, order="F"), np.eye(n), rows, "D")
    except (slycot.exceptions.SlycotError, slycot.exceptions.SlycotWarning) as error:
        raise np.linalg.LinAlgError("The system is not stable.") from error
    return np.triu(root[:n, :n]) / scale


def _riccati_gain(system: Realization) -> Array:
    A, B, C, D = system.A, system.B, system.C, system.D
    n, inputs = B.shape
    if n == 0:
        return np.zeros((inputs, 0))
    size = np.linalg.norm(C) or 1.0
    Q, S, R = C.T @ C / size**2, C.T @ D / size**2, D.T @ D / size**2
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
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
        if found is not None and previous < 1e-5 and error > 0.9 * previous:
            break
        found, previous = Feedback(F, R, root), error
        if error < 1e-10:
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
    return Feedback(feedback.F, feedback.R, root, float(defect) + 1e-13)


def _fixed_pole(system: Realization, radius: float) -> bool:
    """Whether a slow closed-loop pole was a stable pole of the open loop already."""
    near = np.abs(np.abs(system.poles) - radius) < 1e-2 * (1 - radius)
    return radius < 1 - 1e-10 and bool(near.any())


def input_effects(system: Realization, least: float = 1e-7) -> tuple[Array, int]:
    """A typical gain from each input, and the normal rank. Both ignore the state coordinates.

    No gain is put below ``least`` times what the input would do without any cancellation.
    """
    n, inputs = system.B.shape
    into_states = Realization(system.A, system.B, np.eye(n), np.zeros((n, inputs)))
    states = into_states.evaluate(PROBE_POINTS)
    response = system.C @ states + system.D
    # What rounding alone could leave of an entry that should be zero
    noise = np.linalg.norm(system.C, axis=1)[:, None] * np.linalg.norm(states, axis=1)[:, None]
    response[:, np.all(np.abs(response) <= NO_EFFECT / 10 * noise, axis=0)] = 0.0
    effects = np.exp(np.log(np.linalg.norm(response, axis=1) + 1e-300).mean(axis=0))
    idle = effects < 1e-200
    spare = np.linalg.norm(noise, axis=1).max(axis=0)
    effects = np.where(idle, np.where(spare > 0, spare, 1.0), effects)
    response = response / effects
    response /= np.abs(response).max(axis=(0, 2))[:, None] + 1e-300
    sizes = np.linalg.svd(response, compute_uv=False)
    effects = np.maximum(effects, least * spare)
    return effects, int((sizes > NO_EFFECT * sizes[:, :1]).sum(axis=1).max())


def rank_above_rounding(system: Realization, points: Array = PROBE_POINTS) -> int:
    """The normal rank, counting every direction that rounding of the matrices cannot explain.

    If it exceeds the rank of `input_effects`, a direction is real but too weak to compute with.
    """
    if not system.D.size:
        return 0
    shifted = points[:, None, None] * np.eye(system.order) - system.A
    states = np.linalg.solve(shifted, system.B[None])
    reach = np.linalg.norm(states, axis=1)[:, None]
    sight = np.linalg.norm(np.linalg.solve(shifted.mT, system.C.T[None]), axis=1)[:, :, None]
    # To first order, the change of each entry if A, B, C and D change by their own size
    dynamics = np.abs(system.A).sum(axis=1).max(initial=0.0)
    terms = np.abs(system.D) + np.linalg.norm(system.C, axis=1)[:, None] * reach
    terms = terms + sight * (np.linalg.norm(system.B, axis=0) + dynamics * reach)
    response = system.C @ states + system.D
    for axis in (2, 1):
        largest = terms.max(axis=axis, keepdims=True)
        largest[largest == 0] = 1.0
        response, terms = response / largest, terms / largest
    return int((np.linalg.svd(response, compute_uv=False) > _ROUNDING).sum(axis=1).max())


def has_weak_direction(system: Realization) -> bool:
    """Whether some combination of the inputs has an effect that is real, but below `NO_EFFECT`.

    A controller with gains beyond double precision could use it, so no bound may leave it out.
    """
    rank = input_effects(system)[1]
    return rank < min(system.shape) and rank < rank_above_rounding(system)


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
    A, B = system.A, system.B / (np.linalg.norm(system.B, axis=0) + 1e-300)
    X = sla.solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    F = -np.linalg.solve(np.eye(B.shape[1]) + B.T @ X @ B, B.T @ X @ A)
    return np.linalg.lstsq(system.B, B @ F)[0]


def regular_feedback(system: Realization) -> Feedback | None:
    """The inner feedback where every input direction clearly matters; else ``None``."""
    if system.shape[0] < system.shape[1]:
        return None
    try:
        with np.errstate(all="raise", under="ignore"):
            feedback = _improve(system, _riccati_gain(system), 4)
            sizes = np.linalg.norm(feedback.root) * np.linalg.norm(system.B, axis=0)
            sizes += np.linalg.norm(system.D, axis=0)
            if np.linalg.norm(sizes[:, None] * feedback.R) > 1e6:
                return None
            measured = _measured(system, feedback)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    return measured if measured and measured.defect < 1e-7 else None


def regularized_feedback(system: Realization, F0: Array, weights: Array) -> Feedback:
    """The feedback that also pays for ``weights @ (u - F0 x)``, where ``F0`` is stabilizing.

    That output has no zeros, so the problem is regular. ``U`` is then a contraction.
    """
    return _improve(stacked(system, -weights @ F0, weights), F0, 80)


def singular_feedback(system: Realization, F0: Array) -> Feedback | None:
    """The inner feedback; ``None`` with a zero on the unit circle, or a weak input direction.

    Redundant input directions are found by a tiny penalty, which they alone pay, and dropped.
    """
    if has_weak_direction(system):
        return None
    # A weak input that is charged as if it were strong gets no huge gain, so try that first.
    moderate = _deflated(system, F0, *input_effects(system, least=0.1))
    if moderate and moderate.defect < 1e-6:
        return moderate
    return _deflated(system, F0, *input_effects(system)) or moderate


def _deflated(system: Realization, F0: Array, effects: Array, rank: int) -> Feedback | None:
    inputs = system.shape[1]
    best = None
    for penalty in (1e-5, 1e-7, 1e-9):
        try:
            feedback = regularized_feedback(system, F0, np.diag(penalty * effects))
            if rank == inputs:
                feedback = _improve(system, feedback.F, 40)
            else:
                U = feedback.applied(system)
                root = gramian_root(U.A, U.C)
                _, sizes, directions = np.linalg.svd(np.vstack([U.D, root @ U.B]))
                if rank < len(sizes) and sizes[rank] > 1e-2:
                    continue
                if rank and sizes[rank - 1] < 0.5:
                    continue
                kept = feedback.R @ directions[:rank].T / sizes[:rank]
                feedback = Feedback(feedback.F, kept, root)
            measured = _measured(system, feedback)
        except np.linalg.LinAlgError:
            break
        if measured is None:
            break
        if best is None or measured.defect < best.defect:
            best = measured
        if rank == inputs or best.defect < 1e-6:
            break
    return best if best and best.defect < 1e-2 else None
