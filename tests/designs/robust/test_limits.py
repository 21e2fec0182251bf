"""RobustL1BB with subject_to."""

import math
import pickle

import control as ct
import numpy as np
import pytest
from reference import long_impulse, random_plant

import robustl1 as rl
from robustl1.matlab import robustl1syn

G = ct.tf([0.5], [1, -0.7], 0.1)
P, BLOCKS = rl.uncertain_plant(G, ct.tf([0.3, -0.1], [1, -0.8], 0.1), 0.1, at_input=0.3)
PATIENT = {"time_limit": math.inf, "tol": 0.03}


def limited(limits, **options):
    return rl.RobustL1BB(P, blocks=BLOCKS, subject_to=limits).solve(**PATIENT | options)


def plain_radius(result):
    norms = abs(long_impulse(result.plant.lft(result.controller))).sum(axis=2)
    return max(max(abs(np.linalg.eigvals(norms[[0, row]]))) for row in (1, 2))


@pytest.fixture(scope="module")
def free():
    return limited([], tol=1e-3)


@pytest.fixture(scope="module")
def gentle():
    return limited([rl.PeakGain("z2") <= 0.08, rl.HinfGain("z1", "w") <= 5])


@pytest.mark.parametrize(
    "gain",
    [
        rl.PeakGain("z2", "w"),
        rl.PeakGain("z2", norms=(2, math.inf)),
        rl.H2Gain("z2") + 0.5 * rl.PeakGain("z2"),
        rl.HinfGain("z2"),
        rl.InitialStateGain("z2", states=[0, 1]),
    ],
    ids=repr,
)
def test_a_gain_is_kept_at_a_price(free, gain):
    limit = 0.5 * gain(free.closed_loop)
    result = limited(gain <= limit)
    assert (result.status, result.bound_scope) == ("optimal", "all")
    assert 0.9 * limit < gain(result.closed_loop) <= limit * (1 + 1e-6)
    assert result.gamma == pytest.approx(plain_radius(result)) and result.gamma > free.gamma


def test_an_envelope():
    result = limited(rl.Envelope("step", -0.03, 0.03, "z2", "w"))
    steps = long_impulse(result.closed_loop)[2, 1].cumsum()
    assert result.status == "optimal" and 0.027 < abs(steps).max() <= 0.03 * (1 + 1e-6)


def test_margins_add_no_channels(free):
    result = limited([rl.DiskMargin() >= 1.1 * free.margins.disk, rl.DelayMargin() >= 0.1])
    assert result.status == "optimal" and result.closed_loop.D.shape == (3, 2)
    S = ct.feedback(1, G * result.controller)(np.exp(1j * np.linspace(0, np.pi, 500)))
    assert 1 / abs(S - 0.5).max() >= 1.1 * free.margins.disk and result.margins.delay >= 0.1
    assert result.gamma == pytest.approx(plain_radius(result))


def test_an_integrated_error_gives_an_integrator_that_reduce_keeps():
    result = limited(rl.IntegratedError("z1", "w") <= 0.2)
    for each in (result, result.reduce(order=2)):
        assert abs(each.controller.poles() - 1).min() < 1e-9
        assert 0.1 * abs(long_impulse(each.closed_loop)[1, 1].cumsum()).sum() <= 0.2 * (1 + 1e-6)
        assert each.gamma == pytest.approx(plain_radius(each))
    assert result.status == "optimal"


def test_no_fixed_scaling_beats_the_bound():
    plant, limit = random_plant(0, nz=3, nw=3, pole_radius=0.5), rl.PeakGain(0, 0)
    open_loop = rl.RobustL1BB(plant, 1, 1, blocks=[1, 1, 1]).solve().closed_loop
    most = 0.9 * limit(open_loop)
    result = rl.RobustL1BB(plant, 1, 1, blocks=[1, 1, 1], subject_to=limit <= most).solve(**PATIENT)
    assert result.status == "optimal"
    rng = np.random.default_rng(0)
    for spread in (0.0, 0.1, 0.5):
        # No scaling changes a diagonal entry, so the limit reads the same on the scaled plant.
        d = np.append(result.scalings * 10 ** rng.normal(0, spread, 3), 1)
        scaled = ct.ss(plant.A, plant.B * d, plant.C / d[:, None], plant.D * d / d[:, None], 1)
        program = rl.L1Design(scaled, 1, 1, subject_to=limit <= most).solve(taps=15, horizon=60)
        assert program.info.program_value >= result.lower_bound
        assert spread or program.info.program_value <= 1.001 * result.gamma


def test_one_block_is_the_nominal_problem():
    plant, limit = rl.examples.multiblock(), rl.PeakGain("e2") <= 20
    nominal = rl.L1Design(plant, subject_to=limit).solve()
    robust = robustl1syn(plant, 1, 1, [2], subject_to=limit)
    assert robust.status == "optimal"
    assert max(nominal.lower_bound, robust.lower_bound) <= min(nominal.gamma, robust.gamma)


def test_the_result_shows_and_keeps_its_limits(gentle, free, tmp_path):
    goal, effort, idle = gentle.specifications
    assert (goal.name, goal.achieved) == ("spectral radius", gentle.gamma)
    assert effort.achieved == pytest.approx(abs(long_impulse(gentle.closed_loop)[2]).sum())
    assert (effort.limit, effort.met, idle.met) == (0.08, True, True)
    assert "PeakGain('z2')" in repr(gentle) and "specification" not in repr(free)
    assert gentle.plot("specifications").axes.size == 2

    small = pickle.loads(pickle.dumps(gentle)).reduce(order=1)
    assert abs(long_impulse(small.closed_loop)[2]).sum() <= 0.08 * (1 + 1e-6)
    assert small.specifications[0].achieved == small.gamma == pytest.approx(plain_radius(small))

    rl.savemat(tmp_path / "design.mat", {"design": gentle})
    loaded = rl.loadmat(tmp_path / "design.mat")["design"]
    assert repr(loaded) == repr(gentle)
    for each in (gentle, loaded):
        report = rl.verify(each)
        assert report and "PeakGain('z2') <= 0.08" in repr(report)


def test_the_other_methods(gentle):
    limit = rl.PeakGain("z2") <= 0.08
    worst, local = (limited(limit, method=method) for method in ("worst_case", "dk"))
    assert (worst.status, local.status) == ("optimal", "feasible")
    assert worst.lower_bound <= gentle.robustness.worst_case_gain
    assert worst.specifications[0].achieved == worst.gamma == worst.robustness.worst_case_gain
    assert gentle.lower_bound <= local.gamma and local.lower_bound == 0
    assert max(each.specifications[1].achieved for each in (worst, local)) <= 0.08 * (1 + 1e-6)


def test_a_q_bound_holds_beside_the_limits():
    alone, both = (limited(limits, q_bound=0.3) for limits in ([], rl.PeakGain() <= 50))
    assert (both.status, both.bound_scope, both.info.q_bound) == ("optimal", "q_bound", 0.3)
    assert max(alone.lower_bound, both.lower_bound) <= min(alone.gamma, both.gamma)
    assert abs(long_impulse(ct.feedback(both.controller, P[3, 2], sign=1))).sum() <= 0.3 + 1e-6
    assert len(both.specifications) == 2


def test_a_conflict_is_named():
    with pytest.raises(rl.InfeasibleError, match=r"PeakGain\('z1', 'w'\) <= 0.5 and PeakGain"):
        limited([rl.PeakGain("z1", "w") <= 0.5, rl.PeakGain("z2", "w") <= 0.01])


def test_impossible_means_within_the_limits():
    # Doing nothing is robustly stable, but so small an error takes a large T.
    plant, blocks = rl.uncertain_plant(G, ct.tf([0.2, 0], [1, -0.8], 0.1), at_input=2.0)
    design = rl.RobustL1BB(plant, blocks=blocks, subject_to=rl.PeakGain("z1", "w") <= 0.3)
    assert rl.RobustL1BB(plant, blocks=blocks).solve().robust_stability == "met"
    result = design.solve(**PATIENT)
    assert result.robust_stability == "impossible"
    assert "impossible for any controller within subject_to" in repr(result)
    with pytest.raises(rl.InfeasibleError, match="within subject_to"):
        design.solve(method="worst_case", **PATIENT)


def test_a_sufficient_condition_proves_nothing_impossible():
    plant, blocks = rl.uncertain_plant(G, 3.0, at_input=0.1)
    result = rl.RobustL1BB(plant, blocks=blocks, subject_to=rl.DelayMargin() >= 0.1).solve(tol=0.1)
    assert result.lower_bound > 1 and result.robust_performance == "undecided"


def test_limits_count_the_channels_of_a_model():
    a = rl.ureal("a", 0.7, percent=5)
    model = rl.uss([[a]], [[0.1, 0.5]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]], 0.1)
    result = rl.RobustL1BB(model, 1, 1, subject_to=rl.PeakGain(1) <= 0.05).solve(**PATIENT)
    effort = abs(long_impulse(model.nominal.lft(result.controller, 1, 1))[1]).sum()
    assert result.specifications[1].achieved == pytest.approx(effort) and 0.045 < effort <= 0.0501


@pytest.mark.parametrize(
    "options", [{"taps": 5}, {"horizon": 9}, {"solver": "highs"}, {"method": "mccormick"}]
)
def test_the_papers_programs_take_no_limits(options):
    with pytest.raises(rl.OptionError, match=f"{next(iter(options))}.* with subject_to"):
        limited(rl.PeakGain() <= 50, **options)


def test_bad_limits():
    with pytest.raises(rl.OptionError, match="subject_to"):
        limited([rl.PeakGain()])
    with pytest.raises(rl.PlantError, match="unknown channel"):
        limited(rl.PeakGain("speed") <= 1)


def test_reduce_keeps_robust_stability_or_says_that_it_is_lost():
    P = rl.examples.dk_stall_2()
    best = rl.RobustL1BB(P, blocks=[1, 1]).solve()
    scale = np.diag([0.99 / best.gamma] * 2 + [1.0] * P.ncon)
    result = rl.RobustL1BB(
        ct.ss(P.A, P.B @ scale, P.C, P.D @ scale, P.dt), P.nmeas, P.ncon, blocks=[1, 1]
    ).solve()
    assert result.robust_stability == result.reduce(tol=10).robust_stability == "met"
    static = result.reduce(order=0)
    assert static.robust_stability != "met" and "is no longer met" in repr(static)
