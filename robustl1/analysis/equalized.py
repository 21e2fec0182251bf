"""The equalized performance level.

Blanchini and Sznaier, "A Convex Optimization Approach to Fixed-Order Controller Design for
Disturbance Rejection in SISO Systems". Equation numbers are theirs.
"""

import math
from typing import Any

import numpy as np
import scipy.signal

from robustl1.analysis.l1 import ROUND_UP
from robustl1.errors import OptionError, PlantError
from robustl1.models.nominal import nominal_system
from robustl1.runtime import options
from robustl1.systems.convert import is_discrete, realize, realize_exactly
from robustl1.systems.enclosure import CHEAP_ORDER, Enclosure
from robustl1.systems.multiprecision import EPS, precision
from robustl1.systems.polynomials import characteristic
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import BITS, Rounded


def level_of(system: Realization, extra: int = 0) -> float:
    """The bound (16) for ``extra`` steps beyond the order; with none, the level (11)."""
    system, level = Rounded.of(system), math.inf
    if not system.is_stable():
        return level
    exact = _exact_recursion(system, extra) if system.order <= CHEAP_ORDER else None
    for enclosure in system.enclosures(True):
        with np.errstate(all="ignore"):
            model_level, level = _levels(enclosure, extra, *(exact or _recursion(enclosure, extra)))
        if model_level == math.inf or enclosure.suffices(level - model_level, model_level, 0.0):
            break
    return level * ROUND_UP


def _exact_recursion(system: Rounded, extra: int) -> tuple[Array, float]:
    """``rest``, and the sum of its errors, where ``1 + rest / z^(extra + 1)`` is left of (13).

    It is minus the remainder of ``z^(n + extra)`` by the characteristic polynomial.
    """
    import flint

    n, digits = system.order, bin(system.order + extra)[2:]
    if n == 0:
        return np.zeros(0), 0.0
    with precision(BITS + 4 * n * len(digits)):  # each squaring widens the balls
        divisor, remainder = system.balls().A.charpoly(), flint.arb_poly([1])
        for digit in digits:
            remainder = (remainder * remainder * flint.arb_poly([0] * int(digit) + [1])) % divisor
        terms = [remainder[k] for k in range(n - 1, -1, -1)]
        rest = -np.array([float(term) for term in terms])
        return rest, sum(float(term.rad()) for term in terms) + n * EPS * np.abs(rest).sum()


def _recursion(enclosure: Enclosure, extra: int) -> tuple[Array, float]:
    """The same from a model, for an order at which ball arithmetic would take too long."""
    a, n = characteristic(enclosure.model), enclosure.model.order
    # Eliminating outputs as in (13) multiplies both sides by the first terms of 1 / a.
    series = scipy.signal.lfilter([1.0], a, np.eye(1, extra + 1)[0])
    rest = np.convolve(series[-n - 1 :], a)[min(extra, n) + 1 :]
    # The exact polynomial is a det(I - X Q (z I - T)^-1 P), in the terms of the enclosure.
    on_circle = math.expm1(math.sqrt(n) * enclosure.gain) + 4 * n * EPS
    return rest, np.abs(series).sum() * np.abs(a).sum() * math.sqrt(n + 1) * on_circle


def _levels(enclosure: Enclosure, extra: int, rest: Array, moved: float) -> tuple[float, float]:
    """The level of the model, and a bound on that of the exact system."""
    n, margin = enclosure.model.order, 1 - np.abs(rest).sum()
    if not margin > 0:
        return math.inf, math.inf
    h = enclosure.model.impulse(n + extra + 1)
    b = h.copy()
    if n:
        b[:, :, extra + 1 :] += scipy.signal.lfilter(rest, [1.0], h[:, :, :n])
    sums, errors = np.abs(b).sum(axis=(1, 2)), enclosure.error.sum(axis=1)
    errors = np.minimum(errors, h.shape[2] * enclosure.sample_error.sum(axis=1))
    errors = moved * np.abs(h).sum(axis=(1, 2)) + (2 + moved) * errors
    bound = (sums + errors).max() / (margin - moved) if margin > moved else math.inf
    return float(sums.max() / margin), float(bound)


def equalized_level(sys: Any, *, steps: int | None = None) -> float:
    """Compute the least bound on the output that, once it has held for a while, holds for ever.

    For ``a(1/z) e = b(1/z) w`` of order ``n`` with ``a[0] = 1``, the level is
    ``|b|_1 / (1 - |a[1:]|_1)``. If ``n`` outputs in a row are within it, and ``|w| <= 1``, so
    are all later ones, whatever the initial state. It is at least the l1 norm.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or UncertainModel
        A discrete system. ``a`` is its characteristic polynomial, with no factor cancelled.
        With several outputs, the level is that of the largest, summed over the inputs.
    steps : int, optional
        Ask that this many outputs in a row, at least ``n``, be within the bound. The value is
        then an upper bound on the least such level, and tends to the l1 norm as ``steps`` grows.

    Returns
    -------
    float
        ``inf`` where there is none: for every unstable system, and for a stable one with
        ``|a[1:]|_1 >= 1`` until ``steps`` is large enough.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G = ct.tf([1, 0, 0], [1, -1.2, 0.36], True)
    >>> rl.equalized_level(G)
    inf
    >>> round(rl.equalized_level(G, steps=12), 3), round(rl.l1norm(G), 3)
    (6.571, 6.25)
    """
    sys = nominal_system(sys, None, "sys")
    system: Realization = realize_exactly(sys)
    # Entries of a transfer matrix may share poles, which count once.
    if (smallest := realize(sys)).order < system.order:
        system = smallest
    if not is_discrete(sys) and system.order:
        raise PlantError(
            "sys is a continuous-time system, and the equalized level is defined in discrete "
            "time. Sample it first, with sys.sample(dt)."
        )
    if steps is None:
        return level_of(system)
    steps = options.count("steps", steps, minimum=0)
    if steps < system.order:
        raise OptionError(
            f"steps={steps} outputs do not fix the state of sys, which has order {system.order}. "
            f"Pass at least {system.order}, or leave steps out."
        )
    options.within_size_limit(
        f"The response over steps={steps}", steps * system.D.size, "Lower steps, or use l1norm."
    )
    return level_of(system, steps - system.order)
