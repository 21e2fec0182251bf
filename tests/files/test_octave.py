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


@pytest.mark.parametrize("version", ["-v6", "-v7", "-text"])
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
    with pytest.warns(rl.RobustL1Warning, match=r"data \(frd\)"):
        v = rl.loadmat("objects.mat")
    z = 0.3 + 1j
    assert (v["P"].dt, v["P"].input_labels, v["P"].output_labels) == (0.1, ["w", "u"], ["y"])
    assert v["P"].A.tolist() == [[0.5, 1], [0, 0.2]] and v["P"].D.tolist() == [[0, 3]]
    assert v["G"].dt == 0 and v["K"].dt is True and v["gain"].dt is None
    assert_allclose(v["s"]["inner"][0](z), [[(z + 2) / (z**2 + 3 * z + 4), 1 / (z + 1)]])
    assert_allclose(v["K"](z), 4 * (z - 1) / (z - 2) / (z - 3))
    assert_allclose(v["F"](z), (1 + 2 / z) / (1 + 3 / z + 4 / z**2))
    assert_allclose(v["E"](z), 1 / (2 * z + 1))
    assert_allclose(v["singular"](z), 1 / (2 * z - 1) - 1)
    assert_allclose(v["many"](z), np.ones((12, 12)) / (z + 1))
    assert v["S"].tolist() == [[0, 2], [0, 0]] and v["last"] == 7


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_text_gives_what_version_7_gives(octave, line_end):
    octave(r"""
        x = pi; M = [1 2; 3 Inf] / 3; z = 1 + 2i; Z = [1 + 2i, NaN; 3, -4i]; none = zeros(0, 3);
        rows = ['ab'; 'cd']; lines = "a\n# name: b\n"; blank = ''; flags = [true false];
        steps = 0:0.1:0.3; down = 5:-2:0; I = 2 * eye(2, 3); N = reshape(1:12, 2, 3, 2);
        whole = int16([1 2; 3 -4]); long = intmax('uint64'); f = single([0.1 2]);
        S = sparse([0 2i; 3 0]); c = {1, 'a'; [], {2}}; s.a.b = 'x'; t = struct('a', {1, 2});
        [~, ~, P] = lu([1 2 3; 4 9 6; 7 8 1]); found = find([0 1 1]); global g; g = 2;
        save text.mat
        P = full(P); I = full(I); save -v7 binary.mat
    """)
    Path("text.mat").write_bytes(Path("text.mat").read_bytes().replace(b"\n", line_end))
    text, binary = rl.loadmat("text.mat"), rl.loadmat("binary.mat")
    np.testing.assert_equal(text, binary)
    assert len(text) == 23 and text["f"].dtype == np.float32
    assert rl.loadmat("text.mat", names=["x"]) == {"x": np.pi}


def test_text_with_names_and_functions(octave):
    octave("""
        G = ss(-1, 1, 1, 0, 'inname', 'Δp', 'outname', 'Höhe'); k = 2;
        s.f = @(t) k * t; s.g = @sin; s.last = 3; save plant G s
    """)
    with pytest.warns(rl.RobustL1Warning, match=r"s.f, s.g \(function_handle\)"):
        v = rl.loadmat("plant")
    assert (v["G"].input_labels, v["G"].output_labels, v["s"]["last"]) == (["Δp"], ["Höhe"], 3)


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


def test_wrapper_passes_names_and_paths_as_text(octave, tmp_path, monkeypatch):
    odd = tmp_path / "a $b 'c' `d` [e]"
    odd.mkdir()
    for variable in ("TMPDIR", "TMP"):
        monkeypatch.setenv(variable, str(odd))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    script = f"""
        addpath('{ROOT / "examples"}'); setenv('ROBUSTL1_PYTHON', '');
        P = ss(0.5, [2 1], [1; 1], [0 0.1; 0.1 0], 0.1);
        P.inname = {{'Δu $x', 'w'}}; P.outname = {{'Höhe', 'z'}};
        [K, ~, gamma] = robustl1_design(P, {{'Höhe'}}, 'Δu $x');
        named = strcmp(K.inname, 'Höhe') && strcmp(K.outname, 'Δu $x');
        measured = l1_norm(lft(P([2 1], [2 1]), K));
        try, robustl1_design(P, 1, 1, 'solver', 'highs; touch marker'); catch failure, end
        message = failure.message;
    """
    back = octave(L1_NORM + script, "gamma measured named message")
    assert back["measured"] == pytest.approx(back["gamma"], rel=1e-6) and back["named"]
    assert "'highs; touch marker'" in back["message"] and not Path("marker").exists()
    assert list(odd.iterdir()) == []
