"""Arithmetic on the polynomials of transfer functions.

A denominator is kept as the factors that it came from. So a sum has the least common denominator,
and in ``G / (1 + G K)`` the poles of ``G`` cancel exactly, without any tolerance.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import reduce
from typing import Any

import control as ct
import numpy as np

from robustl1.files.assembly import probes
from robustl1.models.form import product
from robustl1.systems.convert import TimeBase
from robustl1.systems.realization import Array

Factors = Counter[tuple[float, ...]]

# A polynomial whose terms cancel by more than this factor keeps fewer than four digits.
_RUINED = 1e12


def _expanded(factors: Factors, start: Any = (1.0,)) -> Array:
    return np.asarray(reduce(np.convolve, factors.elements(), start), dtype=float)


@dataclass(frozen=True, eq=False)
class Ratio:
    """One channel. NumPy's ``+``, ``*`` and ``@`` combine tables of these."""

    num: Array
    factors: Factors

    @staticmethod
    def of(num: Any, den: Any = 1.0, factors: Factors | None = None) -> Ratio:
        """``num / den``, divided by some further factors."""
        num, den = (np.trim_zeros(np.atleast_1d(p).astype(float), "f") for p in (num, den))
        if not den.size:
            raise ZeroDivisionError
        if not num.size:
            return Ratio(np.zeros(1), Counter())
        if den.size == 1:
            return Ratio(num / den, factors or Counter())
        return Ratio(num, Counter([tuple(den)]) + (factors or Counter()))

    @property
    def den(self) -> Array:
        """The denominator."""
        return _expanded(self.factors)

    def __add__(self, other: Ratio) -> Ratio:
        common = self.factors | other.factors
        parts = [_expanded(common - ratio.factors, ratio.num) for ratio in (self, other)]
        length = max(map(len, parts))
        rows = np.array([np.pad(part, (length - len(part), 0)) for part in parts])
        return Ratio.of(product(np.ones((1, 2)), rows)[0], 1.0, common)

    def __mul__(self, other: Ratio) -> Ratio:
        return Ratio.of(np.convolve(self.num, other.num), 1.0, self.factors + other.factors)

    def __truediv__(self, other: Ratio) -> Ratio:
        num = _expanded(other.factors - self.factors, self.num)
        return Ratio.of(num, other.num, self.factors - other.factors)

    def keeps_its_poles(self, dt: TimeBase) -> bool:
        """Whether rounding the denominator spares its values near the stability boundary."""
        den = self.den
        if not (np.isfinite(den).all() and np.isfinite(self.num).all()):
            return False
        if len(den) < 4:
            return True
        with np.errstate(all="ignore"):
            points = probes(np.concatenate([np.roots(f) for f in self.factors]), dt)
            rounding = np.polyval(np.abs(den), np.abs(points))
            return not np.any(rounding > _RUINED * np.abs(np.polyval(den, points)))


def table_of(value: Any) -> Array:
    """The ratios of a transfer function or a matrix."""
    if isinstance(value, ct.TransferFunction):
        return np.frompyfunc(Ratio.of, 2, 1)(value.num_array, value.den_array)
    return np.frompyfunc(Ratio.of, 1, 1)(np.atleast_2d(value))


def polynomials(table: Array, dt: TimeBase) -> ct.TransferFunction:
    """The transfer function of a table."""
    num, den = np.empty((2, *table.shape), dtype=object)
    for at, ratio in np.ndenumerate(table):
        num[at], den[at] = ratio.num.copy(), ratio.den
    return ct.TransferFunction(num, den, dt)
