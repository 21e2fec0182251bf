"""Plot options, held axes, texts, and the old call forms of the responses."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustl1 as rl
from robustl1 import matlab as m

s = m.tf("s")
LAG = 2 / (s + 1)


@pytest.fixture(autouse=True)
def _no_figures():
    plt.close("all")


def test_options_change_the_units_of_present_and_later_lines():
    opts = m.bodeoptions()
    opts.FreqUnits, opts.MagUnits, opts.PhaseUnits = "Hz", "abs", "rad"
    opts.Title.String = "Two lags"
    h = m.bodeplot(LAG, opts)
    m.hold("on")
    m.bode(500 / (s + 100))
    gain, phase = h.panels[:, 0]
    for k, G in enumerate([LAG, 500 / (s + 100)]):
        hertz = gain.lines[k].get_xdata()
        assert_allclose(hertz[[0, -1]] * 2 * np.pi, [0.1, 1000])
        assert_allclose(gain.lines[k].get_ydata(), abs(G(2j * np.pi * hertz)))
        assert_allclose(phase.lines[k].get_ydata(), np.angle(G(2j * np.pi * hertz)))
    assert (gain.get_title(), phase.get_xlabel()) == ("Two lags", "Frequency [Hz]")
    m.setoptions(h, "MagUnits", "dB", "PhaseVisible", "off", "XLim", [1, 10])
    assert gain.figure.axes == [gain] and gain.get_xlim() == (1, 10)
    assert gain.lines[1].get_ydata()[0] == pytest.approx(20 * np.log10(5), abs=1e-4)
    m.bode(LAG)
    assert len(gain.lines) == 3


def test_a_nyquist_curve_reaches_the_real_axis():
    real, imag, _ = m.nyquist(LAG**3, 1 / s)
    assert real[0] == pytest.approx(8, rel=1e-3) and abs(imag[0]) < 0.03


def test_held_steps_last_as_long_as_the_slowest():
    m.step(1 / (0.01 * s + 1))
    m.hold("on")
    _, t = m.step(LAG)
    times, values = plt.gca().lines[0].get_data()
    assert times[-1] == pytest.approx(t[-1])
    assert_allclose(values, 1 - np.exp(-100 * times), atol=1e-9)


def test_a_zero_far_above_the_poles_is_in_the_picture():
    assert m.bodemag((s + 200) / (s + 1e-4), plot=False)[1][-1] >= 1000


def test_tex_is_rendered_and_unknown_tex_does_not_break_the_figure():
    m.sigmaplot(LAG, 2 * LAG, 3 * LAG)
    legend = m.legend(r"\sigma(S_o)", r"\nothing^2", r"$\nothing$", 3)
    texts = [text.get_text() for text in legend.get_texts()]
    assert texts == [r"$\sigma$(S$_o$)", r"\nothing^2", r"\$\nothing\$"] and legend._loc == 3
    assert m.title("a_b", "Interpreter", "none").get_text() == "a_b"
    assert m.yline(3, "r--", "Limit", "LineWidth", 2).get_color() == "r"
    plt.gcf().canvas.draw()


def test_the_current_axes_take_matlabs_properties():
    m.bode(LAG)
    ax = m.gca()
    ax.FontSize, ax.XLim = 17, [1, 5]
    assert [(p.yaxis.label.get_size(), p.get_xlim()) for p in plt.gcf().axes] == [(17, (1, 5))] * 2


def test_the_old_forms_take_polynomials_or_matrices():
    t, w, matrices = np.linspace(0, 1, 5), [1.0, 2.0], (-1, [1, 2], 1, 0)
    rise = 2 * (1 - np.exp(-t))
    assert_allclose(m.step(2, [1, 1], t, plot=False)[0], rise)
    assert_allclose(m.step(*matrices, 2, t, plot=False)[0], rise)
    assert_allclose(m.lsim(2, [1, 1], 1 + 0 * t, t, plot=False)[0], rise)
    assert_allclose(m.initial(*matrices, [2], t, plot=False)[0], 2 - rise)
    assert_allclose(m.sigma(*matrices, w, plot=False)[0], np.sqrt([[5 / 2, 1]]))


def test_poles_of_uncertain_and_discrete_models():
    G = (s + 3) / (s + m.ureal("a", 2)) / (s + 0.5)
    poles, zeros = m.pzmap(G, "r", LAG)
    assert_allclose([*np.sort(poles), *zeros], [-2, -0.5, -3])
    assert [len(line.get_xdata()) for line in plt.gca().lines[:4]] == [42, 21, 1, 0]
    for sys in (G, m.c2d(G.NominalValue, 0.1), [1, 2.5, 1], np.diag([-2, -0.5])):
        assert_allclose(m.damp(sys, False)[:2], [[0.5, 2], [1, 1]])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: setattr(m.gca(), "Colour", "r"), "no property Colour"),
        (lambda: m.bodeoptions(Units="Hz"), "no option"),
        (lambda: m.bodeplot(LAG, m.bodeoptions(MagUnits="watt")), "MagUnits"),
        (lambda: m.stepplot(LAG, m.timeoptions(MagUnits="abs")), "for bodeplot"),
        (lambda: m.title("a", "Shape", 1), "title cannot"),
        (lambda: m.step(LAG, {}), "t is not"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(rl.RobustL1Error, match=cause):
        call()
