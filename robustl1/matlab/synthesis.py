"""One function for each design. All return a `Result`, which unpacks as ``K, CL, gamma, info``."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from robustl1.designs import hinf
from robustl1.designs.equalized import EqualizedDesign
from robustl1.designs.flexible import FlexibleL1
from robustl1.designs.hard_soft import HardSoftRandomized
from robustl1.designs.l1 import L1Design
from robustl1.designs.purified import PurifiedOutputLaw
from robustl1.designs.robust import RobustL1BB
from robustl1.errors import OptionError
from robustl1.results import Result
from robustl1.systems.convert import real_array
from robustl1.systems.weighting import augw, is_empty

Options = Mapping[str, Any] | None


def _given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that are neither ``None`` nor ``[]``."""
    return {name: value for name, value in arguments.items() if not is_empty(value)}


def _options(solve: Callable[..., Result], opts: Any, keywords: Mapping[str, Any]) -> Any:
    """The options for ``solve``, from MATLAB's options argument and from keywords."""
    if not is_empty(opts) and not isinstance(opts, Mapping):
        raise OptionError(f"opts must be a dict such as {{'tol': 1e-3}}, not {opts!r}.")
    chosen = _given({} if is_empty(opts) else opts) | _given(keywords)
    parameters = inspect.signature(solve).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    if unknown := [repr(name) for name in chosen if name not in known]:
        raise OptionError(
            f"This design has no option {', '.join(unknown)}. Choose from {', '.join(known)}."
        )
    return chosen


def _design(
    cls: type, plant: tuple[Any, Any, Any], problem: dict[str, Any], opts: Any, keywords: Any
) -> Result:
    P, nmeas, ncon = plant
    design = cls(P, **_given({"nmeas": nmeas, "ncon": ncon}), **problem)
    return design.solve(**_options(design.solve, opts, keywords))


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
    >>> from robustl1.matlab import l1syn
    >>> K, CL, gamma, info = l1syn(rl.examples.multiblock(), 1, 1, tol=1e-3)
    >>> 71.11 < gamma < 71.19
    True
    """
    problem = _given({"minimize": minimize, "subject_to": subject_to, "dt": dt})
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
    >>> from robustl1.matlab import flexiblesyn
    >>> K, CL, gamma, info = flexiblesyn(rl.examples.multiblock(), 1, 1, 3.4)
    >>> 53.6 < gamma < 54.2
    True
    """
    problem = {
        "budget": budget,
        "ellipsoid": ellipsoid,
        **_given({"subject_to": subject_to, "dt": dt}),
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
    dt: float | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Design against structured uncertainty, globally, with `robustl1.RobustL1BB`.

    Parameters
    ----------
    P, nmeas, ncon, opts, dt, tol, time_limit
        As for `l1syn`.
    blocks
        As for `robustl1.RobustL1BB`. ``[1, 1]`` stands for two scalar blocks.

    Returns
    -------
    Result

    Examples
    --------
    >>> from robustl1.matlab import isstable, robustl1syn
    >>> K, CL, gamma, info = robustl1syn(rl.examples.multiblock(), 1, 1, [1, 1], tol=0.1)
    >>> isstable(CL)
    True
    """
    problem = {"blocks": blocks, **_given({"dt": dt})}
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
    >>> from robustl1.matlab import equalizedsyn
    >>> K, CL, gamma, info = equalizedsyn(rl.examples.third_order(), 1, 1, 4)
    >>> K.nstates, round(gamma, 3)
    (4, 3.422)
    """
    problem = {"order": order, **_given({"dt": dt})}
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
    problem = {"order": order, **_given(specifications | law)}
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
    >>> from robustl1.matlab import hardsoftsyn, isstable, ss
    >>> P = ss(-1, [[0.3, 1, 1]], [1, 1, 1], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> K, CL, cost, info = hardsoftsyn(P, 1, 1, [rl.RealParameter()], 1, {"order": 0}, seed=0)
    >>> isstable(CL)
    True
    """
    problem = {"blocks": blocks, **_given({"gamma": gamma, "scalings": scalings, "cost": cost})}
    keywords = {"seed": seed, "time_limit": time_limit}
    return _design(HardSoftRandomized, (P, nmeas, ncon), problem, opts, keywords)


def hinfsyn(
    P: Any,
    nmeas: Any = None,
    ncon: Any = None,
    gamma: Any = None,
    opts: Options = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimize the H-infinity norm of ``lft(P, K)``, in continuous or discrete time.

    Parameters
    ----------
    P, nmeas, ncon, opts, tol, time_limit
        As for `l1syn`. As in MATLAB, ``opts`` may take the place of ``gamma``.
    gamma : float or [float, float], optional
        A level to reach, or the range ``[gmin, gmax]`` in which to search.

    Returns
    -------
    Result

    Raises
    ------
    InfeasibleError
        If ``gamma`` or ``gmax`` is out of reach. MATLAB returns ``K = []`` then.

    Examples
    --------
    >>> from robustl1.matlab import hinfsyn, inf, norm
    >>> K, CL, gamma, info = hinfsyn(rl.examples.multiblock(), 1, 1)
    >>> round(norm(CL, inf) / gamma, 6)
    1.0
    """
    if isinstance(gamma, Mapping) and opts is None:
        gamma, opts = None, gamma
    chosen = _options(hinf.hinfsyn, opts, {"tol": tol, "time_limit": time_limit})
    counts = _given({"nmeas": nmeas, "ncon": ncon})
    if np.size(gamma) != 2:
        return hinf.hinfsyn(P, **counts, **_given({"gamma": gamma}), **chosen)
    least, most = gamma if gamma[1] == np.inf else real_array(gamma, "gamma").ravel()
    if not 0 <= least <= most:
        raise OptionError(f"gamma must be a range with 0 <= gmin <= gmax, not {gamma!r}.")
    best = hinf.hinfsyn(P, **counts, **chosen)
    if least <= best.gamma <= most:
        return best
    return hinf.hinfsyn(P, **counts, gamma=least if best.gamma < least else most, **chosen)


def mixsyn(
    G: Any,
    W1: Any = None,
    W2: Any = None,
    W3: Any = None,
    gamma: Any = None,
    opts: Options = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimize the H-infinity norm of ``[W1 S; W2 K S; W3 T]``, for ``feedback(G * K, 1)``.

    Parameters
    ----------
    G, W1, W2, W3
        The model and the weights, as for `augw`. ``[]`` leaves a weight out.
    gamma, opts, tol, time_limit
        As for `hinfsyn`.

    Returns
    -------
    Result

    Examples
    --------
    >>> from robustl1.matlab import makeweight, mixsyn, tf
    >>> K, CL, gamma, info = mixsyn(tf(1, [1, 1]), makeweight(100, 1, 0.5), 0.1, [])
    >>> gamma < 1
    True
    """
    return hinfsyn(augw(G, W1, W2, W3), gamma=gamma, opts=opts, tol=tol, time_limit=time_limit)


def h2syn(
    P: Any,
    nmeas: Any = None,
    ncon: Any = None,
    opts: Options = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Minimize the H2 norm of ``lft(P, K)``, in continuous or discrete time.

    Parameters
    ----------
    P, nmeas, ncon, opts, tol, time_limit
        As for `l1syn`.

    Returns
    -------
    Result

    Examples
    --------
    >>> from robustl1.matlab import h2syn, norm
    >>> K, CL, gamma, info = h2syn(rl.examples.multiblock(), 1, 1)
    >>> round(norm(CL, 2) / gamma, 6)
    1.0
    """
    chosen = _options(hinf.h2syn, opts, {"tol": tol, "time_limit": time_limit})
    return hinf.h2syn(P, **_given({"nmeas": nmeas, "ncon": ncon}), **chosen)
