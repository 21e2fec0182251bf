"""The least change of a dual sequence that makes its product with the loop independent of Q."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import fft

from robustl1.certificates.duality import Factors
from robustl1.runtime.budget import overdue
from robustl1.systems.prediction import Channels, normal_inverse, normal_spectrum
from robustl1.systems.realization import Array

LinearMap = Callable[[Array], Array]

# Steps of the conjugate gradient method, at most. It also ends once so many have gained so little.
_MOST_STEPS, _IDLE_STEPS, _LEAST_GAIN = 40, 4, 0.7
# The square of the weakest gain from Q that the preconditioner makes up for
_RIDGE = 1e-10
# A fading correction is discounted by the exponential of this over its length, twice.
_FADING = 8.0


class Correctable(Protocol):
    """What a correction needs to know of the gains. See `BlockProgram`."""

    @property
    def plain(self) -> bool: ...  # noqa: D102
    def usable(self, G: Array) -> Array: ...  # noqa: D102
    def corrector(self, G: Array) -> LinearMap: ...  # noqa: D102
    def read_channels(self, *, banded: bool) -> Sequence[Channels]: ...  # noqa: D102


class Correction:
    """Corrects dual sequences for some normalized ``factors``, where the ``gains`` allow it."""

    def __init__(self, factors: Factors, gains: Correctable) -> None:
        self._factors, self._gains = factors, gains
        self._preconditioner = lru_cache(maxsize=2)(self._inverse)

    def _inverse(self, taps: int, discount: float) -> LinearMap:
        padding = (0, 0), (0, 0), (0, 2 * fft.next_fast_len(taps, real=True) - taps)
        fading, read = discount ** np.arange(taps), self._gains.read_channels(banded=False)
        U, V = (np.pad(X * fading, padding) for X in self._factors.responses(taps)[1:])
        inverse = normal_inverse(normal_spectrum(U, V, read, _RIDGE), taps)
        return lambda residual: inverse(residual / fading) / fading

    def __call__(self, G: Array, length: int, enough: float = 0.0, fade: bool = False) -> Array:
        """The first samples of the corrected sequence.

        Unless the gains are plain, this is the conjugate gradient method for least squares of
        Hestenes and Stiefel. It stops once the 2-norm of the residual is ``enough``. With zeros
        on the unit circle the least correction never ends, and it must be made to ``fade``.
        """
        factors, gains = self._factors, self._gains
        if gains.plain:
            return factors.project(G, length)
        G = gains.usable(np.pad(G, ((0, 0), (0, 0), (0, length - G.shape[2]))))
        discount = math.exp(-_FADING / length) if fade else 1.0
        allowed, inverse = gains.corrector(G), self._preconditioner(length, discount)
        residual, direction, size = factors.residual(G), np.zeros_like(G), 1.0
        weighted, fading = inverse(residual), discount ** np.arange(length)
        best, norms = G, [_inner(residual, residual) ** 0.5]
        while len(norms) <= _MOST_STEPS and norms[-1] > enough and not overdue():
            if len(norms) > _IDLE_STEPS and norms[-1] > _LEAST_GAIN * norms[-1 - _IDLE_STEPS]:
                break
            gradient = fading * allowed(factors.change(weighted, length))
            size, before = _inner(gradient, gradient), size
            direction = allowed(fading * gradient) + size / before * direction
            image = factors.residual(direction)
            pulled = inverse(image)
            if not (curvature := _inner(image, pulled)) > 0:
                break
            step = size / curvature
            G, residual = G - step * direction, residual - step * image
            weighted = weighted - step * pulled
            norm = _inner(residual, residual) ** 0.5
            best = G if norm < norms[-1] else best
            norms.append(min(norm, norms[-1]))
        return best


def _inner(X: Array, Y: Array) -> float:
    return float(np.einsum("ijk,ijk->", X, Y))
