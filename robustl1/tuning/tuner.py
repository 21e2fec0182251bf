"""Local tuning of every matrix of a controller, for a fixed order.

With ``D22 = 0`` the loop's matrices are affine in the controller's: ``M + L change R``. L-BFGS
works on ``change``, preconditioned by the loop's Gramians.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from robustl1.analysis.settling import decay_time
from robustl1.solvers.descent import descend
from robustl1.systems.realization import TINY, Array, Realization, flush
from robustl1.systems.riccati import gramian_root
from robustl1.systems.truncation import probed, schur_coordinates, unit_rows
from robustl1.tuning.response_samples import sample_response
from robustl1.tuning.smoothing import SmoothedObjective

# Numbers in one octave of the sampled response.
_OCTAVE_ENTRIES = 1 << 13
# The weight of the loop's inner signals, which keeps steps short where only stability is at stake.
_PROBE_SHARE = 1e-3
# A response counts as over, for the choice of samples, once it has fallen to this share.
_OVER = 3e-4
# Loops that are slower than this many samples are sampled alike.
_LONGEST_RESPONSE = 8e9
# The relative smoothing of an estimate, and the relative gain that a first step aims at.
_FINE_SMOOTHING, _FIRST_GAIN = 1e-3, 0.02
# The least weight of a channel, or of a direction, against the largest: it keeps inverses finite.
_LEAST_WEIGHT = 1e-6
# A signal this much weaker than the strongest is rounding error.
_NO_EFFECT = 1e-14
# Work is counted in multiplications, so that no choice depends on a clock. A call into numpy and
# the Python around it is worth this many.
_CALL = 1e6


def response_length(loop: Realization) -> float:
    """The number of samples that a loop's response lasts, roughly."""
    length = decay_time(loop, _OVER) if loop.is_stable() else math.inf
    return 16 + min(length, _LONGEST_RESPONSE)


def _packed(system: Realization) -> Array:
    return np.block([[system.A, system.B], [system.C, system.D]])


def _unpacked(M: Array, n: int) -> Realization:
    return Realization(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])


@dataclass
class Tuner:
    """Estimates and lowers the cost of controllers for a plant with ``D22 = 0``.

    Costs are in units of ``gamma``. ``memory`` is the number of samples that the response of
    the full-order loop lasts.
    """

    plant: Realization
    objective: SmoothedObjective
    gamma: float
    memory: float
    emphasis: Array
    #: A count of the multiplications so far, which unlike the clock is the same on every run.
    work: float = 0.0

    @property
    def _sizes(self) -> tuple[int, int]:
        needed = math.ceil(math.log2(self.memory))
        affordable = int(math.log2(_OCTAVE_ENTRIES / self.emphasis.size))
        dense = (
            min(needed, affordable + 3, 14) if self.objective.consecutive else min(affordable, 10)
        )
        return max(4, min(needed, dense)), max(needed + 6, 14)

    def _evaluate(
        self, loop: Realization, smoothing: float
    ) -> tuple[float, float, Callable[[], Array]]:
        sampled = sample_response(loop, *self._sizes)
        self.work += 2 * _CALL + 30 * loop.order**3
        if sampled is None:
            return math.inf, math.inf, lambda: np.zeros(0)
        samples, adjoint = sampled
        self.work += 4 * _CALL + samples.values.size * (300 + 3 * loop.order)
        value, smooth, slopes = self.objective(samples, smoothing, self.gamma)
        return value, smooth, lambda: adjoint(slopes)

    def estimate(self, K: Realization) -> float:
        """The cost of a controller; ``inf`` if its loop does not settle."""
        loop = self.plant.lft(K)
        self.work += _CALL + 100 * loop.order**3
        return self._evaluate(loop.triangular, _FINE_SMOOTHING)[0] if loop.is_stable() else math.inf

    def improve(self, K: Realization, smoothing: float) -> Iterator[tuple[float, Realization]]:
        """Yield the cost and the controller after each step of a descent from ``K``."""
        try:
            loop, L, R, left, right = self._linearize(K)
        except np.linalg.LinAlgError:  # a loop on the edge of stability
            return
        M, L, R, start = _packed(loop), L @ left, right.T @ R, _packed(K)
        values: dict[bytes, float] = {}

        def function(x: Array) -> tuple[float, Callable[[], Array]]:
            moved = _unpacked(M + L @ x.reshape(start.shape) @ R, loop.order)
            values[x.tobytes()], smooth, derive = self._evaluate(moved, smoothing)
            return smooth, lambda: (L.T @ derive() @ R.T).ravel()

        origin = np.zeros(start.size)
        if math.isfinite(function(origin)[0]):
            for x in descend(function, origin, _FIRST_GAIN):
                tuned = _unpacked(start + left @ x.reshape(start.shape) @ right.T, K.order)
                yield values[x.tobytes()], tuned
                values.clear()

    def _linearize(self, K: Realization) -> tuple[Realization, Array, Array, Array, Array]:
        """The loop, whose matrices move by ``L change R`` with those of ``K``, and two whiteners.

        With ``change = left X right'``, every ``X`` of one size moves the l1 norm about equally.
        """
        (ncon, nmeas), p = K.shape, self.plant
        loop, probes = p.lft(K), probed(p, nmeas, ncon).lft(K)
        nz, nw = loop.shape
        A, into, back = _contracting_coordinates(probes)
        loop = Realization(A, into @ loop.B, loop.C @ back, loop.D)
        L = into @ np.roll(sla.block_diag(np.eye(K.order), p.B[:, nw:]), p.order, axis=0)
        R = np.roll(sla.block_diag(np.eye(K.order), p.C[nz:]), p.order, axis=1) @ back
        L = np.vstack([L, np.pad(p.D[:nz, nw:], [(0, 0), (K.order, 0)])])
        R = np.hstack([R, np.pad(p.D[nz:, :nw], [(K.order, 0), (0, 0)])])
        rows, cols = channel_factors(self.emphasis)
        s = loop.scaled(rows, cols)
        U = sla.block_diag(_timed_gramian(A, s.C, probes.C @ back), np.diag(rows**2))
        V = sla.block_diag(_timed_gramian(A.T, s.B.T, (into @ probes.B).T), np.diag(cols**2))
        self.work += 10 * _CALL + 400 * len(A) ** 3
        return loop, L, R, _inverse_root(L.T @ U @ L), _inverse_root(R @ V @ R.T)


def channel_factors(emphasis: Array) -> tuple[Array, Array]:
    """Weights of the errors and of the disturbances whose product is about ``emphasis``."""
    rows = emphasis.max(axis=1)
    rows = np.maximum(rows, _LEAST_WEIGHT * rows.max())
    return rows, np.maximum((emphasis / rows[:, None]).max(axis=0), _LEAST_WEIGHT)


def _contracting_coordinates(loop: Realization) -> tuple[Array, Array, Array]:
    """States in which ``A`` has a norm below 1, so that its high powers stay accurate."""
    if loop.order == 0:
        return loop.A, loop.A, loop.A
    A, into, back = schur_coordinates(loop)
    root = gramian_root(A, np.eye(loop.order))
    inverse = sla.solve_triangular(root, np.eye(loop.order), check_finite=False)
    return root @ A @ inverse, root @ into, back @ inverse


def _timed_gramian(A: Array, C: Array, probes: Array) -> Array:
    """``sum (k + 1) A'^k C' C A^k``, which weighs slow modes as an l1 norm does."""
    C = np.vstack([C / (np.linalg.norm(C) + TINY), _PROBE_SHARE * unit_rows(probes)]) * (
        np.linalg.norm(C) or 1.0
    )
    plain = timed = C.T @ C
    for doubling in range(48):
        timed = timed + A.T @ (timed + 2.0**doubling * plain) @ A
        plain, A = plain + A.T @ plain @ A, flush(A @ A)
        if not _LEAST_WEIGHT < np.abs(A).max(initial=0.0) < 1 / _LEAST_WEIGHT:
            break
    return timed


def _inverse_root(W: Array) -> Array:
    if not np.isfinite(W).all():
        return np.zeros_like(W)
    sizes = np.sqrt(np.abs(np.diag(W)))
    sizes[sizes <= _NO_EFFECT * sizes.max()] = math.inf  # a signal without effect stays as it is
    values, vectors = np.linalg.eigh(W / sizes / sizes[:, None])
    return vectors / np.sqrt(np.abs(values) + _LEAST_WEIGHT) / sizes[:, None]
