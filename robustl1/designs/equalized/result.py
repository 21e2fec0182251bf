"""The result of an equalized design, and the search that ends in one."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import ClassVar

from robustl1.analysis.l1 import peak_gain
from robustl1.designs.reduction import ReducibleResult
from robustl1.engines.equalized.polytope import Polytope
from robustl1.engines.equalized.synthesis import Synthesis, lowest_order
from robustl1.errors import InfeasibleError, SolverError
from robustl1.results import Info, loop_fields, search_fields
from robustl1.runtime import options
from robustl1.runtime.search import Search
from robustl1.search import Driver
from robustl1.systems.modes import minimal

_MIXES = {"matrices": "state-space matrices", "coefficients": "transfer-function coefficients"}
# How far beyond the plant's order, and for how many seconds, to look for one that works.
_FARTHEST = 128
_PATIENCE = 10.0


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
    covers : tuple of {"matrices", "coefficients"}
        The polytopes on which ``gamma`` is guaranteed: that of the vertices' state-space
        matrices, and that of their numerators over the characteristic polynomial.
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
        if self.covers:
            mixes = " or ".join(_MIXES[name] for name in self.covers)
            return f"gamma holds for every convex combination of the vertices' {mixes}"
        return (
            "gamma is proved at the vertices only, because the loop's numerator is not affine "
            "between them; the loop is stable for every convex combination of the coefficients "
            "from u to y"
        )

    def _details(self) -> list[tuple[str, str]]:
        count = len(self.vertex_levels)
        vertices = [("vertices", f"{count}; {self.guarantee}")] * (count > 1)
        return [("l1 norm", f"{self.l1_norm:.6g}"), *vertices]

    def _reduce(self, driver: Driver, order: int | None, target: float) -> EqualizedResult:
        search = Search("reduce", tol=driver.tol, time_limit=driver.budget.seconds, progress=None)
        search.floor = self.info.floor
        polytope, solver = self._polytope, self._solver
        if order is not None:
            return solve_order(polytope, order, solver, search)
        found = _lowest(polytope, solver, search, target, -1, self.controller.nstates)
        if found is None:
            note = "No smaller controller was found within tol."
            return replace(self, info=replace(self.info, notes=(*self.info.notes, note)))
        search.record(lower=found.lower_bound, upper=found.level)
        return _result(found, search)


def try_order(
    polytope: Polytope, order: int, solver: str | None, search: Search
) -> EqualizedResult | None:
    """The design at one order, or ``None`` if none was found."""
    synthesis = Synthesis(polytope, order, solver, search)
    search.floor = synthesis.floor
    with search:
        synthesis.run(search.record)
    return None if synthesis.best is None else _result(synthesis, search)


def solve_order(
    polytope: Polytope, order: int, solver: str | None, search: Search
) -> EqualizedResult:
    """The design at one order, or an error that names the lowest order that works."""
    if (result := try_order(polytope, order, solver, search)) is not None:
        return result
    if search.stopped:
        raise SolverError(
            f"The search at order={order} was cut short before it had found a controller. "
            "Raise time_limit, or lower order."
        )
    most = max(order, polytope.degree) + _FARTHEST
    while 8 * polytope.entries(most) > options.MAX_ENTRIES:
        most -= 1
    search.time_limit = min(search.time_limit, search.elapsed + _PATIENCE)
    found = _lowest(polytope, solver, search, float("inf"), order, None, most)
    several = len(polytope.vertices) > 1
    where = " at every vertex" * several
    problem = f"order={order}: no controller with a finite equalized level{where} was found."
    if found is not None:
        proved = ", of those that there was time for," * bool(search.stopped)
        raise InfeasibleError(
            f"{problem} The lowest order that works{proved} is {found.order}, with level "
            f"{found.level:.6g}. Pass order={found.order} or more."
        )
    reach = (
        f"at a higher order within {search.elapsed:.2g} s"
        if search.stopped
        else f"up to order {most}"
    )
    remedy = (
        "The vertices may be too far apart for one controller: bring them closer."
        if several
        else "Many slow poles do this: sample more slowly, or use L1Design and then reduce."
    )
    raise InfeasibleError(f"{problem} Nor was one found {reach}. {remedy}")


def _lowest(
    polytope: Polytope,
    solver: str | None,
    search: Search,
    target: float,
    failed: int,
    works: int | None,
    most: int = 0,
) -> Synthesis | None:
    """The design of the lowest order, above ``failed``, whose level is within ``target``."""
    found: list[Synthesis] = []

    def attempt(order: int) -> bool:
        synthesis = Synthesis(polytope, order, solver, search)
        with contextlib.suppress(SolverError):
            synthesis.run()
        good = synthesis.best is not None and synthesis.level <= target
        found.extend([synthesis] * good)
        return good

    with search:
        lowest_order(attempt, failed, works, most)
    return found[-1] if found else None


def _result(synthesis: Synthesis, search: Search) -> EqualizedResult:
    assert synthesis.best is not None
    polytope, K, levels = synthesis.polytope, synthesis.best.K, synthesis.best.levels
    # Both numbers are upper bounds on an l1 norm, and they agree to rounding for an FIR loop.
    l1_norm = max(
        min(peak_gain(plant.system.lft(K)), level)
        for plant, level in zip(polytope.vertices, levels, strict=True)
    )
    worst = polytope.vertices[levels.index(max(levels))]
    notes = []
    if len(levels) == 1 and minimal(worst.system, True).order < worst.system.order:
        notes.append("P has hidden modes, which count in the level. control.minreal removes them.")
    info = Info(
        method="linear program",
        solver=", ".join(dict.fromkeys(synthesis.program.answered)),
        iterations=len(synthesis.program.answered),
        program_value=synthesis.program_value,
        notes=tuple(notes),
        **search_fields(search),
    )
    return EqualizedResult(
        **loop_fields(worst, K),
        gamma=max(levels),
        lower_bound=min(synthesis.lower_bound, max(levels)),
        bound_scope="order",
        status=search.status(),
        info=info,
        l1_norm=l1_norm,
        vertex_levels=levels,
        covers=polytope.covered,
        _polytope=polytope,
        _solver=synthesis.solver,
    )
