"""All controllers that meet an H-infinity level."""

from functools import partial
from typing import Any

import control as ct
import numpy as np

from robustl1.analysis.frequency import frequency_peak
from robustl1.engines.riccati import Level, RiccatiProblem, hinf_score, parameterize
from robustl1.errors import PlantError, SolverError
from robustl1.runtime import options
from robustl1.search import Driver
from robustl1.systems.channels import signal_names
from robustl1.systems.convert import common_time_base, realize, to_statespace
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Realization

# Seconds for finding the best level, which only the message of an error needs.
_PATIENCE = 60.0


def find_generator(plant: Plant, level: Level, driver: Driver) -> tuple[Realization, list[str]]:
    """The generator of the controllers that meet a level, and notes on it."""
    problem = RiccatiProblem(plant)
    verify = partial(hinf_score, plant, limit=level.gamma)
    origin = driver.run(partial(parameterize, problem, level), verify).design().origin
    return origin.generator, problem.notes(origin.added)


class HinfParameterization:
    """All controllers that keep the H-infinity norm of the loop below ``gamma``.

    They are ``generator.lft(Q)``, for the stable systems ``Q`` with a norm below ``gamma``. A
    singular plant is regularized, and ``notes`` says so: each of these controllers still meets
    ``gamma``, but a few others do too.

    Parameters
    ----------
    P : StateSpace, TransferFunction or UncertainModel
        A continuous or discrete plant with inputs ``[w, u]`` and outputs ``[z, y]``. Any ``D``.
    nmeas, ncon : int, str or list of str, optional
        The measurements and the controls. A `GeneralizedPlant` knows them.
    gamma : float
        The level.

    Attributes
    ----------
    gamma : float
        The level, and the radius of the ball of ``Q``.
    notes : tuple of str
        What was done to a singular or non-minimal plant.

    Raises
    ------
    InfeasibleError
        If ``gamma`` is proved to be out of reach. The message gives the best level that is not.
    SolverError
        If ``gamma`` was not reached, without such a proof.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P = rl.augw(ct.tf(1, [1, -1]), ct.tf([0.5, 1], [1, 0.1]), 0.2)
    >>> controllers = rl.HinfParameterization(P, gamma=2.0)
    >>> K = controllers.controller(rl.random_stable_system(3, gamma=2.0, seed=0))
    >>> rl.hinfnorm(P.lft(K)) < 2.0
    True
    """

    def __init__(
        self, P: Any, nmeas: Partition = None, ncon: Partition = None, *, gamma: float
    ) -> None:
        self.gamma = options.positive("gamma", gamma)
        self._plant = check_plant(P, nmeas, ncon, allow_continuous=True)
        driver = Driver("HinfParameterization", tol=1e-2, time_limit=_PATIENCE, progress=False)
        self._generator, notes = find_generator(self._plant, Level(self.gamma), driver)
        self.notes = tuple(notes)

    @property
    def generator(self) -> ct.StateSpace:
        """The system from ``[y, Q_out]`` to ``[u, Q_in]`` around which ``Q`` is closed."""
        plant = self._plant
        inputs = [*plant.outputs[plant.nz :], *signal_names("Q_out", plant.ncon)]
        outputs = [*plant.inputs[plant.nw :], *signal_names("Q_in", plant.nmeas)]
        rows = np.append(plant.units.controls, np.ones(plant.nmeas))
        cols = np.append(1 / plant.units.sensors, np.ones(plant.ncon))
        return to_statespace(self._generator.scaled(rows, cols), plant.dt, inputs, outputs)

    def controller(self, Q: Any = None) -> ct.StateSpace:
        """Make the controller of one parameter, and check that it stabilizes the plant.

        Parameters
        ----------
        Q : system, number or matrix, optional
            Stable, with ``ncon`` outputs, ``nmeas`` inputs and a norm below ``gamma``. The default
            is zero, which gives the central controller.

        Returns
        -------
        StateSpace

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> P = rl.augw(ct.tf(1, [1, -1]), ct.tf([0.5, 1], [1, 0.1]), 0.2)
        >>> rl.HinfParameterization(P, gamma=2.0).controller().nstates
        2
        """
        plant = self._plant
        Q = [[0.0] * plant.nmeas] * plant.ncon if Q is None else Q
        parameter = realize(Q, "Q")
        common_time_base({"P": plant.generalized(), "Q": Q})
        if parameter.shape != (plant.ncon, plant.nmeas):
            raise PlantError(
                f"Q has {parameter.shape[0]} output(s) and {parameter.shape[1]} input(s). Give it "
                f"the size of the controller, {plant.ncon} by {plant.nmeas}."
            )
        if not parameter.is_stable(plant.discrete):
            raise PlantError("Q is unstable, so its loop would be too. Pass a stable system.")
        if (norm := frequency_peak(parameter, plant.discrete)[0]) >= self.gamma:
            raise PlantError(f"Q has a norm of {norm:.6g}. Scale it below gamma={self.gamma:g}.")
        K = controller_of(self._generator, parameter)
        if K is None or plant.close(K) is None:
            raise SolverError(
                "The controller of this Q is improper, or too ill-conditioned to stabilize P. "
                "Scale Q down a little, or raise gamma."
            )
        return plant.controller_statespace(K)


def controller_of(M: Realization, Q: Realization) -> Realization | None:
    """``lft(M, Q)``, or ``None`` if that is not well posed."""
    try:
        return M.lft(Q)
    except np.linalg.LinAlgError:
        return None
