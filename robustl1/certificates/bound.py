"""A lower bound, the controllers that it covers, and what proves it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

BoundScope = Literal["all", "q_bound", "order"]

#: What proves a bound. None of them is a solver's word.
Certificate = Literal["dual sequence", "multipliers", "riccati", "none"]


@dataclass(frozen=True)
class Scope:
    """A set of stabilizing controllers. Without arguments, all of them."""

    #: A bound on the l1 norm of the plain Youla parameter.
    q_bound: float | None = None
    #: The name of an order or other finite family, such as ``"8 taps"``.
    family: str | None = None
    #: For a restriction that the search chose: the objective of a verified design that would keep
    #: a much tighter one. If the bound comes close to it, widening was shown to gain little.
    #: It is 0 if a much wider restriction was solved instead, and gained as little.
    tighter_value: float = math.inf
    #: Why the search chose it, where the engine's own reason does not apply.
    cause: str | None = None
    #: Whether such a restriction is known to hold for a verified design, which can then refute it.
    holds_for: Callable[[Any], bool] | None = field(default=None, compare=False)

    @property
    def kind(self) -> BoundScope:
        """The word that a result shows."""
        return "order" if self.family else "all" if self.q_bound is None else "q_bound"

    def contains(self, other: Scope) -> bool:
        """Whether every controller of ``other`` is in this set."""
        wide = self.q_bound is None or (other.q_bound or math.inf) <= self.q_bound
        return wide and self.family in (None, other.family)


ALL = Scope()


@dataclass(frozen=True)
class Bound:
    """No controller in ``scope`` that keeps the limits has an objective below ``value``."""

    value: float
    scope: Scope
    certificate: Certificate


NO_BOUND = Bound(0.0, ALL, "none")


def relative_gap(lower: float, upper: float, floor: float = 0.0) -> float:
    """Return ``1 - lower / upper``, or 0 once ``upper`` is within the absolute ``floor``."""
    return 0.0 if upper <= floor else 1.0 - lower / upper
