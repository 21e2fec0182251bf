"""Random hard plants, each stated in several ways that have the same optimum."""

from dataclasses import dataclass, replace

import control as ct
import numpy as np
from disguises import random_units, transformed

KINDS = (
    "regular",
    "sparse",
    "parallel actuators",
    "parallel sensors",
    "redundant",
    "boundary zero",
    "integrator",
    "fast",
    "noise-free",
    "dead time",
)
# Other coordinates round the plant, which may move its optimum by this share.
_ROUNDING = 1e-6
# Two signals at an angle differ by that much, so their difference has this error over the angle.
_DIFFERENCE_ROUNDING = 1e-14


@dataclass(frozen=True)
class Statement:
    """A plant with two errors and two disturbances, and ``m`` controls and measurements.

    ``rows`` and ``cols`` are the factors on its outputs and inputs, against the first statement.
    Its optimum may differ from that of another by the share ``slack``.
    """

    P: ct.StateSpace
    m: int
    #: The ``dt=`` of a design, if the toolbox is to sample the plant.
    dt: float | None
    rows: np.ndarray
    cols: np.ndarray
    slack: float = _ROUNDING

    @property
    def sampled(self):
        return self.P.sample(self.dt) if self.dt else self.P

    def controller(self, K):
        """A controller of the first statement, in the units of this one."""
        u, y = self.cols[2:, None], self.rows[2:]
        return ct.ss(K.A, K.B / y, K.C / u, K.D / u / y, K.dt)


def _continuous_plant(kind, rng):
    pair = kind.startswith("parallel") or kind == "redundant"
    n, m = rng.integers(2, 6), 2 if pair or rng.random() < 0.25 else 1
    shapes = (n, n), (n, 2 + m), (2 + m, n), (2 + m, 2 + m)
    A, B, C, D = (rng.standard_normal(shape) for shape in shapes)
    A = A / np.sqrt(n)
    A -= (np.linalg.eigvals(A).real.max() - rng.choice([-0.5, -0.1, 0.3])) * np.eye(n)
    D[:2, :2] *= rng.random() < 0.3
    D[2:, 2:] *= 0.3 * (rng.random() < 0.3)
    if kind == "sparse":
        A = np.tril(A, 1) * (rng.random(A.shape) < 0.6) - 0.2 * np.eye(n)
        B[:, :2], C[:2], D = (M * (rng.random(M.shape) < 0.5) for M in (B[:, :2], C[:2], D))
    if kind == "integrator":
        A[:, : rng.integers(1, 3)] = 0
        A[0, 1] = 1
    if kind == "redundant":
        ratio = rng.standard_normal()
        B[:, 3], D[:, 3] = ratio * B[:, 2], ratio * D[:, 2]
    if kind == "noise-free" or (kind in ("fast", "dead time") and rng.random() < 0.5):
        D[2:] = 0
        D[:2] *= rng.random() < 0.5
    return ct.ss(A, B, C, D), int(m)


def _filtered(P, taps):
    """The first control passes through a filter with these taps."""
    n, others = len(taps) - 1, ct.ss([], [], [], np.eye(P.ninputs - 3), P.dt)
    line = ct.ss(np.eye(n, k=-1), np.eye(n, 1), taps[1:], taps[0], P.dt)
    return P * ct.append(ct.ss([], [], [], np.eye(2), P.dt), line, others)


def _with_zero(P, point):
    """The first control has no effect on the errors at a real point."""
    D = P.D.copy()
    D[:2, 2] = -P.C[:2] @ np.linalg.solve(point * np.eye(P.nstates) - P.A, P.B[:, 2])
    return ct.ss(P.A, P.B, P.C, D, P.dt)


def hard_plant(kind, discrete, rng):
    """The first statement of a random problem."""
    P, m = _continuous_plant(kind, rng)
    dt = 10 ** rng.uniform(-3.5, -1.5) if kind == "fast" else 0.5
    if not discrete:
        P, dt = ct.ss(P.A / dt, P.B / dt, P.C, P.D), None
    elif kind in ("boundary zero", "dead time") or rng.random() < 0.5:
        P, dt = P.sample(dt), None
    if kind == "boundary zero" and discrete and rng.random() < 0.5:  # a pair, or a double one
        P = _filtered(P, [1, rng.choice([-2, 2, rng.uniform(-2, 2), 0]), 1])
    elif kind == "boundary zero":
        P = _with_zero(P, rng.choice([1, -1]) if discrete else 0)
    if kind == "dead time" and discrete:
        P = _filtered(P, np.append(np.zeros(rng.integers(2, 16)), 1))
    return Statement(P, m, dt, np.ones(2 + m), np.ones(2 + m))


def nearly_parallel(statement, sensors, rng):
    """The second control, or sensor, differs only a little from the first. No loop is lost."""
    P, angle, mixing = statement.P, 10 ** rng.uniform(-13, -2), np.eye(4)
    mixing[2:, 3] = 1, angle
    matrices = (
        (P.B, mixing.T @ P.C, mixing.T @ P.D) if sensors else (P.B @ mixing, P.C, P.D @ mixing)
    )
    slack = _ROUNDING + _DIFFERENCE_ROUNDING / angle
    return replace(statement, P=ct.ss(P.A, *matrices, P.dt), slack=slack)


def restated(statement, rng, errors, disturbances):
    """The statement with these factors on z and w, and other units of u and y and coordinates."""
    rows, cols = random_units(statement.P, rng, errors, disturbances)
    P = transformed(statement.P, rng, rows, cols, rotate=rng.random() < 0.7)
    return replace(statement, P=P, rows=rows, cols=cols)


def single_loop(statement):
    """Only the first control and the first measurement."""
    P, rows, cols = statement.P, statement.rows[:3], statement.cols[:3]
    small = ct.ss(P.A, P.B[:, :3], P.C[:3], P.D[:3, :3], P.dt)
    return replace(statement, P=small, m=1, rows=rows, cols=cols)
