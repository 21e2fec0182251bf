"""The result of an equalized design, and the search that ends in one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from robustl1.analysis.between_samples import BetweenSamples, whole_peak
from robustl1.analysis.l1 import peak_gain
from robustl1.designs.equalized.ranges import covers_ranges
from robustl1.designs.reduction import ReducibleResult
from robustl1.engines.equalized import Polytope, design_or_explain, lowest_order, order_scope
from robustl1.errors import InfeasibleError, SolverError
from robustl1.models.corners import corner_values, describe_values
from robustl1.results import Info, loop_fields
from robustl1.search import Driver, Engine, Outcome, Standing
from robustl1.systems.continuous import ContinuousPlant
from robustl1.systems.convert import realize
from robustl1.systems.modes import minimal

_MIXES = {"matrices": "state-space matrices", "coefficients": "transfer-function coefficients"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EqualizedResult(ReducibleResult):
    """A `Result` whose ``gamma`` is the equalized level.

    With several vertices, ``plant`` and ``closed_loop`` are those of the vertex with the highest
    level. `reduce` solves the problem again at lower orders, so its answer is optimal too.

    Attributes
    ----------
    l1_norm : float
        The peak-to-peak gain from rest, at the vertex where it is largest. At most ``gamma``.
    vertex_levels : tuple of float
        The equalized level at each vertex.
    covers : tuple of {"ranges", "matrices", "coefficients"}
        Where ``gamma`` is guaranteed: on the whole ranges of an `UncertainModel`, on the polytope
        of the vertices' state-space matrices, and on that of their numerators over the
        characteristic polynomial. Sampling bends those two, so they never cover continuous
        vertices whose ``A`` differ.
    guarantee : str
        What holds between the vertices, in words.

    Examples
    --------
    >>> import robustl1 as rl
    >>> result = rl.EqualizedDesign(rl.examples.third_order(), order=4).solve()
    >>> round(result.gamma, 4), round(result.l1_norm, 4)
    (3.4219, 3.4219)
    """

    _title: ClassVar[str] = "EqualizedDesign"
    _objective: ClassVar[str] = "equalized level"

    l1_norm: float
    vertex_levels: tuple[float, ...]
    covers: tuple[str, ...]
    _polytope: Polytope
    _solver: str | None

    @property
    def guarantee(self) -> str:
        """What holds between the vertices."""
        if len(self.vertex_levels) == 1:
            return "gamma holds for the one plant given"
        if (model := self._polytope.model) is not None:
            ranges = ", ".join(
                f"{n} in [{p.range[0]:.9g}, {p.range[1]:.9g}]" for n, p in model.parameters.items()
            )
            if "ranges" in self.covers:
                return f"gamma holds at the samples for all {ranges}"
            return (
                f"gamma and stability are proved only at the corners of {ranges}, because the "
                "plants between them are no mix of theirs; search those with rl.worst_case"
            )
        if not self._polytope.samples_mix:
            mixes = " or ".join(_MIXES[name] for name in self._polytope.covered)
            return (
                "gamma is proved at the vertices"
                + f", and for convex combinations of their sampled {mixes}" * bool(mixes)
                + "; a continuous plant between them samples to no such combination, so not even "
                "its stability is proved (RobustL1BB with dt= proves that)"
            )
        if self.covers:
            mixes = " or ".join(_MIXES[name] for name in self.covers)
            return f"gamma holds for every convex combination of the vertices' {mixes}"
        return (
            "gamma is proved at the vertices only, because the loop's numerator is not affine "
            "between them; the loop is stable for every convex combination of the coefficients "
            "from u to y"
        )

    @property
    def vertex_values(self) -> list[dict[str, float]]:
        """The parameters of an `UncertainModel` at each vertex. Empty for other plants."""
        return corner_values(self._polytope.model) if self._polytope.model else []

    def _details(self) -> list[tuple[str, str]]:
        count = len(self.vertex_levels)
        vertices = [("vertices", f"{count}; {self.guarantee}")] * (count > 1)
        if self.vertex_values:
            worst = self.vertex_values[self.vertex_levels.index(max(self.vertex_levels))]
            vertices.append(("worst vertex", describe_values(worst)))
        return [("l1 norm", f"{self.l1_norm:.6g}"), *vertices]

    def _measure_between(self, plant: ContinuousPlant) -> BetweenSamples | None:
        vertices, K = self._polytope.vertices, realize(self.controller)
        if any(vertex.continuous is None for vertex in vertices):
            return None
        found = [whole_peak(vertex, K, self.gamma, "Sample faster.") for vertex in vertices]
        return max(found, key=lambda one: one.value)

    def _reduce(self, driver: Driver, order: int | None, target: float) -> EqualizedResult:
        polytope, solver = self._polytope, self._solver
        if order is not None:
            outcome = solve_order(polytope, order, solver, driver)
            if outcome.best is None and isinstance(outcome.failure, SolverError):
                raise InfeasibleError(*outcome.failure.args, proved=False)
            return equalized_result(polytope, solver, outcome)

        def engine(standing: Standing) -> Engine[None]:
            works, budget = self.controller.nstates, standing.budget
            yield from lowest_order(
                polytope, solver, target, -1, works, tol=driver.tol, budget=budget
            )

        found = driver.run(engine, polytope.verify).facts.get("lowest")
        if found is None:
            note = "No smaller controller was found within tol."
            return replace(self, info=replace(self.info, notes=(*self.info.notes, note)))
        result = equalized_result(polytope, solver, found)
        return replace(result, info=replace(result.info, seconds=driver.budget.elapsed))


def solve_order(polytope: Polytope, order: int, solver: str | None, driver: Driver) -> Outcome:
    """The search at one order. If it finds nothing, its failure names an order that works."""
    engine = partial(design_or_explain, polytope, order, solver)
    outcome = driver.run(engine, polytope.verify, order_scope(order))
    if (
        outcome.best is None
        and outcome.stopped == "time_limit"
        and isinstance(outcome.failure, SolverError)
    ):
        raise SolverError(
            f"The search at order={order} was cut short before it had found a controller. "
            "Raise time_limit, or lower order."
        )
    return outcome


def equalized_result(polytope: Polytope, solver: str | None, outcome: Outcome) -> EqualizedResult:
    """The result of a search, or else its failure."""
    best = outcome.design()
    loops, levels = best.measurement
    worst, notes = polytope.vertices[levels.index(best.value)], outcome.info["notes"]
    if len(levels) == 1 and minimal(worst.system, True).order < worst.system.order:
        notes += ("P has hidden modes, which count in the level. control.minreal removes them.",)
    covers = polytope.covered if polytope.samples_mix else ()
    if covers_ranges(polytope, worst.user_controller(best.controller)):
        covers = ("ranges", *covers)
    return EqualizedResult(
        **loop_fields(worst, best.controller),
        **outcome.claims,
        info=replace(Info(**outcome.info), notes=notes),
        # Both numbers are upper bounds on an l1 norm, and they agree to rounding for an FIR loop.
        l1_norm=max(map(min, map(peak_gain, loops), levels)),
        vertex_levels=levels,
        covers=covers,
        _polytope=polytope,
        _solver=solver,
    )
