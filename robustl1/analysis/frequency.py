"""The H-infinity and H2 norms."""

import math
import warnings
from typing import Any

import numpy as np
import scipy.linalg as sla
import slycot

from robustl1.runtime import options
from robustl1.systems.convert import is_discrete, realize
from robustl1.systems.realization import Array, Realization


def gain_at(system: Realization, discrete: bool, frequencies: Array) -> Array:
    """The largest singular value at frequencies in rad/sample (discrete) or rad/s."""
    points = np.exp(1j * frequencies) if discrete else 1j * frequencies
    return np.linalg.svd(system.evaluate(points), compute_uv=False)[:, 0]


def frequency_peak(system: Realization, discrete: bool, tol: float = 1e-9) -> tuple[float, float]:
    """An upper bound on the H-infinity norm of a stable system, and the frequency of the peak.

    SLICOT's level-set method can miss the peak of a badly scaled system, so a sweep around the
    poles checks it.
    """
    direct = float(np.linalg.norm(system.D, 2))
    if system.order == 0 or not system.B.any() or not system.C.any():
        return direct, 0.0
    even = system.equilibrated()
    (outputs, inputs), n = even.shape, even.order
    found = [] if discrete else [(direct, math.inf)]
    grid = _frequency_grid(system, discrete)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dico = "D" if discrete else "C"
            matrices = (np.array(M) for M in (even.A, np.eye(n), even.B, even.C, even.D))
            _, frequency = slycot.ab13dd(dico, "I", "S", "D", n, inputs, outputs, *matrices, tol)
        if math.isfinite(frequency):
            # On a flat, ill-conditioned response it can stop beside the peak, so look there too.
            beside = abs(frequency) * np.array([0.8, 0.97, 0.999, 1.0, 1.001, 1.03, 1.25])
            grid = np.unique(np.append(grid, np.minimum(beside, np.pi) if discrete else beside))
    except slycot.exceptions.SlycotError:
        frequency = math.nan
    gains = gain_at(system, discrete, grid)
    best = int(np.argmax(gains))
    found.append((float(gains[best]), float(grid[best])))
    if gains[best] > (1 + tol) * gains[grid == abs(frequency)].max(initial=0.0):
        found += [_zoom(system, discrete, grid, i) for i in np.argsort(gains)[-3:]]
    gain, frequency = max(found)
    return gain * (1 + 2 * tol), frequency


def _frequency_grid(system: Realization, discrete: bool) -> Array:
    poles = system.poles
    if discrete:
        poles = np.log(poles[np.abs(poles) > 1e-6])
    rates = np.abs(poles) if poles.size else np.ones(1)
    sweep = np.geomspace(rates.min() / 10, rates.max() * 10, 40)
    grid = np.concatenate([[0.0], sweep, np.abs(poles.imag)])
    if discrete:
        grid = np.append(np.minimum(grid, np.pi), np.linspace(0, np.pi, 16))
    return np.unique(grid)


def _zoom(system: Realization, discrete: bool, grid: Array, best: int) -> tuple[float, float]:
    for _ in range(7):
        around = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 17)
        grid = np.unique(np.append(around, grid[best]))
        gains = gain_at(system, discrete, grid)
        best = int(np.argmax(gains))
    return float(gains[best]), float(grid[best])


def h2_gain(system: Realization, discrete: bool) -> float:
    """The H2 norm of a stable system; ``inf`` for continuous-time feedthrough."""
    if not discrete and system.D.any():
        return math.inf
    energy = float(np.sum(system.D**2))
    if system.order:
        s = system.triangular
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if discrete:
                W = sla.solve_discrete_lyapunov(s.A, s.B @ s.B.T)
            else:
                W = sla.solve_continuous_lyapunov(s.A, -s.B @ s.B.T)
        energy += abs(float(np.sum((s.C @ W) * s.C)))
    return math.sqrt(energy)


def hinfnorm(sys: Any, *, tol: float = 1e-9) -> float:
    """Compute the H-infinity norm: the peak over frequency of the largest singular value.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        A discrete or continuous system.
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
    system, discrete = realize(sys), is_discrete(sys)
    tol = max(options.positive("tol", tol, below=1.0), 1e-13)
    return frequency_peak(system, discrete, tol)[0] if system.is_stable(discrete) else math.inf
