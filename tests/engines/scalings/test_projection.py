import numpy as np
import pytest
from factored import response, setting

from robustl1.engines.scalings.projection import Projector
from robustl1.runtime.budget import Budget
from robustl1.solvers.weighted_l1 import FiniteLoop, WeightedL1


@pytest.mark.parametrize("rows", [[1, 0.5, 2], [1, 0, 0.01]])
@pytest.mark.parametrize("cols", [[1, 2, 1], [0, 1, 0]])
def test_the_proof_comes_close_to_a_real_design_and_never_passes_it(rows, cols):
    plant, factors = setting(1, 3, 1)
    rows, cols = np.array(rows, dtype=float), np.array(cols, dtype=float)

    def solve(horizon, q_bound):
        program = WeightedL1(
            FiniteLoop(factors, 60, horizon), q_bound, "highs", Budget(), soft=False
        )
        return program.solve(np.outer(rows, cols))

    cost = rows @ abs(response(plant, factors, solve(150, None).Q)).sum(axis=2) @ cols
    projector = Projector(plant)
    assert 0.98 * cost < projector.from_dual(rows, cols, solve(60, 1e4).G, cost) <= cost
