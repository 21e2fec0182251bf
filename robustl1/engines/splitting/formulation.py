"""The factors and the program that an iteration works on, scaled so that it converges well."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustl1.certificates.correction import Correction
from robustl1.certificates.duality import Factors
from robustl1.certificates.prover import Dual, Prover
from robustl1.engines.q_bound import QBall
from robustl1.engines.splitting.stacking import StackedProblem
from robustl1.errors import PlantError
from robustl1.solvers.block_program import BlockProgram
from robustl1.systems.rank import input_effects
from robustl1.systems.realization import Array
from robustl1.systems.youla import Youla, normalized_youla, notched_youla, plain_youla

#: The most samples, over all channels, that a window holds. It keeps a search within 2 GB.
MAX_WINDOW = 1 << 23
#: Below this many samples, the cost of a step is mostly that of calling numpy.
SMALL_WINDOW = 6000
# The lengths that hold most quick loops, and that hold their duals too
_QUICK_LENGTH, _AMPLE_LENGTH = 64, 128
#: With zeros on the unit circle, this keeps the first controller, and so the bound on Q, moderate.
REGULARIZATION = 0.1
# Scales that are within this factor of their targets are not worth new factors.
_NEAR = 2.0
# An objective this far below the limits' level is 0 as a rule, and no guide to their scale.
_VANISHING = 1e-6
# Limits start this much smaller than the objective, which suits most. The iteration rescales them.
_FIRST_BALANCE = 0.35
# The least weight of Q as a block. A smaller one leaves the factors nearly singular.
_LEAST_WEIGHT = 1e-2
# Factors that are this close to inner serve a proof as well as any.
_FAIR_DEFECT = 1e-4


@dataclass(frozen=True, eq=False)
class Formulation:
    """A stacked problem with its normalized factors. A bounded Q is a last block."""

    stacked: StackedProblem
    factors: Factors
    #: The ball, in the stacked plant, and the factors on the rows and columns of its Q.
    ball: tuple[QBall, float, float] | None = None
    #: With a ball, the same problem without it.
    unbounded: Formulation | None = None
    #: The formulation that this one was made from. Idle limits still have their full size there,
    #: so that a proof can put weight on them.
    first: Formulation | None = None
    #: If not 0, the width of the notches of `notched_youla`, whose factors these are.
    notch: float = 0.0

    @staticmethod
    def balanced(stacked: StackedProblem, scale: float) -> Formulation:
        """Scale the limits to the size of the objective, and each group's rows to its columns.

        ``scale`` is the size of the objective without feedback.
        """
        limits = stacked.sums[stacked.minimized :]
        balances = [1.0] * sum(map(len, stacked.sums[: stacked.minimized]))
        stacked = replace(
            stacked, balances=np.array(balances + [_FIRST_BALANCE] * sum(map(len, limits)))
        )
        stacked = replace(stacked, splits=_first_splits(stacked))
        for attempts_left in (3, 2, 1, 0):
            found = Formulation(stacked, Factors(normalized_youla(stacked.plant, REGULARIZATION)))
            if len(stacked.sums) == len(stacked.group_columns) == 1 or not attempts_left:
                break
            H, U, V = found.factors.responses(found.first_length)
            level = found.program.values(H / found.unit)[0] * found.unit
            if len(stacked.sums) == stacked.minimized or level <= _VANISHING * scale:
                level = stacked.level
            changes = _split_changes(stacked, U, V)
            if np.abs(np.log([level / stacked.level, *changes**2])).max() < math.log(_NEAR):
                break
            stacked = replace(stacked, level=level, splits=stacked.group_splits * changes)
        return found

    def within(self, ball: QBall) -> Formulation:
        """The problem for a bounded Q. That block also regularizes the factors."""
        youla = ball.youla
        left, right = (float(input_effects(s)[0].max()) for s in (youla.U, youla.V.T))
        # The block is about as large as the objective when Q fills the ball.
        weight = max(_LEAST_WEIGHT, math.sqrt(self.unit / (left * right * ball.radius)))
        factors = Factors(normalized_youla(youla.observed(weight * left, weight * right)))
        return Formulation(
            self.stacked, factors, (ball, weight * left, weight * right), self, self.first or self
        )

    def rebalanced(self, changes: Array) -> Formulation:
        """The same problem with each gain's block multiplied by its entry of ``changes``."""
        free, before = self.unbounded or self, self.stacked
        stacked = replace(before, balances=before.gain_balances * changes)
        _, U, V = free.factors.responses(free.first_length)
        U = U * (stacked.scales[0] / before.scales[0])[:, None, None]
        stacked = replace(stacked, splits=stacked.group_splits * _split_changes(stacked, U, V))
        try:
            return self._restacked(stacked, self.first or self)
        except (PlantError, np.linalg.LinAlgError):
            if not self.notch:
                raise
            return self

    def reweighted(self, rows: Array, cols: Array) -> Formulation | None:
        """The same problem with other `StackedProblem.weights`, unless its factors are worse."""
        height, width = self.stacked.shape
        weights, first = (rows[:height], cols[:width]), (self.unbounded or self).first
        try:
            if first is not None and (first := first.reweighted(rows, cols)) is None:
                return None
            found = self._restacked(replace(self.stacked, weights=weights), first)
        except (PlantError, np.linalg.LinAlgError):
            return None
        old, new = ((each.unbounded or each).factors.youla for each in (self, found))
        worse = new.shape != old.shape or new.defect > max(_FAIR_DEFECT, 10 * old.defect)
        lost = found.prover.discounted is None and self.prover.discounted is not None
        return None if worse or lost else found

    def notched(self, width: float) -> Formulation | None:
        """The same problem on `notched_youla`, if it has such factors."""
        try:
            return replace(self, notch=width)._restacked(self.stacked, self.first)
        except (PlantError, np.linalg.LinAlgError):
            return None

    def _restacked(self, stacked: StackedProblem, first: Formulation | None) -> Formulation:
        plant, notch = stacked.plant, self.notch
        youla = notched_youla(plant, notch) if notch else normalized_youla(plant, REGULARIZATION)
        found = Formulation(stacked, Factors(youla), first=first, notch=notch)
        if self.ball is None:
            return found
        ball, plain = self.ball[0], stacked.youla(plain_youla(stacked.source))
        own = replace(plain, Ru=ball.youla.Ru, Ry=ball.youla.Ry) if ball.is_automatic else plain
        return found.within(replace(ball, plain=plain, youla=own))

    @property
    def scales(self) -> tuple[Array, Array]:
        """The factors on the rows and on the columns of the loop that the program sees."""
        rows, cols = self.stacked.scales
        if self.ball is not None:
            (nu, ny), (_, left, right) = self.ball[0].youla.shape, self.ball
            rows, cols = np.append(rows, np.full(nu, left)), np.append(cols, np.full(ny, right))
        return rows / self.unit, cols

    @cached_property
    def prover(self) -> Prover:
        """The proofs for the gains of the problem, without any block of Q. See `for_prover`."""
        if self.first is not None:
            return self.first.prover
        return Prover(self.factors, self.stacked.program(self.factors))

    def for_prover(self, dual: Dual) -> Dual:
        """A dual of this program as one for `prover`."""
        now, first = self.stacked.scales, (self.first or self).stacked.scales
        factors = np.outer(now[0] / first[0], now[1] / first[1])[:, :, None]
        rows, cols = self.stacked.shape
        past = None if dual.past is None else dual.past[:rows, :cols] * factors
        level = None if dual.level is None else dual.level * factors[:, :, 0]
        return Dual(dual.causal[:rows, :cols] * factors, past, dual.tail, level)

    @cached_property
    def correction(self) -> Correction:
        """The correction of a dual sequence, with any block of Q."""
        return Correction(self.factors, self.program)

    @cached_property
    def ball_factors(self) -> Factors:
        """The factors of the Q that the ball bounds, for `prover`."""
        assert self.ball is not None
        stacked = (self.first or self).stacked
        plain, own = stacked.youla(plain_youla(stacked.source)), self.ball[0].youla
        return Factors(replace(plain, Ru=own.Ru, Ry=own.Ry))

    @property
    def source_youla(self) -> Youla | None:
        """The same parameterization for the plant before stacking, unless that added states."""
        youla, source = self.factors.youla, self.stacked.source
        same = youla.plant.system.order == source.system.order
        return replace(youla, plant=source, defect=math.inf) if same else None

    @property
    def unit(self) -> float:
        """The program is for the loop divided by this."""
        return self.factors.youla.h2_norm or 1.0

    @cached_property
    def program(self) -> BlockProgram:
        """The gains of the loop."""
        return self.stacked.program(self.factors, self.unit, self.ball)

    def _fitting(self, length: int) -> int:
        """A length, or a shorter one if there are many channels."""
        fitting = SMALL_WINDOW / self.factors.youla.H.D.size
        return min(length, max(16, 1 << int(math.log2(fitting + 1))))

    @property
    def least_length(self) -> int:
        """The window for quick modes."""
        return self._fitting(_QUICK_LENGTH)

    @cached_property
    def quick_length(self) -> int:
        """A window that holds the data of the gains, and in whose first half the factors die."""
        return self._length_from(self.least_length)

    @cached_property
    def first_length(self) -> int:
        """The same with more room, for a search that is slow to see that it needs some."""
        return self._length_from(self._fitting(_AMPLE_LENGTH))

    def _length_from(self, length: int) -> int:
        youla = self.factors.youla
        channels = youla.H.D.size
        longest = max(16, MAX_WINDOW // 16 // channels)
        known = 0
        data = max(term.least_horizon for terms in self.stacked.sums for _, term in terms)
        while 2 * length <= longest:
            if length > known:  # past any dead time, so that a silent start is not the end
                known = min(4 * max(length, youla.U.order), longest)
                sums = [np.abs(X).sum(axis=(0, 1)).cumsum() for X in self.factors.responses(known)]
            died = all(s[length // 2] >= max(0.9 * s[length - 1], 0.5 * s[-1]) for s in sums)
            if died and length >= 4 * data:
                break
            length *= 2
        return length


def _first_splits(stacked: StackedProblem) -> Array:
    """Splits that make each group's rows of ``[C, D]`` as large as its columns of ``[B; D]``."""
    s, (nz, nw) = stacked.plant.system, stacked.shape
    rows, cols = np.hstack([s.C, s.D[:, nw:]]), np.vstack([s.B, s.D[nz:]])
    sizes = [
        (np.linalg.norm(rows[own_rows]), np.linalg.norm(cols[:, own_cols]))
        for own_rows, own_cols in zip(stacked.group_rows, stacked.group_columns, strict=True)
    ]
    return np.array([2.0 ** round(math.log2(a / b) / 2) if a and b else 1.0 for a, b in sizes])


def _split_changes(stacked: StackedProblem, U: Array, V: Array) -> Array:
    """The factors that give each group equal shares of ``U`` and of ``V``.

    That keeps small the channels between the groups, which no gain reads.
    """
    if len(stacked.group_columns) == 1:
        return np.ones(1)
    shares = [
        (
            np.linalg.norm(U[rows]) * np.linalg.norm(V),
            np.linalg.norm(V[:, cols]) * np.linalg.norm(U),
        )
        for rows, cols in zip(stacked.group_rows, stacked.group_columns, strict=True)
    ]
    return np.array([math.sqrt(a / b) if a and b else 1.0 for a, b in shares])
