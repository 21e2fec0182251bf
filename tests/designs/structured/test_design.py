import dataclasses
import itertools
import pickle

import control as ct
import joblib
import numpy as np
import pytest
import scipy.optimize
from reference import long_impulse, plain_l1, radius, random_plant

import robustl1 as rl

DT = 0.5
CIRCLE = np.exp(1j * np.geomspace(1e-4, np.pi, 2000))
IAE = rl.IntegratedError("e", "load")


def regulator(G):
    """A load at the input of a model, and a noisy sensor."""
    G = ct.ss(G)
    B, C = np.hstack([G.B, 0 * G.B, G.B]), np.vstack([G.C, 0 * G.C, G.C])
    names = {"inputs": ["load", "noise", "u"], "outputs": ["e", "effort", "y"]}
    system = ct.ss(G.A, B, C, [[0, 0, 0], [0, 0, 1], [0, 0.01, 0]], G.dt, **names)
    return rl.GeneralizedPlant(system, 1, 1)


G = ct.ss(ct.tf([0.1], [1, -0.9, 0, 0], DT))
LAG = regulator(G)


def pid(kp, ki=0.0, kd=0.0, tf=0.0):
    K = ct.tf(kp, 1, DT)
    K += ct.tf([ki * DT, 0], [1, -1], DT) if ki else 0
    return ct.ss(K + (ct.tf([kd, -kd], [tf + DT, -tf], DT) if kd else 0))


def disk_margin(K, G=G):
    return 1 / np.abs(1 / (1 - G(CIRCLE) * K(CIRCLE)) - 0.5).max()


def area(K, P=LAG):
    return DT * np.abs(long_impulse(P.lft(K, 1, 1))[0, 0].cumsum()).sum()


def tuned(structure, P=LAG, limits=(), **options):
    limits = [rl.DiskMargin() >= 0.8, *limits]
    return rl.StructuredDesign(P, structure=structure, minimize=IAE, subject_to=limits).solve(
        **options
    )


@pytest.fixture(scope="module")
def pi():
    return tuned(rl.PID("pi"))


def test_a_pi_is_the_best_of_a_plain_search_and_has_the_stated_form(pi):
    K = pid(**pi.parameters)
    assert pi.controller(CIRCLE[::100]) == pytest.approx(K(CIRCLE[::100]))
    assert pi.controller.A == 1 and pi.gamma == pytest.approx(area(K), rel=1e-5)
    assert disk_margin(K) >= 0.8 and rl.verify(pi)

    def cost(gains):
        K = pid(*gains)
        safe = radius(LAG.lft(K, 1, 1)) < 0.995 and disk_margin(K) >= 0.8
        return area(K) if safe else np.inf

    plain = scipy.optimize.minimize(cost, [-1.5, -0.4], method="Nelder-Mead", tol=1e-3)
    assert pi.gamma <= 1.003 * plain.fun


def test_the_bound_is_that_of_all_controllers_and_richer_structures_come_closer(pi):
    optimum = rl.L1Design(LAG, minimize=IAE, subject_to=rl.DiskMargin() >= 0.8).solve()
    assert (pi.status, pi.bound_scope) == ("feasible", "all")
    assert 0.98 * optimum.gamma <= pi.lower_bound <= optimum.gamma
    full, free = tuned(rl.PID("pid")), tuned(rl.FixedOrder(3), restarts=2)
    assert optimum.lower_bound < free.gamma < full.gamma < pi.gamma
    assert full.gamma == pytest.approx(area(pid(**full.parameters)), rel=1e-5)
    assert free.controller.nstates == 3 and 1 in free.controller.poles() and rl.verify(free)
    assert "kp = " in repr(pi) and "u = K y" in repr(pi)


def test_bounds_on_gains_hold_and_bind(pi):
    least = 0.6 * pi.parameters["kp"]
    result = tuned(rl.PID("pid", kp=(least, 0), kd=(-0.2, None), tf=0.3))
    assert (result.parameters["kp"], result.parameters["tf"]) == (pytest.approx(least), 0.3)
    assert result.parameters["kd"] >= -0.2


@pytest.mark.parametrize("d22", [False, True])
def test_a_static_gain_is_the_best_of_a_grid_in_any_units(d22):
    P = random_plant(4, nmeas=2, ncon=2, pole_radius=1.1, d22=d22)

    def cost(gains):
        loop = P.lft(ct.ss([], [], [], np.diag(gains), 1), 2, 2)
        return plain_l1(loop) if radius(loop) < 0.99 else np.inf

    best = min(map(cost, itertools.product(np.linspace(-1.5, 1.5, 21), repeat=2)))
    for units in np.ones(2), np.array([1e5, 1e-4]):
        scaled = np.diag([1, 1, *units]) * P * np.diag([1, 1, *units])
        result = rl.StructuredDesign(scaled, 2, 2, structure=rl.StaticGain(np.eye(2))).solve()
        K = result.parameters["K"]
        assert K[0, 1] == K[1, 0] == 0 and result.gamma <= 1.002 * best < np.inf
        assert result.gamma == pytest.approx(cost(np.diag(K) * units**2), rel=1e-6)


def test_a_narrow_stabilizing_range_is_found():
    P = ct.ss([[2.9, -1.95], [1, 0]], [[1, 1], [0, 0]], [[1, 0], [1, -0.45]], 0, 1)
    stable = [
        k for k in np.linspace(-6, 0, 601) if radius(P.lft(ct.ss([], [], [], k, 1), 1, 1)) < 1
    ]
    result = rl.StructuredDesign(P, 1, 1, structure=rl.PID("p")).solve()
    assert stable[0] - 0.01 < result.parameters["kp"] < stable[-1] + 0.01


def test_a_decentralized_list_has_one_block_a_loop():
    B = np.array([[0.1, 0.02], [0.03, 0.2]])
    P = ct.ss(np.diag([0.9, 0.8]), np.hstack([B, B]), np.vstack([np.eye(2)] * 2), 0, DT)
    blocks, limits = [rl.PID("pi"), rl.FixedOrder(2)], [rl.DiskMargin() >= 1]
    design = rl.StructuredDesign(
        P, 2, 2, structure=blocks, minimize=rl.IntegratedError(), subject_to=limits
    )
    result = design.solve(restarts=3)
    K, gains = result.controller(0.3j), result.parameters
    assert K[0, 1] == K[1, 0] == 0 and result.controller.nstates == 3 and rl.verify(result)
    assert K[0, 0] == pytest.approx(pid(gains["kp[0]"], gains["ki[0]"])(0.3j))
    assert K[1, 1] == pytest.approx(ct.ss(*(gains[f"{m}[1]"] for m in "ABCD"), DT)(0.3j))
    assert design.solve(initial=result.controller, restarts=0).gamma <= result.gamma * (1 + 1e-9)


@pytest.mark.parametrize(
    "gain",
    [
        rl.H2Gain("effort"),
        rl.HinfGain("effort", band=(1, 5)),
        rl.InitialStateGain("effort"),
        rl.PeakGain("effort", norms=(2, 2)),
    ],
)
def test_every_kind_of_limit_holds_and_binds(gain):
    def solve(*limits):
        goal = rl.PeakGain("e")
        design = rl.StructuredDesign(LAG, structure=rl.PID("pd"), minimize=goal, subject_to=limits)
        return design.solve(restarts=3, tol=0.1, time_limit=15)

    limit = 0.8 * gain(solve())
    assert 0.98 * limit <= gain(solve(gain <= limit)) <= limit * (1 + 1e-7)


def test_an_envelope_and_a_delay_margin_hold():
    envelope = rl.Envelope("step", -0.001, 1, "e", "load")
    result = tuned(rl.PID("pi"), limits=[envelope, rl.DelayMargin() >= 3])
    assert long_impulse(result.closed_loop)[0, 0].cumsum().min() >= -0.001 - 1e-7
    assert result.margins.delay >= 3


def test_several_plants_share_the_worst_objective_and_every_limit():
    models = [G, 1.5 * G, ct.ss(ct.tf([0.1], [1, -0.9, 0, 0, 0], DT))]
    plants = list(map(regulator, models))
    result = tuned(rl.PID("pi"), plants)
    K = result.controller
    assert result.plant_gammas == pytest.approx([area(K, P) for P in plants], rel=1e-5)
    assert result.gamma == max(result.plant_gammas) and "3; the worst is P[" in repr(result)
    least = min(disk_margin(K, model) for model in models)
    assert 0.8 <= result.specifications[1].achieved == pytest.approx(least, rel=1e-3)
    assert rl.verify(result) and len(rl.verify(result).claims) == 8
    alone = tuned(rl.PID("pi")).controller
    assert not rl.verify(dataclasses.replace(result, controller=alone, gamma=10.0))


def test_an_uncertain_model_gets_its_worst_values():
    k, delay = rl.ureal("k", 1, percent=30), rl.delay(rl.ureal("theta", 1, range=(0.8, 1.4)))
    model = k * delay / ct.tf([5, 1], 1)
    P = rl.uss([[model, model], [model, model]], inputs=["load", "u"], outputs=["e", "y"])
    limits = [rl.DiskMargin() >= 0.8]
    design = rl.StructuredDesign(
        P, 1, 1, structure=rl.PID("pi"), minimize=IAE, subject_to=limits, dt=DT
    )
    result = design.solve(restarts=3)
    assert {"k": 1.3, "theta": 1.4} in result.plant_values and "no proof" in repr(result)
    for values in itertools.product([0.7, 1, 1.3], [0.8, 1.1, 1.4]):
        plant = P.at(dict(zip(("k", "theta"), values, strict=True))).sample(DT)
        assert area(result.controller, plant) <= 1.005 * result.gamma
        assert disk_margin(result.controller, plant[1, 1]) >= 0.8


def test_a_range_that_no_gain_stabilizes_is_refused_with_its_values():
    P = rl.uss(rl.ureal("a", 1, range=(-0.5, 2)), [[1, 1]], [[1], [1]], 0, True)
    with pytest.raises(rl.SolverError, match=r"stabilizes all of .*a = 2"):
        rl.StructuredDesign(P, 1, 1, structure=rl.PID("p")).solve(restarts=1)


def test_impossible_limits_are_told_from_those_that_the_structure_misses(pi):
    with pytest.raises(rl.InfeasibleError, match="No structure helps") as caught:
        tuned(rl.PID("pi"), limits=[rl.PeakGain("e") <= 0.1])
    assert caught.value.proved
    with pytest.raises(rl.SolverError, match=r"only not met\. Other controllers do keep them"):
        tuned(rl.PID("pi"), limits=[(pi.lower_bound + pi.gamma) / 2 >= IAE], restarts=2)


def test_the_result_is_never_worse_than_the_start(pi, ticking_clock):
    start = pid(-1.0, -0.3)
    result = tuned(rl.PID("pid"), initial=start, time_limit=1e-3)
    assert result.gamma <= area(start) * (1 + 1e-6) and result.status == "time_limit"
    assert "initial controller reaches" in repr(result) and result.plot().axes.size == 2


def test_an_unstable_start_is_only_a_start(pi):
    result = tuned(rl.PID("pi"), initial=pid(-30, -1))
    assert "does not stabilize" in repr(result) and result.gamma < 1.003 * pi.gamma


def test_a_seed_gives_one_result_for_any_number_of_workers():
    alone = tuned(rl.PID("pid"), seed=3, restarts=3)
    with joblib.parallel_config("threading"):
        assert tuned(rl.PID("pid"), seed=3, restarts=3, n_jobs=2).parameters == alone.parameters


def test_the_restarts_run_on_dask(pi):
    distributed = pytest.importorskip("distributed")
    client = distributed.Client(processes=False, n_workers=2, dashboard_address=None)
    with client, joblib.parallel_config("dask"):
        assert tuned(rl.PID("pi"), n_jobs=2).parameters == pytest.approx(pi.parameters)


def test_it_is_saved_and_pickled_with_its_gains(pi, tmp_path):
    rl.savemat(tmp_path / "pi.mat", {"result": pi})
    for copy in rl.loadmat(tmp_path / "pi.mat")["result"], pickle.loads(pickle.dumps(pi)):
        assert copy.parameters == pi.parameters and rl.verify(copy)


def test_a_sampled_plant_reports_the_peak_between_samples():
    P = ct.ss([[0, 1], [-100, -1]], [[0, 0], [100, 100]], [[1, 0], [1, 0]], 0)
    result = rl.StructuredDesign(P, 1, 1, structure=rl.PID("pd"), dt=0.05).solve(restarts=3)
    assert result.between_samples >= result.gamma and rl.verify(result)


def test_reduce_finds_a_static_gain_that_truncation_misses():
    P = random_plant(16, n=3, ncon=2, pole_radius=1.6)
    static = rl.StructuredDesign(P, 1, 2, structure=rl.StaticGain()).solve()
    assert rl.L1Design(P, 1, 2).solve(tol=0.05).reduce(order=0).gamma <= 1.01 * static.gamma


def test_a_high_equalized_level_points_here():
    P = rl.examples.third_order()
    high, low = (repr(rl.EqualizedDesign(P, order=order).solve()) for order in (1, 4))
    assert "StructuredDesign" in high and "StructuredDesign" not in low


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: rl.PID("pdi"), rl.OptionError, "terms"),
        (lambda: rl.PID("pi", kd=1), rl.OptionError, "has no kd"),
        (lambda: rl.PID("pid", tf=(-1, 1)), rl.OptionError, "0 <= lower"),
        (lambda: rl.PID("pi", kp=(2, 1)), rl.OptionError, "kp must"),
        (lambda: rl.StaticGain([[0, 2]]), rl.OptionError, "pattern"),
        (lambda: rl.StaticGain([[1, 1]], bounds=([0, 0, 0], 1)), rl.OptionError, "bounds"),
        (lambda: rl.FixedOrder(-1), rl.OptionError, "order"),
        (lambda: tuned("pi"), rl.OptionError, "structure must"),
        (lambda: tuned([rl.PID()] * 2), rl.OptionError, "2 control"),
        (lambda: tuned(rl.PID("pd")), rl.OptionError, "integral action"),
        (lambda: tuned(rl.FixedOrder(0)), rl.OptionError, "integral action"),
        (lambda: tuned(rl.PID("pi"), []), rl.PlantError, "empty"),
        (lambda: tuned(rl.PID("pi"), [LAG, rl.augw(G, 1)]), rl.PlantError, "same channels"),
        (lambda: tuned(rl.PID("pi"), initial=pid(-1, -1, -1)), rl.PlantError, "not of the struct"),
        (lambda: tuned(rl.PID("pi"), restarts=0), rl.OptionError, "restarts"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_margins_of_several_plants_are_the_least_of_theirs():
    plants = [ct.ss(0.9, [[1, b]], [[1], [1]], 0, True) for b in (0.3, 1.0)]
    result = rl.StructuredDesign(plants, 1, 1, structure=rl.PID("p")).solve()
    assert np.argmax(result.plant_gammas) == 0
    # With the larger gain, the pole 0.9 + g kp leaves the circle at -1.
    assert result.margins.gain[1] == pytest.approx(-1.9 / result.parameters["kp"], rel=1e-5)
    assert result.margins.disk == min(rl.margins(P, result.controller).disk for P in plants)
