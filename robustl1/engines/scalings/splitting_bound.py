"""Weighted l1 bounds from dual sequences that splitting finds, for responses that last long.

With all channels in one row, the peak gain is ``sum rows[i] cols[j] |T[i, j]|_1``. Splitting costs
little more for a long sequence, and stops as soon as it is clear which side of ``needed`` that is.
"""

import numpy as np

from robustl1.engines.scalings.projection import MOST_ENTRIES, Projector
from robustl1.runtime.budget import Budget
from robustl1.solvers.block_program import BlockProgram
from robustl1.solvers.gauges import PeakGauge
from robustl1.solvers.splitting import Splitting
from robustl1.solvers.window import Window
from robustl1.systems.realization import Array
from robustl1.systems.youla import Youla

# After this many steps, splitting the cone is the cheaper way on.
_MOST_STEPS = 600
# An iterate is a rival once its gap is within its lead over what is needed, plus this.
_RIVAL_GAP = 0.01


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


def bound_by_splitting(
    projector: Projector, rows: Array, cols: Array, needed: float, budget: Budget
) -> tuple[float, Array | None]:
    """A bound of at least ``needed``, or else the channel norms of a design that refutes it."""
    own = projector.projection(rows, cols) if projector.covers(rows, cols) else None
    if own is None:
        return 0.0, None
    youla, unit = own.factors.youla, rows.max() * cols.max()
    length, scale = 1 << max(own.settling // 4, 63).bit_length(), needed / unit
    window = _OneRow(youla, length, scale)
    engine = Splitting(BlockProgram.of(PeakGauge(), window.H.shape[:2]), window)
    while engine.iterations < _MOST_STEPS:
        budget.checkpoint()
        now = engine.run(max(10, engine.iterations // 5))
        # Faded out, so that projection changes G mostly where it has room to change
        fade = np.sin(np.pi * np.minimum(0.5, 1 - np.arange(length) / length)) ** 2
        G = now.G.reshape(window.channels) * fade
        # The window hides tails, so it is too short if its verdict does not hold outside it.
        if now.lower >= 1:
            bound = unit * own.bound(G)
            if bound >= needed:
                return bound, None
            short = now.lower - bound / needed > (now.upper - 1) / 2
        elif now.upper < 1 and now.upper - now.lower <= 1 - now.upper + _RIVAL_GAP:
            norms = projector.norms(own, rows, cols, scale * now.Q.astype(float))
            if norms is None or rows @ norms @ cols < needed:
                return 0.0, norms
            short = True
        else:
            short = False
        if short and 2 * G.size <= MOST_ENTRIES:
            window = _OneRow(youla, 2 * length, scale)
            engine.move_to(window, now.Q, G.reshape(1, -1, length))
            length *= 2
    return 0.0, None
