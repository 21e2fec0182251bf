"""What each kind of result claims."""

from __future__ import annotations

import ast
import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from robustl1.analysis.perron import BlockLayout
from robustl1.errors import RobustL1Error
from robustl1.results import Result
from robustl1.specifications import H2Gain, HinfGain, InitialStateGain, PeakGain
from robustl1.specifications.budgeted_gain import BudgetedGain, BudgetTerm
from robustl1.specifications.envelope import EnvelopeTerm
from robustl1.specifications.gains import H2Term, InducedTerm, InitialStateTerm, PeakTerm
from robustl1.specifications.hinf import HinfTerm
from robustl1.specifications.integrated import IntegratedTerm
from robustl1.specifications.margins import MarginTerm
from robustl1.specifications.placing import SummedTerm
from robustl1.specifications.problem import Problem, check_problem
from robustl1.specifications.terms import Term, Terms
from robustl1.systems.convert import realize
from robustl1.systems.plant import check_plant
from robustl1.verification.claims import Quantity, Statement, SumClaim
from robustl1.verification.continuous_time import in_continuous_time
from robustl1.verification.plants import probed, without_weights

_GAINS = {gain.__name__: gain for gain in (PeakGain, H2Gain, HinfGain, InitialStateGain)}
_OLD_FILE = "the file does not hold its definition"


def statement_of(result: Result) -> Statement:
    """What a result claims, whether it comes from a design or from a file."""
    if (stored := vars(result).get("_statement")) is not None:
        return stored
    describe = {
        "L1Design": _specified,
        "FlexibleL1": _specified,
        "PurifiedOutputLaw": _specified,
        "StructuredDesign": _structured,
        "RobustL1BB": _robust,
        "EqualizedDesign": _equalized,
        "HardSoftRandomized": _hard_soft,
        "H-infinity design": lambda r: Statement((_whole("gamma", "hinf", r),)),
        "H2 design": lambda r: Statement((_whole("gamma", "h2", r),)),
    }.get(result._title)
    # A file may have lost the fields of its design.
    with contextlib.suppress(*([AttributeError] if hasattr(result, "_extras") else [])):
        if describe:
            statement = describe(result)
            return in_continuous_time(statement, result) if result._continuous else statement
    return Statement((), (("gamma", "its objective is not known"),))


def _whole(name: str, kind: str, result: Any, plant: Any = None, **data: Any) -> SumClaim:
    """A gain of all channels is at most the field ``name``."""
    outputs, inputs = (result.plant if plant is None else plant).D.shape
    ncon, nmeas = result.controller.D.shape
    rows, cols = tuple(range(outputs - nmeas)), tuple(range(inputs - ncon))
    return SumClaim(name, name, (Quantity(kind, rows, cols, data=data),), plant)


def _specified(result: Any) -> Statement:
    others: list[tuple[str, str]]
    if hasattr(result, "_problem"):
        units = result._problem.plant.units.inverse
        start = tuple(map(units.controller, getattr(result, "_first_controllers", ())))
        inequalities, others = _inequalities(result._problem, result.specifications), []
    else:
        (inequalities, others), start = _recovered(result), ()
    if hasattr(result, "l1_norm"):
        inequalities.append(_whole("l1_norm", "peak", result))
    return Statement(tuple(inequalities), tuple(others), start)


def _structured(result: Any) -> Statement:
    """The claims on the result's own plant, and again on each of the others."""
    statement = _specified(result)
    found, others = list(statement.inequalities), list(statement.others)
    for scenario, plant in zip(result._scenarios, result.plants, strict=True):
        if scenario.problem is result._problem:
            continue
        if without_weights(plant) is not None:
            others.append((scenario.name, "an integrating weight is proved on one plant only"))
            continue
        found += (
            replace(c, name=f"{c.name} at {scenario.name}", plant=c.plant or realize(plant))
            for c in _inequalities(scenario.problem, ())
        )
    if result.plant_values:
        others.append(("other values", "the ranges of the parameters were only searched"))
    return Statement(tuple(found), tuple(others))


def _inequalities(problem: Problem, table: Iterable[Any]) -> list[SumClaim]:
    """The objective and the limits. A limit that the result reports as exceeded is not claimed."""
    found = [SumClaim("gamma", "gamma", _quantities(problem.objective))]
    exceeded = {row.name: row.achieved for row in table if not row.met}
    for limit in problem.limits:
        written = limit.source[1] if limit.source else limit.name
        name, bound = limit.statement if limit.bound else limit.name, limit.bound
        if written in exceeded and limit.shown(exceeded[written]) > bound + limit.slack:
            name, bound = f"{limit.name}, as exceeded", limit.shown(exceeded[written])
        term = limit.terms[0][1]
        plant = (
            probed(problem.plant.generalized(), term.at) if isinstance(term, MarginTerm) else None
        )
        found.append(SumClaim(name, bound + limit.slack, _quantities(limit.terms), plant))
    return found


def _quantities(terms: Terms) -> tuple[Quantity, ...]:
    found = []
    for weight, term in terms:
        if isinstance(term, SummedTerm):
            weight, term = weight * term.stated.period, term.stated
        kind, data = _kind(term)
        channels: tuple[Iterable[int], ...] = term.rows, term.cols
        if isinstance(term, InitialStateTerm):
            channels = term.rows, term.states
        elif isinstance(term, MarginTerm):
            channels = (range(len(term.rows)),) * 2
        rows, cols = (tuple(map(int, indices)) for indices in channels)
        found.append(Quantity(kind, rows, cols, weight, data))
    return tuple(found)


def _kind(term: Term) -> tuple[str, dict[str, Any]]:
    for cls, kind, names in (
        (IntegratedTerm, "integrated", ()),
        (PeakTerm, "peak", ()),
        (InitialStateTerm, "initial_state", ("norms",)),
        (InducedTerm, "induced", ("norms",)),
        (H2Term, "h2", ()),
        (HinfTerm, "hinf", ("entrywise", "band", "target", "left", "right")),
        (BudgetTerm, "budget", ("budgets", "ellipsoid")),
        (EnvelopeTerm, "envelope", ("signal", "lower", "upper")),
    ):
        if isinstance(term, cls):
            return kind, {name: getattr(term, name) for name in names}
    return type(term).__name__, {}


def _recovered(result: Any) -> tuple[list[SumClaim], list[tuple[str, str]]]:
    """What the names in the table of specifications say, for a file that has no statement."""
    table, found, others = result.specifications, [], []
    varying = len(getattr(result, "early_taps", ())) > 0
    plant = check_plant(result.plant, check_modes=False)
    goals = [("gamma", None, [row for row in table if row.limit is None])]
    for name, limit, rows in goals + [(r.name, r, [r]) for r in table if r.limit is not None]:
        try:
            gain = sum((row.weight or 1.0) * _parsed(row.name, result) for row in rows)
            problem = check_problem(plant, gain, () if limit is None else gain <= limit.limit)
        except (ValueError, SyntaxError, TypeError, RobustL1Error):
            others.append((name, _OLD_FILE))
            continue
        exceeded = [] if limit is None or limit.met else [limit]
        inequality = _inequalities(problem, exceeded)[-1]
        if varying and any(term.kind not in ("h2", "hinf") for term in inequality.terms):
            others.append((name, "the file does not hold the time-varying start"))
        else:
            found.append(inequality)
    return found, others


def _parsed(name: str, result: Any) -> Any:
    """The gain that prints as ``name``. Raises `ValueError` if the name leaves anything out."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.BinOp(left, ast.Add(), right):
                return value(left) + value(right)
            case ast.Call(ast.Name("BudgetedGain"), [], []):
                return BudgetedGain(result.budget, ellipsoid=result.ellipsoid)
            case ast.Call(ast.Name(gain), arguments, keywords) if gain in _GAINS:
                options = {str(keyword.arg): value(keyword.value) for keyword in keywords}
                # Bands and exponents are printed with six digits, and weights not at all.
                exact = set(options.get("norms", ())) <= {1, 2, math.inf}
                if exact and not {"band", "target", "left", "right"} & options.keys():
                    return _GAINS[gain](*map(value, arguments), **options)
            case ast.Call(ast.Name("slice"), arguments, []):
                return slice(*map(value, arguments))
            case ast.Name("inf"):
                return math.inf
            case ast.Tuple(items) | ast.List(items):
                return [value(item) for item in items]
            case _:
                return ast.literal_eval(node)
        raise ValueError(name)

    return value(ast.parse(name, mode="eval").body)


def _robust(result: Any) -> Statement:
    report = result.robustness
    if hasattr(result, "_structure"):
        layout, worst_case = BlockLayout.of(result._structure), result._gain
    else:
        layout, worst_case = _recovered_layout(report), "worst-case" in result._summary()[0][1]
    blocks = {"z": layout.z, "w": layout.w}
    found, others = [], []
    if worst_case and layout.performance is None:
        others.append(("gamma", _OLD_FILE))
    else:
        performance = layout.performance if worst_case else None
        found.append(_whole("gamma", "robust", result, **blocks, performance=performance))
    if hasattr(result, "_problem"):
        found += _inequalities(result._problem, result.specifications)[1:]
    below_one = math.nextafter(1.0, 0.0)
    if result.robust_performance == "met":
        terms = _whole("gamma", "robust", result, **blocks, performance=None).terms
        found.append(SumClaim("robust_performance", below_one, terms))
    if result.robust_stability == "met" and layout.uncertain.any():
        if layout.performance is None and report.nominal_gain is not None:
            others.append(("robust_stability", _OLD_FILE))
        else:
            rows, cols = (
                np.flatnonzero(layout.uncertain[side]).tolist() for side in blocks.values()
            )
            alone = layout.without_performance()
            data = {"z": alone.z, "w": alone.w, "performance": None}
            terms = (Quantity("robust", tuple(rows), tuple(cols), data=data),)
            found.append(SumClaim("robust_stability", below_one, terms))
    for name in ("robust_stability", "robust_performance"):
        if getattr(result, name) == "impossible":
            others.append((name, "it rests on the lower bound"))
    return Statement(tuple(found), tuple(others))


def _recovered_layout(report: Any) -> BlockLayout:
    """The blocks of a file, which does not say their classes. The nominal gain tells its block."""
    shapes: list[tuple[int, int]] = []
    for block in report.blocks:
        shapes += (
            [(1, 1)] * block.repeat if hasattr(block, "repeat") else [(block.rows, block.cols)]
        )
    w, z = (np.repeat(np.arange(len(shapes)), sizes) for sizes in zip(*shapes, strict=True))
    R = BlockLayout(z, w).row_norms(report.channel_norms)
    matches = [b for b in range(len(shapes)) if R[z == b, b].max() == report.nominal_gain]
    return BlockLayout(z, w, matches[0] if len(matches) == 1 else None)


def _equalized(result: Any) -> Statement:
    found = [_whole("gamma", "level", result), _whole("l1_norm", "peak", result)]
    if len(result.vertex_levels) == 1:
        return Statement(tuple(found))
    others = [("between the vertices", "it follows from the vertices only by convexity")]
    if not hasattr(result, "_polytope"):
        others.append(("other vertices", "the file holds one vertex"))
        return Statement(tuple(found), tuple(others))
    for number, vertex in enumerate(result._polytope.vertices):
        for name, kind in (("gamma", "level"), ("l1_norm", "peak")):
            terms = _whole(name, kind, result, vertex.given).terms
            found.append(SumClaim(f"{name} at vertex {number}", name, terms, vertex.given))
    return Statement(tuple(found), tuple(others))


def _hard_soft(result: Any) -> Statement:
    gamma = _whole("gamma", "hinf", result, realize(result.scaled_plant))
    return Statement((gamma,), (("soft_cost", "it is a mean over random samples"),))
