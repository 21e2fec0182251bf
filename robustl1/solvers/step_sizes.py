"""Step sizes for the peak gains of a loop: a factor a row, a factor a column and one a sample.

The dual of a peak gain is as large as its row's level wherever the loop is not zero, however small
the loop is there. With one step size, the dual of a slow tail or of a small channel takes very many
steps to get that large, and rows that are not the largest hold back those that are. After ``k``
steps the gap is about

    sum(G^2 / S + S T^2) / k,

for the step sizes ``S`` of the entries (Pock and Chambolle, "Diagonal preconditioning for first
order primal-dual algorithms in convex optimization"). `fitted_steps` lowers that sum over products
of three factors. Those of the rows and columns go into the plant, whose new inner factors project
exactly. Those of time rise no faster than time itself. A filter's gain then stays small in the
weighted norm, however slow its modes, and `largest_eigenvalue` measures it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustl1.solvers.block_program import BlockProgram
from robustl1.solvers.window import Window
from robustl1.systems.realization import TINY, Array

# The least and the largest step of a row or a column, beside that of the main ones. Idle rows keep
# a share, so that the factors stay regular.
_ROW_RANGE, _COLUMN_RANGE = (0.01, 10.0), (0.1, 30.0)
# Steps that vary with time make the projection inexact, which costs about this factor.
_INEXACT = 1.5
# Lanczos's method finds the few large eigenvalues in so many steps, to within the second factor.
_LANCZOS_STEPS, _LANCZOS_ERROR = 10, 1.05


class TimeSteps(NamedTuple):
    """The steps at some times, between which they follow powers of time."""

    instants: Array
    steps: Array

    def at(self, instants: Array) -> Array:
        """The steps at other times. After the last, they rise as fast as they may."""
        steps = np.exp(np.interp(np.log1p(instants), np.log1p(self.instants), np.log(self.steps)))
        return steps * np.maximum(1.0, (1 + instants) / (1 + self.instants[-1]))


class StepSizes(NamedTuple):
    """The steps of the rows, columns and samples of a loop."""

    rows: Array
    cols: Array
    #: ``None`` if all samples have the same.
    times: TimeSteps | None


class StepFit(NamedTuple):
    """New step sizes, the factor on the common step, and how many times fewer steps they need."""

    sizes: StepSizes
    stretch: float
    gain: float


def fitted_steps(
    program: BlockProgram, window: Window, G: Array, T: Array, now: StepSizes
) -> StepFit | None:
    """Step sizes for an iterate whose rows and columns are scaled by the roots of ``now``."""
    blocks = program.blocks
    octave = np.frexp(window.instants)[1]
    starts = np.flatnonzero(np.diff(octave, prepend=-1))
    widths = np.add.reduceat(
        np.ones(window.length) if window.widths is None else window.widths, starts
    )
    middles, scale = widths.cumsum() - (widths + 1) / 2, np.outer(now.rows, now.cols)
    # The squares of the dual's level and of the loop in each octave of time, without the scaling
    levels, energies = np.zeros(T.shape[:2]), np.zeros((*T.shape[:2], len(starts)))
    for block in blocks:
        sizes = np.abs(block.of(G)).max(axis=2) * np.sqrt(block.of(scale))
        block.of(levels)[:] = sizes.max(axis=1, keepdims=True) ** 2
        block.of(energies)[:] = np.add.reduceat(
            block.of(T) * window.spread(block.of(T)), starts, axis=2
        )
    energies /= scale[:, :, None]
    if not (levels.any() and energies.any()):
        return None

    def terms(rows: Array, cols: Array, octaves: Array) -> tuple[Array, Array]:
        steps = np.outer(rows, cols)
        return levels / steps * (widths @ (1 / octaves)), steps * (energies @ octaves) + TINY

    def totals(rows: Array, cols: Array, octaves: Array) -> tuple[float, float]:
        dual, primal = (float(part.sum()) for part in terms(rows, cols, octaves))
        return math.sqrt(dual * primal), math.sqrt(dual / primal)

    before = np.ones(len(starts)) if now.times is None else now.times.at(middles)
    rows, cols, (dual, primal) = now.rows.copy(), now.cols.copy(), terms(now.rows, now.cols, before)
    for block in blocks:
        if (sizes := block.of(levels)[:, 0]).any():
            best = rows[block.rows] * np.sqrt(block.of(dual).sum(1) / block.of(primal).sum(1))
            rows[block.rows] = (best / best[sizes.argmax()]).clip(*_ROW_RANGE)
    dual, primal = (part.sum(axis=0) for part in terms(rows, cols, before))
    for own in {block.cols.start: block.cols for block in blocks}.values():
        if dual[own].any():
            best = cols[own] * np.sqrt(dual[own] / primal[own])
            common = np.sqrt(dual[own] @ cols[own] / (primal[own] @ (1 / cols[own])))
            cols[own] = (best / common).clip(*_COLUMN_RANGE)
    octaves = np.sqrt(widths / (rows @ (cols @ energies) + TINY))
    # Rising, and no faster than time
    octaves = (octaves * np.maximum((1 + middles[:, None]) / (1 + middles), 1.0)).min(axis=1)
    (old, old_step), (even, even_step), (varied, varied_step) = (
        totals(now.rows, now.cols, before),
        totals(rows, cols, np.ones(len(starts))),
        totals(rows, cols, octaves),
    )
    old *= 1.0 if now.times is None else _INEXACT
    if even <= _INEXACT * varied:
        return StepFit(StepSizes(rows, cols, None), even_step / old_step, old / even)
    times = TimeSteps(middles, octaves * varied_step / even_step)
    return StepFit(StepSizes(rows, cols, times), even_step / old_step, old / (_INEXACT * varied))


def largest_eigenvalue(
    normal: Callable[[Array], Array], inverse: Callable[[Array], Array], start: Array
) -> float:
    """That of the product of two positive maps, rounded up, by Lanczos's method."""
    diagonal: list[float] = []
    beside: list[float] = []
    vector, previous = start, np.zeros_like(start)
    for _ in range(_LANCZOS_STEPS):
        image = inverse(vector)
        size = math.sqrt(max(float(np.sum(vector * image, dtype=float)), 0.0))
        if size <= 1e-4 * max(diagonal, default=0.0):
            break
        vector, image = vector / size, image / size
        product = normal(image)
        diagonal.append(float(np.sum(product * image, dtype=float)))
        beside.append(size)
        vector, previous = product - diagonal[-1] * vector - size * previous, vector
    if not diagonal:
        return 1.0
    matrix = np.diag(diagonal) + np.diag(beside[1:], -1)
    return _LANCZOS_ERROR * float(np.linalg.eigvalsh(matrix)[-1])
