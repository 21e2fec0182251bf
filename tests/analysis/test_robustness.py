import itertools
import pickle

import control as ct
import numpy as np
import pytest
from reference import long_impulse, plain_impulse, random_plant

import robustl1 as rl

MIXED = [rl.DynamicBlock(2, 1), rl.DynamicBlock(1, 2), rl.PerformanceBlock(2, 2)]
Z, W = [[0], [1, 2], [3, 4]], [[0, 1], [2], [3, 4]]


def random_loop(seed, margin):
    """A loop for MIXED with the given stability margin."""
    loop = random_plant(seed, nz=4, nw=4, pole_radius=0.6, d22=True)
    factor = rl.robustness(loop, MIXED).stability_margin / margin
    return ct.ss(loop.A, loop.B, factor * loop.C, factor * loop.D, 1)


def listed_radius(norms, z, w):
    R = np.stack([norms[:, cols].sum(axis=1) for cols in w], axis=1)
    return max(max(abs(np.linalg.eigvals(R[list(rows)]))) for rows in itertools.product(*z))


@pytest.mark.parametrize("seed", range(5))
def test_radius_is_the_largest_over_all_choices_of_rows(seed):
    loop = random_loop(seed, 1.5)
    norms = abs(long_impulse(loop)).sum(axis=2)
    report = rl.robustness(loop, MIXED)
    assert report.channel_norms == pytest.approx(norms, rel=1e-8)
    assert report.spectral_radius == pytest.approx(listed_radius(norms, Z, W), rel=1e-7)
    assert 1 / report.stability_margin == pytest.approx(listed_radius(norms, Z[:2], W[:2]))
    assert max(abs(np.linalg.eigvals(report.block_norms))) == pytest.approx(report.spectral_radius)
    d = report.scalings
    scaled = norms * np.repeat(d, [2, 1, 2]) / np.repeat(d, [1, 2, 2])[:, None]
    assert scaled.sum(axis=1).max() == pytest.approx(report.spectral_radius)


def test_sparse_and_badly_scaled_matrices():
    rng = np.random.default_rng(0)
    for _ in range(150):
        norms = rng.random((5, 5)).round(1) * (rng.random((5, 5)) < rng.uniform(0.1, 0.7))
        d = 10 ** rng.uniform(-6, 6, 3)
        skewed = norms * np.repeat(d, [2, 1, 2]) / np.repeat(d, [1, 2, 2])[:, None]
        report = rl.robustness(skewed, MIXED)
        expected = listed_radius(norms, Z, W)
        assert expected - 1e-12 <= report.spectral_radius <= expected * (1 + 1e-6) + 1e-8
        assert np.all(report.scalings > 0) and np.all(np.isfinite(report.scalings))


def test_a_full_block_is_judged_by_its_rows():
    # Block norms would give [[0.9, 0.9], [0.5, 0]], whose radius is 1.26.
    report = rl.robustness([[0.9, 0], [0, 0.9], [0.5, 0]], [rl.DynamicBlock(1, 2), 1])
    assert report.spectral_radius == pytest.approx(0.9)


def test_a_triangular_loop_has_the_radius_of_its_diagonal():
    lag = ct.tf([0.25], [1, -0.5], True)
    loop = ct.combine_tf([[lag, 100 * lag, lag], [0, lag, 100 * lag], [0, 0, lag]])
    A, B, C = np.eye(3) / 2, np.triu(np.full((3, 3), 25.0), 1) + np.eye(3) / 4, np.eye(3)
    assert rl.robustness(ct.ss(A, B, C, 0, True), [1, 1, 1]).spectral_radius == pytest.approx(0.5)
    assert rl.robustness(loop, [1, 1, 1]).spectral_radius == pytest.approx(0.5, rel=2e-3)


def test_worst_case_gain_in_closed_form_and_in_continuous_time():
    lag = ct.ss(-2, 2, 1, 0)
    loop = np.array([[0.5, 1.0], [0.2, 0.1]]) * ct.append(lag, lag)
    report = rl.robustness(loop, [1, rl.PerformanceBlock()])
    assert report.worst_case_gain == pytest.approx(0.1 + 0.2 * 1.0 / (1 - 0.5), rel=1e-5)
    assert report.nominal_gain == pytest.approx(0.1, rel=1e-5)
    with pytest.raises(rl.PlantError, match="continuous"):
        report.perturbation()


def peak_under_random_perturbation(loop, rng, steps=150):
    """Each block plays back a random past sample of a random one of its inputs."""
    x, history, peak = np.zeros(loop.nstates), [np.zeros(5)], 0.0
    for _ in range(steps):
        w = rng.choice([-1.0, 1.0], 5)
        for rows, cols in zip(Z[:2], W[:2], strict=True):
            past = np.array(history)[:, rows]
            w[cols] *= abs(past).max() if rng.random() < 0.7 else rng.choice(past.ravel())
        history.append(loop.C @ x + loop.D @ w)
        x = loop.A @ x + loop.B @ w
        peak = max(peak, abs(history[-1][Z[2]]).max())
    return peak


@pytest.mark.parametrize("seed", range(4))
def test_no_perturbation_exceeds_the_worst_case_gain_and_one_reaches_it(seed):
    loop = random_loop(seed, 1.6)
    report = rl.robustness(loop, MIXED)
    peak = peak_under_random_perturbation(loop, np.random.default_rng(seed))
    assert 0.3 * report.worst_case_gain < peak <= report.worst_case_gain
    delta = report.perturbation()
    run = delta.simulate(30)
    z = ct.forced_response(loop, run.time, run.inputs).outputs
    assert not delta.destabilizing and abs(run.inputs[3:]).max() == 1
    assert run.inputs[:3] == pytest.approx(delta(z)[:3])
    assert 0.9999 * report.worst_case_gain < abs(z[3:]).max() <= report.worst_case_gain


@pytest.mark.parametrize(("seed", "margin"), [(0, 0.5), (1, 0.8), (2, 0.9), (3, 0.97)])
def test_the_destabilizing_perturbation_is_admissible_and_diverges(seed, margin):
    loop = random_loop(seed, margin)
    report = rl.robustness(loop, MIXED)
    assert not report.robustly_stable and report.worst_case_gain == np.inf
    delta = pickle.loads(pickle.dumps(report)).perturbation()
    run = delta.simulate(int(10 / (1 - margin)))
    z = ct.forced_response(loop, run.time, run.inputs).outputs
    assert abs(z).max() > 1e3 * abs(z[:, : delta.period]).max()
    assert run.inputs[:, delta.period :] == pytest.approx(delta(z)[:, delta.period :])
    for rows, cols in zip(Z[:2], W[:2], strict=True):
        seen = np.maximum.accumulate(abs(z[rows]).max(axis=0))
        assert np.all(abs(delta(z)[cols, 1:]) <= seen[:-1])


def test_real_parameters_are_covered_conservatively():
    report = rl.robustness([[0.9, 0.9], [-0.9, -0.9]], [rl.RealParameter(repeat=2)])
    assert report.spectral_radius == pytest.approx(1.8) and len(report.scalings) == 2
    assert not report.exact
    assert "conservatively" in repr(report) and "not proved" in repr(report)


def test_loops_without_an_answer():
    unstable = rl.robustness(ct.tf([1], [1, -2], True), [1])
    assert (unstable.spectral_radius, unstable.stability_margin) == (np.inf, 0)
    with pytest.raises(rl.PlantError, match="unstable"):
        unstable.perturbation()
    with pytest.raises(rl.OptionError, match="margin is 2"):
        rl.robustness(0.5, [1]).perturbation()
    assert rl.robustness(np.zeros((2, 2)), [1, 1]).stability_margin == np.inf
    with pytest.raises(rl.PlantError, match=r"cover 2 .* has 3"):
        rl.robustness(np.eye(3), [1, 1])
    with pytest.raises(rl.OptionError, match="2 PerformanceBlocks"):
        rl.robustness(np.eye(2), [rl.PerformanceBlock()] * 2)


def test_uncertain_plant_closes_to_the_perturbed_model():
    rng = np.random.default_rng(0)
    G = random_plant(0, nz=1, nw=2, d22=True)
    lag = ct.tf([0.3, 0.1], [1, -0.4], 1)
    P, blocks = rl.uncertain_plant(G, lag, 0.1, 2, at_input=lag, additive=0.2, at_output=[0.1, 0.3])
    full = rl.DynamicBlock
    assert blocks == [full(3, 3), full(2, 3), full(2, 2), rl.PerformanceBlock(2, 7)]
    Di, Da, Do = (rng.standard_normal(shape) for shape in [(3, 3), (2, 3), (2, 2)])
    delta = np.zeros((7, 8))
    delta[:3, :3], delta[3:5, 3:6], delta[5:, 6:] = Di, Da, Do
    z = np.exp(0.7j)
    M = P(z)
    closed = M[8:, 7:] + M[8:, :7] @ delta @ np.linalg.solve(
        np.eye(8) - M[:8, :7] @ delta, M[:8, 7:]
    )
    true = (np.eye(2) + Do @ np.diag([0.1, 0.3])) @ (G(z) + 0.2 * Da) @ (np.eye(3) + Di * lag(z))
    y = np.hstack([np.eye(2), -true])
    expected = np.vstack([lag(z) * y, 0.1 * np.eye(3, 5, k=2), 2 * (np.eye(2, 5) - y), y])
    assert closed == pytest.approx(expected)


def test_uncertain_plant_options():
    G = random_plant(0, nz=1, nw=1)
    P, blocks = rl.uncertain_plant(G, at_input=0.1, additive=0.1, diagonal=True)
    assert blocks == [rl.DynamicBlock()] * 2 + [rl.DynamicBlock(2, 2)]
    assert (P.ninputs, P.noutputs, P.nstates) == (6, 6, 3)
    assert plain_impulse(P, 5)[4:, 4:] == pytest.approx(-plain_impulse(G, 5))
    with pytest.raises(rl.PlantError, match="nothing is uncertain"):
        rl.uncertain_plant(G, 1)
    with pytest.raises(rl.PlantError, match="at_input has 3 input"):
        rl.uncertain_plant(G, at_input=[1, 2, 3])
    with pytest.raises(rl.PlantError, match="square"):
        rl.uncertain_plant(G, at_output=[[1, 2]], diagonal=True)


@pytest.mark.parametrize(("decay", "frequency"), [(1, 3), (1e3, 3e3), (1e-3, 1e-3)])
def test_a_continuous_margin_is_accurate_to_seven_digits(decay, frequency):
    A = [[-decay, frequency], [-frequency, -decay]]
    norm = frequency / (decay**2 + frequency**2) / np.tanh(np.pi * decay / (2 * frequency))
    report = rl.robustness(ct.ss(A, [[0], [1]], [[1, 0]], 0), [rl.DynamicBlock(1, 1)])
    assert 1 - 1.1e-7 <= report.stability_margin * norm <= 1
