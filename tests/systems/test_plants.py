import pickle

import control as ct
import numpy as np
import pytest
from reference import plain_impulse, random_plant

import robustl1 as rl
from robustl1.systems.convert import realize
from robustl1.systems.plant import check_plant

POINTS = [0.3 + 1.1j, -0.7 + 0.9j, 2.0]


def assert_same_response(system, G):
    for point, value in zip(POINTS, system.evaluate(POINTS), strict=True):
        assert value == pytest.approx(np.atleast_2d(G(point)), rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("dt", [0, 1])
def test_transfer_matrix_with_shared_unstable_poles_is_realized_minimally(seed, dt):
    P = random_plant(seed, n=4, pole_radius=1.3, d22=True)
    G = ct.tf(ct.ss(P.A, P.B, P.C, P.D, dt))
    system = realize(G)
    assert system.order == 4
    assert_same_response(system, G)


def test_an_integrator_repeated_across_different_denominators_appears_once():
    s = ct.tf("s")
    G = ct.combine_tf([[1 / s / (s + 1), 2 / s / (s + 1)], [1 / s / (s + 2), 2 / s / (s + 2)]])
    system = realize(G)
    assert sorted(system.poles.real) == pytest.approx([-2, -1, 0], abs=1e-9)
    assert_same_response(system, G)


def test_mimo_fir_filter_keeps_its_taps():
    taps = np.random.default_rng(0).standard_normal((2, 3, 90))
    G = ct.tf(taps.tolist(), [[np.eye(1, 90)[0].tolist()] * 3] * 2, 1)
    assert plain_impulse(realize(G), 100) == pytest.approx(np.pad(taps, [(0, 0), (0, 0), (0, 10)]))


def test_generalized_plant_names_counts_and_pickles():
    P = rl.GeneralizedPlant(random_plant(0), 1, 1)
    assert isinstance(P, ct.StateSpace)
    assert (P.input_labels, P.output_labels) == (["w[0]", "w[1]", "u[0]"], ["z[0]", "z[1]", "y[0]"])
    copy = pickle.loads(pickle.dumps(P))
    assert (copy.nmeas, copy.ncon, copy.dt, copy.input_labels) == (1, 1, 1, P.input_labels)
    assert np.array_equal(copy.B, P.B)
    assert P.copy().nmeas == 1


def test_named_signals_move_to_the_end():
    P = random_plant(1)
    named = ct.ss(P.A, P.B, P.C, P.D, 1, inputs=["f", "d", "n"], outputs=["m[0]", "e", "m[1]"])
    moved = rl.GeneralizedPlant(named, "m", ["f"])
    assert (moved.nmeas, moved.output_labels) == (2, ["e", "m[0]", "m[1]"])
    assert moved(2.0) == pytest.approx(P(2.0)[np.ix_([1, 0, 2], [1, 2, 0])])


@pytest.mark.parametrize("dt", [0, 0.1])
def test_augw_closes_to_the_weighted_sensitivities(dt):
    R = random_plant(2, nz=1, nw=2, d22=True)
    G = ct.ss(R.A, R.B, R.C, R.D, dt)
    W1, W3 = ct.tf([1, 0.3], [1, 0.5], dt), [2.0, ct.tf(1, [1, 0.2], dt)]
    K = np.random.default_rng(0).standard_normal((3, 2))
    P = rl.augw(G, W1, 0.1, W3)
    assert (P.nstates, P.nmeas, P.ncon, P.dt) == (3 + 2 + 1, 2, 3, dt)
    for z in POINTS:
        S = np.linalg.inv(np.eye(2) + G(z) @ K)
        expected = np.vstack([W1(z) * S, 0.1 * K @ S, np.diag([2, W3[1](z)]) @ G(z) @ K @ S])
        assert P.lft(ct.ss([], [], [], K))(z) == pytest.approx(expected)


def test_augw_leaves_out_empty_weights():
    G = ct.tf(1, [1, 1])
    assert rl.augw(G, [], 2, None).output_labels == ["z2[0]", "y[0]"]
    with pytest.raises(rl.PlantError, match="at least one"):
        rl.augw(G)


def test_sampling_is_a_zero_order_hold_in_the_same_coordinates():
    R = random_plant(3)
    P = ct.ss(R.A, R.B * [1e6, 1, 1e-6], R.C, R.D)
    plant, expected = check_plant(P, 1, 1, dt=0.2), P.sample(0.2)
    assert plant.dt == 0.2
    assert pytest.approx(expected.A) == plant.given.A
    assert pytest.approx(expected.B) == plant.given.B


def spoiled(value):
    P = random_plant(0)
    P.A = P.A.astype(type(value))
    P.A[1, 2] = value
    return P


HIDDEN = ct.ss(
    np.diag([0.5, 1.25]), [[1, 1], [1, 0]], [[1, 1], [1, 1]], 0, 1, states=["flow", "level"]
)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rl.L1Design(rl.augw(ct.tf(1, [1, 1]), 1)), "continuous.*Pass dt="),
        (
            lambda: rl.L1Design(ct.tf(1, [1, 3, 3, 1]), 1, 1),
            "no disturbance w and no error z.*augw",
        ),
        (lambda: rl.L1Design(random_plant(0), 3, 1), "leave no error z"),
        (lambda: rl.L1Design(random_plant(0)), "nmeas must be"),
        (lambda: rl.L1Design(random_plant(0), 1, 0), "ncon must be"),
        (lambda: rl.L1Design(random_plant(0), "speed", 1), r"unknown channel 'speed'.*y\[2\]"),
        (lambda: rl.L1Design(np.eye(2), 1, 1), "not ndarray"),
        (lambda: rl.L1Design(spoiled(np.nan), 1, 1), r"P.A has a NaN entry at \[1, 2\]"),
        (lambda: rl.L1Design(spoiled(np.inf), 1, 1), "an infinite entry"),
        (lambda: rl.L1Design(spoiled(1j), 1, 1), "a complex entry"),
        (lambda: rl.augw(ct.tf(1, [1, 1]), 1, 1, ct.tf([1, 0], 1)), "W3 is improper.*fast pole"),
        (lambda: rl.augw(ct.tf(1, [1, 0], 0.1), ct.tf(1, [1, 0], 0.25)), r"dt=0\.1.*W1.*dt=0\.25"),
        (lambda: rl.augw(ct.tf(1, [1, 0], 0.1), ct.tf(1, [1, 1])), r"dt=0\.1.*W1 is continuous"),
        (lambda: rl.augw(ct.tf(1, [1, 1]), np.eye(2)), "W1 has 2 input"),
        (lambda: rl.L1Design(random_plant(0), 1, 1, dt=0.5), r"dt=1.*dt=0\.5"),
        (lambda: rl.L1Design(HIDDEN, 1, 1), r"not stabilizable.*z = 1\.25.*state level,"),
        (
            lambda: rl.L1Design(rl.augw(ct.tf(1, [1, 0], 1), 1, ct.tf(1, [1, -1], 1))),
            r"not detectable.*z = 1,.*W2_x\[0\].*weight",
        ),
        (lambda: rl.L1Design(ct.tf(1, np.ones(5000), 1), 1, 1), "size limit of 1000 states"),
    ],
)
def test_bad_plants_are_named(build, words):
    with pytest.raises(rl.PlantError, match=words):
        build()


@pytest.mark.parametrize("seed", range(5))
def test_hidden_modes_are_found_in_any_coordinates(seed):
    rng = np.random.default_rng(seed)
    A = np.triu(rng.standard_normal((5, 5)), 1) + np.diag([0.2, 1.5, -0.4, 1.0, 1.0])
    B = np.vstack([rng.standard_normal((3, 2)), [[1, 0], [1, 0]]])
    T = rng.standard_normal((5, 5))
    C = rng.standard_normal((2, 5))
    with pytest.raises(rl.PlantError, match="not stabilizable"):
        rl.L1Design(ct.ss(T @ A @ np.linalg.inv(T), T @ B, C, 0, 1), 1, 1)
    B[4, 1] = 1e-3
    assert check_plant(ct.ss(T @ A @ np.linalg.inv(T), T @ B, C, 0, 1), 1, 1).nz == 1
