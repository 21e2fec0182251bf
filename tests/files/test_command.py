"""python -m robustl1"""

import subprocess
import sys
from pathlib import Path

import control as ct
import matfiles as mf
import numpy as np
import pytest
import scipy.io
from reference import plain_l1

import robustl1 as rl
from robustl1.__main__ import main

P = rl.examples.third_order()
MATRICES = {name: getattr(P, name) for name in "ABCD"}
COUNTS = "--nmeas 1 --ncon 1"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("plant.mat", MATRICES | {"Ts": 1.0})
    scipy.io.savemat("untimed.mat", MATRICES)
    scipy.io.savemat("renamed.mat", {f"P{name}": M for name, M in MATRICES.items()} | {"Ts": 1.0})
    rl.savemat("several.mat", {"P": P, "W": ct.tf(1, [1, 0], 1), "s": {"car": MATRICES}, "Ts": 1})


def test_the_command_designs_and_saves(tmp_path):
    plant, design = tmp_path / "plant.mat", tmp_path / "design.mat"
    command = [sys.executable, "-m", "robustl1", plant, *COUNTS.split(), "-o", design]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "lower bound" in done.stdout
    saved = rl.loadmat(design)
    assert plain_l1(P.lft(saved["K"])) == pytest.approx(saved["gamma"], rel=1e-6)
    assert saved["result"].lower_bound <= 3.01156 and 3.01154 <= saved["gamma"] <= 3.05


@pytest.mark.parametrize(
    "arguments",
    [
        f"plant {COUNTS}",
        f"untimed.mat --Ts 1 {COUNTS}",
        f"renamed.mat --pattern P* {COUNTS}",
        "several.mat --plant P",
        "several.mat --plant P --nmeas y --ncon u",
        f"several.mat --plant s.car {COUNTS}",
    ],
)
@pytest.mark.exact_plant
def test_ways_to_find_the_plant(arguments):
    assert main([*arguments.split(), "--design", "h2", "-o", "out"]) == 0
    plant = rl.loadmat("out.mat")["result"].plant
    assert np.array_equal(plant.A, P.A) and plant.dt == 1


def test_options_reach_the_design():
    assert main(f"plant.mat {COUNTS} --design equalized --order 4 -o out.mat".split()) == 0
    assert rl.loadmat("out.mat")["gamma"] == pytest.approx(3.42193, rel=1e-5)
    rl.savemat("lag.mat", rl.augw(ct.tf(1, [1, 1]), 1, 1))
    assert main(["lag.mat", "--design", "hinf", "--dt", "0.5", "--tol", "0.1", "-o", "out"]) == 0
    result = rl.loadmat("out.mat")["result"]
    assert (result.controller.dt, result.info.tol) == (0.5, 0.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.mat", "does not exist"),
        ("several.mat", "several models: P, W, s.car"),
        ("several.mat --plant Ts", "Ts in several.mat is not a model"),
        ("several.mat --plant P --Ts 1", "its own sample time"),
        ("renamed.mat", "--pattern 'P*'"),
        (f"untimed.mat {COUNTS}", "Pass --dt"),
        ("plant.mat", "nmeas must be"),
        (f"plant.mat {COUNTS} -o plant", "would replace"),
        (f"plant.mat {COUNTS} -o nowhere/out.mat", "folder nowhere does not exist"),
        (f"plant.mat {COUNTS} --design h2 --solver highs", "no option 'solver'"),
    ],
)
def test_errors_are_one_line(arguments, cause, capsys):
    assert main(["-o", "out.mat", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and cause in line and not Path("out.mat").exists()


def test_a_refused_model_is_not_passed_over(capsys):
    delayed = mf.ss(-1, 1, 1, 0, delays={"Input": -0.2})
    mf.save_objects("objects.mat", {"P": delayed, "W": mf.ss(-1, 1, 1, 0)})
    assert main(["objects.mat"]) == 1 and "several models: P, W" in capsys.readouterr().err
    assert main(["objects.mat", "--plant", "P"]) == 1
    assert "cannot be used. InputDelay" in capsys.readouterr().err


def test_a_plant_with_a_continuous_delay(capsys):
    P = mf.ss(-1, [1, 1], [[1], [1]], 0, delays={"Input": [[0], [0.25]]})
    mf.save_objects("delayed.mat", {"P": P})
    for design in "l1", "h2":
        assert main(f"delayed.mat --nmeas 1 --ncon 1 --dt 0.1 --design {design}".split()) == 0


@pytest.mark.parametrize("arguments", ["--design flexible", "--order 3", "--toll 1"])
def test_usage_errors(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(["plant.mat", *arguments.split()])


def test_an_array_of_models_needs_a_choice(capsys):
    models = [mf.ss(P.A, P.B, k * P.C, k * P.D, Ts=1) for k in (1, 2)]
    weight, parameter = mf.ss(0.5, 1, 1, 0, Ts=1), mf.ureal("k", 1, [-1, 1])
    mf.save_objects("array.mat", {"G": mf.model_array(models, (2, 1)), "W": weight, "k": parameter})
    assert main(["array.mat", *COUNTS.split()]) == 1
    assert "several models: G(1), G(2), W." in capsys.readouterr().err
    Path("list").write_text("array.mat\n--nmeas=1\n--ncon=1\n--plant=G(2)\n--output=a b.mat\n")
    assert main(["--arguments", "list"]) == 0
    assert np.array_equal(rl.loadmat("a b.mat")["result"].plant.C, 2 * P.C)
