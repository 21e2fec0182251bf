"""Weights, norms and responses, against closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import plain_impulse, random_plant

import robustl1 as rl
from robustl1 import matlab as m


def test_makeweight_of_first_order():
    a = 2 * np.sqrt((1 - 0.25) / (100**2 - 1))
    assert_allclose(m.makeweight(100, 2, 0.5)(1 + 3j), (0.5 * (1 + 3j) + 100 * a) / (1 + 3j + a))


@pytest.mark.parametrize("Ts", [0, 0.05, -1])
@pytest.mark.parametrize("N", [1, 2, 3, 6])
@pytest.mark.parametrize(("low", "high"), [(100, 0.5), (0.1, 20), (10, 0), (0, 5), (-9, -0.5)])
def test_makeweight_meets_its_three_gains(Ts, N, low, high):
    W = m.makeweight(low, [0.7, 2], high, Ts, N)
    w = np.concatenate([[0, 0.7], np.geomspace(0.8, np.pi / abs(Ts) if Ts else 1e12, 30)])
    response = W(np.exp(1j * w * abs(Ts)) if Ts else 1j * w)
    assert_allclose([response[0], abs(response[1]), response[-1]], [low, 2, high], atol=1e-7)
    assert np.all(np.diff(abs(response)) * (abs(high) - abs(low)) > -1e-9)
    assert W.nstates == N and m.isstable(W)


def test_norms():
    G = m.tf(1, [1, 0.5], 0.1)
    assert_allclose([m.norm(G, 1), m.norm(G), m.norm(G, "Inf")], [2, 0.75**-0.5, 2], rtol=1e-6)
    assert_allclose(tuple(m.hinfnorm(G)), [2, np.pi / 0.1], rtol=1e-6)
    H = m.tf(1, [1, 0.2, 1])
    assert_allclose(m.norm(H, 2), np.sqrt(1 / 0.4))
    assert_allclose(m.norm(H, 1), 1 / np.tanh(np.pi * 0.1 / np.sqrt(0.99) / 2), rtol=1e-5)
    assert_allclose(m.norm(H, m.inf)[:], [1 / 0.2 / np.sqrt(0.99), np.sqrt(0.98)], rtol=1e-4)
    assert [m.norm(m.tf(1, [1, -1]), p) for p in (1, 2, m.inf)] == [np.inf] * 3
    assert m.norm(m.tf([1, 0], [1, 1]), 2) == np.inf
    assert [m.norm([[3, -4]], p) for p in (1, 2, m.inf, "fro")] == [7, 5, 4, 5]
    assert [m.norm([[1, 2], [3, 4]], p) for p in (1, m.inf)] == [6, 7]


def test_margins():
    crossover = np.sqrt(4 ** (2 / 3) - 1)
    expected = 2, 180 - 3 * np.degrees(np.arctan(crossover)), np.sqrt(3), crossover
    assert_allclose(m.margin(m.zpk([], [-1] * 3, 4)), expected)
    crossover = 2 * np.arcsin(0.25)
    expected = 4, 90 - np.degrees(crossover) / 2, np.pi / 0.1, crossover / 0.1
    assert_allclose(m.margin(m.tf(0.5, [1, -1], 0.1)), expected)
    assert_allclose(m.margin(m.tf(1e6, [1, 0])), [np.inf, 90, np.nan, 1e6])
    assert_allclose(m.margin(m.tf(0.5, [1, 1])), [np.inf, np.inf, np.nan, np.nan])


@pytest.mark.parametrize("Ts", [0.001, 0.05])
def test_the_gain_margin_is_where_stability_ends(Ts):
    G = m.c2d(m.ss(m.zpk([], [1, -5], 10)), Ts)
    L = G * m.mixsyn(G, m.makeweight(20, 1, 0.4, Ts), 0.1, []).controller
    Gm = m.margin(L)[0]
    assert m.isstable(m.feedback(Gm**0.9999 * L)) and not m.isstable(m.feedback(Gm**1.0001 * L))


def test_time_responses_have_matlabs_layout():
    P = m.ss(random_plant(0, nw=1), Ts=0.5)
    markov = plain_impulse(P, 5).transpose(2, 0, 1)
    y, t = m.step(P, 2)
    assert_allclose(y, markov.cumsum(axis=0))
    assert_allclose(t, [0, 0.5, 1, 1.5, 2])
    assert_allclose(m.impulse(P, t)[0], markov / 0.5)
    y, _, x = m.lsim(P, np.eye(5, 2, 1), [])
    assert_allclose(y, markov[:, :, 1])
    assert_allclose(m.initial(P, x[1], 1.5)[0], y[1:])
    y, t = m.step(m.tf(1, [1, 1]))
    assert_allclose(y, 1 - np.exp(-t), atol=1e-12)
    assert_allclose(m.lsim(m.tf(1, [1, 1]), 0 * t, t, 2)[0], 2 * np.exp(-t))
    assert m.step(m.tf(3))[0][-1] == 3


def test_default_horizon_covers_a_long_filter():
    assert m.step(m.filt(np.ones(200), 1), plot=False)[0][-1] == pytest.approx(200)
    assert not plt.get_fignums()


def test_frequency_responses():
    mag, phase, w = m.bode(m.zpk([], [-1] * 3, 1), {0.1, 100})
    assert_allclose([w[0], w[-1]], [0.1, 100])
    assert_allclose([mag, phase], [(1 + w**2) ** -1.5, -3 * np.degrees(np.arctan(w))])
    P = m.ss(random_plant(0), Ts=0.1)
    sv, w = m.sigma(P, "r--", 2 * P)
    assert w[-1] == pytest.approx(np.pi / 0.1) and len(plt.gca().lines) == 6
    assert_allclose(sv[:, 3], np.linalg.svd(P(np.exp(0.1j * w[3])))[1])
    assert m.bode(P, [1, 2])[0].shape == (3, 3, 2)


def test_save_and_load_by_name(tmp_path):
    K, gain = m.tf(1, [1, 2], -1), 2.0
    m.save(tmp_path / "design", "K", "gain", {"more": 1})
    loaded = m.load(tmp_path / "design")
    assert (loaded["K"](1), loaded["gain"], loaded["more"]) == (K(1), gain, 1)


G = m.tf(1, [1, 0.5], 0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: m.makeweight(10, 1, 2), "strictly between"),
        (lambda: m.makeweight(10, 40, 0.5, 0.1), "freq must be a number between 0 and 31.4"),
        (lambda: m.makeweight(10, 1, -0.5, 0, 2), "odd order"),
        (lambda: m.norm(G, 3), "p must be 1, 2 or inf"),
        (lambda: m.norm("G"), "sys must be"),
        (lambda: m.step([1, 2]), "must be systems"),
        (lambda: m.step(G, "wavy"), "not a line style"),
        (lambda: m.step(G, 1e12), "size limit"),
        (lambda: m.lsim(G, [1, 2, 3], [0, 1]), "do not fit"),
        (lambda: m.save("design", "missing"), "not 'missing'"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(rl.RobustL1Error, match=cause):
        call()
