"""Affine laws for a time-varying plant over a finite horizon: (1.3) and (1.4) of Ben-Tal et al."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from robustl1.engines.tubes import AffineGains, respond, split_gains
from robustl1.errors import OptionError, PlantError, warn
from robustl1.models.model import UncertainModel
from robustl1.models.nominal import nominal_notes, nominal_system
from robustl1.runtime import options
from robustl1.runtime.arrays import real_values
from robustl1.systems.convert import common_time_base, realize, to_statespace
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.units import Units

# An output feedback that gives back the purified gains no better than this is of no use.
_SPOILT = 1e-6
# An algebraic loop this close to singular has no solution in double precision.
_SINGULAR = 1e-12


def check_steps(
    steps: Any, nmeas: Partition, ncon: Partition, dt: float | None
) -> tuple[Plant, ...]:
    """Check a time-varying plant, and give all its steps the units of the first.

    A step that has no error outputs gets its states as such.
    """
    if isinstance(steps, tuple) and steps and all(isinstance(step, Plant) for step in steps):
        return steps
    if not isinstance(steps, Sequence) or not steps:
        raise PlantError(
            "steps must be a list with one StateSpace a time step. Pass [P] * 20 for a "
            "time-invariant plant."
        )
    plants: list[Plant] = []
    checked: dict[int, Plant] = {}
    for t, step in enumerate(options.listed("steps", steps)):
        name = f"steps[{t}]"
        if not isinstance(step, ct.StateSpace | UncertainModel):
            raise PlantError(
                f"{name} must be a StateSpace, not {type(step).__name__}: all steps share one "
                "state. Build each with control.ss in the same coordinates."
            )
        if id(step) not in checked:
            system = nominal_system(step, dt, name)
            bare = isinstance(nmeas, int) and nmeas == step.noutputs and system.nstates
            whole = _with_state_outputs(system, name) if bare else system
            plant = check_plant(whole, nmeas, ncon, dt=dt, check_modes=False, name=name)
            checked[id(step)] = replace(plant, notes=nominal_notes(step))
        plants.append(checked[id(step)])
        sizes = [(p.system.order, p.nw, p.ncon, p.nz, p.nmeas) for p in (plants[0], plants[-1])]
        if sizes[0] != sizes[1]:
            raise PlantError(
                f"{name} has (states, w, u, z, y) = {sizes[1]}, but steps[0] has {sizes[0]}. "
                "Give every step the same sizes."
            )
    common_time_base({f"steps[{t}]": plant for t, plant in enumerate(plants)})
    order, nw, controls, nz, sensors = sizes[0]
    options.within_size_limit(
        f"The responses over {len(plants)} steps",
        len(plants) * (order + nz + controls + sensors) * (order + len(plants) * (nw + controls)),
        "Use fewer steps.",
    )
    common = {key: plant.in_units(plants[0].units) for key, plant in checked.items()}
    return tuple(common[id(step)] for step in steps)


def _with_state_outputs(step: ct.StateSpace, name: str) -> ct.StateSpace:
    s, n = realize(step, name), step.nstates
    wider = Realization(s.A, s.B, np.vstack([np.eye(n), s.C]), np.pad(s.D, ((n, 0), (0, 0))))
    return to_statespace(wider, step.dt, states=step.state_labels)


class AffineLaw:
    """The law ``u(t) = h[t] + sum of H[t, s] v(s) over s <= t``, for a time-varying plant.

    The purified output ``v`` is ``y`` minus the output of the plant's model, which starts at
    zero and is driven by ``u`` alone. Every such law equals an affine output feedback, and the
    other way round.

    Parameters
    ----------
    steps : list of StateSpace
        The plant at each time step, as for `FiniteHorizonDesign`.
    nmeas, ncon : int, str or list of str, optional
        The measurements and the controls.
    h : array_like
        The offsets, with the shape ``(steps, ncon)``.
    H : array_like
        The gains, with the shape ``(steps, steps, ncon, nmeas)``; zero where ``s > t``.

    Attributes
    ----------
    h, H : ndarray
        As given. They are read-only.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> steps = [ct.ss(1, [[1, 1]], 1, 0, 1)] * 2
    >>> law = rl.AffineLaw(steps, 1, 1, h=0, H=[[[[-1]], [[0]]], [[[1]], [[-1]]]])
    >>> law.to_output_feedback()[1][:, :, 0, 0] + 0.0
    array([[-1.,  0.],
           [ 0., -1.]])
    """

    def __init__(
        self,
        steps: Sequence[Any],
        nmeas: Partition = None,
        ncon: Partition = None,
        *,
        h: ArrayLike,
        H: ArrayLike,
    ) -> None:
        self._steps = check_steps(steps, nmeas, ncon, None)
        self.h, self.H = _check_gains(self._steps, h, H, "hH")
        self.h.flags.writeable = self.H.flags.writeable = False
        self._gains = AffineGains(*_rescaled(self._steps[0].units, self.h, self.H), purified=True)

    @staticmethod
    def from_output_feedback(
        steps: Sequence[Any],
        nmeas: Partition = None,
        ncon: Partition = None,
        *,
        g: ArrayLike,
        G: ArrayLike,
    ) -> AffineLaw:
        """Find the law that acts as ``u(t) = g[t] + sum of G[t, s] y(s) over s <= t``.

        Parameters
        ----------
        steps : list of StateSpace
            The plant at each time step.
        nmeas, ncon : int, str or list of str, optional
            The measurements and the controls.
        g, G : array_like
            The offsets and the gains, in the shapes of ``h`` and ``H``.

        Returns
        -------
        AffineLaw

        Examples
        --------
        >>> import control as ct
        >>> import numpy as np
        >>> import robustl1 as rl
        >>> steps = [ct.ss(1, [[1, 1]], 1, 0, 1)] * 2
        >>> G = -np.eye(2).reshape(2, 2, 1, 1)
        >>> rl.AffineLaw.from_output_feedback(steps, 1, 1, g=0, G=G).H[1, :, 0, 0]
        array([ 1., -1.])
        """
        plants = check_steps(steps, nmeas, ncon, None)
        gains = _rescaled(plants[0].units, *_check_gains(plants, g, G, "gG"))
        return AffineLaw._of(plants, AffineGains(*gains, purified=False))

    @staticmethod
    def _of(steps: tuple[Plant, ...], gains: AffineGains) -> AffineLaw:
        """The law of gains in the units of the steps."""
        purified = gains[:2] if gains.purified else _around_model(steps, gains.h, gains.H, -1)
        h, H = _rescaled(steps[0].units.inverse, *purified)
        law = AffineLaw(steps, h=h, H=H)
        law._gains = gains  # on an unstable plant, the way back would lose digits
        return law

    def to_output_feedback(self) -> tuple[Array, Array]:
        """Write the law as ``u(t) = g[t] + sum of G[t, s] y(s) over s <= t``.

        This form needs no model, so it suits an unstable plant. Its gains grow with time if the
        controller is itself unstable, and a warning says when rounding errors have spoilt them.

        Returns
        -------
        g, G : ndarray
            The offsets and the gains, in the shapes of ``h`` and ``H``.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> law = rl.AffineLaw([ct.ss(1, [[1, 1]], 1, 0, 1)] * 3, 1, 1, h=0.5, H=0)
        >>> law.to_output_feedback()[0].ravel()
        array([0.5, 0.5, 0.5])
        """
        (h, H, purified), back = self._gains, self._steps[0].units.inverse
        if not purified:
            return _rescaled(back, h, H)
        with np.errstate(all="ignore"):
            g, G = _around_model(self._steps, h, H, 1)
            error = np.abs(_around_model(self._steps, g, G, -1)[1] - H).max()
            g, G = _rescaled(back, g, G)
        if not error <= _SPOILT * np.abs(H).max():
            warn(
                f"As output feedback this law has gains up to {np.abs(G).max():.3g}, and rounding "
                "errors spoil it. Use h and H, or design it with sensor noise among w."
            )
        return g, G

    def simulate(
        self, disturbance: ArrayLike = 0.0, initial_state: ArrayLike = 0.0
    ) -> tuple[Array, Array, Array]:
        """Run the plant under the law.

        Parameters
        ----------
        disturbance : array_like
            ``w``, with one row a disturbance and one column a step.
        initial_state : array_like
            The plant's state at step 0.

        Returns
        -------
        states, controls, errors : ndarray
            One row a signal. The states have one more column, for the end of the last step.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> law = rl.AffineLaw([ct.ss(1, [[1, 1]], 1, 0, 1)] * 3, 1, 1, h=0.5, H=0)
        >>> law.simulate(disturbance=1, initial_state=2)[0]
        array([[2. , 3.5, 5. , 6.5]])
        """
        first = self._steps[0]
        w = real_values("disturbance", disturbance, (first.nw, len(self._steps)))
        x = real_values("initial_state", initial_state, (first.system.order,))
        x_units, u_units = first.units.states[:, None], first.units.controls[:, None]
        signals = respond(self._steps, self._gains, x[:, None] / x_units, w[:, :, None], np.ones(1))
        states, controls, errors = (signal[:, :, 0] for signal in signals)
        return x_units * states, u_units * controls, errors

    def __repr__(self) -> str:
        steps, _, ncon, nmeas = self.H.shape
        return f"AffineLaw: {steps} steps, {nmeas} measurement(s), {ncon} control(s)"


def _rescaled(units: Units, h: Array, H: Array) -> tuple[Array, Array]:
    """A user's offsets and gains in these units."""
    return h / units.controls, H / units.controls[:, None] * units.sensors


def _check_gains(steps: Sequence[Plant], h: Any, H: Any, names: str) -> tuple[Array, Array]:
    count, ncon, nmeas = len(steps), steps[0].ncon, steps[0].nmeas
    offsets = real_values(names[0], h, (count, ncon))
    gains = real_values(names[1], H, (count, count, ncon, nmeas))
    if (ahead := np.argwhere(np.triu(gains.any(axis=(2, 3)), 1))).size:
        t, s = ahead[0]
        raise OptionError(
            f"{names[1]}[{t}, {s}] is not zero, so the control at step {t} would use a later "
            "measurement. Set the entries with s > t to zero."
        )
    return offsets, gains


def _around_model(steps: Sequence[Plant], h: Array, H: Array, sign: int) -> tuple[Array, Array]:
    """Solve ``u = h + H (signal - sign * model(u))`` for ``u``, one step after the other."""
    count, _, ncon, nmeas = H.shape
    own = np.concatenate([h[:, :, None], H.transpose(0, 2, 1, 3).reshape(count, ncon, -1)], axis=2)
    x, outputs = (
        np.zeros((steps[0].system.order, own.shape[2])),
        np.zeros((count, nmeas, own.shape[2])),
    )
    for t, step in enumerate(steps):
        A, _, B2, _, C2, _, _, _, D22 = step.matrices
        outputs[t], loop = C2 @ x, np.eye(ncon) + sign * H[t, t] @ D22
        if np.linalg.svd(loop, compute_uv=False)[-1] < _SINGULAR:
            raise PlantError(
                f"At step {t}, the law and the plant's D22 form an algebraic loop that has no "
                "solution. Change the gain on the present measurement slightly."
            )
        own[t] = np.linalg.solve(
            loop, own[t] - sign * np.tensordot(H[t], outputs, ([0, 2], [0, 1]))
        )
        outputs[t] += D22 @ own[t]
        x = A @ x + B2 @ own[t]
    return split_gains(own, nmeas)
