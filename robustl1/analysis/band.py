"""The peak of the largest singular value over a band of frequencies."""

import math

import numpy as np
import scipy.linalg as sla

from robustl1.analysis.frequency import Peak, frequency_grid, gain_at, highest_hump, spectral_norm
from robustl1.systems.enclosure import Enclosure
from robustl1.systems.realization import TINY, Array, Realization
from robustl1.systems.rounded import enclosures

# The accuracy of the peaks that only scale an error bound.
_ROUGH = 0.1
# This far above its poles, a continuous system is its feedthrough, to rounding error.
_FAR_ABOVE = 1e12


def band_peak(
    system: Realization, discrete: bool, band: tuple[float, float], tol: float = 1e-9
) -> Peak:
    """An upper bound on the gain over ``band``, in rad/sample or rad/s, and where it peaks.

    This is the level-set method of Boyd, Balakrishnan, Bruinsma and Steinbuch, with the
    crossings outside the band left out. The system need not be stable, but only on a stable one
    does the bound cover rounding.
    """
    peak = None
    for enclosure in enclosures(system, discrete):
        gain, frequency = _search(enclosure.model, discrete, band, tol)
        error = band_error(enclosure, discrete, band, gain, tol)
        peak = gain + error, frequency
        if enclosure.suffices(error, gain, tol):
            break
    return peak or _search(system, discrete, band, tol)


def band_error(
    enclosure: Enclosure, discrete: bool, band: tuple[float, float], gain: float, tol: float
) -> float:
    """A bound on a model's error within a band, which leaves out resonances beyond it.

    The bound for all frequencies serves if it is small beside ``gain``.
    """
    error = spectral_norm(enclosure.error)
    if enclosure.suffices(error, gain, tol) or enclosure.gain == 0:
        return error
    sizes = []
    for side in (enclosure, enclosure.T):
        s, (weights, l1, _, _) = side.triangular, side.outputs
        rows = s.C / np.where(l1 > 0, l1, 1.0)[:, None]
        seen = Realization(s.A, np.diag(weights), rows, np.zeros(rows.shape)).T
        grid = _band_grid(enclosure.model, discrete, band)
        sizes.append(l1 * min(1.0, (1 + _ROUGH) * highest_hump(seen, discrete, grid, _ROUGH)[0]))
    return spectral_norm(enclosure.error_within(*sizes))


def _band_grid(system: Realization, discrete: bool, band: tuple[float, float]) -> Array:
    low, high = band
    high = min(high, _FAR_ABOVE * max(system.radius, low, 1.0))
    grid = np.append(np.linspace(low, high, 33), frequency_grid(system, discrete))
    return np.clip(grid, low, high)


def _search(system: Realization, discrete: bool, band: tuple[float, float], tol: float) -> Peak:
    sweep, even = _band_grid(system, discrete, band), system.equilibrated()
    low, high = float(sweep.min()), float(sweep.max())
    grid = np.array([highest_hump(system, discrete, sweep, tol)[1]])
    peak, where = 0.0, low
    for _ in range(50):
        gains = gain_at(system, discrete, grid)
        if gains.max() <= peak * (1 + tol):
            break
        peak, where = float(gains.max()), float(grid[np.argmax(gains)])
        if system.order == 0 or not math.isfinite(peak):
            break
        crossings = _crossings(even, discrete, peak * (1 + tol))
        edges = np.unique(np.clip(np.append(crossings, [low, high]), low, high))
        grid = np.append((edges[1:] + edges[:-1]) / 2, np.sqrt(edges[1:] * edges[:-1]))
        grid = np.append(grid, where)
    return peak * (1 + 2 * tol), where


def _crossings(system: Realization, discrete: bool, level: float) -> Array:
    """Frequencies that include all those at which a singular value equals ``level``.

    Rounding moves eigenvalues off the stability boundary, so none is discarded.
    """
    n, (outputs, inputs) = system.order, system.shape
    sizes = [max(float(np.linalg.norm(M)), math.sqrt(TINY)) for M in (system.B, system.C)]
    share = math.sqrt(sizes[1] / sizes[0] / level)
    A, B, C, D = system.A, system.B * share, system.C / (share * level), system.D / level
    x, p = slice(n), slice(n, 2 * n)
    u, y = slice(2 * n, 2 * n + inputs), slice(2 * n + inputs, None)
    M = np.zeros((2 * n + inputs + outputs,) * 2)
    E = np.zeros_like(M)
    M[x, x], M[x, u], E[x, x] = A, B, np.eye(n)
    if discrete:
        M[p, p], E[p, p], E[p, y] = np.eye(n), A.T, C.T
    else:
        M[p, p], M[p, y], E[p, p] = -A.T, -C.T, np.eye(n)
    M[u, p], M[u, y], M[u, u] = B.T, D.T, -np.eye(inputs)
    M[y, x], M[y, u], M[y, y] = C, D, -np.eye(outputs)
    with np.errstate(all="ignore"):
        roots = sla.eigvals(M, E)
    roots = roots[np.isfinite(roots)]
    return np.abs(np.angle(roots) if discrete else roots.imag)
