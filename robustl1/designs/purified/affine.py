"""Affine laws for a time-varying plant over a finite horizon: (1.3) and (1.4) of Ben-Tal et al."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from robustl1.errors import OptionError, PlantError, RobustL1Warning
from robustl1.runtime import options
from robustl1.runtime.arrays import real_values
from robustl1.systems.convert import common_time_base, realize, to_statespace
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Array, Realization


def check_steps(
    steps: Any, nmeas: Partition, ncon: Partition, dt: float | None
) -> tuple[Plant, ...]:
    """Check a time-varying plant. A step that has no error outputs gets its states as such."""
    if isinstance(steps, tuple) and steps and all(isinstance(step, Plant) for step in steps):
        return steps
    if not isinstance(steps, Sequence) or not steps:
        raise PlantError(
            "steps must be a list with one StateSpace a time step. Pass [P] * 20 for a "
            "time-invariant plant."
        )
    plants = []
    for t, step in enumerate(steps):
        name = f"steps[{t}]"
        if not isinstance(step, ct.StateSpace):
            raise PlantError(
                f"{name} must be a StateSpace, not {type(step).__name__}: all steps share one "
                "state. Build each with control.ss in the same coordinates."
            )
        if isinstance(nmeas, int) and nmeas == step.noutputs and step.nstates:
            step = _with_state_outputs(step, name)
        plants.append(
            check_plant(step, nmeas, ncon, dt=dt, check_modes=False, name=name).in_units(None)
        )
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
    return tuple(plants)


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
        self._feedback: tuple[Array, Array] | None = None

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
        feedback = _check_gains(plants, g, G, "gG")
        h, H = _around_model(plants, *feedback, -1)
        law = AffineLaw(plants, h=h, H=H)
        law._feedback = feedback  # on an unstable plant, the way back would lose digits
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
        if self._feedback:
            return self._feedback[0].copy(), self._feedback[1].copy()
        with np.errstate(all="ignore"):
            g, G = _around_model(self._steps, self.h, self.H, 1)
            error = np.abs(_around_model(self._steps, g, G, -1)[1] - self.H).max()
        if not error <= 1e-6 * np.abs(self.H).max():
            warnings.warn(
                f"As output feedback this law has gains up to {np.abs(G).max():.3g}, and rounding "
                "errors spoil it. Use h and H, or design it with sensor noise among w.",
                RobustL1Warning,
                stacklevel=2,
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
        states, controls, errors = respond(self, x[:, None], w[:, :, None], np.ones(1))
        return states[:, :, 0], controls[:, :, 0], errors[:, :, 0]

    def __repr__(self) -> str:
        steps, _, ncon, nmeas = self.H.shape
        return f"AffineLaw: {steps} steps, {nmeas} measurement(s), {ncon} control(s)"


def respond(law: AffineLaw, x: Array, w: Array, offsets: Array) -> list[Array]:
    """States, controls and errors as (signals, time, cases), with the offsets times ``offsets``.

    The cases start from ``x`` (states, cases) under ``w`` (nw, steps, cases). The law runs in the
    form in which it was made, since either form can be far more sensitive than the other.
    """
    h, H = law._feedback or (law.h, law.H)
    states, controls, errors, free = [x], [], [], x
    y = np.zeros((len(h), H.shape[3], x.shape[1]))
    for t, step in enumerate(law._steps):
        A, B1, B2, C1, C2, D11, D12, D21, D22 = step.matrices
        y[t] = C2 @ (states[t] if law._feedback else free) + D21 @ w[:, t]
        u = np.outer(h[t], offsets) + np.tensordot(H[t, : t + 1], y[: t + 1], ([0, 2], [0, 1]))
        if law._feedback:
            u = np.linalg.solve(np.eye(len(u)) - H[t, t] @ D22, u)
            y[t] += D22 @ u
        controls.append(u)
        errors.append(C1 @ states[t] + D11 @ w[:, t] + D12 @ u)
        states.append(A @ states[t] + B1 @ w[:, t] + B2 @ u)
        free = A @ free + B1 @ w[:, t]
    return [np.stack(signal, axis=1) for signal in (states, controls, errors)]


def split_gains(lines: Array, nmeas: int) -> tuple[Array, Array]:
    """Offsets and gains, from each control as a row over ``[1, y(0), y(1), ...]``."""
    count, ncon, _ = lines.shape
    return lines[:, :, 0], lines[:, :, 1:].reshape(count, ncon, count, nmeas).transpose(0, 2, 1, 3)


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
        if np.linalg.svd(loop, compute_uv=False)[-1] < 1e-12:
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
