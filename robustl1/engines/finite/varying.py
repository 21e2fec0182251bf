"""The loop of taps that change at first: the nearly time-invariant laws.

See Ben-Tal, Boyd and Nemirovski, "Extending scope of robust optimization: comprehensive robust
counterparts of uncertain problems". The control is ``u(t) = sum_s H_s(t) v(t - s)``, and ``H_s(t)``
does not depend on ``t`` from the settling time on.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from robustl1.engines.finite.fir import FirLoop, ProgramShape, convolution_entries
from robustl1.engines.finite.grid import FrequencyGrid
from robustl1.engines.finite.youla_loops import TermScales, YoulaLoops
from robustl1.specifications.envelope import EnvelopeTerm
from robustl1.specifications.gains import InducedTerm, InitialStateTerm
from robustl1.specifications.terms import Term
from robustl1.systems.realization import Array, Realization
from robustl1.systems.toeplitz import delayed


class VaryingFirLoop(FirLoop):
    """A `FirLoop` whose first instants have taps of their own.

    The responses that those taps touch keep the states of ``U`` as unknowns. Eliminating them
    makes every sample depend on every earlier control, which pays only for many states.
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
        seen = [self._regressors(term) * self._size(term, scales) for term in timed]
        self._bases = [
            self._whiten([each[t].T for each in seen], self._sensor_units).T
            for t in range(self.settling)
        ]
        self._bases = [W if len(W) else np.zeros((1, W.shape[1])) for W in self._bases]
        self._early = [cp.Variable((self._controls.shape[1], len(W))) for W in self._bases]
        weights = np.zeros(loops.youla.U.shape[0])
        for term, scale in scales.items():
            weights[list(term.rows)] = np.maximum(weights[list(term.rows)], 1 / scale)
        U = loops.youla.U @ Realization.static(self._controls)
        self._U = U.rescaled_states(U.scaled(weights).state_scales())
        self._driven: dict[tuple[int, ...], tuple[Any, Any, float]] = {}

    @cached_property
    def _controls(self) -> Array:
        """A basis of the controls, whose effects on the terms are orthonormal."""
        length = self.horizon + self.loops.youla.U.order * bool(self.grids)
        effects = [
            self.loops.responses(term, length)[1].transpose(0, 2, 1).reshape(-1, self.shape[0])
            * (np.linalg.norm(self.loops.responses(term, length)[2] * self._sensors) / scale)
            for term, scale in self.scales.items()
        ]
        W = self._whiten(effects, 1 / np.linalg.norm(self.loops.youla.Ru, axis=0))
        return W if W.size else np.zeros((self.shape[0], 1))

    @property
    def _sensors(self) -> Array:
        """The factors that take the purified outputs to the plant's scaled units."""
        return 1 / np.linalg.norm(self.loops.youla.Ry, axis=1)[:, None, None]

    @property
    def _sensor_units(self) -> Array:
        """For each tap of one control, the size that suits the plant's scaled units."""
        return np.repeat(self._sensors, self.sizes.taps)

    def _size(self, term: Term, scales: TermScales) -> float:
        """The effect of a unit control on a term, relative to its unit."""
        return float(np.linalg.norm(self._effects(term))) / scales[term]

    def _effects(self, term: Term) -> Array:
        """The responses of a term's outputs to the basis of the controls."""
        length = self.horizon + self.loops.youla.U.order * (term in self.grids)
        return np.einsum("iak,ab->ibk", self.loops.responses(term, length)[1], self._controls)

    def _basis(self, scales: TermScales) -> Array:
        if not any(isinstance(term, InducedTerm | EnvelopeTerm) for term in scales):
            return super()._basis(scales)  # no term sees the start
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
        W = self._whiten(seen, self._sensor_units)
        #: The basis of one control's settled taps.
        self._settled = W if W.size else np.zeros((len(W), 1))
        return np.kron(self._controls, self._settled)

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

        U, controls = self._U, self._controls.shape[1]
        size = 1 / (self._size(term, {term: unit}) or 1.0)
        seen = self._regressors(term) / size
        cases = seen.shape[2]
        parts = [x @ (W @ now) for x, W, now in zip(self._early, self._bases, seen, strict=False)]
        if late := list(seen[self.settling :]):
            settled = self.unknowns.reshape((controls, -1), order="C")
            parts.append(settled @ (self._settled.T @ np.hstack(late)))
        inputs = cp.Variable((controls, cases * self.horizon))
        self.constraints.append(inputs == cp.hstack(parts))
        if U.order == 0 or U.order**2 > convolution_entries(self.loops, self.horizon):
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
        if states is None:
            effects, cases = self._effects(term) * (size / unit), inputs.shape[1] // self.horizon
            each_case = scipy.sparse.eye_array(cases)
            blocks = [
                [scipy.sparse.kron(delayed(h, self.horizon), each_case) for h in row]
                for row in effects
            ]
            change = scipy.sparse.block_array(blocks, format="csr") @ inputs.flatten("C")
        else:
            U = self._U.select(list(term.rows)).scaled(size / unit)
            change = U.D @ inputs + U.C @ states
        H = self._cases(self.loops.responses(term, self.horizon)[0], term) / unit
        order = np.arange(H.size).reshape(len(H), self.horizon, -1).transpose(0, 2, 1).ravel()
        lines = change.flatten("C")[order].reshape((-1, self.horizon), order="C")
        return lines + H.reshape(-1, self.horizon)

    def samples(self, term: Term, unit: float) -> Any:
        """The settled impulse response, or the response to initial states."""
        initial = isinstance(term, InitialStateTerm)
        return self.early(term, unit) if initial else super().samples(term, unit)

    def _largest_taps(self) -> Array:
        return np.abs([self.taps(), *self.early_taps()]).max(axis=0)

    def early_taps(self) -> Array:
        """The taps of the last solution at each instant before they settle."""
        settled, controls = self.taps(), self._controls
        return np.array(
            [
                settled if x.value is None else (controls @ x.value @ W).reshape(self.shape)
                for x, W in zip(self._early, self._bases, strict=True)
            ]
        )
