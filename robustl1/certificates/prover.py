"""From the dual iterate of a window to a bound, for all controllers or for a bounded Q.

The iterate is first corrected, so that its product with the loop hardly depends on Q. The gains
then say how large that product can be, and `Inequality.bound` does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.analysis.settling import decay_time
from robustl1.certificates.correction import Correctable, Correction
from robustl1.certificates.duality import Affine, Allowance, Factors, Inequality
from robustl1.runtime.budget import overdue
from robustl1.systems.rank import NO_EFFECT
from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati import regular_feedback
from robustl1.systems.youla import normalized_youla

# The most samples, over all channels, of a corrected sequence. It keeps a proof within 1 GB.
_MOST_ENTRIES = 3 << 22
# Discounts that move zeros off the unit circle: the gentlest that a Riccati solver resolves, and
# one for repeated zeros. The factors must then be this close to inner.
_DISCOUNTS, _LARGEST_DEFECT = (1 - 3e-6, 1 - 1e-4), 1e-3
# Gains that see Q this weakly in some direction leave it as good as free.
_WEAKLY_SEEN = 1e-5
# Covers the rounding errors of the gains at 1 and -1.
_STEADY_ROUNDING = 1e-9


class Dual(NamedTuple):
    """A dual sequence from time 0 on, and before that for gains over frequency."""

    causal: Array
    past: Array | None = None


class Rectangle(NamedTuple):
    """Some rows and columns of the loop, and a bound on their 2-norm."""

    rows: list[int]
    cols: slice
    energy: Affine


class Gains(Correctable, Protocol):
    """What a proof needs to know of the objective and the limits. See `BlockProgram`."""

    def allowance(self, G: Array, past: Array | None) -> Allowance: ...  # noqa: D102
    def largest_sample(self) -> Affine: ...  # noqa: D102
    def bounded_rectangles(self) -> Sequence[Rectangle]: ...  # noqa: D102
    def endless_rectangles(self) -> Sequence[Rectangle]: ...  # noqa: D102


class Proof(NamedTuple):
    """A corrected dual, and all that `Inequality.bound` needs to make a bound of it."""

    G: Array
    inequality: Inequality
    product: Affine
    size: Affine


class _Charge(NamedTuple):
    """How what is left of the residual is charged: for a Q of up to ``size / least_gain``."""

    inequality: Callable[[Array], Inequality]
    size: Affine
    least_gain: float
    by_samples: bool = False


def ramp(length: int, start: int, stop: int) -> Array:
    """Weights that fall from 1 to 0 between two samples."""
    return np.clip((stop - np.arange(length)) / (stop - start), 0.0, 1.0)


class Prover:
    """Proves bounds on an objective over the loops of some normalized ``factors``.

    A ``witness`` is shown each proof for all controllers, to draw conclusions of its own.
    """

    def __init__(
        self, factors: Factors, gains: Gains, witness: Callable[[Proof], None] | None = None
    ) -> None:
        self._factors, self._gains, self._witness = factors, gains, witness

    @cached_property
    def _inner(self) -> tuple[Factors, float] | None:
        """Inner factors of the loops ``rho^k T(k)``, and ``rho``, which is 1 if that will do.

        A ``rho`` just below 1 moves zeros off the unit circle. The product of ``G`` with such a
        loop is that of ``rho^k G(k)`` with the real one.
        """
        if self._factors.youla.is_inner:
            return self._factors, 1.0
        plant = self._factors.youla.plant
        s = plant.system
        for rho in _DISCOUNTS:
            system = Realization(rho * s.A, rho * s.B, s.C, s.D)
            youla = normalized_youla(replace(plant, system=system))
            if youla.defect < _LARGEST_DEFECT:
                return Factors(youla), rho
        return None

    @cached_property
    def _correct(self) -> Correction:
        assert self._inner is not None
        return Correction(self._inner[0], self._gains)

    @cached_property
    def _charge(self) -> _Charge:
        assert self._inner is not None
        factors, gains = self._inner[0], self._gains
        youla, rectangles = factors.youla, gains.bounded_rectangles()
        for rows, cols, energy in rectangles:
            if (len(rows), cols.stop - cols.start) == youla.H.shape:
                return _Charge(factors.for_all, energy, 1 - youla.defect)
        if gains.plain:
            return _Charge(factors.for_all_by_samples, gains.largest_sample(), 1.0, by_samples=True)
        # A Q that needs to be larger than this counts as having no effect, as in the factors.
        size, least = Affine(), NO_EFFECT
        for rows, cols, energy in rectangles:
            gain = _least_gain(youla.U.select(rows)) * _least_gain(youla.V.select(cols=cols).T)
            if gain > least:
                size, least = energy, gain
        return _Charge(partial(factors.for_all, least_gain=least), size, least)

    @property
    def bounds_q(self) -> bool:
        """Whether the gains bound Q, so that a bound for all controllers comes readily."""
        return self._factors.youla.is_inner and self._charge.least_gain > _WEAKLY_SEEN

    def for_all(
        self, dual: Dual, margin: int, accuracy: float, endless: tuple[Array, float] | None = None
    ) -> float:
        """A bound for all controllers.

        The correction gets ``margin`` more samples, and more still while what it cuts off
        costs ``accuracy`` of the bound. ``endless`` is two samples that repeat for ever on top
        of the dual, and their product with every loop.
        """
        if self._inner is None:
            return 0.0
        (factors, rho), charge, G = self._inner, self._charge, dual.causal
        youla, longest = factors.youla, max(G.shape[2], _MOST_ENTRIES // G[:, :, 0].size)
        settled = max(decay_time(part, 1e-17) for part in (youla.U, youla.V))
        best, margin = 0.0, margin * (4 if charge.by_samples else 1)
        enough = (
            0.0 if self._gains.plain else accuracy * self._dear_slack(dual) * charge.least_gain / 2
        )
        while True:
            length = min(G.shape[2] + margin, longest)
            corrected = self._correct(G, length, enough)
            real = corrected if rho == 1 else corrected * rho ** np.arange(length)
            if not self._gains.plain:
                real = self._gains.usable(real)
                corrected = real * rho ** -np.arange(length, dtype=float)
            value, slack = charge.inequality(corrected)
            if endless is not None:
                real = np.pad(real, ((0, 0), (0, 0), (0, 2 + length % 2)))
                real += np.tile(endless[0], real.shape[2] // 2)
                value += endless[1]
            product, leak = self._gains.allowance(real, dual.past)
            if leak and rho < 1:  # nothing bounds the energy of the loop that is not discounted
                return 0.0
            leak *= 2 / charge.least_gain  # |T|_2 <= |H|_2 + |Q|_2 (1 + defect)
            inequality = Inequality(value - 2 * leak * youla.h2_norm, slack + leak)
            best = max(best, inequality.bound(product, charge.size))
            if self._witness is not None:
                self._witness(Proof(real, inequality, product, charge.size))
            cost = slack * (charge.size.slope * best + charge.size.offset + youla.h2_norm)
            cheap = cost <= accuracy * product.slope * best
            if cheap or overdue() or margin >= min(settled, 64 * G.shape[2], longest // 4):
                return best
            G, margin = (G if self._gains.plain else corrected), 4 * margin

    def _dear_slack(self, dual: Dual) -> float:
        """The slack that would cost all of the bound that a dual suggests."""
        H, size = self._factors.responses(dual.causal.shape[2])[0], self._charge.size
        product = self._gains.allowance(dual.causal, dual.past).product
        spare = abs(float(np.sum(dual.causal * H)) - product.offset)
        sizes = size.slope * spare / (product.slope or 1.0) + size.offset
        return spare / (sizes + self._factors.youla.h2_norm or 1.0)

    def for_all_with_steady_gains(
        self, dual: Dual, start: int, stop: int, accuracy: float
    ) -> float:
        """A bound for all controllers that uses the gains at ``z = 1`` and ``z = -1``.

        If a zero there keeps every controller from changing ``<c, T(z)>``, then ``c z^k`` is a
        dual sequence that never ends. ``c`` is read from the dual between two even samples.
        """
        G, value = dual.causal[:, :, :stop], 0.0
        even, odd = (G[:, :, start + k :: 2].mean(axis=2) for k in (0, 1))
        pair = np.zeros((*G.shape[:2], 2))
        for steady in self._factors.steady:
            for rows, cols, _ in self._gains.endless_rectangles():
                own = replace(steady, U=steady.U[rows], V=steady.V[:, cols])
                c = own.blind_part((even + steady.z * odd)[rows, cols] / 2)
                pair[rows, cols] += c[:, :, None] * [1.0, steady.z]
                products = c * steady.H[rows, cols]
                value += float(products.sum() - _STEADY_ROUNDING * np.abs(products).sum())
        if not pair.any():
            return 0.0
        rest = (G - np.tile(pair, stop // 2)) * ramp(stop, start, stop)
        return self.for_all(Dual(rest, dual.past), 2 * stop, accuracy, (pair, value))

    def for_ball(self, dual: Dual, factors: Factors, radius: float) -> float:
        """A bound for the Q of other ``factors`` with an l1 norm of at most ``radius``."""
        G = self._gains.usable(dual.causal)
        (value, slack), (product, leak) = (
            factors.for_bounded(G),
            self._gains.allowance(G, dual.past),
        )
        if leak:
            youla = factors.youla
            value -= leak * youla.h2_norm
            slack += leak * _largest_gain(youla.U) * _largest_gain(youla.V) * youla.shape[0] ** 0.5
        return Inequality(value, slack).bound(product, Affine(offset=radius))


def _largest_gain(system: Realization) -> float:
    """A bound on the H-infinity norm, from the largest row sum and column sum."""
    return math.sqrt(peak_gain(system, tol=0.1) * peak_gain(system.T, tol=0.1))


def _least_gain(system: Realization) -> float:
    """A lower bound on the least singular value over frequency; 0 if there may be a zero."""
    if system.shape[1] == 0:
        return 1.0
    feedback = regular_feedback(system)
    if feedback is None:
        return 0.0
    inner = feedback.applied(system)
    outer_inverse = Realization(inner.A, inner.B, feedback.F, feedback.R)
    return (1 - feedback.defect) / _largest_gain(outer_inverse)
