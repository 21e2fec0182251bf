import itertools
import pickle
import re

import control as ct
import machines
import numpy as np
import pytest

import robustl1 as rl

s = ct.tf("s")


def scalar_plant(a, b=1):
    return rl.uss(a, [[1, b]], [[1], [1]], 0, True, inputs=["load", "u"], outputs=["e", "y"])


def test_the_worst_corner_and_its_gain():
    P = scalar_plant(rl.ureal("a", 0.9, range=(0.8, 1.1)), rl.ureal("b", 1, percent=20))
    found = rl.worst_case(P, -0.5, seed=0)
    assert found.values == pytest.approx({"a": 1.1, "b": 0.8})
    assert (found.gain, found.nominal_gain) == pytest.approx((1 / 0.3, 1 / 0.6), rel=1e-5)
    assert found.robustly_stable and found.gain <= found.bound * (1 + 1e-5)
    assert rl.l1norm(found.closed_loop) == pytest.approx(found.gain, rel=1e-5)
    assert "a = 1.1, b = 0.8" in repr(found) == repr(pickle.loads(pickle.dumps(found)))
    assert [panel.get_xlabel() for panel in found.plot().axes.flat] == ["a", "b"]


def test_a_worst_case_inside_the_ranges():
    a, b = rl.ureal("a", 0.9, range=(0, 1)), rl.ureal("b", 0, range=(-1, 1))
    found = rl.worst_case(scalar_plant(0.8 - (a - 0.37) ** 2 - 0.2 * (b - 0.41) ** 2), 0, seed=0)
    assert found.values == pytest.approx({"a": 0.37, "b": 0.41}, abs=5e-3)
    assert found.gain == pytest.approx(5, rel=1e-4) and found.bound >= 5


def test_a_narrow_instability_that_the_gain_does_not_show():
    a = rl.ureal("a", 0.9, range=(0, 1))
    P = rl.uss(
        [[1.00001 - (a - 0.37) ** 2, 0], [0, a / 2]], [[0, 1], [1, 0]], [[0, 1], [1, 0]], 0, True
    )
    found = rl.worst_case(P, 0, seed=0)
    assert not found.stable and not found.robustly_stable and found.gain == found.bound == np.inf
    assert found.onset["a"] == pytest.approx(0.37 + 1e-5**0.5, abs=1e-4)
    assert max(abs(found.closed_loop.poles())) > 1


def test_the_sampled_data_loop_fails_where_the_held_model_would_not():
    k = rl.ureal("k", 100, percent=30)
    held = ct.ss([[0, 1], [-100, -1]], [[0, 0], [-30, 100]], [[1, 0], [1, 0]], 0).sample(0.05)
    result = rl.RobustL1BB(held, 1, 1, blocks=[rl.RealParameter()]).solve()
    assert result.robust_stability == "met"
    found = rl.worst_case(rl.uss([[0, 1], [-k, -1]], [0, 100], [1, 0], 0), result, seed=0)
    assert not found.stable and not found.robustly_stable and found.gain is None
    for values, unstable in (
        (found.values, True),
        ({"k": 100 + 0.98 * (found.onset["k"] - 100)}, False),
    ):
        G = ct.ss([[0, 1], [-values["k"], -1]], [[0], [100]], [[1, 0]], 0).sample(0.05)
        assert (max(abs(ct.feedback(G, result.controller, 1).poles())) > 1) == unstable
    assert found.plot().axes[0, 0].get_ylabel() == "Largest pole modulus"


def test_the_peak_between_samples_is_searched_on_request():
    P = rl.uss(
        [[0, 1], [-rl.ureal("k", 100, percent=2), -4]], [[0, 0], [100, 100]], [[1, 0], [1, 0]], 0
    )
    K = ct.tf([-1, 1], [1, 0], 0.1)
    sampled, found = (rl.worst_case(P, K, between_samples=flag, seed=0) for flag in (False, True))
    # A lower bound from a finely stepped loop, in which the controller acts at every 20th step
    G, x, u, last, response = found.plant.sample(0.005), np.zeros((2, 20)), 0, 0, []
    for step in range(1600):
        if step % 20 == 0:
            u, last = last - x[0], x[0]
        response.append(x[0])
        x = G.A @ x + np.outer(G.B[:, 0], np.arange(20) == step) + np.outer(G.B[:, 1], u)
    peak = np.abs(response).reshape(-1, 20, 20).sum(axis=(0, 2)).max()
    assert sampled.gain < found.gain <= found.bound
    assert found.gain == pytest.approx(peak, rel=0.01)


def test_an_uncertain_delay_under_sampled_control():
    G = rl.ureal("k", 1, percent=10) * rl.delay(rl.ureal("theta", 3, range=(3, 3.5))) / (10 * s + 1)
    P, K = rl.uss([[G, G], [G, G]]), ct.tf([-1.6, 1.52], [1, -1], 0.5)
    found = rl.worst_case(P, K, seed=0)
    grid = itertools.product(np.linspace(0.9, 1.1, 3), np.linspace(3, 3.5, 4))
    gains = [rl.l1norm(P.at(k=k, theta=theta).sample(0.5).lft(K)) for k, theta in grid]
    assert max(gains) * (1 - 1e-5) <= found.gain <= found.bound < np.inf


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("size", "stable"), [(0.9, True), (1.2, False)])
def test_unknown_dynamics_are_searched(dt, size, stable):
    """``T`` has a positive impulse response, so the loop fails just where its gain is 1."""
    G = (ct.tf(0.1, [1, -1], dt) if dt else 1 / s) * (1 + rl.ultidyn("d", bound=size))
    found = rl.worst_case(G, -1, seed=0)
    assert found.stable == found.robustly_stable == stable
    assert rl.l1norm(found.values["d"]) <= size * (1 + 1e-5)


def test_dynamics_that_need_a_delay_to_destabilize():
    G = ct.tf([1, 0, -1], [1, 0, 0, 0], True) * rl.ultidyn("d", bound=0.55)
    found = rl.worst_case(G, 1, seed=0)
    assert not found.stable and found.values["d"].nstates > 0
    assert max(abs(ct.feedback(found.plant, 1, 1).poles())) > 1


def test_a_seed_gives_one_result_for_any_number_of_workers():
    import joblib

    P, K = rl.uss(*machines.oscillator()), ct.tf(0.3, 1, 0.01)
    alone = rl.worst_case(P, K, seed=3)
    with joblib.parallel_config("threading"):
        shared = rl.worst_case(P, K, seed=3, n_jobs=2)
    assert (alone.values, alone.gain, alone.evaluations) == (
        shared.values,
        shared.gain,
        shared.evaluations,
    )


def test_a_time_limit_and_a_wrong_sign_are_reported():
    P = scalar_plant(rl.ureal("a", 0.9, percent=5))
    assert "cut short" in repr(rl.worst_case(P, -0.5, time_limit=1e-9))
    found = rl.worst_case(P, 0.5, seed=0)
    assert "Check the sign" in repr(found) and found.onset is None


@pytest.mark.parametrize(
    ("model", "K", "message"),
    [
        (ct.tf(1, [1, 1]), -1, "must be an UncertainModel"),
        (rl.delay(1) * rl.ureal("k", 2) / (s + 1), -1, "pade"),
        (rl.ureal("k", 2) / (s + 1), ct.tf(1, [1, 0], True), "no sample time"),
        (rl.ureal("k", 2) * ct.tf(1, [1, 0], 0.1), ct.tf(1, [1, 0], 0.2), "one sample time"),
        (rl.augw(rl.ureal("k", 2) / (s + 1), 1), np.eye(2), "must map y to u"),
    ],
)
def test_bad_input_is_named(model, K, message):
    with pytest.raises(rl.PlantError, match=message):
        rl.worst_case(model, K)


def test_cutting_the_ranges_proves_what_the_whole_test_cannot():
    # The pole 0.5 + a (1 - a) is at most 0.75, but the test lets the two copies of a differ.
    a = rl.ureal("a", 0.3, range=(-0.8, 1.8))
    found = rl.worst_case(scalar_plant(0.5 + a * (1 - a)), 0, seed=0)
    assert found.robustly_stable and not found.robustness.robustly_stable
    assert f"in {len(found.pieces)} pieces" in repr(found)
    assert sum(np.ptp(piece.blocks[0].range) for piece in found.pieces) == pytest.approx(2.6)
    close = rl.worst_case(scalar_plant(0.5 + a * (1 - a)), 0, tol=0.01, seed=0)
    exact = 1 / (1 - 0.94)  # at both ends the pole is -0.94
    assert close.gain == pytest.approx(exact, rel=1e-5)
    assert exact <= close.bound <= min(1.0101 * exact, found.bound)


def test_pieces_of_an_uncertain_delay_bound_every_plant():
    theta, k = rl.ureal("theta", 2, range=(1, 3)), rl.ureal("k", 1, percent=30)
    G = k * rl.delay(theta) / (4 * s + 1)
    P = rl.uss([[1 / (4 * s + 1), G], [1 / (4 * s + 1), G]], nmeas=1, ncon=1)
    K = ct.ss([], [], [], -1.4, 1.0)
    found = rl.worst_case(P, K, seed=0)
    assert found.robustly_stable and not found.robustness.robustly_stable
    for plant in P.draw(10, seed=1):
        assert rl.l1norm(plant.sample(1.0).lft(K)) <= found.gain * (1 + 1e-5) <= found.bound


def test_no_cut_is_tried_where_unknown_dynamics_alone_fail_the_test():
    a = rl.ureal("a", 0.1, range=(0, 0.2))
    d = rl.ultidyn("d")
    found = rl.worst_case(scalar_plant(a + 0.7 * d * (1 - d)), -0.1, seed=0)
    assert not found.robustly_stable and len(found.pieces) == 1 and found.bound == np.inf
    with pytest.raises(rl.OptionError, match="tol is for the gain"):
        rl.worst_case(a * ct.tf(1, [1, 0], 1), 0, tol=0.1)


def test_the_summary_names_the_error_with_the_gain():
    a = rl.ureal("a", 0.5, percent=10)
    P = rl.uss(a, [[1, 1]], [[1], [3], [1]], 0, True, outputs=["small", "large", "y"])
    assert " to large (nominal" in repr(rl.worst_case(P, 0, seed=0))


def test_a_failed_test_states_the_delays_that_it_does_cover():
    def report(low, high):
        G = rl.delay(rl.ureal("theta", 2, range=(low, high))) / (4 * s + 1)
        return rl.robustness(G, controller=ct.ss([], [], [], -2.4, 0.5))

    stated = re.search(r"proved stable for +delay\(theta\) in \[(.*), (.*)\]", repr(report(1, 3)))
    low, high = map(float, stated.groups())
    assert 1 < low < 2 < high < 3 and report(low, high).robustly_stable
