"""Local tuning of every matrix of a controller, for a fixed order."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from robustl1.designs.reduction.guide import Guide
from robustl1.solvers.descent import descend
from robustl1.solvers.sampling import sample_response
from robustl1.systems.realization import Array, Realization
from robustl1.systems.truncation import gramians

# Numbers in one octave of the sampled response.
_OCTAVE_ENTRIES = 1 << 13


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
    guide: Guide
    gamma: float
    memory: float
    emphasis: Array
    #: A count of the multiplications so far, which unlike the clock is the same on every run.
    work: float = 0.0

    @property
    def _sizes(self) -> tuple[int, int]:
        needed = math.ceil(math.log2(self.memory))
        affordable = int(math.log2(_OCTAVE_ENTRIES / self.emphasis.size))
        dense = min(needed, affordable + 3, 14) if self.guide.consecutive else min(affordable, 10)
        return max(4, min(needed, dense)), max(needed + 6, 14)

    def _evaluate(self, loop: Realization, blur: float) -> tuple[float, float, Callable[[], Array]]:
        sampled = sample_response(loop, *self._sizes)
        self.work += 2e6 + 30 * loop.order**3
        if sampled is None:
            return math.inf, math.inf, lambda: np.zeros(0)
        samples, adjoint = sampled
        self.work += 4e6 + samples.values.size * (300 + 3 * loop.order)
        value, smooth, slopes = self.guide(samples, blur, self.gamma)
        return value, smooth, lambda: adjoint(slopes)

    def estimate(self, K: Realization) -> float:
        """The cost of a controller; ``inf`` if its loop does not settle."""
        return self._evaluate(self.plant.lft(K).equilibrated(), 1e-3)[0]

    def improve(self, K: Realization, blur: float) -> Iterator[tuple[float, Realization]]:
        """Yield the cost and the controller after each step of a descent from ``K``."""
        loop = self.plant.lft(K)
        n, scale = loop.order, loop.state_scales()
        loop = loop.rescaled_states(scale)
        # The loop's matrices are affine in the controller's: M + L change R.
        (ncon, nmeas), p = K.shape, self.plant
        nz, nw = loop.shape
        L = np.insert(sla.block_diag(np.eye(K.order), p.D[:nz, nw:]), [0] * p.order, 0.0, axis=0)
        R = np.insert(sla.block_diag(np.eye(K.order), p.D[nz:, :nw]), [0] * p.order, 0.0, axis=1)
        L[: p.order, -ncon:], R[-nmeas:, : p.order] = p.B[:, nw:], p.C[nz:]
        L[:n] /= scale[:, None]
        R[:, :n] *= scale
        left, right = self._whiteners(loop, L, R)
        M, L, R, start = _packed(loop), L @ left, right.T @ R, _packed(K)
        values: dict[bytes, float] = {}

        def function(x: Array) -> tuple[float, Callable[[], Array]]:
            moved = _unpacked(M + L @ x.reshape(start.shape) @ R, n)
            values[x.tobytes()], smooth, derive = self._evaluate(moved, blur)
            return smooth, lambda: (L.T @ derive() @ R.T).ravel()

        origin = np.zeros(start.size)
        if math.isfinite(function(origin)[0]):
            for x in descend(function, origin, 0.02):
                tuned = _unpacked(start + left @ x.reshape(start.shape) @ right.T, K.order)
                yield values[x.tobytes()], tuned
                values.clear()

    def _whiteners(self, loop: Realization, L: Array, R: Array) -> tuple[Array, Array]:
        """Coordinates in which every change of the controller moves the l1 norm about equally.

        A change acts as ``U change V``. Gramians weighted by time give slow modes the weight
        that they have in an l1 norm.
        """
        n = loop.order
        rows, cols = channel_factors(self.emphasis)
        s = loop.scaled(rows, cols)
        reach, sight = gramians(s.A, *gramians(s.A, s.B @ s.B.T, s.C.T @ s.C))
        U = L.T @ sla.block_diag(sight, np.diag(rows**2)) @ L
        V = R @ sla.block_diag(reach, np.diag(cols**2)) @ R.T
        self.work += 200 * n**3
        return _inverse_root(U), _inverse_root(V)


def channel_factors(emphasis: Array) -> tuple[Array, Array]:
    """Weights of the errors and of the disturbances whose product is about ``emphasis``."""
    rows = emphasis.max(axis=1)
    rows = np.maximum(rows, 1e-6 * rows.max())
    return rows, np.maximum((emphasis / rows[:, None]).max(axis=0), 1e-6)


def _inverse_root(W: Array) -> Array:
    if not np.isfinite(W).all():
        return np.zeros_like(W)
    sizes = np.sqrt(np.abs(np.diag(W)))
    sizes[sizes <= 1e-14 * sizes.max()] = math.inf  # a signal without effect stays as it is
    values, vectors = np.linalg.eigh(W / sizes / sizes[:, None])
    return vectors / np.sqrt(np.abs(values) + 1e-6) / sizes[:, None]
