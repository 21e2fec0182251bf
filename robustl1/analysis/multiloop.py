"""Margins that hold when several loops change at once, each in its own way.

A diagonal change commutes with every diagonal scaling ``D``. So the small-gain theorem needs only
``|D M D^-1| |change| < 1`` at each frequency, for some ``D`` (Doyle, "Analysis of feedback systems
with structured uncertainties"). ``D`` comes from the balancing of Osborne, "On pre-conditioning of
matrices", which undoes any units and is the best scaling for two loops.
"""

import math

import numpy as np

from robustl1.analysis.interpolation import PiecewiseResponse, climb
from robustl1.systems.realization import Array

# Any scaling gives a valid bound, so balancing may stop once a sweep gains less than this share.
_SWEEPS, _BALANCED = 40, 1e-9
# One step changes a squared scale by no more than this, which keeps a triangular matrix finite.
_LARGEST_STEP = 1e30


def largest_singular_values(M: Array) -> Array:
    """That of each matrix in a stack."""
    return np.linalg.svd(M, compute_uv=False)[:, 0]


def scaled_gains(M: Array) -> Array:
    """For each matrix in a stack, an upper bound on its structured singular value."""
    diagonal = np.eye(M.shape[1], dtype=bool)
    squares, scales = np.abs(M * ~diagonal) ** 2, np.ones(M.shape[:2])
    fixed = (np.abs(M[:, diagonal]) ** 2).sum(axis=1)
    for _ in range(_SWEEPS):
        before = squares.sum(axis=(1, 2))
        for i in range(len(diagonal)):
            row, col = squares[:, i].sum(axis=1), squares[:, :, i].sum(axis=1)
            # Coupling that is negligible already needs no further scaling.
            floor = (row + col) / _LARGEST_STEP**2
            useful = row + col > _BALANCED**2 * fixed
            step = np.sqrt(np.divide(col + floor, row + floor, np.ones_like(row), where=useful))
            squares[:, i] *= step[:, None]
            squares[:, :, i] /= step[:, None]
            scales[:, i] *= np.sqrt(step)
        if np.all(before - squares.sum(axis=(1, 2)) <= _BALANCED * (before + fixed)):
            break
    balanced = M * (scales[:, :, None] / scales[:, None, :])
    return np.minimum(largest_singular_values(balanced), largest_singular_values(M))


def gain_and_phase(T: PiecewiseResponse) -> tuple[tuple[float, float], float]:
    """The factors, and the phase in radians, of the largest disk in which each loop may vary.

    The disk is ``(1 + d / 2) / (1 - d / 2)`` for ``|d| < 1 / mu(S - I / 2)``.
    """
    half = np.eye(T.series.shape[2]) / 2
    peak = float(climb(lambda w: scaled_gains(half - T(w)), T.grid)[1].max()) + T.error
    lowest = max(0.0, (2 * peak - 1) / (2 * peak + 1))
    return (lowest, 1 / lowest if lowest else math.inf), 2 * math.atan2(1, 2 * peak)


def delay(T: PiecewiseResponse) -> float:
    """The longest delay ``t`` such that ``mu(T) |exp(-j w s) - 1| < 1`` for all ``s <= t``."""

    def reciprocal(frequencies: Array) -> Array:
        gains = scaled_gains(T(frequencies)) + T.error
        # No delay moves a signal by more than twice its size.
        return (gains >= 0.5) * frequencies / (2 * np.arcsin(0.5 / np.maximum(gains, 0.5)))

    grid = climb(lambda w: scaled_gains(T(w)) + T.error, T.grid, level=0.5)[0]
    peak = float(climb(reciprocal, grid)[1].max())
    return 1 / peak if peak else math.inf
