"""Between python-control systems and checked arrays."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np
import scipy.linalg as sla

from robustl1.errors import PlantError
from robustl1.runtime import options
from robustl1.systems.fractional import LinearFraction
from robustl1.systems.modes import minimal
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import Rounded, feedback

#: 0 is continuous time, True an unspecified period, and None fits any time base.
TimeBase = float | bool | None
# Periods this close, relatively, are one period that was computed in two ways.
_SAME_PERIOD = 1e-9

#: Size limits of a plant: its states, and the entries of its transfer matrix.
MAX_STATES = 1000
MAX_CHANNELS = 40_000
#: The most states of any other system, such as a controller or a closed loop.
MAX_SYSTEM_STATES = 5000


def check_system_size(name: str, states: float, outputs: int, inputs: int) -> None:
    """Refuse a system whose matrices would be too large. Call it before allocating them."""
    if states > MAX_SYSTEM_STATES or (states + outputs) * (states + inputs) > options.MAX_ENTRIES:
        raise PlantError(
            f"{name} has {states:.0f} states and {outputs} by {inputs} channels, beyond the size "
            f"limit of {MAX_SYSTEM_STATES} states and {options.MAX_ENTRIES:.0e} numbers. "
            "Use a smaller model; each sample of a delay or of an FIR filter is a state."
        )


def real_array(values: Any, what: str) -> Array:
    """Copy ``values`` to floats, refusing NaN, infinite and complex entries."""
    if (size := options.entries(values)) > options.MAX_ENTRIES:
        raise PlantError(
            f"{what} holds {size:.3g} numbers, beyond the size limit of "
            f"{options.MAX_ENTRIES:.0e}. Use a smaller model."
        )
    try:
        array = np.array(values.toarray() if hasattr(values, "toarray") else values, dtype=complex)
    except (TypeError, ValueError, OverflowError):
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
        check_system_size(name, system.nstates, system.noutputs, system.ninputs)
        return Realization(*(real_array(getattr(system, m), f"{name}.{m}") for m in "ABCD"))
    if isinstance(system, ct.TransferFunction):
        return _realize_transfer(system, name)
    if isinstance(system, numbers.Number | np.ndarray | list | tuple):
        gain = real_array(system, name)
        if gain.ndim <= 2 and gain.size:
            return Realization.static(gain)
    if hasattr(system, "nominal"):
        raise PlantError(
            f"{name} is an uncertain or delayed model, but a fixed system is needed here. Use its "
            "nominal, at(...), sample(dt) or pade(order)."
        )
    raise PlantError(
        f"{name} must be a python-control StateSpace or TransferFunction, or a constant matrix, "
        f"not {type(system).__name__}. Build one with control.ss or control.tf."
    )


def realize_exactly(given: Any, name: str = "sys") -> Rounded:
    """Realize a system so that its stability and gains are those of the user's own numbers.

    A result stands for the loop of its plant and controller. A transfer function with unstable
    poles has them cancelled, if its zeros allow that.
    """
    if hasattr(given, "closed_loop") and hasattr(given, "controller"):
        try:
            return feedback(realize(given.plant, "plant"), realize(given.controller, "controller"))
        except np.linalg.LinAlgError:
            raise PlantError(
                f"The plant and the controller of {name} form no well-posed loop: I - D22 D_K is "
                "singular. Pass a result as its design returned it."
            ) from None
    if not isinstance(given, ct.TransferFunction):
        return Rounded.of(realize(given, name))
    whole = _companion_forms(given, name)
    if whole.is_stable(bool(given.dt)):
        return whole
    small = minimal(whole.equilibrated(), bool(given.dt))
    return Rounded.of(small) if small.order < whole.order else whole


def _realize_transfer(system: ct.TransferFunction, name: str) -> Realization:
    whole, discrete = _companion_forms(system, name).equilibrated(), bool(system.dt)
    if system.issiso() and whole.is_stable(discrete):
        return whole
    return minimal(whole, discrete)


def _companion_forms(system: ct.TransferFunction, name: str) -> Rounded:
    """The realization by columns or by rows, whichever has fewer states."""
    fractions = [
        [_fraction(system, i, j, name) for j in range(system.ninputs)]
        for i in range(system.noutputs)
    ]
    transposed = [list(column) for column in zip(*fractions, strict=True)]
    by_columns, by_rows = (
        sum(len(den) - 1 for den in _denominators(table)[1]) for table in (fractions, transposed)
    )
    check_system_size(name, min(by_columns, by_rows), system.noutputs, system.ninputs)
    if by_rows < by_columns:
        return Rounded.from_fraction(_realize_columns(transposed)).T
    return Rounded.from_fraction(_realize_columns(fractions))


def _fraction(system: ct.TransferFunction, i: int, j: int, name: str) -> tuple[Array, Array]:
    """One entry as a numerator and a denominator of equal length."""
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
    # A power of two keeps the coefficients exact.
    unit = np.ldexp(1.0, 1 - np.frexp(den[0])[1]) * np.sign(den[0])
    return np.pad(num, (len(den) - len(num), 0)) * unit, den * unit


def _denominators(
    fractions: list[list[tuple[Array, Array]]],
) -> tuple[dict[tuple[int, bytes], list[int]], list[Array]]:
    """The rows of each column that share a denominator but for powers of z, and the longest."""
    groups: dict[tuple[int, bytes], list[int]] = {}
    for j, i in np.ndindex(len(fractions[0]), len(fractions)):
        groups.setdefault((j, np.trim_zeros(fractions[i][j][1], "b").tobytes()), []).append(i)
    dens = [max((fractions[i][j][1] for i in rows), key=len) for (j, _), rows in groups.items()]
    return groups, dens


def _realize_columns(fractions: list[list[tuple[Array, Array]]]) -> LinearFraction:
    """One companion form for each distinct denominator of each column.

    Each has a signal ``v`` with ``den[0] v = u - den[1:] x``, which enters a chain of states.
    """
    outputs, inputs = len(fractions), len(fractions[0])
    groups, dens = _denominators(fractions)
    n = sum(len(den) - 1 for den in dens)
    M = np.zeros((n + outputs, n + inputs))
    L, R, first = np.zeros((n + outputs, len(dens))), np.zeros((len(dens), n + inputs)), 0
    for v, (((j, _), rows), den) in enumerate(zip(groups.items(), dens, strict=True)):
        order = len(den) - 1
        x = slice(first, first + order)
        M[x, x], L[x, v], R[v, x], R[v, n + j] = np.eye(order, k=-1), np.eye(1, order), -den[1:], 1
        for i in rows:
            num = fractions[i][j][0]
            L[n + i, v], M[n + i, first : first + len(num) - 1] = num[0], num[1:]
        first += order
    return LinearFraction(M, L, np.array([den[0] for den in dens]), R, n)


def describe_time_base(dt: TimeBase) -> str:
    """Words for an error message."""
    if dt is True:
        return "discrete (dt=True)"
    return f"sampled at dt={dt:.12g}" if dt else "continuous (dt=0)"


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
        elif not (dt is True and found) and not np.isclose(
            float(dt), found, rtol=_SAME_PERIOD, atol=0
        ):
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
