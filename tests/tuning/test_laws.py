import numpy as np
import pytest
from reference import random_plant

import robustl1 as rl
from robustl1.systems.convert import realize
from robustl1.tuning import Blocks, Placed, SmoothedObjective, TunedPlant, Tuner


def test_the_gradient_over_blocks_and_plants_with_feedthrough_matches_differences():
    blocks = [
        Placed(rl.PID("pid")._law((1, 1), 1, 0.5), [0], [0, 2]),
        Placed(rl.FixedOrder(1)._law((1, 1), 0, 0.5), [1], [1]),
    ]
    law, rng = Blocks(blocks, (2, 3)), np.random.default_rng(0)
    systems = [realize(random_plant(k, nmeas=3, ncon=2, pole_radius=0.5, d22=True)) for k in (0, 1)]
    tuner = Tuner([TunedPlant(s, SmoothedObjective(), np.ones((2, 2))) for s in systems], 30.0, 64)
    theta = 0.05 * rng.random(8)
    models = [tuner._linearize(plant, law.controller(theta)) for plant in tuner.plants]
    theta, step = theta + 0.01 * rng.random(8), 1e-6 * rng.standard_normal(8)
    cost, _, gradient = tuner._moved(models, law, theta, 1.0)
    above, below = (tuner._moved(models, law, theta + h, 1.0)[1] for h in (step, -step))
    assert gradient() @ step == pytest.approx((above - below) / 2, rel=1e-5)
    assert cost.objective == pytest.approx(tuner.estimate(law.controller(theta)))
