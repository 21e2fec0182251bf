import numpy as np
import pytest

from robustl1.solvers.budget_program import BudgetProgram
from robustl1.solvers.warm_program import Solution, WarmProgram


def data(seed):
    rng = np.random.default_rng(seed)
    slopes = rng.standard_normal((24, 4)) * [1e-6, 1, 1e6, 1]
    return rng.standard_normal((2, 2, 6)), np.column_stack([slopes, slopes[:, 1], np.zeros(24)])


def gain(T, budgets):
    ranked = np.sort(abs(T), axis=2)[:, :, ::-1]
    return (ranked * np.clip(budgets[:, :, None] - np.arange(6), 0, 1)).sum(axis=(1, 2)).max()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_meets_the_gain_of_the_answer(seed, shared):
    H, slopes = data(seed)
    program = BudgetProgram(H, slopes, shared=shared)
    for budgets in ([[1, 2.5], [0.3, 9]], [[0, 2], [3, 1]], [[0, 2], [0, 4]], [[np.inf] * 2] * 2):
        q, value, bound = program.solve(np.array(budgets), 60)
        reached = gain(H + (slopes @ q).reshape(H.shape), np.array(budgets))
        assert bound == pytest.approx(value, rel=1e-7)
        assert reached <= value * (1 + 1e-7) and (shared or bound <= reached)
    assert program.solve(np.zeros((2, 2)), 60).lower_bound == 0
    assert program.solve(np.ones((2, 2)), 0) is None


def test_wrong_multipliers_give_no_wrong_bound(monkeypatch):
    H, slopes = data(0)
    budgets, rng, solve = np.full((2, 2), 2.0), np.random.default_rng(0), WarmProgram.solve
    found = BudgetProgram(H, slopes, shared=False).solve(budgets, 60)

    def spoiled(self):
        x, y = solve(self)
        return Solution(2 * x, 3 * y + noise * rng.standard_normal(len(y)))

    monkeypatch.setattr(WarmProgram, "solve", spoiled)
    for noise in (1e-4, 1e-2, 1):
        bound = BudgetProgram(H, slopes, shared=False).solve(budgets, 60).lower_bound
        assert (1 - 100 * noise) * found.value <= bound <= found.value
