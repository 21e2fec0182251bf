"""The driver and the incumbent, with engines whose controllers are just their own objectives."""

import math
from types import SimpleNamespace

import pytest

import robustl1 as rl
from robustl1.certificates.bound import ALL, Bound, Scope
from robustl1.runtime.budget import use_clock
from robustl1.search import Candidate, Conflict, Driver, Note, Report, Score, Steps, subsearch

REPORT = Report(method="script", solver="none")
# A restriction of the search's own, to the designs whose origin says so
BALL = Scope(5.0, holds_for=lambda design: design.origin == "inside")


def verify(candidate):
    """``None`` is unstable, and a negative number breaks a limit."""
    value = candidate.controller
    return None if value is None else Score(abs(value), feasible=not value < 0)


def bound(value, scope=ALL):
    return Bound(value, scope, "dual sequence")


def run(engine, scope=ALL, time_limit=math.inf):
    return Driver("test", tol=0.01, time_limit=time_limit, progress=False).run(
        engine, verify, scope
    )


def script(*events, scope=ALL, ending=None):
    def engine(standing):
        for event in events:  # noqa: UP028, because a tuple takes no replies
            yield event
        return ending

    return run(engine, scope)


@pytest.fixture
def clock():
    time = SimpleNamespace(now=0.0)
    with use_clock(lambda: time.now):
        yield time


def test_the_best_design_and_the_best_bound_are_kept():
    designs = map(Candidate, [3.0, None, 2.0, math.nan, -1.0, 2.5])
    outcome = script(
        *designs, bound(1.99), bound(1.5), bound(math.nan), Note("a"), Note("a"), REPORT
    )
    assert outcome.claims == {
        "gamma": 2,
        "lower_bound": 1.99,
        "bound_scope": "all",
        "status": "optimal",
    }
    assert [step[1:] for step in outcome.info["history"]] == [(0, 3), (0, 2), (1.99, 2)]
    assert (outcome.info["notes"], outcome.info["method"]) == (("a",), "script")


@pytest.mark.parametrize(("ending", "status"), [(None, "stalled"), ("feasible", "feasible")])
def test_an_open_gap_is_not_optimal(ending, status):
    assert script(Candidate(2.0), bound(1.97), ending=ending).status == status


def test_an_engine_hears_what_became_of_its_candidate():
    def engine(standing):
        assert (yield Candidate(None)) is None
        assert not (yield Candidate(-1.0)).feasible and standing.best is None
        assert (yield Candidate(4.0, "origin")) is standing.best
        yield bound(1.0)
        assert (standing.lower, standing.upper, standing.gap) == (1, 4, 0.75)

    assert run(engine).design().origin == "origin"


def test_a_ceiling_admits_a_worse_design_and_refuses_a_better_one():
    outcome = script(Candidate(2.0), Candidate(2.1, ceiling=2.2), Candidate(1.0, ceiling=-1))
    assert outcome.design().value == 2.1


@pytest.mark.parametrize("scope", [ALL, BALL], ids=["all", "own restriction"])
@pytest.mark.parametrize("order", [1, -1], ids=["bound first", "design first"])
def test_a_refuted_bound_warns_and_is_dropped(scope, order):
    events = [bound(2.0, scope), Candidate(1.5, "inside")][::order]
    with pytest.warns(rl.RobustL1Warning, match="of 2 was refuted .* reaches 1.5") as caught:
        outcome = script(bound(1.0), *events)
    assert len(caught) == 1 and "bug" in outcome.info["notes"][0]
    assert (outcome.status, outcome.bound.value) == ("stalled", 1.0)
    assert max(step.lower_bound for step in outcome.info["history"]) == 1.0


def test_a_design_that_is_not_kept_refutes_a_bound_too():
    with pytest.warns(rl.RobustL1Warning, match="refuted"):
        assert script(Candidate(2.0), Candidate(1.0, ceiling=-1), bound(1.99)).status == "stalled"


def test_a_design_outside_a_restriction_may_beat_its_bound():
    outcome = script(bound(2.0, BALL), Candidate(1.5, "outside"))
    assert (outcome.bound.value, outcome.bound.scope.kind, outcome.info["notes"]) == (0, "all", ())


def test_a_design_that_breaks_a_limit_or_leaves_the_scope_refutes_nothing():
    assert script(bound(2.0), Candidate(-1.0), Candidate(2.01)).status == "optimal"
    outcome = script(bound(2.0), Candidate(1.0, in_scope=False))
    assert outcome.bound.value == 0 and "beats the lower bound" in outcome.info["notes"][0]


@pytest.mark.parametrize(
    ("own", "asked", "status"),
    [
        (Scope(5.0), ALL, "stalled"),
        (Scope(5.0, tighter_value=3.0), ALL, "stalled"),
        (Scope(5.0, tighter_value=2.0), ALL, "optimal"),
        (Scope(5.0), Scope(5.0), "optimal"),
        (Scope(5.0), Scope(6.0), "stalled"),
    ],
)
def test_a_restriction_gives_a_verdict_only_if_it_was_asked_for_or_widened(own, asked, status):
    outcome = script(Candidate(2.0), bound(1.99, own), scope=asked)
    shown = (1.99, 5.0) if status == "optimal" else (0.0, asked.q_bound)
    assert (outcome.status, outcome.bound.value, outcome.bound.scope.q_bound) == (status, *shown)
    assert any("q_bound=5" in note for note in outcome.info["notes"]) == (status == "stalled")
    assert outcome.whole_bound.value == (1.99 if own == asked else 0)


@pytest.mark.parametrize(
    ("usage", "error", "words"),
    [
        (bound(1.1), rl.InfeasibleError, "proved"),
        (bound(0.9), rl.SolverError, "not found"),
        (bound(1.1, Scope(5.0, tighter_value=0.0)), rl.SolverError, "not found"),
    ],
)
def test_limits_are_infeasible_only_by_a_proof_for_the_whole_problem(usage, error, words):
    with pytest.raises(error, match=words):
        script(Conflict(usage, "proved", "not found")).design()


def test_a_conflict_that_a_design_refutes_warns():
    with pytest.warns(rl.RobustL1Warning, match="proved to conflict"):
        assert script(Conflict(bound(1.1), "", ""), Candidate(1.0)).design().value == 1


def ticking(clock, cleaned):
    def engine(standing):
        try:
            while True:
                clock.now += 1
                yield Candidate(1 / clock.now)
                yield Steps()
        finally:
            cleaned.append(clock.now)

    return engine


def test_the_time_limit_ends_an_engine_at_a_step(clock):
    cleaned = []
    outcome = run(ticking(clock, cleaned), time_limit=3.5)
    assert (outcome.status, outcome.design().value, cleaned) == ("time_limit", 0.25, [4])
    assert (outcome.info["iterations"], outcome.info["seconds"]) == (4, 4)


def test_a_time_limit_without_a_design_names_the_remedy(clock):
    def engine(standing):
        clock.now += 2
        yield Steps()

    with pytest.raises(rl.SolverError, match="Raise time_limit"):
        run(engine, time_limit=1).design()


@pytest.mark.parametrize(("seconds", "status"), [(2, "feasible"), (100, "time_limit")])
def test_a_subsearch_ends_with_its_own_time_or_the_outer_one(clock, seconds, status):
    def engine(standing):
        budget = standing.budget.share(100, at_most=seconds)
        found = yield from subsearch("inner", ticking(clock, []), verify, tol=0.1, budget=budget)
        assert found.status == "time_limit" and standing.best is None
        yield Candidate(found.design().controller)
        yield Steps(0)
        return "feasible"

    outcome, steps = run(engine, time_limit=5), min(seconds, 5)
    assert (outcome.status, outcome.design().value) == (status, 1 / steps)
    assert outcome.info["iterations"] == steps


def test_ctrl_c_in_a_subsearch_returns_the_best_design_with_a_warning():
    def interrupted(standing):
        yield Candidate(1.0)
        raise KeyboardInterrupt

    def engine(standing):
        yield Candidate(2.0)
        yield from subsearch("inner", interrupted, verify, tol=0.1, budget=standing.budget)
        yield Candidate(0.5)

    with pytest.warns(rl.RobustL1Warning, match="test was interrupted"):
        outcome = run(engine)
    assert (outcome.status, outcome.design().value) == ("interrupted", 2)


def test_an_error_in_an_engine_is_not_swallowed():
    def engine(standing):
        yield Candidate(1 / standing.lower)

    with pytest.raises(ZeroDivisionError):
        run(engine)


def test_the_progress_bar_shows_both_bounds(capsys):
    driver = Driver("test", tol=0.01, time_limit=10, progress=True)
    driver.run(lambda standing: (event for event in [Candidate(2.0)]), verify)
    assert "0 <= optimum <= 2" in capsys.readouterr().err
