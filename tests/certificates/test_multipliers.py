"""Bounds from approximate duals, against optima that are known in closed form."""

import numpy as np
import pytest
import scipy.sparse

from robustl1.certificates.multipliers import Cones, ConicProgram, dual_bound
from robustl1.solvers.conic import solve_conic

CONES = [
    Cones(nonnegative=30),
    Cones(4, 10, (3, 3, 6)),
    Cones(2, 5, (4,), (3, 4)),
]


def known_optimum(cones, rng):
    """A program built around complementary slacks and multipliers, with its x, y and optimum."""
    active = np.arange(cones.nonnegative) % 2
    s, y = [np.zeros(cones.zero), 1.0 - active], [rng.standard_normal(cones.zero), active]
    for size in cones.second_order:
        v = rng.standard_normal(size - 1)
        s.append(np.append(np.linalg.norm(v), v))
        y.append(np.append(np.linalg.norm(v), -v))
    for n in cones.semidefinite:
        Z, (i, j) = np.linalg.qr(rng.standard_normal((n, n)))[0], np.tril_indices(n)
        for parts, V in ((s, Z[:, :1]), (y, Z[:, 1:])):
            parts.append((V @ V.T)[i, j] * np.where(i == j, 1, np.sqrt(2)))
    s, y, x = np.concatenate(s), np.concatenate(y), rng.standard_normal(8)
    A = rng.standard_normal((len(s), len(x)))
    program = ConicProgram(-A.T @ y, scipy.sparse.csc_array(A), A @ x + s, cones)
    return program, x, y, program.c @ x


@pytest.mark.parametrize("cones", CONES)
@pytest.mark.parametrize("error", [0, 1e-9, 1e-5, 1e-2, 10])
def test_any_dual_gives_a_true_bound_and_a_close_one_a_close_bound(cones, error):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        program, x, y, optimum = known_optimum(cones, rng)
        bound = dual_bound(program, y + error * rng.standard_normal(len(y)), x).value
        assert bound <= optimum
        assert error > 1e-5 or bound >= optimum - 100 * error - 1e-9


@pytest.mark.parametrize("cones", CONES)
def test_the_multipliers_of_a_named_solver_prove_the_optimum(cones):
    program, _, _, optimum = known_optimum(cones, np.random.default_rng(0))
    solver = "highs" if cones == CONES[0] else "clarabel"
    _, x, y = solve_conic(program, solver, np.inf)
    assert optimum - 1e-5 <= dual_bound(program, y, x).value <= optimum


def test_a_small_residual_is_not_taken_for_zero():
    # Minimize t with t >= 1 - 1e-10 x, t >= 0.5. A solver may stop at x = 0, but x = 5e9 gives 0.5.
    A = scipy.sparse.csc_array([[-1, -1e-10], [-1, 0]])
    program = ConicProgram(np.array([1.0, 0]), A, np.array([-1, -0.5]), Cones(nonnegative=2))
    assert dual_bound(program, np.array([1.0, 1e-9]), np.array([1.0, 0])).value <= 0.5


@pytest.mark.parametrize(("upper", "infeasible"), [(0.999, True), (1.001, False)])
def test_a_ray_proves_infeasibility(upper, infeasible):
    A, b = scipy.sparse.csc_array([[-1.0], [1.0]]), np.array([-1.0, upper])  # 1 <= x <= upper
    program = ConicProgram(np.zeros(1), A, b, Cones(nonnegative=2))
    assert (dual_bound(program, np.array([1.0, 1.3]), np.ones(1)).value > 0) == infeasible


def test_a_dual_that_is_not_finite_proves_nothing():
    program, x, y, _ = known_optimum(CONES[0], np.random.default_rng(0))
    assert dual_bound(program, y * np.nan, x).value == -np.inf
