"""Robust stability and performance under time-invariant uncertainty, by bounds on mu.

Each answer is a bound that holds at every frequency, and values of the blocks that show how tight
it is. For uncertainty that varies in time, see `robustl1.robustness`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.analysis.frequency import frequency_peak
from robustl1.engines.mu import MuPeak
from robustl1.errors import OptionError
from robustl1.matlab.arguments import Struct, is_on, plain
from robustl1.matlab.lti import blocks as elements
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import gives_models
from robustl1.matlab.mu_problem import MuProblem, mu_blocks, opened_system
from robustl1.matlab.settings import ANALYSIS, translated
from robustl1.runtime import options
from robustl1.solvers.mu import MuBlock, MuStructure, Witness
from robustl1.systems.origin import without_hidden_integrators
from robustl1.systems.realization import Realization
from robustl1.systems.transfer import connected_part

# A sensitivity is the effect of widening one block's range by this factor, as in MATLAB.
_WIDER = 1.25
# The frequencies of the curves, if the model has none
_CURVE_POINTS = 40


@dataclass
class _UncertainSystem:
    """An uncertain model, opened at its blocks."""

    sys: Any
    system: Realization
    counts: dict[Any, int]
    settings: dict[str, Any]

    @staticmethod
    def of(sys: Any, args: tuple[Any, ...], settings: dict[str, Any]) -> "_UncertainSystem":
        if args and not isinstance(args[0], Mapping | str):
            if isinstance(args[0], set | tuple):
                raise OptionError("The analysis covers all frequencies. Leave the range out.")
            sys, args = elements.on_grid(1 * sys, forms.frequencies(args[0])), args[1:]
        system, counts = opened_system(forms.as_expression(sys))
        return _UncertainSystem(sys, system, counts, translated(ANALYSIS, args, settings))

    @property
    def inner(self) -> tuple[int, int]:
        """The numbers of outputs and inputs that belong to blocks."""
        (p, m), (outputs, inputs) = self.system.shape, self.sys.shape
        return p - outputs, m - inputs

    def whole(self) -> Realization:
        """Without the integrators of weights, which the loop cancels."""
        return without_hidden_integrators(self.system, bool(self.sys.dt))

    def stability(self) -> MuProblem | None:
        """The loop of the blocks alone, unless the nominal system is unstable."""
        core = connected_part(self.system.select(*map(slice, self.inner)))
        stable = all(part.is_stable(bool(self.sys.dt)) for part in (core, self.whole()))
        return MuProblem(core, mu_blocks(self.counts), self.sys.dt) if stable else None

    def performance(self, level: float = 1.0, fixed: str = "") -> MuProblem | None:
        """The loop with a block for the gain over ``level``. That or the others may be fixed."""
        if self.stability() is None:
            return None
        outputs, inputs = self.sys.shape
        system = self.whole().scaled(np.r_[np.ones(self.inner[0]), np.full(outputs, 1 / level)])
        gain = MuBlock(inputs, outputs, fixed=fixed == "gain")
        return MuProblem(
            system, [*mu_blocks(self.counts, fixed=fixed == "blocks"), gain], self.sys.dt
        )

    def values(self, problem: MuProblem | None, witness: Witness | None) -> Struct:
        """The values of a witness, or else the nominal ones."""
        if problem is None or witness is None:
            zeros = [np.zeros((block.rows, block.cols)) for block in self.counts]
            problem, witness = MuProblem(self.system, [], self.sys.dt), Witness(0.0, zeros)
        return Struct(problem.values(witness, self.counts))

    def details(self, problem: MuProblem | None, peak: MuPeak, margins: bool = True) -> Struct:
        """MATLAB's ``info``. The curves and the sensitivities take time, so they are on request."""
        info, grid = Struct(Frequency=np.array([peak.frequency])), forms.grid_of(self.sys)
        bounds = np.array([[peak.upper, peak.lower]])
        if problem and grid is None and is_on("VaryFrequency", self.settings.get("curves", False)):
            known = [w for w in sorted(peak.samples) if 0 < w < math.inf]
            sweep = np.geomspace(known[0], known[-1], _CURVE_POINTS)
            grid = np.union1d(sweep, [min(peak.frequency, known[-1])])
        if problem and grid is not None:
            info.Frequency, bounds = grid, problem.curves(grid)
            info.MussvBnds = forms.from_responses(bounds[:, None], grid, self.sys.dt)
        info.Bounds = _reciprocal(bounds) if margins else bounds[:, ::-1]
        if problem and is_on("Sensitivity", self.settings.get("sensitivity", False)):
            info.Sensitivity = self._sensitivities(problem, peak.upper)
        return info

    def _sensitivities(self, problem: MuProblem, upper: float) -> Struct:
        """The change of the bound, in percent of the change of each block's range."""
        structure, found = MuStructure(tuple(problem.blocks)), Struct()
        for i, block in enumerate(self.counts):
            wider = problem.system.scaled(np.where(structure.owners[structure.z] == i, _WIDER, 1.0))
            moved = MuProblem(wider, problem.blocks, problem.dt).peak(witness=False).upper
            with np.errstate(invalid="ignore"):
                found[block.name] = float(
                    np.round(100 * (np.divide(moved, upper) - 1) / (_WIDER - 1))
                )
        return found


def _reciprocal(values: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(values, dtype=float)


def _peak(problem: MuProblem | None) -> MuPeak:
    """That of an unstable nominal loop is infinite, and that of blocks outside any loop is 0."""
    if problem is None:
        return MuPeak(math.inf, Witness(math.inf, [], math.nan))
    if not (problem.system.order or problem.system.D.any()):
        return MuPeak(0.0, None, {0.0: 0.0})
    return problem.peak()


def _margin(loop: _UncertainSystem, problem: MuProblem | None) -> tuple[Struct, Struct, Struct]:
    peak = _peak(problem)
    lower, upper = _reciprocal([peak.upper, peak.lower]).tolist()
    margin = Struct(LowerBound=lower, UpperBound=upper, CriticalFrequency=peak.frequency)
    return margin, loop.values(problem, peak.witness), loop.details(problem, peak)


def _report(margin: Struct, info: Struct, goal: str) -> str:
    if not margin.UpperBound:
        return "The nominal system is unstable."
    verdict = "is" if margin.LowerBound > 1 else "is not" if margin.UpperBound <= 1 else "may be"
    lines = [
        f"The system {verdict} robustly {goal} for the modelled uncertainty.",
        f" -- It tolerates up to {math.floor(min(100 * margin.LowerBound, 1e9))}% of it.",
    ]
    if margin.UpperBound < math.inf:
        lines.append(
            f" -- {math.ceil(100 * margin.UpperBound)}% of it is too much, at "
            f"{margin.CriticalFrequency:.3g} rad/s."
        )
    lines += [
        f" -- The sensitivity to {name} is {x:g}%."
        for name, x in info.get("Sensitivity", {}).items()
    ]
    return "\n".join(lines)


@gives_models
def robstab(sys: Any, *opts: Any, **settings: Any) -> tuple[Struct, Struct, Struct]:
    """Find the share of its modelled uncertainty with which a system stays stable.

    Parameters
    ----------
    sys : UncertainModel
        The closed loop.
    *opts, **settings
        Frequencies for the curves in ``info``; and `robOptions`, or its pairs or keywords.

    Returns
    -------
    margin : dict
        Every share below ``LowerBound`` is proved safe, at all frequencies. The share
        ``UpperBound`` puts a pole on the boundary, at ``CriticalFrequency``.
    wcu : dict
        The values of the blocks that do so, for `usubs`.
    info : dict
        ``Frequency`` and both ``Bounds`` there; with frequencies, also ``MussvBnds``; and on
        request, the ``Sensitivity`` to each block, in percent.

    Examples
    --------
    >>> from robustl1.matlab import feedback, robstab, tf, ureal
    >>> margin, wcu, _ = robstab(feedback(tf(ureal("k", 4, "PlusMinus", 2), [1, 3, 3, 1]), 1))
    >>> round(margin.UpperBound, 6), round(wcu.k, 6), 1.99 < margin.LowerBound < 2
    (2.0, 8.0, True)
    """
    loop = _UncertainSystem.of(sys, opts, settings)
    return _margin(loop, loop.stability())


@gives_models
def robuststab(sys: Any, *opts: Any, **settings: Any) -> tuple[Struct, Struct, str, Struct]:
    """Do what `robstab` does, with the results of MATLAB's older function.

    Parameters
    ----------
    sys, *opts, **settings
        As for `robstab`.

    Returns
    -------
    margin, destabunc : dict
        As for `robstab`, with the field ``DestabilizingFrequency`` too.
    report : str
    info : dict

    Examples
    --------
    >>> from robustl1.matlab import robuststab, tf, ureal
    >>> print(robuststab(tf(1, [1, ureal("a", 3, "PlusMinus", 2)]))[2])
    The system is robustly stable for the modelled uncertainty.
     -- It tolerates up to 149% of it.
     -- 15...% of it is too much, at 0 rad/s.
    """
    margin, values, info = robstab(sys, *opts, **settings)
    margin.DestabilizingFrequency = margin.CriticalFrequency
    return margin, values, _report(margin, info, "stable"), info


@gives_models
def robustperf(sys: Any, *opts: Any, **settings: Any) -> tuple[Struct, Struct, str, Struct]:
    """Find the margin ``m`` such that, with that share of the uncertainty, the gain is below 1/m.

    Parameters
    ----------
    sys, *opts, **settings
        As for `robstab`. The loop includes its performance weights.

    Returns
    -------
    margin, wcu, report, info
        As for `robuststab`. The margin is one over the peak of mu.

    Examples
    --------
    >>> from robustl1.matlab import robustperf, tf, ureal
    >>> margin, *_ = robustperf(tf(ureal("k", 0.5, "PlusMinus", 0.5), [1, 1]))
    >>> round(margin.UpperBound, 3)
    1.0
    """
    loop = _UncertainSystem.of(sys, opts, settings)
    margin, values, info = _margin(loop, loop.performance())
    return margin, values, _report(margin, info, "within a gain of 1"), info


@gives_models
def robgain(sys: Any, gamma: float, *opts: Any, **settings: Any) -> tuple[Struct, Struct, Struct]:
    """Find the share of its modelled uncertainty with which a system's gain stays below a level.

    Parameters
    ----------
    sys, *opts, **settings
        As for `robstab`.
    gamma : float
        The level, for the H-infinity norm.

    Returns
    -------
    margin, wcu, info
        As for `robstab`. The margin is 0 if the nominal gain is too large.

    Examples
    --------
    >>> from robustl1.matlab import robgain, tf, ureal
    >>> margin, wcu, _ = robgain(tf(ureal("k", 2, "PlusMinus", 1), [1, 1]), 2.5)
    >>> round(margin.UpperBound, 3), round(wcu.k, 3)
    (0.5, 2.5)
    """
    loop, level = _UncertainSystem.of(sys, opts, settings), options.positive("gamma", plain(gamma))
    rows, cols = (slice(count, None) for count in loop.inner)
    nominal = frequency_peak(loop.whole().select(rows, cols), bool(sys.dt))[0]
    return _margin(loop, loop.performance(level, "gain") if nominal < level else None)


@gives_models
def wcgain(sys: Any, *opts: Any, **settings: Any) -> tuple[Struct, Struct, Struct]:
    """Find the largest H-infinity norm that the modelled uncertainty allows.

    Parameters
    ----------
    sys, *opts, **settings
        As for `robstab`.

    Returns
    -------
    wcg : dict
        No gain exceeds ``UpperBound``, which is ``inf`` unless robust stability is proved.
        ``LowerBound`` is reached, at ``CriticalFrequency``.
    wcu, info : dict
        As for `robstab`.

    Examples
    --------
    >>> from robustl1.matlab import tf, ureal, wcgain
    >>> wcg, wcu, _ = wcgain(tf(1, [1, ureal("a", 3, "Range", [2, 5])]))
    >>> round(wcg.LowerBound, 6), round(wcu.a, 6), wcg.UpperBound < 0.502
    (0.5, 2.0, True)
    """
    loop = _UncertainSystem.of(sys, opts, settings)
    problem = loop.stability()
    peak = _peak(problem)
    if peak.lower >= 1:
        values, upper = loop.values(problem, peak.witness), math.inf
        lower, frequency = math.inf, peak.frequency
        peak = MuPeak(upper, Witness(lower, [], frequency))
    else:
        stable, problem = peak.upper < 1, loop.performance(fixed="blocks")
        peak = _peak(problem)
        values, upper = loop.values(problem, peak.witness), peak.upper if stable else math.inf
        lower, frequency = _gain_with(loop, values)
    wcg = Struct(LowerBound=lower, UpperBound=upper, CriticalFrequency=frequency)
    return wcg, values, loop.details(problem if lower < math.inf else None, peak, margins=False)


def _gain_with(loop: _UncertainSystem, values: Struct) -> tuple[float, float]:
    """The H-infinity norm at some values, measured on the model itself."""
    model = elements.substituted(forms.from_expression(forms.as_expression(loop.sys)), values)
    system, discrete = forms.fixed_system(model).proper, bool(loop.sys.dt)
    gain, frequency = frequency_peak(without_hidden_integrators(system, discrete), discrete)
    return gain, frequency / float(loop.sys.dt or 1)


def upper_performance(closed: Any) -> float:
    """The bound on the peak of mu of a loop, with a block for its gain."""
    problem = _UncertainSystem.of(closed, (), {}).performance()
    return problem.peak(witness=False).upper if problem else math.inf
