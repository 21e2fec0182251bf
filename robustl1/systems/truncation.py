"""Dropping states of a controller: those that matter least to its loop, or the fastest.

The Gramians are the controller's diagonal blocks of those of the closed loop (Ceton, Wortelboer
and Bosgra's closed-loop balancing), so the controller itself may be unstable.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as sla

from robustl1.systems.realization import TINY, Array, Realization
from robustl1.systems.riccati import gramian_root

# A Hankel singular value this far below the largest is rounding error.
_WEIGHTLESS = 1e-13
# The weight of the probed loop: just enough to keep every mode, and enough to rank them.
_PROBE_SHARES = 1e-6, 1e-1


@dataclass(frozen=True)
class Balanced:
    """A system whose states are sorted by how much they matter. It serves every order."""

    system: Realization

    @staticmethod
    def of(system: Realization, right: Array, left: Array) -> "Balanced":
        """Balance the Gramians ``right right'`` and ``left left'``; drop weightless states."""
        right, left = (np.asarray(np.linalg.qr(root.T, mode="r")).T for root in (right, left))
        U, values, Vt = np.linalg.svd(left.T @ right)
        rank = int(np.sum(values > _WEIGHTLESS * values.max(initial=0.0)))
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


def probed(plant: Realization, nmeas: int, ncon: int) -> Realization:
    """The plant with noise at ``u`` and ``y`` as its ``w``, and with both as its ``z``.

    Its loop shows every mode that feedback moves. The plant has ``D22 = 0``.
    """
    B, C, n = plant.B[:, -ncon:], plant.C[-nmeas:], plant.order
    D = np.zeros((2 * nmeas + ncon, 2 * ncon + nmeas))
    D[nmeas:-nmeas, -ncon:], D[-nmeas:, ncon:-ncon] = np.eye(ncon), np.eye(nmeas)
    B, C = np.hstack([B, np.zeros((n, nmeas)), B]), np.vstack([C, np.zeros((ncon, n)), C])
    return Realization(plant.A, B, C, D)


def schur_coordinates(system: Realization) -> tuple[Array, Array, Array]:
    """The Schur form of ``A`` after scaling, and the maps into its states and back."""
    scale = system.state_scales()
    A, Z = sla.schur(system.rescaled_states(scale).A)
    return A, Z.T / scale, scale[:, None] * Z


def unit_rows(M: Array) -> Array:
    """Each row divided by its length."""
    return M / (np.linalg.norm(M, axis=1, keepdims=True) + TINY)


def balance_in_loop(plant: Realization, K: Realization) -> list[Balanced]:
    """Balance a stabilizing ``K`` twice: for the performance of the loop, and for its stability.

    The second form gives weight to the `probed` loop, so it keeps the states that only hold an
    unstable mode that ``w`` and ``z`` hardly meet. The plant has ``D22 = 0``.
    """
    loop, probes = plant.lft(K), probed(plant, *K.shape[::-1]).lft(K)
    own = slice(plant.order, None)
    try:
        A, into, back = schur_coordinates(probes)
        noise, watch = unit_rows((into @ probes.B).T), unit_rows(probes.C @ back)
        reach = [back[own] @ _unit_root(A.T, rows) for rows in ((into @ loop.B).T, noise)]
        sight = [into.T[own] @ _unit_root(A, rows) for rows in (loop.C @ back, watch)]
        return [
            Balanced.of(K, *(np.hstack([main, share * extra]) for main, extra in (reach, sight)))
            for share in _PROBE_SHARES
        ]
    except np.linalg.LinAlgError:  # a loop on the edge of stability
        return [Balanced(K)]


def _unit_root(A: Array, C: Array) -> Array:
    root = gramian_root(A, C).T
    return root / (np.linalg.norm(root) + TINY)


def split_modes(
    system: Realization, chosen: Callable[[float, float], bool]
) -> tuple[Realization, Realization]:
    """The modes whose real and imaginary parts are chosen, and the others with the feedthrough."""
    system = system.equilibrated()
    A, Z, k = sla.schur(system.A, sort=chosen)
    X = sla.solve_sylvester(A[:k, :k], -A[k:, k:], -A[:k, k:]) if 0 < k < len(A) else A[:k, k:]
    B, C = Z.T @ system.B, system.C @ Z
    first = Realization(A[:k, :k], B[:k] - X @ B[k:], C[:, :k], np.zeros(system.shape))
    return first, Realization(A[k:, k:], B[k:], C[:, k:] + C[:, :k] @ X, system.D)


def without_fast_modes(K: Realization, cutoff: float) -> Realization | None:
    """A continuous controller with its modes beyond ``cutoff`` replaced by their static gain."""
    try:
        slow, fast = split_modes(K, lambda re, im: np.hypot(re, im) < cutoff)
        return replace(slow, D=fast.D - fast.C @ np.linalg.solve(fast.A, fast.B))
    except np.linalg.LinAlgError:
        return None
