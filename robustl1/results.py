"""The one result type that every design returns, or extends."""

import html
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import control as ct
import numpy as np

from robustl1.analysis.between_samples import BetweenSamples
from robustl1.analysis.feedback import FeedbackLoop, Side, check_loop
from robustl1.analysis.margins import (
    Margins,
    describe_controller,
    describe_margins,
    least_margins,
    loop_margins,
)
from robustl1.certificates.bound import BoundScope, relative_gap
from robustl1.errors import OptionError, PlantError
from robustl1.plots import feedback as feedback_plots
from robustl1.plots import loop as loop_plots
from robustl1.plots import responses as response_plots
from robustl1.runtime import options
from robustl1.runtime.budget import Budget, overdue
from robustl1.runtime.parallel import one_blas_thread
from robustl1.runtime.text import summary_text
from robustl1.search import Progress, Status
from robustl1.systems.channels import Channels, channel_indices
from robustl1.systems.continuous import ContinuousPlant
from robustl1.systems.convert import realize
from robustl1.systems.generalized import GeneralizedPlant, PackedSystem
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

#: Draws on the axes that it gets first. Its other parameters are the options of the picture.
Plotter = Callable[..., ct.ControlPlot]

# Below this disk margin, a change of gain by 35% or of phase by 17 degrees may destabilize a loop.
_POOR_DISK = 0.3
# The disk margin that a note suggests: a factor of 1.86 in gain, or 33 degrees.
_GOOD_DISK = 0.6
# A summary measures between samples for at most this long, and only up to this product of the
# loop's order and the root of its number of channels.
_QUICK_SECONDS, _QUICK_SIZE = 2.0, 1500
# Where a result keeps that measurement
_KEPT = "_kept_between"
# From about this gain on, python-control's lft takes an algebraic loop for singular.
_LARGE_GAIN = 1e7


@dataclass(frozen=True, kw_only=True)
class Info:
    """How a result was found.

    Attributes
    ----------
    method, solver : str
        The algorithm, and the numerical solver under it.
    seconds : float
        The duration of ``solve``.
    tol : float
        The gap that was asked for.
    floor : float
        A ``gamma`` this small counts as an optimum of zero.
    iterations : int
        Steps of the algorithm.
    history : tuple of (seconds, lower_bound, upper_bound)
        Both bounds, each time that one improved.
    estimates : tuple of (seconds, lower_bound, upper_bound)
        What the method's iterates suggested in between, if it has any. They are not verified.
    program_value : float or None
        The optimum of the finite program, where one was solved. It is not a verified gain.
    taps, horizon : int or None
        The number of coefficients of Q and of loop samples in the last program.
    q_bound : float or None
        The bound on the l1 norm of Q, if there is one.
    notes : tuple of str
        What else a reader of the result should know.

    Examples
    --------
    >>> import robustl1 as rl
    >>> info = rl.L1Design(rl.examples.multiblock()).solve().info
    >>> info.history[-1].lower_bound <= 71.1147 <= info.history[-1].upper_bound
    True
    """

    method: str
    solver: str
    seconds: float
    tol: float
    floor: float = 0.0
    iterations: int = 0
    history: tuple[Progress, ...] = ()
    estimates: tuple[Progress, ...] = ()
    program_value: float | None = None
    taps: int | None = None
    horizon: int | None = None
    q_bound: float | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """A verified design. It unpacks in MATLAB's order, as ``K, CL, gamma, info``.

    Attributes
    ----------
    controller : StateSpace
        ``K`` in ``u = K y``, with the plant's time base and signal names.
    closed_loop : StateSpace
        ``plant.lft(controller)``, which is internally stable.
    plant : GeneralizedPlant
        The plant of the design, after any sampling.
    gamma : float
        The objective, measured over infinite time on ``closed_loop`` and rounded up.
    lower_bound : float
        No controller within ``bound_scope`` does better. It is 0 where nothing is proved.
    bound_scope : {"all", "q_bound", "order"}
        Every stabilizing linear controller, those with Q within ``info.q_bound``, or those of
        the requested order or family.
    status : {"optimal", "time_limit", "stalled", "interrupted", "feasible"}
        ``"optimal"`` only if ``gap <= tol``. ``"feasible"`` if a fixed-size or local method
        ran to its end.
    info : Info
        The details of the search.
    initial_controller : StateSpace or None
        The controller that ``solve(initial=...)`` started from. Pictures show it for comparison.

    Examples
    --------
    >>> import robustl1 as rl
    >>> result = rl.L1Design(rl.examples.multiblock()).solve()
    >>> K, CL, gamma, info = result
    >>> result.status, result.lower_bound <= 71.1147 <= gamma
    ('optimal', True)
    """

    #: The heading of the summary, and what ``gamma`` is.
    _title: ClassVar[str] = "Design"
    _objective: ClassVar[str] = "objective"
    #: Whether the design has ``subject_to``.
    _takes_limits: ClassVar[bool] = False

    controller: ct.StateSpace
    closed_loop: ct.StateSpace
    plant: GeneralizedPlant
    gamma: float
    lower_bound: float
    bound_scope: BoundScope
    status: Status
    info: Info
    initial_controller: ct.StateSpace | None = None
    #: What ``plant`` was sampled from, if the design sampled it.
    _continuous: ContinuousPlant | None = None
    #: Whether it was solved with ``between_samples=True``.
    _counts_between: bool = False
    #: Notes on the plant, which stay in ``info.notes`` whatever else becomes of the result.
    _plant_notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if missing := tuple(note for note in self._plant_notes if note not in self.info.notes):
            object.__setattr__(self, "info", replace(self.info, notes=missing + self.info.notes))

    @property
    def gap(self) -> float:
        """``1 - lower_bound / gamma``, or 0 if ``gamma`` is below ``info.floor``."""
        return relative_gap(self.lower_bound, self.gamma, self.info.floor)

    @cached_property
    def margins(self) -> Margins:
        """The `Margins` at the plant's input, computed on first use.

        For a design on several plants, each is the least of theirs. For those at the output, use
        ``rl.margins(result.plant, result.controller, at="output")``.
        """
        plants = getattr(self, "plants", [self.plant])
        return least_margins([loop_margins(check_loop(P, self.controller)) for P in plants])

    @property
    def between_samples(self) -> float | None:
        """The objective's peak gain in continuous time, for a plant that was sampled with ``dt=``.

        The disturbances may change at any time, and the errors are watched at all times. It is an
        upper bound within 1%, computed on first use. It is ``None`` if the design sampled no
        plant, if the objective has no peak-to-peak gain, or if the summary says why none is proved.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> P = ct.ss([[0, 1], [-100, -1]], [[0, 0], [100, 100]], [[1, 0], [1, 0]], 0)
        >>> result = rl.L1Design(P, 1, 1, dt=0.05).solve()
        >>> result.between_samples > 1.5 * result.gamma
        True
        """
        found = self._between
        return found.value if isinstance(found, BetweenSamples) else None

    @property
    def _between(self) -> BetweenSamples | str | None:
        """The measurement in continuous time, or why there is none."""
        if self._continuous is None or _KEPT in vars(self):
            return vars(self).get(_KEPT)
        found: BetweenSamples | str | None
        try:
            with one_blas_thread():
                found = self._measure_between(self._continuous)
        except PlantError as reason:
            found = str(reason)
        if not overdue():  # what a time limit has cut short may be far from tight
            vars(self)[_KEPT] = found
        return found

    def _measure_between(self, plant: ContinuousPlant) -> BetweenSamples | None:
        """Raises `PlantError` if `between_samples` applies, but has no proof."""
        return None

    def _between_rows(self) -> tuple[list[tuple[str, str]], tuple[str, ...]]:
        """The summary's row and notes on the time between samples."""
        small = self.closed_loop.nstates * np.sqrt(self.closed_loop.D.size) <= _QUICK_SIZE
        with Budget(_QUICK_SECONDS).in_force():
            found = self._between if small else vars(self).get(_KEPT)
        if self._continuous is not None and _KEPT not in vars(self):
            return [("between samples", "not yet computed: read between_samples")], ()
        if not isinstance(found, BetweenSamples):
            return ([("between samples", "not bounded")], (found,)) if found else ([], ())
        return [("between samples", found.describe())], found.cautions

    def plot(self, kind: str | None = None, *, ax: Any = None, **settings: Any) -> ct.ControlPlot:
        """Draw the result, without calling ``show``.

        Parameters
        ----------
        kind : str, optional
            ``"impulse"``, ``"step"``, ``"worst_case"``, ``"frequency"``, ``"sensitivity"``,
            ``"nyquist"``, ``"convergence"``, or one that the design adds. The default is the
            picture that suits the design.
        ax : matplotlib Axes or array of them, optional
            Where to draw. By default, in a new figure.
        **settings
            ``"step"`` and ``"worst_case"`` take ``output``, a name or an index; by default they
            start from the objective's outputs. ``"sensitivity"`` and ``"nyquist"`` take
            ``at="input"``, the default, or ``at="output"``. Any other raises `OptionError`.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> import robustl1 as rl
        >>> result = rl.L1Design(rl.examples.multiblock()).solve()
        >>> result.plot("worst_case", output="e2").axes.shape
        (2, 1)
        """
        plots = self._plots()
        kind = options.choice("kind", kind or next(iter(plots)), plots)
        known = list(inspect.signature(plots[kind]).parameters)[1:]
        if unused := [name for name in settings if name not in known]:
            raise OptionError(
                f"plot({kind!r}) does not use {unused[0]}=. Leave it out: this picture takes only "
                f"{' and '.join(f'{name}=' for name in ['ax', *known])}."
            )
        return plots[kind](ax, **settings)

    @property
    def _objective_weights(self) -> Array:
        """The weight that each channel of ``closed_loop`` has in the objective."""
        return np.ones(self.closed_loop.D.shape)

    def _plots(self) -> dict[str, Plotter]:
        """The pictures by name; the first is the default."""
        loop, initial = self.closed_loop, self.initial_controller

        def rows(output: Channels) -> list[int] | None:
            return None if output is None else channel_indices(output, loop.output_labels, "output")

        def step(ax: Any, output: Channels = None) -> ct.ControlPlot:
            before = None if initial is None else realize(self.plant).lft(realize(initial))
            return response_plots.step_plot(loop, self._objective_weights, rows(output), before, ax)

        def worst_case(ax: Any, output: Channels = None) -> ct.ControlPlot:
            return response_plots.worst_case_plot(loop, self._objective_weights, rows(output), ax)

        def opened(at: Side) -> tuple[FeedbackLoop, FeedbackLoop | None]:
            before = None if initial is None else check_loop(self.plant, initial, at=at)
            return check_loop(self.plant, self.controller, at=at), before

        def sensitivity(ax: Any, at: Side = "input") -> ct.ControlPlot:
            return feedback_plots.sensitivity_plot(*opened(at), ax)

        def nyquist(ax: Any, at: Side = "input") -> ct.ControlPlot:
            return feedback_plots.nyquist_plot(*opened(at), ax)

        return {
            "impulse": lambda ax: response_plots.impulse_plot(loop, ax),
            "step": step,
            "worst_case": worst_case,
            "frequency": lambda ax: loop_plots.frequency_plot(loop, ax),
            "sensitivity": sensitivity,
            "nyquist": nyquist,
            "convergence": lambda ax: loop_plots.convergence_plot(
                self.info.history, ax, self.info.estimates
            ),
        }

    def _details(self) -> list[tuple[str, str]]:
        """Rows that a design adds to the summary."""
        return []

    def _cautions(self) -> tuple[str, ...]:
        return self._margin_cautions() + self._gain_cautions()

    def _margin_cautions(self) -> tuple[str, ...]:
        found, period = self.margins, float(self.margins.dt or 0)
        poor = {}
        if found.disk < _POOR_DISK:
            poor[f"disk margin is below {_POOR_DISK}"] = f"rl.DiskMargin() >= {_GOOD_DISK}"
        if found.delay < period:
            poor["delay margin is below one sample"] = f"rl.DelayMargin() >= {period!r}"
        if not poor:
            return ()
        line = f"subject_to=[{', '.join(poor.values())}]"
        remedy = f"Add {line}."
        if not self._takes_limits:
            remedy = (
                "Give the plant more sensor noise, a disturbance at u and a larger weight on u, "
                f"or use rl.L1Design with {'dt= and ' * (not period)}{line}."
            )
        return (f"The {' and the '.join(poor)}. {remedy}",)

    def _gain_cautions(self) -> tuple[str, ...]:
        gain = np.abs(self.controller.D).max(initial=0.0)
        if gain < _LARGE_GAIN:
            return ()
        return (
            f"The controller's direct gain is {gain:.1e}, which python-control's lft may refuse. "
            "Use closed_loop, or give u and y other units.",
        )

    def _summary(self) -> list[tuple[str, str]]:
        scope = {
            "all": "for all controllers",
            "q_bound": f"for controllers with |Q|_1 <= {self.info.q_bound or 0:.4g}",
            "order": "for controllers of this order or family",
        }[self.bound_scope]
        proved = self.lower_bound > 0 or self.gap == 0
        bound = f"{self.lower_bound:.6g} {scope} (gap {self.gap:.2%})"
        remark = describe_controller(self.margins)
        between, notes = self._between_rows()
        return [
            ("gamma", f"{self.gamma:.6g} ({self._objective})"),
            ("lower bound", bound if proved else "none proved"),
            *between,
            *self._details(),
            ("margins", describe_margins(self.margins)),
            ("controller", f"order {self.controller.nstates}" + f", {remark}" * bool(remark)),
            ("solved in", f"{self.info.seconds:.2f} s ({self.info.method})"),
            *(("note", note) for note in self.info.notes + notes + self._cautions()),
        ]

    def __repr__(self) -> str:
        return summary_text(f"{self._title}: {self.status}", self._summary())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>"
            for name, text in self._summary()
        )
        return f"<table><caption><b>{self._title}</b>: {self.status}</caption>{rows}</table>"

    def __iter__(self) -> Iterator[Any]:
        return iter((self.controller, self.closed_loop, self.gamma, self.info))

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: PackedSystem(value) if type(value) is ct.StateSpace else value
            for name, value in vars(self).items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = value.unpack() if isinstance(value, PackedSystem) else value


def loop_fields(plant: Plant, K: Realization) -> dict[str, Any]:
    """The systems of a `Result`, for a controller that `Plant.close` has accepted."""
    return {
        "controller": plant.controller_statespace(K),
        "closed_loop": plant.loop_statespace(plant.loop(K)),
        "plant": plant.generalized(),
        **({"_continuous": plant.continuous} if plant.continuous else {}),
    } | ({"_plant_notes": plant.user.notes} if plant.user.notes else {})
