"""H-infinity and H2 synthesis. All return a `Result`, which unpacks as ``K, CL, gamma, info``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustl1.designs import hinf
from robustl1.errors import OptionError
from robustl1.matlab.arguments import given, plain
from robustl1.matlab.lti.classes import gives_models
from robustl1.matlab.settings import RICCATI, solve_options
from robustl1.matlab.synthesis import announced
from robustl1.models.weighted import augw
from robustl1.results import Result
from robustl1.runtime.arrays import real_values
from robustl1.systems.weighting import is_empty


@gives_models
def hinfsyn(
    P: Any,
    nmeas: Any = None,
    ncon: Any = None,
    gamma: Any = None,
    opts: Any = None,
    *more: Any,
    tol: float | None = None,
    time_limit: float | None = None,
    **settings: Any,
) -> Result:
    """Minimize the H-infinity norm of ``lft(P, K)``, in continuous or discrete time.

    Parameters
    ----------
    P, nmeas, ncon, tol, time_limit
        As for `l1syn`.
    gamma : float or [float, float], optional
        A level to reach, or the range ``[gmin, gmax]`` in which to search.
    opts, *more, **settings
        `hinfsynOptions`, or its pairs or keywords. They may take the place of ``gamma``. The old
        form ``hinfsyn(P, nmeas, ncon, gmin, gmax, tol)`` works too.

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
    rest = [gamma, opts, *more]
    count = next((i for i, arg in enumerate(rest) if isinstance(arg, str | Mapping)), len(rest))
    numbers = [arg for arg in rest[:count] if not is_empty(arg)]
    # The old form's further numbers pick a Riccati solver, its tolerances and a display.
    old = {"tol": numbers[2]} if len(numbers) > 2 else {}
    keywords = old | settings | given({"tol": tol, "time_limit": time_limit})
    chosen = solve_options(hinf.hinfsyn, rest[count:], keywords, RICCATI)
    counts = given({"nmeas": plain(nmeas), "ncon": plain(ncon)})
    levels = [x for arg in numbers[:2] for x in real_values("gamma", arg, infinite=True).flat]
    if len(levels) < 2 and not {"gmin", "gmax"} & set(chosen):
        return announced(hinf.hinfsyn(P, **counts, gamma=levels[0] if levels else None, **chosen))
    levels = levels or [chosen.pop("gmin", 0.0), chosen.pop("gmax", np.inf)]
    if len(levels) != 2 or not 0 <= levels[0] <= levels[1] or {"gmin", "gmax"} & set(chosen):
        raise OptionError("gamma must be one level, or one range with 0 <= gmin <= gmax.")
    least, most = levels
    best = hinf.hinfsyn(P, **counts, **chosen)
    if least <= best.gamma <= most:
        return announced(best)
    return hinf.hinfsyn(P, **counts, gamma=least if best.gamma < least else most, **chosen)


def mixsyn(
    G: Any,
    W1: Any = None,
    W2: Any = None,
    W3: Any = None,
    gamma: Any = None,
    opts: Any = None,
    *more: Any,
    tol: float | None = None,
    time_limit: float | None = None,
    **settings: Any,
) -> Result:
    """Minimize the H-infinity norm of ``[W1 S; W2 K S; W3 T]``, for ``feedback(G * K, 1)``.

    Parameters
    ----------
    G, W1, W2, W3
        The model and the weights, as for `augw`. ``[]`` leaves a weight out.
    gamma, opts, *more, tol, time_limit, **settings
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
    P = augw(G, W1, W2, W3)
    return hinfsyn(P, None, None, gamma, opts, *more, tol=tol, time_limit=time_limit, **settings)


@gives_models
def h2syn(
    P: Any,
    nmeas: Any = None,
    ncon: Any = None,
    opts: Any = None,
    *more: Any,
    tol: float | None = None,
    time_limit: float | None = None,
    **settings: Any,
) -> Result:
    """Minimize the H2 norm of ``lft(P, K)``, in continuous or discrete time.

    Parameters
    ----------
    P, nmeas, ncon, tol, time_limit
        As for `l1syn`.
    opts, *more, **settings
        `h2synOptions`, or its pairs or keywords.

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
    keywords = settings | {"tol": tol, "time_limit": time_limit}
    meanings = {name: keyword for name, keyword in RICCATI.items() if keyword in (None, "tol")}
    chosen = solve_options(hinf.h2syn, [opts, *more], keywords, meanings)
    counts = given({"nmeas": plain(nmeas), "ncon": plain(ncon)})
    return announced(hinf.h2syn(P, **counts, **chosen))
