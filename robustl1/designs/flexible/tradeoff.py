"""Flexible designs over a range of budgets."""

from collections.abc import Iterable, Sequence
from typing import Any, overload

import control as ct
import numpy as np

from robustl1.analysis.binomial import binomial_bound
from robustl1.analysis.probability import Event, FailureProbability
from robustl1.designs.flexible.result import FlexibleResult, describe_budget
from robustl1.designs.flexible.risk import chances
from robustl1.designs.flexible.warm_sweep import FinitePoint
from robustl1.errors import OptionError
from robustl1.plots.budgets import tradeoff_plot
from robustl1.runtime import options
from robustl1.runtime.parallel import Seed, generator, parallel_map
from robustl1.systems.realization import Array

Point = FlexibleResult | FinitePoint

# A binomial bound sums over every sample of the response.
_LONGEST_RESPONSE = 1_000_000


class Tradeoff(Sequence[FlexibleResult]):
    """The designs of `FlexibleL1.tradeoff`. ``tradeoff[k]`` is the result at the k-th budget.

    Parameters
    ----------
    points : sequence
        The design at each budget, as `FlexibleL1.tradeoff` makes them.
    l1_optimum : float
        The ``gamma`` at an infinite budget.

    Attributes
    ----------
    budgets : ndarray
        The budgets, in the order given. Where one differs between channels, its largest entry.
    gammas, lower_bounds, l1_norms : ndarray
        The budgeted gain, its lower bound and the true worst case at each budget, all measured
        over infinite time.
    channel_gains : ndarray
        Each channel's own budgeted gain, as ``(budgets, errors, disturbances)``.
    program_values : ndarray
        The optimum of each finite program; NaN where none was solved.
    l1_optimum : float
        The ``gamma`` of the same design at an infinite budget; NaN if time ran out before it.

    Examples
    --------
    >>> import robustl1 as rl
    >>> design = rl.FlexibleL1(rl.examples.disturbance_rejection(), budget=14)
    >>> tradeoff = design.tradeoff([7, 14, 21], taps=30, horizon=60)
    >>> (tradeoff.gammas / tradeoff.l1_optimum).round(1)
    array([0.4, 0.8, 0.9])
    >>> K, CL, gamma, info = tradeoff[1]
    """

    def __init__(self, points: Sequence[Point], l1_optimum: float) -> None:
        self._points, self.l1_optimum = list(points), l1_optimum
        self.budgets = _column(p.budget.max() for p in points)
        self.gammas = _column(p.gamma for p in points)
        self.lower_bounds = _column(p.lower_bound for p in points)
        self.l1_norms = _column(p.l1_norm for p in points)
        self.channel_gains = _column(p.channel_gains for p in points)
        self.program_values = _column(
            (p if isinstance(p, FinitePoint) else p.info).program_value for p in points
        )

    def __len__(self) -> int:
        return len(self._points)

    @overload
    def __getitem__(self, index: int) -> FlexibleResult: ...
    @overload
    def __getitem__(self, index: slice) -> "Tradeoff": ...
    def __getitem__(self, index: int | slice) -> "FlexibleResult | Tradeoff":
        if isinstance(index, slice):
            return Tradeoff(self._points[index], self.l1_optimum)
        point = self._points[index]
        if isinstance(point, FinitePoint):
            point = self._points[index] = point.result()
        return point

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
    ) -> list[FailureProbability]:
        """Find the probability of failure at every budget.

        Parameters
        ----------
        event, samples, seed, distribution, duration, confidence, n_jobs
            As for `FlexibleResult.failure_probability`.

        Returns
        -------
        list of FailureProbability

        Examples
        --------
        >>> import robustl1 as rl
        >>> tradeoff = rl.FlexibleL1(rl.examples.multiblock(), budget=3).tradeoff([1, 8])
        >>> low, high = tradeoff.failure_probability(event="two_sided", seed=0)
        >>> bool(low.estimate[0, 0] > high.estimate[0, 0])
        True
        """
        shared = {
            "event": event,
            "samples": samples,
            "distribution": distribution,
            "duration": duration,
            "confidence": confidence,
        }
        streams = generator(seed).spawn(len(self))
        tasks = [(r, shared | {"seed": own}) for r, own in zip(self, streams, strict=True)]
        return list(parallel_map(_failure, tasks, n_jobs))

    def plot(
        self,
        failures: Sequence[FailureProbability] | None = None,
        *,
        bounds: int | Iterable[int] = (),
        ax: Any = None,
    ) -> ct.ControlPlot:
        """Draw the gain over the l1 optimum, and the probabilities of failure, against the budget.

        Parameters
        ----------
        failures : list of FailureProbability, optional
            The value of `failure_probability`. The default is the one-sided event, with seed 0.
        bounds : int or list of int
            Also draw the binomial bound for responses of so many samples, as figure 4 of
            Cadotte et al. does for 30 and 60. It is scaled to the event. An ellipsoidal design
            has one bound for every length, which any entry draws.
        ax : matplotlib Axes, or two of them, optional
            Where to draw. A single one holds all curves on a linear scale, as in the paper.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> import robustl1 as rl
        >>> design = rl.FlexibleL1(rl.examples.disturbance_rejection(), budget=14)
        >>> design.tradeoff([7, 14], taps=30, horizon=60).plot(bounds=[30, 60]).axes.shape
        (2, 1)
        """
        options.check_table("bounds", bounds)
        given = options.listed("bounds", np.array(bounds, object, ndmin=1))
        lengths = [options.count("bounds", n, limit=_LONGEST_RESPONSE) for n in given]
        shown = np.argsort(self.budgets, kind="stable")[: np.isfinite(self.budgets).sum()]
        if not len(shown):
            raise OptionError("There is no finite budget to draw. Pass some to tradeoff.")
        if failures is None:
            failures = self.failure_probability(samples=4000, seed=0)
        listed = isinstance(failures, Sequence) and len(failures) == len(self)
        if not listed or not all(isinstance(f, FailureProbability) for f in failures):
            raise OptionError(
                f"failures must hold one FailureProbability for each of the {len(self)} budgets. "
                "Pass the value of tradeoff.failure_probability(), or leave it out."
            )
        first = self[0]
        return tradeoff_plot(
            self.budgets[shown],
            np.array([self.gammas, self.lower_bounds, self.l1_norms])[:, shown],
            self.l1_optimum,
            [failures[k] for k in shown],
            self._bounds(lengths, failures[0], shown),
            (first.closed_loop.output_labels, first.closed_loop.input_labels),
            ax,
        )

    def _bounds(self, lengths: list[int], failure: FailureProbability, at: Array) -> dict[str, Any]:
        """The bounds that depend on no design, by their labels."""
        least = np.array([self._points[k].budget.min() for k in at])
        if lengths and self[0].ellipsoid:
            curves = {"bound exp(-budget / 2)": np.exp(-least / 2)}
        else:
            curves = {
                f"bound, {n} samples": np.array([binomial_bound(n, b) for b in least])
                for n in lengths
            }
        return {label: np.minimum(1.0, chances(failure) * curve) for label, curve in curves.items()}

    def __repr__(self) -> str:
        rows = zip(self._points, self.gammas, self.lower_bounds, self.l1_norms, strict=True)
        line = "  {:>10}  {:>11{f}}  {:>11{f}}  {:>11{f}}".format
        return "\n".join(
            [
                f"Flexible designs (l1 optimum {self.l1_optimum:.6g})",
                line("budget", "gamma", "lower bound", "l1 norm", f=""),
                *(line(describe_budget(point.budget), *rest, f=".6g") for point, *rest in rows),
            ]
        )


def _column(values: Iterable[Any]) -> Array:
    column = np.array(list(values), dtype=float)
    column.flags.writeable = False
    return column


def _failure(task: tuple[FlexibleResult, dict[str, Any]]) -> FailureProbability:
    return task[0].failure_probability(**task[1])
