"""The state of one robust search: its options, its best design and its bound."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from robustl1.engines.outcome import Outcome
from robustl1.engines.scalings.cones import ConeSearch
from robustl1.engines.scalings.cutting_planes import CuttingPlaneModel
from robustl1.engines.scalings.mccormick import BoxSearch
from robustl1.engines.scalings.model import RobustProblem, Verified
from robustl1.errors import SolverError
from robustl1.runtime.search import Search
from robustl1.solvers.matrix_game import Game
from robustl1.solvers.weighted_l1 import FiniteLoop, WeightedL1

Method = Literal["cones", "mccormick", "dk", "worst_case"]

#: Local searches stop at this fraction of the tolerance.
LOCAL = 0.03
#: The first number of taps of Q, and of samples of the loop.
FIRST_SIZE = 8
#: A worst-case gain this many times that of a robustly stable design is as good as infinite.
HOPELESS = 1e3


@dataclass(frozen=True)
class Settings:
    """The checked options of ``solve``."""

    method: Method
    solver: str
    tol: float
    taps: int | None = None
    horizon: int | None = None
    q_bound: float | None = None

    @property
    def fixed(self) -> bool:
        """Whether the user has chosen the finite program."""
        return self.taps is not None or self.horizon is not None

    @property
    def plain(self) -> bool:
        """Whether the options restrict Q, which must then be the plain one."""
        return self.fixed or self.q_bound is not None


class Run:
    """What a search has found. It is complete whenever the search is cut short.

    With ``decide``, the only question is whether the objective can be below 1, and the bounds
    are kept from ``search``, which then serves as a clock.
    """

    def __init__(
        self, problem: RobustProblem, settings: Settings, search: Search, *, decide: bool = False
    ) -> None:
        self.problem, self.settings, self.search, self._decide = problem, settings, search, decide
        self.outcome = Outcome(settings.method, settings.solver, q_bound=settings.q_bound)
        self.outcome.scope = "all" if settings.q_bound is None else "q_bound"
        first = problem.verify(problem.plain)
        if first is None:
            raise SolverError(
                "No stabilizing controller could be verified in double precision. Rescale or "
                "reduce P, or sample it more slowly."
            )
        self.best, self.lower = first, 0.0
        #: The search for robust stability alone, if one was needed.
        self.stability: Run | None = None
        #: The partition of the scalings, and the factors from its units to the user's.
        self.tree: ConeSearch | BoxSearch | None = None
        self.balance = np.ones(problem.objective.layout.size)
        self.unit = 1.0
        self.floor = 1e-7 * problem.objective.scale(problem.objective.layout.row_norms(first.norms))

    @property
    def value(self) -> float:
        """The best objective, in the units of the model."""
        return self.best.value / self.unit

    @property
    def finished(self) -> bool:
        """Whether nothing is left to find out, whatever the gap."""
        decided = self._decide and (self.best.value < 1 or self.lower >= 1)
        return decided or self.best.value <= self.floor

    def publish(self) -> None:
        """Pass both bounds on to the history and the progress bar."""
        self.lower = min(self.lower, self.best.value)
        if not self._decide:
            self.search.floor = self.floor
            self.search.record(lower=self.lower, upper=self.best.value)

    def offer(self, found: Verified | None) -> None:
        """Keep a design if it is the best so far."""
        if found is not None and found.value < self.best.value:
            self.best = found
            self.publish()

    def pool(
        self, loop: FiniteLoop, q_bound: float | None, *, soft: bool = False
    ) -> CuttingPlaneModel:
        """A new program on the chosen solver."""
        solver, search = self.settings.solver, self.search
        program = WeightedL1(loop, q_bound, solver, search, soft=soft)
        return CuttingPlaneModel(program, self.problem.objective, Game(solver, search))
