"""The program that gives bounds: (8) of the paper, the first samples of the loop for any Q."""

import math

from robustl1.engines.parameter import natural_size
from robustl1.engines.scalings.cutting_planes import CuttingPlaneModel
from robustl1.engines.scalings.model import Model
from robustl1.engines.scalings.projection import Projector
from robustl1.engines.scalings.run import FIRST_SIZE, Run
from robustl1.engines.scalings.scope import implied_q_bound
from robustl1.solvers.weighted_l1 import FiniteLoop, Optimum, fits
from robustl1.systems.realization import Array

# Beyond this bound on Q, in the model's units, a program's tolerances cost more than it proves.
_LARGEST = 1e5
# The bound on Q while duals are projected. It only keeps their residuals small.
_FIRST_PROJECTED = 1e2
# An automatic q_bound is this many times the norm of the best Q at the time.
_HEADROOM = 4.0
# Samples and unknowns beyond which splitting is faster than this program
_SHORT, _MOST_UNKNOWNS = 30, 100


class LowerProgram:
    """The program, and the controllers that its bounds cover.

    The scope starts as wide as the plant allows, and only ever narrows. So whatever was proved
    earlier still holds.
    """

    def __init__(self, run: Run, model: Model, *, project: bool) -> None:
        self._run, self._model, settings = run, model, run.settings
        self._projector = Projector(model.plant)
        self._projecting = False
        #: Whether splitting has taken over the proofs.
        self.splitting = False
        self.pool: CuttingPlaneModel
        self._may_split = project and not settings.plain and settings.solver == "highs"
        self._proofs = self._failures = self._uncovered = 0
        self.horizon = settings.horizon or settings.taps or FIRST_SIZE
        if settings.q_bound is not None:
            self._state(settings.q_bound)
            return
        youla, objective = model.normalized.youla, run.problem.objective
        implied = None
        if math.isfinite(run.value):
            implied = implied_q_bound(youla, objective.layout, objective.levels(run.value))
        if implied is not None and implied < _LARGEST:
            self._state(implied)
        elif project and youla.is_inner:
            self._projecting = True
            self._state(_FIRST_PROJECTED)
        else:
            self._narrow()

    def can_reach(self, horizon: int) -> bool:
        """Whether the options and the size limit allow this horizon."""
        return not self._run.settings.fixed and fits(self.pool.loop.factors, horizon, horizon)

    def grow(self, horizon: int, designs: FiniteLoop) -> None:
        """Count more samples or, if that would be slow, go over to splitting.

        The program of the ``designs`` then answers first, since it refutes most claims sooner.
        """
        self.horizon, youla = horizon, designs.factors.youla
        slow = horizon > _SHORT and horizon * math.prod(youla.shape) > _MOST_UNKNOWNS
        if slow and self._may_split and youla.is_inner and not self._blocked:
            self.splitting, self._proofs, self._failures = True, 0, 0
            self.pool = self._run.pool(designs, None)
        else:
            self._state(self._q_bound)

    def prove(self, y: Array, v: Array, answer: Optimum, needed: float) -> float:
        """A lower bound on ``y' R v`` within the scope, given the program's answer."""
        columns, rival = v[self._run.problem.objective.layout.w], None
        if self.splitting:
            bound, rival = self._projector.by_splitting(y, columns, needed, self._run.search)
        elif self._projecting:
            bound = self._projector.from_dual(y, columns, answer.G, needed)
        else:
            return answer.bound
        if rival is not None:
            self.pool.admit(rival)
        self._uncovered += not self._projector.covers(y, columns)
        self._proofs += 1
        self._failures += int(bound < needed and rival is None)
        return bound

    def review(self) -> None:
        """Retreat if proofs keep failing. A few failures are cured by splitting their cones."""
        tolerated = 10 + 0.2 * self._proofs if self.splitting else 5 + 0.02 * self._proofs
        if self._failures > tolerated or (self._blocked and (self.splitting or self._projecting)):
            self.retreat()

    def retreat(self) -> bool:
        """Give up splitting, or else shrink the residuals, or else the scope. False at the end."""
        if self.splitting:
            self.splitting = self._may_split = False
            self._state(self._q_bound)
        elif not self._projecting:
            return False
        elif self._q_bound < _LARGEST and not self._blocked:
            self._state(32 * self._q_bound)
        else:
            self._narrow()
        return True

    @property
    def _blocked(self) -> bool:
        """Whether the cones keep asking for projections that do not exist."""
        return self._uncovered > 6

    def _state(self, q_bound: float) -> None:
        everything = self._run.outcome.scope == "all"
        factors = self._model.normalized if everything else self._model.plain
        while not fits(factors, self.horizon, self.horizon) and self.horizon > 1:
            self.horizon //= 2
        loop = FiniteLoop(factors, self.horizon, self.horizon)
        if not self._projecting:  # a projection needs a dual of finite length
            loop.fold_tail()
        self._q_bound, self._proofs, self._failures = q_bound, 0, 0
        self.pool = self._run.pool(loop, q_bound, soft=everything)

    def _narrow(self) -> None:
        run, self._projecting, self._may_split = self._run, False, False
        size = max(run.problem.q_norm(run.best.K), natural_size(self._model.plain.youla, 1.0))
        run.outcome.q_bound = q_bound = float(f"{_HEADROOM * size:.2g}")
        run.outcome.scope = "q_bound"
        run.outcome.notes.append(
            "The bound could not be extended to all controllers, as happens with integrators or "
            "zeros on the unit circle. A larger q_bound covers more of them."
        )
        self._state(q_bound)
