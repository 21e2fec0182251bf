"""A proof for constant parameters, by cutting their ranges into pieces.

The small-gain test lets a parameter jump about in its range, which a constant one does not. On a
narrower range the difference shrinks. So a loop that fails the test as a whole can pass it on
every piece, and the largest bound of the pieces holds for all constant values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from robustl1.analysis.robustness import Robustness
from robustl1.models.channels import parameters_of
from robustl1.models.model import UncertainModel
from robustl1.models.values import narrowed

Ranges = dict[str, tuple[float, float]]

#: Each piece is an analysis of the whole loop. A proof that needs more is better had by a margin.
MOST_PIECES = 256


@dataclass(frozen=True, eq=False)
class Piece:
    """Ranges of the parameters, and the small-gain analysis on them."""

    ranges: Ranges
    report: Robustness
    #: What is proved of its gain, by it or by a piece that it was cut from: 0 if it has no gain,
    #: and ``inf`` if it may be unstable
    bound: float

    @staticmethod
    def of(ranges: Ranges, report: Robustness, known: float = math.inf) -> Piece:
        """The piece of a report. ``known`` is a bound that holds already."""
        own = (report.worst_case_gain or 0.0) if report.robustly_stable else math.inf
        return Piece(ranges, report, min(own, known))


def weakest(pieces: list[Piece]) -> Piece:
    """The piece that holds the proof back."""
    return max(pieces, key=lambda piece: (piece.bound, -piece.report.stability_margin))


def cut_ranges(
    model: UncertainModel,
    whole: Robustness,
    analyze: Callable[[UncertainModel], Robustness],
    enough: float,
) -> Iterator[list[Piece]]:
    """Ever finer pieces, until all are stable with a gain within ``enough``, or no cut helps."""
    ranges = {name: p.range for name, p in model.parameters.items()}
    pieces = [Piece.of(ranges, whole)]
    while True:
        yield pieces
        cut = weakest(pieces)
        if cut.bound < math.inf and cut.bound <= enough:
            return
        if len(pieces) >= MOST_PIECES or (name := _most_harmful(cut, model)) is None:
            return
        (low, high), halves = cut.ranges[name], []
        for half in (low, (low + high) / 2), ((low + high) / 2, high):
            ranges = cut.ranges | {name: half}
            report = analyze(UncertainModel(narrowed(model._expression, ranges)))
            halves.append(Piece.of(ranges, report, cut.bound))
        pieces = [piece for piece in pieces if piece is not cut] + halves


def _most_harmful(piece: Piece, model: UncertainModel) -> str | None:
    """The parameter to which the test is most sensitive, unless it fails without any of them."""
    report = piece.report
    owners, R = parameters_of(report.blocks), report.block_norms.copy()
    if not np.isfinite(R).all():
        return None
    fixed = np.array([not names for names in owners])
    if (performance := report._layout.performance) is not None:
        # With its gain for a level, the performance block is as critical as the others.
        R[performance] /= report.worst_case_gain or math.inf
        fixed[performance] = False
    if np.abs(np.linalg.eigvals(R[np.ix_(fixed, fixed)])).max(initial=0.0) >= 1:
        return None
    # The spectral radius changes with a block's size by the product of its Perron vectors' entries.
    roots, left, right = sla.eig(R, left=True)
    shares = np.abs(left * right)[:, np.argmax(roots.real)]
    harm: dict[str, float] = {}
    for names, share in zip(owners, shares, strict=True):
        if names:  # of those that make up one delay, the one that has been cut least
            name = max(names, key=lambda n: np.ptp(piece.ranges[n]) / model.parameters[n].radius)
            harm[name] = harm.get(name, 0.0) + share
    return max(harm, key=harm.__getitem__) if any(harm.values()) else None
