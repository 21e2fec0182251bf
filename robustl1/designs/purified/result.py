"""A designed purified-output law."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import control as ct
import numpy as np

from robustl1.designs.reduction import SpecifiedReducible
from robustl1.errors import OptionError
from robustl1.results import Plotter
from robustl1.search import Driver
from robustl1.specifications.pictures import specification_plots
from robustl1.specifications.terms import Loop
from robustl1.systems.convert import realize
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PurifiedResult(SpecifiedReducible):
    """The result of `PurifiedOutputLaw`.

    ``controller`` is the whole controller from ``y`` to ``u`` once it has settled, pre-feedback
    included, and ``closed_loop`` is its loop. ``gamma`` and ``specifications`` include any
    time-varying start. ``plot()`` shows each specification over time or frequency, and
    ``plot("frequency_gains", ax=ax)`` lays the `HinfGain` curves of several laws on one axis.
    `reduce` gives a smaller controller, which has no taps, for a time-invariant law.

    Attributes
    ----------
    taps : ndarray
        ``taps[:, :, s]`` is the settled ``H_s``, which multiplies ``v(t - s)``.
    early_taps : ndarray
        ``early_taps[t]`` takes the place of ``taps`` at each ``t`` before ``settling_time``.
    specifications : tuple
        The gains of the objective and then the limits, each with ``name``, ``weight``,
        ``limit``, ``achieved``, ``program_value`` and ``met``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> result = rl.PurifiedOutputLaw(rl.examples.double_pendulum(), order=3).solve()
    >>> result.taps.shape, result.early_taps.shape
    ((1, 2, 3), (0, 1, 2, 3))
    """

    _title: ClassVar[str] = "PurifiedOutputLaw"

    taps: Array
    early_taps: Array
    _first_controllers: tuple[Realization, ...]
    _stabilizer: Realization

    def __post_init__(self) -> None:
        super().__post_init__()
        self.taps.flags.writeable = self.early_taps.flags.writeable = False

    @property
    def _first_loops(self) -> tuple[Realization, ...]:
        return tuple(map(self._problem.plant.loop, self._first_controllers))

    @property
    def _start(self) -> tuple[Realization, ...]:
        """The closed loop at each instant before it settles."""
        return tuple(map(self._problem.plant.user_channels, self._first_loops))

    @property
    def law(self) -> ct.NonlinearIOSystem:
        """The law from ``y`` to ``u`` with its time-varying start, to be run from a zero state.

        Its last state counts the samples. A law without such a start is ``controller`` itself.
        """
        if not self._first_controllers:
            return self.controller
        first = map(self._problem.plant.user_controller, self._first_controllers)
        return _stepped_system([*first, realize(self.controller)], self.controller)

    def _reduce(self, driver: Driver, order: int | None, target: float) -> Self:
        if self._first_controllers:
            raise OptionError(
                "reduce needs a time-invariant law, and this one has a time-varying start. Design "
                "it with settling_time=0, or with a lower order."
            )
        return super()._reduce(driver, order, target)

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        # A reduced controller is the law of order 0 that has it as its pre-feedback.
        taps = self.taps[
            :, :, : 0 if plant.user_controller(K).order < self.controller.nstates else None
        ]
        law = {"taps": taps, "early_taps": self.early_taps[..., : taps.shape[2]]}
        return super()._rebuilt(plant, K, loop) | law

    def _plots(self) -> dict[str, Plotter]:
        loop = replace(self._loop, start=self._first_loops)
        before = Loop(self._problem.plant.loop(self._stabilizer))
        label = f"order {self.taps.shape[2]}"
        return specification_plots(self._problem, loop, before, label) | super()._plots()

    def _details(self) -> list[tuple[str, str]]:
        settling = f", settled after {len(self.early_taps)} samples" * bool(len(self.early_taps))
        return [("law", f"order {self.taps.shape[2]}{settling}")]


def _stepped_system(steps: list[Realization], like: ct.StateSpace) -> ct.NonlinearIOSystem:
    """The system that follows one realization a sample, and then keeps to the last."""
    last = len(steps) - 1

    def present(x: Array) -> tuple[int, Realization]:
        count = int(np.clip(np.rint(x[-1]), 0, last))
        return count, steps[count]

    def update(t: float, x: Array, y: Array, params: Any) -> Array:
        count, K = present(x)
        return np.append(K.A @ x[:-1] + K.B @ y, min(count + 1, last))

    def output(t: float, x: Array, y: Array, params: Any) -> Array:
        K = present(x)[1]
        return K.C @ x[:-1] + K.D @ y

    names = {"inputs": like.input_labels, "outputs": like.output_labels}
    return ct.nlsys(update, output, states=[*like.state_labels, "sample"], dt=like.dt, **names)
