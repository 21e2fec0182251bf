"""The program that gives bounds: the first samples of ``H + U Q V``, for a Q of any length.

It is (8) of Khammash, Salapaka and Van Voorhis, "Robust Synthesis in l1: A Globally Optimal
Solution". Its dual proves a bound for a bounded Q. That covers all controllers if the objective
itself bounds Q, or if the dual can be projected. Otherwise it covers a `QBall`.
"""

import math

import numpy as np

from robustl1.certificates.bound import ALL, Scope
from robustl1.certificates.duality import Factors
from robustl1.certificates.implied_q_bound import implied_q_bound
from robustl1.engines.q_bound import MUCH_WIDER, QBall
from robustl1.engines.scalings.choice import check_growth
from robustl1.engines.scalings.context import FIRST_SIZE, SearchContext
from robustl1.engines.scalings.cutting_planes import CuttingPlaneModel
from robustl1.engines.scalings.projection import Projector
from robustl1.engines.scalings.tail_period import tail_period, zero_angles
from robustl1.search import Verified
from robustl1.solvers.weighted_l1 import FiniteLoop, WeightedOptimum, fits
from robustl1.systems.realization import Array

# Beyond this bound on Q, in balanced units, a program's tolerances cost more than it proves.
_LARGEST = 1e5
# The first bound on Q while duals are projected, and its growth. It only keeps residuals small.
_FIRST_PROJECTED, _PROJECTED_GROWTH = 1e2, 32
# A ball is this many times the best design's Q, so that it stays much wider than better ones.
_HEADROOM = 1.25 * MUCH_WIDER
# Even where that Q is tiny, a ball can change the loop by this many times the first objective.
_LEAST_REACH = 4.0
# The number, and the further share, of proofs that may fail. Splitting a cone cures a few.
_TOLERATED, _TOLERATED_SHARE = 5, 0.02
# After this many requests for projections that do not exist, they will keep coming.
_MOST_UNCOVERED = 6


class BoundProgram:
    """The program, and the controllers that its bounds cover.

    The scope starts as wide as the plant allows. Except in `widen` it only narrows, so whatever
    was proved earlier still holds.
    """

    def __init__(self, context: SearchContext, *, project: bool) -> None:
        self._context, options, balanced = context, context.options, context.balanced
        self._projector = Projector(balanced.plant)
        self._projecting = False
        self.model: CuttingPlaneModel
        #: The controllers that the bounds cover, unless that is all of them.
        self.ball: QBall | None = None
        self._angles = np.zeros(0)
        self._proofs = self._failures = self._uncovered = 0
        self.horizon = options.horizon or options.taps or FIRST_SIZE
        if options.q_bound is not None:
            self._restrict(QBall.given(balanced.plain.youla, options.q_bound))
            return
        self._factors, objective = balanced.normalized, context.objective
        youla, implied = self._factors.youla, None
        if math.isfinite(context.value):
            implied = implied_q_bound(youla, objective.layout, objective.levels(context.value))
        if implied is not None and implied < _LARGEST:
            self._build(implied)
        elif project and youla.is_inner:
            self._projecting = True
            self._build(_FIRST_PROJECTED)
        else:
            self._restrict_automatically()

    def scope(self) -> Scope:
        """What the bounds cover, with the least objective of a design deep inside the ball."""
        if self.ball is None:
            return ALL
        if self._judged is not (best := self._context.best):
            self._judged: Verified | None = best
            scopes = self._scope, self.ball.scope(best)
            self._scope: Scope = min(scopes, key=lambda scope: scope.tighter_value)
        return self._scope

    def can_reach(self, horizon: int) -> bool:
        """Whether the options and the size limit allow this horizon."""
        return not self._context.options.fixed and fits(self._factors, horizon, horizon)

    def grow(self, horizon: int) -> None:
        """Count more samples. Raises `Outgrown` if splitting would be faster."""
        check_growth(self._context, horizon)
        self.horizon = horizon
        self._build(self._q_bound)

    def prove(self, y: Array, v: Array, answer: WeightedOptimum, needed: float) -> float:
        """A lower bound on ``y' R v`` within the scope, given the program's answer."""
        if not self._projecting:
            return answer.bound
        columns = v[self._context.objective.layout.w]
        bound = self._projector.from_dual(y, columns, answer.G, needed)
        self._uncovered += not self._projector.covers(y, columns)
        self._proofs += 1
        self._failures += int(bound < needed)
        return bound

    def review(self) -> None:
        """Fall back if proofs keep failing."""
        failing = self._failures > _TOLERATED + _TOLERATED_SHARE * self._proofs
        if failing or (self._blocked and self._projecting):
            self.fall_back()

    def fall_back(self) -> bool:
        """Shrink the residuals, or else the scope. False at the end."""
        if not self._projecting:
            return False
        if self._q_bound < _LARGEST and not self._blocked:
            self._build(_PROJECTED_GROWTH * self._q_bound)
        else:
            self._restrict_automatically()
        return True

    def widen(self) -> bool:
        """Make an automatic ball much wider than the best design. That voids all earlier proofs."""
        ball, best = self.ball, self._context.best
        if ball is None or not ball.is_automatic or self.scope().tighter_value <= best.value:
            return False
        wider = ball.around(best.controller, _HEADROOM)
        if wider.radius > ball.radius:
            self._restrict(wider)
        return wider.radius > ball.radius

    @property
    def _blocked(self) -> bool:
        return self._uncovered > _MOST_UNCOVERED

    def _build(self, q_bound: float) -> None:
        while not fits(self._factors, self.horizon, self.horizon) and self.horizon > 1:
            self.horizon //= 2
        loop = FiniteLoop(self._factors, self.horizon, self.horizon)
        if not self._projecting:  # a projection needs a dual of finite length
            period = tail_period(self._angles, self.horizon)
            folded = self.horizon + period
            loop.fold_tail(period if fits(self._factors, folded, folded) else 2)
        self._q_bound, self._proofs, self._failures = q_bound, 0, 0
        self.model = self._context.model(loop, q_bound, soft=self.ball is None)

    def _restrict_automatically(self) -> None:
        ball = QBall.automatic(self._context.balanced.plain.youla, _LEAST_REACH)
        self._restrict(ball.around(self._context.best.controller, _HEADROOM))

    def _restrict(self, ball: QBall) -> None:
        self._projecting = False
        self.ball, self._factors = ball, Factors(ball.youla)
        self._angles = zero_angles(ball.youla)
        self._scope, self._judged = ball.scope(), None
        self._build(ball.radius)
