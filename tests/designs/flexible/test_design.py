"""FlexibleL1: published values, plain measurements, sweeps, probabilities and errors."""

import itertools
import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from disguises import KINDS, awkward_plant, disguised
from reference import long_impulse, plain_l1, random_plant

import robustl1 as rl
from robustl1.designs.flexible import problem, warm_sweep

REJECTION, MULTIBLOCK = rl.examples.disturbance_rejection(), rl.examples.multiblock()


def plain_gain(h, budget, ellipsoid=False):
    sizes = np.sort(abs(h))[::-1]
    if not ellipsoid:
        return sizes @ np.clip(budget - np.arange(len(h)), 0, 1)
    low, high = 0.0, sizes.sum() / min(budget, 1.0)
    for _ in range(200):  # d = min(|h| / knee, 1) spends the budget
        knee = (low + high) / 2 or 1e-300
        d = np.minimum(sizes, knee) / knee
        low, high = (knee, high) if d @ d > budget else (low, knee)
    return sizes @ d


def check(result):
    loop = result.plant.lft(result.controller, result.plant.ncon, result.plant.nmeas)
    T = long_impulse(loop)
    gains = np.reshape(
        [plain_gain(T[at], result.budget[at], result.ellipsoid) for at in np.ndindex(T.shape[:2])],
        T.shape[:2],
    )
    np.testing.assert_allclose(result.channel_gains, gains, rtol=1e-6, atol=1e-7 * result.gamma)
    assert gains.sum(axis=1).max() <= result.gamma <= gains.sum(axis=1).max() * (1 + 1e-6)
    assert result.l1_norm == pytest.approx(plain_l1(loop), rel=1e-6)
    assert result.lower_bound <= result.gamma
    return result


def uncontrolled(h):
    """A plant whose loop is the FIR filter h, whatever the controller."""
    n = len(h) - 1
    B, C = np.eye(n, 2) * [1, 0], np.vstack([h[1:], np.zeros(n)])
    return rl.GeneralizedPlant(ct.ss(np.eye(n, k=-1), B, C, [[h[0], 0], [0, 0]], 1), 1, 1)


@pytest.mark.parametrize(
    ("name", "budget", "taps", "plain", "flexible", "failure"),
    [
        ("disturbance_rejection", 14, 30, 929.6854, 739.9804, [0.0022, 0.0004]),
        ("active_suspension", 15, 40, 1.251989, 1.113888, [0.0019, 0.0040]),
    ],
)
def test_published_programs(name, budget, taps, plain, flexible, failure):
    design = rl.FlexibleL1(getattr(rl.examples, name)(), budget=budget)
    tradeoff = design.tradeoff([budget, 60, np.inf], taps=taps, horizon=60)
    np.testing.assert_allclose(tradeoff.program_values, [flexible, plain, plain], rtol=1e-6)
    result = check(design.solve(taps=taps, horizon=60))
    assert result.info.program_value == pytest.approx(flexible, rel=1e-6)
    assert result.l1_norm > 1.4 * plain
    np.testing.assert_allclose(result.failure_probability(seed=0).estimate[:, 0], failure, rtol=0.5)


def test_shared_multiplier_is_conservative():
    design = rl.FlexibleL1(rl.examples.active_suspension(), budget=15)
    sizes = {"taps": 40, "horizon": 60, "method": "shared"}
    for result in design.solve(**sizes), design.tradeoff([15], **sizes)[0]:
        assert check(result).info.program_value == pytest.approx(1.1661, abs=1e-4)
        assert result.lower_bound <= 1.113888 <= result.gamma


def test_shared_multiplier_with_sizes_left_out():
    result = check(rl.FlexibleL1(MULTIBLOCK, budget=3.4).solve(method="shared", time_limit=20))
    assert result.lower_bound <= 53.6047 and result.gamma < 54.5


@pytest.mark.parametrize(
    ("P", "budget", "optimum"), [(REJECTION, 14, 737.653), (MULTIBLOCK, 3.4, 53.6046)]
)
def test_optimum_over_all_controllers(P, budget, optimum):
    result = check(rl.FlexibleL1(P, budget=budget).solve(tol=2e-3))
    assert (result.status, result.bound_scope) == ("optimal", "all")
    assert result.lower_bound <= optimum * (1 + 1e-6) and result.gamma >= optimum * (1 - 1e-5)


@pytest.mark.parametrize("ellipsoid", [False, True])
@pytest.mark.parametrize("budget", [1e6, np.inf])
def test_very_large_budget_is_the_l1_design(budget, ellipsoid):
    result = check(rl.FlexibleL1(MULTIBLOCK, budget=budget, ellipsoid=ellipsoid).solve(tol=1e-3))
    assert result.status == "optimal" and result.lower_bound <= 71.1147 <= result.gamma + 1e-4
    assert result.gamma == pytest.approx(result.l1_norm, rel=1e-7)
    assert not result.failure_probability(seed=0).estimate.any()


@pytest.mark.parametrize("ellipsoid", [False, True])
@pytest.mark.parametrize(
    ("seed", "budget"), [(0, 0.4), (1, [2.5, np.inf]), (2, [[1.5, 4], [6, 2]]), (3, 3)]
)
def test_both_engines_bracket_one_optimum(seed, budget, ellipsoid):
    P = random_plant(seed, pole_radius=0.7 + 0.5 * (seed % 2), d22=True)
    design = rl.FlexibleL1(P, 1, 1, budget=budget, ellipsoid=ellipsoid)
    results = [check(design.solve(tol=0.02)), check(design.solve(tol=0.02, solver="clarabel"))]
    np.testing.assert_array_equal(results[0].budget, np.broadcast_to(budget, (2, 2)))
    assert max(r.lower_bound for r in results) <= min(r.gamma for r in results)
    assert [r.status for r in results] == ["optimal"] * 2


@pytest.mark.parametrize("sizes", [{}, {"taps": 15, "horizon": 30}])
@pytest.mark.parametrize(("ellipsoid", "ratio"), [(False, 1e-6), (True, 1e-3)])
def test_tiny_budget_only_scales_the_gain(sizes, ellipsoid, ratio):
    tiny, unit = (rl.FlexibleL1(MULTIBLOCK, budget=b, ellipsoid=ellipsoid) for b in (1e-6, 1))
    result = check(tiny.solve(**sizes))
    assert result.status == "optimal"
    assert result.gamma == pytest.approx(ratio * unit.solve(**sizes).gamma, rel=0.01)


def test_ellipsoidal_program_equals_its_measurement():
    result = check(rl.FlexibleL1(MULTIBLOCK, budget=3.4, ellipsoid=True).solve(taps=12, horizon=80))
    assert result.info.program_value == pytest.approx(result.gamma, rel=1e-5)
    assert 53.6046 < result.gamma < 71.1146


@pytest.mark.parametrize("limit", [rl.PeakGain() <= 74, rl.HinfGain() <= 40])
def test_limits_hold(limit):
    result = check(rl.FlexibleL1(MULTIBLOCK, budget=2, subject_to=[limit]).solve())
    assert result.status == "optimal" and result.specifications[1].met
    assert result.gamma >= rl.FlexibleL1(MULTIBLOCK, budget=2).solve().lower_bound
    assert result.l1_norm <= 74 or "Hinf" in repr(limit)


def test_continuous_plant_is_sampled():
    P = rl.augw(ct.tf(1, [1, 1]), ct.tf(1, [1, 2]), 0.1)
    assert check(rl.FlexibleL1(P, budget=3, dt=0.2).solve()).controller.dt == 0.2


@pytest.mark.parametrize("ellipsoid", [False, True])
def test_reduction_measures_the_same_gain(ellipsoid):
    result = rl.FlexibleL1(MULTIBLOCK, budget=3.4, ellipsoid=ellipsoid).solve(taps=15, horizon=60)
    small = check(pickle.loads(pickle.dumps(result)).reduce(order=4))
    assert small.controller.nstates <= 4 and small.gamma <= 1.05 * result.gamma


@pytest.mark.parametrize("seed", range(4))
def test_warm_program_agrees_with_separate_verified_solves(seed):
    P = random_plant(
        seed, nmeas=1 + seed % 2, ncon=2, nz=3, pole_radius=0.9 + 0.3 * (seed > 1), d22=True
    )
    partition, sizes = (1 + seed % 2, 2), {"taps": 4, "horizon": 12}
    budgets = [3, 0.5, [1, np.inf], 3]
    tradeoff = rl.FlexibleL1(P, *partition, budget=1).tradeoff(budgets, **sizes)
    assert all(isinstance(point, warm_sweep.FinitePoint) for point in tradeoff._points)
    for k, result in enumerate(pickle.loads(pickle.dumps(tradeoff))):
        alone = rl.FlexibleL1(P, *partition, budget=budgets[k]).solve(**sizes)
        assert tradeoff.program_values[k] == pytest.approx(alone.info.program_value, rel=1e-5)
        assert tradeoff.gammas[k] == pytest.approx(check(result).gamma, rel=1e-6)
        assert tradeoff.l1_norms[k] == pytest.approx(result.l1_norm, rel=1e-6)
        assert tradeoff.lower_bounds[k] == result.lower_bound <= alone.gamma


def test_sweep_measures_the_real_loop_where_the_best_q_needs_infinite_gain():
    # T = 1 + Q, and K = Q / (1 + Q)
    P = ct.ss(0.5, [[1, 0]], [[0.1], [0]], [[1, 1], [1, 1]], 1)
    tradeoff = rl.FlexibleL1(P, 1, 1, budget=1).tradeoff([2], taps=1, horizon=1)
    assert isinstance(tradeoff._points[0], rl.FlexibleResult)
    assert tradeoff.gammas[0] == tradeoff[0].gamma >= 0.15


def test_sweep_keeps_limits_and_tap_bounds():
    limited = rl.FlexibleL1(MULTIBLOCK, budget=1, subject_to=rl.PeakGain() <= 80)
    assert limited.tradeoff([1, 2]).l1_norms.max() <= 80
    design, sizes = rl.FlexibleL1(REJECTION, budget=1), {"taps": 5, "horizon": 30}
    pinned = design.tradeoff([2], tap_bounds=(0, 0), **sizes)
    assert pinned.gammas[0] == pytest.approx(plain_gain(long_impulse(REJECTION)[0, 0], 2))


def test_gain_never_falls_as_the_budget_rises():
    budgets = np.random.default_rng(0).permutation(np.linspace(6, 14, 20))
    tradeoff = rl.FlexibleL1(MULTIBLOCK, budget=1).tradeoff(budgets, tol=0.05)
    np.testing.assert_array_equal(tradeoff.budgets, budgets)
    assert np.all(np.diff([*tradeoff.gammas[np.argsort(budgets)], tradeoff.l1_optimum]) >= 0)
    assert all(check(result).status == "optimal" for result in tradeoff)
    assert len(tradeoff[2:5]) == 3 and len(repr(tradeoff).splitlines()) == 22


def test_workers_change_nothing():
    import joblib

    design, budgets = rl.FlexibleL1(MULTIBLOCK, budget=1), np.linspace(1, 6, 17)
    one = design.tradeoff(budgets, tol=0.05)
    with joblib.parallel_config(backend="threading"):
        two = design.tradeoff(budgets, tol=0.05, n_jobs=2)
        risks = [one[:2].failure_probability(samples=200, seed=1, n_jobs=n) for n in (1, 2)]
    np.testing.assert_array_equal(one.gammas, two.gammas)
    np.testing.assert_array_equal(risks[0][1].estimate, risks[1][1].estimate)


def test_ctrl_c_returns_the_designs_so_far(monkeypatch):
    solve, calls = problem.FlexibleProblem.solve, itertools.count()

    def interrupted(*args):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return solve(*args)

    monkeypatch.setattr(problem.FlexibleProblem, "solve", interrupted)
    design = rl.FlexibleL1(MULTIBLOCK, budget=1)
    with pytest.warns(rl.RobustL1Warning, match="interrupted"):
        assert list(design.tradeoff([1, 2, 3, 4]).budgets) == [3, 4]
    calls = itertools.count()
    with pytest.warns(rl.RobustL1Warning, match="interrupted"):
        result = design.smallest_budget(0.05, samples=500, seed=0)
    assert "cut short" in result.info.notes[-1]


def test_no_time_is_a_clear_error():
    design = rl.FlexibleL1(MULTIBLOCK, budget=1)
    with pytest.raises(rl.SolverError, match="time_limit"):
        design.tradeoff([1, 2], time_limit=1e-9)
    with pytest.raises(rl.SolverError, match="time_limit"):
        design.smallest_budget(0.01, time_limit=1e-9)


@pytest.mark.parametrize("ellipsoid", [False, True])
@pytest.mark.parametrize(
    ("event", "duration"), [("one_sided", None), ("two_sided", None), ("peak", 13), ("peak", 8)]
)
def test_probabilities_agree_with_enumeration(event, duration, ellipsoid):
    h = np.random.default_rng(3).standard_normal(11) * 0.85 ** np.arange(11)
    result = rl.FlexibleL1(uncontrolled(h), budget=2.7, ellipsoid=ellipsoid).solve()
    level = plain_gain(h, 2.7, ellipsoid)
    d = np.array(list(itertools.product([-1.0, 1.0], repeat=duration or 11)))
    z = np.array([np.convolve(h, path)[: len(path)] for path in d])
    seen = {"one_sided": z[:, -1], "two_sided": abs(z[:, -1]), "peak": abs(z).max(axis=1)}[event]
    exact = np.mean(seen > level)
    failure = result.failure_probability(event=event, duration=duration, seed=0, confidence=0.9999)
    assert 0 < failure.lower[0, 0] <= exact <= failure.upper[0, 0] < 1.15 * exact
    assert exact <= failure.bound[0, 0]
    if ellipsoid and duration is None:
        assert failure.bound[0, 0] == pytest.approx((1 + (event == "two_sided")) * np.exp(-1.35))


def test_one_in_a_hundred_million():
    result = rl.FlexibleL1(uncontrolled(np.ones(60)), budget=41).solve()
    failure, exact = result.failure_probability(seed=0), scipy.stats.binom.sf(50, 60, 0.5)
    assert 1e-8 < exact < 2e-8 and failure.estimate[0, 0] == pytest.approx(exact, rel=0.1)
    # Theorem 5.1 adds half the mass at floor((41 + 60) / 2).
    theorem = exact + scipy.stats.binom.pmf(50, 60, 0.5) / 2
    assert failure.bound[0, 0] == pytest.approx(theorem, rel=1e-5)
    assert failure.stirling_bound[0, 0] == pytest.approx(theorem, rel=0.02)


def test_bound_of_an_endless_response_is_valid_and_useful():
    P = ct.ss(0.7, [[1, 0]], [[1], [0]], 0, 1)
    result = rl.FlexibleL1(P, 1, 1, budget=6).solve()
    failure = result.failure_probability(event="two_sided", seed=0)
    # Theorem 5.1 on the 60 samples that rise above rounding would give 0.52.
    assert failure.upper[0, 0] < failure.bound[0, 0] < 2 * scipy.stats.binom.sf(32, 60, 0.5) / 3
    skewed = result.failure_probability(distribution=scipy.stats.uniform(0, 1), samples=100)
    assert np.isnan(skewed.bound).all()


def test_smallest_budget_of_a_binomial_sum():
    design = rl.FlexibleL1(uncontrolled(np.ones(20)), budget=1)
    # The sum of 20 signs exceeds 10 with probability 0.0059, and anything less with 0.0207.
    assert 10 - 1e-6 <= design.smallest_budget(0.01, seed=0).budget[0, 0] <= 10.2
    proved = design.smallest_budget(0.01, guaranteed=True)
    assert 10.2 < proved.budget[0, 0] < 12 and proved.failure_probability().bound[0, 0] <= 0.01
    assert design.smallest_budget(0.9, seed=0).budget[0, 0] <= 0.01
    with pytest.raises(rl.InfeasibleError, match="out of reach") as caught:
        design.smallest_budget(1e-3, distribution=scipy.stats.norm(0, 5), samples=300, seed=0)
    assert not caught.value.proved


def test_smallest_guaranteed_budget_of_the_ellipsoid():
    design = rl.FlexibleL1(MULTIBLOCK, budget=1, ellipsoid=True)
    result = check(design.smallest_budget(0.1, event="two_sided", guaranteed=True))
    assert 1 <= result.budget[0, 0] / (2 * np.log(20)) <= 1.02


def test_plots_draw_the_data():
    tradeoff = rl.FlexibleL1(MULTIBLOCK, budget=1).tradeoff([4, 2, np.inf], taps=15, horizon=30)
    failures = tradeoff.failure_probability(event="two_sided", samples=300, seed=0)
    top, bottom = tradeoff.plot(failures, bounds=[8, 30]).lines[:, 0]
    np.testing.assert_allclose(top[0].get_ydata(), tradeoff.gammas[[1, 0]] / tradeoff.l1_optimum)
    assert list(bottom[0].get_ydata()) == [failures[k].estimate[0, 0] for k in (1, 0)]
    assert bottom[4].get_ydata()[1] == pytest.approx(2 * scipy.stats.binom.sf(5, 8, 0.5))
    ax = plt.subplots()[1]
    assert tradeoff.plot(failures, bounds=30, ax=ax).figure is ax.figure and len(ax.lines) == 6
    assert tradeoff[0].plot().axes.shape == (4, 1)
    with pytest.raises(rl.OptionError, match="failures"):
        tradeoff.plot(failures[:1])
    with pytest.raises(rl.OptionError, match="bounds"):
        tradeoff.plot(failures, bounds="30")


@pytest.mark.parametrize(
    ("budget", "message"),
    [
        *((bad, "budget must be positive") for bad in (0, -1, -np.inf, [3, 0])),
        (np.nan, "budget holds nan"),
        *((bad, "budget must be a real number") for bad in ("3", None, True, 1j)),
        *((bad, "one for each of the 2 disturbance") for bad in ([1, 2, 3], [])),
    ],
)
def test_bad_budget(budget, message):
    with pytest.raises(rl.OptionError, match=message):
        rl.FlexibleL1(MULTIBLOCK, budget=budget)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.solve(method="paper"), "method must be one of"),
        (lambda d: d.tradeoff([]), "budgets must list"),
        (lambda d: d.tradeoff(3), "budgets must list"),
        (lambda d: d.tradeoff(itertools.count(1)), "budgets must list"),
        (lambda d: d.tradeoff(range(3)), r"budgets\[0\] must be positive"),
        (lambda d: d.tradeoff([1], n_jobs=0), "n_jobs"),
        (lambda d: d.tradeoff([1], taps=100, horizon=10**7), "size limit"),
        (lambda d: d.smallest_budget(1), "probability"),
        (lambda d: d.smallest_budget(0.1, event="peak"), "duration"),
        (
            lambda d: d.smallest_budget(0.1, guaranteed=True, distribution=scipy.stats.norm()),
            "needs the bound",
        ),
        (lambda d: rl.FlexibleL1(MULTIBLOCK, budget=1, ellipsoid="yes"), "ellipsoid"),
        (
            lambda d: rl.FlexibleL1(MULTIBLOCK, budget=1, ellipsoid=True).solve(method="shared"),
            "no ellipsoid",
        ),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(rl.OptionError, match=message):
        call(rl.FlexibleL1(MULTIBLOCK, budget=1))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "unstable"])
def test_a_sweep_proves_the_same_in_other_units_and_coordinates(kind):
    P, rng, found = awkward_plant(kind, 0, 2), np.random.default_rng(0), []
    for error, disturbance in np.ones(2), 10 ** rng.uniform(-6, 6, 2):
        design = rl.FlexibleL1(disguised(P, rng, [error] * 2, [disturbance] * 2), 1, 2, budget=1)
        tradeoff = design.tradeoff([2, 5], taps=3, horizon=20)
        np.testing.assert_allclose(tradeoff.lower_bounds, tradeoff.program_values, rtol=1e-4)
        found.append(np.array([tradeoff.lower_bounds, tradeoff.gammas]) / error / disturbance)
    assert np.all(np.max(found, axis=0)[0] <= np.min(found, axis=0)[1])


def test_ctrl_c_before_the_first_design_is_no_time_limit(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    design = rl.FlexibleL1(rl.examples.multiblock(), budget=2)
    monkeypatch.setattr("robustl1.designs.flexible.problem.FlexibleProblem.solve", interrupt)
    for call in (lambda: design.tradeoff([1, 2]), lambda: design.smallest_budget(0.1)):
        with (
            pytest.warns(rl.RobustL1Warning, match="interrupted"),
            pytest.raises(rl.SolverError, match="was interrupted before"),
        ):
            call()


def test_a_sweep_shares_its_loops_and_agrees_with_separate_solves(monkeypatch):
    from robustl1.systems.fractional import LinearFraction

    P, budgets, formed, form = rl.examples.multiblock(), range(1, 10), [], LinearFraction.feedback

    def counted(plant, K):
        formed.append(b"".join(M.tobytes() for M in (K.A, K.B, K.C, K.D)))
        return form(plant, K)

    alone = [rl.FlexibleL1(P, budget=budget).solve() for budget in budgets]
    monkeypatch.setattr(LinearFraction, "feedback", counted)
    curve = rl.FlexibleL1(P, budget=1).tradeoff(budgets)
    assert formed.count(formed[0]) == 1
    for budget, result, own in zip(budgets, curve, alone, strict=True):
        response = np.abs(long_impulse(result.plant.lft(result.controller, 1, 1)))
        gain = np.sort(response, axis=2)[:, :, -budget:].sum(axis=(1, 2)).max()
        assert result.status == "optimal" and result.gamma == pytest.approx(gain, rel=1e-6)
        assert result.lower_bound <= own.gamma and own.lower_bound <= result.gamma
