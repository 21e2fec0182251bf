"""Ways to make a finite dual sequence of a periodic one, and to carry one into a longer window.

An abrupt end leaves a residual, whose correction costs dual weight.
"""

from collections.abc import Iterator

import numpy as np

from robustl1.certificates.prover import Dual, ramp
from robustl1.engines.splitting.formulation import MAX_WINDOW
from robustl1.solvers.block_program import BlockProgram
from robustl1.systems.realization import Array

# A plateau holds this share of the energy of its stretch, and this share of the largest sample.
_FLAT, _NOTICEABLE = 0.8, 0.02


def plateau(G: Array) -> Array | None:
    """The constant on which a dual iterate has settled where ``Q`` ends, if it has.

    That happens where a steady-state gain binds. The best ``G`` then never decays.
    """
    late = G[:, :, 3 * G.shape[2] // 8 : G.shape[2] // 2]
    level = late.mean(axis=2, keepdims=True, dtype=float)
    settled = np.sum(level**2) > _FLAT * np.mean(late * late, axis=2).sum()
    return level if settled and np.abs(level).max() > _NOTICEABLE * np.abs(G).max() else None


def continued(G: Array, level: Array, length: int) -> Array:
    """A dual iterate that goes on along its plateau, fading out slowly."""
    N = G.shape[2]
    longer = level * ramp(length, N // 2, length)
    longer[:, :, :N] += (G - level) * ramp(N, 3 * N // 8, N // 2)
    return longer


def endings(G: Array, program: BlockProgram) -> Iterator[Dual]:
    """Finite versions of a dual iterate, the cheapest first."""
    G, N = np.ascontiguousarray(G, dtype=float), G.shape[2]
    if program.two_sided:
        yield tapered(G, program, np.sin(np.pi / 2 * ramp(N // 2 + 1, N // 8, N // 2)) ** 2)
    else:
        yield Dual(G)
        longest = min(16 * N, MAX_WINDOW // 4 // G[:, :, 0].size)
        if longest > N and (level := plateau(G)) is not None:
            yield Dual(continued(G, level, longest))


def tapered(G: Array, program: BlockProgram, weights: Array) -> Dual:
    """A periodic sequence times the ``weights`` of the times 0, 1, ..., to both sides of 0."""
    reach = len(weights) - 1
    past = G[:, :, -reach:] * weights[:0:-1] if program.two_sided else None
    return Dual(G[:, :, :reach] * weights[:-1], past)


def doubled(G: Array, program: BlockProgram) -> Array:
    """A start for a window of twice the length."""
    N = G.shape[2]
    longer = np.zeros((*G.shape[:2], 2 * N), dtype=G.dtype)
    if (level := plateau(G)) is None:
        longer[:, :, :N] = G
    else:
        cut = 7 * N // 16
        longer[:, :, :cut], longer[:, :, cut : cut + N // 2] = G[:, :, :cut], level
        longer[:, :, cut + N // 2 : 3 * N // 2] = G[:, :, cut:]
    for block in program.blocks:
        if block.gauge.two_sided:  # its last samples are those before time 0
            own, old = block.of(longer), block.of(G)
            own[:] = old[:, :, 3 * N // 8 : 5 * N // 8].mean(axis=2, keepdims=True)
            own[:, :, : N // 2], own[:, :, -N // 2 :] = old[:, :, : N // 2], old[:, :, N // 2 :]
    return longer


def of_relaxation(G: Array, program: BlockProgram) -> Dual:
    """The dual sequence that an iterate of the truncated problem stands for."""
    if not program.two_sided:
        return Dual(G.astype(float))
    half = G.shape[2] // 2
    causal, past = program.tapers(half)
    return Dual(G[:, :, :half] * causal, G[:, :, half:] * past)


def doubled_truncated(G: Array, program: BlockProgram) -> Array:
    """The same for the truncated problem: keep the start, and stretch the way in which G ends."""
    if program.two_sided:
        half, longer = G.shape[2] // 2, doubled(G, program)
        for block in program.blocks:
            if not block.gauge.two_sided:
                first = block.of(G)[:, :, :half]
                first = doubled_truncated(first, BlockProgram.of(block.gauge, block.shape))
                block.of(longer)[:] = 0.0
                block.of(longer)[:, :, : first.shape[2]] = first[:, :, : 2 * half]
        return longer
    N = 2 * G.shape[2]
    middle = G[:, :, N // 8 : N // 4]
    if np.sum(middle.mean(axis=2) ** 2) > 0.5 * np.mean(middle**2, axis=2).sum():
        return np.concatenate([G[:, :, : N // 4], G[:, :, N // 4 :].repeat(3, axis=2)], axis=2)
    return G
