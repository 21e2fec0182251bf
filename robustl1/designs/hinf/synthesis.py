"""`hinfsyn`, `mixsyn` and `h2syn`."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from robustl1.engines.riccati import (
    Level,
    RiccatiProblem,
    cancelling_gain,
    h2_score,
    hinf_score,
    meet_level,
    minimize_h2,
    minimize_hinf,
)
from robustl1.errors import InfeasibleError, warn
from robustl1.models.weighted import augw
from robustl1.results import Info, Plotter, Result, loop_fields
from robustl1.runtime import options
from robustl1.search import Driver, Outcome
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import check_plant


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


def _result_fields(problem: RiccatiProblem, outcome: Outcome, *remarks: str) -> dict[str, Any]:
    best = outcome.design()
    notes = [*problem.notes(best.origin.added), *remarks]
    if best.origin.residualized:
        notes.append("Very fast controller poles were replaced by their static gain.")
    if 0 < best.value <= best.floor:
        notes.append(
            f"A norm below {best.floor:.3g} counts as zero for this plant. Lower tol to go on."
        )
    info: dict[str, Any] = {**outcome.info, "notes": (*notes, *outcome.info["notes"])}
    return {**loop_fields(problem.plant, best.controller), **outcome.claims, "info": Info(**info)}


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
    P : StateSpace, TransferFunction or UncertainModel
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
        If ``gamma`` is proved to be out of reach. The message gives the best level that is not.
    SolverError
        If ``gamma`` was not reached, without such a proof.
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
    driver = Driver("hinfsyn", tol=tol, time_limit=time_limit, progress=progress)
    level = None if gamma is None else Level(options.positive("gamma", gamma))
    with driver.preparing():
        problem = RiccatiProblem(check_plant(P, nmeas, ncon, allow_continuous=True))
    if level is None:
        outcome = driver.run(partial(minimize_hinf, problem), partial(hinf_score, problem.plant))
        return _HinfResult(**_result_fields(problem, outcome))
    verify = partial(hinf_score, problem.plant, limit=level.gamma)
    outcome = driver.run(partial(meet_level, problem, level), verify)
    if not (best := outcome.design()).feasible:
        if not outcome.stopped or isinstance(outcome.failure, InfeasibleError):
            raise outcome.failure
        warn(
            f"hinfsyn stopped at a norm of {best.value:.6g}, before it reached "
            f"gamma={level.gamma:g}. "
            + ("Raise time_limit." if outcome.stopped == "time_limit" else "Let it run longer.")
        )
    return _HinfResult(**_result_fields(problem, outcome))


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
    G : StateSpace, TransferFunction or UncertainModel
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
    P : StateSpace, TransferFunction or UncertainModel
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
    driver = Driver("h2syn", tol=tol, time_limit=time_limit, progress=progress)
    with driver.preparing():
        plant = check_plant(P, nmeas, ncon, allow_continuous=True)
        problem = RiccatiProblem(plant, cancelling_gain(plant))
    outcome = driver.run(partial(minimize_h2, problem), partial(h2_score, problem))
    if problem.shift is None:
        return _H2Result(**_result_fields(problem, outcome))
    remark = (
        "The controller cancels the feedthrough D11 to within the rounding of its own numbers "
        f"(about {outcome.design().measurement:.0e}). gamma and closed_loop leave that rest out."
    )
    result = _H2Result(**_result_fields(problem, outcome, remark))
    result.closed_loop.D[:] = 0.0
    return result
