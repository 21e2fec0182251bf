"""The curves behind the specifications of a design."""

from typing import Any

import control as ct
import numpy as np

from robustl1.analysis.induced import decayed_response
from robustl1.errors import OptionError
from robustl1.plots.gains import Curve, Panel, frequency_gain_plot, specification_plot
from robustl1.results import Plotter
from robustl1.specifications.envelope import EnvelopeTerm
from robustl1.specifications.gains import InducedTerm
from robustl1.specifications.hinf import HinfTerm
from robustl1.specifications.margins import MarginLimit
from robustl1.specifications.placing import SummedTerm
from robustl1.specifications.problem import Problem
from robustl1.specifications.terms import Loop, Term
from robustl1.systems.realization import Array


def objective_weights(problem: Problem, shape: tuple[int, ...]) -> Array:
    """The weight that each channel of a closed loop of this shape has in the objective.

    A term that reads no disturbance of the loop, such as a gain from initial states, stands for
    all of them. Likewise, all outputs count if the objective reads none.
    """
    weights = np.zeros(shape)
    for weight, placed in problem.objective:
        term = placed.stated if isinstance(placed, SummedTerm) else placed
        rows = [row for row in term.rows if row < shape[0]]
        cols = [col for col in term.cols if col < shape[1]] or list(range(shape[1]))
        weights[np.ix_(rows, cols)] += weight
    return weights if weights.any() else np.ones(shape)


def specification_plots(
    problem: Problem, loop: Loop, before: Loop | None = None, label: str = ""
) -> dict[str, Plotter]:
    """The pictures of a result by name. ``label`` tells it from others on the same axes."""
    limits = {term: c.bound / w for c in problem.limits if len(c.terms) == 1 for w, term in c.terms}

    margins = {c.terms[0][1]: c for c in problem.limits if isinstance(c, MarginLimit)}

    def every(ax: Any) -> ct.ControlPlot:
        panels = []
        for term in problem.terms:
            curve = _curve(term, loop)
            length = curve.lines.shape[1]
            limit = None if isinstance(term, EnvelopeTerm) else limits.get(term)
            earlier = None if before is None else _curve(term, before, length)
            name = f"the gain behind {margins[term].statement}" if term in margins else term.name
            panels.append(Panel(name, curve, limit, earlier))
        return specification_plot(panels, problem.plant.dt, ax)

    def over_frequency(ax: Any) -> ct.ControlPlot:
        terms = [term for term in problem.terms if isinstance(term, HinfTerm)]
        if not terms:
            raise OptionError(
                'kind="frequency_gains" draws each HinfGain, and this design has none. Use '
                'kind="frequency" for the whole loop.'
            )
        names = [label if label and len(terms) == 1 else f"{t.name} {label}" for t in terms]
        panels = [Panel(name, _curve(t, loop)) for name, t in zip(names, terms, strict=True)]
        return frequency_gain_plot(panels, problem.plant.dt, ax)

    return {"specifications": every, "frequency_gains": over_frequency}


def _curve(term: Term, loop: Loop, length: int | None = None) -> Curve:
    """A gain at each frequency or instant, or the responses within an envelope."""
    if isinstance(term, HinfTerm):
        error, band = term.error(loop), term.band or (0.0, np.pi)
        resonances = np.clip(np.abs(np.angle(error.poles)), *band)
        frequencies = np.unique(np.append(np.linspace(*band, 1025), resonances))
        gains = term.block_gains(error.evaluate(np.exp(1j * frequencies)))
        return Curve(gains.max(axis=0, keepdims=True), frequencies)
    if isinstance(term, EnvelopeTerm):
        lines = term.response(loop)[0]
        lines = _shown(lines.reshape(-1, lines.shape[2]), length, term.least_horizon)
        bounds = np.concatenate(term.bounds(lines.shape[1]))[:, 0]
        return Curve(lines, bounds=np.where(np.isfinite(bounds), bounds, np.nan))
    if isinstance(term, InducedTerm):
        return Curve(_shown(term.profile(loop)[0][None], length, len(loop.start)))
    # What is left is an H2 norm, which grows with the energy of the impulse response.
    response = decayed_response(loop.system.select(list(term.rows), list(term.cols)), 1e-4)[0]
    return Curve(_shown(np.sqrt((response**2).sum(axis=(0, 1)).cumsum())[None], length, 0))


def _shown(lines: Array, length: int | None, least: int) -> Array:
    """So many samples, or those in which the lines still move."""
    if length is None:
        moving = np.abs(lines - lines[:, -1:]).max(axis=0) > 3e-3 * np.abs(lines).max()
        length = max(least, np.flatnonzero(moving).max(initial=0)) * 5 // 4 + 8
    return lines[:, np.minimum(np.arange(length), lines.shape[1] - 1)]
