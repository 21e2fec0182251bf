"""Between python-control systems and checked arrays."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np
import scipy.linalg as sla

from robustl1.errors import PlantError
from robustl1.systems.modes import minimal
from robustl1.systems.realization import Array, Realization

#: 0 is continuous time, True an unspecified period, and None fits any time base.
TimeBase = float | bool | None


def real_array(values: Any, what: str) -> Array:
    """Copy ``values`` to floats, refusing NaN, infinite and complex entries."""
    try:
        array = np.array(values, dtype=complex)
    except (TypeError, ValueError):
        raise PlantError(f"{what} is not an array of numbers. Pass real numbers.") from None
    for cause, bad in (
        ("a NaN", np.isnan(array)),
        ("an infinite", np.isinf(array)),
        ("a complex", array.imag != 0),
    ):
        if bad.any():
            where = ", ".join(map(str, np.argwhere(np.atleast_1d(bad))[0]))
            raise PlantError(
                f"{what} has {cause} entry at [{where}]. Every entry must be real and finite: "
                "check how the model was computed."
            )
    return array.real.copy()


def realize(system: Any, name: str = "sys") -> Realization:
    """Realize a state-space system, transfer function, number or matrix, called ``name``.

    A state-space system keeps its coordinates. Transfer functions are realized here, because
    SLICOT's conversion corrupts long FIR filters and can destabilize high-order systems.
    """
    if isinstance(system, ct.StateSpace):
        return Realization(*(real_array(getattr(system, m), f"{name}.{m}") for m in "ABCD"))
    if isinstance(system, ct.TransferFunction):
        return _realize_transfer(system, name)
    if isinstance(system, numbers.Number | np.ndarray | list | tuple):
        gain = real_array(system, name)
        if gain.ndim <= 2 and gain.size:
            return Realization.static(gain)
    raise PlantError(
        f"{name} must be a python-control StateSpace or TransferFunction, or a constant matrix, "
        f"not {type(system).__name__}. Build one with control.ss or control.tf."
    )


def _realize_transfer(system: ct.TransferFunction, name: str) -> Realization:
    fractions = [
        [_fraction(system, i, j, name) for j in range(system.ninputs)]
        for i in range(system.noutputs)
    ]
    by_columns = _realize_columns(fractions)
    by_rows = _realize_columns([list(column) for column in zip(*fractions, strict=True)]).T
    whole = (by_rows if by_rows.order < by_columns.order else by_columns).equilibrated()
    discrete = bool(system.dt)
    if system.issiso() and whole.is_stable(discrete):
        return whole
    return minimal(whole, discrete)


def _fraction(system: ct.TransferFunction, i: int, j: int, name: str) -> tuple[Array, Array]:
    """One entry as a numerator and a monic denominator of equal length."""
    entry = name if system.issiso() else f"{name}[{i}, {j}]"
    num = np.trim_zeros(real_array(system.num_array[i, j], f"The numerator of {entry}"), "f")
    den = np.trim_zeros(real_array(system.den_array[i, j], f"The denominator of {entry}"), "f")
    if len(num) > len(den):
        remedy = "Add a delay 1/z" if system.dt else "Add a fast pole"
        raise PlantError(
            f"{entry} is improper: its numerator has degree {len(num) - 1} and its denominator "
            f"degree {len(den) - 1}. {remedy} for each zero in excess."
        )
    if len(num) == 0:
        return np.zeros(1), np.ones(1)
    return np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]


def _realize_columns(fractions: list[list[tuple[Array, Array]]]) -> Realization:
    """One companion form for each distinct denominator of each column: exact, and sparse."""
    outputs, inputs = len(fractions), len(fractions[0])
    total = Realization.static(np.zeros((outputs, inputs)))
    for j in range(inputs):
        groups: dict[bytes, list[int]] = {}
        for i in range(outputs):
            groups.setdefault(np.trim_zeros(fractions[i][j][1], "b").tobytes(), []).append(i)
        for rows in groups.values():
            den = max((fractions[i][j][1] for i in rows), key=len)
            n = len(den) - 1
            A, B = np.eye(n, k=-1), np.zeros((n, inputs))
            A[:1], B[:1, j] = -den[1:], 1.0
            C, D = np.zeros((outputs, n)), np.zeros((outputs, inputs))
            for i in rows:
                num = np.pad(fractions[i][j][0], (0, n + 1 - len(fractions[i][j][0])))
                C[i], D[i, j] = num[1:] - num[0] * den[1:], num[0]
            total = total + Realization(A, B, C, D)
    return total


def describe_time_base(dt: TimeBase) -> str:
    """Words for an error message."""
    if dt is True:
        return "discrete (dt=True)"
    return f"sampled at dt={dt:g}" if dt else "continuous (dt=0)"


def common_time_base(systems: Mapping[str, Any]) -> TimeBase:
    """The time base that named systems share. Plain numbers and static gains fit any."""
    found: TimeBase = None
    fallback: TimeBase = None
    owner = ""
    for name, system in systems.items():
        dt = getattr(system, "dt", None)
        if dt is None:
            continue
        if not dt and _is_static(system):
            fallback = 0
        elif found is None or (found is True and dt):
            found, owner = dt, name
        elif not (dt is True and found) and not np.isclose(float(dt), found, rtol=1e-9, atol=0):
            raise PlantError(
                f"{owner} is {describe_time_base(found)} but {name} is {describe_time_base(dt)}. "
                "Give them one sample time; control.sample_system samples a continuous system."
            )
    return fallback if found is None else found


def _is_static(system: Any) -> bool:
    if isinstance(system, ct.TransferFunction):
        return all(len(den) == 1 for den in system.den_array.flat)
    return getattr(system, "nstates", None) == 0


def is_discrete(system: Any, name: str = "sys") -> bool:
    """Whether a system is discrete. A dynamic one must say which it is."""
    dt = getattr(system, "dt", 0)
    if dt is None and not _is_static(system):
        raise PlantError(
            f"{name} has no time base (dt=None), so its poles have no meaning. Build it with "
            "dt=0 for continuous time, or with its sample time."
        )
    return bool(dt)


def zero_order_hold(system: Realization, dt: float) -> Realization:
    """Sample a continuous system, keeping its state coordinates."""
    n, inputs = system.B.shape
    if n == 0:
        return system
    scale = system.state_scales()
    even = system.rescaled_states(scale)
    sizes = np.abs(even.B).max(axis=0)
    sizes[sizes == 0] = 1.0
    M = np.zeros((n + inputs, n + inputs))
    M[:n, :n], M[:n, n:] = even.A * dt, even.B / sizes
    with np.errstate(all="ignore"):
        E = sla.expm(M)
    if not np.isfinite(E).all():
        raise PlantError(f"An unstable mode overflows within one sample of dt={dt:g}. Lower dt.")
    sampled = Realization(E[:n, :n], E[:n, n:] * (sizes * dt), even.C, even.D)
    return sampled.rescaled_states(1 / scale)


def to_statespace(
    system: Realization,
    dt: TimeBase,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    states: Sequence[str] | None = None,
) -> ct.StateSpace:
    """A python-control system with copies of the matrices and every state kept."""
    names = {"inputs": inputs, "outputs": outputs, "states": states}
    given = {key: list(value) for key, value in names.items() if value}
    matrices = (np.array(M) for M in (system.A, system.B, system.C, system.D))
    return ct.StateSpace(*matrices, dt, remove_useless_states=False, **given)
