"""A lower bound on mu: a small perturbation that makes ``I - M Delta`` singular.

The search is local. It minimizes the size of ``Delta`` while an eigenvalue of ``M Delta`` is 1. A
complex block can be taken to have rank one and the full size, so it is a pair of directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from robustl1.solvers.mu.structure import MuStructure
from robustl1.systems.realization import TINY, Array

#: The value of each block at the size 1: a number in [-1, 1], or the two factors of ``u v'``.
Direction = list[Array]

# An eigenvalue this near 1 is 1.
_SINGULAR = 1e-9
_SEARCH = {"maxiter": 80, "ftol": 1e-11}
# The logarithm of the size may move this far from its start.
_REACH = 12.0
# The relative change of frequency that gives the slope of the response
_NUDGE = 1e-7


class Witness(NamedTuple):
    """The value of each block, and the frequency at which they make the loop singular."""

    #: One over the size of the blocks that are not fixed
    value: float
    blocks: list[Array]
    frequency: float = 0.0


def aligned(structure: MuStructure, M: Array, w: Array, value: float) -> Direction:
    """The direction that comes nearest to closing ``w = Delta M w``, if mu is ``value``."""
    found = []
    signals = structure.parts(w, structure.w), structure.parts(M @ w, structure.z)
    for block, drives, reads in zip(structure.blocks, *signals, strict=True):
        overlap = drives.T @ reads.conj()
        if block.real:
            gain = overlap.real[0] / (np.linalg.norm(reads) ** 2 + TINY)
            found.append(np.clip(gain * (1.0 if block.fixed else value), -1, 1))
        else:
            U, _, V = np.linalg.svd(overlap)
            found.append(np.append(U[:, 0], V[0]).astype(complex))
    return found


def random_direction(structure: MuStructure, rng: np.random.Generator) -> Direction:
    """A corner of the real blocks, and any directions of the others."""
    return [
        rng.choice([-1.0, 1.0], 1) if b.real else rng.normal(size=(b.rows + b.cols, 2)) @ [1, 1j]
        for b in structure.blocks
    ]


class _Eigenvalue:
    """The eigenvalue nearest 1, over the logarithms of size and frequency and then the blocks."""

    def __init__(self, structure: MuStructure, response: Callable[[Array], Array]) -> None:
        self.structure, self.response = structure, response
        widths = [1 if b.real else 2 * (b.rows + b.cols) for b in structure.blocks]
        self.edges, self._known = np.cumsum([2, *widths]), (b"", (0j, np.zeros(0)))

    def _factors(self, x: Array) -> list[tuple[float, Array, Array]]:
        """The size of each block, and the factors ``u`` and ``v`` of its direction."""
        found = []
        for block, part in zip(self.structure.blocks, np.split(x, self.edges)[1:], strict=False):
            size = 1.0 if block.fixed else float(np.exp(x[0]))
            pair = [part, np.ones(1)] if block.real else np.split(part.view(complex), [block.rows])
            found.append((size, pair[0], pair[1]))
        return found

    def blocks(self, x: Array) -> list[Array]:
        return [
            size * np.outer(u, v) / (1.0 if block.real else _length(u) * _length(v))
            for block, (size, u, v) in zip(self.structure.blocks, self._factors(x), strict=True)
        ]

    def all(self, x: Array) -> Array:
        return np.linalg.eigvals(
            self.response(np.exp(x[1:2]))[0] @ self.structure.matrix(self.blocks(x))
        )

    def __call__(self, x: Array) -> tuple[complex, Array]:
        """Its value and its gradient."""
        if self._known[0] != x.tobytes():
            self._known = x.tobytes(), self._evaluate(np.array(x))
        return self._known[1]

    def _evaluate(self, x: Array) -> tuple[complex, Array]:
        structure, values = self.structure, self.blocks(x)
        M, nudged = self.response(np.exp(x[1] + np.array([0, _NUDGE])))
        Delta = structure.matrix(values)
        roots, vectors = np.linalg.eig(M @ Delta)
        k = int(np.argmin(np.abs(roots - 1)))
        left, right = np.linalg.inv(vectors)[k], vectors[:, k]
        gradient = [np.array([0, left @ (nudged - M) @ Delta @ right / _NUDGE])]
        signals = structure.parts(left @ M, structure.w), structure.parts(right, structure.z)
        for block, value, (size, u, v), a, b in zip(
            structure.blocks, values, self._factors(x), *signals, strict=True
        ):
            slopes = a.T @ b
            share = np.sum(slopes * value)
            gradient[0][0] += share * (not block.fixed)
            if block.real:
                gradient.append(size * slopes[0])
                continue
            for own, along in ((u, slopes @ v), (v, u @ slopes)):
                turned = np.outer(along, [1, 1j]).ravel() * size / (_length(u) * _length(v))
                gradient.append(turned - share * own.view(float) / _length(own) ** 2)
        return roots[k], np.concatenate(gradient)


def _length(vector: Array) -> float:
    return float(np.linalg.norm(vector)) + TINY**0.25


def destabilizing(
    structure: MuStructure,
    response: Array | Callable[[Array], Array],
    direction: Direction,
    value: float,
    frequency: float = 1.0,
    band: tuple[float, float] = (1.0, 1.0),
) -> Witness | None:
    """Search from a direction and a guess of mu. The frequency is free within ``band``.

    ``response`` is one matrix, or gives a stack of them at some frequencies.
    """
    at = response if callable(response) else lambda some: np.array([response] * len(some))
    root, blocks = _Eigenvalue(structure, at), structure.blocks
    x = np.concatenate([np.log([1 / value, frequency]), *(part.view(float) for part in direction)])
    limits = [(x[0] - _REACH, x[0] + _REACH), tuple(np.log(band))]
    for block, part in zip(blocks, direction, strict=True):
        limits += [(-1.0, 1.0)] if block.real else [(-np.inf, np.inf)] * 2 * len(part)
    real = all(block.real for block in blocks) and not at(np.array([frequency])).imag.any()
    trials = [x]
    try:
        if not any(block.real or block.fixed for block in blocks):
            # Any eigenvalue can be turned and scaled to 1.
            largest = max(root.all(x), key=abs) or 1.0
            x[0] -= np.log(abs(largest))
            for block, edge in zip(blocks, root.edges, strict=False):
                x[edge : edge + 2 * block.rows].view(complex)[:] *= abs(largest) / largest
        closed = abs(root(x)[0] - 1) < _SINGULAR and abs(x[0] + np.log(value)) < _SINGULAR**0.5
        if band[0] < band[1] or not closed:
            trials.append(_descend(root, x, limits, 1 if real else 2))
        singular = [x for x in trials if abs(root(x)[0] - 1) < _SINGULAR]
    except np.linalg.LinAlgError:  # a defective eigenvalue has no gradient
        return None
    if not singular:
        return None
    x = min(singular, key=lambda x: x[0])
    values = root.blocks(x)
    size = max(np.linalg.norm(v, 2) for v, b in zip(values, blocks, strict=True) if not b.fixed)
    return Witness(float(1 / size) if size else np.inf, values, float(np.exp(x[1])))


def _descend(root: _Eigenvalue, start: Array, limits: list[tuple], equations: int) -> Array:
    low, high = np.transpose(limits)
    first = np.eye(len(start))[0]

    def parts(values: Array) -> Array:
        return np.array([values.real, values.imag])[:equations]

    found = scipy.optimize.minimize(
        lambda x: (x[0], first),
        start.clip(low, high),
        method="SLSQP",
        jac=True,
        bounds=scipy.optimize.Bounds(low, high),
        constraints={
            "type": "eq",
            "fun": lambda x: parts(np.asarray(root(x)[0] - 1)),
            "jac": lambda x: parts(root(x)[1]),
        },
        options=_SEARCH,
    )
    return np.array(found.x).clip(low, high)
