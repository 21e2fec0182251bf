"""Solve a random problem in several statements, and hold every claim against the others.

``audit(number)`` serves both the quick test and ``examples/benchmarks/claims.py``.
"""

import math
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations

import control as ct
import measures
import numpy as np
import statements
from measures import ExactLoop
from statements import KINDS

import robustl1 as rl

TOL = 1e-2
# "optimal" within a bound on Q says that wider ones gain less than tol, on top of a gap of tol.
_OPTIMAL_WITHIN = 1 - 3 * TOL
# A limit may be passed by this share, as docs/specifications.md says.
_LIMIT_SLACK = 2e-6
# The error of the independent measurements, which add up doubles
_SUMMING = 1e-12
# Other coordinates round the plant's entries, which gives a loop of exactly zero about this gain.
_RESTATED = 1e-15
# The reference loop surely keeps a limit of this many times a measured value that is not zero.
_ROOM, _NOT_ZERO = 1.1, 1e-6


class FalseClaim(AssertionError):
    pass


def require(holds, claim):
    if not holds:
        raise FalseClaim(claim)


@dataclass(frozen=True)
class Answer:
    """What one statement claims, in the units of the first."""

    #: A status, or the name of an error.
    status: str
    gamma: float = math.inf
    #: What no design of any statement may beat. It is infinite if none is said to exist.
    bound: float = 0.0
    #: Whether it says "impossible" of a level of 1.
    impossible: bool = False


@dataclass
class Trial:
    """One statement of a problem, with what all of its statements share."""

    statement: statements.Statement
    problem: "Problem"

    def __post_init__(self):
        s = self.statement
        self.P, self.m, self.rows, self.cols = s.P, s.m, s.rows, s.cols
        #: The factor on a gain of the whole loop, or of its first channel.
        self.unit = float(s.rows[0] * s.cols[0])
        #: The same choices for every statement.
        self.rng = np.random.default_rng([self.problem.number, 1])
        self.limit = {"time_limit": self.problem.seconds}
        #: Whether the reference design keeps the limits.
        self.reachable = False

    def design(self, kind, **arguments):
        return kind(self.P, self.m, self.m, dt=self.statement.dt, **arguments)

    def near(self, value):
        """A limit near a value of the reference loop, which some controller keeps or maybe none."""
        factor = self.rng.uniform(0.5, 1.4)
        self.reachable = (
            factor > _ROOM and value > _NOT_ZERO and self.problem.reference_loop.settles
        )
        return (value or 1.0) * factor

    def answer(self, result, measure, comparable=True):
        """Check a result on its exact loop. ``comparable`` is false for a family of its own."""
        if not self.statement.dt:
            same = (
                np.allclose(getattr(result.plant, M), getattr(self.P, M), 1e-14, 0) for M in "ABCD"
            )
            require(all(same), "the result is for another plant")
        loop = ExactLoop(result.plant, result.controller)
        require(loop.stable, "the loop is unstable")
        if self.rng.random() < 0.1:
            report = rl.verify(result, **self.limit)
            require(all(c.status != "refuted" for c in report.claims), f"verify says\n{report}")
        return self.claims(result, measure(loop), comparable, result.bound_scope == "q_bound")

    def claims(self, result, truth, comparable=True, own_ball=False):
        gamma, bound = float(result.gamma), float(result.lower_bound)
        require(truth * (1 - _SUMMING) <= gamma, f"gamma {gamma!r} is below the truth {truth!r}")
        require(bound <= gamma, "the bound is above gamma")
        require(result.status != "optimal" or result.gap <= TOL, "optimal with an open gap")
        repr(result)
        if own_ball:
            bound *= _OPTIMAL_WITHIN * (result.status == "optimal")
        return Answer(result.status, gamma / self.unit, comparable * bound / self.unit)


def kept(value, limit, name):
    require(value <= limit * (1 + _LIMIT_SLACK), f"{name} is {value!r}, beyond its limit {limit!r}")


def l1(t):
    """By splitting, by growing programs, or within a bound on Q where its units are known."""
    options = [{}, {}, {"solver": "highs"}, {"q_bound": t.rng.uniform(0.1, 10)}][t.rng.integers(4)]
    if "q_bound" in options and t.m == 1 and t.problem.stable:
        result = t.design(rl.L1Design).solve(
            q_bound=options["q_bound"] / t.rows[2] / t.cols[2], **t.limit
        )
        return replace(t.answer(result, lambda loop: loop.l1), bound=result.lower_bound / t.unit)
    result = t.design(rl.L1Design).solve(solver=options.get("solver"), **t.limit)
    return t.answer(result, lambda loop: loop.l1)


def l1_limited(t):
    """The peak of the first error, with a limit of any kind on the second."""
    gains = {
        rl.PeakGain: lambda loop: loop.norms[1].sum(),
        rl.HinfGain: lambda loop: loop.hinf(slice(1, 2)),
        rl.H2Gain: lambda loop: loop.h2(slice(1, 2)),
        rl.Envelope: lambda loop: abs(loop.step[1]).max(),
    }
    kind, gain = list(gains.items())[t.rng.integers(4)]
    limit = t.near(gain(t.problem.reference_loop)) * t.rows[1] * t.cols[0]
    stated = rl.Envelope("step", -limit, limit, 1) if kind is rl.Envelope else kind(1) <= limit

    def measure(loop):
        kept(gain(loop), limit, kind.__name__)
        return loop.norms[0].sum()

    design = t.design(rl.L1Design, minimize=rl.PeakGain(0), subject_to=[stated])
    return t.answer(design.solve(**t.limit), measure)


def l1_sum(t):
    """Gains of different channels, with weights that undo the units."""
    weight = t.unit / (t.rows[1] * t.cols[1])
    goal = rl.PeakGain(0, 0) + weight * rl.HinfGain(1, 1)
    return t.answer(
        t.design(rl.L1Design, minimize=goal).solve(**t.limit),
        lambda loop: loop.norms[0, 0] + weight * loop.hinf(slice(1, 2), slice(1, 2)),
    )


def l1_finite(t):
    taps, horizon = int(t.rng.integers(1, 7)), [None, 25][t.rng.integers(2)]
    taps = None if horizon and t.rng.random() < 0.3 else taps
    result = t.design(rl.L1Design).solve(taps=taps, horizon=horizon, **t.limit)
    comparable = t.problem.stable if taps else result.bound_scope == "all"
    return t.answer(result, lambda loop: loop.l1, comparable)


def l1_initial(t):
    start = t.statement.controller(t.problem.reference.controller)
    result = t.design(rl.L1Design).solve(initial=start, **t.limit)
    if (before := ExactLoop(result.plant, start)).stable and before.settles:
        require(
            result.gamma <= before.l1 * (1 + TOL) + _SUMMING * t.unit,
            "worse than the initial controller",
        )
    return t.answer(result, lambda loop: loop.l1)


def disk_margin(t):
    least = t.rng.uniform(0.2, 1.2)
    result = t.design(rl.L1Design, subject_to=[rl.DiskMargin() >= least]).solve(**t.limit)
    kept(least, measures.disk_margin(result.plant, result.controller), "1 / disk margin")
    return t.answer(result, lambda loop: loop.l1)


def delay_margin(t):
    margin = rl.DelayMargin() >= (t.statement.dt or t.P.dt)
    result = t.design(rl.L1Design, subject_to=[margin]).solve(**t.limit)
    require(measures.survives_delay(result.plant, result.controller), "a delay destabilizes")
    return t.answer(result, lambda loop: loop.l1)


def integrated_error(t):
    """The first error is also the first measurement, which an integrator can bring to rest."""
    P, ratio = t.P, 2.0 ** round(math.log2(t.rows[0] / t.rows[2]))
    t.unit = float(ratio * t.rows[2] * t.cols[0])
    C, D = (np.vstack([ratio * M[2], M[1:]]) for M in (P.C, P.D))
    t.P = ct.ss(P.A, P.B, C, D, P.dt)
    limits = [rl.DiskMargin() >= 0.3] * (t.rng.random() < 0.5)
    design = t.design(rl.L1Design, minimize=rl.IntegratedError(0, 0), subject_to=limits)
    result = design.solve(**t.limit)
    return t.answer(result, lambda loop: result.plant.dt * abs(loop.step[0, 0]).sum())


def flexible(t):
    budget = int(t.rng.integers(1, 8))
    return t.answer(
        t.design(rl.FlexibleL1, budget=budget).solve(**t.limit),
        lambda loop: np.sort(abs(loop.impulse))[:, :, -budget:].sum(axis=(1, 2)).max(),
    )


def robust(t):
    """The plant is scaled so that the optimum is near 1, where the verdicts change."""
    factor = 1 / t.near(abs(np.linalg.eigvals(t.problem.reference_loop.norms)).max()) / t.unit
    rows = np.append([factor, factor], np.ones(t.m))[:, None]
    t.P, t.unit = ct.ss(t.P.A, t.P.B, rows * t.P.C, rows * t.P.D, t.P.dt), 1.0
    result = t.design(rl.RobustL1BB, blocks=[1, 1]).solve(**t.limit)
    answer = t.answer(result, lambda loop: abs(np.linalg.eigvals(loop.norms)).max() * (1 - 1e-9))
    # The reference counts the samples only, and a robust design for a continuous plant does not.
    reachable = t.reachable and not t.statement.dt
    require(not reachable or answer.bound < 1, "the reference design beats the bound")
    return replace(answer, impossible=result.robust_stability == "impossible")


def equalized(t):
    order = int(t.rng.integers(0, t.P.nstates + 2))
    result = t.design(rl.EqualizedDesign, order=order).solve(**t.limit)
    return t.answer(result, lambda loop: loop.equalized_level * (1 - 1e-9))


def purified(t):
    order, limits = int(t.rng.integers(0, 5)), []
    limit = t.near(t.problem.reference_loop.norms[1].sum()) * 2 * t.rows[1] * t.cols[0]
    t.reachable = False  # the reference is no law of this order
    if t.problem.stable and t.rng.random() < 0.5:
        limits.append(rl.PeakGain(1) <= limit)

    def measure(loop):
        kept(loop.norms[1].sum() * len(limits), limit, "PeakGain")
        return loop.norms[0].sum()

    design = t.design(rl.PurifiedOutputLaw, order=order, minimize=rl.PeakGain(0), subject_to=limits)
    return t.answer(design.solve(**t.limit), measure, t.problem.stable)


def finite_horizon(t):
    step, sizes = t.statement.sampled, 1 / t.cols[:2]
    step.D[2:, 2:] = 0
    controls, error = t.rng.uniform(0.3, 3) / t.cols[2:], t.rng.uniform(1, 10) * t.rows[1]
    boxes = {"disturbance": sizes, "control_limits": controls, "error_limits": np.r_[np.inf, error]}
    boxes = {name: (-size[:, None], size[:, None]) for name, size in boxes.items()}
    result = rl.FiniteHorizonDesign([step] * 5, t.m, t.m, minimize=0, **boxes).solve(**t.limit)
    # A law is verified in the form in which it was made. The other form is rounded once more.
    law, t.unit = result.law, t.rows[0]
    forms = (law.h, law.H, True), (*law.to_output_feedback(), False)
    limits = np.r_[result.gamma or math.inf, error, controls]
    tubes = (measures.tubes(step, *form, sizes) for form in forms)
    largest = min(
        tubes,
        key=lambda found: max(found[0] / limits[0], *found[1:] / limits[1:] / (1 + _LIMIT_SLACK)),
    )
    kept(max(largest[1:] / limits[1:]), 1.0, "a signal over its limit")
    return t.claims(result, largest[0])


def hard_soft(t):
    """The first channel is hard, and the second soft. Only reaching the level is comparable."""
    level = t.near(t.problem.reference_loop.hinf(slice(1), slice(1))) * t.unit
    scalings = [None, "auto"][t.rng.integers(2)]
    design = rl.HardSoftRandomized(t.P, t.m, t.m, blocks=[1], gamma=level, scalings=scalings)
    result = design.solve(order=1, seed=0, samples=2, **t.limit)
    require(result.gamma < level, "the hard level is missed")
    return t.answer(result, lambda loop: loop.hinf(slice(1), slice(1)), comparable=False)


def hinfsyn(t):
    level = t.near(t.problem.reference_loop.hinf()) * t.unit if t.rng.random() < 0.3 else None
    try:
        result = rl.hinfsyn(t.P, t.m, t.m, level, **t.limit)
    except rl.InfeasibleError:
        require(not t.reachable, "the reference design meets a level that is called impossible")
        return Answer("InfeasibleError", bound=level / t.unit)
    require(
        result.gamma <= (level or math.inf) or result.status == "time_limit", "the level is missed"
    )
    return t.answer(result, ExactLoop.hinf)


def h2syn(t):
    return t.answer(rl.h2syn(t.P, t.m, t.m, **t.limit), ExactLoop.h2)


def reduced(t):
    size = {"tol": 0.1} if t.rng.random() < 0.5 else {"order": int(t.rng.integers(0, 3))}
    limit = {"time_limit": t.problem.seconds / 2}
    full = t.design(rl.L1Design).solve(**limit)
    result = full.reduce(**size, **limit)
    require(result.controller.nstates <= size.get("order", math.inf), "the order is too high")
    most = max((1 + size.get("tol", math.inf)) * full.gamma, full.info.floor)
    require(result.gamma <= most or "order" in size, "reduce costs more than tol")
    return t.answer(result, lambda loop: loop.l1)


def norms(t):
    """A norm of the reference loop. Its value is both a gamma and, less its accuracy, a bound."""
    G = t.problem.reference.closed_loop
    G = statements.transformed(
        G, np.random.default_rng(t.P.A.view(np.uint64).ravel()), t.rows[:2], t.cols[:2]
    )
    loop = ExactLoop(ct.append(G, ct.ss([], [], [], 0, G.dt)), ct.ss([], [], [], 0, G.dt))
    choices = [(rl.hinfnorm, ExactLoop.hinf), (rl.l1norm, lambda loop: loop.discrete and loop.l1)]
    norm, truth = [*choices, (rl.H2Gain(), ExactLoop.h2)][t.rng.integers(3)]
    value = norm(G)
    require(value == math.inf or loop.stable, "an unstable system has a finite norm")
    require(not loop.stable or truth(loop) * (1 - _SUMMING) <= value, "a norm is below the truth")
    return Answer("norm", value / t.unit)


def _common(a, b, c, d):
    return [a, a], [c, c]


def _own_errors(a, b, c, d):
    return [a, b], [c, c]


def _own_channels(a, b, c, d):
    return [a, b], [c, d]


def _similar(a, b, c, d):
    return [a, b], [c / a, c / b]


@dataclass(frozen=True)
class Design:
    solve: Callable[[Trial], Answer]
    #: From four random numbers to factors on z and w that leave the problem the same.
    units: Callable = _common
    #: What may be separated, if it is nearly parallel, without changing the problem.
    separable: tuple[str, ...] = ("actuators", "sensors")
    #: Whether it takes a plant of either time base, and does not sample it.
    continuous: bool = False
    #: Whether it needs a single loop, or is the same problem in other units only for one.
    single: bool = False


DESIGNS = (
    Design(l1),
    Design(l1_limited, _own_errors),
    Design(l1_sum, _own_channels),
    Design(l1_finite),
    Design(l1_initial, separable=()),
    Design(disk_margin, single=True),
    Design(delay_margin, single=True),
    Design(integrated_error, _own_channels, single=True),
    Design(flexible),
    Design(robust, _similar),
    Design(equalized, single=True),
    Design(purified, _own_errors),
    Design(finite_horizon, _own_channels, separable=("sensors",)),
    Design(hard_soft, _own_channels, continuous=True),
    Design(hinfsyn, continuous=True),
    Design(h2syn, continuous=True),
    Design(reduced),
    Design(norms, continuous=True, separable=()),
)


@dataclass
class Problem:
    """Problem ``number``, with a time limit for each solve. Designs and kinds come in turn."""

    number: int
    seconds: float
    answers: list[Answer] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def __post_init__(self):
        turn, index = divmod(self.number, len(DESIGNS))
        self.design, self.kind = DESIGNS[index], KINDS[(turn + index) % len(KINDS)]
        rng, design = np.random.default_rng(self.number), self.design
        first = statements.hard_plant(self.kind, not design.continuous or rng.random() < 0.5, rng)
        if design.continuous:
            first = replace(first, P=first.sampled, dt=None)
        self.statements = []
        if design.single:
            first = statements.single_loop(first)
        elif self.kind.startswith("parallel"):
            self.statements += [first] * self.kind.endswith(design.separable)
            first = statements.nearly_parallel(first, self.kind.endswith("sensors"), rng)
        factors = design.units(*10 ** rng.uniform(-6, 6, 4))
        self.statements += [first, statements.restated(first, rng, *factors)]

    def __str__(self):
        return f"problem {self.number} ({self.design.solve.__name__}, {self.kind})"

    @cached_property
    def stable(self):
        """Whether ``taps`` and the purified outputs mean the same in every statement."""
        return abs(self.statements[0].sampled.poles()).max() < 1 - 1e-6

    @cached_property
    def reference(self):
        """Some design for the first statement, which sets the sizes of the limits."""
        first = self.statements[0]
        P = first.sampled
        D = P.D.copy()
        D[:2, :2] *= bool(P.dt)
        return rl.h2syn(ct.ss(P.A, P.B, P.C, D, P.dt), first.m, first.m, tol=0.2)

    @cached_property
    def reference_loop(self):
        return ExactLoop(self.statements[0].sampled, self.reference.controller)

    def attempt(self, statement):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            answer = self._solved(statement)
        for w in caught:
            if w.category is not rl.RobustL1Warning or "bug" in str(w.message):
                self.faults.append(f"warning at {w.filename}:{w.lineno}: {w.message}")
        return answer

    def _solved(self, statement):
        trial = Trial(statement, self)
        try:
            return self.design.solve(trial)
        except rl.InfeasibleError as error:
            if trial.reachable:
                self.faults.append(f"the reference design keeps the limits, but: {error}")
            return Answer("InfeasibleError", bound=math.inf if error.proved else 0.0)
        except rl.PlantError as error:
            proved = "so no controller stabilizes" in str(error)
            return Answer("PlantError", bound=math.inf if proved else 0.0)
        except rl.RobustL1Error as error:
            return Answer(type(error).__name__)
        except FalseClaim as error:
            self.faults.append(str(error))
        except Exception:
            self.faults.append(traceback.format_exc(limit=-4))
        return Answer("fault")

    def compare(self):
        slack = 1 + max(statement.slack for statement in self.statements)
        for (i, one), (j, other) in permutations(enumerate(self.answers), 2):
            if max(one.bound, one.impossible) > other.gamma * slack + _RESTATED:
                self.faults.append(f"statement {i} says {one}, but statement {j} has {other}")


def audit(number, seconds=0.3):
    """The solved `Problem`, with its ``answers`` and its ``faults``."""
    problem = Problem(number, seconds)
    problem.answers += map(problem.attempt, problem.statements)
    problem.compare()
    return problem
