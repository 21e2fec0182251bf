"""Balanced truncation of a controller, weighted by the loop that it is in.

The Gramians are the controller's diagonal blocks of those of the closed loop (Ceton, Wortelboer
and Bosgra's closed-loop balancing), so the controller itself may be unstable.
"""

from dataclasses import dataclass

import numpy as np

from robustl1.systems.realization import Array, Realization, flush


def gramians(A: Array, reach: Array, sight: Array) -> tuple[Array, Array]:
    """The sums of ``A^k reach A'^k`` and of ``A'^k sight A^k``, for a stable ``A``.

    Each argument may be a stack of matrices. Doubling needs no eigenvectors.
    """
    for _ in range(48):
        reach, sight = reach + A @ reach @ A.T, sight + A.T @ sight @ A
        A = flush(A @ A)
        if not 1e-8 < np.abs(A).max(initial=0.0) < 1e50:
            break
    return reach, sight


def _root(W: Array) -> Array:
    """A factor ``R`` with ``R R' = W``, accurate however the states are scaled."""
    sizes = np.sqrt(np.abs(np.diag(W))) + 1e-150
    values, vectors = np.linalg.eigh(W / sizes / sizes[:, None])
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 1e-16))


@dataclass(frozen=True)
class Balanced:
    """A system whose states are sorted by how much they matter. It serves every order."""

    system: Realization

    @staticmethod
    def of(system: Realization, reach: Array, sight: Array) -> "Balanced":
        """Balance two Gramians, and drop the states that are zero to rounding error."""
        right, left = _root(reach), _root(sight)
        U, values, Vt = np.linalg.svd(left.T @ right)
        rank = int(np.sum(values > 1e-11 * values.max(initial=0.0)))
        scale = values[:rank] ** -0.5
        left, right = (left @ U[:, :rank] * scale).T, right @ Vt[:rank].T * scale
        A, B, C = left @ system.A @ right, left @ system.B, system.C @ right
        return Balanced(Realization(A, B, C, system.D))

    def truncated(self, order: int) -> Realization:
        """Keep the leading states."""
        s = self.system
        return Realization(s.A[:order, :order], s.B[:order], s.C[:, :order], s.D)

    def residualized(self, order: int) -> Realization:
        """Hold the other states at their equilibrium, which keeps the gain at ``z = 1``."""
        s, kept = self.system, self.truncated(order)
        gap = np.eye(s.order - kept.order) - s.A[order:, order:]
        try:
            rest = np.linalg.solve(gap, np.hstack([s.A[order:, :order], s.B[order:]]))
        except np.linalg.LinAlgError:
            return kept
        X, U = rest[:, : kept.order], rest[:, kept.order :]
        A12, C2 = s.A[:order, order:], s.C[:, order:]
        return Realization(kept.A + A12 @ X, kept.B + A12 @ U, kept.C + C2 @ X, s.D + C2 @ U)


def balance_in_loop(plant: Realization, K: Realization) -> list[Balanced]:
    """Balance a stabilizing ``K`` twice: for the performance of the loop, and for its stability.

    The plant has ``D22 = 0``. The second form adds noise at ``u`` and ``y`` and watches both,
    so it keeps the states that only hold an unstable mode that ``w`` and ``z`` hardly meet.
    """
    (ncon, nmeas), n = K.shape, plant.order
    loop = plant.lft(K)
    B2, C2 = plant.B[:, -ncon:], plant.C[-nmeas:]
    noise = np.block([[B2, B2 @ K.D], [np.zeros((K.order, ncon)), K.B]])
    watch = np.block([[C2, np.zeros((nmeas, K.order))], [K.D @ C2, K.C]])
    scale = Realization(loop.A, noise, watch, np.zeros((0, 0))).state_scales()
    noise, watch = _unit_rows((noise / scale[:, None]).T).T, _unit_rows(watch * scale)
    loop = loop.rescaled_states(scale)
    reach, sight = gramians(
        loop.A,
        np.stack([loop.B @ loop.B.T, noise @ noise.T]),
        np.stack([loop.C.T @ loop.C, watch.T @ watch]),
    )
    if not (np.isfinite(reach).all() and np.isfinite(sight).all()):
        return [Balanced(K)]
    K = K.rescaled_states(scale[n:])
    reach, sight = (
        W[:, n:, n:] / (np.trace(W, axis1=1, axis2=2) + 1e-300)[:, None, None]
        for W in (reach, sight)
    )
    return [
        Balanced.of(K, reach[0] + share * reach[1], sight[0] + share * sight[1])
        for share in (1e-9, 1e-2)
    ]


def _unit_rows(M: Array) -> Array:
    return M / (np.linalg.norm(M, axis=1, keepdims=True) + 1e-300)
