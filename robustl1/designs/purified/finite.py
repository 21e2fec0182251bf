"""The best affine law over a finite horizon, with limits that hold whatever happens."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robustl1.designs.purified.affine import AffineLaw, check_steps
from robustl1.designs.purified.finite_result import FiniteHorizonResult
from robustl1.engines.tubes import GROUPS, SLACK, BoxCases, TubeProblem, best_affine_law
from robustl1.errors import OptionError, PlantError
from robustl1.results import Info
from robustl1.runtime.arrays import real_values
from robustl1.runtime.parallel import one_blas_thread
from robustl1.search import Candidate, Driver, Score
from robustl1.solvers.backend import check_solver
from robustl1.systems.channels import Channels, channel_indices
from robustl1.systems.generalized import Partition
from robustl1.systems.realization import Array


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
        plants = check_steps(steps, nmeas, ncon, dt)
        first, count = plants[0], len(plants)
        self._notes = dict.fromkeys(note for plant in plants for note in plant.notes)
        if (n := first.system.order) == 0:
            raise PlantError("steps have no states. Pass StateSpace systems with at least one.")
        self._boxes = (
            _check_box("initial_state", initial_state, (n, 1), False)[:, :, 0],
            _check_box("disturbance", disturbance, (first.nw, count), False),
        )
        shapes = (n, count + 1), (first.ncon, count), (first.nz, count)
        given = zip(GROUPS, (state_limits, control_limits, error_limits), shapes, strict=True)
        self._limits = tuple(_check_box(*arguments, True) for arguments in given)
        minimized = np.zeros((first.nz, count), dtype=bool)
        minimized[channel_indices(minimize, first.z_names, "minimize")] = True
        self._problem = TubeProblem.of(plants, BoxCases.of(*self._boxes), self._limits, minimized)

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
            If it is proved that no affine law keeps the limits. It names them, and says how far
            they must move.
        SolverError
            If no such law was found, without that proof.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> design = rl.FiniteHorizonDesign([ct.ss(1, [[1, 1]], 1, 0, 1)] * 4, 1, 1, disturbance=2)
        >>> round(design.solve(solver="highs").gamma, 4)
        2.0
        """
        driver = Driver("FiniteHorizonDesign", tol=tol, time_limit=time_limit, progress=False)
        engine = partial(best_affine_law, self._problem, check_solver(solver))
        with one_blas_thread():
            outcome = driver.run(engine, self._score)
        design, info = outcome.design(), Info(**outcome.info)
        states, controls, errors = self._problem.in_user_units(design.measurement.ranges)
        return FiniteHorizonResult(
            law=AffineLaw._of(self._problem.steps, design.controller),
            gamma=design.value,
            lower_bound=outcome.bound.value,
            states=states,
            controls=controls,
            errors=errors,
            status=outcome.status,
            info=replace(info, notes=(*self._notes, *info.notes)),
            _limits=self._limits,
            _slacks=tuple(
                SLACK * s for s in self._problem.in_user_units(self._problem.limit_sizes)
            ),
            _boxes=self._boxes,
            _minimized=self._problem.minimized,
        )

    def _score(self, candidate: Candidate) -> Score | None:
        """Measure gains, unless they make no `AffineLaw` in finite numbers."""
        try:
            with np.errstate(all="ignore"):
                AffineLaw._of(self._problem.steps, candidate.controller)
                return self._problem.score(candidate.controller)
        except (OptionError, PlantError, np.linalg.LinAlgError):
            return None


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
