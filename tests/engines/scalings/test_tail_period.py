import control as ct
import numpy as np
import pytest

import robustl1 as rl
from robustl1.engines.scalings.tail_period import tail_period, zero_angles
from robustl1.systems.plant import check_plant
from robustl1.systems.youla import plain_youla


def test_the_period_fits_the_zeros_on_the_circle():
    G = ct.tf(np.convolve([1, -1, 1], [1, -2]), [1, -0.8, 0, 0, 0], 1)
    angles = zero_angles(plain_youla(check_plant(rl.augw(G, 1, None, 0.2))))
    assert np.sort(angles) == pytest.approx([-np.pi / 3, np.pi / 3])
    assert tail_period(angles, 100) == 6
    assert tail_period(np.array([1.0]), 50) == 44  # from 22 / 7
    assert tail_period(np.array([0, np.pi]), 100) == tail_period(np.zeros(0), 100) == 2
