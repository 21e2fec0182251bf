"""Products of scalars, whose factors can be put in the order that repeats them least.

Two copies of a parameter merge only if they read the same signal, or feed the same one. So in
``[-k / m, -c / m]`` the mass appears once only if each entry divides by it last.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import matmul
from typing import Any

from robustl1.models.form import Form, assembled
from robustl1.models.repetitions import reduced

#: A scalar form and its exponent
Factor = tuple[Form, int]


def _divisors_last(factor: Factor) -> Any:
    """The usual order, from the output to the input: forces are added, then divided by masses."""
    base, exponent = factor
    divides = exponent < 0 or bool(base.parts[0].diagonal().any())
    return not divides, sorted(map(str, base.symbols)), base.key


@dataclass(frozen=True)
class Product:
    """A number times powers of scalar forms without states."""

    coefficient: float
    factors: tuple[Factor, ...] = ()

    @staticmethod
    def of(form: Form) -> Product:
        """A form as a single factor, or as a number."""
        return Product(1.0, ((form, 1),)) if form.symbols else Product(form.M.item())

    def __mul__(self, other: Product) -> Product:
        exponents = dict(self.factors)
        for base, exponent in other.factors:
            exponents[base] = exponents.get(base, 0) + exponent
        factors = tuple(factor for factor in exponents.items() if factor[1])
        return Product(self.coefficient * other.coefficient, factors)

    def inverse(self) -> Product:
        """The reciprocal of a product that is not zero."""
        return Product(1 / self.coefficient, tuple((base, -n) for base, n in self.factors))

    def form(self, order: Callable[[Factor], Any] = _divisors_last) -> Form:
        """The product, with its factors sorted from the output to the input."""
        chain = [
            part
            for base, exponent in sorted(self.factors, key=order)
            for part in [base if exponent > 0 else base.inverse()] * abs(exponent)
        ]
        return reduce(matmul, chain, Form.constant(self.coefficient))


def smallest_matrix(
    entries: Sequence[tuple[int, int, Form | Product]], shape: tuple[int, int]
) -> Form:
    """`assembled`, with the factors of the entries in the best of a few orders."""
    rows, cols = defaultdict(set), defaultdict(set)
    for i, j, entry in entries:
        for base, exponent in entry.factors if isinstance(entry, Product) else ():
            rows[base, exponent > 0].add(i)
            cols[base, exponent > 0].add(j)

    def shared_by_rows_last(factor: Factor) -> Any:
        place = factor[0], factor[1] > 0
        return len(rows[place]) / len(cols[place]), _divisors_last(factor)

    def divisors_first(factor: Factor) -> Any:
        multiplies, *rest = _divisors_last(factor)
        return not multiplies, rest

    orders = [_divisors_last, shared_by_rows_last, divisors_first][: 3 if len(rows) > 1 else 1]
    forms = [
        reduced(
            assembled(
                [(i, j, e.form(order) if isinstance(e, Product) else e) for i, j, e in entries],
                shape,
            )
        )
        for order in orders
    ]
    return min(forms, key=lambda form: len(form.symbols))
