"""The loop at ``z = 1``, ``z = -1`` and other points of the unit circle, as sums over all time.

``T(z) = sum z^-k T(k) = H(z) + U(z) Q(z) V(z)``. If ``U`` or ``V`` has a zero there, as an
integrator or an undamped mode gives it, no controller changes some combinations of ``T(z)``. These
are interpolation conditions (Dahleh and Diaz-Bobillo, "Control of Uncertain Systems: A Linear
Programming Approach"), and a finite horizon never sees them.
"""

from dataclasses import dataclass

import numpy as np

from robustl1.systems.realization import Array, Realization

#: The two real points of the unit circle.
POINTS = 1.0, -1.0
# For factors with gains of about 1, a gain this small is the rounding error of a zero.
_BLOCKED = 1e-10


@dataclass(frozen=True, eq=False)
class SteadyGains:
    """The gains of ``H``, ``U`` and ``V`` at a point of the unit circle. Real at `POINTS`."""

    z: complex
    H: Array
    U: Array
    V: Array

    @property
    def slopes(self) -> Array:
        """The matrix from ``Q(z)`` to ``U Q V``, both flattened in reading order."""
        return np.kron(self.U, self.V.T)

    def fixed(self, channels: Array) -> Array:
        """Orthonormal rows: the combinations of some flattened channels that no Q changes."""
        return _complement(self.slopes[channels]).T

    @property
    def reached(self) -> tuple[Array, Array]:
        """The projections onto the rows and onto the columns of ``T(z)`` that Q changes."""
        left, right = (
            np.eye(len(N)) - N @ N.conj().T for N in map(_complement, (self.U, self.V.conj().T))
        )
        return left, right

    def blind_part(self, weights: Array) -> Array:
        """The nearest weights on all channels whose product with ``T(z)`` no Q changes."""
        left, right = self.reached
        return weights - left @ weights @ right


def steady_gains(H: Realization, U: Realization, V: Realization) -> list[SteadyGains]:
    """The gains of three stable factors at both `POINTS`."""
    values = [part.evaluate(POINTS).real for part in (H, U, V)]
    return [SteadyGains(z, *(value[k] for value in values)) for k, z in enumerate(POINTS)]


def oscillating_gains(
    H: Realization, U: Realization, V: Realization, angles: Array
) -> list[SteadyGains]:
    """The gains of three stable factors at some frequencies, in rad/sample."""
    points = np.exp(1j * angles)
    values = [part.evaluate(points) for part in (H, U, V)]
    return [SteadyGains(z, *(value[k] for value in values)) for k, z in enumerate(points.tolist())]


def _complement(M: Array) -> Array:
    directions, sizes, _ = np.linalg.svd(M)
    return directions[:, np.count_nonzero(sizes > _BLOCKED) :]
