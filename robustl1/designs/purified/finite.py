"""The best affine law over a finite horizon, with limits that hold whatever happens."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.analysis.l1 import ROUND_UP
from robustl1.designs.purified.affine import AffineLaw, check_steps
from robustl1.designs.purified.finite_result import FiniteHorizonResult
from robustl1.designs.purified.tubes import TubeModel, Uncertainty
from robustl1.engines.finite.program import SOLVER_ERROR, drop_refuted_bound, solve_checked
from robustl1.errors import InfeasibleError, OptionError, PlantError, SolverError
from robustl1.results import Info, search_fields
from robustl1.runtime.arrays import real_values
from robustl1.runtime.search import Search
from robustl1.solvers.backend import check_solver
from robustl1.systems.channels import Channels, channel_indices
from robustl1.systems.generalized import Partition
from robustl1.systems.realization import Array

_GROUPS = "state_limits", "control_limits", "error_limits"
# By how much rounding errors may exceed a limit, relative to its size.
_SLACK = 1e-7


@dataclass
class _Found:
    """What a search has so far."""

    law: AffineLaw | None = None
    solver: str = "clarabel"
    program_value: float | None = None


class FiniteHorizonDesign:
    """The affine law with the least worst-case error, for a time-varying plant.

    The limits hold for every initial state and disturbance in their boxes. A box or a limit is a
    number ``r`` for ``(-r, r)``, or ``(lower, upper)``. Each side is a number, one number a signal,
    or an array with one row a signal and one column a step. A side of a limit may be ``None``.

    Parameters
    ----------
    steps : list of StateSpace
        The plant at each time step, with inputs ``[w, u]``, outputs ``[z, y]`` and one state for
        all steps. If its only outputs are ``y``, the errors ``z`` are its states.
    nmeas, ncon : int, str or list of str, optional
        The measurements and the controls. A `GeneralizedPlant` knows them.
    initial_state, disturbance : float or (lower, upper)
        The boxes in which ``x(0)`` and each ``w(t)`` lie.
    state_limits, control_limits, error_limits : float or (lower, upper), optional
        The limits on ``x``, ``u`` and ``z``. Those on ``x`` have one more column than there are
        steps, for the final state.
    minimize : str, int, slice or list of them, optional
        The errors whose largest size is minimized. The default is all of them.
    dt : float, optional
        The period at which to sample continuous steps.

    Examples
    --------
    An integrator whose actuator fades:

    >>> import control as ct
    >>> import robustl1 as rl
    >>> steps = [ct.ss(1, [[1, 1 - 0.1 * t]], 1, 0, 1) for t in range(6)]
    >>> design = rl.FiniteHorizonDesign(steps, 1, 1, disturbance=(0, 1), control_limits=0.8)
    >>> result = design.solve()
    >>> result.status, bool(abs(result.controls).max() <= 0.8 + 1e-6)
    ('optimal', True)
    """

    def __init__(
        self,
        steps: Sequence[Any],
        nmeas: Partition = None,
        ncon: Partition = None,
        *,
        initial_state: Any = 0.0,
        disturbance: Any = 1.0,
        state_limits: Any = None,
        control_limits: Any = None,
        error_limits: Any = None,
        minimize: Channels = None,
        dt: float | None = None,
    ) -> None:
        self._steps = check_steps(steps, nmeas, ncon, dt)
        first, count = self._steps[0], len(self._steps)
        if (n := first.system.order) == 0:
            raise PlantError("steps have no states. Pass StateSpace systems with at least one.")
        self._box = Uncertainty.of(
            _check_box("initial_state", initial_state, (n, 1), False)[:, :, 0],
            _check_box("disturbance", disturbance, (first.nw, count), False),
        )
        shapes = (n, count + 1), (first.ncon, count), (first.nz, count)
        given = zip(_GROUPS, (state_limits, control_limits, error_limits), shapes, strict=True)
        self._limits = tuple(_check_box(*arguments, True) for arguments in given)
        self._scales = [_signal_sizes(limits) for limits in self._limits]
        self._minimized = np.zeros((first.nz, count), dtype=bool)
        self._minimized[channel_indices(minimize, first.z_names, "minimize")] = True

    def solve(
        self, *, tol: float = 1e-2, time_limit: float = 60, solver: str | None = None
    ) -> FiniteHorizonResult:
        """Solve the linear program, and measure the law that it gives.

        Parameters
        ----------
        tol : float
            The gap up to which the result counts as optimal.
        time_limit : float
            Seconds. Then the idle law ``u = 0`` is returned, if it keeps the limits.
        solver : {"clarabel", "highs", "mosek"}, optional
            The solver of the linear program.

        Returns
        -------
        FiniteHorizonResult

        Raises
        ------
        InfeasibleError
            If no affine law keeps the limits. It names them, and says how far they must move.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> design = rl.FiniteHorizonDesign([ct.ss(1, [[1, 1]], 1, 0, 1)] * 4, 1, 1, disturbance=2)
        >>> round(design.solve(solver="highs").gamma, 4)
        2.0
        """
        search = Search("FiniteHorizonDesign", tol=tol, time_limit=time_limit, progress=False)
        solver, found = check_solver(solver), _Found()
        with search:
            self._search(solver, search, found)
        if found.law is None:
            remedy = "Raise time_limit" if search.stopped else "Loosen them, or use fewer steps"
            raise SolverError(f"No law could be verified to keep the limits. {remedy}.")
        drop_refuted_bound(search)
        states, controls, errors = self._box.ranges(found.law)
        return FiniteHorizonResult(
            law=found.law,
            gamma=search.upper,
            lower_bound=min(search.lower, search.upper),
            states=states,
            controls=controls,
            errors=errors,
            status=search.status("feasible"),
            info=Info(
                method="linear program",
                solver=found.solver,
                program_value=found.program_value,
                horizon=len(self._steps),
                **search_fields(search),
            ),
            _limits=self._limits,
        )

    def _consider(self, law: AffineLaw, search: Search, found: _Found) -> float:
        """Keep a law if it is the best that holds the limits, and return its largest excess."""
        ranges, sides = self._box.ranges(law), np.array([-1, 1])[:, None, None]
        excess = max(
            float((sides * (reached - limit) / scale).max())
            for reached, limit, scale in zip(ranges, self._limits, self._scales, strict=True)
        )
        gamma = np.abs(ranges[2] * self._minimized).max() * ROUND_UP
        if excess <= _SLACK and gamma < search.upper:
            found.law = law
            search.record(upper=gamma)
        return excess

    def _search(self, solver: str | None, search: Search, found: _Found) -> None:
        import cvxpy as cp

        idle = AffineLaw(self._steps, h=0, H=0)
        self._consider(idle, search, found)
        # The first errors of the idle plant are of about the size that a law must leave.
        sizes = np.abs(self._box.ranges(idle)[2] * self._minimized).max(axis=(0, 1))
        unit = float(np.median(sizes[sizes > 0][:5])) if sizes.any() else 1.0
        search.floor, margin = 1e-6 * unit, 0.0
        for _ in range(6):
            model = TubeModel(self._steps, self._box, unit)
            excesses, (nominal, radii) = self._excesses(model), model.spread(2, self._minimized)
            # The initial state is beyond a law's reach, so its limits get no margin.
            limits = [e <= -margin * (steps > 0 if k == 0 else 1) for k, e, _, steps in excesses]
            objective = cp.Minimize(cp.max(cp.abs(nominal) + radii) / unit)
            program = cp.Problem(objective, [*model.constraints, *limits])
            found.solver, outcome = solve_checked(program, solver, search)
            if outcome == "infeasible":
                if margin == 0 and found.law is None:
                    raise self._conflict(model, excesses, solver, search)
                return
            value = unit * float(program.value)
            excess = min((self._consider(law, search, found) for law in model.laws()), default=1.0)
            if value > 100 * unit:  # a solver's tolerances mean little at such sizes
                unit = value
                continue
            if margin == 0:
                found.program_value = value
                search.record(lower=value - SOLVER_ERROR[outcome] * max(value, unit))
            if not _SLACK < excess < 0.1:
                return
            margin = 3 * (margin + excess)

    def _excesses(self, model: TubeModel) -> list[tuple[int, Any, Array, Array]]:
        """For each side of a group that has limits: by how much each is exceeded, and where."""
        import cvxpy as cp

        found = []
        for group, (limits, scales) in enumerate(zip(self._limits, self._scales, strict=True)):
            limited = np.isfinite(limits[0]) | np.isfinite(limits[1])
            if not limited.any():
                continue
            nominal, radii = model.spread(group, limited)
            steps, rows = np.nonzero(limited.T)
            for sign, bounds in zip((-1, 1), limits[:, rows, steps], strict=True):
                if (k := np.flatnonzero(np.isfinite(bounds))).size:
                    excess = sign * (nominal[k] - bounds[k]) + radii[k]
                    found.append(
                        (group, cp.multiply(1 / scales[rows[k], 0], excess), rows[k], steps[k])
                    )
        return found

    def _conflict(
        self, model: TubeModel, excesses: list[Any], solver: str | None, search: Search
    ) -> InfeasibleError:
        import cvxpy as cp

        stretch = cp.Variable()
        limits = [excess <= stretch for _, excess, _, _ in excesses]
        solve_checked(
            cp.Problem(cp.Minimize(stretch), [*model.constraints, *limits]), solver, search
        )
        first = self._steps[0]
        names = first.states, first.inputs[first.nw :], first.z_names
        pressed: dict[tuple[int, int], set[int]] = {}
        for (group, _, rows, steps), limit in zip(excesses, limits, strict=True):
            for k in np.flatnonzero(np.atleast_1d(limit.dual_value) > 1e-5):
                pressed.setdefault((group, int(rows[k])), set()).add(int(steps[k]))
        needed = float(np.asarray(stretch.value)) * 1.001 + _SLACK
        listed = [
            f"{_GROUPS[group]} on {names[group][row]} ({_describe(steps)}) by "
            f"{needed * self._scales[group][row, 0]:.4g}"
            for (group, row), steps in pressed.items()
        ]
        return InfeasibleError(
            "No affine law keeps the limits for every initial_state and disturbance. Those in "
            f"conflict must move outward: {'; '.join(listed)}. It is enough to move every limit "
            f"by {100 * needed:.4g}% of its signal's largest one."
        )


def _describe(steps: set[int]) -> str:
    return f"step {min(steps)}" if len(steps) == 1 else f"steps {min(steps)} to {max(steps)}"


def _signal_sizes(limits: Array) -> Array:
    """The largest finite limit of each signal, as a column; 1 if there is none."""
    sizes = np.where(np.isfinite(limits), np.abs(limits), 0.0).max(axis=(0, 2))
    return np.where(sizes > 0, sizes, 1.0)[:, None]


def _check_box(name: str, box: Any, shape: tuple[int, int], open_sides: bool) -> Array:
    """A box as (2, signals, time)."""
    if box is None and open_sides:
        box = None, None
    elif not isinstance(box, Sequence | np.ndarray):
        radius = real_values(name, box, (), minimum=0.0, infinite=open_sides)
        box = -radius, radius
    if len(box) != 2:
        raise OptionError(f"{name} must be a number r for (-r, r), or (lower, upper), not {box!r}.")
    sides = []
    for side, free in zip(box, (-np.inf, np.inf), strict=True):
        values = real_values(name, free if side is None else side, infinite=open_sides)
        values = values[:, None] if values.shape == shape[:1] else values
        sides.append(real_values(name, values, shape, infinite=open_sides))
    if (empty := (sides[0] > sides[1]) | (sides[0] == np.inf) | (sides[1] == -np.inf)).any():
        row, step = np.argwhere(empty)[0]
        raise OptionError(
            f"{name} is empty for signal {row} at step {step}. Pass (lower, upper) with "
            "lower <= upper."
        )
    return np.array(sides)
