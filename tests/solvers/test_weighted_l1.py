import numpy as np
import pytest
from factored import response, setting

from robustl1.solvers.weighted_l1 import FiniteLoop


def folded(X, size):
    later = [X[:, :, size + (r - size) % 2 :: 2].sum(axis=2, keepdims=True) for r in (0, 1)]
    return X[:, :, :size], later


@pytest.mark.parametrize("size", [4, 5])
def test_a_folded_tail_holds_the_sums_of_the_true_one(size):
    plant, factors = setting(0, 3, 2)
    taps = np.random.default_rng(0).standard_normal((2, 2, 12))
    loop = FiniteLoop(factors, size, size)
    loop.fold_tail()
    first, later = folded(taps, size)
    q = np.concatenate([first, later[size % 2], later[1 - size % 2]], axis=2)
    first, later = folded(response(plant, factors, taps), size)
    expected = np.concatenate([first, *later], axis=2).ravel()
    assert loop.H + loop.M @ q.ravel() == pytest.approx(expected, abs=1e-7)
