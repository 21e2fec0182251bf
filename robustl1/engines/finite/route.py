"""The entry to the conic programs, for designs that search over all controllers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.engines.finite.bounded import BoundedProblem
from robustl1.engines.finite.fixed import solve_fixed, solve_horizon
from robustl1.engines.finite.growth import Growth
from robustl1.engines.finite.loops import Family
from robustl1.engines.finite.model import Layout
from robustl1.engines.finite.outcome import ConicOutcome
from robustl1.engines.parameter import natural_size
from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.runtime.search import Search
from robustl1.solvers.backend import check_solver
from robustl1.specifications.problem import Problem
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array
from robustl1.systems.youla import plain_youla

# Samples after which a bound for all controllers is given up, if it is still 0.
_PATIENCE = 200


@dataclass(frozen=True)
class ProgramOptions:
    """The checked options of ``solve`` that shape a finite program."""

    taps: int | None = None
    horizon: int | None = None
    q_bound: float | None = None
    tap_bounds: tuple[Array, Array] | None = None
    solver: str | None = None


def check_program_options(
    plant: Plant, *, taps: Any, horizon: Any, q_bound: Any, tap_bounds: Any, solver: Any
) -> ProgramOptions:
    """Check the options of a finite program; each may be ``None``."""
    taps = None if taps is None else options.count("taps", taps)
    if taps is not None:
        size = float(plant.ncon * plant.nmeas * taps) ** 2
        options.within_size_limit(
            f"A program with taps={taps}", size, "Lower taps, or leave it out."
        )
    return ProgramOptions(
        taps=taps,
        horizon=None if horizon is None else options.count("horizon", horizon),
        q_bound=None if q_bound is None else options.positive("q_bound", q_bound),
        tap_bounds=None if tap_bounds is None else _check_tap_bounds(tap_bounds, plant, taps),
        solver=check_solver(solver),
    )


def _check_tap_bounds(bounds: Any, plant: Plant, taps: int | None) -> tuple[Array, Array]:
    if taps is None:
        raise OptionError("tap_bounds bounds the taps of a finite Q. Pass taps as well.")
    shape = plant.ncon, plant.nmeas, taps
    try:
        lower, upper = (
            np.broadcast_to(np.asarray(free if given is None else given, dtype=float), shape)
            for given, free in zip(bounds, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise OptionError(
            "tap_bounds must be (lower, upper), each None, a number, or an array that broadcasts "
            f"to (ncon, nmeas, taps) = {shape}, not {bounds!r}."
        ) from None
    if (empty := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        where = tuple(int(i) for i in np.argwhere(empty)[0])
        raise OptionError(
            f"tap_bounds leave no value for the tap {list(where)}: its bounds are "
            f"{lower[where]:g} and {upper[where]:g}. Pass (lower, upper) with lower <= upper."
        )
    return lower, upper


def solve_conic(
    problem: Problem, chosen: ProgramOptions, search: Search, outcome: ConicOutcome
) -> None:
    """Solve a problem within ``with search``, filling in the outcome on the way."""
    if chosen.taps is None and chosen.horizon is None:
        _solve_unsized(problem, chosen, search, outcome)
        return
    family = Family(plain_youla(problem.exposed))
    layout = Layout(
        taps=chosen.taps or 0,
        horizon=chosen.horizon,
        q_bound=chosen.q_bound,
        tap_bounds=chosen.tap_bounds,
    )
    if chosen.taps is None:
        solve_horizon(problem, family, layout, chosen.solver, search, outcome)
    else:
        who = f"no Q of {chosen.taps} taps" + " within its bounds" * layout.bounded
        solve_fixed(problem, family, layout, chosen.solver, search, outcome, who)


def _solve_unsized(
    problem: Problem, chosen: ProgramOptions, search: Search, outcome: ConicOutcome
) -> None:
    youla, q_bound, for_all = plain_youla(problem.exposed), chosen.q_bound, math.inf
    if q_bound is None:
        growth = Growth(problem, chosen.solver, search, outcome)
        growth.first_design()
        complete = growth.family.youla.is_inner
        growth.close_gap(_PATIENCE if complete else _PATIENCE // 4)
        if growth.converging or search.closed or outcome.controller is None:
            growth.compress()
            return
        size = 1.5 * peak_gain(youla.parameter(outcome.controller))
        size = max(size, natural_size(youla, youla.h2_norm))  # less would cover next to nothing
        q_bound, for_all = float(f"{size:.2g}"), search.lower
        cause = "the gains leave part of Q unseen" if complete else "of zeros on the unit circle"
        outcome.notes.append(
            f"The bound for all controllers stops at {for_all:.6g}, because {cause}. The one given "
            f"is for |Q|_1 <= {q_bound:g}; pass q_bound to choose another."
        )
    outcome.scope, outcome.q_bound = "q_bound", q_bound
    try:
        growth = Growth(BoundedProblem.of(problem, youla, q_bound), chosen.solver, search, outcome)
        growth.first_design()
        growth.close_gap()
        growth.compress()
    finally:
        if search.lower == for_all:  # the narrower scope has gained nothing
            outcome.scope, outcome.q_bound = "all", None
            outcome.notes.pop()
