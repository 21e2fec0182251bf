"""The best design that a conic search has verified."""

import warnings
from dataclasses import dataclass
from typing import Any

from robustl1.designs.conic.refine import Design, Refinement
from robustl1.designs.outcome import Outcome
from robustl1.errors import RobustL1Warning, SolverError
from robustl1.results import loop_fields
from robustl1.runtime.search import Search
from robustl1.specifications.problem import total


@dataclass
class ConicOutcome(Outcome):
    """An `Outcome` that also keeps what was measured on its controller."""

    design: Design | None = None
    #: Whether the user gave the horizon, so that limits were imposed within it only.
    truncated: bool = False

    def offer(self, design: Design) -> bool:
        """Keep a design if it holds every limit and is the best so far."""
        now, kept = design.measurement, self.design and self.design.measurement
        better = now.feasible and not (kept and kept.feasible and kept.objective <= now.objective)
        if better:
            self.keep(design)
        return better

    def keep(self, design: Design) -> None:
        """Keep a design, whatever came before."""
        self.design, self.controller = design, design.controller

    def describe(self, refinement: Refinement) -> None:
        """Note the last program of a refinement."""
        self.iterations += refinement.solves
        if refinement.solution is not None:
            self.solver, self.program_value = refinement.solution.solver, refinement.solution.value
            self.taps, self.horizon = refinement.layout.taps, refinement.horizon

    def verified(self, search: Search) -> Design:
        """The design of a finished search, which must have found one."""
        if self.design is None:
            remedy = "Raise time_limit" if search.stopped else "Try other sizes or another solver"
            raise SolverError(
                f"{search.label} ended ({search.status()}) before it had a controller that meets "
                f"subject_to. {remedy}, or loosen the limits."
            )
        return self.design

    def result_fields(self, search: Search) -> dict[str, Any]:
        """The arguments of a `SpecifiedResult` but ``info``. Warns of any exceeded limit."""
        design = self.verified(search)
        measurement = design.measurement
        search.record(upper=measurement.objective)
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
            **loop_fields(measurement.problem.plant, design.controller),
            "gamma": measurement.objective,
            "lower_bound": min(search.lower, measurement.objective),
            "bound_scope": self.scope,
            "status": search.stopped or "feasible" if exceeded else search.status(self.unclosed),
            "specifications": measurement.table(design.program if self.truncated else None),
        }
