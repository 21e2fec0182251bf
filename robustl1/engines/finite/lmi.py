"""The exact semidefinite form of a frequency term.

The error is realized with ``A`` and ``B`` fixed, and ``C`` and ``D`` affine in the taps. The
bounded-real lemma then bounds it at all frequencies, and Iwasaki and Hara's generalized
Kalman-Yakubovich-Popov lemma on a band ("Generalized KYP lemma: unified frequency domain
inequalities with design applications"). With ``F = [A B]`` and ``E = [I 0]``,

    [[E'PE - F'PF + diag(0, level I), [C D]'], [[C D], level I]] >= 0.
"""

from typing import Any

import numpy as np

from robustl1.engines.finite.grid import FrequencyGrid
from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati import gramian_root

_REMEDY = "Leave method out: the default also holds the limit at all frequencies."
# A Hankel singular value this far below the largest belongs to a duplicated state.
_NEGLIGIBLE = 1e-11


def bounded_real(
    grid: FrequencyGrid, unknowns: Any, basis: Array, unit: float, level: Any
) -> list[Any]:
    """Keep an error, divided by ``unit``, within ``level``. The taps are ``basis @ unknowns``."""
    import cvxpy as cp

    if not grid.term.stable:
        raise OptionError(f'method="sdp" needs stable weights in {grid.term.name}. {_REMEDY}')
    weights, constraints = cp.hstack([np.ones(1), unknowns]), []
    for rows, cols in grid.term.blocks:
        H, U, V = grid.factors
        parts = _parts(H.select(rows, cols), U.select(rows), V.select(cols=cols), grid.taps, basis)
        system = _input_normal(parts.scaled(1 / unit))
        outputs = system.shape[0] // weights.size
        stacked = np.hstack([system.C, system.D]).reshape(weights.size, -1)
        CD = (weights @ stacked).reshape((outputs, -1), order="C")
        constraints += _inequality(system.A, system.B, CD, grid.term.band, level)
    return constraints


def _parts(H: Realization, U: Realization, V: Realization, taps: int, basis: Array) -> Realization:
    """One system whose outputs are ``H`` and then ``U Q V`` for each ``Q`` of the basis."""
    if basis.shape[0] == 0:
        return _stacked(H, H.scaled(0.0))
    (outputs, controls), sensors = U.shape, V.shape[0]
    options.within_size_limit(
        'With method="sdp", a realization', 30.0 * (U.order * basis.shape[0]) ** 2, _REMEDY
    )
    # A delay commutes with U, so each control and sensor needs one copy of U before the delays.
    copies = [U.select(cols=[a]) for a in range(controls) for _ in range(sensors)]
    feed = Realization.static(np.tile(np.eye(sensors), (controls, 1)))
    products = _input_normal(Realization.diagonal(*copies) @ feed @ V)
    inputs = products.shape[1]
    delays = Realization.fir(np.eye(inputs * taps).reshape(-1, inputs, taps))
    order = np.arange(inputs * taps).reshape(inputs, taps).T.ravel()
    every = Realization.diagonal(*[products] * taps) @ delays.select(order)
    mix = basis.reshape(controls * sensors, taps, -1).transpose(2, 1, 0).reshape(basis.shape[1], -1)
    return _stacked(H, Realization.static(np.kron(mix, np.eye(outputs))) @ every)


def _stacked(top: Realization, bottom: Realization) -> Realization:
    both = Realization.static(np.tile(np.eye(top.shape[1]), (2, 1)))
    return Realization.diagonal(top, bottom) @ both


def _input_normal(system: Realization) -> Realization:
    """A minimal realization in which every state has unit energy, so that it is well scaled."""
    if system.order == 0:
        return system
    system = system.equilibrated()
    right, left = gramian_root(system.A.T, system.B.T).T, gramian_root(system.A, system.C)
    Z, values, Vt = np.linalg.svd(left @ right)
    rank = int(np.sum(values > _NEGLIGIBLE * values[0]))
    left, right = (Z[:, :rank] / values[:rank]).T @ left, right @ Vt[:rank].T
    return Realization(left @ system.A @ right, left @ system.B, system.C @ right, system.D)


def _inequality(A: Array, B: Array, CD: Any, band: Any, level: Any) -> list[Any]:
    import cvxpy as cp

    n, inputs = B.shape
    options.within_size_limit('With method="sdp", a program', 4.0 * (n + inputs) ** 4, _REMEDY)
    following, present, driving = (
        np.hstack([A, B]),
        np.eye(n, n + inputs),
        np.eye(inputs, n + inputs, n),
    )
    supply, constraints = level * (driving.T @ driving), []
    low, high = band or (0.0, np.pi)
    # A band that touches 0 or pi joins its mirror image, and needs no complex numbers.
    inner = low > 0 and high < np.pi
    kind: dict[str, Any] = {"hermitian" if inner else "symmetric": True}
    if n:
        P = cp.Variable((n, n), **kind)
        supply += present.T @ P @ present - following.T @ P @ following
    if n and band:
        centre = np.exp(0.5j * (low + high)) if inner else 1.0 if low == 0 else -1.0
        reach = (high - low) / 2 if inner else high - low
        Q = cp.Variable((n, n), **kind)
        cross = centre * (following.T @ Q @ present)
        supply += 2 * np.cos(reach) * (present.T @ Q @ present) - cross - cross.H
        constraints.append(Q >> 0)
    return [*constraints, cp.bmat([[supply, CD.T], [CD, level * np.eye(CD.shape[0])]]) >> 0]
