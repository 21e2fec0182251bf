"""Controllers as functions of a vector of parameters, which is all that a tuner knows of them.

A controller is packed as the one matrix ``[[A, B], [C, D]]``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustl1.systems.modes import minimal
from robustl1.systems.realization import Array, Realization

# The least weight of a direction against the largest: it keeps inverses finite.
LEAST_WEIGHT = 1e-6
# A signal this much weaker than the strongest is rounding error.
_NO_EFFECT = 1e-14
# The decades around the crossover frequency in which a random pole lies
_POLE_DECADES = -1.5, 1.0


def packed(system: Realization) -> Array:
    """``[[A, B], [C, D]]``."""
    return np.block([[system.A, system.B], [system.C, system.D]])


def unpacked(M: Array, order: int) -> Realization:
    """The inverse of `packed`."""
    return Realization(M[:order, :order], M[:order, order:], M[order:, :order], M[order:, order:])


class Whitener(NamedTuple):
    """A linear map onto changes of the parameters, and its adjoint."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


class Crossover(NamedTuple):
    """A frequency in rad/sample, and the size of each entry of a controller that crosses there."""

    angle: float
    gains: Array


class TunableLaw(ABC):
    """A family of controllers with ``order`` states and the ``shape`` (controls, measurements)."""

    order: int
    shape: tuple[int, int]
    #: Bounds on the parameters.
    lower: Array
    upper: Array

    @abstractmethod
    def matrix(self, theta: Array) -> Array:
        """The packed controller."""

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """The derivative of `matrix` for each parameter."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, crossover: Crossover) -> Array:
        """Random parameters, which may lie outside the bounds."""

    @abstractmethod
    def fitted(self, K: Realization) -> Array | None:
        """The parameters of ``K`` if it is of this family. Else other ones, or ``None``."""

    def controller(self, theta: Array) -> Realization:
        """The controller."""
        return unpacked(self.matrix(theta), self.order)

    def clipped(self, theta: Array) -> Array:
        """The nearest parameters within the bounds."""
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def slopes(self, theta: Array, G: Array) -> Array:
        """From the gradient with respect to `matrix` to that with respect to the parameters."""
        return self.jacobian(theta).reshape(len(theta), -1) @ G.ravel()

    def whitener(self, theta: Array, U: Array, V: Array, free: Array) -> Whitener:
        """Coordinates for the ``free`` parameters in which ``trace(dM' U dM V)`` is the 2-norm."""
        J = self.jacobian(theta) * np.outer(_effective(U), _effective(V)) * free[:, None, None]
        root = _inverse_root(J.reshape(len(J), -1) @ (U @ J @ V).reshape(len(J), -1).T)
        return Whitener(root.dot, root.T.dot)


class FreeMatrices(TunableLaw):
    """Every entry is a parameter."""

    def __init__(self, order: int, shape: tuple[int, int]) -> None:
        self.order, self.shape, self._size = order, shape, (order + shape[0], order + shape[1])
        self.upper = np.full(math.prod(self._size), math.inf)
        self.lower = -self.upper

    def matrix(self, theta: Array) -> Array:
        """See `TunableLaw`."""
        return theta.reshape(self._size)

    def jacobian(self, theta: Array) -> Array:
        """See `TunableLaw`."""
        return np.eye(len(theta)).reshape(-1, *self._size)

    def slopes(self, theta: Array, G: Array) -> Array:
        """See `TunableLaw`."""
        return G.ravel()

    def whitener(self, theta: Array, U: Array, V: Array, free: Array) -> Whitener:
        """The same as a Kronecker product, which needs no matrix over all parameters."""
        left, right = (_inverse_root(W * _effective(W)) for W in (U, V))
        return Whitener(
            lambda x: (left @ self.matrix(x) @ right.T).ravel(),
            lambda g: (left.T @ self.matrix(g) @ right).ravel(),
        )

    def draw(self, rng: np.random.Generator, crossover: Crossover) -> Array:
        """A direct gain, plus lags near the crossover."""
        n, gains = self.order, crossover.gains
        poles = np.exp(-crossover.angle * 10 ** rng.uniform(*_POLE_DECADES, n))
        into, out = gains.max(axis=0) / gains.max(), gains.max(axis=1, keepdims=True)
        B = (1 - poles)[:, None] * rng.standard_normal((n, self.shape[1])) * into
        C, D = (
            out * rng.standard_normal((self.shape[0], n)),
            gains * rng.standard_normal(self.shape),
        )
        return packed(Realization(np.diag(poles), B, C, D)).ravel()

    def fitted(self, K: Realization) -> Array | None:
        """``K``, with any spare states idle but driven, so that tuning can put them to use."""
        if K.order > self.order:
            return None
        return packed(with_idle_states(K, self.order - K.order)).ravel()


def with_idle_states(K: Realization, count: int) -> Realization:
    """The same controller with further states, which the measurements drive and nothing reads."""
    ncon, nmeas = K.shape
    A = np.diag(0.9 * np.cos(np.linspace(0.5, 2.5, count)))  # distinct poles of both signs
    B = np.eye(nmeas)[np.arange(count) % nmeas]
    return K + Realization(A, B, np.zeros((ncon, count)), np.zeros(K.shape))


class Placed(NamedTuple):
    """A law between some of the controls and measurements."""

    law: TunableLaw
    controls: list[int]
    measurements: list[int]


class Blocks(TunableLaw):
    """Several laws side by side, with their states and their parameters in turn."""

    def __init__(self, blocks: Sequence[Placed], shape: tuple[int, int]) -> None:
        self.blocks, self.shape = blocks, shape
        self.order = sum(block.law.order for block in blocks)
        self.lower = np.concatenate([block.law.lower for block in blocks])
        self.upper = np.concatenate([block.law.upper for block in blocks])

    @cached_property
    def _places(self) -> list[tuple[TunableLaw, slice, Array, Array]]:
        """Each law with its parameters, and with its rows and columns of `matrix`."""
        places, state, first = [], 0, 0
        for law, controls, measurements in self.blocks:
            states = list(range(state, state := state + law.order))
            own = [states + [self.order + k for k in side] for side in (controls, measurements)]
            places.append((law, slice(first, first := first + len(law.lower)), *np.ix_(*own)))
        return places  # type: ignore[return-value]

    def parts(self, theta: Array) -> list[Array]:
        """The parameters of each law."""
        return [theta[own] for _, own, _, _ in self._places]

    def matrix(self, theta: Array) -> Array:
        """See `TunableLaw`."""
        M = np.zeros((self.order + self.shape[0], self.order + self.shape[1]))
        for law, own, rows, cols in self._places:
            M[rows, cols] = law.matrix(theta[own])
        return M

    def jacobian(self, theta: Array) -> Array:
        """See `TunableLaw`."""
        J = np.zeros((len(theta), self.order + self.shape[0], self.order + self.shape[1]))
        for law, own, rows, cols in self._places:
            J[own, rows, cols] = law.jacobian(theta[own])
        return J

    def draw(self, rng: np.random.Generator, crossover: Crossover) -> Array:
        """See `TunableLaw`."""
        own = [crossover._replace(gains=crossover.gains[np.ix_(*b[1:])]) for b in self.blocks]
        return np.concatenate([b.law.draw(rng, c) for b, c in zip(self.blocks, own, strict=True)])

    def fitted(self, K: Realization) -> Array | None:
        """See `TunableLaw`."""
        parts = [law.fitted(minimal(K.select(rows, cols), True)) for law, rows, cols in self.blocks]
        return None if any(part is None for part in parts) else np.concatenate(parts)  # type: ignore[arg-type]


def _effective(W: Array) -> Array:
    """Which signals of a Gramian have more effect than rounding errors do."""
    sizes = np.sqrt(np.abs(np.diag(W)))
    return sizes > _NO_EFFECT * sizes.max()


def _inverse_root(W: Array) -> Array:
    if not np.isfinite(W).all():
        return np.zeros_like(W)
    sizes = np.sqrt(np.abs(np.diag(W)))
    sizes[sizes == 0] = math.inf  # what has no effect stays as it is
    values, vectors = np.linalg.eigh(W / sizes / sizes[:, None])
    return vectors / np.sqrt(np.abs(values) + LEAST_WEIGHT) / sizes[:, None]
