"""A well-conditioned basis for affine laws, and the way back from it to gains on the outputs.

A Kalman filter is run on the cases of the box. Its innovations ``e(t) = y(t) - y_hat(t | t - 1)``
span the purified outputs so far, and so give the same laws (Kailath, "An innovations approach to
least-squares estimation, Part I"). Unlike those, they are about orthonormal, and do not grow with
an unstable plant.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustl1.certificates.multipliers import ROUNDING
from robustl1.engines.tubes.problem import TubeProblem
from robustl1.engines.tubes.response import AffineGains, split_gains
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array

# The filter expects this much noise, relative to each measurement, without which it may itself be
# unstable. It changes the basis in which a law is written, not the laws.
_SENSOR_NOISE = 1e-4
# Innovations have a size of at most 1. A combination below this is only the noise above.
_SILENT = 1e-9
# Innovations that take gains above this to be made orthonormal are nearly dependent.
_DEPENDENT = 1e3


class Regressors(NamedTuple):
    """At each step, rows over the cases that a control combines, and how innovations make them."""

    rows: list[Array]
    transforms: list[Array]


class _Innovation(NamedTuple):
    """What the measurements of one step add to those before."""

    #: Rows over the cases, and the matrix that forms them from the prediction error.
    rows: Array
    whiten: Array
    #: From them to the estimate of the next state.
    gain: Array
    #: What the estimate of the present state misses, in each case.
    error: Array


class Innovations:
    """The innovations of a problem. The first is the constant 1, for the offsets."""

    def __init__(self, problem: TubeProblem) -> None:
        self._problem, self._each = problem, _filter(problem)
        self._regulator = _regulator(problem.steps)
        rows = np.vstack([np.eye(1, problem.box.x.shape[1]), *(new.rows for new in self._each)])
        counts = 1 + np.cumsum([len(new.rows) for new in self._each])
        #: At each step, those so far as rows over the cases.
        self.known = [rows[:count] for count in counts]

    def regressors(self) -> list[Regressors]:
        """One or two ways to write the same laws, the more promising first.

        Noise-free sensors make innovations dependent, or nearly so. An orthonormal basis then shows
        a solver all that they tell. That may take gains which rounding spoils, and a solver that is
        given the innovations themselves does not ask for those.
        """
        basis, transform = np.zeros((0, self.known[0].shape[1])), np.zeros((0, 0))
        rows, transforms = [], []
        for known, cases in zip(self.known, self._problem.box.begun[1:], strict=True):
            old = transform.shape[1]
            transform = np.pad(transform, ((0, 0), (0, len(known) - old)))
            new, made = known[old:], np.eye(len(known))[old:]
            for _ in range(2):  # the second pass removes the errors of the first
                new, made = new - new @ basis.T @ basis, made - new @ basis.T @ transform
            left, values, _ = np.linalg.svd(new, full_matrices=False)
            mix = (left[:, values > _SILENT] / values[values > _SILENT]).T
            basis, transform = np.vstack([basis, mix @ new]), np.vstack([transform, mix @ made])
            whole = len(basis) == cases  # then any control can be made, and needs no equation
            rows.append(np.eye(*basis.shape) if whole else basis)
            transforms.append(basis[:, :cases].T @ transform if whole else transform)
        ways, gain = [Regressors(rows, transforms)], np.abs(transform).max()
        if gain > _DEPENDENT:
            plain = Regressors(self.known, [np.eye(len(known)) for known in self.known])
            ways.insert(0 if gain * ROUNDING > 1 else 1, plain)
        return ways

    def law(self, gains: Sequence[Array], plan: Sequence[Array], *, purified: bool) -> AffineGains:
        """Run the filter on the purified or the plain outputs, and the gains on its innovations.

        The law also steers the estimate back to the ``plan`` of the states. In exact arithmetic the
        two agree, but an unstable plant would amplify what the solver leaves of their difference.
        """
        steps, box = self._problem.steps, self._problem.box
        nmeas, ncon = steps[0].nmeas, steps[0].ncon
        # Every signal is a row over [1, y(0), y(1), ...].
        one, *measured = np.eye(1 + len(steps) * nmeas)
        estimate, seen, controls = np.outer(box.x[:, 0], one), one[None], []
        observed = estimate  # the state that the outputs show: without the controls, if purified
        for t, (step, new, F) in enumerate(zip(steps, self._each, self._regulator, strict=True)):
            A, B1, B2, _, C2, _, _, D21, D22 = step.matrices
            y, w = measured[t * nmeas : (t + 1) * nmeas], np.outer(box.w[:, t, 0], one)
            e, old = new.whiten @ (y - C2 @ observed - D21 @ w), len(seen)
            direct, cases = new.whiten @ D22 * (not purified), box.begun[t]
            planned = F @ (plan[t] - new.error)[:, :cases]
            weights = np.linalg.lstsq(self.known[t][:old, :cases].T, planned.T, rcond=_SILENT)[0]
            steering = F @ estimate - weights.T @ seen
            loop = np.eye(ncon) + gains[t][:, old:] @ direct
            u = np.linalg.solve(loop, gains[t] @ np.vstack([seen, e]) + steering)
            e = e - direct @ u
            estimate, seen = A @ estimate + B1 @ w + B2 @ u + new.gain @ e, np.vstack([seen, e])
            observed = A @ observed + B1 @ w + new.gain @ e if purified else estimate
            controls.append(u)
        return AffineGains(*split_gains(np.array(controls), nmeas), purified)


def _regulator(steps: Sequence[Plant]) -> list[Array]:
    """The state feedback of each step that is optimal for unit weights on states and effects."""
    cost, gains = np.eye(steps[0].system.order), []
    for step in reversed(steps):
        A, _, B = step.matrices[:3]
        R = np.diag((B**2).sum(axis=0))
        F = -np.linalg.pinv(R + B.T @ cost @ B, hermitian=True) @ B.T @ cost @ A
        cost = np.eye(len(A)) + F.T @ R @ F + (A + B @ F).T @ cost @ (A + B @ F)
        gains.append(F)
    return gains[::-1]


def _filter(problem: TubeProblem) -> list[_Innovation]:
    steps, box = problem.steps, problem.box
    nmeas, cases = steps[0].nmeas, box.x.shape[1]
    extra = len(steps) * nmeas
    error, w = np.pad(box.x, ((0, 0), (0, extra))), np.pad(box.w, ((0, 0), (0, 0), (0, extra)))
    error[:, 0] = w[:, :, 0] = 0.0
    found, largest = [], np.linalg.norm(error, axis=1)
    for t, step in enumerate(steps):
        A, B1, _, _, C2, _, _, D21, _ = step.matrices
        sizes = np.abs(C2) @ largest + np.linalg.norm(D21 @ w[:, t], axis=1)
        scale = np.diag(1 / np.where(sizes > 0, sizes, 1.0))[sizes > 0]
        noise = _SENSOR_NOISE * np.eye(len(scale), cases + extra, cases + t * nmeas)
        surprise = scale @ (C2 @ error + D21 @ w[:, t]) + noise
        left, values, _ = np.linalg.svd(surprise, full_matrices=False)
        rows = (left / values).T @ surprise  # unlike the factor itself, it keeps exact zeros
        following = A @ error + B1 @ w[:, t]
        gain = following @ rows.T
        whiten = (left / values).T @ scale
        found.append(_Innovation(rows[:, :cases], whiten, gain, error[:, :cases].copy()))
        error = following - gain @ rows
        largest = np.maximum(largest, np.linalg.norm(following, axis=1))
    return found
