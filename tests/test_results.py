import dataclasses
import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest

import robustl1 as rl


def integrator(dt=0.002):
    return ct.ss(1, [[1, 1]], [[1], [1]], 0, dt)


def with_controller(result, K):
    return dataclasses.replace(result, controller=ct.ss(K))


@pytest.fixture(scope="module")
def result():
    return rl.L1Design(integrator(), 1, 1).solve()


def test_margins_wait_for_their_first_use():
    fresh = rl.L1Design(integrator(), 1, 1).solve()
    assert "margins" not in vars(fresh)
    assert fresh.margins == rl.margins(integrator(), fresh.controller)
    assert fresh.margins is fresh.margins
    assert pickle.loads(pickle.dumps(fresh)).margins == fresh.margins


def test_both_summaries_show_the_margins(result):
    # L = 0.5 / (z - 1) has S - 1/2 = (z - 1.5) / (2 z - 1), which peaks at 5/6 for z = -1.
    calm = with_controller(result, ct.tf(-0.5, 1, 0.002))
    for text in (repr(calm), calm._repr_html_()):
        assert "disk 1.2, gain 0 to 4, phase 75.5 deg, delay 0.00521 s (2.6 samples)" in text
        assert "subject_to" not in text and "unstable" not in text


@pytest.mark.parametrize(
    ("gain", "line"),
    [
        (1.2, "subject_to=[rl.DelayMargin() >= 0.002]"),
        (1.9, "subject_to=[rl.DiskMargin() >= 0.6, rl.DelayMargin() >= 0.002]"),
    ],
)
def test_a_poor_margin_gets_the_line_to_add(result, gain, line):
    assert f"Add {line}." in repr(with_controller(result, ct.tf(-gain, 1, 0.002)))


def test_a_design_without_limits_gets_other_advice():
    # Doyle, "Guaranteed margins for LQG regulators": there are none.
    q = 60**0.5
    B, C = [[q, 0, 0], [q, 0, 1]], [[q, q], [0, 0], [1, 0]]
    result = rl.h2syn(ct.ss([[1, 1], [0, 1]], B, C, [[0, 0, 0], [0, 0, 1], [0, 1, 0]]), 1, 1)
    assert result.margins.gain[1] == pytest.approx(1.01, abs=0.01)
    assert "rl.L1Design with dt= and subject_to=[rl.DiskMargin() >= 0.6]" in repr(result)


@pytest.mark.parametrize(
    ("pole", "words"), [(1, "order 1, integrates"), (1.01, "order 1, unstable")]
)
def test_the_summary_tells_an_integrator_from_an_unstable_controller(result, pole, words):
    text = repr(with_controller(result, ct.tf([-0.5, 0.45], [1, -pole], 0.002)))
    assert words in text
    assert ("unstable" in text) == (pole > 1)


def test_a_loaded_result_has_margins_and_its_initial_controller(result, tmp_path):
    saved = dataclasses.replace(result, initial_controller=ct.ss(0.1, 1, 0.01, -0.3, 0.002))
    rl.savemat(tmp_path / "a.mat", saved)
    loaded = rl.loadmat(tmp_path / "a.mat")["result"]
    assert loaded.margins == saved.margins
    assert repr(loaded) == repr(saved)
    assert np.array_equal(loaded.initial_controller.D, [[-0.3]])


def test_an_old_file_keeps_its_summary_and_gains_margins():
    variables = rl.loadmat(Path(__file__).parent / "data" / "format_1.mat")
    old = next(value for value in variables.values() if isinstance(value, rl.Result))
    assert "margins" not in repr(old)
    assert old.margins.disk > 0
    assert old.initial_controller is None
    assert old.plot("worst_case").axes.shape == (2, 1)
