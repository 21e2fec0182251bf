"""What a result's controller really achieves, from a loop that is closed with 100 digits.

Sums are cut off and peaks are searched on a grid, so every value errs downward.
"""

from functools import cached_property

import control as ct
import exact
import numpy as np

# The most samples of a response. Slower loops are checked less sharply.
_LONGEST = 4096


class ExactLoop:
    """``plant`` with ``u = K y``."""

    def __init__(self, plant, K):
        self.system, self.discrete = exact.loop(plant, K), bool(plant.dt)
        self.poles = np.linalg.eigvals(self.system[0].astype(float))
        rate = float(np.median(abs(self.poles))) if self.poles.size else 1.0
        self.twin = self.system if self.discrete else exact.discrete_twin(self.system, rate or 1.0)

    @property
    def stable(self):
        return exact.is_stable(self.twin[0])

    @property
    def settles(self):
        """Whether the sums are complete."""
        return not self.discrete or self._length < _LONGEST

    @property
    def _length(self):
        margin = max(1 - abs(self.poles).max(initial=0.0), 1e-9)
        return int(min(_LONGEST, 2 * len(self.poles) + 25 / margin))

    @cached_property
    def impulse(self):
        return exact.impulse(self.system, self._length)

    @property
    def step(self):
        (A, B, C, D), held = self.system, exact.eye(self.system[1].shape[1])
        summed = np.block([[A, B], [0 * B.T, held]]), np.vstack([B, held]), np.hstack([C, D]), D
        return exact.impulse(summed, self._length)

    @property
    def norms(self):
        """The l1 norm of each channel."""
        return abs(self.impulse).sum(axis=2)

    @property
    def l1(self):
        return self.norms.sum(axis=1).max()

    def h2(self, rows=slice(None)):
        A, B, C, D = self.twin
        return exact.h2((A, B, C[rows], D[rows] if self.discrete else 0 * D[rows]))

    def hinf(self, rows=slice(None), cols=slice(None), shift=0.0):
        """The largest gain, at the frequency that is worst in double precision."""
        A, B, C, D = (M.astype(float) for M in self.system)
        if self.discrete:
            angles = np.r_[0, np.geomspace(1e-4, np.pi, 60), abs(np.angle(self.poles))]
            points = np.exp(1j * angles)
        else:
            points = 1j * np.r_[0, np.outer(abs(self.poles), [0.3, 1, 3]).flat, self.poles.imag]

        def gain(value):
            return np.linalg.norm(value[rows, cols] + shift, 2)

        def rough(point):
            try:
                return gain(C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D)
            except np.linalg.LinAlgError:
                return 0.0

        return gain(exact.at(self.system, max(points, key=rough)))

    @property
    def equalized_level(self):
        a = exact.characteristic_polynomial(self.system[0])
        h = exact.impulse(self.system, len(a))
        b = abs(np.apply_along_axis(lambda entry: np.convolve(a, entry)[: len(a)], 2, h))
        room = 1 - abs(a[1:]).sum()
        return b.sum(axis=(1, 2)).max() / room if room > 0 else np.inf


def disk_margin(plant, K):
    """``1 / |S - I/2|``, for the loop opened at the controls."""
    m, P = K.noutputs, plant
    B, D = P.B[:, -m:], P.D[-m:, -m:]
    C, D = np.vstack([0 * P.C[-m:], P.C[-m:]]), np.block([[np.eye(m), np.eye(m)], [D, D]])
    probed = ct.ss(P.A, np.hstack([B, B]), C, D, P.dt)
    return 1 / ExactLoop(probed, K).hinf(shift=-np.eye(m) / 2)


def survives_delay(plant, K):
    """Whether the loop is stable if every control comes one sample later."""
    m = K.noutputs
    A = np.block([[K.A, np.zeros((K.nstates, m))], [K.C, np.zeros((m, m))]])
    late = ct.ss(A, np.vstack([K.B, K.D]), np.eye(m, len(A), K.nstates), 0, K.dt)
    return ExactLoop(plant, late).stable


@exact.precise
def tubes(step, offsets, gains, purified, disturbances):
    """The largest size of each error and each control, for a plant at rest without ``D22``."""
    (A, B, C, D), g, G = exact.matrices(step), exact.numbers(offsets), exact.numbers(gains)
    cases, seen, largest = exact.eye(1 + 2 * len(g)), [], 0.0
    x = free = exact.numbers(np.zeros((len(A), len(cases))))
    for t in range(len(g)):
        w = exact.numbers(disturbances)[:, None] * cases[1 + 2 * t : 3 + 2 * t]
        seen.append(C[2:] @ (free if purified else x) + D[2:, :2] @ w)
        u = np.outer(g[t], cases[0]) + sum(G[t, s] @ y for s, y in enumerate(seen))
        both = np.vstack([w, u])
        signals = np.vstack([C[:2] @ x + D[:2] @ both, u]).astype(float)
        x, free = A @ x + B @ both, A @ free + B[:, :2] @ w
        largest = np.maximum(largest, abs(signals).sum(axis=1))
    return largest
