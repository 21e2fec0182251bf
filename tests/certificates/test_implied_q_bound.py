import numpy as np
import pytest
from factored import response, setting

from robustl1.analysis.perron import BlockLayout
from robustl1.certificates.implied_q_bound import implied_q_bound


@pytest.mark.parametrize("seed", range(3))
def test_the_diagonal_bounds_q(seed):
    plant, factors = setting(seed)
    rng, layout = np.random.default_rng(seed), BlockLayout(np.arange(2), np.arange(2))
    for frequency in np.linspace(0, np.pi, 5):
        taps = rng.uniform(1, 100) * np.cos(frequency * np.arange(30))[None, None]
        levels = np.diag(abs(response(plant, factors, taps)).sum(axis=2))
        assert abs(taps).sum() <= implied_q_bound(factors.youla, layout, levels)
    assert implied_q_bound(setting(seed, 2, 2)[1].youla, layout, np.ones(2)) is None
