"""The linear program for the best affine law whose trajectories stay in boxes.

It minimizes the largest ``|nominal| + |S| 1`` of the errors, subject to ``nominal +/- |S| 1``
within the limits. This is the robust counterpart of Ben-Tal, Boyd and Nemirovski, "Extending scope
of robust optimization: comprehensive robust counterparts of uncertain problems".
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robustl1.certificates.bound import Bound
from robustl1.certificates.multipliers import LAW_ROUNDING, ROUNDING
from robustl1.engines.tubes.innovations import Innovations, Regressors
from robustl1.engines.tubes.problem import GROUPS, SLACK, TubeProblem
from robustl1.engines.tubes.response import AffineGains
from robustl1.engines.tubes.signals import AffineSignals
from robustl1.errors import SolverError
from robustl1.search import Candidate, Conflict, Engine, Note, Report, Standing, Status, Steps
from robustl1.solvers.conic import ConicSolver
from robustl1.systems.realization import Array

# The most programs: the first, and those with a better unit or wider margins.
_PROGRAMS = 6
# While rounding spoils the laws, directions of the controls this ineffective are left out.
_CUTOFFS = 1e-8, 1e-4
# An optimum this many times larger or smaller than its unit costs the solver digits.
_OFF_SCALE = 100.0
# A law that exceeds a limit by more than this share needs more than a margin.
_WIDEST_MARGIN = 0.1
# The multipliers of the elastic limits sum to 1. One below this is the solver's zero.
_PRESSED = 1e-5
# The advice adds this share to what the limits need, to leave room for an objective.
_ROOM = 1e-3


class _LimitRows(NamedTuple):
    """The lower or the upper limits of one group: each one's relative excess, signal and step."""

    group: int
    excess: Any
    rows: Array
    steps: Array


class _Tubes:
    """The ranges as cvxpy expressions, with unknowns that count in ``level``."""

    def __init__(self, problem: TubeProblem, signals: AffineSignals, level: float) -> None:
        import cvxpy as cp

        self.unknowns, self.sides = cp.Variable(signals.size), []

        def value(affine: Any) -> Any:
            return affine.matrix @ self.unknowns + affine.offset / level

        self.equations = [value(signals.equations) == 0] if len(signals.equations.offset) else []
        for group, spread in enumerate(signals.spreads):
            steps, rows = np.nonzero(signals.watched[group].T)
            if not len(rows):
                continue
            nominal, radii = value(spread.nominal), spread.fixed / level
            if len(spread.cases.offset):
                # The errors keep the user's units, which the solver must not see.
                units = problem.error_units[rows, 0] if group == 2 else np.ones(len(rows))
                each = spread.owners.T @ units
                entries = cp.abs(cp.multiply(1 / each, value(spread.cases)))
                radii = radii + spread.owners.multiply(each).tocsr() @ entries
            for sign, bounds in zip((-1, 1), problem.limits[group][:, rows, steps], strict=True):
                if (k := np.flatnonzero(np.isfinite(bounds))).size:
                    excess = sign * (nominal[k] - bounds[k] / level) + radii[k]
                    excess = cp.multiply(level / problem.limit_sizes[group][rows[k], 0], excess)
                    self.sides.append(_LimitRows(group, excess, rows[k], steps[k]))
        k = np.flatnonzero(problem.minimized[rows, steps])  # of the errors, which come last
        self.objective = cp.max(cp.abs(nominal[k] / problem.scale) + radii[k] / problem.scale)


def best_affine_law(
    problem: TubeProblem, solver: str | None, standing: Standing
) -> Engine[Status | None]:
    """The engine of `FiniteHorizonDesign`. Its candidates are `AffineGains`."""
    count, first = len(problem.steps), problem.steps[0]
    yield Report(method="linear program", solver=solver or "clarabel", horizon=count)
    shape = count, count, first.ncon, first.nmeas
    yield Candidate(AffineGains(np.zeros(shape[1:3]), np.zeros(shape), purified=True))
    innovations, failure, solved = Innovations(problem), None, False
    for signals, regressors in _formulations(problem, innovations):
        refuted = False
        try:
            offer = partial(_offer, innovations, regressors)
            refuted = yield from _solve(problem, signals, offer, solver, standing)
            solved = True
        except SolverError as error:
            failure = failure or error
        if standing.closed or refuted:
            break
    if failure is not None and not solved:
        raise failure
    if standing.best is not None and not standing.closed:
        yield Note(
            "Laws with far larger controls or gains may do better, which double precision cannot "
            "settle. Give control_limits, or add sensor noise to w."
        )
    return "feasible" if standing.best else None


def _formulations(
    problem: TubeProblem, innovations: Innovations
) -> Iterator[tuple[AffineSignals, Regressors]]:
    """Programs for all affine laws and then, in case rounding spoils their laws, for tamer ones."""
    for regressors in innovations.regressors():
        signals = AffineSignals(problem, regressors.rows, ROUNDING)
        yield signals, regressors
    for cutoff in _CUTOFFS:
        if signals.weakest < cutoff:
            signals = AffineSignals(problem, regressors.rows, cutoff)
            yield signals, regressors


def _solve(
    problem: TubeProblem,
    signals: AffineSignals,
    offer: Callable[[AffineSignals, Array], Engine[float]],
    solver: str | None,
    standing: Standing,
) -> Engine[bool]:
    """Solve one program, and again for a better unit or margins. True if the limits conflict."""
    import cvxpy as cp

    level, margin = 1.0, 0.0
    for _ in range(_PROGRAMS):
        yield Steps()
        tubes, unit = _Tubes(problem, signals, level), level * problem.scale
        # The initial state is beyond a law's reach, so its limits get no margin.
        margins = [margin * ((side.steps > 0) | (side.group > 0)) for side in tubes.sides]
        limits = [side.excess <= -m for side, m in zip(tubes.sides, margins, strict=True)]
        program = cp.Problem(cp.Minimize(tubes.objective), [*tubes.equations, *limits])
        conic, failure = ConicSolver(program), None
        try:
            solved = conic.solve(solver, standing.budget, standing.tol)
        except SolverError as error:  # it can fail where it should say "infeasible"
            solved, failure = False, error
        if not solved:
            unmet = standing.best is None and limits and signals.complete
            if conflict := unmet and _conflict(problem, tubes, solver, standing):
                yield conflict
                return conflict.usage.value > 1
            if failure is not None and not margin and level == 1:
                raise failure
            break
        value = unit * float(program.value)
        yield Report(solver=conic.name, **({} if margin else {"program_value": value}))
        excess = yield from offer(signals, level * np.asarray(tubes.unknowns.value))
        if signals.complete:
            bound = conic.lower_bound()
            bound -= sum(c.dual_value @ (m + SLACK) for c, m in zip(limits, margins, strict=True))
            yield Bound(unit * float(bound) * (1 - LAW_ROUNDING), standing.scope, "multipliers")
        size = max(value, standing.floor)
        if size > 0 and not standing.closed and not 1 / _OFF_SCALE < size / unit < _OFF_SCALE:
            level = size / problem.scale
        elif SLACK < excess < _WIDEST_MARGIN:
            margin = 3 * (margin + excess)
        else:
            break
    return False


def _offer(
    innovations: Innovations, regressors: Regressors, signals: AffineSignals, unknowns: Array
) -> Engine[float]:
    """Offer a solution's law in both forms, and return the lesser excess over the limits."""
    own, excess = signals.gains(unknowns), math.inf
    controls = [G @ rows for G, rows in zip(own, regressors.rows, strict=True)]
    gains = [G @ transform for G, transform in zip(own, regressors.transforms, strict=True)]
    plan = signals.plan(unknowns, controls)
    for purified in (True, False):
        law = None
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            law = innovations.law(gains, plan, purified=purified)
        if law is not None and (verified := (yield Candidate(law))):
            excess = min(excess, verified.measurement.excess)
    return excess


def _conflict(
    problem: TubeProblem, tubes: _Tubes, solver: str | None, standing: Standing
) -> Conflict | None:
    """The least common stretch of all limits and those that it presses, if they need one."""
    import cvxpy as cp

    stretch = cp.Variable()
    limits = [side.excess <= stretch for side in tubes.sides]
    conic = ConicSolver(cp.Problem(cp.Minimize(stretch), [*tubes.equations, *limits]))
    if not conic.solve(solver, standing.budget, standing.tol):
        return None
    first = problem.steps[0]
    names = first.states, first.inputs[first.nw :], first.z_names
    pressed: dict[tuple[int, int], set[int]] = {}
    for side, limit in zip(tubes.sides, limits, strict=True):
        for k in np.flatnonzero(np.atleast_1d(limit.dual_value) > _PRESSED):
            pressed.setdefault((side.group, int(side.rows[k])), set()).add(int(side.steps[k]))
    needed = float(np.asarray(stretch.value)) * (1 + _ROOM) + SLACK
    if needed <= 0:
        return None
    sizes = problem.in_user_units(problem.limit_sizes)
    listed = [
        f"{GROUPS[group]} on {names[group][row]} ({_describe(steps)}) by "
        f"{needed * sizes[group][row, 0]:.4g}"
        for (group, row), steps in pressed.items()
    ]
    advice = (
        f"the limits for every initial_state and disturbance. Those in conflict must move outward: "
        f"{'; '.join(listed)}. It is enough to move every limit by {100 * needed:.4g}% of its "
        "signal's largest one."
    )
    return Conflict(
        Bound(1 + conic.lower_bound() - SLACK, standing.scope, "multipliers"),
        f"No affine law keeps {advice}",
        f"It is not proved impossible, but no affine law was found that keeps {advice}",
    )


def _describe(steps: set[int]) -> str:
    return f"step {min(steps)}" if len(steps) == 1 else f"steps {min(steps)} to {max(steps)}"
