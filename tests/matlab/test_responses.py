"""Responses against closed forms, and where they draw."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robustl1 import matlab as m

s = m.tf("s")
RINGING = 100 / (s**2 + 10 * s + 100)


@pytest.mark.parametrize("Ts", [0, 0.002])
@pytest.mark.parametrize("rate", [1e-3, 1e-6])
def test_a_nearly_cancelled_pole_sets_no_time_grid(rate, Ts):
    T = m.ss(RINGING) * m.ss((s + 1.0001 * rate) / (s + rate))
    T = m.c2d(T, Ts) if Ts else T
    for y, t in (
        m.step(T, plot=False),
        m.impulse(T, plot=False),
        m.initial(T, [1, 0, 0], plot=False)[:2],
    ):
        assert 0.8 < t[-1] < 3 and len(y) > 100
    info = m.stepinfo(T)
    assert info.Overshoot == pytest.approx(100 * np.exp(-np.pi / np.sqrt(3)), abs=0.02)
    assert info.PeakTime == pytest.approx(np.pi / np.sqrt(75), abs=1e-5 + Ts)


def test_a_slow_tail_that_shows_is_shown_with_the_fast_start():
    y, t = m.step(0.8 * RINGING + 0.2 / (20 * s + 1), plot=False)
    assert y[-1] > 0.995 and y[t < 1].max() == pytest.approx(0.934, abs=0.005)


def test_stepinfo_of_a_lag():
    info = m.stepinfo(-2 / (3 * s + 1), "SettlingTimeThreshold", 0.05)
    assert_allclose([info.RiseTime, info["SettlingTime"]], [3 * np.log(9), 3 * np.log(20)])
    assert (info.Overshoot, info.Undershoot, info.SteadyStateValue) == (0, 0, -2)
    assert_allclose([info.Peak, info.SettlingMin, info.SettlingMax], [2, -2, -1.8])
    t = m.linspace(0, 40, 4001)
    assert m.stepinfo(1 - np.exp(-t), t).RiseTime == pytest.approx(np.log(9), rel=1e-4)
    assert m.stepinfo((1 - s) / (1 + s) ** 2).Undershoot == pytest.approx(200 / np.sqrt(np.e) - 100)
    assert m.stepinfo(m.tf(0.5, [1, -0.5], 0.1)).SettlingTime == pytest.approx(0.6)
    assert np.isnan(m.stepinfo(1 / (s - 1)).Overshoot)


@pytest.mark.parametrize(
    ("G", "phase"),
    [
        (1 / s**3, lambda w: -270 + 0 * w),
        (1 / (s + 1) ** 5, lambda w: -5 * np.degrees(np.arctan(w))),
        (-1 / (s + 1), lambda w: 180 - np.degrees(np.arctan(w))),
        (1 / (s - 1), lambda w: np.degrees(np.arctan(w)) - 180),
        ((1 - s) / (1 + s), lambda w: 360 - 2 * np.degrees(np.arctan(w))),
        (m.exp(-2 * s) / s**2, lambda w: -180 - np.degrees(2 * w)),
        (m.tf(1, [1, -1, 0, 0], 0.1), lambda w: -90 - np.degrees(0.25 * w)),
    ],
)
def test_the_phase_has_matlabs_branch_at_any_frequency(G, phase):
    for model in (G, m.ss(G)):
        for w in ([0.01], [30.0], [0.1, 1, 30]):
            assert_allclose(m.bode(model, w, plot=False)[1], phase(np.array(w)), atol=1e-6)


def test_lsim_chooses_its_hold():
    t, G = m.linspace(0, 4, 41), 10 / (s + 10)
    jump, ramp = 1.0 * (t > 0.95), t
    assert_allclose(m.lsim(G, jump, t, plot=False)[0], jump * -np.expm1(10 - 10 * t), atol=1e-12)
    assert_allclose(m.lsim(G, ramp, t, plot=False)[0], t + np.expm1(-10 * t) / 10, atol=1e-12)
    assert m.lsim(G, jump, t, [], "foh", plot=False)[0][10] == pytest.approx(np.exp(-1))
    assert m.lsim(G, ramp, t, "zoh", plot=False)[0][1] == 0


def test_delays_are_exact():
    t, G = m.linspace(0, 4, 41), m.exp(-1.25 * s) / (s + 1)
    late = (t - 1.25).clip(0)
    assert_allclose(m.step(G, t, plot=False)[0], -np.expm1(-late), atol=1e-12)
    assert_allclose(m.impulse(G, t, plot=False)[0], np.exp(-late) * (late > 0), atol=1e-12)
    assert_allclose(m.lsim(G, t, t, plot=False)[0], late + np.expm1(-late), atol=1e-12)
    assert m.stepinfo(G).SettlingTime == pytest.approx(1.25 + np.log(50), rel=1e-5)
    assert m.dcgain((1 - m.exp(-2 * s)) / s) == pytest.approx(2)


@pytest.mark.parametrize("delay", [1.0, 0.937])
def test_a_delay_in_a_loop_follows_the_method_of_steps(delay):
    t = m.linspace(0, 3 * delay, 28) if delay == 1 else m.linspace(0, 2.8, 29)
    expected = (t - delay).clip(0) - (t - 2 * delay).clip(0) ** 2 / 2
    y = m.step(m.feedback(m.exp(-delay * s) / s, 1), t, plot=False)[0]
    assert_allclose(y, expected, atol=2e-5)


def test_margins_of_all_kinds():
    L = m.exp(-s) / s
    assert_allclose(m.margin(L), [np.pi / 2, 90 - np.degrees(1), np.pi / 2, 1])
    assert_allclose(m.margin(m.frd(L, m.logspace(-1, 1, 400))), m.margin(L), rtol=1e-3)
    assert m.allmargin(L).DelayMargin == pytest.approx([np.pi / 2 - 1])
    # MathWorks' example of two loops, from the documentation of diskmargin
    P = m.ss([[0, 10], [-10, 0]], m.eye(2), [[1, 10], [-10, 1]], 0)
    singles, both = m.diskmargin(P * [[1, -2], [0, 1]])
    S = m.freqresp(m.feedback(m.eye(2), P * [[1, -2], [0, 1]]), m.logspace(-3, 4, 3000))
    assert singles[1].DiskMargin == pytest.approx(1 / np.abs(S[1, 1] - 0.5).max(), rel=1e-4)
    assert both.LowerBound < both.UpperBound < 1.003 * both.LowerBound
    assert m.diskmargin(P, m.ss([[1, -2], [0, 1]])).DiskMargin < both.DiskMargin
    assert_allclose(m.diskmargin(1 / s)[0].PhaseMargin, [-90, 90], atol=1e-5)
    assert m.diskmargin(0.5 / (s - 1))[0].DiskMargin == 0


def test_responses_follow_figure_subplot_and_hold():
    m.figure()
    m.subplot(2, 1, 1)
    m.sigma(RINGING * m.eye(2), "r")
    m.hold("on")
    m.bodemag(1 / s)
    legend = m.legend("loop", "_weight", "Location", "SouthWest")
    assert [text.get_text().strip() for text in legend.get_texts()] == ["loop", "_weight"]
    m.subplot(2, 1, 2)
    m.bode(RINGING)
    m.title("Ringing", "FontSize", 9)
    m.xlim([1, m.inf])
    assert len(plt.get_fignums()) == 1
    assert [len(panel.lines) for panel in plt.gcf().axes] == [3, 1, 1]
    assert plt.gcf().axes[1].get_title() == "Ringing"
    m.step(m.ureal("k", 2) * RINGING)
    assert len(plt.get_fignums()) == 2 and len(plt.gca().lines) == 21
