"""A plant made ready for Riccati equations, and the controllers that they give for it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from robustl1.engines.riccati.balancing import balanced
from robustl1.systems.bilinear import typical_point
from robustl1.systems.feedthrough import with_feedthrough, without_feedthrough
from robustl1.systems.hinf_generator import controller_generator
from robustl1.systems.modes import minimal
from robustl1.systems.plant import Plant
from robustl1.systems.rank import NEARLY_PARALLEL
from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati_game import sides
from robustl1.systems.singular import Regularizer, relax
from robustl1.systems.units import equilibrate, typical_gains

# Relative sizes of regularizing channels, from one that changes the problem down to rounding error.
_SIZES = np.logspace(-1, -9, 17)


@dataclass(frozen=True)
class Regularization:
    """The relative sizes of the channels added to the two sides of a plant."""

    control: float = 0.0
    filtering: float = 0.0
    every_state: bool = False

    @property
    def size(self) -> float:
        """The larger of the two."""
        return max(self.control, self.filtering)


class RiccatiProblem:
    """The user's ``plant``, and a well-scaled ``model`` of it with ``D22 = 0``.

    The model includes the static feedback ``shift``, which must cancel ``D11`` if it is given.
    """

    def __init__(self, plant: Plant, shift: Array | None = None) -> None:
        self.plant, self.shift = plant, shift
        nz, nw, nmeas, ncon = plant.nz, plant.nw, plant.nmeas, plant.ncon
        system = without_feedthrough(plant.system, plant.nz, plant.nw)
        if shift is not None:
            rows, cols = np.r_[: nz + nmeas, nz : nz + nmeas], np.r_[: nw + ncon, nw : nw + ncon]
            system = system.select(rows, cols).lft(Realization.static(shift))
            system.D[:nz, :nw] = 0.0
        self._gains = typical_gains(system, plant.discrete)
        self.model = replace(
            plant, system=balanced(system, self._gains, nmeas, ncon, plant.discrete)
        )
        self.relaxed_sides = [
            (relax(side, count, plant.discrete), count)
            for side, count in sides(self.model.system, nmeas, ncon)
        ]
        small = minimal(self.model.system, plant.discrete)
        self.removed = system.order - small.order
        if self.removed:
            small = balanced(small, self._gains, nmeas, ncon, plant.discrete)
        self._regularizer = Regularizer(small, nmeas, ncon, plant.discrete)

    def channel_gains(self, *, h2: bool = False) -> Array:
        """A typical gain of each channel from ``w`` to ``z``, finite even if the plant is unstable.

        A channel without any has the gain that feedback would give it, or else 0.
        """
        model, gains = self.model, self._gains
        direct, (nz, nw) = gains[: model.nz, : model.nw], (model.nz, model.nw)
        rows, cols = equilibrate(gains)
        controls, sensors = gains[:nz, nw:] * cols[nw:], rows[nz:, None] * gains[nz:, :nw]
        loop = (rows[nz:, None] * gains[nz:, nw:] * cols[nw:]).max()
        through = np.outer(controls.max(axis=1), sensors.max(axis=0)) / (loop or math.inf)
        gains = np.where(direct > 0, direct, np.minimum(through, direct.max() or math.inf))
        return gains * typical_point(model.system, model.discrete)[1] ** 0.5 if h2 else gains

    def regularizations(self, *, gentle: bool = False) -> Iterator[Regularization]:
        """What to try, in order: nothing, and then ever smaller additions to the singular sides.

        ``gentle`` skips the plain problem and adds to both sides, which gives slower controllers.
        """
        singular = [relaxation.singular for relaxation, _ in self.relaxed_sides]
        if not gentle and (not any(singular) or self.plant.discrete):
            yield Regularization()
        control, filtering = singular if any(singular) and not gentle else (True, True)
        for size in _SIZES:
            yield Regularization(control * size, filtering * size)

    def generator(self, gamma: float, added: Regularization) -> Realization | None:
        """``M`` such that ``lft(M, Q)`` meets ``gamma`` on the plant for every ``|Q| < gamma``."""
        plant = self.plant
        system = self._regularizer.plant((added.control, added.filtering), added.every_state)
        with np.errstate(all="ignore"):
            M = controller_generator(system, plant.nmeas, plant.ncon, gamma, plant.discrete)
            if M is None:
                return None
            if self.shift is not None:
                M.D[: plant.ncon, : plant.nmeas] += self.shift
            try:
                return with_feedthrough(M, plant.P22.D)
            except np.linalg.LinAlgError:
                return None

    def central(self, M: Realization) -> Realization:
        """The controller for ``Q = 0``."""
        return M.select(slice(self.plant.ncon), slice(self.plant.nmeas))

    def idle_controller(self) -> Realization | None:
        """The controller that does nothing but the ``shift``, if that may stabilize."""
        plant = self.plant
        if self.shift is None and not plant.system.is_stable(plant.discrete):
            return None
        gain = np.zeros((plant.ncon, plant.nmeas)) if self.shift is None else self.shift
        try:
            return with_feedthrough(Realization.static(gain), plant.P22.D)
        except np.linalg.LinAlgError:
            return None

    def notes(self, added: Regularization) -> list[str]:
        """What was done to the plant on the way to a controller."""
        notes, causes = [], []
        if self.removed:
            notes.append(f"{self.removed} duplicated or hidden stable mode(s) were left out.")
        if not all(relaxation.complete for relaxation, _ in self.relaxed_sides):
            notes.append(f"{NEARLY_PARALLEL}.")
        boundary = "unit circle" if self.plant.discrete else "imaginary axis"
        for (relaxation, _), block, meaning in zip(
            self.relaxed_sides,
            ("12", "21"),
            ("a control is not penalized", "a measurement has no noise"),
            strict=True,
        ):
            if relaxation.cheap and self.plant.discrete:
                causes.append(f"P{block} loses rank on the {boundary}")
            elif relaxation.cheap:
                causes.append(f"D{block} lacks full rank, so {meaning}")
            if relaxation.zeros.size:
                causes.append(f"P{block} has a zero on the {boundary}")
        if added.size:
            cause = f"singular ({'; '.join(causes)})" if causes else "nearly singular"
            notes.append(
                f"The problem is {cause}. It was regularized with channels of relative size "
                f"{added.size:.1e}; the norm is measured without them."
            )
        return notes
