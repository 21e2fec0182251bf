"""Building, converting and connecting models, against their values at a point."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import random_plant

import robustl1 as rl
from robustl1 import matlab as m

Z = 0.4 + 1.1j


def at(sys):
    return np.atleast_2d(sys(Z, squeeze=False))


@pytest.mark.parametrize(("Ts", "dt"), [(-1, True), ([], True), (0, 0), (0.1, 0.1), (1, 1.0)])
def test_sample_times(Ts, dt):
    models = m.ss(0.5, 1, 1, 0, Ts), m.tf(1, [1, -0.5], Ts), m.zpk([], 0.5, 1, Ts)
    keywords = m.tf(1, [1, -0.5], Ts=Ts), m.ss(0.5, 1, 1, [], "Ts", Ts), m.dss(1, 2, 1, 0, 2, Ts)
    for sys in models + keywords:
        assert repr(sys.dt) == repr(dt)
        assert_allclose(sys(Z), 1 / (Z - 0.5))


def test_variables_and_gains():
    s, z = m.tf("s"), m.tf("z", 0.1)
    assert_allclose(((s + 1) / (s**2 + 2))(Z), (Z + 1) / (Z**2 + 2))
    assert (s.dt, (1 / z).dt, m.zpk("s").dt) == (0, 0.1, 0) and m.tf("z", -1).dt is True
    for gain in (m.tf(2), m.ss(2), m.tf(2, 1), m.ss([], [], [], 2)):
        assert (gain * (1 / z)).dt == 0.1 and (gain * (1 / s)).dt == 0
    assert_allclose(m.filt([1, 2, 3], [1, 0.5])(Z), (1 + 2 / Z + 3 / Z**2) / (1 + 0.5 / Z))


def test_state_space_takes_precedence():
    z = m.tf("z", 1)
    G, K = (
        -(2 + 1 / (z - 0.5) ** 2) * 3,
        m.ss(np.diag(np.linspace(0.9, 0.99, 30)), [1] * 30, [1] * 30, 0, 1),
    )
    for combined, value in ((G * K, G(1) * K(1)), (G + K, G(1) + K(1)), (G - K, G(1) - K(1))):
        assert isinstance(combined, ct.StateSpace) and m.isstable(combined)
        assert_allclose(combined(1), value)
    assert_allclose((z * m.ss(1 / z**2))(Z), 1 / Z)
    assert_allclose(at(m.eye(2) * G), G(Z) * np.eye(2))


def test_several_channels():
    G = m.tf([[1, [1, 0]], [[2], [3]]], [1, 1])
    assert_allclose(at(G), np.array([[1, Z], [2, 3]]) / (Z + 1))
    assert_allclose(at(m.tf([[1], [1, 0]], [[1, 1], [1, 2]])), [[1 / (Z + 1), Z / (Z + 2)]])
    K = m.zpk([[[]], [[1]]], [[[-1]], [[-2]]], [[2], [3]])
    assert_allclose(at(K), [[2 / (Z + 1)], [3 * (Z - 1) / (Z + 2)]])
    num, den = m.tfdata(G)
    assert num[1][0].tolist() == [0, 2] and den[0][1].tolist() == [1, 1]


def test_conversions_keep_names_and_long_filters():
    taps = np.random.default_rng(0).standard_normal(80)
    A, B, C, D = m.ssdata(m.filt(taps, 1))
    markov = [D.item()] + [(C @ np.linalg.matrix_power(A, k) @ B).item() for k in range(79)]
    assert_allclose(markov, taps, atol=1e-12)
    G = m.ss(m.tf(1, [1, 2], -1, "InputName", "u", "InputDelay", 2), "OutputName", "v")
    assert (m.tf(G).input_labels, m.tf(G).output_labels) == (["u"], ["v"])
    assert_allclose(m.tf(G)(Z), 1 / (Z + 2) / Z**2)
    assert m.ss(rl.examples.multiblock()).nmeas == 1


def test_c2d():
    G, pole = m.tf(2, [1, 2]), np.exp(-0.2)
    assert_allclose(m.c2d(G, 0.1)(Z), (1 - pole) / (Z - pole))
    assert_allclose(m.c2d(G, 0.1, "matched")(Z), (1 - pole) / (Z - pole))
    matched = 0.1 * (1 - pole) / 2 * (Z + 1) / (Z - 1) / (Z - pole)
    assert_allclose(m.c2d(G / m.tf("s"), 0.1, "matched")(Z), matched)
    assert_allclose(m.c2d(m.ss(G), 0.1, "foh").dcgain(), 1)
    for sys in (G, m.ss(G), m.tf([1, 2, 1], [1, 0]), m.horzcat(G, 2 * G)):
        assert_allclose(m.c2d(sys, 0.1, "tustin")(Z), sys(20 * (Z - 1) / (Z + 1)))
        assert_allclose(m.c2d(sys, 0.1, "prewarp", 7)(np.exp(0.7j)), sys(7j))
    assert isinstance(m.c2d(m.tf(1, [1, 1, 0]), 0.01), ct.TransferFunction)
    P = m.c2d(m.augw(G, 1, 1), 0.1)
    assert (P.nmeas, P.dt, P.output_labels[0]) == (1, 0.1, "z1[0]")
    fast = m.c2d(m.zpk([], -np.arange(1, 9), 40320), 1e-3)
    assert m.isstable(fast) and fast.dcgain() == pytest.approx(1)


def test_inverse_and_minimal():
    P = random_plant(0, d22=True)
    assert_allclose(at(m.inv(P)), np.linalg.inv(at(P)))
    assert_allclose(m.inv([[2, 0], [0, 4]]), [[0.5, 0], [0, 0.25]])
    small = m.minreal(P + P)
    assert small.nstates == 3 and np.allclose(at(small), 2 * at(P))
    assert m.minreal(m.zpk([-1], [-1, -2], 1)).poles() == pytest.approx([-2])


@pytest.mark.parametrize("seed", range(3))
def test_lft(seed):
    P, K = random_plant(seed, d22=True), random_plant(seed + 9, nz=0, nw=0, d22=True)
    M, k = at(P), at(K)
    assert_allclose(at(m.lft(P, K)), M[:2, :2] + M[:2, 2:] @ M[2:, :2] * k / (1 - M[2, 2] * k))
    assert_allclose(at(m.lft(K, P)), M[1:, 1:] + M[1:, :1] @ M[:1, 1:] * k / (1 - M[0, 0] * k))
    other = random_plant(seed + 5, d22=True)
    assert_allclose(at(m.lft(P, other, 2, 1)), at(P.lft(other, 2, 1)))
    assert m.lft(rl.examples.multiblock(), 0.1).output_labels == ["e1", "e2"]


def test_feedback():
    P, K = random_plant(0, d22=True), random_plant(1)
    G, H, eye = at(P), at(K), np.eye(3)
    assert_allclose(at(m.feedback(P, K)), np.linalg.solve(eye + G @ H, G))
    assert_allclose(at(m.feedback(m.tf(P), m.eye(3), +1)), np.linalg.solve(eye - G, G))
    assert_allclose(at(m.feedback(1, P)), np.linalg.inv(eye + G))
    link = np.outer(eye[2], eye[0]) * 0.3
    assert_allclose(at(m.feedback(P, 0.3, 3, 1)), np.linalg.solve(eye + G @ link, G))
    L = m.tf([1, 0, 1], [1, 2], 0.1)
    assert_allclose(m.feedback(1, L)(Z), 1 / (1 + L(Z)))
    assert_allclose(m.feedback(L, ct.tf(2, 1, 0), 1)(Z), L(Z) / (1 - 2 * L(Z)))


def test_connect_builds_what_augw_does():
    G = m.ss(random_plant(0, nz=1, nw=1), InputName="u", OutputName="y")
    W = m.tf([1, -0.2], [1, -0.9], 1)
    W1 = m.blkdiag(W, W)
    P = m.connect(
        G,
        m.ss(W1, InputName="e", OutputName="z"),
        m.sumblk("e = r - y", 2),
        ["r", "u"],
        list("zue"),
    )
    assert_allclose(at(P), at(m.augw(G, W, 1)), atol=1e-12)
    assert P.input_labels == ["r[0]", "r[1]", "u[0]", "u[1]"]


def test_concatenation_keeps_a_shared_unstable_pole_single():
    G = m.tf(1, [1, -1.2], 0.1)
    P = m.vertcat(m.horzcat(1, -G), m.horzcat(0, 0.1, []), m.horzcat(1, -G))
    assert_allclose(at(P), at(m.augw(G, 1, 0.1)))
    assert m.ss(P).nstates == 1
    assert_allclose(at(m.vertcat(m.ss(G), 2)), [[G(Z)], [2]])
    assert_allclose(at(m.blkdiag(G, 2)), [[G(Z), 0], [0, 2]])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: m.ss(1, 2), "ss takes A, B, C, D"),
        (lambda: m.ss(1, 1, 1, 0, -2), "Ts must be"),
        (lambda: m.ss(1, 1, 1, 0, "InputDelay", -0.1), "at least 0"),
        (lambda: m.tf(1, [1, 1], "Colour", "red"), "'Colour' is not a property"),
        (lambda: m.tf("s", 0.1), "does not go with"),
        (lambda: m.tf("x"), "must be one of"),
        (lambda: m.tf(1, 0), "den is zero"),
        (lambda: m.tf([], [1, 1]), "num must be"),
        (lambda: m.zpk([1j], [-1], 1), "conjugate pairs"),
        (lambda: m.c2d(m.tf("z"), 1), "already discrete"),
        (lambda: m.c2d(m.tf(1, [1, 1]), 1, "best"), "method must be"),
        (lambda: m.inv(m.ss(0, [1, 1], [1, 1], 0)), "singular at every frequency"),
        (lambda: m.lft(m.ss(1), m.ss(1)), "do not leave"),
        (lambda: m.feedback(m.tf(1), 1, +1), "not well posed"),
        (lambda: m.feedback(random_plant(0), m.eye(2)), "needs it 3 by 3"),
        (lambda: m.feedback(random_plant(0), 1, 0, 1), "feedin must be"),
        (lambda: m.feedback(m.tf(1, [1, 1]), m.tf(1, [1, 0], 1)), "one sample time"),
        (lambda: m.sumblk("e = r * y"), "formula must be"),
        (lambda: m.connect(m.sumblk("e = r - y"), "r", "y"), "Nothing drives y"),
        (lambda: m.sumblk("e = r - y", 10**6), "size limit"),
        (lambda: m.makeweight(100, 1, 0.5, 0, 10**9), "size limit"),
        (lambda: m.eye(10**6), "size limit"),
        (lambda: m.tf("s") ** 10**6, "at most 1000"),
        (lambda: m.connect(m.ss(1), m.ss(1), "u", "y"), "Several models"),
        (lambda: m.horzcat(m.eye(2), 1), "equally many"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(rl.RobustL1Error, match=cause):
        call()
