"""Modes that the inputs do not reach or the outputs do not see: finding and removing them."""

import numpy as np
import scipy.linalg as sla
from numpy.typing import NDArray

from robustl1.runtime.budget import EIGENVALUES, check_time
from robustl1.systems.realization import Array, Realization

# Rounding scatters a triple integrator this far, relative to the entries that it comes from.
_SCATTER = 1e-5
# The rounding error of a product with a matrix, relative to its norm
_ROUNDING = 1e-14
# Poles this far inside the boundary are clearly stable. The odd digits miss users' round numbers.
_DISCRETE_CLEARANCE, _CONTINUOUS_CLEARANCE = 1.2345e-3, 1.2345e-5
# An input that reaches a mode this weakly does not reach it, and one that decays this slowly stays.
_UNREACHED, _MARGINAL = 1e-12, 1e-11
# A pole this near 0 is a delay, and a rate this near 0 an integrator. Neither has a frequency.
_DELAY, _INTEGRATOR = 1e-3, 1e-4
# Test points are these multiples of the rates: lightly damped, and beside each resonance.
_BESIDE = 0.0123 + 1.01j
# A smaller realization may change a value by these shares of itself, and of its channel's peak.
_OF_VALUE, _OF_CHANNEL = 1e-8, 1e-11
# Rank tolerances, from the one that removes most
_RANK_TOLERANCES = 1e-8, 1e-10, 1e-12


def unit_channels(system: Realization) -> tuple[Array, Array]:
    """Row and column factors that give every row of ``C`` and column of ``B`` unit length."""
    rows, cols = np.linalg.norm(system.C, axis=1), np.linalg.norm(system.B, axis=0)
    return 1 / np.where(rows > 0, rows, 1.0), 1 / np.where(cols > 0, cols, 1.0)


def reachable_basis(A: Array, B: Array, tol: float) -> Array:
    """An orthonormal basis of the reachable states. ``B`` is taken to have a norm near 1."""
    n = len(A)
    if n == 0:
        return np.zeros((0, 0))
    # A shift changes no Krylov space, and keeps a fast-sampled plant from looking like I.
    shifted = A - np.trace(A) / n * np.eye(n)
    threshold = tol * np.linalg.norm(shifted) + _ROUNDING * np.linalg.norm(A)
    basis, new, least = np.zeros((n, 0)), B, tol
    while basis.shape[1] < n and new.shape[1]:
        check_time(n, 1)
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        vectors, sizes, _ = np.linalg.svd(new, full_matrices=False)
        new = vectors[:, sizes > least][:, : n - basis.shape[1]]
        basis = np.hstack([basis, new])
        new, least = shifted @ new, float(threshold)
    return basis


def _ordered_schur(A: Array, discrete: bool) -> tuple[Array, Array, int]:
    """A Schur form with the clearly stable modes first, and their number.

    Rounding scatters a repeated pole, so the cut keeps its distance from the boundary.
    """
    check_time(len(A), EIGENVALUES)
    if discrete:
        return sla.schur(A, sort=lambda re, im: np.hypot(re, im) < 1 - _DISCRETE_CLEARANCE)
    edge = -_CONTINUOUS_CLEARANCE * np.linalg.norm(A, 1)
    return sla.schur(A, sort=lambda re, im: re < edge)


def unstabilizable_mode(
    system: Realization, discrete: bool
) -> tuple[complex, NDArray[np.intp]] | None:
    """Find an unstable pole that no input reaches, and the states that carry it."""
    system = system.scaled(*unit_channels(system)).equilibrated()
    system = system.scaled(*unit_channels(system))
    A, Z, stable = _ordered_schur(system.A, discrete)
    A, Z = A[stable:, stable:], Z[:, stable:]
    reached = reachable_basis(A, Z.T @ system.B, _UNREACHED)
    if reached.shape[1] == len(A):
        return None
    hidden = sla.null_space(reached.T) if reached.size else np.eye(len(A))
    poles, vectors = np.linalg.eig((hidden.T @ A @ hidden).T)
    growth = np.abs(poles) - 1 if discrete else poles.real / max(np.abs(system.A).max(), 1e-300)
    worst = int(np.argmax(growth))
    if growth[worst] < -_MARGINAL:
        return None
    weight = np.abs(Z @ hidden @ vectors[:, worst])
    # Rounding scatters a repeated pole, but hardly moves the mean of its copies.
    copies = np.abs(poles - poles[worst]) <= _SCATTER * np.abs(A).max()
    return complex(poles[copies].mean()), np.flatnonzero(weight > 0.05 * weight.max())


def _staircase(system: Realization, tol: float) -> Realization:
    for _ in range(2):
        basis = reachable_basis(system.A, system.B, tol)
        if basis.shape[1] < system.order:
            A, B, C = basis.T @ system.A @ basis, basis.T @ system.B, system.C @ basis
            system = Realization(A, B, C, system.D)
        system = system.T
    return system


def _split(system: Realization, discrete: bool) -> list[Realization]:
    """The clearly stable part of a system and the rest, which add up to it."""
    A, Z, k = _ordered_schur(system.A, discrete)
    if k in (0, system.order):
        return [system]
    X = sla.solve_sylvester(A[:k, :k], -A[k:, k:], -A[:k, k:])
    B, C = Z.T @ system.B, system.C @ Z
    return [
        Realization(A[:k, :k], B[:k] - X @ B[k:], C[:, :k], system.D),
        Realization(A[k:, k:], B[k:], C[:, k:] + C[:, :k] @ X, np.zeros(system.shape)),
    ]


def probe_points(system: Realization, discrete: bool) -> Array:
    """Points beside the stability boundary, at the frequency of every pole."""
    if discrete:
        poles = system.poles[system.poles.imag >= 0]
        rates = np.abs(np.log(poles[np.abs(poles) > _DELAY]))
        rates = np.concatenate([rates[rates > _INTEGRATOR], np.linspace(0.1, 3.0, 12)])
        return np.exp(np.minimum(rates, 3.1) * _BESIDE)
    poles = system.schur.poles
    rates = np.abs(poles)
    rates = rates[(poles.imag >= 0) & (rates > _SCATTER * system.pole_scales)]
    rates = np.concatenate([rates, 3 * rates, 0.3 * rates]) if rates.size else np.ones(1)
    return rates * _BESIDE


def minimal(system: Realization, discrete: bool) -> Realization:
    """Remove hidden modes, but only as far as the response provably stays what it was.

    Rank decisions alone can ruin a high-order system, so each candidate must reproduce every
    channel at test frequencies and must not turn a stable system unstable.
    """
    if system.order == 0:
        return system
    even = system.equilibrated()
    rows, cols = unit_channels(even)
    even = even.scaled(rows, cols)
    points = probe_points(even, discrete)
    target = even.evaluate(points)
    size = np.abs(target)
    allowed = _OF_VALUE * size + _OF_CHANNEL * size.max(axis=0) + _ROUNDING * size.max()
    stable = even.is_stable(discrete)
    best = even
    # Apart from the stable modes, a repeated unstable pole is much easier to recognize.
    for parts in ([even], [] if stable else _split(even, discrete)):
        for tol in _RANK_TOLERANCES if parts else ():
            pieces = [_staircase(part, tol) for part in parts]
            small = sum(pieces[1:], pieces[0])
            if small.order >= best.order:
                break
            same = np.all(np.abs(small.evaluate(points) - target) <= allowed)
            if same and (not stable or small.is_stable(discrete)):
                best = small
                break
    return system if best is even else best.scaled(1 / rows, 1 / cols)
