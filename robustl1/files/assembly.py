"""python-control systems from MATLAB's description of a model.

Whatever python-control lacks (delays, a descriptor matrix, zeros and poles) is converted exactly
or refused. Continuous delays make an `UncertainModel`.
``properties`` has MATLAB's names in lower case: ``inputname``, ``iodelay``, ...
"""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np
import scipy.signal

from robustl1.errors import PlantError
from robustl1.files import physical
from robustl1.runtime import options
from robustl1.systems.convert import (
    MAX_STATES,
    MAX_SYSTEM_STATES,
    TimeBase,
    check_system_size,
    real_array,
    realize,
    to_statespace,
)
from robustl1.systems.descriptor import explicit
from robustl1.systems.realization import Array, Realization

Properties = Mapping[str, Any]

NAMES = ("InputName", "OutputName", "StateName")
DELAYS = ("InputDelay", "OutputDelay", "IODelay", "InternalDelay")
# Roots this close, relatively, are the same root as printed with ten digits.
_SAME_ROOT = 1e-9
# A polynomial whose terms cancel by more than this factor keeps fewer than nine digits.
_MOST_CANCELLATION = 1e7
# Probes keep this damping, and in discrete time lie between these angles, to miss all roots.
_BESIDE, _ANGLES = 0.01 + 1j, (1e-3, 3.1)


def time_base(Ts: Any) -> TimeBase:
    """MATLAB's sample time as ``dt``: -1 and ``[]`` stand for an unspecified period."""
    if Ts is None or Ts is True:
        return Ts
    period = real_array(as_typed(Ts), "Ts")
    if period.size == 0 or (period.size == 1 and period.item() == -1):
        return True
    if period.size > 1 or period.item() < 0:
        raise PlantError(
            "Ts must be 0 for continuous time, a positive sample time, or -1 or [] for an "
            f"unspecified one, not {period.squeeze().tolist()}."
        )
    return period.item() or 0


def as_typed(Ts: Any) -> Any:
    """A sample time in single precision as the decimal that it stands for: 0.1, not 0.100000001."""
    single = getattr(Ts, "dtype", None) == np.float32 and Ts.size == 1
    return float(str(Ts.flat[0])) if single else Ts


def sample_time(dt: TimeBase) -> float:
    """``dt`` as MATLAB's sample time."""
    return -1.0 if dt is True else float(dt or 0)


def matrix(values: Any, name: str, rows: int | None = None, cols: int | None = None) -> Array:
    """A real matrix of the given sizes. ``[]`` is zeros, and so is 0 if both sizes are given."""
    M = real_array(values, name)
    if M.size == 0 or (M.size == 1 and None not in (rows, cols) and not M.any()):
        given = M.shape if M.ndim == 2 else (0, 0)
        shape = given[0] if rows is None else rows, given[1] if cols is None else cols
        check_system_size("The model", 0, *shape)
        return np.zeros(shape)
    if M.ndim == 1 and (rows == M.size or cols == 1):
        M = M[:, None]
    M = np.atleast_2d(M)
    if M.ndim > 2:
        raise PlantError(f"{name} has {M.ndim} dimensions. Pick one model of the array.")
    for size, wanted, side in zip(M.shape, (rows, cols), ("row", "column"), strict=True):
        if wanted not in (None, size):
            raise PlantError(
                f"{name} is {M.shape[0]} by {M.shape[1]}, but the other matrices call for {wanted} "
                f"{side}(s). Check that they belong to one model."
            )
    return M


def state_matrices(A: Any, B: Any, C: Any, D: Any, E: Any = ()) -> Realization:
    """Check the sizes of ``E x' = A x + B u, y = C x + D u``, and get rid of ``E``.

    A singular ``E`` leaves fewer states, in other coordinates.
    """
    A = matrix(A, "A")
    n = len(A)
    if A.shape[1] != n:
        raise PlantError(f"A is {n} by {A.shape[1]}, but must be square.")
    if n == 0:
        system = Realization.static(matrix(D, "D"))
    else:
        B, C = matrix(B, "B", rows=n), matrix(C, "C", cols=n)
        check_system_size("The model", n, len(C), B.shape[1])
        system = Realization(A, B, C, matrix(D, "D", len(C), B.shape[1]))
    if 0 in system.shape:
        raise PlantError(
            f"The model has {system.shape[1]} input(s) and {system.shape[0]} output(s), because B, "
            "C or D is empty. Give it at least one of each."
        )
    empty = real_array(E, "E").size == 0
    return system if empty else explicit(system, matrix(E, "E", n, n))


def kept_names(system: Realization, A: Any, names: Any) -> Any:
    """The names of the states of ``A``, or none if a singular ``E`` has replaced those states."""
    return names if system.order == len(matrix(A, "A")) else None


def state_space(
    system: Realization, dt: TimeBase, properties: Properties, internal: Any = ()
) -> Any:
    """A named system. The states of its delays come after its own, but continuous ones stay.

    The last channels of ``system`` are closed through the delays ``internal``.
    """
    lengths, n = real_array(internal, "InternalDelay").ravel(), system.order
    if lengths.size or _has_dead_time(properties, dt):
        model = to_statespace(system, dt, states=_labels(properties, "StateName", "x", n))
        model = physical.with_internal_delays(model, lengths) if lengths.size else model
        if dt:
            return state_space(
                realize(model.nominal), dt, {**properties, "statename": model.nominal.state_labels}
            )
        return _delayed(model, properties)
    outputs, inputs = system.shape
    before, after, between = _delays(properties, dt, system.shape)
    if between.any():
        if np.ptp(between - between[:1], axis=1).any():
            raise PlantError(
                "IODelay does not split into input and output delays. Give the model as a "
                "transfer function, or replace the delays by states with absorbDelay."
            )
        before = before + between.min(axis=0)
        after = after + (between - between.min(axis=0))[:, :1]
    check_system_size("With its delays, the model", n + before.sum() + after.sum(), outputs, inputs)
    if before.any():
        system = system @ _shift(before)
    if after.any():
        system = (system.T @ _shift(after)).T
    return to_statespace(
        system,
        dt,
        _labels(properties, "InputName", "u", inputs),
        _labels(properties, "OutputName", "y", outputs),
        _labels(properties, "StateName", "x", n, system.order),
    )


def transfer_function(num: Any, den: Any, dt: TimeBase, properties: Properties) -> Any:
    """A named system from two tables of polynomials, with one row an output."""
    shape = len(num), len(num[0])
    if {len(row) for row in (*num, *den)} != {shape[1]} or len(den) != shape[0]:
        raise PlantError("num and den must have the same numbers of rows and of columns.")
    if _has_dead_time(properties, dt):
        return _delayed(
            transfer_function(num, den, dt, {}),
            properties,
            lambda i, j: transfer_function([[num[i][j]]], [[den[i][j]]], dt, {}),
        )
    lags: Any = sum(_delays(properties, dt, shape))
    if lags.sum() > options.MAX_ENTRIES:
        raise PlantError(
            f"The delays add up to {lags.sum():.3g} samples, beyond the size limit of "
            f"{options.MAX_ENTRIES:.0e} coefficients. Sample the model more slowly."
        )
    nums = [[_polynomial(p, "num") for p in row] for row in num]
    dens = [[_polynomial(p, "den") for p in row] for row in den]
    for (i, j), lag in np.ndenumerate(lags):
        if not dens[i][j].any():
            raise PlantError("den is zero. Give every denominator a non-zero coefficient.")
        dens[i][j] = np.pad(dens[i][j], (0, lag))
    return ct.TransferFunction(
        nums,
        dens,
        dt,
        inputs=_labels(properties, "InputName", "u", shape[1]),
        outputs=_labels(properties, "OutputName", "y", shape[0]),
    )


def zero_pole_gain(zeros: Any, poles: Any, gains: Any, dt: TimeBase, properties: Properties) -> Any:
    """A transfer function, or a cascade of sections if polynomials would lose the roots."""
    k = matrix(gains, "k", len(zeros), len(zeros[0]))
    if {len(row) for row in (*zeros, *poles)} != {k.shape[1]} or len(poles) != len(k):
        raise PlantError("z and p must have the same numbers of rows and of columns.")
    if _has_dead_time(properties, dt):
        return _delayed(
            zero_pole_gain(zeros, poles, k, dt, {}),
            properties,
            lambda i, j: zero_pole_gain([[zeros[i][j]]], [[poles[i][j]]], k[i, j], dt, {}),
        )
    z = [[_roots(roots, "z") for roots in row] for row in zeros]
    p = [[_roots(roots, "p") for roots in row] for row in poles]
    entries = list(np.ndindex(k.shape))
    proper = all(len(z[i][j]) <= len(p[i][j]) for i, j in entries)
    if not proper or all(_expands_well(roots, dt) for row in z + p for roots in row):
        num = [[k[i, j] * np.poly(r).real for j, r in enumerate(row)] for i, row in enumerate(z)]
        return transfer_function(num, [[np.poly(r).real for r in row] for row in p], dt, properties)
    lags: Any = sum(_delays(properties, dt, k.shape))
    check_system_size("The model", sum(len(p[i][j]) for i, j in entries) + lags.sum(), *k.shape)
    parts = [cascade(z[i][j], np.pad(p[i][j], (0, lags[i, j])), k[i, j]) for i, j in entries]
    gather = Realization.static(np.kron(np.eye(len(k)), np.ones(k.shape[1])))
    spread = Realization.static(np.tile(np.eye(k.shape[1]), (len(k), 1)))
    names = {key: properties.get(key) for key in ("inputname", "outputname")}
    return state_space(gather @ Realization.diagonal(*parts) @ spread, dt, names)


def cascade(zeros: Array, poles: Array, gain: Any) -> Realization:
    """Sections of first and second order in series."""
    system = Realization.static(gain)
    for section in scipy.signal.zpk2sos(zeros, poles, 1.0, pairing="minimal", analog=True):
        system = realize(ct.tf(section[:3], section[3:], 0)) @ system
    return system.equilibrated()


def _polynomial(coefficients: Any, name: str) -> Array:
    values = real_array(coefficients, name)
    if values.size == 0 or values.size != max(values.shape, default=1):
        raise PlantError(f"{name} must be a list of coefficients, or a table of such lists.")
    return values.ravel()


def _roots(values: Any, name: str) -> Array:
    try:
        roots = np.array(values, dtype=complex).ravel()
    except (TypeError, ValueError):
        raise PlantError(f"{name} must be a list of numbers, or a table of such lists.") from None
    if len(roots) > MAX_SYSTEM_STATES:
        raise PlantError(
            f"{name} has {len(roots)} roots, beyond the size limit of {MAX_SYSTEM_STATES}."
        )
    partners = np.abs(roots[:, None] - roots.conj()) <= _SAME_ROOT * np.abs(roots)
    twins = np.abs(roots[:, None] - roots) <= _SAME_ROOT * np.abs(roots)
    if not np.isfinite(roots).all() or np.any(partners.sum(axis=0) != twins.sum(axis=0)):
        raise PlantError(f"{name} must be finite, with its complex entries in conjugate pairs.")
    real = partners.diagonal()
    upper = roots[~real & (roots.imag > 0)]
    return np.concatenate([roots[real].real, upper, upper.conj()])


def probes(roots: Array, dt: TimeBase) -> Array:
    """Points beside the stability boundary, at the frequency of each root."""
    roots = roots[roots != 0].astype(complex)
    if dt:
        return np.exp(np.abs(np.log(roots)).clip(*_ANGLES) * _BESIDE)
    return np.abs(roots) * _BESIDE


def _expands_well(roots: Array, dt: TimeBase) -> bool:
    """Whether rounding the expanded polynomial spares its values near the stability boundary."""
    points = probes(roots, dt)[:, None]
    with np.errstate(all="ignore"):
        rounding = np.polyval(np.abs(np.poly(roots)).ravel(), np.abs(points[:, 0]))
        return bool(np.all(rounding < _MOST_CANCELLATION * np.abs(points - roots).prod(axis=1)))


def _has_dead_time(properties: Properties, dt: TimeBase) -> bool:
    """Whether a continuous model has delays."""
    return not dt and any(real_array(properties.get(n.lower(), ()), n).any() for n in DELAYS)


def _delayed(system: Any, properties: Properties, entries: Any = None) -> Any:
    """A continuous system with its delays and its names."""
    outputs, inputs = system.noutputs, system.ninputs
    lengths: Any = sum(_delays(properties, 0, (outputs, inputs)))
    model = physical.with_delays(system, lengths, entries)
    return physical.finished(model, *signal_labels(properties, outputs, inputs))


def signal_labels(properties: Properties, outputs: int, inputs: int) -> tuple[list[str], list[str]]:
    """The names of the inputs and of the outputs."""
    return (
        _labels(properties, "InputName", "u", inputs),
        _labels(properties, "OutputName", "y", outputs),
    )


def _delays(properties: Properties, dt: TimeBase, shape: tuple[int, int]) -> list[Array]:
    """The delays of the inputs (a row), the outputs (a column) and the channels, as in MATLAB."""
    found = []
    for name, size in zip(DELAYS, ((1, shape[1]), (shape[0], 1), shape, (1, 1)), strict=True):
        lags = real_array(properties.get(name.lower(), ()), name)
        if name == "InternalDelay" and lags.size:
            raise PlantError(
                "InternalDelay is given, but plain matrices do not say where those delays act. "
                "Save the ss object itself, or approximate them in MATLAB with pade."
            )
        if not lags.any():
            lags = np.zeros(1, dtype=int)
        elif not dt:
            if lags.size not in (1, np.prod(size)) or lags.min() < 0:
                raise PlantError(f"{name} must hold {np.prod(size)} time(s) of at least 0.")
        elif lags.size not in (1, np.prod(size)) or np.any((lags < 0) | (lags % 1 != 0)):
            raise PlantError(f"{name} must hold {np.prod(size)} whole number(s) of samples.")
        elif lags.max() > MAX_STATES:
            raise PlantError(
                f"{name} is {lags.max():g} samples, beyond the size limit of {MAX_STATES} states. "
                "Sample the model more slowly."
            )
        found.append(np.resize(lags, size).astype(int if dt else lags.dtype))
    return found[:3]


def _shift(lags: Array) -> Realization:
    return Realization.diagonal(
        *(Realization.fir(np.eye(1, lag + 1, lag)[None]) for lag in lags.ravel())
    )


def _labels(properties: Properties, key: str, base: str, count: int, total: int = 0) -> list[str]:
    """Names that python-control accepts: none is empty, holds a dot or is repeated."""
    given = properties.get(key.lower())
    if isinstance(given, str):
        names = [given] if count == 1 or not given else [f"{given}[{i}]" for i in range(count)]
    else:
        entries = () if given is None else given.flat if isinstance(given, np.ndarray) else given
        names = [name if isinstance(name, str) else "" for name in entries]
    if any(names) and len(names) != count:
        raise PlantError(f"{key} has {len(names)} name(s), but the model needs {count}.")
    labels: dict[str, None] = {}
    for i in range(total or count):
        label = (names[i].strip().replace(".", "_") if i < len(names) else "") or f"{base}[{i}]"
        while label in labels:
            label = f"{label}_{i}"
        labels[label] = None
    return list(labels)
