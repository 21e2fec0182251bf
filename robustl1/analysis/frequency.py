"""The H-infinity and H2 norms.

The peak is found by the level-set method of Bruinsma and Steinbuch, "A fast algorithm to compute
the H-infinity-norm of a transfer function matrix". Its eigenvalues are inaccurate on a flat or
stiff response, so every hump of a sweep around the poles is climbed too.
"""

import math
from typing import Any

import numpy as np
import slycot

from robustl1.models.nominal import nominal_system
from robustl1.runtime import options
from robustl1.runtime.budget import check_time
from robustl1.systems.bilinear import bilinear
from robustl1.systems.convert import is_discrete, realize_exactly
from robustl1.systems.enclosure import lengths
from robustl1.systems.powers import observability_root, spans
from robustl1.systems.realization import FINEST_TOL, Array, Realization
from robustl1.systems.rounded import enclosures

#: A gain, and the frequency at which it is reached.
Peak = tuple[float, float]

# Between its poles' frequencies a response is smooth on this many points a decade.
_PER_DECADE = 8
# Around a resonance, in multiples of its half-width.
_BESIDE = np.array([-4.0, -2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 4.0])
# Humps that are climbed at once. Only rounding noise has more of nearly the same height.
_HUMPS = 48
# Each round narrows a hump eightfold, so this many reach the spacing of doubles.
_ROUNDS, _POINTS = 16, 17
# The relative error of the Gauss points on a first span.
_QUADRATURE = 1e-11
# Frequencies this close, relatively, differ by rounding only.
_TWINS = 1e-13
# From this order on, a discrete system is searched as its continuous twin. That needs no QZ
# algorithm, and is six times as fast.
_LARGE_ORDER = 40
# The work of the level-set method, in products of two matrices
_LEVEL_SET_WORK = 250


def gain_at(system: Realization, discrete: bool, frequencies: Array) -> Array:
    """The largest singular value at frequencies in rad/sample (discrete) or rad/s."""
    check_time(system.order, 4 * len(frequencies) * system.shape[1] / max(1, system.order))
    points = np.exp(1j * frequencies) if discrete else 1j * frequencies
    return np.linalg.svd(system.evaluate(points), compute_uv=False)[:, 0]


def frequency_peak(system: Realization, discrete: bool, tol: float = 1e-9) -> Peak:
    """An upper bound on the H-infinity norm, and the frequency of the peak.

    The bound is ``inf`` unless the system is proved stable.
    """
    peak = math.inf, math.nan
    for enclosure in enclosures(system, discrete):
        gain, frequency = _model_peak(enclosure.model, discrete, tol)
        peak = gain + (error := spectral_norm(enclosure.error)), frequency
        if enclosure.suffices(error, gain, tol):
            break
    return peak


def peak_estimate(system: Realization, discrete: bool, tol: float = 1e-9) -> Peak:
    """`frequency_peak` of a stable system without its proof, for the many loops of a search."""
    found = _level_set_frequency(system.equilibrated(), discrete, tol) if system.order else []
    if found:
        gains = gain_at(system, discrete, np.append(found, frequency_grid(system, discrete)))
        if gains[0] * (1 + tol) >= max(gains.max(), 0.0 if discrete else spectral_norm(system.D)):
            return float(gains[0]), found[0]
    return _model_peak(system, discrete, tol)


def spectral_norm(M: Array) -> float:
    """The largest singular value, which is 0 for an empty matrix."""
    return float(np.linalg.norm(M, 2)) if M.size else 0.0


def _model_peak(model: Realization, discrete: bool, tol: float) -> Peak:
    direct = spectral_norm(model.D)
    if model.order == 0 or not model.B.any() or not model.C.any():
        return direct, 0.0
    grid = np.append(frequency_grid(model, discrete), _level_set_frequency(model, discrete, tol))
    found = [highest_hump(model, discrete, grid, tol), *([] if discrete else [(direct, math.inf)])]
    gain, frequency = max(found)
    return gain * (1 + 2 * tol), frequency


def _level_set_frequency(model: Realization, discrete: bool, tol: float) -> list[float]:
    """The frequency of the peak according to SLICOT, if it finds a finite one."""
    (outputs, inputs), n = model.shape, model.order
    if discrete and n > _LARGE_ORDER:
        found = _level_set_frequency(bilinear(model, to_discrete=False), False, tol)
        return [2 * math.atan(frequency) for frequency in found] or [math.pi]
    check_time(n, _LEVEL_SET_WORK)
    matrices = (np.array(M) for M in (model.A, np.eye(n), model.B, model.C, model.D))
    try:
        dico = "D" if discrete else "C"
        _, frequency = slycot.ab13dd(dico, "I", "S", "D", n, inputs, outputs, *matrices, tol)
    except slycot.exceptions.SlycotError:
        return []
    return [abs(frequency)] if math.isfinite(frequency) else []


def frequency_grid(system: Realization, discrete: bool) -> Array:
    """Frequencies that are close enough to show every hump of the gain."""
    poles = system.poles[system.poles.imag >= 0]
    poles = np.log(poles[poles != 0]) if discrete else poles[poles != 0]
    rates = np.abs(poles) if poles.size else np.ones(1)
    low, high = np.log10([rates.min(), rates.max()])
    # A response that is nearly flat can still rise far outside its poles.
    sweep = np.logspace(low - 2, high + 2, int(_PER_DECADE * (high - low + 4)) + 1)
    resonant = poles[np.abs(poles.real) < np.abs(poles.imag) / 4]
    beside = np.abs(resonant.imag)[:, None] + resonant.real[:, None] * _BESIDE
    grid = np.concatenate([[0.0], sweep, np.abs(beside).ravel()])
    if discrete:  # a delay of n samples ripples n / 2 times
        grid = np.append(np.minimum(grid, np.pi), np.linspace(0, np.pi, 3 * system.order + 16))
    return grid


def highest_hump(system: Realization, discrete: bool, grid: Array, tol: float) -> Peak:
    """Climb every local maximum on a grid that may rise above the highest value so far."""
    grid = np.unique(grid)
    # A twin of a point, equal but for rounding, would hide the slope beyond it.
    lines = grid[np.append(True, np.diff(grid) > _TWINS * grid[1:])][None]
    best = 0.0, float(grid[0])
    for _ in range(_ROUNDS):
        gains = gain_at(system, discrete, lines.ravel()).reshape(lines.shape)
        top = int(np.argmax(gains))
        best = max(best, (float(gains.flat[top]), float(lines.flat[top])))
        index = np.arange(lines.shape[1])
        left, right = np.maximum(index - 1, 0), np.minimum(index + 1, index[-1])
        reach = gains + _possible_rise(lines, gains, left, right)
        humps = (gains >= gains[:, left]) & (gains >= gains[:, right])
        line, at = np.nonzero(humps & (reach > best[0] * (1 + tol / 2)))
        if not line.size:
            break
        chosen = np.argsort(reach[line, at])[-_HUMPS:]
        line, at = line[chosen], at[chosen]
        lines = np.linspace(lines[line, left[at]], lines[line, right[at]], _POINTS, axis=1)
    return best


def _possible_rise(lines: Array, gains: Array, left: Array, right: Array) -> Array:
    """How much a concave gain can exceed each point: its slope on one side, across the other."""
    widths = lines - lines[:, left], lines[:, right] - lines
    drops = gains - gains[:, left], gains - gains[:, right]
    ratios = (
        np.divide(a, b, out=np.ones_like(a), where=a * b > 0) for a, b in (widths[::-1], widths)
    )
    return np.maximum(*(drop * ratio for drop, ratio in zip(drops, ratios, strict=True)))


def h2_gain(system: Realization, discrete: bool, feedthrough: bool = True) -> float:
    """An upper bound on the H2 norm; ``inf`` unless the system is proved stable.

    A continuous system with a feedthrough has none. ``feedthrough=False`` leaves that out, for a
    loop in which it is cancelled up to rounding.
    """
    if feedthrough and not discrete and system.D.any():
        return math.inf
    direct, bound = float(feedthrough and discrete), math.inf
    for enclosure in enclosures(system, discrete):
        model = enclosure.model
        gain = math.hypot(_h2_of_states(model, discrete), direct * _frobenius(model.D))
        error = _frobenius(enclosure.h2_error + discrete * enclosure.direct)
        bound = gain + error
        if enclosure.suffices(error, gain, 0.0):
            break
    return bound


def _frobenius(M: Array) -> float:
    return float(lengths(M.ravel()))


def _h2_of_states(model: Realization, discrete: bool) -> float:
    if model.order == 0:
        return 0.0
    doubling = list(spans(model.A, discrete))
    root, last = observability_root(model.A, model.C, doubling), doubling[-1].step
    rest = _frobenius(root) * _frobenius(last @ model.B) / (1 - _frobenius(last))
    return math.hypot(_frobenius(root @ model.B), rest) * (1 + _QUADRATURE * (not discrete))


def hinfnorm(sys: Any, *, tol: float = 1e-9) -> float:
    """Compute the H-infinity norm: the peak over frequency of the largest singular value.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or UncertainModel
        A discrete or continuous system. Of an uncertain model, the nominal one is measured.
    tol : float
        The relative accuracy. The value is rounded up.

    Returns
    -------
    float
        ``inf`` if the system has an unstable or marginally stable pole, unlike `control.norm`.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> round(rl.hinfnorm(ct.tf([1], [1, 0.5], True)), 6)
    2.0
    >>> rl.hinfnorm(ct.tf([1, 1], [1, 2], 0.001))
    inf
    """
    sys = nominal_system(sys, None, "sys", entrywise=False)
    system, discrete = realize_exactly(sys), is_discrete(sys)
    tol = max(options.positive("tol", tol, below=1.0), FINEST_TOL)
    return frequency_peak(system, discrete, tol)[0]
