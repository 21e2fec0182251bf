"""The sensitivities of a feedback loop, and its disk margins."""

import math
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.matlab.arguments import Struct, plain
from robustl1.matlab.connections import feedback
from robustl1.matlab.lti import arithmetic
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.arithmetic import for_each
from robustl1.matlab.lti.classes import gives_models
from robustl1.matlab.mu_problem import MuProblem
from robustl1.matlab.norms import hinfnorm, isstable
from robustl1.matlab.poles import pole
from robustl1.models.nominal import nominal_system
from robustl1.solvers.mu import MuBlock
from robustl1.systems.convert import real_array, realize


def _negative_loop(p: int, m: int) -> Any:
    """From the outputs of a plant and its controller to their inputs."""
    return np.block([[np.zeros((m, p)), -np.eye(m)], [np.eye(p), np.zeros((p, m))]])


def _closed(P: Any, C: Any) -> Any:
    """From disturbances at the inputs of ``P`` and of ``C`` to the outputs of both."""
    (p, m), back = P.shape, C.shape
    if back != (m, p):
        raise PlantError(
            f"P is {p} by {m}, so C must be {m} by {p}, not {back[0]} by {back[1]}. Of a "
            "controller that also reads the reference, pass the columns of the measurements."
        )
    return arithmetic.wire([P, C], np.eye(m + p), _negative_loop(p, m), np.eye(p + m), (None, None))


@gives_models
@for_each
def loopsens(P: Any, C: Any) -> Struct:
    """Form the sensitivities of the negative feedback loop of a plant and a controller.

    Parameters
    ----------
    P, C : model
        The plant and the controller.

    Returns
    -------
    dict
        With ``Si = inv(I + C P)``, ``Ti = I - Si`` and ``Li = C P`` at the plant's input, ``So``,
        ``To`` and ``Lo`` at its output, ``PSi``, ``CSo``, and the nominal ``Poles`` and ``Stable``,
        which are ``nan`` with delays or data. They are attributes too.

    Examples
    --------
    >>> from robustl1.matlab import dcgain, loopsens, tf
    >>> loops = loopsens(tf(1, [1, -1]), 3)
    >>> dcgain(loops.To), loops.Stable
    (1.5, True)
    """
    P, C = arithmetic.operand(P, "P"), arithmetic.operand(C, "C")
    whole, (p, m) = _closed(P, C), P.shape
    at_input, at_output = slice(m), slice(m, None)

    def part(rows: slice, cols: slice, sign: int = 1) -> Any:
        found = arithmetic.multiply(sign, arithmetic.select(whole, (rows, cols)))
        return forms.with_names(found, (None, None))

    Ti, To = part(slice(p, None), at_input), part(slice(p), at_output, -1)
    unknown = isinstance(whole, ct.FRD) or forms.delays_of(whole)
    return Struct(
        Si=arithmetic.subtract(np.eye(m), Ti),
        Ti=Ti,
        Li=arithmetic.multiply(C, P),
        So=arithmetic.subtract(np.eye(p), To),
        To=To,
        Lo=arithmetic.multiply(P, C),
        PSi=part(slice(p), at_input),
        CSo=part(slice(p, None), at_output),
        Poles=math.nan if unknown else pole(whole),
        Stable=math.nan if unknown else isstable(whole),
    )


def _disk(size: float, skew: float, frequency: float, upper: float | None = None) -> Struct:
    """Those of the factors ``(2 + (1 - skew) d) / (2 - (1 + skew) d)``, for ``|d| < size``."""
    finite = min(size, 1 / np.finfo(float).eps)
    with np.errstate(all="ignore"):
        ends = np.array([-finite, finite])
        low, high = (2 + (1 - skew) * ends) / (2 - (1 + skew) * ends)
        # Where the circle of factors meets the unit circle
        cosine = np.divide(4 - finite**2 * (1 + skew**2), 4 + finite**2 * (1 - skew**2))
    if finite * (1 + skew) >= 2:
        high = math.inf
    if finite * (1 + skew) <= -2:
        low = -math.inf
    phase = math.degrees(math.acos(cosine)) if abs(cosine) <= 1 else math.inf
    return Struct(
        GainMargin=np.array([max(low, 0.0), high]),
        PhaseMargin=np.array([-phase, phase]),
        DiskMargin=size,
        LowerBound=size,
        UpperBound=size if upper is None else upper,
        Frequency=frequency,
    )


def _multiloop(S: Any, skew: float) -> Struct:
    """The disk margin that holds in all channels of a sensitivity at once."""
    count = S.shape[0]
    if not isinstance(S, ct.FRD) and not isstable(S):
        return _disk(0.0, skew, math.nan)
    shifted = arithmetic.add(S, (skew - 1) / 2 * np.eye(count))
    if count == 1:
        gain, frequency = hinfnorm(shifted)
        return _disk(1 / gain if gain else math.inf, skew, frequency)
    if isinstance(S, ct.FRD):
        raise PlantError("The margin of several loops at once needs a model, and not data.")
    peak = MuProblem(realize(shifted), [MuBlock()] * count, S.dt).peak()
    return _disk(1 / peak.upper, skew, peak.frequency, 1 / peak.lower if peak.lower else math.inf)


def diskmargin(L: Any, *more: Any) -> Any:
    """Compute disk margins under negative feedback: changes of gain and phase together.

    Parameters
    ----------
    L : model
        The open loop, or the plant if a controller follows. Its nominal value is taken.
    *more
        The controller ``C``; and the skew, which is 0 for changes that are even in dB.

    Returns
    -------
    DM : dict, or list of them
        For one loop at a time, with ``GainMargin``, ``PhaseMargin``, ``DiskMargin``, its
        ``LowerBound`` and ``UpperBound``, and ``Frequency``. An unstable loop has margins of 0.
    MM : dict
        For all loops at once. With a controller, this alone is returned, for all inputs and
        outputs of the plant at once.

    Examples
    --------
    >>> from robustl1.matlab import diskmargin, tf
    >>> DM, MM = diskmargin(tf(25, [1, 10, 10, 10]))
    >>> round(DM.DiskMargin, 4), DM.GainMargin.round(4)
    (0.4581, array([0.6273, 1.5942]))
    """
    controllers = [arg for arg in more[:1] if forms.is_model(arg) or len(more) == 2]
    numbers = real_array([plain(arg) for arg in more[len(controllers) :]] or [0], "The skew")
    if numbers.size > 1:
        raise OptionError("After the models, diskmargin takes one number, the skew.")
    skew, L = numbers.item(), arithmetic.operand(L, "L")
    if controllers:
        whole = nominal_system(_closed(L, arithmetic.operand(controllers[0], "C")), None, "L")
        returned = arithmetic.multiply(_negative_loop(*L.shape), whole)
        return _multiloop(arithmetic.add(np.eye(sum(L.shape)), returned), skew)
    if L.shape[0] != L.shape[1]:
        raise PlantError("L must be square. Pass the open loop, or the plant and the controller.")
    S = nominal_system(feedback(np.eye(L.shape[0]), L), None, "L")
    singles = [_multiloop(arithmetic.select(S, (i, i)), skew) for i in range(L.shape[0])]
    return (singles[0], singles[0]) if len(singles) == 1 else (singles, _multiloop(S, skew))
