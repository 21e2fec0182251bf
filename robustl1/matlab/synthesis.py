"""One function for each design class. Each result unpacks as ``K, CL, gamma, info``."""

from typing import Any

from robustl1.designs.equalized import EqualizedDesign
from robustl1.designs.flexible import FlexibleL1
from robustl1.designs.hard_soft import HardSoftRandomized
from robustl1.designs.l1 import L1Design
from robustl1.designs.purified import PurifiedOutputLaw
from robustl1.designs.robust import RobustL1BB
from robustl1.errors import warn
from robustl1.matlab.arguments import given, plain
from robustl1.matlab.lti.classes import adopted
from robustl1.matlab.settings import Options, solve_options
from robustl1.models.weighted import augw
from robustl1.results import Result

# A gap that could change what an engineer concludes from gamma
_WIDE_GAP = 0.1


def announced(result: Result) -> Result:
    """Warn of a search that ended far from its bound. A script unpacks it, and sees no status."""
    if result.status in ("stalled", "time_limit") and result.gap > _WIDE_GAP:
        warn(
            f"The search ended ({result.status}) at gamma = {result.gamma:.4g}, and a controller "
            f"as good as {result.lower_bound:.4g} is not ruled out. Print the result for its notes."
        )
    return result


def _design(
    cls: type, plant: tuple[Any, Any, Any], problem: dict[str, Any], opts: Any, keywords: Any
) -> Result:
    P, nmeas, ncon = plant
    problem = {name: plain(value) for name, value in problem.items()}
    design = cls(P, **given({"nmeas": plain(nmeas), "ncon": plain(ncon)}), **problem)
    return adopted(announced(design.solve(**solve_options(design.solve, [opts], keywords))))


def l1syn(
    P: Any,
    nmeas: Any = None,
    ncon: Any = None,
    opts: Options = None,
    *,
    minimize: Any = None,
    subject_to: Any = (),
    dt: float | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    taps: int | None = None,
    horizon: int | None = None,
    q_bound: float | None = None,
    solver: str | None = None,
) -> Result:
    """Minimize the peak-to-peak gain of ``lft(P, K)``, with `robustl1.L1Design`.

    Parameters
    ----------
    P : StateSpace or TransferFunction
        The plant, with inputs ``[w, u]`` and outputs ``[z, y]``.
    nmeas, ncon : int, str or list of str, optional
        The numbers or names of the measurements and controls. A plant from `augw` knows them.
    opts : dict, optional
        Any options of the design's ``solve``, by name.
    minimize, subject_to
        As for `robustl1.L1Design`.
    dt : float, optional
        The period at which to sample a continuous plant, by zero-order hold.
    tol, time_limit, taps, horizon, q_bound, solver
        The usual options of ``solve``. They take precedence over ``opts``.

    Returns
    -------
    Result

    Examples
    --------
    >>> import robustl1 as rl
    >>> from robustl1.matlab import l1syn
    >>> K, CL, gamma, info = l1syn(rl.examples.multiblock(), 1, 1, tol=1e-3)
    >>> 71.11 < gamma < 71.19
    True
    """
    problem = given({"minimize": minimize, "subject_to": subject_to, "dt": dt})
    sizes = {"taps": taps, "horizon": horizon, "q_bound": q_bound}
    keywords = {"tol": tol, "time_limit": time_limit, "solver": solver, **sizes}
    return _design(L1Design, (P, nmeas, ncon), problem, opts, keywords)


def l1mixsyn(
    G: Any,
    W1: Any = None,
    W2: Any = None,
    W3: Any = None,
    opts: Options = None,
    *,
    dt: float | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimize the peak-to-peak gain of ``[W1 S; W2 K S; W3 T]``, for ``feedback(G * K, 1)``.

    Parameters
    ----------
    G, W1, W2, W3
        The model and the weights, as for `augw`. ``[]`` leaves a weight out.
    opts, dt, tol, time_limit
        As for `l1syn`.

    Returns
    -------
    Result

    Examples
    --------
    >>> from robustl1.matlab import feedback, isstable, l1mixsyn, makeweight, tf
    >>> G = tf(1, [1, -1.2], 0.1)
    >>> K, CL, gamma, info = l1mixsyn(G, makeweight(10, 1, 0.5, 0.1), 0.1, [])
    >>> isstable(feedback(G * K, 1))
    True
    """
    return l1syn(augw(G, W1, W2, W3), opts=opts, dt=dt, tol=tol, time_limit=time_limit)


def flexiblesyn(
    P: Any,
    nmeas: Any,
    ncon: Any,
    budget: Any,
    opts: Options = None,
    *,
    ellipsoid: bool = False,
    subject_to: Any = (),
    dt: float | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimize the peak error under a budget of worst-case samples, with `robustl1.FlexibleL1`.

    Parameters
    ----------
    P, nmeas, ncon, opts, dt, tol, time_limit
        As for `l1syn`.
    budget, ellipsoid, subject_to
        As for `robustl1.FlexibleL1`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import robustl1 as rl
    >>> from robustl1.matlab import flexiblesyn
    >>> K, CL, gamma, info = flexiblesyn(rl.examples.multiblock(), 1, 1, 3.4)
    >>> 53.6 < gamma < 54.2
    True
    """
    problem = {
        "budget": budget,
        "ellipsoid": ellipsoid,
        **given({"subject_to": subject_to, "dt": dt}),
    }
    keywords = {"tol": tol, "time_limit": time_limit}
    return _design(FlexibleL1, (P, nmeas, ncon), problem, opts, keywords)


def robustl1syn(
    P: Any,
    nmeas: Any,
    ncon: Any,
    blocks: Any,
    opts: Options = None,
    *,
    subject_to: Any = None,
    dt: float | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Design against structured uncertainty, globally, with `robustl1.RobustL1BB`.

    Parameters
    ----------
    P, nmeas, ncon, opts, dt, tol, time_limit
        As for `l1syn`.
    blocks, subject_to
        As for `robustl1.RobustL1BB`. ``[1, 1]`` stands for two scalar blocks.

    Returns
    -------
    Result

    Examples
    --------
    >>> import robustl1 as rl
    >>> from robustl1.matlab import isstable, robustl1syn
    >>> K, CL, gamma, info = robustl1syn(rl.examples.multiblock(), 1, 1, [1, 1], tol=0.1)
    >>> isstable(CL)
    True
    """
    problem = {"blocks": blocks, **given({"subject_to": subject_to, "dt": dt})}
    keywords = {"tol": tol, "time_limit": time_limit}
    return _design(RobustL1BB, (P, nmeas, ncon), problem, opts, keywords)


def equalizedsyn(
    P: Any,
    nmeas: Any,
    ncon: Any,
    order: int,
    opts: Options = None,
    *,
    dt: float | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Design a controller of a fixed order, with `robustl1.EqualizedDesign`.

    Parameters
    ----------
    P : system or list of systems
        The plant, or the vertices of a polytope of plants.
    nmeas, ncon, opts, dt, tol, time_limit
        As for `l1syn`.
    order : int
        The order of the controller.

    Returns
    -------
    Result

    Examples
    --------
    >>> import robustl1 as rl
    >>> from robustl1.matlab import equalizedsyn
    >>> K, CL, gamma, info = equalizedsyn(rl.examples.third_order(), 1, 1, 4)
    >>> K.nstates, round(gamma, 3)
    (4, 3.422)
    """
    problem = {"order": order, **given({"dt": dt})}
    keywords = {"tol": tol, "time_limit": time_limit}
    return _design(EqualizedDesign, (P, nmeas, ncon), problem, opts, keywords)


def purifiedsyn(
    P: Any,
    nmeas: Any,
    ncon: Any,
    order: int,
    opts: Options = None,
    *,
    minimize: Any = None,
    subject_to: Any = (),
    settling_time: int = 0,
    prefeedback: Any = None,
    dt: float | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Design a law that is linear in the purified outputs, with `robustl1.PurifiedOutputLaw`.

    Parameters
    ----------
    P, nmeas, ncon, opts, dt, tol, time_limit
        As for `l1syn`.
    order, minimize, subject_to, settling_time, prefeedback
        As for `robustl1.PurifiedOutputLaw`.

    Returns
    -------
    Result

    Examples
    --------
    >>> from robustl1.matlab import augw, isstable, purifiedsyn, tf
    >>> K, CL, gamma, info = purifiedsyn(augw(tf(1, [1, -0.5], 1), 1, 0.1), 1, 1, 3)
    >>> isstable(CL)
    True
    """
    specifications = {"minimize": minimize, "subject_to": subject_to}
    law = {"settling_time": settling_time, "prefeedback": prefeedback, "dt": dt}
    problem = {"order": order, **given(specifications | law)}
    keywords = {"tol": tol, "time_limit": time_limit}
    return _design(PurifiedOutputLaw, (P, nmeas, ncon), problem, opts, keywords)


def hardsoftsyn(
    P: Any,
    nmeas: Any,
    ncon: Any,
    blocks: Any,
    gamma: float = 1.0,
    opts: Options = None,
    *,
    scalings: Any = "auto",
    cost: Any = "l1",
    seed: Any = None,
    time_limit: float | None = None,
) -> Result:
    """Lower a mean cost under a hard H-infinity bound, with `robustl1.HardSoftRandomized`.

    Parameters
    ----------
    P, nmeas, ncon, opts, time_limit
        As for `l1syn`.
    blocks, gamma, scalings, cost
        As for `robustl1.HardSoftRandomized`.
    seed : int, optional
        Makes the random search repeatable.

    Returns
    -------
    Result

    Examples
    --------
    >>> import robustl1 as rl
    >>> from robustl1.matlab import hardsoftsyn, isstable, ss
    >>> P = ss(-1, [[0.3, 1, 1]], [1, 1, 1], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> K, CL, cost, info = hardsoftsyn(P, 1, 1, [rl.RealParameter()], 1, {"order": 0}, seed=0)
    >>> isstable(CL)
    True
    """
    problem = {"blocks": blocks, **given({"gamma": gamma, "scalings": scalings, "cost": cost})}
    if scalings is None:  # no scalings, whereas [] leaves the argument out
        problem["scalings"] = None
    keywords = {"seed": seed, "time_limit": time_limit}
    return _design(HardSoftRandomized, (P, nmeas, ncon), problem, opts, keywords)
