"""The loop of a Q with finitely many taps, over a finite horizon."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from robustl1.engines.finite.grid import Grid
from robustl1.engines.finite.lmi import bounded_real
from robustl1.engines.finite.loops import Family, Units
from robustl1.engines.finite.program import Model
from robustl1.runtime import options
from robustl1.specifications.terms import Term
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import product_matrix, whitening, within_bound

# With more unknowns than this, it pays to name the loop's samples and state each of them once.
_FEW_UNKNOWNS = 24


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The unknowns of a finite program, and how it treats time and frequency."""

    taps: int
    #: The samples that count. ``None`` stands for infinite time.
    horizon: int | None = None
    #: The number of first instants that have taps of their own.
    settling: int = 0
    q_bound: float | None = None
    #: The least and the largest value of every tap.
    tap_bounds: tuple[Array, Array] | None = None
    #: Use the exact semidefinite form of frequency terms, not a grid.
    semidefinite: bool = False

    @property
    def bounded(self) -> bool:
        """Whether there are bounds on the taps."""
        return self.q_bound is not None or self.tap_bounds is not None


def program_entries(family: Family, terms: list[Term], layout: Layout, horizon: int) -> float:
    """About how many numbers the data of a program hold."""
    unknowns = float(np.prod(family.shape)) * layout.taps
    channels = sum(len(term.rows) * len(term.cols) for term in terms)
    varying = layout.settling * (unknowns + family.youla.U.order**2 + 10 * channels)
    return horizon * (channels * (unknowns + 10) + varying) + unknowns**2


class TapModel(Model):
    """``H + U Q V`` with the states eliminated, in a basis that keeps the program well scaled."""

    def __init__(
        self,
        family: Family,
        layout: Layout,
        horizon: int,
        units: Units,
        grids: dict[Term, Grid],
        cutoff: float,
    ) -> None:
        import cvxpy as cp

        super().__init__()
        options.within_size_limit(
            f"A program with {layout.taps} taps and a horizon of {horizon}",
            program_entries(family, list(units), layout, horizon),
            "Lower the sizes, or choose fewer channels.",
        )
        self.family, self.layout, self.grids = family, layout, grids
        self.horizon, self.forever = horizon, layout.horizon is None
        self.shape = (*family.shape, layout.taps)
        self._slopes = {
            term: product_matrix(*family.responses(term, horizon)[1:], layout.taps)
            for term in units
            if term not in grids
        }
        #: The taps are ``basis @ unknowns``.
        self.basis = self._basis(units, cutoff)
        if self.basis.shape[1] == 0:  # Q has no effect, and cvxpy needs an unknown
            self.basis = np.zeros((len(self.basis), 1))
        self._slopes = {term: M @ self.basis for term, M in self._slopes.items()}
        self.unknowns = cp.Variable(self.basis.shape[1])

    def _basis(self, units: Units, cutoff: float) -> Array:
        size, layout = int(np.prod(self.shape)), self.layout
        if self.family.orthonormal or size == 0:
            return np.eye(size)
        stack = [M / units[term] for term, M in self._slopes.items()]
        for term, grid in self.grids.items():
            slopes = grid.affine(whole=True)[1] / (units[term] * np.sqrt(len(grid.frequencies)))
            stack += [slopes.real, slopes.imag]
        if layout.bounded:
            reach = np.abs(layout.tap_bounds or np.full((2, size), np.inf)).max(axis=0).ravel()
            reach = np.minimum(np.where(reach > 0, reach, np.inf), layout.q_bound or np.inf)
            stack.append(np.diag(1 / reach))
        return whitening(
            np.vstack(stack), 1e-7 if layout.bounded else cutoff, complete=layout.bounded
        )

    def begin(self) -> None:
        """Start a program with the bounds on the taps."""
        import cvxpy as cp

        super().begin()
        if self.layout.q_bound is not None:
            sizes = cp.abs(self.basis / self.layout.q_bound @ self.unknowns)
            self.constraints.append(cp.sum(sizes.reshape((self.shape[0], -1), "C"), axis=1) <= 1)
        for sign, bound in zip((-1, 1), self.layout.tap_bounds or (), strict=False):
            if (finite := np.isfinite(bound.ravel())).any():
                scale = sign / np.linalg.norm(self.basis[finite], axis=1)
                taps = scale[:, None] * self.basis[finite] @ self.unknowns
                self.constraints.append(taps <= scale * bound.ravel()[finite])

    def samples(self, term: Term, unit: float) -> Any:
        """The impulse response of a term's channels."""
        import cvxpy as cp

        H = self.family.responses(term, self.horizon)[0].reshape(-1, self.horizon) / unit
        slopes = self._slopes[term] / unit
        slopes = scipy.sparse.csr_array(slopes * (np.abs(slopes) > 1e-13))
        samples = (slopes @ self.unknowns).reshape(H.shape, order="C") + H
        if self.unknowns.size <= _FEW_UNKNOWNS or term in self.instants:
            return samples
        named = cp.Variable(H.shape)
        self.constraints.append(named == samples)
        return named

    def steady(self, term: Term, unit: float) -> Any:
        """The gain of a term's channels at ``z = 1``."""
        offset, slopes = self._gain_at(term, 1.0)
        return slopes / unit @ self.unknowns + offset / unit

    def tail(self, term: Term, unit: float, p: int) -> Any:
        """What the horizon misses of the gains at 1 and -1: all of a slow tail of one real pole."""
        import cvxpy as cp

        if p != 1 or not self.forever:
            return super().tail(term, unit, p)
        H, missed = self.family.responses(term, self.horizon)[0].reshape(-1, self.horizon), []
        for z in (1.0, -1.0):
            (offset, slopes), signs = self._gain_at(term, z), z ** np.arange(self.horizon)
            slopes = slopes - signs @ self._slopes[term].reshape(*H.shape, -1)
            missed.append(cp.abs(slopes / unit @ self.unknowns + (offset - H @ signs) / unit))
        return cp.maximum(*missed)

    def _gain_at(self, term: Term, z: float) -> tuple[Array, Array]:
        """The offset and the slopes of a term's channels at ``z = 1`` or ``-1``."""
        H, U, V = (part.evaluate(z).real.transpose(1, 2, 0) for part in self.family.systems(term))
        slopes = np.kron(product_matrix(U, V, 1), z ** np.arange(self.layout.taps))
        return H.ravel(), slopes @ self.basis

    def frequency_peak(self, term: Any, unit: float) -> Any:
        """A level that the term's error keeps, on its grid or at all frequencies."""
        import cvxpy as cp

        level, grid = cp.Variable(), self.grids[term]
        if self.layout.semidefinite:
            self.constraints += bounded_real(grid, self.unknowns, self.basis, unit, level)
        else:
            self.constraints += grid.constrain(self.unknowns, self.basis, unit, level)
        return level

    def taps(self) -> Array:
        """The settled taps of the last solution, within their bounds to the last digit."""
        value = self.unknowns.value
        taps = np.zeros(self.shape) if value is None else (self.basis @ value).reshape(self.shape)
        taps = within_bound(taps, self.layout.q_bound)
        return np.clip(taps, *(self.layout.tap_bounds or (-np.inf, np.inf)))

    def early_taps(self) -> Array:
        """The taps of the last solution at each instant before they settle."""
        return np.zeros((0, *self.shape))
