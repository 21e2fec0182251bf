"""The one plant check that every design goes through, and the checked plant that it returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import PlantError
from robustl1.models.nominal import delay_channels, nominal_notes, nominal_system
from robustl1.runtime import options
from robustl1.systems.channels import signal_names
from robustl1.systems.continuous import ContinuousPlant
from robustl1.systems.convert import (
    MAX_CHANNELS,
    MAX_STATES,
    TimeBase,
    describe_time_base,
    is_discrete,
    to_statespace,
    zero_order_hold,
)
from robustl1.systems.generalized import GeneralizedPlant, Partition, arrangement, partition
from robustl1.systems.integral_action import Integrator
from robustl1.systems.modes import minimal, unstabilizable_mode
from robustl1.systems.realization import Array, Realization, krylov_rows
from robustl1.systems.rounded import feedback, stable_feedback
from robustl1.systems.units import Units


@dataclass(frozen=True, eq=False)
class Plant:
    """A checked generalized plant as arrays, with ``u``, ``y`` and the states scaled by ``units``.

    Every controller below the public functions is in those units. Closed loops are not: they are
    made from the user's own numbers.
    """

    system: Realization
    nmeas: int
    ncon: int
    dt: TimeBase
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...]
    units: Units
    #: The user's plant, if this one extends it by further channels or by an ``integrator``.
    origin: Plant | None = None
    #: The part of every controller that this plant holds as its last states.
    integrator: Integrator | None = None
    #: What a result should say about how this plant was made of a physical model.
    notes: tuple[str, ...] = ()
    #: What `user` was sampled from, if it was.
    continuous: ContinuousPlant | None = None

    @property
    def user(self) -> Plant:
        """The plant that results show."""
        return self.origin or self

    @property
    def discrete(self) -> bool:
        """Whether time is discrete."""
        return bool(self.dt)

    @property
    def nw(self) -> int:
        """The number of disturbances."""
        return self.system.shape[1] - self.ncon

    @property
    def nz(self) -> int:
        """The number of errors."""
        return self.system.shape[0] - self.nmeas

    @property
    def w_names(self) -> tuple[str, ...]:
        """The names of the disturbances."""
        return self.inputs[: self.nw]

    @property
    def z_names(self) -> tuple[str, ...]:
        """The names of the errors."""
        return self.outputs[: self.nz]

    @property
    def matrices(self) -> tuple[Array, ...]:
        """``A, B1, B2, C1, C2, D11, D12, D21, D22``."""
        s, nz, nw = self.system, self.nz, self.nw
        feedthrough = s.D[:nz, :nw], s.D[:nz, nw:], s.D[nz:, :nw], s.D[nz:, nw:]
        return s.A, s.B[:, :nw], s.B[:, nw:], s.C[:nz], s.C[nz:], *feedthrough

    @property
    def P22(self) -> Realization:
        """The map from ``u`` to ``y``."""
        return self.system.select(slice(self.nz, None), slice(self.nw, None))

    @cached_property
    def given(self) -> Realization:
        """The system in the user's units."""
        return self.units.inverse.plant(self.system)

    def in_units(self, units: Units | None) -> Plant:
        """The same plant in other units, such as those of another plant, or else the user's."""
        units = units or Units.ones(self.system, self.nmeas, self.ncon)
        return replace(self, system=units.plant(self.given), units=units)

    @cached_property
    def channel_sizes(self) -> tuple[Array, Array]:
        """For each channel from ``w`` to ``z``: its size, and what feedback of gain 1 would add."""
        s, nz, nw = self.system, self.nz, self.nw
        rows, _ = krylov_rows(s.A / max(1.0, s.radius), s.C, s.order)
        sizes = np.abs(np.vstack([s.D, rows @ s.B])).reshape(-1, *s.shape).max(axis=0)
        through = np.outer(sizes[:nz, nw:].max(axis=1), sizes[nz:, :nw].max(axis=0))
        return sizes[:nz, :nw], through / (sizes[nz:, nw:].max() or 1.0)

    @property
    def scale(self) -> float:
        """A size of the open loop or, if that is zero, of what feedback would make of it."""
        direct, through = self.channel_sizes
        return float(direct.max() or through.max())

    def restricted(self, rows: list[int], cols: list[int]) -> Plant:
        """The plant with only some errors and disturbances."""
        rows = [*rows, *range(self.nz, self.nz + self.nmeas)]
        cols = [*cols, *range(self.nw, self.nw + self.ncon)]
        return replace(
            self,
            system=self.system.select(rows, cols),
            inputs=tuple(self.inputs[j] for j in cols),
            outputs=tuple(self.outputs[i] for i in rows),
        )

    def loop(self, K: Realization) -> Realization:
        """The user's plant with the user's version of ``u = K y``, which may be unstable."""
        return feedback(self.given, self.units.inverse.controller(K))

    def close(self, K: Realization) -> Realization | None:
        """The loop with ``u = K y``, or ``None`` unless it is proved to be internally stable.

        The gains that are measured on it include a bound on all rounding errors.
        """
        return stable_feedback(self.given, self.units.inverse.controller(K), self.discrete)

    def user_controller(self, K: Realization) -> Realization:
        """A controller of this plant as one of the user's."""
        whole = K if self.integrator is None else self.integrator.before(K)
        return self.units.inverse.controller(whole)

    def own_controller(self, K: Realization) -> Realization:
        """A controller of the user's plant as one of this."""
        K = self.units.controller(K)
        return K if self.integrator is None else self.integrator.removed_from(K)

    def controller_statespace(self, K: Realization) -> ct.StateSpace:
        """`user_controller`, with the plant's time base and signal names."""
        names = self.outputs[self.nz :], self.inputs[self.nw :]
        return to_statespace(self.user_controller(K), self.dt, *names)

    def user_channels(self, loop: Realization) -> Realization:
        """A closed loop without the channels that the user's plant lacks."""
        user = self.user
        return loop if user is self else loop.select(slice(user.nz), slice(user.nw))

    def loop_statespace(self, loop: Realization) -> ct.StateSpace:
        """`user_channels`, with the plant's time base and signal names."""
        return to_statespace(
            self.user_channels(loop), self.dt, self.user.w_names, self.user.z_names
        )

    def generalized(self) -> GeneralizedPlant:
        """The plant as users see it."""
        user = self.user
        system = to_statespace(user.given, self.dt, user.inputs, user.outputs, user.states)
        return GeneralizedPlant(system, self.nmeas, self.ncon)


def check_plant(
    P: Any,
    nmeas: Partition = None,
    ncon: Partition = None,
    *,
    dt: float | None = None,
    allow_continuous: bool = False,
    check_modes: bool = True,
    name: str = "P",
) -> Plant:
    """Check, partition, scale and, with ``dt``, sample a user's plant.

    A physical model gives its nominal plant. ``check_modes=False`` skips the test that the plant
    can be stabilized.
    """
    notes, delayed, P = nominal_notes(P), delay_channels(P), nominal_system(P, dt, name)
    _check_size(P, name)
    system, ny, nu, inputs, outputs = partition(P, nmeas, ncon, name)
    discrete = is_discrete(P, name)
    time_base: TimeBase = P.dt
    continuous = None
    if dt is not None:
        period = options.positive("dt", dt)
        if not discrete:
            continuous = ContinuousPlant(system, ny, nu, period)
            system = zero_order_hold(system, period)
        elif P.dt is not True and not np.isclose(P.dt, period, rtol=1e-9, atol=0):
            raise PlantError(
                f"{name} is already {describe_time_base(P.dt)}, but dt={period:.12g} was given. "
                "Leave dt out, or pass the continuous plant."
            )
        if delayed is not None:
            counts = ny if nmeas is None else nmeas, nu if ncon is None else ncon
            rows, cols, *_ = arrangement(P.input_labels, P.output_labels, *counts, name)
            continuous = ContinuousPlant(delayed[0], ny, nu, period, delayed[1]).reordered(
                cols, rows
            )
        time_base = period
    elif P.dt is None:
        time_base = 0 if allow_continuous else True
    elif not discrete and not allow_continuous:
        raise PlantError(
            f"{name} is a continuous-time plant, and this design works in discrete time. "
            "Pass dt=<sample time> to sample it by zero-order hold."
        )
    states = P.state_labels if isinstance(P, ct.StateSpace) else signal_names("x", system.order)
    units = Units.of(system, ny, nu, bool(time_base))
    names = tuple(inputs), tuple(outputs), tuple(states)
    plant = Plant(
        units.plant(system), ny, nu, time_base, *names, units, notes=notes, continuous=continuous
    )
    if check_modes:
        require_stabilizable(plant, name)
    return plant


def _check_size(P: Any, name: str) -> None:
    if isinstance(P, ct.TransferFunction):
        states = max(len(den) - 1 for den in P.den_array.flat)
    elif isinstance(P, ct.StateSpace):
        states = P.nstates
    else:
        return
    if states > MAX_STATES or P.ninputs * P.noutputs > MAX_CHANNELS:
        raise PlantError(
            f"{name} has {states} states and {P.noutputs} by {P.ninputs} channels, beyond the size "
            f"limit of {MAX_STATES} states and {MAX_CHANNELS} channels. Reduce it first, for "
            "example with control.balanced_reduction."
        )


def require_stabilizable(plant: Plant, name: str = "P") -> None:
    """Raise `PlantError` if an unstable mode is out of reach of ``u`` or out of sight of ``y``."""
    P22 = plant.P22
    if plant.system.is_stable(plant.discrete):
        return
    for system, defect, cause, remedy in (
        (P22, "stabilizable", "no control u reaches", "Add an actuator for it"),
        (P22.T, "detectable", "no measurement y sees", "Measure it"),
    ):
        if mode := unstabilizable_mode(system, plant.discrete):
            pole, carriers = mode
            pole = complex(round(pole.real, 9) + 0.0, abs(round(pole.imag, 9)))
            where = f"{pole.real:.6g}" + (f" +/- {pole.imag:.6g}j" if pole.imag else "")
            states = ", ".join(plant.states[i] for i in carriers)
            raise PlantError(
                f"{name} is not {defect}: {cause} the pole at {'z' if plant.discrete else 's'} = "
                f"{where}, carried by state {states}, so no controller stabilizes the loop. "
                f"{remedy}, remove it if it is a duplicate or irrelevant (control.minreal), or, "
                "if it belongs to a weight, move it slightly into the stable region."
                + _surplus_states(plant, name)
            )


def _surplus_states(plant: Plant, name: str) -> str:
    """A remark for a plant whose only fault is that it has states which it does not need."""
    small = replace(plant, system=minimal(plant.system, plant.discrete))
    if any(unstabilizable_mode(s, plant.discrete) for s in (small.P22, small.P22.T)):
        return ""
    return (
        f" Here the mode is duplicated or hidden: {name} has {plant.system.order} states, but its "
        f"minimal realization has {small.system.order} and can be stabilized."
    )
