"""The loop of taps that change at first: the nearly time-invariant laws.

See Ben-Tal, Boyd and Nemirovski, "Extending scope of robust optimization: comprehensive robust
counterparts of uncertain problems". The control is ``u(t) = sum_s H_s(t) v(t - s)``, and ``H_s(t)``
does not depend on ``t`` from the settling time on.
"""

from typing import Any

import numpy as np
import scipy.sparse

from robustl1.engines.finite.fir import FirLoop, ProgramShape
from robustl1.engines.finite.grid import FrequencyGrid
from robustl1.engines.finite.loops import TermScales, YoulaLoops
from robustl1.specifications.gains import InitialStateTerm
from robustl1.specifications.terms import Term
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import delayed


class VaryingFirLoop(FirLoop):
    """A `FirLoop` whose first instants have taps of their own.

    The responses that those taps touch keep the states of ``U`` as unknowns. Eliminating them
    would make every sample depend on every earlier tap.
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

        super().__init__(loops, sizes, horizon, scales, grids, cutoff)
        timed = [term for term in scales if term not in grids] or list(scales)
        seen = np.concatenate(
            [self._regressors(term) * self._size(term, scales) for term in timed], 2
        )
        self._bases = [self._whiten(seen[t].T, self._sensor_units).T for t in range(self.settling)]
        self._early = [cp.Variable((self.shape[0], max(1, len(W)))) for W in self._bases]
        self._bases = [W if len(W) else np.zeros((1, W.shape[1])) for W in self._bases]
        self._U = loops.youla.U.scaled(cols=self._control_units).equilibrated()
        self._driven: dict[tuple[int, ...], tuple[Any, Any, float]] = {}

    @property
    def _control_units(self) -> Array:
        return 1 / np.linalg.norm(self.loops.youla.Ru, axis=0)

    @property
    def _sensor_units(self) -> Array:
        """For each tap of one control, the size that suits the plant's scaled units."""
        return np.repeat(1 / np.linalg.norm(self.loops.youla.Ry, axis=1), self.sizes.taps)

    def _size(self, term: Term, scales: TermScales) -> float:
        """The effect of a unit control on a term, relative to its unit."""
        U = self.loops.responses(term, self.horizon)[1] * self._control_units[:, None]
        return float(np.linalg.norm(U)) / scales[term]

    def _basis(self, scales: TermScales) -> Array:
        # Taps whose effects cancel through U still matter when they set in late, so only what
        # the purified outputs cannot excite is left out.
        seen = []
        for term in scales:
            length = self.horizon + (self.sizes.taps + self.loops.youla.V.order) * (
                term in self.grids
            )
            V = delayed(self.loops.responses(term, length)[2], self.sizes.taps)
            V = V[:, :, self.settling :] if isinstance(term, InitialStateTerm) else V
            lines = V.transpose(1, 2, 0, 3).reshape(-1, self.shape[1] * self.shape[2])
            seen.append(lines * self._size(term, scales))
        whitened = self._whiten(np.vstack(seen), self._sensor_units)
        return np.kron(np.diag(self._control_units), whitened)

    def _cases(self, response: Array, term: Term) -> Array:
        """From the response to an impulse at 0, those to a term's cases as (rows, cases, time)."""
        if isinstance(term, InitialStateTerm):
            return response
        shifted = delayed(response, self.settling).transpose(0, 1, 3, 2)
        return shifted.reshape(len(response), -1, self.horizon)

    def _regressors(self, term: Term) -> Array:
        """What the taps multiply, as (time, taps of one control, cases)."""
        V = self._cases(self.loops.responses(term, self.horizon)[2], term)
        return (
            delayed(V, self.sizes.taps).transpose(2, 0, 3, 1).reshape(self.horizon, -1, V.shape[1])
        )

    def begin(self) -> None:
        """Start a program that has no states yet."""
        super().begin()
        self._driven = {}

    def _drive(self, term: Term, unit: float) -> tuple[Any, Any, float]:
        """The states and inputs of ``U``, one column an instant and case, and their unit."""
        import cvxpy as cp

        U, (controls, _, _) = self._U, self.shape
        size = 1 / (self._size(term, {term: unit}) or 1.0)
        seen = self._regressors(term) / size
        cases = seen.shape[2]
        parts = [x @ (W @ now) for x, W, now in zip(self._early, self._bases, seen, strict=False)]
        if late := list(seen[self.settling :]):
            slopes = (
                scipy.sparse.kron(np.diag(1 / self._control_units), np.hstack(late).T) @ self.basis
            )
            parts.append((slopes @ self.unknowns).reshape((controls, -1), order="C"))
        inputs = cp.Variable((controls, cases * self.horizon))
        self.constraints.append(inputs == cp.hstack(parts))
        if U.order == 0:
            return None, inputs, size
        states = cp.Variable((U.order, cases * self.horizon))
        following = U.A @ states[:, :-cases] + U.B @ inputs[:, :-cases]
        self.constraints += [states[:, :cases] == 0, states[:, cases:] == following]
        return states, inputs, size

    def early(self, term: Term, unit: float) -> Any:
        """The responses of a term's outputs to each of its cases."""
        if term.cols not in self._driven:
            self._driven[term.cols] = self._drive(term, unit)
        states, inputs, size = self._driven[term.cols]
        U = self._U.select(list(term.rows)).scaled(size / unit)
        change = U.D @ inputs if states is None else U.D @ inputs + U.C @ states
        H = self._cases(self.loops.responses(term, self.horizon)[0], term) / unit
        order = np.arange(H.size).reshape(len(H), self.horizon, -1).transpose(0, 2, 1).ravel()
        lines = change.flatten("C")[order].reshape((-1, self.horizon), order="C")
        return lines + H.reshape(-1, self.horizon)

    def samples(self, term: Term, unit: float) -> Any:
        """The settled impulse response, or the response to initial states."""
        initial = isinstance(term, InitialStateTerm)
        return self.early(term, unit) if initial else super().samples(term, unit)

    def early_taps(self) -> Array:
        """The taps of the last solution at each instant before they settle."""
        settled, units = self.taps(), self._control_units[:, None]
        return np.array(
            [
                settled if x.value is None else (units * x.value @ W).reshape(self.shape)
                for x, W in zip(self._early, self._bases, strict=True)
            ]
        )
