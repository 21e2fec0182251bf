"""A plant and a controller as one feedback loop, opened at the plant's input or output.

With ``u = K y`` and the map ``G`` from ``u`` to ``y``, the loop gain is ``L = -K G`` at the input
and ``L = -G K`` at the output. Everything is read from ``T = L (I + L)^-1 = I - S``, which is
stable even if ``L`` integrates or is unstable.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import control as ct
import numpy as np

from robustl1.analysis.interpolation import PiecewiseResponse
from robustl1.errors import PlantError
from robustl1.models.nominal import nominal_system
from robustl1.runtime import options
from robustl1.systems.channels import channel_indices, signal_names
from robustl1.systems.convert import (
    TimeBase,
    check_system_size,
    common_time_base,
    describe_time_base,
    is_discrete,
    realize,
    zero_order_hold,
)
from robustl1.systems.enclosure import Enclosure
from robustl1.systems.generalized import GeneralizedPlant, Partition
from robustl1.systems.realization import Array, Realization, reachability
from robustl1.systems.rounded import stable_feedback

Side = Literal["input", "output"]

#: The error that is aimed at in ``T``. Ball arithmetic forms the loop if rounding may exceed it.
ACCURACY = 1e-8
# A matrix this close to a singular one, beside its size, is singular but for rounding.
_SINGULAR = 1e-13
# Rounding scatters the poles of a chain of four integrators by less than this.
_SCATTER = 1e-3


@dataclass(frozen=True, eq=False)
class FeedbackLoop:
    """The loop of ``y = G u`` and ``u = K y``."""

    G: Realization
    K: Realization
    dt: TimeBase
    at: Side

    @property
    def discrete(self) -> bool:
        """Whether time is discrete."""
        return bool(self.dt)

    @cached_property
    def T(self) -> Enclosure | None:
        """The complementary sensitivity, or ``None`` unless the loop is proved stable.

        An integrator of the plant that lies outside the loop, as that of a weight does, is no
        instability of the loop.
        """
        inside, outside = _split_states(self.G)
        if not lasting_poles(outside, self.discrete)[1]:
            return None
        G, K = (inside, self.K) if self.at == "input" else (inside.T, self.K.T)
        eye = np.eye(G.shape[1])
        # A disturbance adds to u, and -u is watched.
        probed = Realization(
            G.A,
            np.hstack([G.B, G.B]),
            np.vstack([np.zeros_like(G.B.T), G.C]),
            np.block([[0 * eye, -eye], [G.D, G.D]]),
        )
        loop = stable_feedback(probed, K, self.discrete)
        if loop is None:
            return None
        for enclosure in loop.enclosures(self.discrete):
            if enclosure.suffices(_error(enclosure), 1.0, ACCURACY):
                break
        return enclosure if self.at == "input" else enclosure.T

    @cached_property
    def response(self) -> PiecewiseResponse | None:
        """The frequency response of `T`, with what its error has beyond `ACCURACY`."""
        if self.T is None:
            return None
        error = max(0.0, _error(self.T) - ACCURACY)
        return PiecewiseResponse.of(self.T.model, self.discrete, error)


def _error(T: Enclosure) -> float:
    """The spectral radius of the channels' rounding errors, which is the same in any units."""
    return float(np.abs(np.linalg.eigvals(T.error)).max())


def _split_states(G: Realization) -> tuple[Realization, Realization]:
    """The states on some path from an input to an output, and the others."""
    acts = reachability(G.A)
    reached, seen = acts @ (G.B != 0), (G.C != 0) @ acts
    inside = reached.sum(axis=1) * seen.sum(axis=0) > 0

    def part(kept: Array) -> Realization:
        return Realization(G.A[np.ix_(kept, kept)], G.B[kept], G.C[:, kept], G.D)

    return part(inside), part(~inside)


def lasting_poles(system: Realization, discrete: bool) -> tuple[int, bool]:
    """The number of integrators, to rounding, and whether all other poles are stable.

    Rounding moves the poles of a chain of integrators far more than it moves ``A``. So they are
    counted by taking one null vector after another out of ``A``, or of ``A - I``.
    """
    distances = np.abs(system.poles - discrete)
    A = system.triangular.A
    count, size, A = 0, np.linalg.norm(A), A - discrete * np.eye(system.order)
    for _ in range(np.count_nonzero(distances <= _SCATTER * system.pole_scales)):
        _, values, rows = np.linalg.svd(A)
        if values[-1] > _SINGULAR * size:
            break
        count, A = count + 1, rows[:-1] @ A @ rows[:-1].T
    others = np.argsort(distances)[count:]
    poles = system.poles[others]
    decay = 1 - np.abs(poles) if discrete else -poles.real
    return count, bool(np.all(decay > _SINGULAR * system.pole_scales[others]))


def check_loop(
    P: Any,
    K: Any,
    nmeas: Partition = None,
    ncon: Partition = None,
    *,
    at: Side = "input",
    dt: float | None = None,
) -> FeedbackLoop:
    """Check a user's plant and controller, and sample the plant if ``dt`` is given."""
    at = options.choice("at", at, ("input", "output"))
    P, controller = nominal_system(P, dt, "P"), realize(K, "K")
    G = _controlled_part(P, K, controller.shape, nmeas, ncon)
    if G.shape != controller.shape[::-1]:
        raise PlantError(
            f"K has {controller.shape[1]} input(s) and {controller.shape[0]} output(s), but P has "
            f"{G.shape[0]} measurement(s) and {G.shape[1]} control(s). K must map y to u."
        )
    size = sum(G.shape)
    check_system_size("The loop", G.order + controller.order, size, size)
    continuous = not is_discrete(P, "P")
    if is_discrete(K, "K") and continuous and G.order and dt is None:
        raise PlantError(
            f"P is continuous and K is {describe_time_base(K.dt)}. Pass "
            f"dt={'<sample time>' if K.dt is True else K.dt} to sample P by zero-order hold."
        )
    if dt is None:
        return FeedbackLoop(G, controller, common_time_base({"P": P, "K": K}), at)
    period = options.positive("dt", dt)
    common_time_base({"dt": ct.tf(1, 1, period), "K": K} | ({} if continuous else {"P": P}))
    return FeedbackLoop(zero_order_hold(G, period) if continuous else G, controller, period, at)


def _controlled_part(
    P: Any, K: Any, shape: tuple[int, int], nmeas: Partition, ncon: Partition
) -> Realization:
    """The map from ``u`` to ``y``, of a generalized plant or of a plain model."""
    if not isinstance(P, ct.StateSpace | ct.TransferFunction):
        raise PlantError(
            f"P must be a python-control StateSpace or TransferFunction, not {type(P).__name__}. "
            "Build one with control.ss or control.tf."
        )
    if isinstance(P, GeneralizedPlant):
        usual: tuple[Partition, Partition] = P.nmeas, P.ncon
    else:
        usual = (
            shared_names(K, "input", P, "output") or min(shape[1], P.noutputs),
            shared_names(K, "output", P, "input") or min(shape[0], P.ninputs),
        )
    rows = _chosen(usual[0] if nmeas is None else nmeas, P.output_labels, "nmeas")
    cols = _chosen(usual[1] if ncon is None else ncon, P.input_labels, "ncon")
    return realize(P, "P").select(rows, cols)


def _chosen(signals: Partition, labels: list[str], option: str) -> list[int]:
    """The positions of named signals, or of so many last ones."""
    options.check_table(option, signals)
    if np.asarray(signals).dtype.kind == "U":
        return channel_indices(signals, labels, option)
    count = options.count(option, signals)
    if count > len(labels):
        raise PlantError(f"{option} is {count}, but P has only {len(labels)} such signal(s).")
    return list(range(len(labels) - count, len(labels)))


def shared_names(K: Any, side: str, P: Any, other: str) -> list[str]:
    """The names on one side of ``K``, if ``P`` has them too and neither has default names."""
    names, labels = getattr(K, f"{side}_labels", []), getattr(P, f"{other}_labels")
    base = {"input": "u", "output": "y"}
    unnamed = names == signal_names(base[side], len(names))
    unnamed |= labels == signal_names(base[other], len(labels))
    return names if not unnamed and set(names) <= set(labels) else []
