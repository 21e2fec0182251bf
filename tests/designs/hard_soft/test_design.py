import pickle

import control as ct
import joblib
import numpy as np
import pytest
import scipy.stats
from reference import long_impulse, random_plant

import robustl1 as rl
from robustl1.engines.randomized import soft_search
from robustl1.engines.randomized.dk_iteration import _ScalingFamily

MASSES, BLOCKS = rl.examples.two_masses(), rl.examples.two_masses_blocks()
PRINTED = rl.examples.two_masses_scalings()

# x' = -x + 0.5 w_delta + w_soft + u, with z_delta = z_soft = x, and y = x + 0.1 w_soft
LAG = rl.GeneralizedPlant(
    ct.ss(-1, [[0.5, 1, 1]], [[1], [1], [1]], [[0, 0, 0], [0, 0, 0], [0, 0.1, 0]]), 1, 1
)


def masses(**options):
    return rl.HardSoftRandomized(MASSES, **{"blocks": BLOCKS, "scalings": PRINTED} | options)


def scaled_norm(result, channels):
    """From the user's plant and the reported scalings, by python-control alone."""
    loop = result.plant.lft(result.controller)
    assert np.all(abs(loop.poles()) < 1 if loop.dt else loop.poles().real < 0)
    rates = np.geomspace(1e-6, np.pi if loop.dt else 1e5, 3000)
    points = np.exp(1j * rates) if loop.dt else 1j * rates
    T = loop(points)[:channels, :channels].transpose(2, 0, 1)
    D = ct.append(*result.scalings)(points, squeeze=False).transpose(2, 0, 1)
    return np.linalg.norm(D @ T @ np.linalg.inv(D), 2, axis=(1, 2)).max()


def masses_soft_loop(K, delta):
    return MASSES.lft(K)[[5, 2, 3, 4], [5, 2, 3, 4]].lft(ct.ss([], [], [], np.diag(delta)), 3, 3)


@pytest.fixture(scope="module")
def energy_design():
    return masses(cost="energy").solve(seed=0)


def test_published_hard_norms(energy_design):
    scaled = energy_design.scaled_plant
    assert rl.hinfsyn(scaled, tol=1e-5).lower_bound == pytest.approx(0.861784, abs=2e-6)
    central = scaled.lft(energy_design.central_controller)
    assert ct.linfnorm(central)[0] == pytest.approx(0.979616, abs=1e-6)


def test_energy_improves_by_29_percent(energy_design):
    result = energy_design
    assert result.central_soft_cost == pytest.approx(5.534, rel=1e-3)
    assert result.central_soft_cost_interval[0] < 5.534 < result.central_soft_cost_interval[1]
    assert result.improvement >= 0.29
    assert 0.999 * result.gamma < scaled_norm(result, 5) <= result.gamma < 1
    assert (result.status, result.guarantee, result.Q.nstates) == ("feasible", None, 3)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    mean = sum(
        weights[list(i)].prod()
        / 8
        * ct.norm(masses_soft_loop(result.controller, nodes[list(i)])) ** 2
        for i in np.ndindex(4, 4, 4)
    )
    assert result.soft_cost_interval[0] < mean < result.soft_cost_interval[1]


def test_l1_improves_by_11_percent():
    result = masses(cost="l1").solve(seed=0)
    assert result.central_soft_cost == pytest.approx(6.096, rel=1e-3)
    assert result.improvement >= 0.11
    assert scaled_norm(result, 5) <= result.gamma < 1


def test_random_search_has_the_sizes_and_the_guarantee_of_the_lemma():
    result = masses(cost="energy").solve(method="random", seed=0, samples=500)
    guarantee = result.guarantee
    assert (guarantee.candidates, guarantee.samples, guarantee.confidence) == (51, 497, 0.99)
    assert guarantee.value == pytest.approx(result.soft_cost / (1 + result.soft_cost), abs=0.01)
    assert result.soft_cost <= result.central_soft_cost
    assert result.gamma < 1
    assert "guarantee" in repr(result)


@pytest.mark.parametrize(("gamma", "dynamic"), [(1.0, False), (0.86, True)])
def test_automatic_scalings(gamma, dynamic):
    result = masses(cost="energy", scalings="auto", gamma=gamma).solve(order=0, seed=0, samples=50)
    assert scaled_norm(result, 5) <= result.gamma < gamma
    assert any(D.nstates for D in result.scalings) == dynamic


def test_fitted_magnitudes_are_those_of_the_realized_scalings():
    rng, rates = np.random.default_rng(0), np.geomspace(0.01, 100, 9)
    factors = _ScalingFamily(rng.standard_normal((2, 1)))
    for order in (1, 2, 4):
        raised = factors.raised(order, 0.3)
        np.testing.assert_allclose(raised.magnitudes(rates)[0], factors.magnitudes(rates)[0])
        factors = _ScalingFamily(rng.standard_normal(raised.logs.shape))
        gains = [abs(D.evaluate(1j * rates)).ravel() for D in factors.systems(False)]
        np.testing.assert_allclose(np.log(gains), factors.magnitudes(rates)[0])


def test_automatic_scalings_in_discrete_time():
    P = MASSES.sample(0.2, "tustin")
    design = rl.HardSoftRandomized(P, blocks=BLOCKS, gamma=0.9, cost="h2")
    result = design.solve(order=0, seed=0, samples=50)
    assert scaled_norm(result, 5) <= result.gamma < 0.9
    again = rl.HardSoftRandomized(P, blocks=BLOCKS, gamma=0.9, cost="h2", scalings=result.scalings)
    assert again.solve(order=0, seed=0, samples=50).soft_cost == pytest.approx(result.soft_cost)


@pytest.mark.parametrize(
    ("options", "best"), [({"scalings": None}, r"10\.54"), ({"gamma": 0.5}, r"0\.861")]
)
def test_unreachable_gamma_reports_the_best_one(options, best):
    with pytest.raises(rl.InfeasibleError, match=f"best reachable scaled hard norm is {best}"):
        masses(**options).solve()


def test_scalings_that_the_search_chose_prove_nothing():
    blocks = [rl.PerformanceBlock(), rl.PerformanceBlock()]
    P = random_plant(0, n=2, nz=3, nw=3)
    with pytest.raises(rl.SolverError, match="best reachable scaled hard norm with the scalings"):
        rl.HardSoftRandomized(P, 1, 1, blocks=blocks, gamma=1e-2).solve()
    with pytest.raises(rl.InfeasibleError):  # one block leaves nothing to choose
        rl.HardSoftRandomized(P, 1, 1, blocks=[2], gamma=1e-2).solve()


def test_the_units_of_u_and_y_do_not_matter():
    rows, cols = np.array([[1], [1], [1e-6]]), np.array([1, 1, 1e5])
    other = ct.ss(LAG.A, LAG.B * cols, rows * LAG.C, rows * LAG.D * cols)
    plain, scaled = (
        rl.HardSoftRandomized(P, 1, 1, blocks=[rl.RealParameter()], cost="h2").solve(
            order=0, seed=0, samples=20
        )
        for P in (LAG, other)
    )
    assert scaled.soft_cost == pytest.approx(plain.soft_cost, rel=1e-3)
    assert scaled.soft_loop([0.5])(1j) == pytest.approx(plain.soft_loop([0.5])(1j), rel=1e-2)
    assert scaled_norm(scaled, 1) <= scaled.gamma < 1


def test_a_cost_of_zero_is_no_proved_optimum():
    design = rl.HardSoftRandomized(LAG, blocks=[rl.RealParameter()], cost=lambda loop: 0.0)
    assert design.solve(order=0, seed=0, samples=2).status == "feasible"


def test_soft_loop_pickle_and_bundles(energy_design):
    result, delta = pickle.loads(pickle.dumps(energy_design)), [0.3, -1.0, 0.8]
    assert result.soft_loop(delta)(0.9j) == pytest.approx(
        masses_soft_loop(result.controller, delta)(0.9j)
    )
    central, designed = result.plot().axes[0]
    for panel, K in ((central, result.central_controller), (designed, result.controller)):
        assert len(panel.lines) == 41
        time, nominal = panel.lines[-1].get_data()
        expected = ct.impulse_response(masses_soft_loop(K, [0, 0, 0]), time).outputs
        np.testing.assert_allclose(nominal, expected, atol=1e-6)
    with pytest.raises(rl.OptionError, match="Give 3"):
        result.soft_loop([1])


@pytest.mark.parametrize("cost", ["l1", "energy", "h2", "hinf"])
def test_discrete_mimo_costs_with_a_repeated_parameter(cost):
    P = random_plant(2, nz=4, nw=5, nmeas=2, ncon=2, d22=True)
    blocks = [rl.RealParameter(2, scipy.stats.uniform(0.05, 1e-12)), rl.DynamicBlock(2, 1)]
    design = rl.HardSoftRandomized(P, 2, 2, blocks=blocks, gamma=12, cost=cost)
    result = design.solve(order=0, seed=0, samples=4, tol=0.5)
    soft = P.lft(result.controller, 2, 2)[[3, 0, 1], [4, 0, 1]]
    soft = soft.lft(ct.ss([], [], [], 0.05 * np.eye(2), 1), 2, 2)
    h = long_impulse(soft)
    energy = (h**2).sum()
    exact = {"l1": abs(h).sum(), "energy": energy, "h2": energy**0.5, "hinf": ct.linfnorm(soft)[0]}
    assert result.soft_cost == pytest.approx(exact[cost], rel=1e-4)
    assert result.soft_cost < 0.99 * result.central_soft_cost
    assert result.gamma < 12
    assert result.plot().axes.shape == (1, 2)


def test_mixed_design_reaches_lqg_when_the_hard_bound_is_slack():
    # The hard channel is the first of w and of z. The soft one is a regular LQG problem.
    B, C = [[1, 1, 0, 1]], [[1], [2], [0], [1]]
    D = [[0, 0, 0, 0.3], [0, 0, 0, 0], [0, 0, 0, 1], [0.4, 0, 1, 0]]
    P = ct.ss(0.5, B, C, D)
    result = rl.HardSoftRandomized(P, 1, 1, blocks=[1], gamma=30, cost="h2").solve(order=2, seed=0)
    lqg = rl.h2syn(P[1:, 1:], 1, 1).gamma
    assert lqg <= result.soft_cost <= 1.005 * lqg < result.central_soft_cost
    assert not result.Q.D.any()
    assert result.soft_cost_interval == (result.soft_cost, result.soft_cost)


def test_distribution_is_followed_and_cut_off():
    def nominal(law):
        design = rl.HardSoftRandomized(LAG, blocks=[rl.RealParameter(1, law)], cost="energy")
        return design.solve(order=0, seed=0, samples=1000)

    law = scipy.stats.norm(0.5, 0.5)
    result, deltas = nominal(law), np.linspace(-1, 1, 41)
    costs = np.array([ct.norm(result.soft_loop([delta])) ** 2 for delta in deltas])
    mean = np.trapezoid(costs * law.pdf(deltas)) / np.trapezoid(law.pdf(deltas))
    assert result.soft_cost == pytest.approx(mean, rel=1e-3)
    assert "16% of it" in result.info.notes[-1]
    with pytest.raises(rl.OptionError, match=r"blocks\[0\] has no probability"):
        nominal(scipy.stats.uniform(2, 1))


def test_function_as_cost():
    def solve(cost):
        design = rl.HardSoftRandomized(LAG, blocks=[rl.RealParameter()], cost=cost)
        return design.solve(order=0, seed=0, samples=30)

    assert solve(lambda loop: ct.norm(loop, 2)).soft_cost == pytest.approx(
        solve("h2").soft_cost, rel=1e-3
    )
    with pytest.raises(rl.OptionError, match="cost returned -1"):
        solve(lambda loop: -1)


def seeded_runs(n_jobs):
    design = rl.HardSoftRandomized(LAG, blocks=[rl.RealParameter()], cost="energy")
    options = {"order": 1, "seed": 7, "samples": 600, "level": 0.5, "tol": 0.5, "n_jobs": n_jobs}
    runs = [design.solve(method=method, **options) for method in ("refine", "random")]
    return [(run.soft_cost, run.gamma, run.controller.A.tolist()) for run in runs]


def test_workers_do_not_change_the_result():
    assert seeded_runs(2) == seeded_runs(None)


def test_dask_cluster_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, **local
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = seeded_runs(-1)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 0
    assert remote == seeded_runs(None)


@pytest.mark.parametrize("method", ["refine", "random"])
def test_time_limit_returns_a_verified_design_without_a_guarantee(method, ticking_clock):
    result = masses().solve(method=method, seed=0, time_limit=1e-3)
    assert (result.status, result.guarantee, result.samples) == ("time_limit", None, 16)
    assert result.gamma == pytest.approx(0.979616, abs=1e-6)


def test_time_limit_before_any_scalings_serve(ticking_clock):
    with pytest.raises(rl.SolverError, match="time_limit"):
        masses(scalings="auto").solve(time_limit=1e-3)


def test_interrupt_keeps_what_was_found(monkeypatch):
    descend, calls = soft_search._descend, iter(range(2))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return descend(*arguments)

    monkeypatch.setattr(soft_search, "_descend", interrupted)
    with pytest.warns(rl.RobustL1Warning, match="interrupted"):
        result = masses(cost="energy").solve(seed=0)
    assert result.status == "interrupted"
    assert result.gamma < 1
    assert result.improvement > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": "l2"}, "cost must be one of"),
        ({"gamma": 0}, "gamma"),
        ({"blocks": [6]}, "no soft channel"),
        ({"scalings": [1, 1]}, "each of the 5"),
        ({"scalings": [1, 1, 0, 1, 1]}, r"scalings\[2\] and its inverse"),
        ({"scalings": [ct.tf([1, -1], [1, 1]), 1, 1, 1, 1]}, r"scalings\[0\] and its inverse"),
        ({"scalings": [np.eye(2), 1, 1, 1, 1]}, "commute"),
        ({"scalings": [ct.tf([1, 0], [1, 0.5], 1), 1, 1, 1, 1]}, "sample time"),
    ],
)
def test_bad_problems_are_refused(options, message):
    with pytest.raises(rl.RobustL1Error, match=message):
        masses(**options)


@pytest.mark.parametrize(
    "option",
    [{"order": -1}, {"order": 999}, {"method": "best"}, {"seed": "x"}, {"level": 1}, {"n_jobs": 0}],
)
def test_bad_options_are_named(option):
    with pytest.raises(rl.OptionError, match=next(iter(option))):
        masses().solve(**option)


def test_continuous_energy_needs_a_strictly_proper_soft_channel():
    P = ct.ss(LAG.A, LAG.B, LAG.C, LAG.D + np.diag([0, 1, 0]))
    with pytest.raises(rl.PlantError, match="feedthrough"):
        rl.HardSoftRandomized(P, 1, 1, blocks=[1], cost="energy").solve()
