"""Weighted l1 bounds for all controllers, from dual sequences that are made blind to Q.

A channel of zero weight may be as large as it likes, so the dual sequence must stay zero there.
Every projection is therefore that of the plant without those channels.
"""

from typing import NamedTuple

import numpy as np

from robustl1.analysis.l1 import channel_norms
from robustl1.certificates.duality import Factors
from robustl1.engines.scalings.model import settling_time
from robustl1.errors import PlantError
from robustl1.runtime.search import Search
from robustl1.solvers.gauges import PeakGauge
from robustl1.solvers.splitting import RowProgram, Splitting
from robustl1.solvers.window import Window
from robustl1.systems.compression import balanced_model
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array
from robustl1.systems.scaling import scaled_channels
from robustl1.systems.youla import Youla, normalized_youla

# Samples of all channels together in one dual sequence
_MOST_ENTRIES = 1 << 18
_MOST_STEPS = 600
# States of the Q that stands for a long sequence of taps
_ORDER = 24


class _Projection(NamedTuple):
    """Complete factors, and the number of samples in which they die out."""

    factors: Factors
    settling: int

    def bound(self, G: Array, weights: Array | float = 1.0) -> float:
        """A lower bound on ``sum weights[i, j] |T[i, j]|_1``."""
        G = self.factors.project(G, G.shape[2] + self.settling)
        value, slack = self.factors.for_all(G)
        return max(value, 0.0) / (((np.abs(G).max(axis=2) + slack) / weights).max() or 1.0)


class _OneRow(Window):
    """A window with all channels in one row, whose gain is then the sum of their norms."""

    def __init__(self, youla: Youla, length: int, scale: float) -> None:
        super().__init__(youla, length, length // 2, scale, np.float32)
        self.channels = self.H.shape
        self.H = self.H.reshape(1, -1, length)

    def forward(self, Q: Array) -> Array:
        """See `Window`."""
        return super().forward(Q).reshape(self.H.shape)

    def adjoint(self, G: Array) -> Array:
        """See `Window`."""
        return super().adjoint(G.reshape(self.channels))


class Projector:
    """Proves lower bounds on ``sum rows[i] cols[j] |T[i, j]|_1`` for one plant."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._by_support: dict[bytes, _Projection | None] = {}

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

    def by_splitting(
        self, rows: Array, cols: Array, needed: float, search: Search
    ) -> tuple[float, Array | None]:
        """The bound from a dual of its own, or else the channel norms of a design that refutes it.

        Splitting costs little more for a long sequence, and stops as soon as the answer is clear.
        """
        own = self._shared(rows, cols) and self._projection(rows, cols)
        if not own:
            return 0.0, None
        youla, unit = own.factors.youla, rows.max() * cols.max()
        length, scale = 1 << max(own.settling // 4, 63).bit_length(), needed / unit
        window = _OneRow(youla, length, scale)
        engine = Splitting(RowProgram(PeakGauge(), np.ones(1), np.ones(1, dtype=bool)), window)
        while engine.iterations < _MOST_STEPS:
            search.checkpoint()
            now = engine.run(max(10, engine.iterations // 5))
            # Faded out, so that projection changes G mostly where it has room to change
            fade = np.sin(np.pi * np.minimum(0.5, 1 - np.arange(length) / length)) ** 2
            G = now.G.reshape(window.channels) * fade
            # The window hides tails, so it is too short if its verdict does not hold outside it.
            if now.lower >= 1:
                bound = unit * own.bound(G)
                if bound >= needed:
                    return bound, None
                short = now.lower - bound / needed > 0.5 * (now.upper - 1)
            elif now.upper < 1 and now.upper - now.lower <= 1 - now.upper + 0.01:
                norms = self._norms(own, rows, cols, scale * now.Q.astype(float))
                if norms is None or rows @ norms @ cols < needed:
                    return 0.0, norms
                short = True
            else:
                short = False
            if short and 2 * G.size <= _MOST_ENTRIES:
                window = _OneRow(youla, 2 * length, scale)
                engine.move_to(window, now.Q, G.reshape(1, -1, length))
                length *= 2
        return 0.0, None

    def _norms(self, own: _Projection, rows: Array, cols: Array, taps: Array) -> Array | None:
        """The channel norms for long taps. Those without weight come from a low-order model."""
        norms, used = np.zeros((len(rows), len(cols))), np.ix_(rows > 0, cols > 0)
        if not (rows.all() and cols.all()):
            try:
                K = own.factors.youla.controller(balanced_model(taps, _ORDER))
            except np.linalg.LinAlgError:
                return None
            if (loop := self._plant.close(K)) is None:
                return None
            norms = channel_norms(loop, tol=1e-3)
        weighted = np.abs(own.factors.loop(taps, taps.shape[2] + own.settling)).sum(axis=2)
        norms[used] = weighted / np.outer(rows / rows.max(), cols / cols.max())[used]
        return norms

    def _shared(self, rows: Array, cols: Array) -> _Projection | None:
        support = np.sign(rows), np.sign(cols)
        key = np.concatenate(support).tobytes()
        if key not in self._by_support:
            self._by_support[key] = self._projection(*support)
        return self._by_support[key]

    def _projection(self, rows: Array, cols: Array) -> _Projection | None:
        try:
            plant = scaled_channels(self._plant, rows / rows.max(), cols / cols.max())
            youla = normalized_youla(plant)
        except (PlantError, np.linalg.LinAlgError):
            return None
        if not youla.is_inner:
            return None
        length = settling_time(youla.U, 1e-4) + settling_time(youla.V, 1e-4)
        return _Projection(Factors(youla), min(length, _MOST_ENTRIES // youla.H.D.size))
