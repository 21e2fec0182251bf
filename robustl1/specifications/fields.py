"""From the outcome of a search to the result of a design to specifications."""

from dataclasses import replace
from typing import Any

from robustl1.errors import warn
from robustl1.results import Info, loop_fields
from robustl1.search import Outcome
from robustl1.specifications.problem import Problem, total


def specified_fields(problem: Problem, outcome: Outcome) -> dict[str, Any]:
    """The arguments of a `SpecifiedResult`, ``info`` included. Warns of any exceeded limit.

    The origin of the design may have the values of terms ``within_horizon``.
    """
    design, info = outcome.design(), Info(**outcome.info)
    info = replace(info, notes=(*info.notes, *problem.notes))
    measurement, within = design.measurement, getattr(design.origin, "within_horizon", None)
    if exceeded := measurement.exceeded:
        listed = "; ".join(
            f"{c.name} is {total(c.terms, measurement.values):.6g} against {c.bound:g}"
            for c in exceeded
        )
        note = (
            f"The limits were imposed for horizon={info.horizon} only, and are exceeded later: "
            f"{listed}. Leave horizon out to hold them for ever."
        )
        info = replace(info, notes=(*info.notes, note))
        warn(note)
    program = None if within is None else {**measurement.values, **within}
    return {
        **loop_fields(problem.plant, design.controller),
        **outcome.claims,
        "info": info,
        "initial_controller": outcome.facts.get("initial"),
        "specifications": measurement.table(program),
    }
