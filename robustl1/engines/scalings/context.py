"""What every part of a robust search may read: its options, its units and how it stands."""

from dataclasses import dataclass
from typing import Literal

from robustl1.engines.scalings.cutting_planes import CuttingPlaneModel
from robustl1.engines.scalings.objective import RobustObjective
from robustl1.engines.scalings.problem import BalancedProblem
from robustl1.runtime.budget import Budget
from robustl1.search import Standing, Verified
from robustl1.solvers.matrix_game import MatrixGame
from robustl1.solvers.weighted_l1 import FiniteLoop, WeightedL1

Method = Literal["cones", "mccormick", "dk", "worst_case"]

#: Local searches stop at this fraction of the tolerance, so that their errors hardly add to it.
LOCAL_ACCURACY = 0.03
#: The first number of taps of Q, and of samples of the loop. Many problems need no more.
FIRST_SIZE = 8
#: A worst-case gain this many times that of a robustly stable design is as good as infinite.
GAIN_CEILING = 1e3
#: A balanced objective this small is lost in the tolerances of a linear program.
VANISHING = 1e-9


@dataclass(frozen=True)
class RobustOptions:
    """The checked options of ``solve``."""

    method: Method
    #: The solver that the user named, if any.
    named_solver: str | None
    tol: float
    taps: int | None = None
    horizon: int | None = None
    q_bound: float | None = None

    @property
    def solver(self) -> str:
        """The solver of the linear programs."""
        return self.named_solver or "highs"

    @property
    def fixed(self) -> bool:
        """Whether the user has chosen the finite program."""
        return self.taps is not None or self.horizon is not None

    @property
    def plain(self) -> bool:
        """Whether the options restrict Q, which must then be the plain one."""
        return self.fixed or self.q_bound is not None


def is_settled(standing: Standing) -> bool:
    """Whether nothing is left to find out, whatever the gap."""
    threshold = standing.threshold
    decided = threshold is not None and not standing.lower <= threshold <= standing.upper
    return decided or standing.upper <= standing.floor


@dataclass(frozen=True, eq=False)
class SearchContext:
    """A search in balanced units. ``budget`` leaves time to lower the controller's order."""

    balanced: BalancedProblem
    options: RobustOptions
    standing: Standing
    budget: Budget

    @property
    def objective(self) -> RobustObjective:
        """What is minimized."""
        return self.balanced.problem.objective

    @property
    def best(self) -> Verified:
        """The incumbent's design. A search starts only once there is one."""
        assert self.standing.best is not None
        return self.standing.best

    @property
    def value(self) -> float:
        """The best objective, in balanced units."""
        return self.standing.upper / self.balanced.unit

    @property
    def settled(self) -> bool:
        """Whether nothing is left to find out, whatever the gap."""
        return is_settled(self.standing)

    def model(
        self, loop: FiniteLoop, q_bound: float | None, *, soft: bool = False
    ) -> CuttingPlaneModel:
        """A new program on the chosen solver."""
        solver = self.options.solver
        program = WeightedL1(loop, q_bound, solver, self.budget, soft=soft)
        return CuttingPlaneModel(program, self.objective, MatrixGame(solver, self.budget))
