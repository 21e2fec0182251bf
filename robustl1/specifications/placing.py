"""Giving margins and integrated errors channels of their own, in an extension of the plant."""

from dataclasses import dataclass, replace

import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.specifications.gains import InitialStateTerm, PeakTerm
from robustl1.specifications.integrated import IntegratedTerm
from robustl1.specifications.margins import MarginTerm
from robustl1.specifications.terms import Loop, Term
from robustl1.systems.extension import (
    IntegratingWeights,
    integrating_weights,
    with_disturbances,
    with_errors,
    with_integrator,
    with_probe,
)
from robustl1.systems.integral_action import (
    Integrator,
    SteadyRelation,
    state_at_rest,
    steady_relation,
)
from robustl1.systems.plant import Plant, require_stabilizable
from robustl1.systems.realization import Array

# The added channels come from linear solves, whose rounding the loop's own bound does not cover.
# They are accepted with a mismatch of 1e-9, and a loop may magnify that.
_SOLVED_CHANNELS = 1e-7

# For rows of the plant, the combinations of y whose running sums they still lack
_Lacking = list[tuple[tuple[int, ...], Array]]


@dataclass(frozen=True, eq=False, kw_only=True)
class SummedTerm(PeakTerm):
    """An integrated error, as the peak gain of added channels. It remembers the user's."""

    stated: IntegratedTerm

    def measure(self, loop: Loop) -> float:
        """The value over infinite time."""
        return super().measure(loop) * (1 + _SOLVED_CHANNELS)


def place(
    plant: Plant, terms: list[Term], integrator: Integrator | None = None
) -> tuple[Plant, dict[Term, Term]]:
    """The plant that a design works on, and each term on its channels there.

    It has the integrators that the terms need, or else the ``integrator`` of a fixed structure.
    """
    placed: dict[Term, Term] = {}
    lacking: _Lacking = []
    if weights := integrating_weights(plant):
        _refuse_initial_states(terms)
        # The weights' states are -M x plus the sums of N y, which the integrators supply below.
        lacking.append((tuple(range(plant.nz)), weights.seen @ weights.relation.N))
        plant = _without_weights(plant, weights)
    require_stabilizable(plant)
    for at in ("input", "output"):
        if margins := [t for t in terms if isinstance(t, MarginTerm) and t.at == at]:
            plant, rows, cols = with_probe(plant, at)
            placed |= {term: term.placed(rows, cols) for term in margins}
    for term in terms:
        if isinstance(term, IntegratedTerm):
            plant, placed[term], sums = _with_step_channels(plant, term)
            lacking += [] if sums is None else [(placed[term].rows, sums)]
    cause = "An integrating weight" if weights else "IntegratedError"
    if integrator is not None:
        plant = _with_sums(plant, lacking, _sufficient(integrator, lacking, cause), "structure")
    elif lacking:
        needed = Integrator.spanning(np.vstack([N for _, N in lacking]))
        plant = _with_sums(plant, lacking, needed, cause)
    for term in terms:
        if isinstance(term, InitialStateTerm):
            placed[term] = replace(term, cols=tuple(plant.nw + i for i in term.states))
    return plant, placed


def _refuse_initial_states(terms: list[Term]) -> None:
    if any(isinstance(term, InitialStateTerm) for term in terms):
        raise PlantError(
            "InitialStateGain is not defined beside an integrating weight, whose state no "
            "measurement shows. Leave the integrator out of the weight, and use IntegratedError."
        )


def _without_weights(plant: Plant, weights: IntegratingWeights) -> Plant:
    change = np.pad(weights.seen @ weights.relation.M, ((0, plant.nmeas), (0, 0)))
    rest = replace(weights.rest, C=weights.rest.C - change)
    units = replace(plant.units, states=np.ones(rest.order))
    states = tuple(f"x[{i}]" for i in range(rest.order))
    return replace(plant, system=rest, units=units, states=states, origin=plant)


def _with_step_channels(plant: Plant, term: IntegratedTerm) -> tuple[Plant, Term, Array | None]:
    """Channels whose impulse response is the step response, and the sums of y that they lack."""
    s, rows, cols = plant.system, list(term.rows), list(term.cols)
    fields = {"name": term.name, "stated": term}
    state = state_at_rest(s, cols, [*rows, *range(plant.nz, len(s.D))])
    if state is not None:  # the plant integrates, so a step acts as an initial state
        B, D = -term.period * s.A @ state, -term.period * s.C @ state
        plant, added = with_disturbances(plant, B, D, "step")
        return plant, SummedTerm(**fields, rows=term.rows, cols=added), None  # type: ignore[arg-type]
    M, N = (term.period * part for part in _relation(plant, term))
    C, D = N @ s.C[plant.nz :] - M @ s.A, N @ s.D[plant.nz :] - M @ s.B
    plant, added = with_errors(plant, C, D, "sum")
    return plant, SummedTerm(**fields, rows=added, cols=term.cols), N  # type: ignore[arg-type]


def _relation(plant: Plant, term: IntegratedTerm) -> SteadyRelation:
    own = plant.restricted(list(term.rows), list(term.cols)).system
    relation = steady_relation(own, np.hstack([own.C, own.D])[: len(term.rows)], plant.nmeas)
    if relation is None:
        raise PlantError(
            f"{term.name} needs integral action, but in steady state the measurements do not show "
            "these errors, so no integrator brings them to zero. Leave sensor noise out of its "
            "inputs and the control effort out of its outputs, or measure the errors."
        )
    return relation


def _sufficient(integrator: Integrator, lacking: _Lacking, cause: str) -> Integrator:
    if not all(integrator.gives(N) for _, N in lacking):
        raise OptionError(
            f"{cause} needs integral action that structure lacks. Use a PID with an I term, or a "
            "FixedOrder with a state to spare, on each measurement that shows the error."
        )
    return integrator


def _with_sums(plant: Plant, lacking: _Lacking, integrator: Integrator, cause: str) -> Plant:
    """The plant with integrators, from which some of its rows get the sums that they lack."""
    plant = with_integrator(plant, integrator, cause)
    C = plant.system.C.copy()
    for rows, N in lacking:
        C[list(rows), plant.system.order - integrator.order :] += N[:, integrator.pivots]
    return replace(plant, system=replace(plant.system, C=C))
