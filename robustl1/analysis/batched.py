"""Norms of many systems at once, for Monte Carlo means.

They use matrix products only, and no eigenvectors, so repeated poles need no special care. An
unstable system gets ``inf``.
"""

import math

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.systems.batch import Batch
from robustl1.systems.realization import OFF_ROUND, TINY, Array, flush

# A segment has 2^(2 _HALF) samples: the product of 2^_HALF rows and as many columns.
_HALF = 4
_CELLS = 4**_HALF - 1
# The phase, in radians, that the response may turn through in one cell.
_PHASE = 0.4
_MOST_SEGMENTS = 1000
# A rate this far below the fastest one is an integrator's, and must not pull the shift to 0.
_STILL = 1e-12
# A power of A below the first size has died out, and one above the second is unstable.
_DIED_OUT, _DIVERGED = 1e-6, 1e100
# The accuracy of an l1 norm, which suits a mean over random samples
_TOL = 1e-4
# A part of a response below these shares of the sum needs no finer cells, or is left out.
_TOO_SMALL_TO_RESOLVE, _LEFT_OUT = 2e-5, 1e-6


def _size(M: Array) -> Array:
    return np.sqrt(np.einsum("kij,kij->k", M, M))


def energies(systems: Batch, discrete: bool) -> Array:
    """The squared H2 norms, from Gramians summed by repeated squaring (Smith's method)."""
    A, B, C = systems.A, systems.B, systems.C
    direct = _size(systems.D) ** 2
    direct = direct if discrete else np.where(direct > 0, np.inf, 0.0)
    if A.shape[-1] == 0:
        return direct
    with np.errstate(all="ignore"):
        if not discrete:
            # The Cayley transform keeps the Gramian. A shift amid the poles converges fastest.
            rates = np.abs(np.linalg.eigvals(A[0]))
            shift = (
                math.sqrt(OFF_ROUND * rates.max() * max(rates.min(), _STILL * rates.max())) or 1.0
            )
            eye = np.eye(A.shape[-1])
            inverse = np.linalg.inv(shift * eye - A)
            A, B = 2 * shift * inverse - eye, math.sqrt(2 * shift) * (inverse @ B)
        while 2 * B.shape[-1] <= A.shape[-1]:
            A, B = A @ A, np.concatenate([B, A @ B], axis=-1)
        W = B @ B.mT.copy()
        for _ in range(50):
            left = _size(A)
            if not np.any((left > _DIED_OUT) & (left < _DIVERGED)):
                break
            W += A @ W @ A.mT.copy()
            A = A @ A
        return np.where(
            left <= _DIED_OUT, direct + np.abs(np.einsum("kij,kij->k", C @ W, C)), np.inf
        )


def _exponential(M: Array) -> Array:
    """Of matrices with a norm below 1/2: a Taylor series for ``M / 8``, squared three times."""
    eye = np.eye(M.shape[-1])
    E = eye + M / 48
    for k in range(5, 0, -1):
        E = M @ E
        E *= 1 / (8 * k)
        E += eye
    return np.linalg.matrix_power(E, 8)


def _segment(step: Array, rows: Array, x: Array) -> tuple[Array, Array, list[Array]]:
    """``rows step^k x`` as ``(systems, rows, inputs, k)``; the last state; the powers of two."""
    count, height, inputs = len(x), rows.shape[1], x.shape[2]
    powers = [step]
    for _ in range(2 * _HALF - 1):
        powers.append(powers[-1] @ powers[-1])
    for near, far in zip(powers[:_HALF], powers[_HALF:], strict=True):
        rows = np.concatenate([rows, rows @ near], axis=1)
        x = np.concatenate([x, far @ x], axis=2)
    rows = rows.reshape(count, 2**_HALF, height, -1).transpose(0, 2, 3, 1)
    columns = x.reshape(count, -1, 2**_HALF, inputs).transpose(0, 3, 2, 1)
    values = np.ascontiguousarray(columns)[:, None] @ np.ascontiguousarray(rows)[:, :, None]
    x = x[:, :, -inputs:]
    for near in powers[:_HALF]:
        x = near @ x
    return values.reshape(count, height, inputs, -1), x, powers


def _areas(h: Array, signed: Array, width: Array, discrete: bool) -> Array:
    """The area under ``|h|`` in each row. A cell's area is exact unless ``h`` changes sign in it.

    There, ``h`` is taken as the parabola with the right ends and the right signed area.
    """
    areas = np.abs(signed)
    negative = h < 0
    cells = np.flatnonzero(negative[..., 1:] != negative[..., :-1])
    starts, d = cells + cells // _CELLS, width[cells // areas[0].size]
    first, last, whole = h.ravel()[starts], h.ravel()[starts + 1], signed.ravel()[cells]
    t, q = first / (first - last), discrete / d
    if discrete:
        t = np.ceil(t * d) / d
    bulge = 6 * (whole / d - first - (last - first) * (1 - q) / 2) / np.maximum(1 - q**2, 0.5)
    part = d * t * (first + (t - q) / 2 * (last - first + bulge * (1 - (2 * t - q) / 3)))
    areas.ravel()[cells] = np.abs(part) + np.abs(whole - part)
    return areas.sum(axis=(2, 3))


def l1_norms(systems: Batch, discrete: bool) -> Array:
    """The l1 norms, to about 1e-4.

    Each system gets its own time step, which grows as its fast modes die. One that is barely
    damped goes to the slower `peak_gain`.
    """
    sums = np.abs(systems.D).sum(axis=2)
    if systems.A.shape[-1] == 0:
        return sums.max(axis=1)
    try:
        with np.errstate(all="ignore"):
            settled = _integrate(systems, discrete, sums)
    except np.linalg.LinAlgError:
        settled = np.zeros(len(systems), dtype=bool)
    norms = sums.max(axis=1)
    norms[~settled] = [
        peak_gain(s, discrete, _TOL) if s.is_stable(discrete) else np.inf for s in systems[~settled]
    ]
    return norms


def _phase(h: Array, signed: Array, width: Array, negligible: Array, discrete: bool) -> Array:
    """The angle a cell through which the roughest channel turns at the end of a segment."""
    h, d = h[..., -64:], width[:, None, None, None]
    change = np.diff(h)
    # Second differences give its square. So do the areas, which aliasing cannot deceive.
    chord = h[..., :-1] + change * ((1 - discrete / d) / 2)
    rough = np.maximum(
        np.abs(np.diff(change)).sum(axis=3), 12 * np.abs(signed[..., -63:] / d - chord).sum(axis=3)
    )
    level = np.abs(h).sum(axis=3) + (negligible / width + TINY)[:, None, None]
    return np.sqrt((rough / level).max(axis=(1, 2)))


def _integrate(systems: Batch, discrete: bool, sums: Array) -> Array:
    """Add the areas to ``sums``, and say for which systems they are complete."""
    A, x, C = systems.A, systems.B, systems.C
    count, outputs, n = C.shape
    shortest = np.ones(count) if discrete else _PHASE / _size(A)
    step = first = A if discrete else _exponential(A * shortest[:, None, None])
    # The response up to now sums to this times x, plus a constant.
    primitive = np.linalg.solve((A - discrete * np.eye(n)).mT, C.mT).mT
    rows = np.concatenate([C, primitive], axis=1)
    active, levels = np.arange(count), np.zeros(count, dtype=int)
    settled = np.zeros(count, dtype=bool)
    for _ in range(_MOST_SEGMENTS):
        values, end, powers = _segment(step, rows, x)
        h, signed = np.ascontiguousarray(values[:, :outputs]), np.diff(values[:, outputs:])
        width = shortest[active] * 2.0**levels
        updated = sums[active] + _areas(h, signed, width, discrete)
        total = updated.max(axis=1)
        phase = _phase(h, signed, width, _TOO_SMALL_TO_RESOLVE * total, discrete)
        resolved = (phase <= 1.5 * _PHASE) | (levels == 0)
        sums[active[resolved]], x = updated[resolved], np.where(resolved[:, None, None], end, x)
        reach = _size(rows[:, outputs:]) + _size(rows[:, :outputs]) * width * _CELLS
        done = resolved & (_size(x) * reach <= _LEFT_OUT * total) & np.isfinite(total)
        settled[active[done]] = True
        going = np.flatnonzero(~done & np.isfinite(total))
        if going.size == 0:
            break
        # A segment that was too coarse is repeated with shorter steps.
        jumps = np.clip(np.log2(_PHASE / (phase[going] + TINY)), 0, len(powers) - 1).astype(int)
        jumps = np.where(resolved[going], jumps, -np.minimum(levels[going], 2))
        active, rows, x, levels = active[going], rows[going], flush(x[going]), levels[going] + jumps
        step = np.empty((len(active), n, n))
        for jump in np.unique(jumps[jumps >= 0]):
            step[jumps == jump] = powers[jump][going[jumps == jump]]
        for level in np.unique(levels[jumps < 0]):
            again = (jumps < 0) & (levels == level)
            step[again] = np.linalg.matrix_power(first[active[again]], 2 ** int(level))
        flush(step)
    return settled
