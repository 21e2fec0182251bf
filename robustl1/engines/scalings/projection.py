"""Weighted l1 bounds for all controllers, from dual sequences that are made blind to Q.

The duality is that of `robustl1.certificates.duality`: ``<G, T> = <G, H>`` once ``U~ G V~`` has no
causal part. A channel of zero weight may be as large as it likes, so the dual sequence must stay
zero there. Every projection is therefore that of the plant without those channels.
"""

from typing import NamedTuple

import numpy as np

from robustl1.analysis.settling import settling_time
from robustl1.certificates.duality import Affine, Factors
from robustl1.errors import PlantError
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array
from robustl1.systems.scaling import scaled_channels
from robustl1.systems.youla import normalized_youla

# Samples of all channels together in one dual sequence, which memory and time limit.
_MOST_ENTRIES = 1 << 18
# A projection lasts until the factors have this share left, which the bound then loses.
_TAIL = 1e-4


class Projection(NamedTuple):
    """Inner factors, and the number of samples in which they die out."""

    factors: Factors
    settling: int

    def bound(self, G: Array, weights: Array | float = 1.0) -> float:
        """A lower bound on ``sum weights[i, j] |T[i, j]|_1``."""
        G = self.factors.project(G, G.shape[2] + self.settling)
        # The 2-norm of the loop is at most the sum of its channels' norms.
        product, size = (np.abs(G).max(axis=2) / weights).max(), 1 / np.min(weights)
        return self.factors.for_all(G).bound(Affine(float(product)), Affine(float(size)))


class Projector:
    """Proves lower bounds on ``sum rows[i] cols[j] |T[i, j]|_1`` for one plant."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._by_support: dict[bytes, Projection | None] = {}

    def covers(self, rows: Array, cols: Array) -> bool:
        """Whether the channels that have weight are free of zeros on the unit circle."""
        return self._shared(rows, cols) is not None

    def from_dual(self, rows: Array, cols: Array, G: Array, needed: float) -> float:
        """The bound from a ``G`` that lies within the weights and is nearly blind to Q."""
        shared = self._shared(rows, cols)
        if shared is None:
            return 0.0
        used = np.ix_(rows > 0, cols > 0)
        weights, G = np.outer(rows, cols)[used], G[used]
        bound = shared.bound(G, weights)
        # That projection spreads its correction evenly, which a small weight cannot afford.
        if bound < needed and (own := self._projection(rows, cols)):
            bound = max(bound, weights.max() * own.bound(G / weights[:, :, None]))
        return bound

    def _shared(self, rows: Array, cols: Array) -> Projection | None:
        support = np.sign(rows), np.sign(cols)
        key = np.concatenate(support).tobytes()
        if key not in self._by_support:
            self._by_support[key] = self._projection(*support)
        return self._by_support[key]

    def _projection(self, rows: Array, cols: Array) -> Projection | None:
        """The factors of the plant with these weights, unless they are not inner."""
        try:
            plant = scaled_channels(self._plant, rows / rows.max(), cols / cols.max())
            youla = normalized_youla(plant)
        except (PlantError, np.linalg.LinAlgError):
            return None
        if not youla.is_inner:
            return None
        longest = _MOST_ENTRIES // youla.H.D.size
        length = sum(settling_time(part, _TAIL, longest) for part in (youla.U, youla.V))
        return Projection(Factors(youla), min(length, longest))
