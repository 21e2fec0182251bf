"""Robust stabilization of a shaped plant.

After McFarlane and Glover, "A loop shaping design procedure using H-infinity synthesis".
"""

from typing import Any

import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.matlab.arguments import Struct
from robustl1.matlab.connections import lft
from robustl1.matlab.hinf import hinfsyn
from robustl1.matlab.lti import arithmetic
from robustl1.matlab.lti.classes import gives_models
from robustl1.matlab.norms import Peak, hinfnorm, isstable
from robustl1.models.nominal import nominal_system
from robustl1.systems.weighting import is_empty


def _four_blocks(G: Any) -> Any:
    """From ``[w1, w2, u]`` to ``[y, u, y]``, where ``y = w1 + G (w2 + u)``."""
    p, m = G.shape
    w1, w2, u = np.split(np.eye(p + 2 * m), [p, p + m])
    y = np.hstack([np.eye(p), np.eye(p), np.zeros((p, m))])
    control = np.eye(m, 2 * p + m, 2 * p)
    feed = np.vstack([w2 + u, w1, u])
    closed = np.zeros((len(feed), 2 * p + m))
    return arithmetic.wire(
        [G, np.eye(p + m)], feed, closed, np.vstack([y, control, y]), (None, None)
    )


@gives_models
@arithmetic.for_each
def ncfsyn(G: Any, W1: Any = None, W2: Any = None, tol: float = 1e-3) -> tuple[Any, ...]:
    """Make ``W2 G W1`` as robust as possible against changes of its normalized coprime factors.

    Parameters
    ----------
    G : model
        The plant, continuous or discrete. Its nominal value is taken.
    W1, W2 : model, optional
        The weights before and after it.
    tol : float
        The relative distance of ``gamma`` from the optimum.

    Returns
    -------
    K : model
        ``W1 Ks W2``, for positive feedback as in MATLAB: the loop is ``feedback(G, K, +1)``.
    CL : StateSpace
        ``[I; Ks] inv(I - Gs Ks) [I, Gs]``.
    gamma : float
        Its H-infinity norm.
    info : dict
        With ``Gs``, ``Ks``, a lower bound ``gopt`` on ``gamma``, and the margin ``emax`` of ``Ks``.

    Examples
    --------
    >>> from robustl1.matlab import ncfsyn, tf
    >>> round(ncfsyn(tf(1, [1, 0]))[2], 2)
    1.42
    """
    before, after = (1 if is_empty(W) else W for W in (W1, W2))
    Gs = nominal_system(arithmetic.multiply(after, arithmetic.multiply(G, before)), None, "G")
    found = hinfsyn(_four_blocks(Gs), *Gs.shape, tol=tol)
    K = arithmetic.multiply(before, arithmetic.multiply(found.controller, after))
    info = Struct(gopt=found.lower_bound, emax=1 / found.gamma, Gs=Gs, Ks=found.controller)
    return K, found.closed_loop, found.gamma, info


@arithmetic.for_each
def ncfmargin(P: Any, C: Any, sign: int = -1) -> float:
    """Compute the margin of a loop against changes of the plant's normalized coprime factors.

    Parameters
    ----------
    P, C : model
        The plant and the controller.
    sign : {-1, 1}
        That of the feedback.

    Returns
    -------
    float
        Between 0, for an unstable loop, and 1. It also unpacks as ``margin, frequency``.

    Examples
    --------
    >>> from robustl1.matlab import ncfmargin, tf
    >>> round(ncfmargin(tf(1, [1, 0]), 1), 4)
    0.7071
    """
    if np.ndim(sign) or sign not in (1, -1):
        raise OptionError(f"sign must be 1 or -1, not {sign!r}.")
    P, C = arithmetic.operand(P, "P"), arithmetic.operand(C, "C")
    if C.shape != P.shape[::-1]:
        raise PlantError("C must be {1} by {0}, since P is {0} by {1}.".format(*P.shape))
    loop = lft(_four_blocks(P), arithmetic.multiply(sign, C))
    gain, frequency = hinfnorm(loop) if isstable(loop) else (np.inf, np.nan)
    return Peak.at(1 / gain, frequency)
