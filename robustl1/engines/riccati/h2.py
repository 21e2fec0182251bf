"""The H2 controller: a linear-quadratic regulator on a Kalman filter.

After Doyle, Glover, Khargonekar and Francis, "State-space solutions to standard H2 and H-infinity
control problems".

In continuous time the norm is finite only if a static gain ``G`` makes ``D11 + D12 G D21 = 0``.
"""

import math

import numpy as np

from robustl1.analysis.frequency import h2_gain
from robustl1.analysis.l1 import ROUND_UP
from robustl1.engines.riccati.bounds import h2_bound
from robustl1.engines.riccati.central import CentralSearch
from robustl1.engines.riccati.problem import RiccatiProblem
from robustl1.errors import InfeasibleError, SolverError
from robustl1.search import Candidate, Engine, Score, Standing
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.units import equilibrate

# Feedthrough this far below the terms that cancel in it is their rounding error.
_CANCELLED = 1e-12


def _feedthrough_factors(plant: Plant) -> tuple[Array, Array]:
    """Factors for the rows and columns of the plant's ``D`` that undo any choice of units."""
    D = np.abs(plant.system.D)
    D[plant.nz :, plant.nw :] = 0.0
    return equilibrate(D)


def _cancelled(plant: Plant, gain: Array, left: Array) -> bool:
    """Whether what a static ``gain`` has ``left`` of ``D11`` is rounding error in every channel."""
    *_, D12, D21, _ = plant.matrices
    rows, cols = _feedthrough_factors(plant)
    sensors, controls = rows[plant.nz :, None], cols[plant.nw :]
    size = np.abs(gain / controls[:, None] / sensors.T).max()
    terms = size * np.outer(np.abs(D12 * controls).max(axis=1), np.abs(sensors * D21).max(axis=0))
    return bool(np.all(np.abs(left) <= _CANCELLED * terms))


def _exact_rank(M: Array) -> int:
    import flint

    rows = [[flint.fmpq(*float(entry).as_integer_ratio()) for entry in row] for row in M]
    return flint.fmpq_mat(rows).rank()


def cancelling_gain(plant: Plant) -> Array | None:
    """The static feedback that a finite continuous-time H2 norm needs, if it needs any."""
    *_, D11, D12, D21, _ = plant.matrices
    if plant.discrete or not D11.any():
        return None
    rows, cols = _feedthrough_factors(plant)
    (errors, sensors), (disturbances, controls) = (
        np.split(rows, [plant.nz]),
        np.split(cols, [plant.nw]),
    )
    left = controls[:, None] * np.linalg.pinv(errors[:, None] * D12 * controls) * errors
    right = disturbances[:, None] * np.linalg.pinv(sensors[:, None] * D21 * disturbances) * sensors
    gain = -left @ D11 @ right
    gain -= left @ (D11 + D12 @ gain @ D21) @ right  # one step of iterative refinement
    if _cancelled(plant, gain, D11 + D12 @ gain @ D21):
        return gain
    pairs = (D12, D11), (D21.T, D11.T)
    if any(_exact_rank(np.hstack(pair)) > _exact_rank(pair[0]) for pair in pairs):
        raise InfeasibleError(
            "P has a feedthrough D11 from w to z that no controller cancels, so the H2 norm of "
            "every continuous-time loop is infinite. Use strictly proper weights, or hinfsyn."
        )
    raise SolverError(
        "D12 or D21 is too nearly singular to cancel the feedthrough D11, as a finite H2 norm in "
        "continuous time requires. Use strictly proper weights, or hinfsyn."
    )


def h2_score(problem: RiccatiProblem, candidate: Candidate) -> Score | None:
    """The verifier of the H2 norm. Its measurement is the feedthrough that rounding has left."""
    plant = problem.plant
    loop = plant.close(candidate.controller)
    if loop is None:
        return None
    left = 0.0
    if problem.shift is not None and _cancelled(plant, problem.shift, loop.D):
        left = float(np.abs(loop.D).max())

    def norm(system: Realization) -> float:
        return h2_gain(system, plant.discrete, feedthrough=not left) * ROUND_UP

    with np.errstate(all="ignore"):
        gain = norm(loop)
        floor = candidate.origin.floor(loop, gain, norm)
    return Score(gain, left, floor=floor) if gain < math.inf else None


def minimize_h2(problem: RiccatiProblem, standing: Standing) -> Engine[None]:
    """The LQG controller, regularized no less than ``tol`` demands."""
    search = CentralSearch(problem, standing)
    if not (yield from search.stabilize()):
        return
    standing.budget.checkpoint()
    gains = problem.channel_gains(h2=True)
    yield h2_bound(problem, standing.tol, gains.max() or standing.upper)
    yield from search.allow_zero(gains)
    for gentle in (False, True):
        for added in problem.regularizations(gentle=gentle):
            if standing.closed:
                return
            yield from search.attempt(math.inf, added)
