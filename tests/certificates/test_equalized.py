import numpy as np
import pytest
from reference import random_plant

from robustl1.certificates.equalized import is_exact_farkas, level_bound, loop_subspace, sylvester
from robustl1.runtime.budget import Budget
from robustl1.systems.exact_polynomials import exact_polynomials, fractions
from robustl1.systems.plant import check_plant
from robustl1.systems.polynomials import PlantPolynomials, interpolation_errors


@pytest.mark.parametrize("pole_radius", [0.5, 1.0, 3.0])
@pytest.mark.parametrize("states", [1, 4, 25])
def test_interpolation_is_within_its_error_of_the_exact_polynomials(states, pole_radius):
    plant = check_plant(random_plant(0, n=states, nw=3, pole_radius=pole_radius, d22=True), 1, 1)
    exact, rounded = exact_polynomials(plant.system, 26), PlantPolynomials.of(plant, 26)
    for name in ("d", "n", "n_bar"):
        true, bound = getattr(exact, name).astype(float), getattr(interpolation_errors(plant), name)
        assert np.all(np.linalg.norm(true - getattr(rounded, name), axis=-1) <= bound[..., 0])
        assert bound.max() < 1e-6 * abs(true).max()


def test_a_direction_that_rounding_hides_is_found():
    # Two polynomials that share a root only to within 1e-30 still reach every polynomial.
    pairs = fractions(np.array([[[1.0, -2.0], [1.0, -2.0]]]))
    assert loop_subspace(pairs, 3, Budget()).basis.shape == (5, 4)
    pairs[0, 1, 1] += fractions(1e-30)
    found = loop_subspace(pairs, 3, Budget())
    assert found.basis.T @ found.basis == pytest.approx(np.eye(5), abs=1e-8) and found.error < 1e-7


def test_no_multipliers_prove_more_than_the_optimum():
    # The errors are p + q and q, over p (1 - 0.5 / z). The least level is 1, at q = -p / 2.
    pairs = fractions(np.array([[[1, 0], [1, 0]], [[0, 0], [1, 0]], [[1, -0.5], [0, 0]]], float))
    loops, rng = loop_subspace(pairs, 0, Budget()), np.random.default_rng(0)
    best = np.array([1, 0, -1, 0, -2, -1.99999])
    assert np.abs(best @ sylvester(pairs.astype(float), 0)).max() < 1e-4
    bounds = [
        level_bound(loops, best + noise * rng.standard_normal(6), 1, 2, 2)
        for noise in np.geomspace(1e-8, 10, 300)
    ]
    assert 0.999 < max(bounds) <= 1


def test_farkas_in_exact_arithmetic():
    integrator = fractions(np.array([[[1, -1, 0], [0, 0, 0]]], float))
    assert is_exact_farkas(integrator, 1, np.array([1, 1 + 1e-7, 1, 0]))
    assert not is_exact_farkas(integrator, 1, np.array([1, 1, 0.9, 0]))
    integrator[0, 0, 1] += fractions(1e-30)
    assert not is_exact_farkas(integrator, 1, np.array([1.0, 1, 1, 0]))
