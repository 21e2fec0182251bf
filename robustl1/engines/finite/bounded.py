"""A bound on the l1 norm of Q, written as one more limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from robustl1.analysis.l1 import peak_gain
from robustl1.specifications.algebra import Limit
from robustl1.specifications.gains import PeakTerm
from robustl1.specifications.problem import Measurement, Problem
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization
from robustl1.systems.youla import Youla


@dataclass(frozen=True, eq=False)
class BoundedProblem(Problem):
    """A problem whose last limit is on channels that show the ``Q`` of ``youla``."""

    free: Problem
    youla: Youla

    @staticmethod
    def of(problem: Problem, youla: Youla, q_bound: float) -> "BoundedProblem":
        """Add the limit ``|Q|_1 <= q_bound``; ``youla`` is that of the exposed plant."""
        plant = youla.plant
        rows, cols = range(plant.nz, plant.nz + plant.ncon), range(plant.nw, plant.nw + plant.nmeas)
        term = PeakTerm(name="|Q|_1 (q_bound)", rows=tuple(rows), cols=tuple(cols))
        limit = Limit(term.name, ((1.0, term),), q_bound, q_bound, 2e-8 * q_bound)
        limits = (*problem.limits, limit)
        return BoundedProblem(problem.plant, problem.objective, limits, problem, youla)

    @cached_property
    def exposed(self) -> Plant:
        """The plant with the channels of Q."""
        return self.youla.observed()

    def verify(self, K: Realization, start: Sequence[Realization] = ()) -> Measurement | None:
        """Measure a controller and its Q; ``None`` unless it stabilizes."""
        free = self.free.verify(K, start)
        if free is None:
            return None
        term = self.limits[-1].terms[0][1]
        return Measurement(self, {**free.values, term: peak_gain(self.youla.parameter(K))})
