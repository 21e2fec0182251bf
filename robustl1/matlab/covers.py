"""Weights that are fitted to gains, and uncertain models that cover a family of plants."""

from typing import Any

import control as ct
import numpy as np
import scipy.optimize

from robustl1.errors import OptionError, PlantError
from robustl1.files import assembly
from robustl1.matlab.arguments import Struct, plain
from robustl1.matlab.frequency_responses import usual_frequencies
from robustl1.matlab.lti import arithmetic
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import adopted, gives_models
from robustl1.matlab.uncertain import ultidyn
from robustl1.runtime import options
from robustl1.systems.bilinear import bilinear
from robustl1.systems.convert import TimeBase, common_time_base, to_statespace
from robustl1.systems.realization import Array
from robustl1.systems.weighting import is_empty

_HIGHEST_ORDER = 20
# A gain below this share of the largest is fitted as that share, and so is no deep notch.
_FLOOR = 1e-4
# A corner may lie this factor beyond the frequencies. The logarithms of the dampings have limits.
_BEYOND, _LOG_DAMPING = 100.0, (-7.0, 8.0)
# The starts of a fit, and the weights with which a cover is pressed up from a plain fit in turn
_STARTS, _PRESSURES = 4, (10.0, 100.0, 1000.0)
# A cover is fitted from this factor below the features of its plants to this factor above.
_WIDER = 100.0
# A difference of plants that the nominal one explains to this share lies in its range.
_EXPLAINED = 1e-6


def _roots(logs: Array) -> Array:
    """Stable roots from pairs of a frequency and a damping, and perhaps one further frequency."""
    values = np.exp(logs)
    corners, dampings = values[: len(values) // 2 * 2].reshape(-1, 2).T
    spread = dampings + np.sqrt(dampings**2 - 1 + 0j)
    return -np.concatenate([corners * spread, corners / spread, values[2 * len(corners) :]])


def _fitted(w: Array, gains: Array, order: Any, dt: TimeBase, cover: bool) -> ct.StateSpace:
    """A stable minimum-phase system whose gain is near, and with ``cover`` not below, some."""
    order = options.count("The order", plain(order), minimum=0)
    if order > _HIGHEST_ORDER:
        raise OptionError(f"The order {order} is beyond the limit of {_HIGHEST_ORDER}. Lower it.")
    if not (np.isfinite(gains).all() and gains.any() and (w > 0).any()):
        raise PlantError("The gains to fit must be finite, and not all zero. Check the models.")
    rates = np.tan(np.minimum(w * dt, np.pi) / 2) if dt else w
    target = np.log(np.maximum(gains, _FLOOR * gains.max()))
    low, high = np.log([rates[rates > 0].min(), np.sort(rates)[-2 if dt and len(w) > 1 else -1]])

    def excess(x: Array) -> Array:
        zeros, poles = (np.abs(1j * rates[:, None] - _roots(part)) for part in np.split(x[1:], 2))
        return x[0] + np.log(zeros / poles).sum(axis=1) - target

    is_damping = np.append(False, np.tile(np.arange(order) % 2 == 1, 2))
    bounds = [
        np.append(sign * np.inf, np.where(is_damping, damping, end + sign * np.log(_BEYOND))[1:])
        for sign, damping, end in zip((-1, 1), _LOG_DAMPING, (low, high), strict=True)
    ]

    def descend(x: Array, pressure: float = 1.0) -> Any:
        def errors(x: Array) -> Array:
            found = excess(x)
            return np.where(found < 0, pressure, 1.0) * found

        return scipy.optimize.least_squares(errors, x, bounds=bounds, ftol=1e-4, max_nfev=60)

    rng, fits = np.random.default_rng(0), []
    for _ in range(_STARTS):
        corners = np.tile(rng.uniform(low, high, order), 2) + rng.uniform(-1, 1, 2 * order)
        fits.append(descend(np.where(is_damping, 0.0, np.append(target.mean(), corners))))
    x = min(fits, key=lambda fit: fit.cost).x
    if cover:
        for pressure in _PRESSURES:
            x = descend(x, pressure).x
        x[0] -= excess(x).min()
    zeros, poles = (np.real_if_close(_roots(part)) for part in np.split(x[1:], 2))
    system = assembly.cascade(zeros.astype(complex), poles.astype(complex), float(np.exp(x[0])))
    return to_statespace(bilinear(system, True) if dt else system, dt or 0)


@gives_models
def fitmagfrd(A: Any, N: int) -> ct.StateSpace:
    """Fit a stable minimum-phase system to gains, by least squares of their logarithms.

    Parameters
    ----------
    A : FrequencyResponseData
        One channel. Its phase does not count.
    N : int
        The order, at most 20. The fit has as many zeros as poles.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> from robustl1.matlab import fitmagfrd, frd, logspace, tf, zero
    >>> zero(fitmagfrd(frd(tf([1, -1], [1, 10]), logspace(-2, 3)), 1)).real.round(3)
    array([-1.])
    """
    if not isinstance(A, ct.FRD) or A.shape != (1, 1):
        raise PlantError("A must be frequency response data of one channel. Use frd(gains, w).")
    return _fitted(A.omega, np.abs(A.frdata[0, 0]), N, A.dt, False)


def _distances(P: Array, nominal: Array, kind: str) -> Array:
    """At each frequency, the size of the least change of that kind from the nominal to ``P``."""
    if not np.isfinite(change := P - nominal).all():
        raise PlantError("A response is not finite at one of the frequencies. Leave that out.")
    if kind == "outputmult":
        change, nominal = change.swapaxes(1, 2), nominal.swapaxes(1, 2)
    if kind != "additive":
        factor = np.linalg.pinv(nominal) @ change
        missed, sizes = (np.abs(M).max(axis=(1, 2)) for M in (nominal @ factor - change, P))
        if np.any(missed > _EXPLAINED * sizes):
            raise PlantError("No factor on that side turns Pnom into every plant. Use 'Additive'.")
        change = factor
    return np.linalg.norm(change, 2, axis=(1, 2))


def ucover(Parray: Any, Pnom: Any, order: int, *more: Any) -> tuple[Any, Struct]:
    """Cover a family of plants with a nominal one, a scalar weight and unknown dynamics.

    The cover holds at the frequencies of the data or, for models, on a fine grid that reaches far
    beyond their poles and zeros. As in MATLAB, the numbers of unstable poles are not compared.

    Parameters
    ----------
    Parray : list of models
        The plants, from `stack` or `usample`. They may be frequency response data.
    Pnom : model
        The nominal plant.
    order : int
        That of the weight.
    *more
        ``"InputMult"``, the default, ``"OutputMult"`` or ``"Additive"``, with or without ``[]``
        for the order of a second weight before it.

    Returns
    -------
    P : UncertainModel
        ``Pnom (I + W1 Delta)``, ``(I + W1 Delta) Pnom`` or ``Pnom + W1 Delta``.
    info : dict
        With ``W1``, the least gains ``W1opt`` that would do, ``W2 = I``, ``Type`` and
        ``DeltaName``.

    Examples
    --------
    >>> from robustl1.matlab import dcgain, stack, tf, ucover
    >>> G = tf(1, [1, 1])
    >>> P, info = ucover(stack(1, 0.9 * G, 1.2 * G), G, 0)
    >>> round(dcgain(info.W1), 6)
    0.2
    """
    rest = [arg for arg in more if not is_empty(arg)] or ["InputMult"]
    if len(rest) > 1 or not isinstance(rest[0], str) or np.size(order) > 1:
        raise OptionError("ucover fits one scalar weight here. Give one order, and then the type.")
    kind = options.choice("The type", rest[0].lower(), ("inputmult", "outputmult", "additive"))
    Pnom = arithmetic.model_of(Pnom, "Pnom")
    plants = [arithmetic.model_of(P) for P in (Parray if isinstance(Parray, list) else [Parray])]
    if not plants or any(P.shape != Pnom.shape or arithmetic.is_uncertain(P) for P in plants):
        raise PlantError("Parray must hold fixed models of the size of Pnom. Use stack or usample.")
    dt = common_time_base({"Pnom": Pnom} | {f"Parray[{i}]": P for i, P in enumerate(plants)})
    if (w := forms.common_grid([Pnom, *plants])) is None:
        w = usual_frequencies([Pnom, *plants], _WIDER)
    nominal = forms.at_frequencies(Pnom, w)
    least = np.max([_distances(forms.at_frequencies(P, w), nominal, kind) for P in plants], axis=0)
    (p, m), weight = Pnom.shape, adopted(_fitted(w, least, order, dt, True))
    rows, cols = {"inputmult": (m, m), "outputmult": (p, p), "additive": (p, m)}[kind]
    W1, name = weight * np.eye(rows), f"Delta_{rest[0]}"
    change = W1 * ultidyn(name, (rows, cols))
    if kind == "additive":
        P = Pnom + change
    else:
        P = Pnom * (np.eye(m) + change) if kind == "inputmult" else (np.eye(p) + change) * Pnom
    best = adopted(forms.from_responses(least[:, None, None] * np.eye(rows), w, dt))
    return P, Struct(W1=W1, W1opt=best, W2=np.eye(cols), Ord1=order, Type=rest[0], DeltaName=name)
