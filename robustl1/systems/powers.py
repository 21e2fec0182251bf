"""The transition matrix over ever doubled spans of time, and Gramians summed from it.

The sums follow Smith, "Matrix Equation XA + BX = C": ``W(2t) = W(t) + F(t)' W(t) F(t)``. In
continuous time the increment ``F - I`` is doubled instead of ``F``, which would round a slow mode
beside a fast one to 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustl1.runtime.budget import check_time
from robustl1.systems.realization import Array, flush

# Over a span with |A| t this small, ten terms of the exponential series are exact to rounding, and
# three Gauss points integrate to 1e-11.
_SHORT, _TERMS = 1 / 16, 10
# A transition matrix this small ends a sum, whose rest is bounded apart.
_DECAYED = 1e-9
# Enough doublings for poles that are 1e45 apart.
_MOST_DOUBLINGS = 160


class Span(NamedTuple):
    """A length of time, and the transition matrix over it."""

    width: float
    step: Array
    #: ``step - I`` with all its digits, in continuous time.
    increment: Array | None = None

    def doubled(self) -> "Span":
        """The span that is twice as long."""
        check_time(len(self.step), 1)
        if self.increment is None:
            return Span(2 * self.width, flush(self.step @ self.step))
        increment = flush(2 * self.increment + self.increment @ self.increment)
        return Span(2 * self.width, np.eye(len(increment)) + increment, increment)


def short_span(A: Array, width: float) -> Span:
    """A span of continuous time that is no longer than that of `first_span`."""
    eye, M = np.eye(len(A)), A * width
    increment = M / _TERMS
    for k in range(_TERMS - 1, 0, -1):
        increment = M @ (eye + increment) / k
    return Span(width, eye + increment, increment)


def first_span(A: Array, discrete: bool) -> Span:
    """One sample, or a time in which the state barely moves."""
    return Span(1.0, A) if discrete else short_span(A, _SHORT / (np.linalg.norm(A, 1) or 1.0))


def spans(A: Array, discrete: bool) -> Iterator[Span]:
    """Doubling spans, up to the first over which the state has died or left every range."""
    span = first_span(A, discrete)
    for _ in range(_MOST_DOUBLINGS):
        yield span
        if not _DECAYED**2 < np.vdot(span.step, span.step) < np.inf:
            return
        span = span.doubled()


def quadrature(A: Array, C: Array, span: Span) -> tuple[Array, Array]:
    """``C`` at the Gauss points of a first span, as (outputs, points, states), and the weights."""
    if span.increment is None:
        return C[:, None], np.ones((1, 1))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    rows = np.stack([C @ short_span(A, span.width * (1 + t) / 2).step for t in nodes], axis=1)
    return rows, (weights * span.width / 2)[:, None]


def observability_root(A: Array, C: Array, doubling: list[Span]) -> Array:
    """``R`` such that ``|R x|^2`` is the energy of the output from ``x``, over the last span.

    Working with the root keeps the digits of a response that nearly cancels.
    """
    rows, weights = quadrature(A, C, doubling[0])
    root = (np.sqrt(weights) * rows).reshape(-1, len(A))
    for span in doubling[:-1]:
        check_time(len(A), 5)
        root = _compressed(np.vstack([root, root @ span.step]))
    return _compressed(root)


def _compressed(root: Array) -> Array:
    return np.asarray(np.linalg.qr(root, mode="r")) if len(root) > root.shape[1] else root
