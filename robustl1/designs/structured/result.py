"""The result of a design with a fixed structure."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustl1.analysis.between_samples import BetweenSamples
from robustl1.engines.structured import Scenario, StructuredProblem
from robustl1.errors import InfeasibleError, SolverError
from robustl1.results import Info, Plotter
from robustl1.search import Outcome
from robustl1.specifications.continuous import ContinuousPeaks, is_peak
from robustl1.specifications.pictures import objective_weights, specification_plots
from robustl1.specifications.problem import Measurement, Problem, total
from robustl1.specifications.table import SpecifiedResult
from robustl1.specifications.terms import Loop
from robustl1.systems.continuous import ContinuousPlant
from robustl1.systems.convert import realize, to_statespace
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Array, Realization

# A summary shows a matrix of gains with at most so many entries.
_SHOWN_ENTRIES = 12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StructuredResult(SpecifiedResult):
    """The result of `StructuredDesign`. Its ``gap`` is the most that the structure costs.

    With several plants, ``plant`` and ``closed_loop`` are those of the plant with the worst
    objective. Each margin, and each limit in ``specifications``, shows its own worst value.

    Attributes
    ----------
    parameters : dict
        The gains, for ``u = K y`` with no minus sign: ``kp``, ``ki``, ``kd`` and ``tf`` of a `PID`,
        ``K`` of a `StaticGain`, and ``A``, ``B``, ``C`` and ``D`` of a `FixedOrder`. In a list,
        each name has the number of its block, as in ``"kp[0]"``.
    structure : str
        The structure, as it was written.
    plants : tuple of GeneralizedPlant
        The plants on which ``gamma`` and the limits hold, after any sampling.
    plant_gammas : tuple of float
        The objective on each.
    plant_values : tuple of dict
        For an `UncertainModel`, the values that give each, as ``P.at`` takes them. Else empty.
    specifications : tuple
        As for `L1Result`.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> plants = [ct.ss(a, [[1, 1]], [[1], [1]], 0, True) for a in (1.0, 1.6)]
    >>> result = rl.StructuredDesign(plants, 1, 1, structure=rl.PID("p")).solve()
    >>> round(result.parameters["kp"], 2), [round(gamma, 2) for gamma in result.plant_gammas]
    (-1.3, [1.43, 1.43])
    """

    _title = "StructuredDesign"

    parameters: dict[str, Any]
    structure: str
    plants: tuple[GeneralizedPlant, ...]
    plant_gammas: tuple[float, ...]
    plant_values: tuple[dict[str, Any], ...]
    _scenarios: tuple[Scenario, ...]
    #: The controller as one of the measurements and their sums
    _own: Realization

    @property
    def _worst(self) -> Scenario:
        return self._scenarios[int(np.argmax(self.plant_gammas))]

    @property
    def _problem(self) -> Problem:
        return self._worst.problem

    @property
    def _objective_weights(self) -> Array:
        return objective_weights(self._problem, self.closed_loop.D.shape)

    def _plots(self) -> dict[str, Plotter]:
        loop, plots = self._worst.close(self._own), super()._plots()
        assert loop is not None
        return {"step": plots["step"]} | plots | specification_plots(self._problem, Loop(loop))

    def _details(self) -> list[tuple[str, str]]:
        rows = [("structure", f"{self.structure}, for u = K y")]
        gains = [
            f"{name} = {np.array2string(gain, precision=6, separator=', ')}".replace("\n", "")
            if np.ndim(gain)
            else f"{name} = {gain:.6g}"
            for name, gain in self.parameters.items()
        ]
        if sum(map(np.size, self.parameters.values())) <= _SHOWN_ENTRIES:
            rows.append(("gains", ", ".join(gains)))
        if len(self.plants) > 1 or self.plant_values:
            rows.append(("plants", f"{len(self.plants)}; the worst is {self._worst.name}"))
        return rows

    def _measure_between(self, plant: ContinuousPlant) -> BetweenSamples | None:
        problems = [scenario.problem for scenario in self._scenarios]
        peaks = any(is_peak(term) for _, term in self._problem.objective)
        if not peaks or any(problem.plant.continuous is None for problem in problems):
            return None
        K, found = realize(self.controller), []
        for scenario in self._scenarios:
            measurement = scenario.measure(self._own)
            assert measurement is not None
            achieved = [measurement.values[term] for _, term in scenario.problem.objective]
            meter = ContinuousPeaks(scenario.problem)
            found.append(meter.report(K, achieved, self.gamma, "Sample faster."))
        return max(found, key=lambda one: one.value)


def structured_result(
    problem: StructuredProblem, outcome: Outcome, initial: Realization | None, uncertain: bool
) -> StructuredResult:
    """The result of a search, or else its failure."""
    if not outcome.facts.get("holds", True):
        raise _refusal(outcome)
    best, info = outcome.design(), Info(**outcome.info)
    scenarios, found, theta = tuple(best.origin), best.measurement, best.controller
    gammas = tuple(measurement.objective for measurement in found)
    worst = found[int(np.argmax(gammas))]
    plant, first = worst.problem.plant, problem.first
    names = first.outputs[first.nz :], first.inputs[first.nw :]
    notes = [*scenarios[0].unstructured.notes, *[_coverage(outcome)] * uncertain]
    return StructuredResult(
        controller=to_statespace(problem.controller(theta), first.dt, *names),
        closed_loop=plant.loop_statespace(worst.loop.system),
        plant=plant.generalized(),
        **outcome.claims,
        info=replace(info, notes=(*info.notes, *notes)),
        initial_controller=None if initial is None else to_statespace(initial, first.dt, *names),
        specifications=_worst_of_each(worst, found).table(),
        parameters=problem.parameters(theta),
        structure=repr(problem.structure),
        plants=tuple(scenario.problem.plant.generalized() for scenario in scenarios),
        plant_gammas=gammas,
        plant_values=tuple(dict(scenario.values) for scenario in scenarios) * uncertain,
        _scenarios=scenarios,
        _own=problem.law.controller(theta),
        _continuous=plant.continuous,
        _plant_notes=tuple(note for each in scenarios for note in each.problem.plant.user.notes),
    )


def _refusal(outcome: Outcome) -> InfeasibleError | SolverError:
    """The error for a design that fails at values which the search has found since."""
    if isinstance(outcome.failure, SolverError) and (outcome.stopped or "cut" in outcome.facts):
        return SolverError(
            "The search was cut short while its best controller still failed at some values of "
            "P. Raise time_limit, or narrow the ranges."
        )
    return outcome.failure


def _coverage(outcome: Outcome) -> str:
    verdict = "A search of the ranges found none that is worse, which is no proof"
    if not outcome.facts.get("searched"):
        verdict = "The search of the ranges was cut short, so others may be worse"
    return (
        f"gamma and the limits hold for the plants at plant_values. {verdict}. rl.worst_case "
        "gives a proved bound."
    )


def _worst_of_each(worst: Measurement, found: list[Measurement]) -> Measurement:
    """The worst plant's measurement, with each limit's values from the plant that uses it most."""
    values = dict(worst.values)
    for number, limit in enumerate(worst.problem.limits):
        most = max(found, key=lambda m: total(m.problem.limits[number].terms, m.values))
        pairs = zip(limit.terms, most.problem.limits[number].terms, strict=True)
        values |= {term: most.values[other] for (_, term), (_, other) in pairs}
    return replace(worst, values=values)
