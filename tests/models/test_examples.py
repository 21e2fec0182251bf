"""The scripts that go from physical parameters to a verified controller."""

import runpy
from pathlib import Path

import pytest
from reference import radius

import robustl1 as rl

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(("name", "dt"), [("quarter_car", 0.005), ("wood_berry", 1)])
def test_the_controller_is_proved_and_stabilizes_the_physical_plants(name, dt, capsys):
    script = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    P, K = script["P"], script["result"].controller
    assert isinstance(P, rl.UncertainModel) and "Verification: proved" in capsys.readouterr().out
    for plant in P.draw(5, seed=0):
        assert radius(plant.sample(dt).lft(K, *K.D.shape)) < 1
