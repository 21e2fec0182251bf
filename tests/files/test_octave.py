"""Round trips through GNU Octave and its control package. They are skipped without them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import random_plant

import robustl1 as rl
from robustl1.__main__ import main

ROOT = Path(__file__).parents[2]

# The l1 norm from Octave's own simulation of the impulse responses
L1_NORM = """
function gain = l1_norm(sys)
  gain = 0;
  for j = 1:columns(sys)
    pulse = zeros(3000, columns(sys)); pulse(1, j) = 1;
    gain += sum(abs(lsim(sys, pulse)), 1);
  end
  gain = max(gain);
end
"""
PLANT = "P = augw(tf(1, [1 -1.2], 0.1), tf([0.5 -0.25], [1 -0.95], 0.1), 0.1, []);"


def run_octave(script, folder):
    environment = os.environ | {"ROBUSTL1_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    return subprocess.run(
        ["octave", "--no-gui", "--quiet", "--norc", "--eval", f"pkg load control; {script}"],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=120,
    )


@pytest.fixture(scope="module")
def _installed():
    if not shutil.which("octave") or run_octave("", ROOT).returncode:
        pytest.skip("needs octave and octave-control")


@pytest.fixture
def octave(_installed, tmp_path, monkeypatch):
    """Runs a script in a fresh folder, and returns the variables that it names."""
    monkeypatch.chdir(tmp_path)

    def run(script, names=""):
        done = run_octave(script + (f"\nsave -v7 out.mat {names}" if names else ""), tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
        return rl.loadmat("out.mat") if names else None

    return run


@pytest.mark.parametrize("version", ["-v6", "-v7"])
def test_octave_objects(octave, version):
    octave(f"""
        P = ss([0.5 1; 0 0.2], eye(2), [1 1], [0 3], 0.1, 'inname', {{'w', 'u'}}, 'outname', 'y');
        G = tf({{[1 2], 1}}, {{[1 3 4], [1 1]}}); K = zpk(1, [2 3], 4, -1); gain = ss(3);
        F = filt([1 2], [1 3 4]); E = dss(-1, 1, 1, 0, 2); s.inner = {{G, 5}};
        many = tf(num2cell(ones(12)), repmat({{[1 1]}}, 12, 12));
        singular = dss(eye(2), [1; 1], [1 1], 0, [2 0; 0 0]); data = frd([1 2], [1 2]);
        S = sparse([0 2; 0 0]); last = 7;
        save {version} objects.mat
    """)
    with pytest.warns(rl.RobustL1Warning, match=r"(?s)data \(frd\).*singular \(ss\).*matrix E"):
        v = rl.loadmat("objects.mat")
    z = 0.3 + 1j
    assert (v["P"].dt, v["P"].input_labels, v["P"].output_labels) == (0.1, ["w", "u"], ["y"])
    assert v["P"].A.tolist() == [[0.5, 1], [0, 0.2]] and v["P"].D.tolist() == [[0, 3]]
    assert v["G"].dt == 0 and v["K"].dt is True and v["gain"].dt is None
    assert_allclose(v["s"]["inner"][0](z), [[(z + 2) / (z**2 + 3 * z + 4), 1 / (z + 1)]])
    assert_allclose(v["K"](z), 4 * (z - 1) / (z - 2) / (z - 3))
    assert_allclose(v["F"](z), (1 + 2 / z) / (1 + 3 / z + 4 / z**2))
    assert_allclose(v["E"](z), 1 / (2 * z + 1))
    assert_allclose(v["many"](z), np.ones((12, 12)) / (z + 1))
    assert v["S"].tolist() == [[0, 2], [0, 0]] and v["last"] == 7


def test_octaves_default_format_is_explained(octave):
    octave("A = 1; save plant.mat A")
    with pytest.raises(rl.FileError, match=r"Octave text file.*-v7"):
        rl.loadmat("plant.mat")


def test_round_trip_of_an_l1_design(octave):
    octave(PLANT + "save -v7 plant.mat P")
    assert main(["plant.mat", "--nmeas", "1", "--ncon", "1", "-o", "design.mat"]) == 0
    script = """
        load design.mat
        loop = lft(P, ss(K.A, K.B, K.C, K.D, K.Ts));
        stable = isstable(loop); measured = l1_norm(loop);
    """
    back = octave(L1_NORM + PLANT + script, "stable measured result")
    result = rl.loadmat("design.mat")["result"]
    assert back["stable"] and back["measured"] == pytest.approx(result.gamma, rel=1e-6)
    assert repr(back["result"]) == repr(result)
    assert np.array_equal(back["result"].controller.A, result.controller.A)


def test_octave_builds_saved_systems(octave):
    G = ct.tf([[[1], [2, 1]]], [[[1, 0.5], [1, 0]]], True)
    P = ct.ss(-1, 1, 2, 0, inputs="force", outputs="angle")
    rl.savemat("in.mat", {"G": G, "P": P, "gain": ct.ss([], [], [], [[1, 2]], 0.1)})
    script = """
        load in.mat; model = @(s) ss(s.A, s.B, s.C, s.D, s.Ts);
        T = tf(G.num, G.den, G.Ts); G = model(G); gain = model(gain);
        named = strcmp(P.InputName{1}, 'force') && strcmp(P.OutputName{1}, 'angle');
    """
    back = octave(script, "T G gain named")
    assert back["T"].dt is True and back["gain"].D.tolist() == [[1, 2]] and back["named"]
    assert_allclose([back["T"](2j), back["G"](2j)], [G(2j)] * 2)


def test_discrete_hinfsyn_agrees_with_octave(octave):
    plants = [random_plant(seed, pole_radius=1.1, d22=seed % 2) for seed in range(4)]
    designs = [rl.hinfsyn(P, 1, 1, tol=1e-4) for P in plants]
    rl.savemat("in.mat", {"designs": designs})
    script = """
        load in.mat; model = @(s) ss(s.A, s.B, s.C, s.D, s.Ts);
        for k = 1:numel(designs)
          P = model(designs{k}.plant);
          [~, loop] = hinfsyn(P, 1, 1, 'tolgam', 1e-5);
          stable(k) = isstable(loop); theirs(k) = norm(loop, inf, 1e-8);
          ours(k) = norm(lft(P, model(designs{k}.controller)), inf, 1e-8);
        end
    """
    back = octave(script, "stable theirs ours")
    assert back["stable"].all()
    assert_allclose(back["ours"][0], [design.gamma for design in designs], rtol=1e-6)
    assert_allclose(back["theirs"], back["ours"], rtol=2e-3)
    assert np.all(back["theirs"][0] >= [design.lower_bound for design in designs])


def test_wrapper(octave):
    script = f"""
        addpath('{ROOT / "examples"}');
        P = augw(tf(1, [1 -1]), tf([0.5 1], [1 0.1]), 0.1, []);
        [K, CL, gamma, result] = robustl1_design(P, 1, 1, 'dt', 0.1, 'time_limit', 30);
        measured = l1_norm(lft(c2d(P, 0.1), K)); bound = result.lower_bound;
        try, robustl1_design(P, 1, 1); catch failure, message = failure.message; end
    """
    back = octave(L1_NORM + script, "gamma measured bound message K")
    assert back["measured"] == pytest.approx(back["gamma"], rel=1e-6) and back["K"].dt == 0.1
    assert 0 < back["bound"] <= back["gamma"] and "--dt" in back["message"]
