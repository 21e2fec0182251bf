"""`hinfsyn`, `mixsyn` and `h2syn`."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from robustl1.engines.riccati.problem import RiccatiProblem
from robustl1.engines.riccati.search import H2Synthesis, HinfSynthesis
from robustl1.errors import InfeasibleError, RobustL1Warning
from robustl1.results import Info, Plotter, Result, loop_fields, search_fields
from robustl1.runtime import options
from robustl1.runtime.search import Search, Status, relative_gap
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Array
from robustl1.systems.weighting import augw


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _HinfResult(Result):
    _title: ClassVar[str] = "H-infinity design"
    _objective: ClassVar[str] = "H-infinity norm"

    def _plots(self) -> dict[str, Plotter]:
        plots = super()._plots()
        return {"frequency": plots["frequency"], **plots}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _H2Result(Result):
    _title: ClassVar[str] = "H2 design"
    _objective: ClassVar[str] = "H2 norm"


def _result_fields(synthesis: H2Synthesis | HinfSynthesis, unclosed: Status) -> dict[str, Any]:
    best, search, problem = synthesis.best, synthesis.search, synthesis.problem
    if best is None:
        raise KeyboardInterrupt  # nothing else ends a search before its first controller
    notes, fields, lower = problem.notes(best.added), search_fields(search), search.lower
    if best.trimmed:
        notes.append("Very fast controller poles were replaced by their static gain.")
    if 0 < best.gain <= search.floor:
        notes.append(
            f"A norm below {search.floor:.3g} counts as zero for this plant. Lower tol to go on."
        )
    if lower > search.upper:
        notes.append("Rounding errors spoiled the lower bound, so none is claimed.")
        lower, fields["history"] = 0.0, tuple(p._replace(lower_bound=0.0) for p in search.history)
    closed = relative_gap(lower, best.gain, search.floor) <= search.tol
    return {
        **loop_fields(problem.plant, best.controller),
        "gamma": best.gain,
        "lower_bound": lower,
        "bound_scope": "all",
        "status": "optimal" if closed else search.stopped or unclosed,
        "info": Info(
            method="riccati",
            solver="qz",
            iterations=synthesis.attempts,
            notes=tuple(notes),
            **fields,
        ),
    }


def unreachable(gamma: float, lower: float, reached: float, what: str = "norm") -> InfeasibleError:
    """The error for a level that was not met, with the best one that was."""
    verdict = "No controller reaches" if gamma <= lower else "No controller was found that reaches"
    proved = f", and none gets below {lower:.6g}" if 0 < lower <= reached else ""
    return InfeasibleError(
        f"{verdict} gamma={gamma:g}: the best reachable {what} is {reached:.6g}{proved}. "
        f"Raise gamma above {reached:.6g}, or relax the weights."
    )


def hinfsyn(
    P: Any,
    nmeas: Partition = None,
    ncon: Partition = None,
    gamma: float | None = None,
    *,
    tol: float = 1e-2,
    time_limit: float = 60.0,
    progress: bool | None = None,
) -> Result:
    """Design a controller that minimizes the H-infinity norm of the loop, or keeps it below gamma.

    A singular problem is regularized as much as ``tol`` allows, and ``info.notes`` says so. The
    norm and the lower bound are those of ``P`` itself.

    Parameters
    ----------
    P : StateSpace or TransferFunction
        A continuous or discrete plant with inputs ``[w, u]`` and outputs ``[z, y]``. Any ``D``.
    nmeas, ncon : int, str or list of str, optional
        The measurements and the controls. A `GeneralizedPlant` knows them.
    gamma : float, optional
        Return the central controller for this level. By default, go for the optimum.
    tol : float
        The relative gap to the optimum. Most of it is used, because poles and gains grow without
        bound as the optimum is approached.
    time_limit : float
        Seconds, after which the best verified controller is returned.
    progress : bool, optional
        Show a progress bar. By default it appears after 2 s on a terminal or in a notebook.

    Returns
    -------
    Result
        ``gamma`` is the measured norm of the returned loop.

    Raises
    ------
    InfeasibleError
        If ``gamma`` cannot be reached. The message gives the best level that can.
    PlantError
        If no controller stabilizes ``P``. The message names the mode.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P = ct.ss(-1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> K, CL, gamma, info = rl.hinfsyn(P, 1, 1, tol=1e-4)
    >>> round(gamma, 3)
    0.732
    """
    search = Search("hinfsyn", tol=tol, time_limit=time_limit, progress=progress)
    level = None if gamma is None else options.positive("gamma", gamma)
    synthesis = HinfSynthesis(
        RiccatiProblem(check_plant(P, nmeas, ncon, allow_continuous=True).in_units(None)), search
    )
    with search:
        synthesis.run(level)
    result = _HinfResult(**_result_fields(synthesis, "stalled" if level is None else "feasible"))
    if level is not None and result.gamma > level:
        if not search.stopped or level <= result.lower_bound:
            raise unreachable(level, result.lower_bound, result.gamma)
        warnings.warn(
            f"hinfsyn stopped at a norm of {result.gamma:.6g}, before it reached gamma={level:g}. "
            "Raise time_limit.",
            RobustL1Warning,
            stacklevel=2,
        )
    return result


def mixsyn(
    G: Any,
    W1: Any = None,
    W2: Any = None,
    W3: Any = None,
    gamma: float | None = None,
    *,
    tol: float = 1e-2,
    time_limit: float = 60.0,
    progress: bool | None = None,
) -> Result:
    """Design a controller that minimizes the H-infinity norm of ``[W1 S; W2 K S; W3 T]``.

    Parameters
    ----------
    G : StateSpace or TransferFunction
        The model, continuous or discrete. The loop is ``control.feedback(G * K)``.
    W1, W2, W3 : system, number, matrix or list, optional
        Stable, proper weights on the error, the control and the output, as for `augw`.
    gamma : float, optional
        Return the central controller for this level. By default, go for the optimum.
    tol, time_limit : float
        The relative gap and the seconds allowed, as for `hinfsyn`.
    progress : bool, optional
        Show a progress bar, as for `hinfsyn`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G = ct.tf([1], [1, -1.2], 0.1)
    >>> result = rl.mixsyn(G, ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1, tol=1e-4)
    >>> round(result.gamma, 3), result.controller.dt
    (0.609, 0.1)
    """
    P = augw(G, W1, W2, W3)
    return hinfsyn(P, gamma=gamma, tol=tol, time_limit=time_limit, progress=progress)


def _cancelling_gain(plant: Plant) -> Array | None:
    """The static feedback that a finite continuous-time H2 norm needs, if it needs any."""
    *_, D11, D12, D21, _ = plant.matrices
    if plant.discrete or not D11.any():
        return None
    # Ranks must not depend on the units of u and y.
    controls, sensors = (np.linalg.norm(M, axis=0) + ~M.any(axis=0) for M in (D12, D21.T))
    left, right = np.linalg.pinv(D12 / controls), np.linalg.pinv(D21.T / sensors).T
    gain = -(left @ D11 @ right) / np.outer(controls, sensors)
    if np.linalg.norm(D11 + D12 @ gain @ D21) > 1e-12 * np.linalg.norm(D11):
        raise InfeasibleError(
            "P has a feedthrough D11 from w to z that no controller cancels, so the H2 norm of "
            "every continuous-time loop is infinite. Use strictly proper weights, or hinfsyn."
        )
    return gain


def h2syn(
    P: Any,
    nmeas: Partition = None,
    ncon: Partition = None,
    *,
    tol: float = 1e-2,
    time_limit: float = 60.0,
    progress: bool | None = None,
) -> Result:
    """Design the controller that minimizes the H2 norm of the loop: the LQG controller.

    In discrete time it uses the current measurement. A singular problem is regularized, and
    ``info.notes`` says so. The norm and the lower bound are those of ``P`` itself.

    Parameters
    ----------
    P : StateSpace or TransferFunction
        A continuous or discrete plant with inputs ``[w, u]`` and outputs ``[z, y]``.
    nmeas, ncon : int, str or list of str, optional
        The measurements and the controls. A `GeneralizedPlant` knows them.
    tol : float
        The relative gap that regularization may cost. A regular problem is solved exactly.
    time_limit : float
        Seconds, after which the best verified controller is returned.
    progress : bool, optional
        Show a progress bar. By default it appears after 2 s on a terminal or in a notebook.

    Returns
    -------
    Result
        ``gamma`` is the measured H2 norm of the returned loop.

    Raises
    ------
    InfeasibleError
        If, in continuous time, every loop has feedthrough from ``w`` to ``z``.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P = ct.ss(0, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> result = rl.h2syn(P, 1, 1)
    >>> round(result.gamma**2, 6), result.status
    (2.0, 'optimal')
    """
    search = Search("h2syn", tol=tol, time_limit=time_limit, progress=progress)
    plant = check_plant(P, nmeas, ncon, allow_continuous=True).in_units(None)
    synthesis = H2Synthesis(RiccatiProblem(plant, _cancelling_gain(plant)), search)
    with search:
        synthesis.run()
    result = _H2Result(**_result_fields(synthesis, "stalled"))
    if not plant.discrete:
        result.closed_loop.D[:] = 0.0  # what is left is rounding, and would make the norm infinite
    return result
