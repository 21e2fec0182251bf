"""The result of a robust design, and its verdict in words."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np

from robustl1.analysis.l1 import loop_norms
from robustl1.analysis.perron import BlockLayout
from robustl1.analysis.robustness import (
    Robustness,
    assess,
    describe_scalings,
)
from robustl1.designs.reduction import ReducibleResult
from robustl1.engines.scalings import BoxRelaxation, RobustObjective, measure_limits
from robustl1.errors import OptionError
from robustl1.models.channels import scaling_names
from robustl1.plots.regions import Region, regions_plot
from robustl1.plots.uncertainty import uncertainty_plot
from robustl1.results import Info, Plotter, loop_fields
from robustl1.runtime import options
from robustl1.search import Outcome
from robustl1.specifications.pictures import specification_plots
from robustl1.specifications.problem import Measurement, Problem
from robustl1.specifications.table import (
    Specification,
    SpecificationTable,
    SpecifiedResult,
    aligned,
)
from robustl1.specifications.terms import Loop
from robustl1.systems.blocks import Structure
from robustl1.systems.convert import realize
from robustl1.systems.generalized import PackedSystem
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.tuning import PeakCost, SmoothedObjective, smoothed_problem

Verdict = Literal["met", "impossible", "undecided"]

_VERDICTS = "robust_stability", "robust_performance"
# Keeps an objective of 0 or inf within the range in which scalings can be computed.
_EXTREME = 1e100
# How close scalings come to the best: for a picture, and for tuning, which needs them moderate
_DRAWN_SLACK, _TUNED_SLACK = 1e-9, 1e-3


@dataclass(frozen=True, kw_only=True)
class RobustInfo(Info):
    """How a robust design was found. ``iterations`` counts the regions examined, or D-K rounds.

    Attributes
    ----------
    relaxations : tuple of (low, high, lower_bound, upper_bound, pruned)
        For ``method="mccormick"``, each box of scalings in turn: its corners without the last
        scaling, which is 1, the value of its relaxation, and the best spectral radius so far.

    Examples
    --------
    >>> import robustl1 as rl
    >>> design = rl.RobustL1BB(rl.examples.three_blocks(), blocks=[1, 1, 1])
    >>> first = design.solve(method="mccormick", tol=0.5).info.relaxations[0]
    >>> first.low, first.high, first.pruned
    ((0.01, 0.01), (100.0, 100.0), False)
    """

    relaxations: tuple[BoxRelaxation, ...] = field(default=(), repr=False)

    def table(self, rows: int = 35) -> str:
        """Lay out ``relaxations`` as Table I of Khammash, Salapaka and Van Voorhis.

        Parameters
        ----------
        rows : int
            The most rows to show.

        Returns
        -------
        str

        Examples
        --------
        >>> import robustl1 as rl
        >>> design = rl.RobustL1BB(rl.examples.three_blocks(), blocks=[1, 1, 1])
        >>> print(design.solve(method="mccormick", taps=8, tol=0.5).info.table(1))
        It.  low           high        relaxation  best    pruned
        1    (0.01, 0.01)  (100, 100)  0.928...
        """
        if not self.relaxations:
            raise OptionError('This search solved no relaxation. Use method="mccormick".')
        lines = [["It.", "low", "high", "relaxation", "best", "pruned"]]
        for number, row in enumerate(self.relaxations[: options.count("rows", rows)], 1):
            corners = (f"({describe_scalings(np.array(end))})" for end in (row.low, row.high))
            bounds = f"{row.lower_bound:.5g}", f"{row.upper_bound:.5g}"
            lines.append([str(number), *corners, *bounds, "yes" if row.pruned else ""])
        return aligned(lines)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RobustResult(SpecifiedResult, ReducibleResult):
    """The `Result` of `RobustL1BB`.

    ``gamma`` is the spectral radius of the loop's channel norms or, for ``method="worst_case"``,
    the worst-case gain. ``lower_bound`` holds for all positive scalings. ``plot`` draws
    ``"uncertainty"`` by default: perturbed step responses, and the worst gain at each size of the
    uncertainty. It adds ``"regions"`` for two or three blocks, and ``"specifications"``.

    Attributes
    ----------
    robustness : Robustness
        The analysis of ``closed_loop``, with its stability margin and worst perturbation.
    scalings : ndarray
        The scalings at which ``closed_loop`` has its spectral radius. The last is 1.
    specifications : tuple of Specification
        The objective, and then each limit with what the nominal loop achieves. It prints as a
        table.
    info : RobustInfo
        The details of the search.

    Examples
    --------
    >>> import robustl1 as rl
    >>> result = rl.RobustL1BB(rl.examples.dk_stall_2(), blocks=[1, 1]).solve()
    >>> result.robust_stability, round(result.robustness.stability_margin, 1)
    ('met', 1.7)
    """

    _title: ClassVar[str] = "RobustL1BB"

    info: RobustInfo
    robustness: Robustness
    scalings: Array
    #: The limits, without an objective.
    _problem: Problem
    _structure: Structure
    _gain: bool
    #: The user's bound on Q. Within it, no controller has a smaller objective than ``_proved``, or
    #: a smaller spectral radius over the uncertainty alone than ``_stability_bound``.
    _q_bound: float | None
    _proved: float
    _stability_bound: float
    _stabilizable: bool
    _regions: tuple[Region, ...]

    @property
    def robust_stability(self) -> Verdict:
        """``"met"`` by this controller, ``"impossible"`` for any, or ``"undecided"``.

        Only your ``subject_to`` and ``q_bound`` narrow "any".
        """
        return self._verdict(self.robustness.robustly_stable, self._stability_bound)

    @property
    def robust_performance(self) -> Verdict | None:
        """Likewise for a worst-case gain below 1. ``None`` without a `PerformanceBlock`."""
        gain = self.robustness.worst_case_gain
        if gain is None:
            return None
        return self._verdict(gain < 1, max(self._proved, self._stability_bound))

    def _verdict(self, met: bool, bound: float) -> Verdict:
        if met:
            return "met"
        # A problem with notes has narrowed the controllers further than the user did.
        exact = self.robustness.exact and not self._problem.notes
        return "impossible" if bound >= 1 and exact else "undecided"

    def _words(self, verdict: Verdict) -> str:
        if verdict != "impossible":
            return verdict
        scope = f"with |Q|_1 <= {self._q_bound:.4g}" if self._q_bound else "for any controller"
        return f"impossible {scope}" + " within subject_to" * bool(self._problem.limits)

    @property
    def _objective(self) -> str:  # type: ignore[override]
        return _objective_name(self._gain)

    def _details(self) -> list[tuple[str, str]]:
        report = self.robustness
        stability = self._words(self.robust_stability)
        if self._stabilizable and not report.robustly_stable:
            other = "the unreduced one" if report.worst_case_gain is None else 'method="worst_case"'
            stability = f"not met by this controller, but by {other}"
        rows = [
            ("robust stability", f"{stability} (margin {report.stability_margin:.4g})"),
            ("scalings", describe_scalings(self.scalings)),
        ]
        if self.robust_performance is not None:
            words = self._words(self.robust_performance)
            rows.insert(
                1, ("robust performance", f"{words} (worst-case gain {report.worst_case_gain:.4g})")
            )
        return rows + report._remarks()

    def _plots(self) -> dict[str, Plotter]:
        plots = super()._plots()
        if self._problem.limits:
            loop = self._plant.loop(self._plant.own_controller(realize(self.controller)))
            plots |= specification_plots(self._problem, Loop(loop))
        return {"uncertainty": self._plot_uncertainty, "regions": self._plot_regions, **plots}

    def _plot_uncertainty(self, ax: Any) -> Any:
        return uncertainty_plot(
            self.closed_loop, BlockLayout.of(self._structure), self.robustness, ax
        )

    def _plot_regions(self, ax: Any) -> Any:
        if not self._regions:
            raise OptionError(
                'kind="regions" needs two or three blocks, and a branch and bound that has '
                'started, which method="dk" never does. Use kind="convergence".'
            )
        best = min(self.gamma, self.info.program_value or math.inf)
        objective = RobustObjective(BlockLayout.of(self._structure), self._gain)
        d = self._weights(objective, _DRAWN_SLACK)
        pruned, names = (1 - 1.001 * self.info.tol) * best, scaling_names(self._structure.blocks)
        return regions_plot(self._regions, pruned, best, d / d[-1], ax, names)

    @property
    def _level(self) -> float:
        return min(max(self.gamma, 1 / _EXTREME), _EXTREME)

    def _weights(self, objective: RobustObjective, slack: float) -> Array:
        R = objective.layout.row_norms(self.robustness.channel_norms)
        return objective.scalings(R, self._level, slack)

    @property
    def _plant(self) -> Plant:
        return self._problem.plant

    @property
    def _bound_notes(self) -> list[str]:
        return self._problem.notes

    def _measure(self, plant: Plant, K: Realization, loop: Realization) -> float:
        if not measure_limits(self._problem, loop).feasible:
            return math.inf
        objective = RobustObjective(BlockLayout.of(self._structure), self._gain)
        return objective.of_channels(loop_norms(plant.user_channels(loop)))

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        objective = RobustObjective(BlockLayout.of(self._structure), self._gain)
        norms = loop_norms(plant.user_channels(loop))
        fields = _analysis_fields(self._problem, objective, self._structure, loop, norms)
        return {**fields, "_regions": ()}

    def _lost(self, plant: Plant, K: Realization, loop: Realization) -> list[str]:
        met = [name for name in _VERDICTS if getattr(self, name) == "met"]
        other = replace(self, **self._rebuilt(plant, K, loop)) if met else self
        return [name.replace("_", " ") for name in met if getattr(other, name) != "met"]

    def _tuned(self) -> tuple[Problem, RobustObjective, Array]:
        """The limits, the objective and the blocks' channel norms, on `_tuned_plant`."""
        objective = RobustObjective(BlockLayout.of(self._structure), self._gain)
        return self._problem, objective, self.robustness.channel_norms

    def _smoothed_objective(self) -> SmoothedObjective:
        problem, objective, norms = self._tuned()
        layout, gamma, plant = objective.layout, self._level, problem.plant
        d = objective.scalings(layout.row_norms(norms), gamma, _TUNED_SLACK)
        smoothed = smoothed_problem(problem) if problem.limits else SmoothedObjective()
        weights = np.zeros((plant.nz, plant.nw + smoothed.initial_states * plant.system.order))
        rows = gamma / (objective.levels(gamma) * d[layout.z])
        weights[: len(layout.z), : len(layout.w)] = np.outer(rows, d[layout.w])
        return replace(smoothed, objective=(PeakCost(weights),))


def robust_result(
    nominal: Problem,
    objective: RobustObjective,
    structure: Structure,
    outcome: Outcome,
    q_bound: float | None,
) -> RobustResult:
    """The result of a search within the limits of ``nominal``, and the user's ``q_bound``."""
    plant, best = nominal.plant, outcome.design()
    loop = plant.close(best.controller) if nominal.limits else plant.loop(best.controller)
    assert loop is not None
    return RobustResult(
        **robust_fields(nominal, objective, structure, outcome, q_bound),
        **_analysis_fields(nominal, objective, structure, loop, best.measurement),
    )


def robust_fields(
    nominal: Problem,
    objective: RobustObjective,
    structure: Structure,
    outcome: Outcome,
    q_bound: float | None,
) -> dict[str, Any]:
    """The fields of a `RobustResult`, apart from `report_fields`."""
    regions, alone = outcome.facts.get("regions"), objective.layout.performance is None
    stability: Outcome | None = outcome if alone else outcome.facts.get("stability")
    info = {**outcome.info, "notes": (*outcome.info["notes"], *nominal.notes)}
    return {
        **loop_fields(nominal.plant, outcome.design().controller),
        **outcome.claims,
        "info": RobustInfo(**info, relaxations=regions.relaxations() if regions else ()),
        "_problem": nominal,
        "_structure": structure,
        "_gain": objective.gain,
        "_q_bound": q_bound,
        "_proved": outcome.whole_bound.value,
        "_stability_bound": stability.whole_bound.value if stability else 0.0,
        "_stabilizable": bool(stability and stability.best and stability.best.value < 1),
        "_regions": regions.regions() if regions else (),
    }


def _analysis_fields(
    nominal: Problem,
    objective: RobustObjective,
    structure: Structure,
    loop: Realization,
    norms: Array,
) -> dict[str, Any]:
    """The fields of a `RobustResult` that describe its loop, whose blocks have these norms."""
    report = assess(PackedSystem(nominal.plant.loop_statespace(loop)), structure, norms)
    return report_fields(report, objective.gain, measure_limits(nominal, loop))


def report_fields(report: Robustness, gain: bool, limits: Measurement) -> dict[str, Any]:
    """The same, for a loop that has been analyzed."""
    goal = Specification(
        name=_objective_name(gain),
        weight=1.0,
        limit=None,
        achieved=(report.worst_case_gain or 0.0) if gain else report.spectral_radius,
        program_value=None,
        met=True,
    )
    table = SpecificationTable((goal, *limits.table()))
    return {"robustness": report, "scalings": report.scalings, "specifications": table}


def _objective_name(gain: bool) -> str:
    return "worst-case gain" if gain else "spectral radius"
