import itertools
import pickle

import control as ct
import numpy as np
import pytest
from finely import periods_to_settle, pulse_responses, worst_peak

import robustl1 as rl

# x'' = -100 (1 + 0.3 d) x - x' + 100 u
OSCILLATOR = ct.ss([[0, 1], [-100, -1]], [[0, 0], [-30, 100]], [[1, 0], [1, 0]], 0)
STIFFNESS = [rl.RealParameter()]


def physical_loop(P, values, K):
    """The continuous plant with constants in its leading channels, sampled and closed."""
    count, (ncon, nmeas) = len(values), K.D.shape
    inner = np.diag(values) @ np.linalg.inv(np.eye(count) - P.D[:count, :count] @ np.diag(values))
    whole, n = np.block([[P.A, P.B], [P.C, P.D]]), P.nstates
    rows, cols = (np.delete(np.arange(size), n + np.arange(count)) for size in whole.shape)
    M = whole[rows][:, cols] + whole[rows, n : n + count] @ inner @ whole[n : n + count, cols]
    # A channel of zeros keeps the loop a system where there is no performance block.
    M = np.insert(np.insert(M, n, 0.0, 0), n, 0.0, 1)
    return ct.ss(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]).sample(K.dt).lft(K, ncon, nmeas)


@pytest.fixture(scope="module")
def oscillator():
    return rl.RobustL1BB(OSCILLATOR, 1, 1, blocks=STIFFNESS, dt=0.05).solve()


def test_the_oscillator_is_stable_for_every_stiffness_within_its_margin(oscillator):
    margin = oscillator.robustness.stability_margin
    assert (oscillator.status, oscillator.robust_stability) == ("optimal", "met")
    assert margin > 8
    for d in np.linspace(-margin, margin, 21):
        assert max(abs(physical_loop(OSCILLATOR, [d], oscillator.controller).poles())) < 1


def test_its_gamma_is_the_gain_of_a_fine_simulation(oscillator):
    h = pulse_responses(OSCILLATOR, oscillator.controller, 128, periods_to_settle(oscillator) + 20)
    simulated = np.abs(h).sum(axis=(0, 3, 4)).max()
    assert oscillator.lower_bound <= simulated <= oscillator.gamma <= 1.002 * simulated


def test_the_analysis_exposes_a_design_for_a_plant_that_was_sampled_beforehand():
    held = rl.RobustL1BB(OSCILLATOR.sample(0.05), 1, 1, blocks=STIFFNESS).solve()
    assert held.robust_stability == "met"
    assert max(abs(physical_loop(OSCILLATOR, [1.0], held.controller).poles())) > 1
    assert not rl.robustness(OSCILLATOR, STIFFNESS, controller=held.controller).robustly_stable


def test_the_analysis_of_a_result_is_that_of_its_continuous_plant(oscillator, tmp_path):
    rl.savemat(tmp_path / "result.mat", oscillator)
    loaded = rl.loadmat(tmp_path / "result.mat")["result"]
    nominal = rl.L1Design(OSCILLATOR, 1, 1, dt=0.05).solve()
    for result in (oscillator, loaded):
        assert rl.robustness(result, STIFFNESS).spectral_radius == pytest.approx(result.gamma, 2e-3)
        assert rl.verify(result)["robust_stability"].status == "proved"
    radius = rl.robustness(nominal, STIFFNESS).spectral_radius
    assert radius == pytest.approx(nominal.between_samples, 1e-2)


def test_a_plant_and_a_controller_of_one_time_base_give_the_report_of_their_loop():
    for P, dt in ((OSCILLATOR, 0), (OSCILLATOR.sample(0.01), 0.01)):
        K = ct.ss(-50.0 if dt == 0 else 0.5, 1, 0.1, -0.1, dt)
        found = rl.robustness(P, [1], controller=K).spectral_radius
        assert found == pytest.approx(rl.robustness(P.lft(K), [1]).spectral_radius, 1e-6)
    assert rl.robustness(OSCILLATOR, [1], controller=ct.ss(0, 1, 0, 5, 0.1)).stability_margin == 0
    with pytest.raises(rl.PlantError, match="no sample time"):
        rl.robustness(OSCILLATOR, [1], controller=ct.ss(0, 1, 0, 5, True))


def test_a_perturbation_just_above_the_margin_destabilizes(oscillator):
    report = oscillator.robustness
    delta = report.perturbation(size=1.1 * report.stability_margin)
    assert delta.destabilizing
    assert np.abs(delta.simulate(2000).outputs).max() > 100


def test_impossible_is_proved_where_the_samples_alone_would_be_robust():
    assert rl.RobustL1BB(OSCILLATOR.sample(0.25), 1, 1, blocks=[1]).solve().gamma < 0.6
    result = rl.RobustL1BB(OSCILLATOR, 1, 1, blocks=[1], dt=0.25).solve()
    assert result.robust_stability == "impossible"
    h = pulse_responses(OSCILLATOR, result.controller, 256, periods_to_settle(result) + 10)
    assert 1 < result.lower_bound <= np.abs(h).sum(axis=(0, 3, 4)).max() <= result.gamma


@pytest.mark.parametrize("seed", range(6))
def test_met_holds_for_the_physical_plant_at_corners_and_random_values(seed):
    rng = np.random.default_rng(seed)
    A = np.array([[0, 1], [-rng.uniform(10, 40) * (1 if seed % 3 else -0.1), -rng.uniform(0, 1)]])
    B = np.array([[0, 0, 0, 0], [-0.25 * A[1, 0], 1.5, 1, 10]])
    C, D = np.array([[1, 0], [0, 0], [1.5, 0], [1, 0]]), np.zeros((4, 4))
    D[1, 3], D[3, 2], D[3, 0] = 1.0, 0.01, 0.02 * (seed % 2)
    P, blocks = ct.ss(A, B, C, D), [rl.RealParameter(), rl.RealParameter(), rl.PerformanceBlock()]
    method = "worst_case" if seed == 1 else None
    result = rl.RobustL1BB(P, 1, 1, blocks=blocks, dt=0.15).solve(method=method, tol=0.1)
    report = result.robustness
    assert result.robust_stability == result.robust_performance == "met"
    for values in [*itertools.product((-1, 1), repeat=2), *rng.uniform(-1, 1, (6, 2))]:
        assert rl.l1norm(physical_loop(P, values, result.controller)) <= report.worst_case_gain < 1
        edge = physical_loop(P, report.stability_margin * np.array(values), result.controller)
        assert max(abs(edge.poles())) < 1


@pytest.fixture(scope="module")
def weighted():
    # x' = x + (1 + 0.2 D) u + 0.3 load
    P = ct.ss(1, [[0.2, 0.3, 1]], [[0], [2], [1]], [[0, 0, 1], [0, 0, 0], [0, 0, 0]])
    return P, rl.RobustL1BB(P, 1, 1, blocks=[1, rl.PerformanceBlock()], dt=0.3)


def test_performance_counts_between_samples_on_request(weighted):
    P, design = weighted
    held, free = (
        design.solve(method="worst_case"),
        design.solve(method="worst_case", between_samples=True),
    )
    assert held.gamma <= free.gamma == free.between_samples
    assert free.lower_bound <= held.between_samples
    h = pulse_responses(P, free.controller, 128, periods_to_settle(free) + 10)
    (a, b), (c, d) = np.abs(h).sum(axis=(0, 4)).transpose(1, 2, 0)
    simulated = (d + c * (b / (1 - a)).max()).max()
    assert simulated <= free.gamma <= 1.005 * simulated
    assert rl.verify(free)["gamma"].status == rl.verify(held)["between_samples"].status == "proved"


def test_a_reduction_keeps_to_the_continuous_plant(weighted):
    P, design = weighted
    small = pickle.loads(pickle.dumps(design.solve())).reduce(order=0)
    report = rl.robustness(P, small.robustness.blocks, controller=small.controller)
    assert small.gamma == small.robustness.spectral_radius
    assert small.gamma == pytest.approx(report.spectral_radius, 2e-3)
    assert rl.verify(small)


@pytest.mark.parametrize("options", [{"taps": 6}, {"method": "dk"}, {"q_bound": 2.0}])
def test_the_other_options_keep_to_it_too(weighted, options):
    P, design = weighted
    result = design.solve(**options, tol=0.05)
    report = rl.robustness(P, result.robustness.blocks, controller=result.controller)
    assert result.status in ("optimal", "feasible")
    assert result.lower_bound <= result.gamma == pytest.approx(report.spectral_radius, 2e-3)


def test_a_delayed_unstable_plant_is_robust_at_every_gain():
    plant = ct.ss(0.5, [[0.3, 1]], [[0], [1]], [[0, 1], [0, 0]])
    P = plant * (np.diag([1.0, 0.0]) + np.diag([0.0, 1.0]) * rl.delay(0.35))
    result = rl.RobustL1BB(P, 1, 1, blocks=[1], dt=0.25).solve(q_bound=50)
    assert (result.status, result.robust_stability) == ("optimal", "met")
    for d in np.linspace(-1, 1, 7) * result.robustness.stability_margin:
        G = (rl.delay(0.35) * ct.tf(1 + 0.3 * d, [1, -0.5])).sample(0.25)
        assert max(abs(ct.feedback(G, result.controller, 1).poles())) < 1


def test_a_delay_in_a_continuous_loop_is_refused():
    inner = ct.ss(-1, 1, 1, 0) * rl.delay(0.3)
    with pytest.raises(rl.PlantError, match="pade"):
        rl.RobustL1BB(
            np.ones((2, 1)) * inner.feedback() * np.ones((1, 2)), 1, 1, blocks=[1], dt=0.1
        ).solve()


def test_equalized_design_claims_nothing_between_continuous_vertices():
    def vertex(pole, gain):
        return ct.ss(pole, [[1, gain]], [[1], [1]], 0)

    poles = rl.EqualizedDesign([vertex(-1, 1), vertex(0.5, 1)], order=1, dt=0.3).solve()
    gains = rl.EqualizedDesign([vertex(0.5, 1), vertex(0.5, 1.3)], order=1, dt=0.3).solve()
    assert poles.covers == ()
    assert "not even its stability is proved" in poles.guarantee
    assert "matrices" in gains.covers


@pytest.mark.parametrize("between", [False, True])
def test_limits_hold_for_the_nominal_loop_beside_the_verdicts(between):
    # The oscillator with a load, and with its control as an error
    B, C = [[0, 0, 0], [-30, 10, 100]], [[1, 0], [0, 0], [1, 0]]
    P = ct.ss(OSCILLATOR.A, B, C, [[0, 0, 0], [0, 0, 1], [0, 0, 0]])
    level = 0.138 if between else 0.125  # between samples, no controller gets below 0.131
    blocks, limit = [1, rl.PerformanceBlock()], rl.PeakGain(0, 1) <= level
    design = rl.RobustL1BB(P, 1, 1, blocks=blocks, subject_to=[limit], dt=0.1)
    result = design.solve(between_samples=between, tol=0.05)
    assert (result.status, result.robust_stability) == ("optimal", "met")
    periods = periods_to_settle(result) + 10
    reached = worst_peak(P, result.controller, 128, periods, rows=[0], cols=[1])
    assert rl.PeakGain(0, 1)(result.closed_loop) <= level * (1 + 1e-7)
    assert reached <= level if between else "PeakGain(0, 1) can reach" in repr(result)
    assert result.gamma == result.specifications[0].achieved
    for found in (result, result.reduce(tol=0.3)):
        report = rl.verify(found)
        assert report
        assert report[f"PeakGain(0, 1) <= {level}"].status == "proved"


@pytest.mark.parametrize("delay", [0, 0.3])
def test_a_physical_model_with_a_margin_and_integral_action(delay):
    k, tau = rl.ureal("k", 1, percent=20), rl.ureal("tau", 2, percent=20)
    G = rl.uss([[-1 / tau]], [[0.3 / tau, k / tau]], [[1], [1]], 0)
    P = G * (np.diag([1.0, 0.0]) + np.diag([0.0, 1.0]) * rl.delay(delay)) if delay else G
    limits = [rl.DiskMargin() >= 0.7, rl.IntegratedError() <= 2]
    result = rl.RobustL1BB(P, 1, 1, subject_to=limits, dt=0.4).solve(tol=0.3)
    assert result.robust_stability == result.robust_performance == "met"
    assert result.margins.disk >= 0.7 * (1 - 1e-6)
    for values in itertools.product((0.8, 1.2), (1.6, 2.4)):
        loop = P.at(k=values[0], tau=values[1]).sample(0.4).lft(result.controller, 1, 1)
        assert rl.l1norm(loop) <= result.robustness.worst_case_gain
        assert abs(ct.dcgain(loop)) < 1e-9
