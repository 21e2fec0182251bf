"""The linear program for an affine law whose trajectories stay in boxes.

With the initial state and the disturbances written as ``centre + radius * eta``, every signal is
``nominal + S eta``, and ranges over ``nominal +/- |S| 1``. Both parts are affine in the law.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustl1.designs.purified.affine import AffineLaw, respond, split_gains
from robustl1.errors import RobustL1Error
from robustl1.runtime import options
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array

# Relative to each measurement. It changes the basis in which a law is written, not the laws.
_SENSOR_NOISE = 1e-4


@dataclass(frozen=True)
class Uncertainty:
    """A box as cases: its centre, and then one half-edge a case, in the order of time."""

    #: (states, cases) and (nw, steps, cases)
    x: Array
    w: Array
    #: The number of cases that have begun before each step, and after the last.
    begun: Array

    @staticmethod
    def of(initial: Array, disturbance: Array) -> "Uncertainty":
        """From boxes with the shapes (2, states) and (2, nw, steps)."""
        n, (_, nw, steps) = initial.shape[1], disturbance.shape
        box = np.hstack([initial, disturbance.transpose(0, 2, 1).reshape(2, -1)])
        radius = (box[1] - box[0]) / 2
        cases = np.column_stack([box.mean(axis=0), np.diag(radius)[:, radius > 0]])
        begun = 1 + np.append(0, np.cumsum(radius > 0))[n::nw]
        return Uncertainty(cases[:n], cases[n:].reshape(steps, nw, -1).transpose(1, 0, 2), begun)

    def ranges(self, law: AffineLaw) -> list[Array]:
        """The least and the largest states, controls and errors, each as (2, signals, time)."""
        signals = respond(law, self.x, self.w, np.eye(1, self.x.shape[1])[0])
        sides = np.array([-1.0, 1.0])[:, None, None]
        return [S[:, :, 0] + sides * np.abs(S[:, :, 1:]).sum(axis=2) for S in signals]


class TubeModel:
    """The ranges of the states, controls and errors as cvxpy expressions of the law.

    Its unknowns count in ``unit``, a typical size of the signals.
    """

    def __init__(self, steps: Sequence[Plant], box: Uncertainty, unit: float) -> None:
        import cvxpy as cp

        self.steps, self._box, self._unit, first = steps, box, unit, steps[0]
        self._innovations = _innovations(steps, box)
        known = np.cumsum([len(news.rows) for news in self._innovations])
        options.within_size_limit(
            f"A program over {len(steps)} steps",
            10.0 * (first.ncon * known + first.system.order**2) @ box.begun[1:],
            "Use fewer steps.",
        )
        # The first unknown of a step is its nominal control. The others multiply the innovations.
        nominal = np.eye(1, box.x.shape[1])
        self._regressors = regressors = np.vstack(
            [nominal, *(news.rows for news in self._innovations)]
        )
        self._unknowns = [cp.Variable((first.ncon, 1 + count)) for count in known]
        self.constraints: list[Any] = []
        x: Any = cp.Constant(box.x[:, : box.begun[0]] / unit)
        self._signals: list[list[Any]] = [[x], [], []]
        for t, (step, gains) in enumerate(zip(steps, self._unknowns, strict=True)):
            A, B1, B2, C1, _, D11, D12, _, _ = step.matrices
            cases = int(box.begun[t + 1])
            x, w, u = (
                x @ np.eye(x.shape[1], cases),
                box.w[:, t, :cases] / unit,
                cp.Variable((first.ncon, cases)),
            )
            following = cp.Variable((len(A), cases))
            self.constraints += [
                u == gains @ regressors[: gains.shape[1], :cases],
                following == A @ x + B1 @ w + B2 @ u,
            ]
            for signals, now in zip(
                self._signals, (following, u, C1 @ x + D11 @ w + D12 @ u), strict=True
            ):
                signals.append(now)
            x = following

    def spread(self, group: int, wanted: Array) -> tuple[Any, Any]:
        """The nominal values and radii of the ``wanted`` (signals, time) of a group, by time."""
        import cvxpy as cp

        chosen = [
            S[rows] for S, rows in zip(self._signals[group], wanted.T, strict=True) if rows.any()
        ]
        radii = [cp.norm(S[:, 1:], 1, axis=1) if S.shape[1] > 1 else 0 * S[:, 0] for S in chosen]
        return self._unit * cp.hstack([S[:, 0] for S in chosen]), self._unit * cp.hstack(radii)

    def laws(self) -> list[AffineLaw]:
        """The law of the last solution, made in both forms, as far as each can be computed."""
        laws = []
        with np.errstate(all="ignore"):
            with contextlib.suppress(RobustL1Error, np.linalg.LinAlgError):
                h, H = self._gains(purified=True)
                laws.append(AffineLaw(self.steps, h=h, H=H))
            with contextlib.suppress(RobustL1Error, np.linalg.LinAlgError):
                g, G = self._gains(purified=False)
                laws.append(AffineLaw.from_output_feedback(self.steps, g=g, G=G))
        return laws

    def _gains(self, *, purified: bool) -> tuple[Array, Array]:
        """Run the filter on the purified or the plain outputs, and the law on its innovations.

        The law also steers the estimate back to its plan. In exact arithmetic the two agree, but
        an unstable plant would amplify what the solver leaves of their difference.
        """
        count, first, box = len(self.steps), self.steps[0], self._box
        # Every signal is a row over [1, y(0), y(1), ...].
        one, *measured = np.eye(1 + count * first.nmeas)
        estimate, seen, controls = np.outer(box.x[:, 0], one), one[None], []
        observed = estimate  # the state that the outputs show: without the controls, if purified
        for t, F in enumerate(_regulator(self.steps)):
            step, news, plan = self.steps[t], self._innovations[t], self._signals[0][t].value
            A, B1, B2, _, C2, _, _, D21, D22 = step.matrices
            y, w = measured[t * first.nmeas : (t + 1) * first.nmeas], np.outer(box.w[:, t, 0], one)
            gains, old = self._unit * np.asarray(self._unknowns[t].value), len(seen)
            e, direct = (
                news.whiten @ (y - C2 @ observed - D21 @ w),
                news.whiten @ D22 * (not purified),
            )
            cases = plan.shape[1]
            planned = self._unit * plan - news.error[:, :cases]
            weights = np.linalg.lstsq(self._regressors[:old, :cases].T, planned.T, rcond=1e-9)[0]
            drift = estimate - weights.T @ seen
            loop = np.eye(first.ncon) + gains[:, old:] @ direct
            u = np.linalg.solve(loop, gains @ np.vstack([seen, e]) + F @ drift)
            e = e - direct @ u
            estimate, seen = A @ estimate + B1 @ w + B2 @ u + news.gain @ e, np.vstack([seen, e])
            observed = A @ observed + B1 @ w + news.gain @ e if purified else estimate
            controls.append(u)
        return split_gains(np.array(controls), first.nmeas)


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


class _Innovation(NamedTuple):
    """What the measurements of one step add to those before."""

    #: Rows over the cases, and the matrix that forms them from the prediction error.
    rows: Array
    whiten: Array
    #: From them to the estimate of the next state.
    gain: Array
    #: What the estimate of the present state misses, in each case.
    error: Array


def _innovations(steps: Sequence[Plant], box: Uncertainty) -> list[_Innovation]:
    """Run a Kalman filter on the cases.

    Its innovations span the purified outputs so far, and so give the same laws. Unlike those,
    they are about orthonormal, and do not grow with an unstable plant. The filter also expects
    a trace of sensor noise, without which it may itself be unstable.
    """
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
        left, values, rows = np.linalg.svd(surprise, full_matrices=False)
        following = A @ error + B1 @ w[:, t]
        gain = following @ rows.T
        found.append(_Innovation(rows[:, :cases], (left / values).T @ scale, gain, error))
        error = following - gain @ rows
        largest = np.maximum(largest, np.linalg.norm(following, axis=1))
    return found
