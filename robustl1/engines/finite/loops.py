"""The loops ``H + U Q V`` among which a program chooses, in the channels of a problem."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse.csgraph

from robustl1.analysis.frequency import h2_gain
from robustl1.certificates.duality import Factors
from robustl1.specifications.problem import Problem
from robustl1.specifications.terms import Term
from robustl1.systems.realization import Array, Realization
from robustl1.systems.scaling import scaled_channels
from robustl1.systems.youla import Youla, normalized_youla

#: For each term, a value that is typical of it. Programs divide by it.
Units = Mapping[Term, float]


class Family:
    """A Youla parameterization of a problem's exposed plant, after any ``prefeedback``."""

    def __init__(self, youla: Youla, prefeedback: Realization | None = None) -> None:
        self.youla, self.prefeedback = youla, prefeedback
        self.factors = Factors(youla)
        #: Whether the taps of Q are well conditioned as they are.
        self.orthonormal = False
        #: The channels that the factors keep, and the size in which they count each.
        self.rows, self.cols = list(range(youla.plant.nz)), list(range(youla.plant.nw))
        self.row_sizes, self.col_sizes = np.ones(len(self.rows)), np.ones(len(self.cols))

    def normalized(self, problem: Problem, units: Units) -> "Family":
        """The family with inner factors, once every channel is divided by its typical size."""
        rows, cols = problem.rows, problem.cols
        row_sizes, col_sizes = self._sizes(rows, cols, units)
        plant = scaled_channels(
            problem.exposed.restricted(rows, cols), 1 / row_sizes, 1 / col_sizes
        )
        family = Family(normalized_youla(plant))
        family.orthonormal, family.rows, family.cols = True, rows, cols
        family.row_sizes, family.col_sizes = row_sizes, col_sizes
        return family

    def _sizes(self, rows: list[int], cols: list[int], units: Units) -> tuple[Array, Array]:
        """Sizes of rows and columns whose products come close to the unit of every term."""
        logs = np.full((len(rows), len(cols)), np.nan)
        for term, unit in units.items():
            block = np.ix_(np.searchsorted(rows, term.rows), np.searchsorted(cols, term.cols))
            logs[block] = np.fmin(logs[block], np.log(unit))
        col_logs = np.zeros(len(cols))
        for _ in range(4):
            row_logs = np.nanmean(logs - col_logs, axis=1)
            col_logs = np.nanmean(logs - row_logs[:, None], axis=0)
        row_sizes, col_sizes = np.exp(row_logs), np.exp(col_logs)
        # Terms without a common channel leave each group's split between rows and columns open.
        # An even split keeps the channels between the groups, which no term reads, small.
        read = ~np.isnan(logs)
        count, groups = scipy.sparse.csgraph.connected_components(read @ read.T)
        U, V = self.youla.U.select(rows), self.youla.V.select(cols=cols)
        for group in range(count):
            i, j = groups == group, read[groups == group].any(axis=0)
            left, right = (
                h2_gain(U.scaled(i / row_sizes), True),
                h2_gain(V.scaled(1, j / col_sizes), True),
            )
            split = np.sqrt(left / right) if left and right else 1.0
            row_sizes[i], col_sizes[j] = row_sizes[i] * split, col_sizes[j] / split
        return row_sizes, col_sizes

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of ``Q``."""
        return self.youla.shape

    def positions(self, term: Term) -> tuple[Array, Array]:
        """Where the factors keep the channels of a term."""
        return np.searchsorted(self.rows, term.rows), np.searchsorted(self.cols, term.cols)

    def systems(self, term: Term) -> tuple[Realization, Realization, Realization]:
        """``H``, ``U`` and ``V`` of a term's channels, in the user's units."""
        (i, j), youla = self.positions(term), self.youla
        rows, cols = self.row_sizes[i], self.col_sizes[j]
        H = youla.H.select(i, j).scaled(rows, cols)
        return H, youla.U.select(i).scaled(rows), youla.V.select(cols=j).scaled(cols=cols)

    def responses(self, term: Term, length: int) -> tuple[Array, Array, Array]:
        """The first samples of `systems`."""
        (i, j), (H, U, V) = self.positions(term), self.factors.responses(length)
        rows, cols = self.row_sizes[i, None, None], self.col_sizes[j, None]
        return rows * H[i][:, j] * cols, rows * U[i], V[:, j] * cols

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


def term_units(problem: Problem, objective: float) -> dict[Term, float]:
    """The size at which each term alone would use up its limit, or make up the objective."""
    units = {term: (objective or 1.0) / weight for weight, term in problem.objective}
    for limit in problem.limits:
        units |= {term: limit.scale / weight for weight, term in limit.terms}
    return units
