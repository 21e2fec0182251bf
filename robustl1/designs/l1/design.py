"""The peak-to-peak optimal controller."""

from dataclasses import dataclass
from typing import Any

from robustl1.designs.outcome import Outcome
from robustl1.designs.reduction.specified import SpecifiedReducible
from robustl1.designs.splitting.solve import solve_by_splitting
from robustl1.errors import SolverError
from robustl1.results import Info, loop_fields
from robustl1.runtime.search import Search
from robustl1.specifications.problem import check_problem
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import check_plant


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class L1Result(SpecifiedReducible):
    """The result of `L1Design`."""

    _title = "L1Design"
    _objective = "peak-to-peak gain"


class L1Design:
    """Find the controller with the least peak-to-peak gain."""

    def __init__(
        self, P: Any, nmeas: Partition = None, ncon: Partition = None, *, dt: float | None = None
    ) -> None:
        self._problem = check_problem(check_plant(P, nmeas, ncon, dt=dt))

    def solve(
        self, *, tol: float = 1e-2, time_limit: float = 60, progress: bool | None = None
    ) -> L1Result:
        """Search for the optimum."""
        search = Search("L1Design", tol=tol, time_limit=time_limit, progress=progress)
        outcome = Outcome("splitting", "splitting")
        with search:
            solve_by_splitting(self._problem, search, outcome)
        if outcome.controller is None or outcome.measurement is None:
            raise SolverError("No controller could be verified.")
        return L1Result(
            **loop_fields(self._problem.plant, outcome.controller),
            gamma=search.upper,
            lower_bound=min(search.lower, search.upper),
            bound_scope=outcome.scope,
            status=search.status(),
            info=Info(**outcome.info_fields(search)),
            specifications=outcome.measurement.table(),
            _problem=self._problem,
        )
