"""The options of ``solve`` that shape a finite program."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.certificates.bound import Scope
from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.solvers.backend import check_solver
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array

# The searches square q_bound, which must stay far from overflow.
_HUGE = 1e100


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
        q_bound=None if q_bound is None else options.positive("q_bound", q_bound, below=_HUGE),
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


def program_scope(chosen: ProgramOptions) -> Scope:
    """The controllers that the options ask about. A horizon alone rules none out."""
    if chosen.taps is None:
        return Scope(chosen.q_bound)
    bounded = chosen.q_bound is not None or chosen.tap_bounds is not None
    return Scope(chosen.q_bound, f"Q of {chosen.taps} taps" + " within its bounds" * bounded)
