"""A smaller problem for blocks whose channels nearly repeat, as those of a lifted plant do.

Disturbances of one block that act alike are tied together, and errors of one block that another
covers are left out. Both only lower the row norms, so a bound for the smaller problem holds for the
whole. A design for it may abuse what was left out, and its loop then shows what to bring back. That
is the aggregation of Rogers, Plante, Wong and Evans, "Aggregation and disaggregation techniques and
methodology in optimization".
"""

from dataclasses import replace

import numpy as np

from robustl1.analysis.perron import BlockLayout
from robustl1.analysis.settling import settling_time
from robustl1.engines.scalings.problem import BalancedProblem
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import feedback

# Channels are alike if the controller sees, or moves, them at an angle with this cosine.
_ALIKE = 0.9
# The samples that tell that
_FIRST_SAMPLES = 256
# A loop is followed until this share of it is left, within so many samples of all channels.
_TAIL, _MOST_ENTRIES = 1e-3, 1 << 21
# A problem that is not smaller by this factor is not worth the risk of a second design.
_WORTH = 2.0


class ChannelMerger:
    """Keeps ``loops`` as small as the designs so far allow. They may lose the share ``tol``."""

    def __init__(self, balanced: BalancedProblem, tol: float) -> None:
        self._balanced, self._whole, self._tol = balanced, balanced.loops, tol
        self.loops = self._whole
        layout = self._layout = self._whole.layout
        #: The kept rows, and the matrix that ties the columns
        self._rows, self._ties = np.arange(len(layout.z)), np.eye(len(layout.w))
        #: The loops that were shown, each scaled so that its largest row sum is 1
        self._witnesses: list[Array] = []
        _, U, V = balanced.normalized.responses(_FIRST_SAMPLES)
        self._alike_rows = np.abs(_cosines(U, layout.z)) >= _ALIKE
        self._cosines = _cosines(V.transpose(1, 0, 2), layout.w)

    def admit(self, K: Realization, levels: Array, d: Array) -> bool:
        """Take account of a design for some scalings, and say if that has changed ``loops``."""
        alike = self._alike_rows.mean(), np.mean(np.abs(self._cosines) >= _ALIKE)
        repeats = alike[0] * len(self._layout.z) * alike[1] * len(self._layout.w)
        if repeats < _WORTH or (self._witnesses and self.loops is self._whole):
            return False
        loop, layout = feedback(self._balanced.plant.system, K), self._layout
        loop = loop.scaled(1 / (levels * d[layout.z]), d[layout.w])
        T = loop.impulse(1 + settling_time(loop, _TAIL, _MOST_ENTRIES // loop.D.size))
        largest = np.abs(T).sum(axis=(1, 2)).max()
        if not 0 < largest < np.inf:
            return False
        self._witnesses.append(T / largest)
        seen = np.abs(self._ties.T @ T[self._rows]).sum(axis=(1, 2)).max()
        if len(self._witnesses) > 1 and seen >= (1 - 2 * self._tol) * largest:
            return False
        before, self._rows, self._ties = self.loops, self._covering_rows(), self._tied_columns()
        whole, rows, ties = self._whole, self._rows, self._ties
        self.loops = whole
        if _WORTH * len(rows) * ties.shape[1] <= loop.D.size:
            own = BlockLayout(
                layout.z[rows], layout.w[np.abs(ties).argmax(axis=0)], layout.performance
            )
            self.loops = replace(whole, layout=own, left=whole.left[rows], right=whole.right @ ties)
        return self.loops is not before

    def _covering_rows(self) -> Array:
        """Rows such that every other is alike to one of them, and hardly larger in any block."""
        R = self._layout.row_norms(np.array([np.abs(T).sum(axis=2) for T in self._witnesses]))
        kept: list[int] = []
        for i in np.argsort(-R[-1].sum(axis=1), kind="stable").tolist():
            others = [k for k in kept if self._alike_rows[i, k]]
            excess = np.maximum(R[:, i, None] - R[:, others], 0.0).sum(axis=2)
            if not others or excess.min(axis=1).max() > self._tol / 2:
                kept.append(i)
        return np.sort(kept)

    def _tied_columns(self) -> Array:
        """A column of signs for each group of disturbances, in the order of the blocks."""
        size = len(self._layout.w)
        ties, lost = np.zeros((size, size)), np.zeros((len(self._witnesses), len(self._layout.z)))
        for j, unit in enumerate(np.eye(size)):
            # The losses may grow evenly, so that late columns have their share.
            allowed = self._tol / 2 * (j + 1) / size
            leaders = np.flatnonzero(ties.diagonal() * (np.abs(self._cosines[j]) >= _ALIKE))
            for leader in leaders[::-1]:
                group, sign = ties[:, leader], np.sign(self._cosines[j, leader])
                pairs = ((group @ T, sign * T[:, j]) for T in self._witnesses)
                loss = np.array([(abs(a) + abs(b) - abs(a + b)).sum(axis=1) for a, b in pairs])
                if (lost + loss).max() <= allowed:
                    ties[j, leader], lost = sign, lost + loss
                    break
            else:
                ties[:, j] = unit
        return ties[:, ties.diagonal() > 0]


def _cosines(responses: Array, blocks: Array) -> Array:
    """Between any two responses of the same block, and else 0. Two that vanish count as alike."""
    flat = responses.reshape(len(responses), -1)
    sizes = np.linalg.norm(flat, axis=1)
    flat = flat / np.where(sizes > 0, sizes, 1.0)[:, None]
    return (flat @ flat.T + np.outer(sizes == 0, sizes == 0)) * (blocks[:, None] == blocks)
