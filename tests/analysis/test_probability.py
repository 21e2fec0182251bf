import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.signal
import scipy.stats

import robustl1 as rl
from robustl1.analysis.probability import failure_probability

EVENTS = [("one_sided", None), ("two_sided", None), ("peak", 13), ("peak", 6)]


def budgeted(h, budget):
    return float(np.sort(abs(h))[::-1] @ np.clip(budget - np.arange(len(h)), 0, 1))


def enumerated(h, level, event, duration, values=(-1, 1), odds=(0.5, 0.5)):
    picks = np.array(list(itertools.product(range(len(values)), repeat=duration or len(h))))
    outputs = scipy.signal.lfilter(h, 1, np.array(values, float)[picks])
    seen = {"one_sided": outputs[:, -1], "two_sided": abs(outputs[:, -1])}
    failed = seen.get(event, abs(outputs).max(axis=1)) > level + 1e-12
    return np.array(odds)[picks].prod(axis=1) @ failed


def one(h, level, budget=1.0, **options):
    return failure_probability(np.array(h, float)[None, None], level, budget, **options)


@pytest.mark.parametrize(("event", "duration"), EVENTS)
@pytest.mark.parametrize("seed", range(3))
def test_estimate_and_bound_against_enumeration(seed, event, duration):
    T = np.random.default_rng(seed).standard_normal((2, 2, 10)) * 0.9 ** np.arange(10)
    budgets = np.array([[0.6, 2.0], [3.4, 7.5]])
    levels = np.array([[budgeted(T[i, j], budgets[i, j]) for j in range(2)] for i in range(2)])
    found = failure_probability(
        T, levels, budgets, event=event, duration=duration, seed=seed, confidence=0.9999
    )
    for at in np.ndindex(2, 2):
        exact = enumerated(T[at], levels[at], event, duration)
        assert found.lower[at] <= exact <= found.upper[at]
        assert found.estimate[at] == pytest.approx(exact, rel=0.1)
        assert exact <= found.bound[at] <= found.stirling_bound[at] <= 1


@pytest.mark.parametrize(("event", "sides"), [("one_sided", 1), ("two_sided", 2)])
def test_a_binomial_tail_of_1e_minus_8(event, sides):
    exact = sides * scipy.stats.binom.sf(77, 100, 0.5)
    assert 1e-9 < exact < 2e-8
    assert one(np.ones(100), 54, 54, event=event, seed=0).estimate == pytest.approx(exact, 0.1, 0)


def test_a_rare_peak_against_the_recursion_for_runs():
    # Only 33 equal signs in a row exceed the level.
    runs, exact = np.eye(1, 33, 1)[0], 0.0
    for _ in range(199):
        exact += runs[32] / 2
        runs = np.concatenate([[0, runs.sum() / 2], runs[1:32] / 2])
    found = one(np.ones(33), 32, 32, event="peak", duration=200, seed=1)
    assert 1e-8 < exact < 3e-8
    assert found.estimate == pytest.approx(exact, 0.1, 0)
    assert found.bound >= exact


def test_a_rare_peak_of_normal_noise():
    found = one([2], 13, event="peak", duration=100, distribution=scipy.stats.norm(), seed=0)
    assert found.estimate == pytest.approx(200 * scipy.stats.norm.sf(6.5), 0.1, 0)


def test_users_distributions_against_closed_forms():
    h = 0.9 ** np.arange(40) * np.cos(np.arange(40))
    normal = one(h, 5.6 * np.linalg.norm(h), distribution=scipy.stats.norm(), seed=0)
    assert normal.estimate == pytest.approx(scipy.stats.norm.sf(5.6), 0.1, 0)
    assert np.isnan(normal.bound).all()
    assert "beyond [-1, 1]" in repr(normal)
    uniform = one(np.ones(8), 7.2, 7.2, distribution=scipy.stats.uniform(-1, 2), seed=0)
    assert uniform.estimate == pytest.approx(0.4**8 / math.factorial(8), 0.1, 0)
    assert uniform.estimate <= uniform.bound
    heavy = one([1, 2], 30, distribution=scipy.stats.cauchy(), seed=0, samples=100_000)
    assert heavy.estimate == pytest.approx(scipy.stats.cauchy.sf(10), rel=0.2)


@pytest.mark.parametrize(("event", "duration"), [*EVENTS[:2], ("peak", 8)])
def test_a_lopsided_discrete_distribution(event, duration):
    values, odds, h = (-1, 0, 1), (0.1, 0.6, 0.3), np.array([1, -0.7, 0.5, 0.9, 0.2, -0.3])
    law = scipy.stats.rv_discrete(values=(values, odds))()
    found = one(h, 2.45, event=event, duration=duration, distribution=law, seed=0)
    exact = enumerated(h, 2.45, event, duration, values, odds)
    assert found.estimate == pytest.approx(exact, rel=0.1)
    assert "not symmetric" in found.notes[0]


def test_both_forms_of_the_bound():
    n, budget = 60, 14.6
    first, part = divmod((n + budget) / 2, 1)

    def total(term):
        return (1 - part) * term(int(first)) + sum(map(term, range(int(first) + 1, n + 1)))

    def stirling(k):
        if k == n:
            return 2.0**-n
        power = n * math.log(n / (2 * (n - k))) + k * math.log((n - k) / k)
        return math.sqrt(n / (2 * math.pi * k * (n - k))) * math.exp(power)

    found = one(np.ones(n), budget, budget, samples=10)
    assert found.bound == pytest.approx(total(lambda k: math.comb(n, k) / 2**n))
    assert found.stirling_bound == pytest.approx(total(stirling))


def test_bound_stays_valid_for_a_level_below_the_budgeted_gain():
    assert one(np.ones(12), 2, 10).bound >= enumerated(np.ones(12), 2, "one_sided", None)


@pytest.mark.parametrize(("event", "duration"), EVENTS)
def test_the_l1_norm_is_never_exceeded(event, duration):
    found = one([0.1, 0.2, 0.3], 0.6, np.inf, event=event, duration=duration)
    assert found.estimate == found.upper == found.bound == 0
    assert one([0, 0], 0, event=event, duration=duration).estimate == 0


def test_intervals_cover_at_their_confidence():
    h = np.linspace(1, 0.2, 12)
    exact = enumerated(h, 5, "one_sided", None)
    found = failure_probability(np.tile(h, (200, 1, 1)), 5, 1, samples=200, seed=0)
    assert 0.92 <= np.mean((found.lower <= exact) & (exact <= found.upper)) < 1


def test_a_seed_gives_one_result_for_any_number_of_workers():
    import joblib

    T = np.random.default_rng(0).standard_normal((2, 1, 30))
    alone = failure_probability(T, 12, 8, seed=3)
    with joblib.parallel_config(backend="threading"):
        shared = pickle.loads(pickle.dumps(failure_probability(T, 12, 8, seed=3, n_jobs=2)))
    assert np.array_equal(alone.estimate, shared.estimate)
    assert "one_sided" in repr(shared)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "peak"}, "needs duration"),
        ({"duration": 5}, "no duration"),
        ({"event": "both"}, "event must be one of"),
        ({"samples": 0}, "samples"),
        ({"samples": 10**10}, "Lower samples"),
        ({"event": "peak", "duration": 10**9}, "Lower duration"),
        ({"confidence": 95}, "confidence"),
        ({"distribution": "uniform"}, "frozen scipy"),
        ({"distribution": scipy.stats.beta}, "frozen scipy"),
        ({"distribution": scipy.stats.norm(0, -1)}, "frozen scipy"),
        ({"budget": [1, 2, 3]}, "budgets has the shape"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rl.OptionError, match=message):
        one([1, 1], 1, **options)
