"""Removing the copies of a symbol that a form does not need.

This is the Kalman decomposition with one subspace a symbol: D'Andrea and Khatri, "Kalman
decomposition of linear fractional transformation representations and minimality". It is done by
elimination and not by rotation. So zeros stay exact, and no rank depends on the units.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from robustl1.models.form import Form, State, Symbol, product
from robustl1.systems.realization import Array


def reduced(form: Form) -> Form:
    """An equal form with fewer copies. A state keeps at least one, so no mode is ever hidden."""
    return _reached(_reached(form).T).T


class _CarriedCopies:
    """The combinations of one symbol's copies that carry a signal, in reduced echelon form."""

    def __init__(self, form: Form, positions: list[int]) -> None:
        self.positions = positions
        self.z, self.w = (np.reshape(c, (len(positions), -1)) for c in form.channels(positions))
        self.basis = np.zeros((len(positions), 0))
        self.pivots: list[int] = []

    def extend(self, signals: Array) -> Iterator[Array]:
        """Take in the columns of ``signals``, and yield each direction that is new."""
        rest = signals.reshape(len(self.basis), -1)
        rest = product(-self.basis, rest[self.pivots], rest)
        while rest.any():
            # The sparsest column keeps apart the copies that stand for separate physical paths.
            counts = np.count_nonzero(rest, axis=0)
            column = rest[:, np.argmin(np.where(counts, counts, len(rest) + 1))]
            pivot = int(np.argmax(np.abs(column)))
            new = column[:, None] / column[pivot]
            rest = product(-new, rest[[pivot]], rest)
            self.basis = np.hstack([product(-new, self.basis[[pivot]], self.basis), new])
            self.pivots.append(pivot)
            yield new

    def driven(self, M: Array, directions: Array) -> Array:
        """The columns of ``M`` that combinations of the copies drive, one after another."""
        return product(M[:, self.w.ravel()], np.kron(directions, np.eye(self.w.shape[1])))

    @property
    def is_full(self) -> bool:
        """Whether every copy is needed."""
        return len(self.pivots) == len(self.basis)


def _reached(form: Form) -> Form:
    """The form with only the copies that the inputs and the states reach."""
    groups: dict[Symbol, list[int]] = {}
    for position, symbol in enumerate(form.symbols):
        groups.setdefault(symbol, []).append(position)
    lone = {s: at for s, at in groups.items() if isinstance(s, State) and len(at) == 1}
    spans = {s: _CarriedCopies(form, at) for s, at in groups.items() if s not in lone}
    M, nw = form.M, len(form.owners[1])
    seeds = form.channels(at[0] for at in lone.values())[1]
    _spread(M, list(spans.values()), M[:, [*seeds, *range(nw, M.shape[1])]])
    for symbol, span in spans.items():
        if isinstance(symbol, State) and not span.pivots:
            _spread(M, list(spans.values()), np.eye(len(M))[:, span.z[0]])

    merged, dropped = M.copy(), set()
    for span in spans.values():
        if not span.is_full:
            merged[:, span.w[span.pivots].ravel()] = span.driven(M, span.basis)
            dropped |= set(span.positions) - {span.positions[i] for i in span.pivots}
    if not dropped:
        return form
    unused = sorted(dropped)
    z, w = form.channels(unused)
    return (
        Form(form.symbols, merged).opened(unused).select(slice(len(z), None), slice(len(w), None))
    )


def _spread(M: Array, spans: list[_CarriedCopies], signals: Array) -> None:
    """Extend the spans by some columns of ``M``, and by all that follows from them."""
    while signals.size:
        found = [
            span.driven(M, new)
            for span in spans
            if not span.is_full
            for new in span.extend(signals[span.z])
        ]
        signals = np.hstack(found) if found else signals[:, :0]
