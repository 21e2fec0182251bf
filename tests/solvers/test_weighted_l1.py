import numpy as np
import pytest
from factored import response, setting

from robustl1.solvers.weighted_l1 import FiniteLoop


def folded(X, size, period, first):
    """The first samples, then the sums of the later ones by residue, beginning with ``first``."""
    sums = [X[:, :, size + (first + r - size) % period :: period].sum(2) for r in range(period)]
    return np.concatenate([X[:, :, :size], np.stack(sums, axis=2)], axis=2).ravel()


@pytest.mark.parametrize("period", [2, 6])
@pytest.mark.parametrize("size", [4, 5])
def test_a_folded_tail_holds_the_sums_of_the_true_one(size, period):
    plant, factors = setting(0, 3, 2)
    taps = np.random.default_rng(0).standard_normal((2, 2, 12))
    loop = FiniteLoop(factors, size, size)
    loop.fold_tail(period)
    expected = folded(response(plant, factors, taps), size, period, 0)
    assert loop.H + loop.M @ folded(taps, size, period, size) == pytest.approx(expected, abs=1e-7)
