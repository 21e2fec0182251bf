"""From the dual iterate of a window to a bound, for all controllers or for a bounded Q.

The iterate is first corrected, so that its product with the loop hardly depends on Q. The gains
then say how large that product can be, and `Inequality.bound` does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from robustl1.analysis.settling import decay_time
from robustl1.certificates.correction import Correctable, Correction
from robustl1.certificates.duality import Affine, Allowance, Factors, Inequality
from robustl1.certificates.q_energy import Rectangle, Sight, largest_gain, sight
from robustl1.certificates.steady import SteadyGains, oscillating_gains
from robustl1.runtime.budget import Budget, overdue
from robustl1.systems.kautz import KautzBasis
from robustl1.systems.rank import NO_EFFECT
from robustl1.systems.realization import Array
from robustl1.systems.youla import Youla, discounted_youla

# The most samples, over all channels, of a corrected sequence. It keeps a proof within 1 GB.
_MOST_ENTRIES = 3 << 22
# Discounts that move zeros off the unit circle: the gentlest that a Riccati solver resolves, and
# one for repeated zeros. The factors must then be this close to inner.
_DISCOUNTS, _LARGEST_DEFECT = (1 - 3e-6, 1 - 1e-4), 1e-3
# Gains that see Q this weakly in some direction leave it as good as free.
_WEAKLY_SEEN = 1e-7
# Q may be discounted over this share of the dual's length, and at least over so many samples.
_DISCOUNTED_SHARE, _LEAST_DISCOUNTED = 0.25, 1000
# A longer correction is tried while the slack falls to this share, or to the second if it is all of
# the bound.
_SLOW, _HOPELESS = 0.5, 0.01
# A discounted pole within so many discounts of the circle stands for a zero on it.
ON_CIRCLE = 1.5
# Zeros whose frequencies differ by less than this, in rad/sample, are one.
_SAME_ZERO = 1e-6
# Covers the rounding errors of the gains on the circle.
_STEADY_ROUNDING = 1e-9


class Dual(NamedTuple):
    """A dual sequence from time 0 on, and before that for gains over frequency."""

    causal: Array
    past: Array | None = None
    #: If given, the last entries of ``causal`` are the coordinates of a tail in this basis.
    tail: KautzBasis | None = None
    #: With a tail, a constant on top of it all. Only what no Q changes of its product counts.
    level: Array | None = None


class Endless(NamedTuple):
    """The dual sequence ``Re sum weights[m] * points[m]^k``, and its product with every loop."""

    points: Array
    #: With the shape ``(rows, columns, points)``.
    weights: Array
    value: float

    def samples(self, length: int) -> Array:
        """The first samples."""
        return (self.weights @ _waves(self.points, np.arange(length))).real


def _waves(points: Array, times: Array) -> Array:
    return np.exp(1j * np.outer(np.angle(points), times))


class Gains(Correctable, Protocol):
    """What a proof needs to know of the objective and the limits. See `BlockProgram`."""

    @property
    def banded(self) -> bool: ...  # noqa: D102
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


def ramp(length: int, start: int, stop: int) -> Array:
    """Weights that fall from 1 to 0 between two samples."""
    return np.clip((stop - np.arange(length)) / (stop - start), 0.0, 1.0)


def _steady_product(weights: Array, gains: Array) -> float:
    products = weights.conj() * gains
    return float(products.sum().real - _STEADY_ROUNDING * np.abs(products).sum())


class Prover:
    """Proves bounds on an objective over the loops of some normalized ``factors``.

    A ``witness`` is shown each proof for all controllers, to draw conclusions of its own.
    """

    def __init__(
        self, factors: Factors, gains: Gains, witness: Callable[[Proof], None] | None = None
    ) -> None:
        self._factors, self._gains, self._witness = factors, gains, witness
        self._sights: dict[float, Sight] = {}

    @cached_property
    def _inner(self) -> tuple[Factors, float] | None:
        """Inner factors of the loops ``rho^k T(k)``, and ``rho``, which is 1 if that will do.

        A ``rho`` just below 1 moves zeros off the unit circle. The product of ``G`` with such a
        loop is that of ``rho^k G(k)`` with the real one. Only plain gains need inner factors.
        """
        if not self._factors.youla.is_inner and self._factors.youla.has_weak_direction:
            return None
        if self._factors.youla.is_inner or not self._gains.plain:
            return self._factors, 1.0
        for rho in _DISCOUNTS:
            youla = discounted_youla(self._factors.youla.plant, rho)
            if youla.defect < _LARGEST_DEFECT:
                return Factors(youla), rho
        return None

    @property
    def discounted(self) -> tuple[Youla, float] | None:
        """The factors on which proofs rest, and the ``rho`` of their loops ``rho^k T(k)``."""
        return self._inner and (self._inner[0].youla, self._inner[1])

    @cached_property
    def _correct(self) -> Correction:
        assert self._inner is not None
        return Correction(self._inner[0], self._gains)

    def _sight(self, length: int = 0) -> Sight:
        """How well the gains see Q: as it is, or else discounted over a dual of some length."""
        assert self._inner is not None
        youla, rectangles = self._inner[0].youla, self._gains.bounded_rectangles()
        for rows, cols, energy in rectangles:
            if youla.is_inner and (len(rows), cols.stop - cols.start) == youla.H.shape:
                return Sight(1 - youla.defect, energy)
        samples = max(_LEAST_DISCOUNTED, _DISCOUNTED_SHARE * length)
        for discount in (1.0, 1 - 10.0 ** -math.ceil(math.log10(samples)))[: 1 + bool(length)]:
            if discount not in self._sights:
                self._sights[discount] = sight(youla.U, youla.V, rectangles, discount)
            if (found := self._sights[discount]).gain > _WEAKLY_SEEN:
                break
        # A Q that needs to be larger than this counts as having no effect, as in the factors.
        return found if found.gain > NO_EFFECT else Sight(NO_EFFECT, Affine(), discount)

    @cached_property
    def _by_samples(self) -> bool:
        """Whether the gains bound each sample of the loop, though not its energy."""
        shapes = [(len(rows), c.stop - c.start) for rows, c, _ in self._gains.bounded_rectangles()]
        return self._gains.plain and self._factors.youla.H.shape not in shapes

    @property
    def has_steady_zero(self) -> bool:
        """Whether a zero on the unit circle may hide some of Q from the gains."""
        return not self._factors.youla.is_inner or not (
            self._by_samples or self._sight().gain > _WEAKLY_SEEN
        )

    @property
    def sees_q(self) -> bool:
        """Whether the gains see all of Q, apart from zeros on the unit circle."""
        if self._inner is None:
            return False
        length = 0 if self._gains.banded else 1
        return self._gains.plain or self._sight(length).gain > _WEAKLY_SEEN

    @property
    def bounds_q(self) -> bool:
        """Whether a bound for all controllers comes readily."""
        return self._factors.youla.is_inner and self.sees_q

    def for_all(
        self,
        dual: Dual,
        margin: int,
        accuracy: float,
        endless: Endless | None = None,
        known: float = 0.0,
    ) -> float:
        """A bound for all controllers.

        The correction gets ``margin`` more samples, and more still while what it cuts off costs
        ``accuracy`` of the bound and a ``known`` bound may be beaten. An ``endless`` sequence is
        added to the dual.
        """
        if self._inner is None:
            return 0.0
        youla, G = self._inner[0].youla, dual.causal
        longest = max(G.shape[2], _MOST_ENTRIES // G[:, :, 0].size)
        widest = min(64 * G.shape[2], longest // 4)
        if self._gains.plain:
            widest = min(widest, max(decay_time(part, 1e-17) for part in (youla.U, youla.V)))
        fades = not self._gains.plain and self.has_steady_zero
        best, slack, margin = 0.0, math.inf, margin * (4 if self._by_samples or fades else 1)
        while True:
            length, watch = min(G.shape[2] + margin, longest), Budget()
            proof, hope = self._proof(dual, length, accuracy, endless)
            if self._witness is not None:
                self._witness(proof)
            best = max(best, proof.inequality.bound(proof.product, proof.size))
            slack, before = proof.inequality.slack, slack
            idle = not self._gains.plain and slack > before * (_SLOW if best else _HOPELESS)
            late = overdue(watch.elapsed * (G.shape[2] + 4 * margin) / length)
            if max(best, known) >= (1 - accuracy) * hope or idle or late or margin >= widest:
                return best
            margin *= 4

    def _proof(
        self, dual: Dual, length: int, accuracy: float, endless: Endless | None
    ) -> tuple[Proof, float]:
        """The proof from a correction of some length, and its bound if no residual were left."""
        assert self._inner is not None
        (factors, rho), gains = self._inner, self._gains
        if dual.tail is not None:
            return self._proof_with_tail(dual, length)
        if self._by_samples:
            G = self._correct(dual.causal, length)
            seen, (value, slack) = Sight(1.0, gains.largest_sample()), factors.for_all_by_samples(G)
        else:
            seen = self._sight(0 if gains.banded else length)
            enough = 0.0 if gains.plain else accuracy * self._dear_slack(dual, seen) * seen.gain / 2
            G = self._correct(dual.causal, length, enough, fade=seen.discount < 1)
            value, slack = factors.for_all(G, seen.gain, seen.discount)
        G = G if rho == 1 else G * rho ** np.arange(length)
        if endless is not None:
            # One more sample bounds all later ones, which is all that a peak gain asks.
            G = np.dstack([G + endless.samples(length), np.abs(endless.weights).sum(axis=2)])
            value += endless.value
        (product, leak), h2_norm = gains.allowance(G, dual.past), factors.youla.h2_norm
        leak *= 2 / seen.gain  # |T|_2 <= |H|_2 + |Q|_2 (1 + defect)
        value -= 2 * leak * h2_norm
        hope = Inequality(value + slack * h2_norm, leak).bound(product, seen.energy)
        return Proof(G, Inequality(value, slack + leak), product, seen.energy), hope

    def _proof_with_tail(self, dual: Dual, length: int) -> tuple[Proof, float]:
        """`_proof` for peak gains on all channels, with the sums over all time in closed form."""
        assert self._inner is not None and dual.tail is not None and self._gains.plain
        (factors, rho), seen, level, steady = self._inner, self._sight(), np.zeros(()), 0.0
        if dual.level is not None:
            level = self._factors.steady[0].blind_part(dual.level)
            steady = _steady_product(level, self._factors.steady[0].H)
        G, (value, slack) = factors.for_all_with_tail(
            dual.causal, dual.tail, length, seen.gain, rho, level
        )
        product = self._gains.allowance(G, None).product
        hope = Inequality(value + steady + slack * factors.youla.h2_norm, 0.0)
        proof = Proof(G, Inequality(value + steady, slack), product, seen.energy)
        return proof, hope.bound(product, seen.energy)

    def _dear_slack(self, dual: Dual, seen: Sight) -> float:
        """The slack that would cost all of the bound that a dual suggests."""
        H, size = self._factors.responses(dual.causal.shape[2])[0], seen.energy
        product = self._gains.allowance(dual.causal, dual.past).product
        spare = abs(float(np.sum(dual.causal * H)) - product.offset)
        sizes = size.slope * spare / (product.slope or 1.0) + size.offset
        return spare / (sizes + self._factors.youla.h2_norm or 1.0)

    @cached_property
    def _circle_gains(self) -> list[SteadyGains]:
        """The gains at 1, at -1, and at each pair of zeros on the unit circle."""
        youla, angles = self._factors.youla, np.zeros(0)
        if self._inner is not None and self._inner[1] < 1:
            inner, discount = self._inner[0].youla, 1 - self._inner[1]
            poles = np.append(inner.U.poles, inner.V.poles)
            angles = np.sort(np.angle(poles[np.abs(poles) > 1 - ON_CIRCLE * discount]))
            angles = angles[(angles > discount) & (angles < math.pi - discount)]
            angles = angles[np.diff(angles, prepend=0.0) > _SAME_ZERO]
        return self._factors.steady + oscillating_gains(youla.H, youla.U, youla.V, angles)

    def for_all_with_steady_gains(
        self, dual: Dual, start: int, stop: int, accuracy: float, known: float
    ) -> float:
        """A bound for all controllers that uses the gains at zeros on the unit circle.

        If a zero ``z`` keeps every controller from changing ``<c, T(z)>``, then ``Re(c z^k)`` is a
        dual sequence that never ends. ``c`` is read from the dual between two samples.
        """
        G, value, gains = dual.causal[:, :, :stop], 0.0, self._circle_gains
        points = np.array([steady.z for steady in gains], dtype=complex)
        waves = _waves(points, np.arange(start, stop))
        fit = np.linalg.pinv(np.vstack([waves.real, -waves.imag]), rcond=_SAME_ZERO)
        real, imaginary = np.split(G[:, :, start:] @ fit, 2, axis=2)
        found, weights = real + 1j * imaginary * (points.imag != 0), np.zeros(real.shape, complex)
        for m, steady in enumerate(gains):
            for rows, cols, _ in self._gains.endless_rectangles():
                own = replace(steady, U=steady.U[rows], V=steady.V[:, cols])
                weights[rows, cols, m] = c = own.blind_part(found[rows, cols, m])
                value += _steady_product(c, steady.H[rows, cols])
        if not weights.any():
            return 0.0
        endless = Endless(points, weights, value)
        rest = (G - endless.samples(stop)) * ramp(stop, start, stop)
        return self.for_all(Dual(rest, dual.past), 2 * stop, accuracy, endless, known)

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
            slack += leak * largest_gain(youla.U) * largest_gain(youla.V) * youla.shape[0] ** 0.5
        return Inequality(value, slack).bound(product, Affine(offset=radius))
