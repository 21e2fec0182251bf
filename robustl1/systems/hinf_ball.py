"""Stable systems of a given order inside an H-infinity ball: at random, and by smooth coordinates.

Calafiore and Dabbene show that each has a realization with ``A + A' + Y R^-1 Y' < 0``, where
``Y = [B, C']`` and ``R = [[gamma I, -D'], [-D, gamma I]]``. Discrete systems are the Tustin images
of continuous ones, which have the same norm and order.
"""

from dataclasses import dataclass, replace

import control as ct
import numpy as np

from robustl1.runtime import options
from robustl1.runtime.parallel import Seed, generator
from robustl1.systems.bilinear import bilinear
from robustl1.systems.convert import TimeBase, to_statespace
from robustl1.systems.realization import Array, Realization

# Keeps the smooth coordinates, whose best point is usually on the sphere, strictly inside it.
_INSIDE = 0.999
# Keeps the poles off the axis at the origin of those coordinates.
_DAMPING = 1e-4


def _orthogonal(size: int, rng: np.random.Generator) -> Array:
    """Uniform on the orthogonal group."""
    U, R = np.linalg.qr(rng.standard_normal((size, size)))
    return U * np.sign(np.diag(R))


@dataclass(frozen=True)
class HinfBall:
    """The systems with ``|Q| < gamma`` and, in continuous time, ``|A|_F <= pole_radius``."""

    order: int
    outputs: int
    inputs: int
    gamma: float
    pole_radius: float
    dt: TimeBase = 0
    strictly_proper: bool = False

    @property
    def centre(self) -> Realization:
        """``Q = 0``."""
        return Realization.static(np.zeros((self.outputs, self.inputs)))

    def _factor(self, D: Array) -> Array:
        """``G`` with ``G' G = R``."""
        R = self.gamma * np.eye(self.inputs + self.outputs)
        R[self.inputs :, : self.inputs] = -D  # only the lower triangle is read
        return np.linalg.cholesky(R).T

    def _system(self, A: Array, Y: Array, D: Array) -> Realization:
        Q = Realization(A, Y[:, : self.inputs], Y[:, self.inputs :].T, D)
        if not self.dt:
            return Q
        Q = bilinear(Q, to_discrete=True, rate=2 / self.dt)
        if self.strictly_proper:
            Q = replace(Q, D=0 * D).scaled(self.gamma / (self.gamma + np.linalg.norm(Q.D, 2)))
        return Q

    def draw(self, rng: np.random.Generator) -> Realization:
        """Algorithm 1, extended to the orders 0 and 1."""
        n, channels = self.order, self.inputs + self.outputs
        # This corner of an orthogonal matrix is uniform in the ball of the spectral norm.
        D = self.gamma * _orthogonal(channels + 1, rng)[: self.outputs, : self.inputs]
        D = 0 * D if self.strictly_proper else D
        if n == 0:
            return Realization.static(D)
        U, sizes = _orthogonal(n, rng), np.abs(rng.standard_normal(n))
        sizes /= np.linalg.norm(sizes)
        X = np.triu(rng.standard_normal((n, n)), 1)
        X = (X - X.T) / (np.sqrt(2) * np.linalg.norm(X) or 1.0)
        # A scalar has no skew part to share the radius with.
        share = 1 - rng.random() if n > 1 else 1.0
        radius = self.pole_radius * (1 - rng.random()) ** (1 / n**2)
        alpha, beta = 2 * radius * np.sqrt(share), radius * np.sqrt(1 - share)
        A = -alpha / 2 * (U * sizes) @ U.T + beta * X
        Y = rng.standard_normal((n, channels))
        W = (U / np.sqrt(alpha * sizes)).T @ Y @ np.linalg.inv(self._factor(D))
        return self._system(A, Y * rng.random() ** (1 / Y.size) / np.linalg.norm(W, 2), D)

    @property
    def dimension(self) -> int:
        """The number of coordinates that `at` takes."""
        direct = 0 if self.strictly_proper else self.outputs * self.inputs
        return self.order * (self.order + self.inputs + self.outputs) + direct

    def at(self, point: Array) -> Realization:
        """The system at any real ``point``. Those of size near 1 have poles well within reach."""
        n, channels = self.order, self.inputs + self.outputs
        square, Y, D = np.split(point, [n * n, n * (n + channels)])
        square, Y = square.reshape(n, n), Y.reshape(n, channels)
        D = (
            D.reshape(self.outputs, self.inputs)
            if D.size
            else np.zeros((self.outputs, self.inputs))
        )
        # The sine puts the boundary at a finite distance, where a descent method can reach it.
        U, angles, V = np.linalg.svd(D, full_matrices=False)
        D = _INSIDE * self.gamma * (U * np.sin(angles)) @ V
        L, X = np.tril(square), np.triu(square, 1)
        A = X - X.T - (L @ L.T + Y @ Y.T) / 2 - _DAMPING * np.eye(n)
        # Scaling time keeps the norm (Remark 2), and here holds the poles within the radius.
        speed = self.pole_radius / (8**4 + np.sum(A**2) ** 2) ** 0.25
        Q = self._system(speed * A, np.sqrt(speed) * Y @ self._factor(D), D)
        return Q.scaled(_INSIDE)


def random_stable_system(
    order: int,
    outputs: int = 1,
    inputs: int = 1,
    *,
    gamma: float = 1.0,
    dt: float | bool = 0,
    pole_radius: float | None = None,
    strictly_proper: bool = False,
    seed: Seed = None,
) -> ct.StateSpace:
    """Draw a stable system whose H-infinity norm is below ``gamma``.

    This is Algorithm 1 of Calafiore and Dabbene. It needs no rejection and no norm computation,
    but the systems are not uniform in the ball.

    Parameters
    ----------
    order : int
        The number of states, from 0.
    outputs, inputs : int
        The size of the system.
    gamma : float
        The radius of the ball.
    dt : float or bool
        0 for continuous time. Otherwise the sample time, or True: the system is then the Tustin
        image of a continuous one.
    pole_radius : float, optional
        A bound in rad/s on the poles of that continuous system. The default is 1, and ``4 / dt``
        in discrete time, which spreads the poles over the disc.
    strictly_proper : bool
        Make ``D`` zero.
    seed : int or numpy.random.Generator, optional
        Pass one generator to many calls for a reproducible series.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> import robustl1 as rl
    >>> Q = rl.random_stable_system(4, 2, 3, gamma=0.5, dt=0.1, seed=1)
    >>> Q.nstates, rl.hinfnorm(Q) < 0.5
    (4, True)
    """
    order = options.count("order", order, minimum=0)
    outputs, inputs = options.count("outputs", outputs), options.count("inputs", inputs)
    options.within_size_limit("The system", 4.0 * (order + outputs + inputs) ** 2, "Lower order.")
    if dt is not True:
        dt = 0 if np.isscalar(dt) and dt == 0 else options.positive("dt", dt)
    if pole_radius is None:
        pole_radius = 4 / dt if dt else 1.0
    sizes = options.positive("gamma", gamma), options.positive("pole_radius", pole_radius)
    ball = HinfBall(order, outputs, inputs, *sizes, dt, bool(strictly_proper))
    return to_statespace(ball.draw(generator(seed)), dt)
