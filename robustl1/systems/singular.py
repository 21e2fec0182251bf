"""Singular H2 and H-infinity problems: an easier regular one below, and harder ones above.

`relax` gives the control more freedom until a side is regular, so its optimum is a lower bound.
`Regularizer` charges for what was free, so its controllers serve the user's plant. The
relaxation takes steps of the structure algorithm of Silverman, "Inversion of multivariable linear
systems": a state that ``u`` drives, with ``D12 u = 0``, becomes a control itself.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from robustl1.runtime.budget import EIGENVALUES, check_time
from robustl1.systems.bilinear import bilinear, typical_point
from robustl1.systems.modes import reachable_basis
from robustl1.systems.rank import PROBE_POINTS, has_parallel_inputs, has_weak_direction
from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati_game import fed_back, sides

# A singular value this far below the size of its matrix is rounding error.
_RANK = 1e-12
# The same for what an output sees of a mode, and for the real part of a zero. Both pass through
# a Schur form, and so have larger errors.
_UNSEEN = _ON_AXIS = 1e-11
# Rounding scatters a repeated mode, so the band around the boundary is wide. The odd digits keep
# its edge away from the round numbers that users choose.
_BAND = 1.2345e-5
# A pole this far from z = -1 keeps the bilinear map well conditioned.
_CLEARANCE = 1e-2


def hidden_boundary_modes(
    A: Array, C: Array, discrete: bool, size: float, rate: float = 0.0
) -> Array:
    """An orthonormal basis of the modes near the stability boundary that ``C`` does not see.

    ``size`` is the norm against which ``C`` counts as zero, and ``rate`` is that of the matrix that
    ``A`` was cut from.
    """
    if len(A) == 0:
        return np.zeros((0, 0))
    check_time(len(A), EIGENVALUES)
    band = _BAND * (1.0 if discrete else max(float(np.linalg.norm(A, 1)), rate))
    try:
        T, Z, count = sla.schur(
            A, sort=lambda re, im: abs(np.hypot(re, im) - 1 if discrete else re) <= band
        )
    except np.linalg.LinAlgError:
        return np.zeros((len(A), 0))
    near = Z[:, :count]
    seen = reachable_basis(T[:count, :count].T, (C @ near).T / (size or 1.0), _UNSEEN)
    return near @ sla.null_space(seen.T) if seen.size else near


@dataclass(frozen=True)
class RelaxedSide:
    """A regular continuous-time side, in the states ``basis.T @ x``, that is no harder."""

    side: Realization
    basis: Array
    #: The side before anything was dropped, and the frequencies at which it loses rank.
    whole: Realization
    zeros: Array
    #: Whether some control acts on ``z`` through no feedthrough, or not at all.
    cheap: bool
    #: False if a combination of controls was dropped whose effect is tiny, but not rounding error.
    #: The side may then be harder than the user's, and proves nothing.
    complete: bool

    @property
    def singular(self) -> bool:
        """Whether the Riccati equation of the original side has no stabilizing solution."""
        return self.cheap or self.zeros.size > 0


def _continuous(side: Realization, nw: int) -> Realization:
    """The bilinear image of a discrete side. State feedback, which is free, clears ``z = -1``."""
    B2, rng, best, clearance = side.B[:, nw:], np.random.default_rng(0), side, -1.0
    sizes = np.linalg.norm(B2, axis=0)[:, None]
    for attempt in range(5):
        F = bool(attempt) * rng.standard_normal(B2.T.shape) / np.where(sizes > 0, sizes, 1.0)
        trial = fed_back(side, nw, F)
        distance = np.abs(trial.poles + 1).min(initial=1.0)
        if distance > clearance:
            best, clearance = trial, distance
        if clearance > _CLEARANCE:
            break
    return bilinear(best, to_discrete=False)


def _project(side: Realization, kept: Array) -> Realization:
    return Realization(kept.T @ side.A @ kept, kept.T @ side.B, side.C @ kept, side.D)


def _free_cheap_states(side: Realization, nw: int) -> tuple[Realization, Array, bool]:
    """Turn the states that an unpenalized control drives into controls, until ``D12`` has rank."""
    basis, cheap = np.eye(side.order), False
    size_A, size_C = np.linalg.norm(side.A) or 1.0, np.linalg.norm(side.C) or 1.0
    # Each control is scaled like a state, so that ranks are judged against A and C.
    reach = np.hypot(
        *(np.linalg.norm(M[:, nw:], axis=0) for M in (side.B / size_A, side.D / size_C))
    )
    side = side.scaled(cols=np.append(np.ones(nw), 1 / np.where(reach > 0, reach, 1.0)))
    while True:
        _, values, directions = np.linalg.svd(side.D[:, nw:])
        rank = int(np.sum(values > _RANK * size_C))
        if rank == len(directions):
            return side, basis, cheap
        B2, D12 = side.B[:, nw:] @ directions.T, side.D[:, nw:] @ directions[:rank].T
        states, values, _ = np.linalg.svd(B2[:, rank:])
        driven, kept = np.hsplit(states, [int(np.sum(values > _RANK * size_A))])
        B = np.hstack([side.B[:, :nw], B2[:, :rank], side.A @ driven])
        D = np.hstack([side.D[:, :nw], D12, side.C @ driven])
        side, basis, cheap = _project(Realization(side.A, B, side.C, D), kept), basis @ kept, True


def relax(side: Realization, nw: int, discrete: bool) -> RelaxedSide:
    """Drop the state equations that make a side singular. In the limit they cost nothing."""
    whole = _continuous(side, nw) if discrete else side
    points = PROBE_POINTS if discrete else typical_point(side, False)[1] * np.log(PROBE_POINTS)
    controlled = side.select(cols=slice(nw, None))
    side, basis, cheap = _free_cheap_states(whole, nw)
    # A weak combination may also have lost its feedthrough alone, and kept its place as a control.
    complete = not has_weak_direction(controlled, side.shape[1] - nw, points) and not (
        cheap and has_parallel_inputs(controlled, points)
    )
    nulled = fed_back(side, nw, -np.linalg.pinv(side.D[:, nw:]) @ side.C)
    rate = float(max(np.linalg.norm(nulled.A), np.linalg.norm(whole.A)))
    hidden = hidden_boundary_modes(nulled.A, nulled.C, False, float(np.linalg.norm(side.C)), rate)
    zeros = np.linalg.eigvals(hidden.T @ nulled.A @ hidden)
    # A stiff plant has stable and unstable zeros inside the band too, and they are regular.
    on_axis = np.abs(zeros.real) <= _ON_AXIS * rate
    clustered = np.abs(zeros[:, None] + zeros.conj()).min(axis=0, initial=np.inf) < np.abs(
        zeros.real
    )
    if not np.any(on_axis | clustered):
        return RelaxedSide(side, basis, whole, np.zeros(0), cheap, complete)
    kept = sla.null_space(hidden.T)
    side = _project(nulled, kept)
    return RelaxedSide(side, basis @ kept, whole, np.abs(zeros.imag), cheap, complete)


class Regularizer:
    """Adds errors that penalize ``u``, and disturbances that corrupt ``y``, to a plant.

    Their size is relative to the plant's own gains at a typical frequency. Modes on the stability
    boundary that ``z`` does not see, or that ``w`` does not excite, get a channel too.
    """

    def __init__(self, system: Realization, nmeas: int, ncon: int, discrete: bool) -> None:
        self.system, self.counts = system, (nmeas, ncon)
        point = typical_point(system, discrete)[0]
        self._rows = [self._penalty(*side, discrete, point) for side in sides(system, nmeas, ncon)]

    @staticmethod
    def _penalty(side: Realization, nw: int, discrete: bool, point: complex) -> tuple[Array, Array]:
        """Rows of ``[C, D]``: those that make the side regular, and those of every state."""
        n, inputs = side.B.shape
        states = np.linalg.solve(point * np.eye(n) - side.A, side.B[:, nw:])
        gains = np.linalg.norm(side.C @ states + side.D[:, nw:], axis=0)
        motion = np.linalg.norm(states, axis=0) * (np.linalg.norm(side.C) or 1.0)
        gains = np.where(gains > _RANK * motion, gains, np.where(motion > 0, motion, 1.0))
        controls = np.hstack([np.zeros((inputs - nw, n + nw)), np.diag(gains)])
        hidden = hidden_boundary_modes(side.A, side.C, discrete, float(np.linalg.norm(side.C)))

        def rows(basis: Array) -> Array:
            size = np.linalg.norm(basis.T @ states / gains) or 1.0
            return np.vstack([controls, np.pad(basis.T / size, ((0, 0), (0, inputs)))])

        return rows(hidden), rows(np.eye(n))

    def plant(self, sizes: tuple[float, float], every_state: bool = False) -> Realization:
        """The plant with channels of these relative sizes on its two sides."""
        system, n = self.system, self.system.order
        for size, choices in zip(sizes, self._rows, strict=True):
            if size:
                rows = size * choices[every_state]
                added = system.shape[1] + n - rows.shape[1]
                C = np.vstack([rows[:, :n], system.C])
                D = np.vstack([np.pad(rows[:, n:], ((0, 0), (added, 0))), system.D])
                system = Realization(system.A, system.B, C, D)
            system = system.T
        return system
