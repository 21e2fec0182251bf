"""How likely a random disturbance is to push a channel past its budgeted gain.

Section V of Cadotte, Mannor, Michalska and Boulet, "Design of l1-Optimal Controllers with
Robustness versus Performance Tradeoff".
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from robustl1.analysis.binomial import binomial_bound, budget_covered
from robustl1.analysis.disturbance import Law, check_distribution
from robustl1.analysis.rare_events import Exceedance
from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.runtime.arrays import real_values
from robustl1.runtime.parallel import Seed, check_jobs, generator, parallel_map
from robustl1.systems.realization import Array

Event = Literal["one_sided", "two_sided", "peak"]

_EVENTS = {
    "one_sided": "the error is above its level at one instant",
    "two_sided": "the error's magnitude is above its level at one instant",
    "peak": "the error's magnitude rises above its level within {} samples from rest",
}
# An output this close to the level, relative to the l1 norm, has not exceeded it.
_TIE = 1e-10
# Random numbers in one piece of work, and in one call.
_TASK_DRAWS = 1 << 23
_MOST_DRAWS = 3e9


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FailureProbability:
    """The probability that a channel exceeds its level. Matrices are errors by disturbances.

    Attributes
    ----------
    estimate : ndarray
        The unbiased estimate, by importance sampling.
    lower, upper : ndarray
        The ends of its confidence interval. ``interval`` gives both.
    bound : ndarray
        The exact binomial bound, which holds for every symmetric distribution within
        ``[-1, 1]``. It is doubled for two signs, and summed over the instants of a peak. It is
        NaN for other distributions, and ``notes`` says why. For an ellipsoidal design it is
        ``exp(-budget / 2)`` for each sign and instant.
    stirling_bound : ndarray
        The same with Stirling's formula for the binomial terms, as Cadotte et al. print it.
        NaN for an ellipsoidal design.
    levels : ndarray
        The level of each channel.
    event : {"one_sided", "two_sided", "peak"}
        One sign at one instant, either sign at one instant, or either sign at any of
        ``duration`` samples from rest.
    duration : int or None
        The number of samples of a ``"peak"`` event.
    confidence : float
        The confidence of the interval.
    samples : int
        The number of disturbances drawn for each channel.
    notes : tuple of str
        What else a reader should know.

    Examples
    --------
    >>> import numpy as np
    >>> import robustl1 as rl
    >>> result = rl.FlexibleL1(rl.examples.multiblock(), budget=3.4).solve()
    >>> failure = result.failure_probability(event="two_sided", seed=0)
    >>> bool(np.all(failure.estimate <= failure.bound))
    True
    """

    estimate: Array
    lower: Array
    upper: Array
    bound: Array
    stirling_bound: Array
    levels: Array
    event: Event
    duration: int | None
    confidence: float
    samples: int
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def interval(self) -> tuple[Array, Array]:
        """The confidence interval, as ``(lower, upper)``."""
        return self.lower, self.upper

    def __repr__(self) -> str:
        lines = [f"Probability that {_EVENTS[self.event].format(self.duration)} ({self.event})"]
        shown = np.sort(np.argsort(-self.estimate, axis=None, kind="stable")[:6])
        for at in zip(*np.unravel_index(shown, self.estimate.shape), strict=True):
            bound = "" if np.isnan(self.bound[at]) else f", bound {self.bound[at]:.3g}"
            lines.append(
                f"  channel [{at[0]}, {at[1]}]  {self.estimate[at]:.3g} ({self.confidence * 100:g}"
                f"% interval {self.lower[at]:.3g} to {self.upper[at]:.3g}){bound}"
            )
        if others := self.estimate.size - len(shown):
            lines.append(f"  and {others} channel(s) that are no more likely to fail")
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])


def failure_probability(
    response: ArrayLike,
    levels: ArrayLike,
    budgets: ArrayLike,
    *,
    event: Event = "one_sided",
    samples: int = 10_000,
    seed: Seed = None,
    distribution: Any = None,
    duration: int | None = None,
    confidence: float = 0.95,
    n_jobs: int | None = None,
) -> FailureProbability:
    """Estimate and bound, for each channel, the probability that its output exceeds its level.

    ``response`` is ``(outputs, inputs, samples)``; ``levels`` and ``budgets`` broadcast to its
    channels. The disturbance's samples are independent. Where a level is below the sum of the
    ``budget`` largest samples, the bound uses the budget that the level does cover.
    """
    T = real_values("response", response)
    if T.ndim != 3 or not T.size:
        raise OptionError(f"response must be (outputs, inputs, samples), not of shape {T.shape}.")
    shape = T.shape[:2]
    levels = real_values("levels", levels, shape, minimum=0.0)
    budgets = real_values("budgets", budgets, shape, minimum=0.0, infinite=True)
    duration = _check_duration(options.choice("event", event, _EVENTS), duration)
    samples = options.count("samples", samples, minimum=2)
    confidence = options.positive("confidence", confidence, below=1.0)
    law, rng, n_jobs = check_distribution(distribution), generator(seed), check_jobs(n_jobs)

    signs = (1,) if event == "one_sided" else (1, -1)
    events = {
        at: _exceedance(T[at], float(levels[at]), signs, duration, law) for at in np.ndindex(shape)
    }
    chances = {at: sum(int(e.possible(sign).sum()) for sign in signs) for at, e in events.items()}
    live = {at: e for at, e in events.items() if chances[at]}
    estimates, bounds = np.zeros((3, *shape)), np.zeros((2, *shape))
    for at, (total, squares, largest) in _simulate(live, samples, rng, n_jobs).items():
        estimates[:, *at] = _interval(total, squares, largest, samples, confidence)
        h = live[at].response
        terms, budget = np.count_nonzero(h), min(budgets[at], budget_covered(h, live[at].level))
        # The union of every sign and instant at which a failure is possible
        bounds[:, *at] = [
            min(1.0, chances[at] * binomial_bound(int(terms), budget, stirling=stirling))
            for stirling in (False, True)
        ]
    notes: tuple[str, ...] = ()
    if law.defect:
        bounds[:] = np.nan
        notes = (f"The bound does not apply: the distribution {law.defect}.",)
    return FailureProbability(
        estimate=estimates[0],
        lower=estimates[1],
        upper=estimates[2],
        bound=bounds[0],
        stirling_bound=bounds[1],
        levels=levels,
        event=event,
        duration=duration,
        confidence=confidence,
        samples=samples,
        notes=notes,
    )


def _check_duration(event: str, duration: int | None) -> int | None:
    if (event == "peak") != (duration is not None):
        raise OptionError(
            'event="peak" needs duration, the number of samples over which the peak is taken.'
            if event == "peak"
            else f'event="{event}" concerns one instant and has no duration. Use event="peak".'
        )
    if duration is None:
        return None
    duration = options.count("duration", duration)
    options.within_size_limit(f"A path of duration={duration}", 25 * duration, "Lower duration.")
    return duration


def _exceedance(
    h: Array, level: float, signs: tuple[int, ...], duration: int | None, law: Law
) -> Exceedance:
    h = h[:duration]
    tails = np.abs(h)[::-1].cumsum()
    kept = max(1, int(np.sum(tails > 0.01 * _TIE * tails[-1])))
    return Exceedance(h[:kept], level + _TIE * tails[-1], signs, duration, law)


def _simulate(
    events: dict[Any, Exceedance], samples: int, rng: np.random.Generator, n_jobs: int | None
) -> dict[Any, tuple[float, float, float]]:
    """`Exceedance.weigh` for each event, in pieces that do not depend on the number of workers."""
    draws = samples * sum(event.length for event in events.values())
    if draws > _MOST_DRAWS:
        raise OptionError(
            f"samples={samples} would take {draws:.3g} random numbers, beyond the limit of "
            f"{_MOST_DRAWS:.0e}. Lower samples, or duration if there is one."
        )
    pieces = []
    for at, event in events.items():
        size = max(200, _TASK_DRAWS // event.length)
        pieces += [(at, min(size, samples - done)) for done in range(0, samples, size)]
    streams = rng.spawn(len(pieces))
    tasks = [(events[at], size, own) for (at, size), own in zip(pieces, streams, strict=True)]
    sums = dict.fromkeys(events, (0.0, 0.0, 0.0))
    for (at, _), part in zip(pieces, parallel_map(_weigh, tasks, n_jobs), strict=True):
        sums[at] = sums[at][0] + part[0], sums[at][1] + part[1], max(sums[at][2], part[2])
    return sums


def _weigh(task: tuple[Exceedance, int, np.random.Generator]) -> tuple[float, float, float]:
    return task[0].weigh(*task[1:])


def _interval(
    total: float, squares: float, largest: float, samples: int, confidence: float
) -> tuple[float, float, float]:
    """The estimate with Fay and Feuer's gamma interval, which also holds for few failures."""
    if not largest > 0:  # below the smallest floating-point number
        return 0.0, 0.0, 0.0
    count = total / largest
    variance = max(squares / largest / largest - count**2 / samples, 0.0) + 1
    tail = (1 - confidence) / 2
    ends = [
        scipy.special.gammaincinv(mean**2 / variance, quantile) * variance / mean if mean else 0.0
        for mean, quantile in ((count, tail), (count + 1, 1 - tail))
    ]
    estimate, lower, upper = (min(1.0, x * largest / samples) for x in (count, *ends))
    return estimate, lower, upper
