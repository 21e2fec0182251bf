"""The loops ``H + U Q V`` among which a program chooses, in the channels of a problem."""

from collections.abc import Mapping

import numpy as np

from robustl1.certificates.duality import Factors
from robustl1.specifications.problem import Problem
from robustl1.specifications.terms import Term
from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import Youla

#: For each term, a value that is typical of it. Programs divide by it.
TermScales = Mapping[Term, float]


class YoulaLoops:
    """A Youla parameterization of a problem's exposed plant, after any ``prefeedback``."""

    def __init__(self, youla: Youla, prefeedback: Realization | None = None) -> None:
        self.youla, self.prefeedback = youla, prefeedback
        self.factors = Factors(youla)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of ``Q``."""
        return self.youla.shape

    @property
    def entry_units(self) -> Array:
        """For each entry of ``Q``, the size that is a gain of 1 in the plant's scaled units."""
        youla = self.youla
        return 1 / np.outer(np.linalg.norm(youla.Ru, axis=0), np.linalg.norm(youla.Ry, axis=1))

    def systems(self, term: Term) -> tuple[Realization, Realization, Realization]:
        """``H``, ``U`` and ``V`` of a term's channels."""
        rows, cols, youla = list(term.rows), list(term.cols), self.youla
        return youla.H.select(rows, cols), youla.U.select(rows), youla.V.select(cols=cols)

    def responses(self, term: Term, length: int) -> tuple[Array, Array, Array]:
        """The first samples of `systems`."""
        rows, cols, (H, U, V) = list(term.rows), list(term.cols), self.factors.responses(length)
        return H[rows][:, cols], U[rows], V[:, cols]

    def loop(self, taps: Array) -> Realization:
        """``H + U Q V``, to look for what a program has missed. No claim rests on it."""
        youla = self.youla
        return youla.H + youla.U @ Realization.fir(taps) @ youla.V if taps.size else youla.H

    def controller(self, Q: Realization | None = None) -> Realization:
        """The whole controller from ``y`` to ``u``."""
        K = self.youla.controller(Q)
        return K if self.prefeedback is None else self.prefeedback + K

    def law(self, taps: Array, early: Array) -> tuple[Realization, tuple[Realization, ...]]:
        """The settled controller of ``taps``, and that of ``early[t]`` at each first instant."""
        if taps.size == 0:
            return self.controller(), ()
        if len(early) == 0:
            return self.controller(Realization.fir(taps)), ()
        # Taps that change must act on the stored inputs, whichever side is narrower.
        outputs, inputs, length = taps.shape
        delays = Realization.fir(np.eye(inputs * length).reshape(-1, inputs, length))
        *start, settled = (
            self.controller(Realization.static(now.reshape(outputs, -1)) @ delays)
            for now in (*early, taps)
        )
        return settled, tuple(start)


def term_scales(problem: Problem, objective: float) -> dict[Term, float]:
    """The size at which each term alone would use up its limit, or make up the objective."""
    scales = {term: (objective or 1.0) / weight for weight, term in problem.objective}
    for limit in problem.limits:
        scales |= {term: limit.scale / weight for weight, term in limit.terms}
    return scales
