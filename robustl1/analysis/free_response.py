"""The peak of a continuous system's response to its initial state, between any samples too.

On a cell of width ``d``, a function leaves its chord by at most ``sqrt(d^3 / 48 int f''^2)``, and
from any instant on it stays within ``sqrt(2 |f|_2 |f'|_2)``. A Gramian gives these integrals from
the state, so cells grow as the fast modes die, and the sweep ends once nothing later can matter.
"""

import math
from collections.abc import Sequence

import numpy as np

from robustl1.analysis.induced import Norms, from_states, induced_norms, matrix_gain
from robustl1.systems.powers import observability_root, short_span, spans
from robustl1.systems.realization import Array, Realization, krylov_rows
from robustl1.systems.rounded import enclosures

# The share by which the bound may exceed the peak.
_TOL = 1e-7
_CELLS = 256
# After so many segments the tolerance doubles with each further one, so that no call hangs.
_PATIENCE = 2000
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


def _sweep(s: Realization, x: Array, norms: Norms, floor: float) -> tuple[Array, float]:
    doubling = list(spans(s.A, False))
    roots = [observability_root(s.A, C, doubling) for C in (s.C, s.C @ s.A, s.C @ s.A @ s.A)]
    cells = [short_span(s.A, doubling[0].width / 2**k) for k in range(_FINER, 0, -1)] + doubling
    widths = np.array([cell.width for cell in cells])
    # The induced norm of a matrix is at most this times its Frobenius norm.
    spread = math.sqrt(s.D.size)
    profiles: list[Array] = []
    peak, bound = matrix_gain(s.C @ x, norms), 0.0
    while True:
        size, slope, bend = (float(np.linalg.norm(root @ x)) for root in roots)
        later = spread * math.sqrt(2 * size * slope)
        if profiles and later <= max(peak, floor):
            return np.concatenate(profiles), max(bound, later)
        tol = _TOL * 2.0 ** max(0, len(profiles) - _PATIENCE)
        bulges = spread * bend * np.sqrt(widths**3 / 48)
        level = max(0, int(np.searchsorted(bulges, tol * max(peak, floor, later / spread))) - 1)
        # Well below the peak, far wider cells are good enough.
        for k in sorted({max(level, int(np.searchsorted(bulges, peak / 64)) - 1), level})[::-1]:
            rows, step = krylov_rows(cells[k].step, s.C, _CELLS)
            values = np.vstack([rows @ x, s.C @ step @ x]).reshape(-1, *s.shape).transpose(1, 2, 0)
            profile = induced_norms(values, values[:, :0], norms)
            if profile.max() + bulges[k] <= peak * (1 + tol):
                break
        peak, bound = max(peak, profile.max()), max(bound, profile.max() + bulges[k])
        profiles.append(profile[:-1])
        x = step @ x
