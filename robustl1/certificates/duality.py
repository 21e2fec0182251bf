"""From any dual sequence to a lower bound, without trusting the solver that produced it.

For a finite sequence ``G`` and any loop ``T = H + U Q V``,

    <G, T> = <G, H> + <E, Q>,    E = the causal part of U~ G V~,

and both ``<G, H>`` and ``E`` need only as many samples of ``H``, ``U`` and ``V`` as ``G`` has. So
they are exact, whatever the tails do. A gain of ``T`` bounds the left side by weak duality, for
example ``<G, T> <= |T|_1 sum_i max_jk |G_ij(k)|``. What is left of ``E`` is charged to the bound.
The duality is that of Dahleh and Pearson, "l1-optimal feedback controllers for MIMO discrete-time
systems".
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.certificates.steady import SteadyGains, steady_gains
from robustl1.systems.convolution import Sandwich
from robustl1.systems.kautz import KautzBasis, TailLoops
from robustl1.systems.realization import Array
from robustl1.systems.youla import Youla

# Covers the rounding errors of an inner product, so that a bound errs downward.
_ROUNDING = 1e-10
# The rounding error of a sum over all time, for each sample of the slowest mode's time constant
_ENDLESS_ROUNDING = 1e-15


class Affine(NamedTuple):
    """``slope * objective + offset``: a bound on something, for loops that keep the limits."""

    slope: float = 0.0
    offset: float = 0.0


class Support(NamedTuple):
    """``<G, T> <= weight * gain + offset + leak * |T|_2``, for one gain of ``T``."""

    weight: float
    offset: float = 0.0
    leak: float = 0.0


class Allowance(NamedTuple):
    """``<G, T> <= product + leak * |T|_2``, for all gains of a problem together."""

    product: Affine
    leak: float


class Inequality(NamedTuple):
    """``<G, T> >= value - slack * size``, where the method that returns it names the size."""

    value: float
    slack: float

    def bound(self, product: Affine, size: Affine) -> float:
        """The least objective that this allows, given bounds on ``<G, T>`` and on the size.

        Every lower bound from a dual sequence ends here. It is ``inf`` if no loop keeps the limits.
        """
        spare = self.value - product.offset - self.slack * size.offset
        rate = product.slope + self.slack * size.slope
        return 0.0 if not spare > 0 else spare / rate if rate else math.inf


class Factors:
    """The impulse responses of a parameterization, and exact products with them."""

    def __init__(self, youla: Youla) -> None:
        self.youla = youla
        self._responses: list[Array] = []
        self._kept: Sandwich | None = None

    def responses(self, length: int) -> tuple[Array, Array, Array]:
        """The first samples of ``H``, ``U`` and ``V``."""
        if not self._responses or self._responses[0].shape[2] < length:
            self._responses = []
            youla = self.youla
            self._responses = [part.impulse(length) for part in (youla.H, youla.U, youla.V)]
        H, U, V = (response[:, :, :length] for response in self._responses)
        return H, U, V

    @cached_property
    def steady(self) -> list[SteadyGains]:
        """The gains of the factors at ``z = 1`` and ``z = -1``."""
        return steady_gains(self.youla.H, self.youla.U, self.youla.V)

    def _sandwich(self, length: int) -> Sandwich:
        if self._kept is None or self._kept.length != length:
            self._kept = None  # frees its arrays before the next are made
            self._kept = Sandwich(*self.responses(length)[1:])
        return self._kept

    def change(self, Q: Array, length: int) -> Array:
        """The first samples of ``U Q V``, for the taps ``Q``."""
        return self._sandwich(length).forward(Q[:, :, :length])

    def loop(self, Q: Array, length: int) -> Array:
        """The first samples of ``H + U Q V``."""
        return self.responses(length)[0] + self.change(Q, length)

    def residual(self, G: Array) -> Array:
        """``E``, the causal part of ``U~ G V~``. It is no longer than ``G``."""
        return self._sandwich(G.shape[2]).adjoint(G)

    def project(self, G: Array, length: int) -> Array:
        """The first samples of ``G - U E V``, the nearest sequence with ``E = 0``.

        That holds for inner factors. ``length`` should let ``U`` and ``V`` die out after the
        end of ``G``; otherwise the inequalities below are weak, but they stay true.
        """
        padded = np.pad(G, ((0, 0), (0, 0), (0, max(0, length - G.shape[2]))))
        projected = -self.change(self.residual(padded), length)
        projected[:, :, : G.shape[2]] += G[:, :, :length]
        return projected

    def for_all(
        self, G: Array, least_gain: float | None = None, discount: float = 1.0
    ) -> Inequality:
        """``<G, T> >= value - slack * |T|_2`` for every stabilizing controller.

        With inner factors, ``|Q|_2 <= (|T|_2 + |H|_2) / (1 - defect)``. If ``|T|_2`` stands for
        some channels only, ``least_gain`` is the least gain from ``Q`` to those, after
        sample ``k`` of both has been multiplied by ``discount^k``.
        """
        if least_gain is None and not self.youla.is_inner:
            raise ValueError("A bound for all controllers needs inner factors.")
        residual = self.residual(G) / discount ** np.arange(G.shape[2])
        slack = float(np.linalg.norm(residual)) / (least_gain or 1 - self.youla.defect)
        return Inequality(self._inner(G) - slack * self.youla.h2_norm, slack)

    def for_all_with_tail(
        self,
        G: Array,
        tail: KautzBasis,
        length: int,
        least_gain: float,
        rho: float = 1.0,
        level: Array | float = 0.0,
    ) -> tuple[Array, Inequality]:
        """`project` and `for_all` for a sequence with a tail, which gets ``length`` coordinates.

        The sums over all time are in closed form. In place of the projected sequence, this returns
        one sample that bounds each of its channels, which is all that a peak gain asks. If these
        are the factors of the loops ``rho^k T(k)``, ``G`` and that bound are for ``T`` itself. The
        bound counts a constant ``level`` on top of the sequence.
        """
        youla, head = self.youla, length - len(tail)
        if rho != 1:
            G, tail = tail.rising(G, rho)
        G, tail = tail.unrolled(G, length - G.shape[2]), tail.widened
        G = np.pad(G, ((0, 0), (0, 0), (0, head + len(tail) - length)))
        loops = TailLoops(youla.H, youla.U, youla.V, tail, head)
        G -= loops.forward(loops.adjoint(G))
        size, products = float(np.linalg.norm(G)), G * loops.H
        slowest = max(youla.U.radius, youla.V.radius, tail.poles.max())
        rounding = _ENDLESS_ROUNDING / (1 - slowest) * size
        slack = (float(np.linalg.norm(loops.adjoint(G))) + rounding) / least_gain
        value = products.sum() - _ROUNDING * np.abs(products).sum()
        value -= (youla.rounding * size + rounding + slack) * youla.h2_norm
        first = G[:, :, :head] * rho ** np.arange(head) + np.expand_dims(level, -1)
        peaks = np.maximum(
            np.abs(first).max(axis=2), tail.peaks(G[:, :, head:] * rho**head, rho, level)
        )
        return peaks[:, :, None] * (1 + _ROUNDING), Inequality(float(value), slack)

    def for_all_by_samples(self, G: Array) -> Inequality:
        """``<G, T> >= value - slack * max |T_ij(k)|`` for every stabilizing controller.

        This serves gains that do not bound ``|T|_2``. It needs a longer projection than
        `for_all`, because it charges the sum of ``|E|``.
        """
        slack = float(np.abs(self.residual(G)).sum()) * self._sample_gain
        return Inequality(self._inner(G) - slack * self.youla.h2_norm, slack)

    @cached_property
    def _sample_gain(self) -> float:
        """A bound on the largest sample of ``Q`` over that of ``U Q V``."""
        youla = self.youla
        margin = 1 - youla.defect * max(youla.shape) ** 0.5
        if not margin > 0:
            raise ValueError("A bound for all controllers needs inner factors.")
        return peak_gain(youla.U.T, tol=0.1) * peak_gain(youla.V, tol=0.1) / margin

    def for_bounded(self, G: Array) -> Inequality:
        """``<G, T> >= value - slack * |Q|_1``, with the ``Q`` of these factors, of any kind."""
        slack = np.abs(self.residual(G)).max(axis=(1, 2), initial=0.0).sum()
        return Inequality(self._inner(G), float(slack))

    def _inner(self, G: Array) -> float:
        products = G * self.responses(G.shape[2])[0]
        factors = self.youla.rounding * np.linalg.norm(G) * self.youla.h2_norm
        return float(products.sum() - _ROUNDING * np.abs(products).sum() - factors)
