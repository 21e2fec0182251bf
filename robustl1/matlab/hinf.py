"""H-infinity and H2 synthesis. All return a `Result`, which unpacks as ``K, CL, gamma, info``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustl1.designs import hinf
from robustl1.errors import OptionError
from robustl1.matlab.arguments import Options, given, solve_options
from robustl1.models.weighted import augw
from robustl1.results import Result
from robustl1.systems.convert import real_array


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
    >>> import robustl1 as rl
    >>> from robustl1.matlab import hinfsyn, inf, norm
    >>> K, CL, gamma, info = hinfsyn(rl.examples.multiblock(), 1, 1)
    >>> round(norm(CL, inf) / gamma, 6)
    1.0
    """
    if isinstance(gamma, Mapping) and opts is None:
        gamma, opts = None, gamma
    chosen = solve_options(hinf.hinfsyn, opts, {"tol": tol, "time_limit": time_limit})
    counts = given({"nmeas": nmeas, "ncon": ncon})
    if np.size(gamma) != 2:
        return hinf.hinfsyn(P, **counts, **given({"gamma": gamma}), **chosen)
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
    >>> import robustl1 as rl
    >>> from robustl1.matlab import h2syn, norm
    >>> K, CL, gamma, info = h2syn(rl.examples.multiblock(), 1, 1)
    >>> round(norm(CL, 2) / gamma, 6)
    1.0
    """
    chosen = solve_options(hinf.h2syn, opts, {"tol": tol, "time_limit": time_limit})
    return hinf.h2syn(P, **given({"nmeas": nmeas, "ncon": ncon}), **chosen)
