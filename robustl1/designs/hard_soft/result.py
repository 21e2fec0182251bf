"""The result of a hard/soft design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import control as ct
import numpy as np

from robustl1.engines.randomized import Guarantee, Scalings, SoftPlant
from robustl1.errors import OptionError, PlantError
from robustl1.models.channels import NamedParameter, describe_blocks
from robustl1.plots.bundles import bundle_plot
from robustl1.results import Plotter, Result
from robustl1.runtime.arrays import real_values
from robustl1.systems.batch import Batch
from robustl1.systems.blocks import Block, RealParameter
from robustl1.systems.convert import real_array, realize, to_statespace
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HardSoftResult(Result):
    """A `Result` whose ``gamma`` is the verified scaled norm of the hard channels.

    ``plot()`` draws the impulse responses of the soft channel for random parameters, under the
    central controller and under this one. ``info.history`` follows the cost that the search saw.

    Attributes
    ----------
    soft_cost, central_soft_cost : float
        The mean cost of this controller and of the central one, not normalized, on the same fresh
        samples of the real parameters.
    soft_cost_interval, central_soft_cost_interval : (float, float)
        Their 95% confidence intervals. The samples are stratified, so these err on the wide side.
    samples : int
        The number of those samples.
    guarantee : named tuple or None
        Only after a complete ``method="random"``: with probability ``confidence``, at most the
        share ``level`` of random Q has an expected ``J / (1 + J)`` below ``value - accuracy``.
        ``candidates`` and ``samples`` are the sizes that this took.
    Q, central_controller : StateSpace
        The parameter of the controller, and the controller for ``Q = 0``.
    scaled_plant : GeneralizedPlant
        The hard channels with their scalings. ``gamma`` is the norm of its loop.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P = ct.ss(-1, [[1, 0, 1, 1]], [[0.5], [0], [1], [1]],
    ...           [[0, 0, 0, 0], [0, 0, 0, 0.5], [0, 0, 0, 0], [0, 1, 0, 0]])
    >>> result = rl.HardSoftRandomized(P, 1, 1, blocks=[2], cost="h2").solve(order=0, seed=0)
    >>> result.gamma < 1, result.improvement > 0.1
    (True, True)
    """

    _title: ClassVar[str] = "HardSoftRandomized"
    _objective: ClassVar[str] = "scaled hard norm"

    soft_cost: float
    soft_cost_interval: tuple[float, float]
    central_soft_cost: float
    central_soft_cost_interval: tuple[float, float]
    samples: int
    guarantee: Guarantee | None
    Q: ct.StateSpace
    central_controller: ct.StateSpace
    scaled_plant: GeneralizedPlant
    _blocks: tuple[Block, ...]
    _scalings: Scalings
    _soft: SoftPlant
    #: The parameters of the plotted responses.
    _shown: Array

    @property
    def improvement(self) -> float:
        """``1 - soft_cost / central_soft_cost``."""
        same = self.soft_cost == self.central_soft_cost or self.central_soft_cost == 0
        return 0.0 if same else 1 - self.soft_cost / self.central_soft_cost

    @property
    def scalings(self) -> list[ct.StateSpace]:
        """The D scalings, one a block, as `HardSoftRandomized` takes them."""
        return [to_statespace(D, self.plant.dt) for D in self._scalings]

    def soft_loop(self, parameters: Any = None) -> ct.StateSpace:
        """Close the soft channel for given values of the real parameters.

        Parameters
        ----------
        parameters : sequence of float or dict, optional
            One value for each `RealParameter`, in order; by default, zeros. The parameters of an
            `UncertainModel` are given by name, in their own units, and are by default nominal.

        Returns
        -------
        StateSpace

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> P = ct.ss(-1, [[0.5, 1, 1]], [[1], [1], [1]], [[0, 0, 0], [0, 0, 0], [0, 0.1, 0]])
        >>> design = rl.HardSoftRandomized(P, 1, 1, blocks=[rl.RealParameter()], cost="h2")
        >>> result = design.solve(order=0, seed=0, samples=20)
        >>> rl.hinfnorm(result.soft_loop([-1.0])) <= rl.hinfnorm(result.soft_loop([1.0]))
        True
        """
        count = len(self._soft.repeats)
        if parameters is None or isinstance(parameters, Mapping):
            values = self._deltas(parameters or {})
        elif any(isinstance(block, NamedParameter) for block in self._blocks):
            raise OptionError("parameters must give the model's values by name, as in {'k': 90}.")
        else:
            values = real_array(parameters, "parameters")
        if values.size != count:
            raise OptionError(
                f"parameters has {values.size} value(s). Give {count}, one for each RealParameter."
            )
        try:
            (loop,) = self._loops(self.controller, values.reshape(1, count))
        except np.linalg.LinAlgError:
            raise PlantError(
                "The loop is not well posed for these parameters. Keep them within 1/gamma."
            ) from None
        return self._soft.statespace(loop)

    def _deltas(self, values: Mapping[str, float]) -> Array:
        """The positions of physical values in their ranges."""
        real = [block for block in self._blocks if isinstance(block, RealParameter)]
        named = {i: block for i, block in enumerate(real) if isinstance(block, NamedParameter)}
        names = [block.name for block in named.values()]
        if unknown := [name for name in values if name not in names]:
            remedy = f"Choose from {', '.join(names)}." if names else "Pass a list of numbers."
            raise OptionError(f"The plant has no parameter named {unknown[0]!r}. {remedy}")
        deltas = np.zeros(len(real))
        for i, block in named.items():
            value = real_values(block.name, values.get(block.name, block.nominal), ())
            deltas[i] = block.delta(float(value))
        return deltas

    def _loops(self, K: ct.StateSpace, parameters: Array) -> Batch:
        return self._soft.loops(self._soft.plant.units.controller(realize(K)), parameters)

    def _responses(self, ax: Any) -> ct.ControlPlot:
        parameters = np.vstack([self._deltas({}), self._shown])
        bundles = {
            f"{name}: mean cost {cost:.4g}": list(self._loops(K, parameters))
            for name, K, cost in (
                ("Central", self.central_controller, self.central_soft_cost),
                ("Designed", self.controller, self.soft_cost),
            )
        }
        return bundle_plot(bundles, self.soft_loop(), ax)

    def _plots(self) -> dict[str, Plotter]:
        return {"responses": self._responses, **super()._plots()}

    def _details(self) -> list[tuple[str, str]]:
        def estimate(mean: float, interval: tuple[float, float]) -> str:
            spread = f" (95% within {interval[0]:.4g} to {interval[1]:.4g})"
            return f"{mean:.5g}" + (spread if self._soft.repeats else "")

        rows = [
            ("soft cost", estimate(self.soft_cost, self.soft_cost_interval)),
            ("central", estimate(self.central_soft_cost, self.central_soft_cost_interval)),
            ("improvement", f"{self.improvement:.1%}"),
        ]
        if ranges := describe_blocks(self._blocks):
            norm = "; gains are H-infinity norms" * ("gain" in ranges)
            rows.insert(0, ("uncertainty", ranges + norm))
            if self.gamma > 0:
                rows.insert(1, ("proved stable for", describe_blocks(self._blocks, 1 / self.gamma)))
        return rows + [("guarantee", str(self.guarantee))] * bool(self.guarantee)
