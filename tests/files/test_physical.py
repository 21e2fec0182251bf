import control as ct
import machines
import numpy as np
import pytest
import scipy.io

import robustl1 as rl
from robustl1 import matlab as m
from robustl1.files.records import to_record

s = ct.tf("s")


def models():
    speed, d = rl.ureal("v", 2, range=(1.5, 4)), rl.ultidyn("d", (1, 2), bound=0.3)
    return {
        "car": rl.uss(*machines.quarter_car(), states=list("abcd"), nmeas=2, ncon=1),
        "column": machines.wood_berry(),
        "fixed": machines.wood_berry().nominal,
        "pipe": rl.delay(3 / speed) / (speed * s + 1) * (d + np.ones((1, 2))),
        "number": speed,
        "discrete": rl.uss(0.1 * speed, 1, 1, 0, True, inputs="valve"),
        "plain": rl.uss(ct.tf(1, [1, 1])),
    }


def test_models_come_back_as_they_were_saved(tmp_path):
    rl.savemat(tmp_path / "all.mat", {"models": models()})
    loaded = rl.loadmat(tmp_path / "all.mat")["models"]
    for name, model in models().items():
        twin = loaded[name]
        assert repr(twin) == repr(model) and twin.dt is model.dt
        assert (twin.input_labels, twin.nmeas) == (model.input_labels, model.nmeas)
        for first, second in zip(twin.draw(2, seed=0), model.draw(2, seed=0), strict=True):
            assert first(0.3j) == pytest.approx(second(0.3j), rel=1e-12)
    assert loaded["car"].nominal.state_labels == list("abcd")


def test_the_struct_means_what_the_manual_says(tmp_path):
    rl.savemat(tmp_path / "G.mat", rl.ureal("k", 2, range=(1, 5)) * rl.delay(0.4) / (s + 1))
    G = scipy.io.loadmat(tmp_path / "G.mat", simplify_cells=True)["sys"]
    assert (G["robustl1_type"], G["format_version"]) == ("uss", 2)
    H = ct.ss(*(G["H"][key] for key in "ABCD"))(1j)
    values = {"delay": np.exp(-0.4j), "ureal": (3 - 2) / 2}
    blocks = np.diag([values[block["kind"]] for block in G["blocks"]])
    closed = H[0, 0] + H[0, 1:] @ blocks @ np.linalg.solve(np.eye(2) - H[1:, 1:] @ blocks, H[1:, 0])
    assert closed == pytest.approx(3 * np.exp(-0.4j) / (1j + 1))


@pytest.mark.parametrize(
    "change",
    [
        lambda G: G["blocks"][0].update(range=np.array([3.0, 4])),
        lambda G: G["blocks"][0].update(kind="other"),
        lambda G: G["H"].update(B=np.ones((3, 3))),
        lambda G: G["H"].update(D=np.full((2, 2), np.nan)),
    ],
)
def test_a_changed_struct_is_refused(tmp_path, change):
    struct = to_record(1 / (rl.ureal("m", 2, percent=10) * s + 1), "G")
    struct["blocks"] = struct["blocks"].ravel()
    change(struct)
    scipy.io.savemat(tmp_path / "G.mat", {"G": struct})
    with pytest.raises(rl.FileError, match="changed after it was saved"):
        rl.loadmat(tmp_path / "G.mat")


def test_a_robust_result_keeps_its_names_in_a_file(tmp_path):
    G = rl.ureal("k", 1, percent=5) * (1 + 0.1 * rl.ultidyn("d")) * ct.tf(1, [1, -1.2], 0.1)
    result = rl.RobustL1BB(rl.augw(G, 0.2)).solve(method="dk")
    rl.savemat(tmp_path / "result.mat", result)
    saved = rl.loadmat(tmp_path / "result.mat")["result"]
    assert repr(saved) == repr(result) and rl.verify(saved)
    assert saved.robustness.blocks[1].range == (0.95, 1.05)


def test_matlab_call_forms_carry_continuous_delays():
    G, value = m.tf(2, [1, 1], "InputDelay", 0.25), 2 * np.exp(-0.25j) / (1j + 1)
    assert G(1j) == pytest.approx(value)
    assert m.feedback(1, G)(1j) == pytest.approx(1 / (1 + value))
    assert m.feedback(m.horzcat(G, 1), 3, 2, 1)(1j) == pytest.approx(np.array([[value, 1]]) / 4)
    assert m.lft(m.blkdiag(G, 2) + 1, 0.1)(1j) == pytest.approx(value + 1 + 0.1 / 0.7)
    assert m.vertcat(G, 1).shape == (2, 1) and m.ss(G, "InputName", "v").input_labels == ["v"]
    assert m.c2d(G, 0.1).nstates == 4
    P = rl.system_from_matrices(
        {"A": -1, "B1": 1, "B2": 1, "C1": 1, "C2": 1, "InputDelay": [0, 0.3]}
    )
    assert (P.delays, P.nmeas) == ((0.3,), 1)
    assert m.step(G, [0, 0.1], plot=False)[0].tolist() == [0, 0]
