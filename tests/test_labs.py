"""Each lab runs, draws its figures, opens as a notebook, and shows what its text says."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import robustl1 as rl

ROOT = Path(__file__).parent.parent
LABS = sorted((ROOT / "examples").glob("lab*.py"))

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


def run(number, figures):
    lab = SimpleNamespace(**runpy.run_path(str(LABS[number - 1]), run_name="__main__"))
    assert len(plt.get_fignums()) == figures
    return lab


def best(scores):
    return min(scores, key=scores.get)


def test_the_manual_lists_all_seven():
    page = (ROOT / "docs" / "labs.md").read_text(encoding="utf-8")
    assert len(LABS) == 7 and all(path.name in page for path in LABS)


@pytest.mark.parametrize("path", LABS, ids=lambda path: path.stem)
def test_opens_as_a_notebook(path):
    jupytext = pytest.importorskip("jupytext")
    notebook = jupytext.reads(jupytext.writes(jupytext.read(path), "ipynb"), "ipynb")
    first, last = notebook.cells[0], notebook.cells[-1]
    assert notebook.metadata.kernelspec.name == "python3"
    assert first.cell_type == "markdown" and first.source.startswith(f"# Lab {path.name[3]}.")
    assert last.cell_type == "markdown" and last.source.startswith("## Exercises")
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    assert len(code) >= 4 and all(compile(source, path.name, "exec") for source in code)


def test_each_controller_wins_on_its_own_ground():
    lab = run(1, figures=2)
    names = ["l1", "H-infinity", "LQG"]
    assert [best({name: lab.norms[name][k] for name in names}) for k in range(3)] == names
    assert [best(score) for score in lab.scores.values()] == names
    for name, (l1, hinf, h2) in lab.norms.items():
        assert lab.peaks[name] == pytest.approx(l1, rel=1e-4)
        assert lab.rms["Worst sinusoid"][name] == pytest.approx(hinf, rel=0.01)
        assert lab.rms["White noise"][name] == pytest.approx(h2, rel=0.05)
    assert lab.peaks["LQG"] / lab.peaks["l1"] == pytest.approx(1.2, abs=0.05)
    assert lab.peaks["H-infinity"] / lab.peaks["l1"] == pytest.approx(1.8, abs=0.1)
    assert lab.results["l1"].bound_scope == "all"
    command = rl.H2Gain("command")
    assert command(lab.loops["l1"]) > command(lab.loops["LQG"])
    assert rl.l1norm(lab.tight.closed_loop["command", :]) <= 1
    assert lab.tight.gamma < 0.95 * rl.l1norm(lab.loops["l1"]["offset", :])


def test_a_budget_trades_the_worst_case_for_a_lower_level():
    lab = run(2, figures=3)
    optimum = lab.cautious.gamma
    assert lab.bold.gamma < 0.75 * optimum and lab.bold.l1_norm > optimum
    assert lab.once.estimate[0, 0] == pytest.approx(lab.counted, rel=0.2)
    assert 0.01 < lab.counted < 0.05 and lab.minute.estimate[0, 0] > 0.85
    assert np.all(np.diff(lab.tradeoff.gammas) >= 0)
    assert lab.tradeoff.gammas[-1] == pytest.approx(optimum, rel=0.02)
    assert lab.tradeoff[-1].failure_probability(seed=0).estimate.max() < 1e-3
    assert rl.l1norm(lab.safe.closed_loop) <= 1.2 * optimum * (1 + 1e-6)
    assert optimum - lab.safe.gamma > 0.8 * (optimum - lab.bold.gamma)


def test_only_the_robust_levitator_survives_the_attack():
    lab = run(3, figures=2)
    assert np.log(2) / lab.pole == pytest.approx(0.023, abs=5e-4)
    assert lab.fragile.nominal_gain < 0.02 and lab.fragile.stability_margin < 1
    assert lab.robust.status == "optimal" and lab.robust.robust_performance == "met"
    nominal, robust = lab.peaks.values()
    assert np.all(nominal[1:] > 1.05 * nominal[:-1]) and nominal[-1] > 1
    worst = lab.robust.robustness.worst_case_gain
    assert 0.99 * worst < robust.max() <= worst < 1


def test_the_reactor_design_for_the_corners_keeps_its_level():
    lab = run(4, figures=2)
    levels = lab.sweep.levels
    assert np.all(np.isinf(levels[:2])) and 0.5 < levels[3] / levels[2] < 0.55
    assert levels[6] < 1.03 * rl.L1Design(lab.reactor()).solve(tol=1e-3).lower_bound
    nominal, robust = lab.peaks.values()
    assert "matrices" in lab.robust.covers
    assert nominal[-1, 0] < robust[-1, 0] and nominal.max() > 2 * lab.robust.gamma
    assert robust.max() <= lab.robust.gamma
    assert not lab.robust.margins.controller_stable and lab.pd.margins.controller_stable
    assert lab.pd.gamma > lab.robust.gamma


def test_memory_tames_the_bullwhip():
    lab = run(5, figures=1)
    assert lab.laws[0].gamma > 25 and lab.laws[2].gamma < 5
    assert min(law.gamma for law in lab.laws.values()) == pytest.approx(3, rel=0.01)
    assert np.allclose(ct.forced_response(lab.plain, inputs=np.ones(4)).outputs[0], [0, -1, -2, -3])
    plain, calm = lab.runs.values()
    assert abs(plain[:3]).max() > 25 and abs(plain[-3:]).max() > 5
    assert abs(calm[:3]).max() <= lab.calm.gamma and abs(calm[-3:]).max() <= 1.2


def test_the_tuned_drive_is_safe_and_better_on_average():
    lab = run(6, figures=2)
    assert lab.tuned.gamma < 1 and lab.tuned.improvement > 0.2
    assert np.all(np.isfinite([lab.before, lab.after]))
    assert lab.before.mean() == pytest.approx(lab.tuned.central_soft_cost, rel=0.03)
    assert lab.after.mean() == pytest.approx(lab.tuned.soft_cost, rel=0.03)
    assert 0 <= lab.sampled.improvement < lab.tuned.improvement
    assert lab.sampled.guarantee is not None


def test_the_derivative_wins_back_most_of_what_a_pi_loses():
    lab = run(7, figures=2)
    textbook, pi, pid, best = lab.ratios.values()
    assert 1 <= best < 1.01 and 2.5 < pi < 3 and pi == pytest.approx(textbook, rel=0.05)
    assert pid - 1 < (pi - 1) / 2
    tuned, bounds = map(np.array, lab.curves.values())
    assert np.all(np.diff(bounds) > 0) and tuned / bounds == pytest.approx(1.6, abs=0.12)
