import dataclasses
import io

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import robustl1 as rl
from robustl1.analysis.feedback import check_loop
from robustl1.plots.feedback import nyquist_plot, sensitivity_plot
from robustl1.plots.responses import impulse_plot, step_plot, worst_case_plot

KINDS = ("impulse", "step", "worst_case", "frequency", "sensitivity", "nyquist", "convergence")
s = ct.tf("s")


def tank():
    return ct.ss(
        [[-0.1, -1], [0, -1]],
        [[0.5, 0, 0], [0, 0, 1]],
        [[0, 0], [1, 0], [1, 0]],
        [[0, 0, 1], [0, 0, 0], [0, 0.05, 0]],
        inputs=["inflow", "noise", "pump"],
        outputs=["effort", "level", "gauge"],
    )


@pytest.fixture(scope="module")
def result():
    limits = [rl.PeakGain("effort") <= 1]
    design = rl.L1Design(tank(), 1, 1, minimize=rl.PeakGain("level"), subject_to=limits, dt=0.5)
    return dataclasses.replace(design.solve(), initial_controller=ct.ss([], [], [], 0.3, 0.5))


def test_the_worst_case_is_that_of_the_objective(result, tmp_path):
    rl.savemat(tmp_path / "a.mat", result)
    for each in (result, rl.loadmat(tmp_path / "a.mat")["result"]):
        line = each.plot("worst_case").axes[1, 0].lines[0]
        assert line.get_label() == "level"
        assert line.get_ydata().max() == pytest.approx(result.gamma, rel=0.02)


@pytest.mark.parametrize("output", ["effort", 0])
def test_the_worst_case_of_a_chosen_output(result, output):
    line = result.plot("worst_case", output=output).axes[1, 0].lines[0]
    assert line.get_label() == "effort"
    assert line.get_ydata().max() == pytest.approx(rl.l1norm(result.closed_loop[0, :]), rel=0.02)


def test_the_worst_case_uses_only_the_disturbances_of_the_objective():
    limits = [rl.PeakGain("effort") <= 1]
    objective = rl.PeakGain("level", "inflow")
    result = rl.L1Design(tank(), 1, 1, minimize=objective, subject_to=limits, dt=0.5).solve()
    top, bottom = result.plot("worst_case").axes[:, 0]
    assert [line.get_label() for line in top.lines] == ["inflow"]
    assert bottom.lines[0].get_ydata().max() == pytest.approx(result.gamma, rel=0.02)


def test_steps_are_those_of_a_simulation_beside_the_initial_loop(result):
    axes = result.plot("step").axes[:, 0]
    assert [panel.get_ylabel() for panel in axes] == ["level", "effort"]
    loops = result.closed_loop, result.plant.lft(result.initial_controller)
    for line, loop in zip(axes[0].lines, loops, strict=False):
        expected = ct.step_response(loop, line.get_xdata()).outputs[1, 0]
        assert line.get_ydata() == pytest.approx(expected, abs=1e-9)


def test_continuous_responses_are_exact():
    loop = ct.ss(3 + 200 / (s + 100))
    time, step = step_plot(loop, np.ones((1, 1))).axes[0, 0].lines[0].get_data()
    assert step == pytest.approx(5 - 2 * np.exp(-100 * time))
    time, impulse = impulse_plot(loop).axes[0, 0].lines[0].get_data()
    assert impulse == pytest.approx(200 * np.exp(-100 * time))


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("tail", [1e-4, 0.015])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e5])
def test_time_axes_ignore_a_nearly_cancelled_pole(scale, tail, dt):
    loop = ct.ss(np.diag([-1, -1e-4]) / scale, [[1 / scale], [1e-4 / scale]], [[1, tail]], 0)
    loop = loop.sample(dt * scale) if dt else loop
    weights = np.ones((1, 1))
    for plot in (impulse_plot(loop), step_plot(loop, weights), worst_case_plot(loop, weights)):
        assert 3 < plot.axes[-1, 0].lines[0].get_xdata()[-1] / scale < 30


@pytest.mark.parametrize(("tail", "named"), [(0.1, True), (1e-3, False), (1, False)])
def test_a_drift_beyond_the_time_axis_is_named(tail, named):
    loop = ct.ss(1 / (s + 1) + tail / (1000 * s + 1))
    panel = step_plot(loop, np.ones((1, 1))).axes[0, 0]
    assert ("drift" in panel.get_title()) == named
    assert named or panel.lines[0].get_ydata()[-1] == pytest.approx(1 + tail, rel=0.01)


def test_a_time_axis_reaches_past_a_dead_time():
    loop = ct.ss(np.eye(150, k=-1), np.eye(150, 1), np.eye(1, 150, 149), 0, True)
    assert step_plot(loop, np.ones((1, 1))).axes[0, 0].lines[0].get_ydata()[-1] == 1


def test_sensitivities_of_both_controllers(result):
    lines = result.plot("sensitivity").axes[0, 0].lines
    for (S, T), K in ((lines[:2], result.controller), (lines[2:], result.initial_controller)):
        z = np.exp(0.5j * S.get_xdata())
        L = -K(z) * result.plant[2, 2](z)
        assert S.get_ydata() == pytest.approx(abs(1 / (1 + L)), abs=1e-8)
        assert T.get_ydata() == pytest.approx(abs(L / (1 + L)), abs=1e-8)


def test_the_nyquist_curve_touches_its_disk(result):
    panel = result.plot("nyquist").axes[0, 0]
    (disk,) = panel.patches
    x, y = panel.lines[0].get_data()
    assert np.nanmin(np.hypot(x - disk.center[0], y)) == pytest.approx(disk.radius, rel=1e-3)
    assert any("initial" in text.get_text() for text in panel.get_legend().get_texts())


def test_characteristic_loci_are_the_eigenvalues_of_the_loop_gain():
    # Each eigenvalue k / (s + 1) runs along the circle from k to 0.
    loop = check_loop(ct.ss(-np.eye(2), np.eye(2), [[1, 5], [0, 3]], 0), -np.eye(2))
    loci = [x + 1j * y for x, y in (a.get_data() for a in nyquist_plot(loop).axes[0, 0].lines[:2])]
    for locus, k in zip(sorted(loci, key=lambda locus: locus[0].real), (1, 3), strict=True):
        assert abs(locus - k / 2) == pytest.approx(k / 2, abs=1e-6)


@pytest.mark.parametrize(("G", "K"), [(1 / s, -1), (1 / (s + 1), 0), (ct.tf(1, 1), -1)])
def test_loops_whose_disk_is_unbounded(G, K):
    for draw in (nyquist_plot, sensitivity_plot):
        plot = draw(check_loop(G, K))
        plot.figure.savefig(io.BytesIO(), format="png")
        assert plot.axes[0, 0].get_legend().get_texts()


@pytest.mark.parametrize("kind", ["step", "sensitivity", "nyquist"])
def test_an_unstable_initial_loop_is_named(result, kind):
    wild = dataclasses.replace(result, initial_controller=ct.ss([], [], [], -5.0, 0.5))
    assert "initial loop is unstable" in wild.plot(kind).axes[0, 0].get_title()


@pytest.mark.parametrize("kind", KINDS)
def test_every_picture_draws_on_given_axes(result, kind):
    ax = plt.subplots()[1]
    assert result.plot(kind, ax=ax).figure is ax.figure and ax.lines


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        ("nyquist", {"output": "level"}, "does not use output="),
        ("step", {"at": "input"}, "takes only ax= and output="),
        (None, {"colour": "red"}, "does not use colour="),
        ("sensitivity", {"at": "u"}, "'input', 'output'"),
    ],
)
def test_an_unused_option_is_refused(result, kind, settings, message):
    with pytest.raises(rl.OptionError, match=message):
        result.plot(kind, **settings)
    assert not plt.get_fignums()


def test_an_unknown_output_is_named(result):
    with pytest.raises(rl.PlantError, match="effort, level"):
        result.plot("worst_case", output="gauge")


@pytest.fixture(scope="module")
def crowded():
    inputs = ["_w", "price_$", *(f"$w_^{i}" for i in range(3)), "u"]
    outputs = [f"_{i} is a long name for a cost in $ or in $_^" for i in range(5)]
    P = ct.ss(0.5, 0.01 * np.ones((1, 6)), np.ones((6, 1)), 0.001 * np.eye(6)[::-1], 1)
    P.update_names(inputs=inputs, outputs=[*outputs, "y"])
    return rl.FlexibleL1(P, 1, 1, budget=2).solve(time_limit=5)


@pytest.mark.parametrize("kind", ["budget", *KINDS])
def test_titles_fit_and_odd_names_are_shown(crowded, kind):
    plot = crowded.plot(kind)
    plot.figure.canvas.draw()
    box, page = plot.axes[0, 0].title.get_window_extent(), plot.figure.bbox
    assert box.x0 >= 0 and box.x1 <= page.x1 and box.y1 <= page.y1
    if kind in ("impulse", "step", "worst_case"):
        texts = [text.get_text() for text in plot.axes[0, 0].get_legend().get_texts()]
        assert len(texts) == 5 and "_w" in texts[0]
