"""A long impulse response from few of its samples, with the gradient of any cost of them.

The first ``m g`` samples are all taken, as the product of ``m`` blocks ``C A^i`` and ``g`` blocks
``A^(m j) B``. Each later octave of time is stood for by as many samples again, one from each of
``m g`` equal cells. So a pole at 0.9999 costs a few more products, not 100,000 samples.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from robustl1.systems.realization import Array, Realization, flush

# The squared size of a power of A that counts as zero, and one that shows an unstable loop.
_DEAD, _DIVERGED = 1e-6, 1e40


@dataclass(frozen=True)
class Samples:
    """Samples of a response as ``(outputs, inputs, samples)``, each standing for ``widths``."""

    values: Array
    times: Array
    widths: Array


#: From the gradient with respect to the samples to that with respect to ``[[A, B], [C, D]]``.
Adjoint = Callable[[Array], Array]


@lru_cache(maxsize=256)
def _picks(m: int, octave: int) -> Array:
    """One of each two neighbours, irregularly, so that no oscillation is aliased."""
    return 2 * np.arange(m) + np.random.default_rng(octave).integers(2, size=m)


@lru_cache(maxsize=64)
def _grid(m: int, g: int, octaves: int) -> tuple[Array, Array]:
    near, far = np.arange(m), m * np.arange(g)
    times, widths = [np.zeros(1, int), 1 + (far[:, None] + near).ravel()], [np.ones(1 + m * g)]
    for j in range(octaves):
        times.append(1 + (2**j * (m * g + far)[:, None] + near).ravel())
        widths.append(np.full(m * g, 2.0**j))
        near = np.concatenate([near, near + m * 2**j])[_picks(m, j)]
    return np.concatenate(times), np.concatenate(widths)


def sample_response(loop: Realization, dense: int, longest: int) -> tuple[Samples, Adjoint] | None:
    """Take ``2^dense`` samples an octave until ``A^k`` has died, by ``k = 2^longest`` at most.

    ``None`` means that it does not: the loop is unstable, or too slow.
    """
    (nz, nw), n = loop.shape, loop.order
    powers = [loop.A]  # A^(2^i)
    while (size := np.vdot(powers[-1], powers[-1])) > _DEAD or len(powers) <= dense:
        if len(powers) > max(longest, dense) or not size < _DIVERGED:
            return None
        powers.append(flush(powers[-1] @ powers[-1]))
    a, octaves = (dense + 1) // 2, len(powers) - 1 - dense
    m, g = 2**a, 2 ** (dense - a)

    # Both stacks are rows: near holds blocks C A^i, and far holds blocks (A^j B)'.
    near, far = np.empty((octaves + 1, m * nz, n)), np.empty((octaves + 1, g * nw, n))
    near[0], far[0] = _stack(loop.C, powers[:a]), _stack(loop.B.T, [P.T for P in powers[a:dense]])
    bases = [far[0]]
    for j in range(octaves):
        if j == 0:
            near[1] = near[0]
        else:
            both = np.concatenate([near[j], near[j] @ powers[a + j - 1]]).reshape(2 * m, nz, n)
            near[j + 1] = both[_picks(m, j - 1)].reshape(m * nz, n)
            both = np.concatenate([bases[-1], far[j]]).reshape(2 * g, nw, n)
            bases.append(both[::2].reshape(g * nw, n))
        far[j + 1] = bases[j] @ powers[dense + j].T
    blocks = (far @ near.transpose(0, 2, 1)).reshape(octaves + 1, g, nw, m, nz)
    values = np.empty((nz, nw, 1 + (octaves + 1) * m * g))
    values[:, :, 0] = loop.D
    values[:, :, 1:] = blocks.transpose(4, 2, 0, 1, 3).reshape(nz, nw, -1)

    def adjoint(slopes: Array) -> Array:
        G = slopes[:, :, 1:].reshape(nz, nw, octaves + 1, g, m).transpose(2, 3, 1, 4, 0)
        G = G.reshape(octaves + 1, g * nw, m * nz)
        d_far, d_near = G @ near, G.transpose(0, 2, 1) @ far
        d_powers, d_base = np.zeros((len(powers), n, n)), np.zeros((g * nw, n))
        for j in reversed(range(octaves)):
            d_powers[dense + j] += d_far[j + 1].T @ bases[j]
            d_base = d_base + d_far[j + 1] @ powers[dense + j]
            if j == 0:
                d_near[0] += d_near[1]
                break
            both = np.zeros((2 * g, nw, n))
            both[::2] = d_base.reshape(g, nw, n)
            d_base, shifted = both.reshape(2, g * nw, n)
            d_far[j] += shifted
            both = np.zeros((2 * m, nz, n))
            both[_picks(m, j - 1)] = d_near[j + 1].reshape(m, nz, n)
            kept, shifted = both.reshape(2, m * nz, n)
            d_powers[a + j - 1] += near[j].T @ shifted
            d_near[j] += kept + shifted @ powers[a + j - 1].T
        gradient = np.empty((n + nz, n + nw))
        gradient[n:, n:] = slopes[:, :, 0]
        gradient[n:, :n] = _unstack(near[0], d_near[0], powers[:a], d_powers[:a])
        later, d_later = [P.T for P in powers[a:dense]], d_powers[a:dense].transpose(0, 2, 1)
        gradient[:n, n:] = _unstack(far[0], d_far[0] + d_base, later, d_later).T
        for i in reversed(range(len(powers) - 2)):
            d_powers[i] += d_powers[i + 1] @ powers[i].T + powers[i].T @ d_powers[i + 1]
        gradient[:n, :n] = d_powers[0]
        return gradient

    return Samples(values, *_grid(m, g, octaves)), adjoint


def _stack(rows: Array, powers: list[Array]) -> Array:
    for power in powers:
        rows = np.concatenate([rows, rows @ power])
    return rows


def _unstack(stack: Array, slopes: Array, powers: list[Array], d_powers: Array) -> Array:
    """Run `_stack` backward: add to ``d_powers``, and return the gradient of its first rows."""
    for i in reversed(range(len(powers))):
        half = len(slopes) // 2
        d_powers[i] += stack[:half].T @ slopes[half:]
        slopes = slopes[:half] + slopes[half:] @ powers[i].T
    return slopes
