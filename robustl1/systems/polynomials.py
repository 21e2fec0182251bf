"""Discrete systems as polynomials in the delay ``1/z``, with the constant term first.

Coefficients come from values on the unit circle, where interpolation is perfectly conditioned.
Multiplying out the roots, or convolving with an unstable impulse response, is not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

# The backward error of a Schur form and a triangular solve, for each state, with room to spare
_BACKWARD_ERROR = 4 * np.finfo(float).eps
# Below this relative change of the resolvent, twice the first-order error covers the whole.
_SMALL_MOVE = 0.1


def _circle(system: Realization) -> tuple[Array, Array]:
    """Equally spaced points ``z``, turned clear of the poles, and ``det(I - A / z)`` there."""
    count = system.order + 1
    turns = np.exp(2j * np.pi * (np.arange(count) + np.linspace(0.07, 0.93, 7)[:, None]) / count)
    z = max(turns, key=lambda z: np.abs(z[:, None] - system.poles).min(initial=1.0))
    return z, np.prod(1 - system.poles / z[:, None], axis=1)


def _coefficients(z: Array, values: Array) -> Array:
    """The polynomials that take ``values[k]`` at ``z[k]``, along a new last axis."""
    return (np.fft.ifft(np.moveaxis(values, 0, -1)) * z[0] ** np.arange(len(z))).real


def characteristic(system: Realization) -> Array:
    """The coefficients of ``det(I - A / z)``."""
    d = _coefficients(*_circle(system))
    d[0] = 1.0
    return d


@dataclass(frozen=True)
class PlantPolynomials:
    """A plant with one control and one measurement as ``P = n / d``.

    ``n_bar[i, j] = (n11[i, j] n22 - n12[i] n21[j]) / d`` is a polynomial too, and makes the loop
    with ``u = q y / p`` linear in the controller: ``(d p - n22 q) z = (n11 p - n_bar q) w``.
    """

    d: Array
    n: Array
    n_bar: Array

    @staticmethod
    def of(plant: Plant, degree: int) -> PlantPolynomials:
        """The polynomials of a plant, padded with zeros to ``degree``."""
        system = plant.system.equilibrated()
        z, d = _circle(system)
        P = system.evaluate(z)
        n = P * d[:, None, None]
        n_bar = n[:, :-1, :-1] * P[:, -1:, -1:] - n[:, :-1, -1:] * P[:, -1:, :-1]
        found = [_coefficients(z, values) for values in (d, n, n_bar)]
        # The constant terms are known exactly, and a zero there is a delay.
        D = system.D
        found[0][0], found[1][..., 0] = 1.0, D
        found[2][..., 0] = D[:-1, :-1] * D[-1, -1] - D[:-1, -1:] * D[-1:, :-1]
        padding = degree - system.order
        return PlantPolynomials(
            *(np.pad(c, [(0, 0)] * (c.ndim - 1) + [(0, padding)]) for c in found)
        )

    @property
    def n11(self) -> Array:
        """The numerators from ``w`` to ``z``."""
        return self.n[:-1, :-1]

    @property
    def n22(self) -> Array:
        """The numerator from ``u`` to ``y``."""
        return self.n[-1, -1]


def interpolation_errors(plant: Plant) -> PlantPolynomials:
    """Bounds on the 2-norm of the error in each polynomial of `PlantPolynomials.of`.

    The values on the circle are exact for a slightly different ``A``, and the resolvent
    ``(z I - A)^-1`` says how far that moves them. The bounds are ``inf`` where it is too large.
    """
    system = plant.system.equilibrated()
    (z, d), n, form = _circle(system), system.order, system.triangular
    (T, Z), rounding = sla.rsf2csf(form.A, np.eye(n)), _BACKWARD_ERROR * (n + 1)
    B, C, change = Z.conj().T @ form.B, form.C @ Z, rounding * (1 + np.linalg.norm(T))
    P, d = np.abs(system.evaluate(z)), np.abs(d)[:, None, None]
    moved, P_error = np.zeros(d.shape), rounding * P
    for k, point in enumerate(z):
        resolvent = sla.lapack.ztrtri(point * np.eye(n) - T)[0]
        seen, reached = np.linalg.norm(C @ resolvent, axis=1), np.linalg.norm(resolvent @ B, axis=0)
        moved[k] = change * np.linalg.norm(resolvent)
        P_error[k] += 4 * change * np.outer(seen, reached)
    d_error = d * (2 * moved + rounding)

    def minors(first: Array, second: Array) -> Array:
        direct = first[:, :-1, :-1] * second[:, -1:, -1:]
        return direct + first[:, :-1, -1:] * second[:, -1:, :-1]

    n_error = d_error * (P + P_error) + d * P_error
    n_bar_error = minors(n_error, P + P_error) + minors(d * P, P_error)
    first_order = moved.max() < _SMALL_MOVE
    errors = (e.max(axis=0)[..., None] for e in (d_error[:, 0, 0], n_error, n_bar_error))
    return PlantPolynomials(*(np.where(first_order, error, np.inf) for error in errors))


def fraction(q: Array, p: Array) -> Realization:
    """``q / p`` in companion form, with one state for each delay."""
    q, p, order = q / p[0], p / p[0], len(p) - 1
    A = np.eye(order, k=-1)
    A[:1] = -p[1:]
    return Realization(A, np.eye(order, 1), (q[1:] - q[0] * p[1:])[None], q[None, :1])
