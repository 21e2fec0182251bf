"""`worst_case`: the values of a physical model at which a given controller does worst."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import control as ct
import numpy as np

from robustl1.analysis.feedback import shared_names
from robustl1.analysis.l1 import loop_norms
from robustl1.analysis.pieces import Piece, cut_ranges, weakest
from robustl1.analysis.robustness import Robustness, robustness
from robustl1.analysis.uncertain_loop import Trial, UncertainLoop
from robustl1.engines.worst_point import onset, worst_points
from robustl1.errors import OptionError, PlantError, warn
from robustl1.models import signals
from robustl1.models.channels import describe_blocks
from robustl1.models.corners import describe_values
from robustl1.models.elements import uss
from robustl1.models.model import UncertainModel
from robustl1.plots.parameters import ParameterSweep, parameters_plot
from robustl1.runtime import options
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.runtime.parallel import Seed, check_jobs, generator
from robustl1.runtime.text import summary_text
from robustl1.systems.convert import TimeBase, common_time_base, is_discrete, realize, to_statespace
from robustl1.systems.generalized import Partition

# The points of each curve in the picture
_DRAWN = 41
# The share of the time that the proof on the whole ranges may take
_PROOF_SHARE = 0.5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WorstCase:
    """What `worst_case` found. The true worst case lies between ``gain`` and ``bound``.

    Attributes
    ----------
    stable : bool
        False if the search found values at which the loop is unstable.
    robustly_stable : bool
        Whether stability is proved for all constant values. ``stable`` proves nothing.
    gain : float or None
        The largest peak gain from ``w`` to ``z`` that it found: ``inf`` unless ``stable``, and
        ``None`` for a model that has only ``u`` and ``y``.
    bound : float or None
        No constant values in the ranges have a larger gain. ``inf`` unless stability is proved.
    nominal_gain : float or None
        The gain at the nominal values.
    robustness : Robustness or None
        The test on the whole ranges, which lets the parameters vary with time. ``None`` if
        ``notes`` says why there is none.
    pieces : tuple of Robustness
        The proof behind ``bound``: that test on each piece into which the ranges were cut.
    evaluations : int
        The loops that were measured.
    notes : tuple of str
        What else a reader should know.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G = rl.ureal("k", 1, range=(0.5, 3)) * ct.tf(1, [1, -1], 0.1)
    >>> found = rl.worst_case(G, -1, seed=0)
    >>> found.stable, found.values, round(found.onset["k"], 3)
    (False, {'k': 3.0}, 2.0)
    """

    stable: bool
    robustly_stable: bool
    gain: float | None
    bound: float | None
    nominal_gain: float | None
    robustness: Robustness | None
    pieces: tuple[Robustness, ...]
    evaluations: int
    notes: tuple[str, ...]
    _loop: UncertainLoop
    _worst: Trial
    _onset: Any

    @property
    def values(self) -> dict[str, Any]:
        """The worst values by name, as ``model.at`` takes them.

        They are the most unstable ones, or else those of ``gain``. Without ``w`` and ``z``, they
        give the slowest decay.
        """
        return self._loop.values(self._worst.point)

    @property
    def onset(self) -> dict[str, Any] | None:
        """Where the loop first fails, on the way from the nominal values to unstable ones."""
        return None if self._onset is None else self._loop.values(self._onset)

    @property
    def plant(self) -> Any:
        """The model at ``values``."""
        return self._loop.model.at(self.values)

    @property
    def closed_loop(self) -> ct.StateSpace | None:
        """The loop from ``w`` to ``z`` at ``values``, sampled if the controller is."""
        if self.gain is None:
            return None
        model, loop = self._loop.model, self._loop.closed(self.plant)
        names = model.input_labels[: loop.shape[1]], model.output_labels[: loop.shape[0]]
        return to_statespace(loop, self._loop.dt, *names)

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the gain over the range of each parameter, or the poles if the loop fails.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> P = rl.augw(rl.ureal("k", 1, percent=20) * ct.tf(1, [1, -1], 0.1), 1)
        >>> rl.worst_case(P, 1, seed=0).plot().axes[0, 0].get_xlabel()
        'k'
        """
        loop, gains = self._loop, self.stable and self.gain is not None
        if not loop.model.parameters:
            raise OptionError("The model has no real parameter to draw over. Plot closed_loop.")
        sweeps = {}
        for name, p in loop.model.parameters.items():
            point, k = np.array(self._worst.point), loop.coordinates[name].start
            positions = np.union1d(np.linspace(-1, 1, _DRAWN), point[k])
            points = np.where(np.arange(len(point)) == k, positions[:, None], point)
            trials = [loop.measure(each, gain=gains) for each in points]
            measures = np.array([trial.gain if gains else trial.growth for trial in trials])
            measures = np.exp(measures) if loop.dt and not gains else measures
            values = np.array(list(map(p.value, positions)))
            sweeps[name] = ParameterSweep(values, measures, p.nominal, p.value(point[k]))
        if gains:
            bound = math.inf if self.bound is None else self.bound
            label = f"proved bound, {bound:.4g}" if bound < math.inf else "no proved bound"
            return parameters_plot(sweeps, "Peak gain", label, bound, ax)
        measure = "Largest pole modulus" if loop.dt else "Largest real part of a pole"
        return parameters_plot(sweeps, measure, "stability limit", float(bool(loop.dt)), ax)

    def _describe_output(self) -> str:
        """The error that has the gain, if there are several."""
        loop = self._loop.closed(self.plant)
        if loop.shape[0] < 2 or self._loop.between_samples:
            return ""
        row = int(np.argmax(loop_norms(loop, bool(self._loop.dt)).sum(axis=1)))
        return f" to {self._loop.model.output_labels[row]}"

    def __repr__(self) -> str:
        rows = [("worst values", describe_values(self.values) or "nothing is uncertain")]
        if self.onset is not None:
            rows.append(("unstable from", describe_values(self.onset)))
        if self.gain is not None and self.stable:
            gain = f"{self.gain:.6g}{self._describe_output()} (nominal {self.nominal_gain:.6g})"
            rows.append(("gain", gain))
            if self.bound is not None and self.gain > 0 and self.bound < math.inf:
                rows.append(
                    ("proved bound", f"{self.bound:.6g} ({self.bound / self.gain:.3g} times that)")
                )
        report = self.robustness
        if report and self.robustly_stable and len(self.pieces) > 1:
            ranges = describe_blocks(report.blocks)
            rows.append(("proved stable for", f"constant {ranges}, in {len(self.pieces)} pieces"))
        elif report and 0 < report.stability_margin < math.inf:
            rows.append(
                ("proved stable for", describe_blocks(report.blocks, report.stability_margin))
            )
        rows.append(("searched", f"{self.evaluations} loops"))
        rows += [("note", note) for note in self.notes]
        verdict = (
            "robustly stable" if self.robustly_stable else "no instability found, none ruled out"
        )
        return summary_text(f"WorstCase: {verdict if self.stable else 'unstable'}", rows)


def worst_case(
    model: Any,
    K: Any,
    nmeas: Partition = None,
    ncon: Partition = None,
    *,
    between_samples: bool = False,
    tol: float | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    time_limit: float = 60,
) -> WorstCase:
    """Search for the values that destabilize a loop or give it its largest peak gain.

    The search tries constant parameters and time-invariant dynamics, so what it finds can really
    happen. The bound beside it is that of `robustness`, which lets them vary with time too. If that
    proves no stability, the ranges are cut into pieces until it does on each.

    Parameters
    ----------
    model : UncertainModel
        A plant with inputs ``[w, u]`` and outputs ``[z, y]``, or a plain model from ``u`` to ``y``.
    K : StateSpace, TransferFunction, number, matrix or Result
        The controller in ``u = K y``; no sign is added. If it is discrete and the model is
        continuous, the loop is the sampled-data one: the uncertainty acts at all times, while
        ``w`` is held and ``z`` is sampled, as in ``gamma``.
    nmeas, ncon : int, str or list of str, optional
        The measurements and controls. By default those that the model remembers, or the signals
        that have the names of ``K``'s, or else the last ones.
    between_samples : bool
        For a sampled-data loop: let ``w`` change, and watch ``z``, at all times. It is slower.
    tol : float, optional
        Cut the ranges further, until ``bound`` exceeds ``gain`` by no more than this fraction.
    seed : int or numpy.random.Generator, optional
        A seed gives the same result for any ``n_jobs``, unless the time runs out.
    n_jobs : int, optional
        The number of joblib workers; -1 for all.
    time_limit : float
        Seconds. Then, or on Ctrl-C, the worst values so far are returned.

    Returns
    -------
    WorstCase

    Raises
    ------
    PlantError
        If ``K`` does not fit the model, or a continuous loop has a delay, which needs ``pade``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> a = rl.ureal("a", 0.5, range=(0.4, 0.8))
    >>> P = rl.uss(a, [[1, 1]], [[1], [1]], 0, True)
    >>> found = rl.worst_case(P, -0.3, seed=0)
    >>> found.values, round(found.gain, 4), round(found.bound, 4)
    ({'a': 0.8}, 2.0, 2.0)
    """
    budget = Budget(options.positive("time_limit", time_limit, infinite=True))
    rng, n_jobs = generator(seed), check_jobs(n_jobs)
    loop = _check_loop(model, getattr(K, "controller", K), nmeas, ncon, between_samples)
    measured = loop.model.shape != loop.K.shape[::-1]
    if tol is not None and options.positive("tol", tol) and not measured:
        raise OptionError("tol is for the gain, and the model has no w and z. Leave it out.")
    trials, pieces, step = [nominal := loop.measure(loop.nominal)], list[Piece](), "search"
    report, notes = _proof(loop, budget.share(_PROOF_SHARE))
    try:
        for found in worst_points(loop, rng, budget, n_jobs):
            trials += found
        if report and (gain := max(trials).gain) < math.inf:
            step, enough = "proof", math.inf if tol is None else (1 + tol) * gain
            for finer in cut_ranges(loop.model, report, partial(_analysis, loop, budget), enough):
                pieces = finer
            notes += _shortfall(pieces, enough)
    except OutOfTime:
        notes += (f"The {step} was cut short by time_limit={time_limit:g}.",)
    except KeyboardInterrupt:
        warn("worst_case was interrupted; returning the worst values so far.")
        notes += (f"The {step} was interrupted.",)
    worst = max(trials)
    if report and not pieces:
        pieces = [Piece.of({}, report)]
    if nominal.gain == math.inf:
        notes += ("The loop is unstable at the nominal values. Check the sign: u = K y.",)
    if loop.dt and not loop.model.dt and measured and not between_samples:
        notes += (
            "The gains count the samples only. For continuous time, pass between_samples=True.",
        )
    bound = max((piece.bound for piece in pieces), default=math.inf)
    return WorstCase(
        stable=worst.gain < math.inf,
        robustly_stable=bound < math.inf,
        gain=worst.gain if measured else None,
        bound=bound if measured else None,
        nominal_gain=nominal.gain if measured else None,
        robustness=report,
        pieces=tuple(piece.report for piece in pieces),
        evaluations=len(trials),
        notes=notes,
        _loop=loop,
        _worst=worst,
        _onset=onset(loop, worst.point) if nominal.gain < worst.gain == math.inf else None,
    )


def _check_loop(
    model: Any, K: Any, nmeas: Partition, ncon: Partition, between_samples: bool
) -> UncertainLoop:
    if not isinstance(model, UncertainModel):
        raise PlantError(
            f"model must be an UncertainModel, not {type(model).__name__}. Build one with ureal, "
            "ultidyn and uss. For a plant with channels for its blocks, use robustl1.robustness."
        )
    controller = realize(K, "K")
    if nmeas is None and model.nmeas is None:
        nmeas = shared_names(K, "input", model, "output") or controller.shape[1]
    if ncon is None and model.ncon is None:
        ncon = shared_names(K, "output", model, "input") or controller.shape[0]
    plant = UncertainModel(signals.partitioned(model._expression, nmeas, ncon, "model", bare=True))
    if (plant.ncon, plant.nmeas) != controller.shape:
        raise PlantError(
            f"K has {controller.shape[1]} input(s) and {controller.shape[0]} output(s), but the "
            f"model has {plant.nmeas} measurement(s) and {plant.ncon} control(s). K must map y "
            "to u."
        )
    dt, plant = (
        _loop_time_base(plant, K),
        UncertainModel(replace(plant._expression, partition=None)),
    )
    sampled = bool(dt) and plant.dt == 0
    if options.flag("between_samples", between_samples) and not sampled:
        raise OptionError("between_samples=True needs a continuous model and a discrete K.")
    loop = UncertainLoop(plant if sampled else uss(plant, dt=dt), controller, dt, between_samples)
    try:
        loop.closed(loop.model.nominal)
    except np.linalg.LinAlgError:
        raise PlantError(
            "The nominal model and K form no well-posed loop: I - D22 D_K is singular. Check the "
            "controller's sign and its direct gain."
        ) from None
    return loop


def _loop_time_base(model: UncertainModel, K: Any) -> TimeBase:
    if not is_discrete(K, "K") or model.dt != 0:
        return common_time_base({"model": model, "K": K}) or 0
    if K.dt is True:
        raise PlantError("model is continuous, and K has no sample time (dt=True). Give it one.")
    return K.dt


def _analysis(loop: UncertainLoop, budget: Budget, model: UncertainModel) -> Robustness:
    """The small-gain analysis of a model under the loop's controller."""
    budget.checkpoint()
    K = to_statespace(loop.K, loop.dt)
    with budget.in_force():
        return robustness(model, controller=K, between_samples=loop.between_samples)


def _proof(loop: UncertainLoop, budget: Budget) -> tuple[Robustness | None, tuple[str, ...]]:
    """That on the whole ranges, or a note on why there is none."""
    try:
        return _analysis(loop, budget, loop.model), ()
    except (PlantError, OptionError, OutOfTime) as reason:
        return None, (f"No bound is proved. {str(reason) or 'Raise time_limit.'}",)


def _shortfall(pieces: list[Piece], enough: float) -> tuple[str, ...]:
    """A note if the cuts have ended before their aim."""
    last = weakest(pieces)
    where = f"Of {len(pieces)} piece(s), the weakest is {describe_blocks(last.report.blocks)}"
    if last.bound == math.inf:
        remedy = "Design with a larger DiskMargin, or with RobustL1BB"
        return (f"Cutting the ranges proves no stability. {where}. {remedy}.",)
    missed = f"Cutting the ranges does not bring the bound within tol. {where}."
    return (missed,) * (last.bound > enough)
