"""The best design that a conic search has verified."""

import warnings
from dataclasses import dataclass
from typing import Any

from robustl1.engines.finite.program import drop_refuted_bound
from robustl1.engines.finite.refine import Design, Refinement
from robustl1.engines.outcome import Outcome
from robustl1.errors import RobustL1Warning, SolverError
from robustl1.results import loop_fields
from robustl1.runtime.search import Search
from robustl1.specifications.problem import Measurement, Problem, total


@dataclass
class ConicOutcome(Outcome):
    """An `Outcome` that also keeps the taps and the program behind its controller."""

    design: Design | None = None
    #: Whether the user gave the horizon, so that limits were imposed within it only.
    truncated: bool = False

    def offer(self, design: Design) -> bool:
        """Keep a design if it holds every limit and is the best so far."""
        now, kept = design.measurement, self.measurement
        better = now.feasible and not (kept and kept.feasible and kept.objective <= now.objective)
        if better:
            self.keep(design)
        return better

    def keep(self, design: Design) -> None:
        """Keep a design, whatever came before."""
        self.design, self.controller = design, design.controller
        self.measurement = design.measurement

    def describe(self, refinement: Refinement) -> None:
        """Note the last program of a refinement."""
        self.iterations += refinement.solves
        if refinement.solution is not None:
            self.solver, self.program_value = refinement.solution.solver, refinement.solution.value
            self.taps, self.horizon = refinement.layout.taps, refinement.horizon

    def result_fields(self, problem: Problem, search: Search) -> dict[str, Any]:
        """The arguments of a `SpecifiedResult` but ``info``. Warns of any exceeded limit."""
        if self.controller is None or self.measurement is None:
            remedy = "Raise time_limit" if search.stopped else "Try other sizes or another solver"
            wanted = "keeps its limits" if problem.limits else "could be verified"
            raise SolverError(
                f"{search.label} ended ({search.status()}) before it had a controller that "
                f"{wanted}. {remedy}{', or loosen subject_to' * bool(problem.limits)}."
            )
        measurement = Measurement(problem, self.measurement.values)
        search.record(upper=measurement.objective)
        drop_refuted_bound(search)
        if exceeded := measurement.exceeded:
            listed = "; ".join(
                f"{c.name} is {total(c.terms, measurement.values):.6g} against {c.bound:g}"
                for c in exceeded
            )
            self.notes.append(
                f"The limits were imposed for horizon={self.horizon} only, and are exceeded later: "
                f"{listed}. Leave horizon out to hold them for ever."
            )
            warnings.warn(self.notes[-1], RobustL1Warning, stacklevel=3)
        return {
            **loop_fields(problem.plant, self.controller),
            "gamma": measurement.objective,
            "lower_bound": min(search.lower, measurement.objective),
            "bound_scope": self.scope,
            "status": search.stopped or "feasible" if exceeded else search.status(self.unclosed),
            "specifications": measurement.table(
                self.design.program if self.truncated and self.design else None
            ),
        }
