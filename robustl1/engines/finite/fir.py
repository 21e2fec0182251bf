"""The loop of a Q with finitely many taps, over a finite horizon.

Its samples are ``T = H + M q``, where ``M`` is the Toeplitz matrix of ``U`` and ``V``, and ``q``
holds the taps (Dahleh and Diaz-Bobillo, "Control of Uncertain Systems: A Linear Programming
Approach").
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from robustl1.certificates.multipliers import ROUNDING
from robustl1.engines.finite.grid import FrequencyGrid
from robustl1.engines.finite.instants import PeakInstants
from robustl1.engines.finite.lmi import bounded_real
from robustl1.engines.finite.youla_loops import TermScales, YoulaLoops
from robustl1.runtime import options
from robustl1.specifications.terms import Term
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import product_matrix, spans_all, whitening, within_bound

# With more unknowns than this, it pays to name the loop's samples and state each of them once.
_FEW_UNKNOWNS = 24
# Bounded taps keep every direction, and one that is weaker than this is stretched no further.
_BOUNDED_STRETCH = 1e-7
# If taps of size 1 move a term by less than this share of its scale, that is rounding error.
_NO_EFFECT = 1e-12
# Terms whose sizes differ by less than this factor hide nothing from each other.
_UNEVEN = 100.0
# The relative error of a computed response: a few roundings of its largest sample.
_RESPONSE_ERROR = 1e-15


@dataclass(frozen=True, kw_only=True)
class ProgramShape:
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


def convolution_entries(loops: YoulaLoops, horizon: int) -> float:
    """The numbers that one sample of ``U``'s response needs, on average, without its states."""
    return float(np.prod(loops.youla.U.shape)) * horizon / 2


def program_entries(
    loops: YoulaLoops, terms: list[Term], sizes: ProgramShape, horizon: int
) -> float:
    """About how many numbers the data of a program hold."""
    unknowns = float(np.prod(loops.shape)) * sizes.taps
    channels = sum(len(term.rows) * len(term.cols) for term in terms)
    driving = min(loops.youla.U.order**2, convolution_entries(loops, horizon))
    varying = sizes.settling * (unknowns + driving + 10 * channels)
    return horizon * (channels * (unknowns + 10) + varying) + unknowns**2


class FirLoop:
    """``H + U Q V`` with the states eliminated, in a basis that keeps the program well scaled.

    The basis leaves out the directions of Q whose effect is below ``cutoff`` of the others'.
    """

    def __init__(
        self,
        loops: YoulaLoops,
        sizes: ProgramShape,
        horizon: int,
        scales: TermScales,
        grids: dict[Term, FrequencyGrid],
        cutoff: float,
    ) -> None:
        import cvxpy as cp

        options.within_size_limit(
            f"A program with {sizes.taps} taps and a horizon of {horizon}",
            program_entries(loops, list(scales), sizes, horizon),
            "Lower the sizes, or choose fewer channels.",
        )
        self.loops, self.sizes, self.grids, self.scales = loops, sizes, grids, scales
        self.horizon, self.settling, self.forever = horizon, sizes.settling, sizes.horizon is None
        self.shape, self._cutoff = (*loops.shape, sizes.taps), cutoff
        #: What the program under construction needs besides its limits.
        self.constraints: list[Any] = []
        #: The terms that see only some of their samples.
        self.instants: Mapping[Term, PeakInstants] = {}
        #: The least effect of a direction in the basis, relative to the largest.
        self.weakest = 1.0
        #: Whether the basis has every direction whose effect is more than rounding.
        self.complete = True
        slopes = {
            term: product_matrix(*loops.responses(term, horizon)[1:], sizes.taps)
            for term in scales
            if term not in grids
        }
        self._slopes, self._reach = slopes, {t: np.abs(M).sum(axis=0) for t, M in slopes.items()}
        #: The taps are ``basis @ unknowns``.
        self.basis = self._basis(scales)
        if self.basis.shape[1] == 0:  # Q has no effect, and cvxpy needs an unknown
            self.basis = np.zeros((len(self.basis), 1))
        self._slopes = {term: M @ self.basis for term, M in slopes.items()}
        self.unknowns = cp.Variable(self.basis.shape[1])

    def _basis(self, scales: TermScales) -> Array:
        size, sizes = int(np.prod(self.shape)), self.sizes
        if size == 0:
            return np.eye(size)
        stack = [M / scales[term] for term, M in self._slopes.items()]
        for term, grid in self.grids.items():
            slopes = grid.affine(whole=True)[1] / np.sqrt(len(grid.frequencies))
            self._reach[term] = np.abs(slopes).max(axis=0) * np.sqrt(len(slopes))
            stack.append(np.vstack([slopes.real, slopes.imag]) / scales[term])
        if sizes.bounded:
            reach = np.abs(sizes.tap_bounds or np.full((2, size), np.inf)).max(axis=0).ravel()
            reach = np.minimum(np.where(reach > 0, reach, np.inf), sizes.q_bound or np.inf)
            stack.append(np.diag(1 / reach))
        return self._whiten(stack, np.repeat(self.loops.entry_units, sizes.taps))

    def _whiten(self, blocks: list[Array], units: Array) -> Array:
        """A basis in which some stacked blocks, one a term, are orthonormal.

        Rank is decided with the taps in their ``units`` and with all blocks of one size, so that a
        term with a small scale does not hide the directions that matter to another.
        """
        blocks = [block * units for block in blocks]
        M, sizes = np.vstack(blocks), [float(np.linalg.norm(block)) for block in blocks]
        if self.sizes.bounded:
            return units[:, None] * whitening(M, _BOUNDED_STRETCH, complete=True)
        least = min((size for size in sizes if size > _NO_EFFECT), default=np.inf)
        uneven, even = max(sizes) > _UNEVEN * least, M
        if uneven:
            pairs = zip(blocks, sizes, strict=True)
            even = np.vstack([block * (least / max(size, least)) for block, size in pairs])
        W = whitening(even, self._cutoff)
        self.complete &= spans_all(even, W)
        stretches = np.linalg.norm(np.linalg.norm(even, axis=0)[:, None] * W, axis=0)
        if stretches.any():
            self.weakest = min(self.weakest, stretches.min() / stretches.max())
        if uneven:
            W = W @ whitening(M @ W, ROUNDING, complete=True)
        return units[:, None] * W

    def rounding(self, term: Term) -> float:
        """How far rounding may have moved a term at the last solution, where taps cancel."""
        reach = self._reach.get(term, np.zeros(len(self.basis)))
        return float(_RESPONSE_ERROR * reach @ self._largest_taps().ravel())

    def _largest_taps(self) -> Array:
        return np.abs(self.taps())

    def begin(self) -> None:
        """Start a program with the bounds on the taps."""
        import cvxpy as cp

        self.constraints = []
        if self.sizes.q_bound is not None:
            sizes = cp.abs(self.basis / self.sizes.q_bound @ self.unknowns)
            self.constraints.append(cp.sum(sizes.reshape((self.shape[0], -1), "C"), axis=1) <= 1)
        for sign, bound in zip((-1, 1), self.sizes.tap_bounds or (), strict=False):
            if (finite := np.isfinite(bound.ravel())).any():
                scale = sign / np.linalg.norm(self.basis[finite], axis=1)
                taps = scale[:, None] * self.basis[finite] @ self.unknowns
                self.constraints.append(taps <= scale * bound.ravel()[finite])

    def samples(self, term: Term, unit: float) -> Any:
        """The impulse response of a term's channels."""
        import cvxpy as cp

        H = self.loops.responses(term, self.horizon)[0].reshape(-1, self.horizon) / unit
        slopes = scipy.sparse.csr_array(self._slopes[term] / unit)
        samples = (slopes @ self.unknowns).reshape(H.shape, order="C") + H
        if self.unknowns.size <= _FEW_UNKNOWNS or term in self.instants:
            return samples
        named = cp.Variable(H.shape)
        self.constraints.append(named == samples)
        return named

    def early(self, term: Term, unit: float) -> Any:
        """See `View.early`. Only a loop with a ``settling`` time has it."""
        raise NotImplementedError

    def steady(self, term: Term, unit: float) -> Any:
        """The gain of a term's channels at ``z = 1``."""
        offset, slopes = self._gain_at(term, 0)
        return slopes / unit @ self.unknowns + offset / unit

    def tail(self, term: Term, unit: float) -> Any:
        """What the horizon misses of the gains at 1 and -1: all of a slow tail of one real pole."""
        import cvxpy as cp

        if not self.forever:
            return np.zeros(len(term.rows) * len(term.cols))
        H, missed = self.loops.responses(term, self.horizon)[0].reshape(-1, self.horizon), []
        for point, gains in enumerate(self.loops.factors.steady):
            (offset, slopes), signs = self._gain_at(term, point), gains.z ** np.arange(self.horizon)
            slopes = slopes - signs @ self._slopes[term].reshape(*H.shape, -1)
            missed.append(cp.abs(slopes / unit @ self.unknowns + (offset - H @ signs) / unit))
        return cp.maximum(*missed)

    def _gain_at(self, term: Term, point: int) -> tuple[Array, Array]:
        """The offset and the slopes of a term's channels at ``z = 1`` (point 0) or ``-1``."""
        gains = self.loops.factors.steady[point]
        channels = np.ravel_multi_index(np.ix_(term.rows, term.cols), gains.H.shape).ravel()
        slopes = np.kron(gains.slopes[channels], gains.z ** np.arange(self.sizes.taps))
        return gains.H.ravel()[channels], slopes @ self.basis

    def frequency_peak(self, term: Any, unit: float) -> Any:
        """A level that the term's error keeps, on its grid or at all frequencies."""
        import cvxpy as cp

        level, grid = cp.Variable(), self.grids[term]
        if self.sizes.semidefinite:
            self.constraints += bounded_real(grid, self.unknowns, self.basis, unit, level)
        else:
            self.constraints += grid.constrain(self.unknowns, self.basis, unit, level)
        return level

    def taps(self) -> Array:
        """The settled taps of the last solution, within their bounds to the last digit."""
        value = self.unknowns.value
        taps = np.zeros(self.shape) if value is None else (self.basis @ value).reshape(self.shape)
        taps = within_bound(taps, self.sizes.q_bound)
        return np.clip(taps, *(self.sizes.tap_bounds or (-np.inf, np.inf)))

    def early_taps(self) -> Array:
        """The taps of the last solution at each instant before they settle."""
        return np.zeros((0, *self.shape))


class TermView:
    """The `View` that one term has of a loop."""

    def __init__(self, loop: FirLoop, term: Term) -> None:
        self._loop, self._term, self.unit = loop, term, loop.scales[term]
        self.horizon, self.settling, self.forever = loop.horizon, loop.settling, loop.forever

    def samples(self) -> Any:
        """See `View.samples`."""
        samples, instants = self._loop.samples(self._term, self.unit), self._loop.instants
        return (
            instants[self._term].select(samples, self.unit) if self._term in instants else samples
        )

    def early(self) -> Any:
        """See `View.early`."""
        return self._loop.early(self._term, self.unit)

    def steady(self) -> Any:
        """See `View.steady`."""
        return self._loop.steady(self._term, self.unit)

    def tail(self) -> Any:
        """See `View.tail`."""
        return self._loop.tail(self._term, self.unit)

    def frequency_peak(self) -> Any:
        """See `View.frequency_peak`."""
        return self._loop.frequency_peak(self._term, self.unit)
