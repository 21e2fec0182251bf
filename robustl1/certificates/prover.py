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
from robustl1.runtime.budget import overdue
from robustl1.systems.rank import NO_EFFECT
from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import normalized_youla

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
# Covers the rounding errors of the gains at 1 and -1.
_STEADY_ROUNDING = 1e-9


class Dual(NamedTuple):
    """A dual sequence from time 0 on, and before that for gains over frequency."""

    causal: Array
    past: Array | None = None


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
        """Whether a zero at 1 or -1 may hide some of Q from the gains."""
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
        endless: tuple[Array, float] | None = None,
        known: float = 0.0,
    ) -> float:
        """A bound for all controllers.

        The correction gets ``margin`` more samples, and more still while what it cuts off costs
        ``accuracy`` of the bound and a ``known`` bound may be beaten. ``endless`` is two samples
        that repeat for ever on top of the dual, and their product with every loop.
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
            length = min(G.shape[2] + margin, longest)
            proof, hope = self._proof(Dual(G, dual.past), length, accuracy, endless)
            if self._witness is not None:
                self._witness(proof)
            best = max(best, proof.inequality.bound(proof.product, proof.size))
            slack, before = proof.inequality.slack, slack
            idle = not self._gains.plain and slack > before * (_SLOW if best else _HOPELESS)
            if max(best, known) >= (1 - accuracy) * hope or idle or overdue() or margin >= widest:
                return best
            margin *= 4

    def _proof(
        self, dual: Dual, length: int, accuracy: float, endless: tuple[Array, float] | None
    ) -> tuple[Proof, float]:
        """The proof from a correction of some length, and its bound if no residual were left."""
        assert self._inner is not None
        (factors, rho), gains = self._inner, self._gains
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
            G = np.pad(G, ((0, 0), (0, 0), (0, 2 + length % 2)))
            G += np.tile(endless[0], G.shape[2] // 2)
            value += endless[1]
        (product, leak), h2_norm = gains.allowance(G, dual.past), factors.youla.h2_norm
        leak *= 2 / seen.gain  # |T|_2 <= |H|_2 + |Q|_2 (1 + defect)
        value -= 2 * leak * h2_norm
        hope = Inequality(value + slack * h2_norm, leak).bound(product, seen.energy)
        return Proof(G, Inequality(value, slack + leak), product, seen.energy), hope

    def _dear_slack(self, dual: Dual, seen: Sight) -> float:
        """The slack that would cost all of the bound that a dual suggests."""
        H, size = self._factors.responses(dual.causal.shape[2])[0], seen.energy
        product = self._gains.allowance(dual.causal, dual.past).product
        spare = abs(float(np.sum(dual.causal * H)) - product.offset)
        sizes = size.slope * spare / (product.slope or 1.0) + size.offset
        return spare / (sizes + self._factors.youla.h2_norm or 1.0)

    def for_all_with_steady_gains(
        self, dual: Dual, start: int, stop: int, accuracy: float, known: float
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
        return self.for_all(Dual(rest, dual.past), 2 * stop, accuracy, (pair, value), known)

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
