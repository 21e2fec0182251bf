"""The peak of a continuous system's response to its initial state, between any samples too.

On a cell of width ``d``, a function leaves its chord by at most ``d^2 max |f''| / 8``. The energy
``|R x|^2`` that is left in an output only falls, so from then on ``|f| <= |C R^-1| |R x|``,
and likewise for ``f''``. Cells therefore grow as the fast modes die, and the sweep ends once
nothing later can matter.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg as sla

from robustl1.analysis.induced import Norms, from_states, induced_norms, matrix_gain
from robustl1.systems.powers import Span, observability_root, short_span, spans
from robustl1.systems.realization import Array, Realization, krylov_rows
from robustl1.systems.rounded import enclosures

# The share by which the bound may exceed the peak.
_TOL = 1e-7
_CELLS = 256
# After so many segments the rest of time is bounded at once, so that no call hangs.
_MOST_SEGMENTS = 10_000
# Every state counts at least this much in the energy, so that R is invertible.
_LEAST_SEEN = 1e-12
# Halvings of a first span. They bring |A| d to 1e-6, where the chord is right to 1e-12.
_FINER = 16


def free_peak(system: Realization, states: Sequence[int], norms: Norms) -> tuple[Array, float]:
    """The gain from some initial states at increasing instants, and a bound over all time."""
    profile, bound = np.full(1, math.inf), math.inf
    # The response is the step response of this system, whose l1 error therefore covers it.
    for enclosure in enclosures(from_states(system, states), False):
        s = enclosure.triangular
        x = np.linalg.solve(s.A, s.B)
        error = matrix_gain(enclosure.error + np.abs(s.D - s.C @ x), norms)
        profile, gain = _sweep(s, x, norms, error)
        bound = gain + error
        if enclosure.suffices(error, gain, _TOL):
            break
    return profile, bound


def _future_bound(A: Array, C: Array, doubling: list[Span]) -> Callable[[Array], float]:
    """From a matrix of states, a bound on every induced norm of the outputs from then on."""
    if not C.any():
        return lambda x: 0.0
    rows = np.vstack([C, _LEAST_SEEN * np.abs(C).max() * np.eye(len(A))])
    R, slopes = (observability_root(A, M, doubling) for M in (rows, C @ A))
    gain = float(np.linalg.norm(sla.solve_triangular(R, C.T, "T"), 2))

    def bound(x: Array) -> float:
        energy = float(np.linalg.norm(R @ x))
        # Beside a fast mode that has died, f^2 <= 2 |f|_2 |f'|_2 is the tighter bound.
        frobenius = min(gain * energy, math.sqrt(2 * energy * np.linalg.norm(slopes @ x)))
        return float(frobenius) * math.sqrt(len(C) * x.shape[1])

    return bound


def _sweep(s: Realization, x: Array, norms: Norms, floor: float) -> tuple[Array, float]:
    doubling = list(spans(s.A, False))
    size, bend = (_future_bound(s.A, C, doubling) for C in (s.C, s.C @ s.A @ s.A))
    cells = [short_span(s.A, doubling[0].width / 2**k) for k in range(_FINER, 0, -1)] + doubling
    widths = np.array([cell.width for cell in cells])
    peak, bound = matrix_gain(s.C @ x, norms), 0.0
    profiles: list[Array] = []
    while True:
        later = size(x)
        if len(profiles) >= (1 if later <= max(peak * (1 + _TOL), floor) else _MOST_SEGMENTS):
            return np.concatenate(profiles), max(bound, later)
        bulges = bend(x) * widths**2 / 8
        level = max(0, int(np.searchsorted(bulges, _TOL * max(peak, floor, later / 64))) - 1)
        # Well below the peak, far wider cells are good enough.
        for k in sorted({max(level, int(np.searchsorted(bulges, peak / 64)) - 1), level})[::-1]:
            rows, step = krylov_rows(cells[k].step, s.C, _CELLS)
            values = np.vstack([rows @ x, s.C @ step @ x]).reshape(-1, *s.shape).transpose(1, 2, 0)
            profile = induced_norms(values, values[:, :0], norms)
            if profile.max() + bulges[k] <= peak * (1 + _TOL):
                break
        peak, bound = max(peak, profile.max()), max(bound, profile.max() + bulges[k])
        profiles.append(profile[:-1])
        x = step @ x
