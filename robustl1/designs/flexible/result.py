"""The result of a flexible design: its budgeted gains, its worst case and its risk."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.analysis.budgeted_gain import budgeted_gains
from robustl1.analysis.l1 import settled_response
from robustl1.analysis.probability import Event, FailureProbability, failure_probability
from robustl1.designs.flexible.risk import with_bounds
from robustl1.designs.reduction import SpecifiedReducible
from robustl1.plots.budgets import counted_samples_plot
from robustl1.results import Plotter
from robustl1.runtime.parallel import Seed
from robustl1.systems.convert import realize
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

# A response is followed until this share is left, in at most so many numbers.
_TAIL, _MOST_ENTRIES = 1e-9, 20_000_000
# What is left of a channel that the controller cancels, as a share of the l1 norm
_CANCELLED = 1e-10


def budget_fields(loop: Realization, budget: Array, ellipsoid: bool) -> dict[str, Any]:
    """The fields of `FlexibleResult` that a stable loop and a budget decide."""
    own, (gains, norms) = budget.copy(), budgeted_gains(loop, budget, ellipsoid)
    own.flags.writeable = gains.flags.writeable = False
    return {"budget": own, "channel_gains": gains, "l1_norm": float(norms.sum(axis=1).max())}


def describe_budget(budget: Array) -> str:
    """A budget in a few characters."""
    least, most = budget.min(), budget.max()
    return f"{most:.4g}" if least == most else f"{least:.4g} to {most:.4g}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FlexibleResult(SpecifiedReducible):
    """The result of `FlexibleL1`. It is a `Result` that can also `reduce` its controller.

    ``gamma`` is the budgeted gain. The default plot, ``"budget"``, marks the samples of the
    impulse response that it counts.

    Attributes
    ----------
    l1_norm : float
        The true worst case of the same loop, which disturbances beyond the budget can reach.
    channel_gains : ndarray
        Each channel's own budgeted gain, errors by disturbances. ``gamma`` is the largest row sum.
    budget : ndarray
        The budget of each channel.
    ellipsoid : bool
        Whether the budget limits the energy of a disturbance, not its absolute sum.
    specifications : tuple
        The budgeted gain and then the limits, as for `L1Design`.

    Examples
    --------
    >>> import robustl1 as rl
    >>> result = rl.FlexibleL1(rl.examples.multiblock(), budget=3.4).solve()
    >>> result.gamma < 71.11 < result.l1_norm, result.channel_gains.shape
    (True, (2, 2))
    """

    _title = "FlexibleL1"
    _objective = "budgeted gain"

    l1_norm: float
    channel_gains: Array
    budget: Array
    ellipsoid: bool

    def failure_probability(
        self,
        *,
        event: Event = "one_sided",
        samples: int = 10_000,
        seed: Seed = None,
        distribution: Any = None,
        duration: int | None = None,
        confidence: float = 0.95,
        n_jobs: int | None = None,
    ) -> FailureProbability:
        """Find how likely a random disturbance is to push each channel past its budgeted gain.

        The samples of the disturbance are independent. Importance sampling keeps the relative
        error at a few percent, even for probabilities such as 1e-8.

        Parameters
        ----------
        event : {"one_sided", "two_sided", "peak"}
            One sign at one instant, which is what Cadotte et al. report; either sign at one
            instant; or either sign at any time within ``duration``, which is far more likely.
        samples : int
            The number of disturbances to draw for each channel.
        seed : int or numpy.random.Generator, optional
            Makes the estimate repeatable, for any ``n_jobs``.
        distribution : frozen scipy.stats distribution, optional
            The law of one sample. The default is +1 or -1 with equal odds.
        duration : int, optional
            For ``"peak"``: the number of samples, from rest.
        confidence : float
            The confidence of the interval.
        n_jobs : int, optional
            The number of workers, as in joblib.

        Returns
        -------
        FailureProbability
            With ``estimate``, ``interval`` and ``bound``, each errors by disturbances. The
            bound is Theorem 5.1 of Cadotte et al. or, for the ellipsoid, ``exp(-budget / 2)``,
            times the signs and instants of the event.

        Examples
        --------
        >>> import robustl1 as rl
        >>> result = rl.FlexibleL1(rl.examples.disturbance_rejection(), budget=14).solve()
        >>> once = result.failure_probability(seed=0)
        >>> ever = result.failure_probability(event="peak", duration=60, samples=2000, seed=0)
        >>> bool(once.estimate.max() < 0.01 < ever.estimate.max())
        True
        """
        response, omitted = settled_response(realize(self.closed_loop), _TAIL, _MOST_ENTRIES)
        real = np.abs(response).sum(axis=2) > max(self.info.floor, _CANCELLED * self.l1_norm)
        response, omitted = response * real[:, :, None], omitted * real
        failure = failure_probability(
            response,
            self.channel_gains,
            self.budget,
            event=event,
            samples=samples,
            seed=seed,
            distribution=distribution,
            duration=duration,
            confidence=confidence,
            n_jobs=n_jobs,
        )
        return with_bounds(failure, response, omitted, self.budget, self.ellipsoid)

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        gains = budget_fields(plant.user_channels(loop), self.budget, self.ellipsoid)
        return super()._rebuilt(plant, K, loop) | gains

    def _details(self) -> list[tuple[str, str]]:
        limited = "sum of w^2" if self.ellipsoid else "sum of |w|"
        return [
            ("budget", f"{describe_budget(self.budget)} ({limited})"),
            ("l1 norm", f"{self.l1_norm:.6g} (worst case without a budget)"),
        ]

    def _plots(self) -> dict[str, Plotter]:
        data = self.closed_loop, self.budget, self.channel_gains, self.ellipsoid
        return {"budget": lambda ax: counted_samples_plot(*data, ax), **super()._plots()}
