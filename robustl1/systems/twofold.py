"""Matrices in twice the working precision, with a bound on the error of every entry.

Ball arithmetic is a hundred times slower, because these products are those of BLAS. Each factor is
cut into slices so short that their products do not round (Ozaki, Ogita, Oishi and Rump,
"Error-free transformations of matrix multiplication by using fast routines of matrix multiplication
and its applications"). Their sum keeps its own rounding errors (Ogita, Rump and Oishi, "Accurate
sum and dot product").
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from robustl1.systems.multiprecision import EPS
from robustl1.systems.realization import TINY, Array

# A slice has about 22 bits. With three, what is left rounds beyond the 106 bits of a sum.
_SLICES = 3
# Covers the rounding of a radius itself, which is a sum of fewer than a million positive terms.
_OUTWARD = 1 + 1e-9


def leading_part(M: Array, axis: int, terms: int) -> Array:
    """The first bits of each row (axis 1) or column. Sums of ``terms`` such products are exact."""
    shift = (55 + terms.bit_length()) // 2
    sizes = np.abs(M).max(axis=axis, keepdims=True, initial=0.0)
    anchor = np.ldexp(1.5, np.frexp(sizes)[1] + shift)
    return (M + anchor) - anchor


def _slices(M: Array, axis: int) -> tuple[list[Array], list[Array]]:
    """The slices, and what is left of the matrix before the first and after each."""
    slices, rests = [], [M]
    for _ in range(_SLICES):
        slices.append(leading_part(rests[-1], axis, M.shape[axis]))
        rests.append(rests[-1] - slices[-1])
    return slices, rests


class Twofold(NamedTuple):
    """An exact matrix that lies within ``radius`` of ``high + low``."""

    high: Array
    low: Array
    radius: Array

    @staticmethod
    def of(M: Array) -> Twofold:
        """A matrix of doubles, exactly."""
        return Twofold(M, np.zeros(M.shape), np.zeros(M.shape))

    @staticmethod
    def sum(terms: list[Array], radius: Array) -> Twofold:
        """The sum of matrices of doubles, which is itself within ``radius`` of the exact one."""
        high, low, lost = terms[0], np.zeros(radius.shape), np.zeros(radius.shape)
        for term in terms[1:]:
            high, error = _two_sum(high, term)
            low += error
            lost += np.abs(low)
        return Twofold(*_two_sum(high, low), _OUTWARD * (radius + EPS / 2 * lost))

    @property
    def T(self) -> Twofold:
        """The transpose."""
        return Twofold(*(M.T for M in self))

    def part(self, rows: Any, cols: Any = slice(None)) -> Twofold:
        """Some rows and columns."""
        return Twofold(*(M[rows, cols] for M in self))

    def above(self, other: Twofold) -> Twofold:
        """Both matrices, one on the other."""
        return Twofold(*map(np.vstack, zip(self, other, strict=True)))

    def scaled(self, factors: Array) -> Twofold:
        """Each entry times a power of two."""
        return Twofold(self.high * factors, self.low * factors, self.radius * factors + TINY)

    def rounded(self) -> tuple[Array, Array]:
        """The nearest doubles, and how far the exact entries can be from them."""
        return self.high, _OUTWARD * (np.abs(self.low) + self.radius)

    def after(self, X: Array, plus: Twofold | None = None) -> Twofold:
        """``X @ self + plus``, for a matrix ``X`` of doubles."""
        (left, left_rests), (right, right_rests) = _slices(X, 1), _slices(self.high, 0)
        terms = [left[i] @ right[k - i] for k in range(_SLICES) for i in range(k + 1)]
        small = np.hstack([*left, left_rests[-1]]), np.vstack(right_rests[::-1])
        terms += [small[0] @ small[1], X @ self.low]
        unit = (len(self.high) + 1) * EPS / 2
        radius = (_SLICES + 1) * unit * (np.abs(small[0]) @ np.abs(small[1]))
        # TINY covers products that underflow.
        radius += np.abs(X) @ (unit * np.abs(self.low) + self.radius) + TINY
        if plus is None:
            return Twofold.sum(terms, radius)
        return Twofold.sum([plus.high, *terms, plus.low], radius + plus.radius)

    def divided(self, S: Array) -> Twofold:
        """``S^-1 @ self``. Raises `numpy.linalg.LinAlgError` unless ``S`` is proved invertible."""
        inverse, unit, eye = np.linalg.inv(S.T).T, (len(S) + 3) * EPS / 2, np.eye(len(S))
        # The quotient is guess + Y, where Y = defect (guess + Y) is small.
        guess = self.after(inverse)
        defect, doubt = Twofold.of(S).after(-inverse, Twofold.of(eye)).rounded()
        sizes = np.abs(defect) + doubt
        sums = _OUTWARD * sizes.sum(axis=1, keepdims=True)
        if not (worst := sums.max(initial=0.0)) < 0.5:
            raise np.linalg.LinAlgError("The matrix may be singular.")
        Y = np.linalg.solve(eye - defect, defect @ guess.high)
        whole = guess.high + Y
        residual = np.abs(defect @ whole - Y) + (doubt + unit * sizes) @ np.abs(whole)
        residual += sizes @ guess.rounded()[1] + TINY
        error = residual + sums / (1 - worst) * residual.max(axis=0, initial=0.0)
        return Twofold.sum([guess.high, Y, guess.low], guess.radius + error)


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what rounding has lost."""
    total = a + b
    second = total - a
    return total, (a - (total - second)) + (b - second)


def transformed(whole: Twofold, W: Array, scale: Array) -> Twofold:
    """``[[A, B], [C, D]]`` in the states ``W (x / scale)``, where ``scale`` has powers of two."""
    x, rest = slice(len(W)), slice(len(W), None)
    # With rows of one size, the slices of W and the defect of its inverse are as small as can be.
    sizes = np.ldexp(1.0, np.frexp(np.abs(W).max(axis=1))[1])
    W, (rows, cols) = W / sizes[:, None], whole.high.shape

    def in_units(M: Twofold, units: Array) -> Twofold:
        left, right = (np.append(units, np.ones(count - len(W))) for count in (rows, cols))
        return M.scaled(right / left[:, None])

    whole = in_units(whole, scale)
    turned = whole.part(x).after(W).above(whole.part(rest)).T
    return in_units(turned.part(x).divided(W.T).above(turned.part(rest)).T, 1 / sizes)
