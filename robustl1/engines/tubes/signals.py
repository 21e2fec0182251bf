"""The states, controls and errors of an affine law, as affine functions of a program's unknowns.

Each signal is a row with one entry a case of the box. A control is ``gains @ regressors``, where
the regressors span what has been measured so far, and the states follow the plant's recursion. So
every row is affine in the gains, which is Theorem 1 of Ben-Tal, Boyd and Nemirovski, "Extending
scope of robust optimization: comprehensive robust counterparts of uncertain problems".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from robustl1.engines.tubes.problem import TubeProblem
from robustl1.runtime import options
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import spans_all, whitening

# Up to this condition number, controls keep their own directions, and the program stays sparse.
_NEARLY_PARALLEL = 100.0
_sparse = scipy.sparse.csr_array


class _Rows(NamedTuple):
    """Signals as ``weights`` times the rows of unknowns, plus ``constant`` (signals, cases)."""

    weights: Any
    constant: Array

    def select(self, chosen: Array) -> "_Rows":
        return _Rows(self.weights[chosen], self.constant[chosen])


class AffineMap(NamedTuple):
    """``matrix @ unknowns + offset``, with a sparse matrix."""

    matrix: Any
    offset: Array


class Spread(NamedTuple):
    """Ranges: ``nominal +/- (fixed + owners @ |cases|)``."""

    nominal: AffineMap
    cases: AffineMap
    owners: Any
    fixed: Array


class AffineSignals:
    """The equations of a plant under every affine law, and the ranges of its watched signals.

    A state gets unknowns only where it mixes several others and can still reach a watched signal.
    So a dead time adds none. A direction of the controls whose effect is below ``cutoff`` of the
    others' is left out.
    """

    def __init__(self, problem: TubeProblem, regressors: Sequence[Array], cutoff: float) -> None:
        self._cutoff = cutoff
        #: Whether no affine law is left out, and the least relative effect of a direction.
        self.complete, self.weakest = not problem.has_parallel_sensors, 1.0
        self._problem, steps, box = problem, problem.steps, problem.box
        #: For each of the three groups, the signals that are limited or minimized at each step.
        self.watched: list[Any] = [np.isfinite(limits).any(axis=0) for limits in problem.limits]
        self.watched[2] = self.watched[2] | problem.minimized
        n, ncon = steps[0].system.order, steps[0].ncon
        #: Where each row of unknowns starts, and the number of cases that it has.
        self._starts, self._widths = np.zeros((2, len(steps) * (n + ncon)), dtype=int)
        self._rows, self._entries, self.size = 0, 0.0, 0
        self._equations: list[AffineMap] = []
        self._gains: list[tuple[Array, int, int]] = []
        x = _Rows(_sparse((n, len(self._starts))), box.x)
        needed_states, needed_controls = self._needed()
        self._states = [(np.arange(n), x)]
        seen = [[x.select(self.watched[0][:, 0])], [], []]
        for t, step in enumerate(steps):
            A, B1, B2, C1, _, D11, D12, _, _ = step.matrices
            u, w = self._control(needed_controls[t], regressors[t]), box.w[:, t]
            z = _mix(C1, x, D12, u, D11 @ w)
            kept = needed_states[t + 1][:, None]
            x = self._name(_mix(kept * A, x, kept * B2, u, kept * B1 @ w))
            self._states.append((np.flatnonzero(kept), x.select(kept[:, 0])))
            for group, (rows, now) in enumerate(((x, t + 1), (u, t), (z, t))):
                seen[group].append(rows.select(self.watched[group][:, now]))
        self.size = max(self.size, 1)  # cvxpy needs an unknown
        #: The equations that must be zero.
        self.equations = self._stack(self._equations)
        #: For each group, its watched signals in the order of time.
        self.spreads = [self._spread(rows) for rows in seen]

    def _needed(self) -> tuple[list[Array], list[Array]]:
        """At each step, the states that a watched signal depends on, and a basis of the controls.

        The effects of that basis are orthonormal, however nearly parallel the controls act.
        """
        problem = self._problem
        states: list[Array] = [self.watched[0][:, -1]]
        controls: list[Array] = []
        for t, step in reversed(list(enumerate(problem.steps))):
            A, _, B2, C1, _, _, D12, _, _ = step.matrices
            later, errors, (low, high) = states[0], self.watched[2][:, t], problem.limits[1]
            effects = np.vstack([B2[later], (D12 / problem.error_units)[errors]])
            useful = effects.any(axis=0) | (low[:, t] > 0) | (high[:, t] < 0)
            limited = np.diag(useful / problem.limit_sizes[1][:, 0])[self.watched[1][:, t]]
            controls.insert(0, self._directions(np.vstack([effects, limited]), useful))
            states.insert(0, A[later].any(axis=0) | C1[errors].any(axis=0) | self.watched[0][:, t])
        return states, controls

    def _directions(self, effects: Array, useful: Array) -> Array:
        """A basis of the useful controls: themselves, unless their effects are nearly dependent."""
        each, effects = np.eye(len(useful))[:, useful], effects[:, useful]
        if not useful.any():
            return each
        sizes, W = np.linalg.norm(effects, axis=0), whitening(effects, self._cutoff)
        self.complete &= spans_all(effects, W)
        condition = float(np.linalg.cond(sizes[:, None] * W))
        self.weakest = min(self.weakest, 1 / condition)
        plain = W.shape[1] == len(W) and condition < _NEARLY_PARALLEL
        return each if plain else each @ W * sizes.max()

    def _new_rows(self, places: Array, count: int, widths: Array) -> Any:
        """The weights that put new rows of unknowns at some places among ``count`` signals."""
        new = self._rows + np.arange(len(places))
        self._starts[new], self._widths[new] = self.size + widths.cumsum() - widths, widths
        self._rows, self.size = self._rows + len(new), self.size + int(widths.sum())
        return _sparse((np.ones(len(new)), (places, new)), shape=(count, len(self._starts)))

    def _control(self, directions: Array, regressors: Array) -> _Rows:
        """The controls, with a row of unknowns for each of some directions among them."""
        size, cases = directions.shape[1], regressors.shape[1]
        width = int(np.flatnonzero(regressors.any(axis=0))[-1]) + 1
        self._count(size * int(np.count_nonzero(regressors)))
        gains, self.size = self.size, self.size + size * len(regressors)
        weights = _sparse(directions) @ self._new_rows(np.arange(size), size, np.full(size, width))
        self._gains.append((directions, gains, len(regressors)))
        if size:
            eye, count = scipy.sparse.eye_array, size * width
            law = scipy.sparse.kron(eye(size), _sparse(regressors[:, :width].T))
            blocks = [_sparse((count, gains)), law, -eye(count)]
            self._equations.append(AffineMap(scipy.sparse.hstack(blocks), np.zeros(count)))
        return _Rows(weights, np.zeros((len(directions), cases)))

    def _name(self, x: _Rows) -> _Rows:
        """Give new unknowns to each state that mixes several rows."""
        mixed = np.diff(x.weights.indptr) > 1
        widths = self._width(x)
        new = self._new_rows(np.flatnonzero(mixed), len(mixed), widths[mixed])
        named = mixed[:, None] & (np.arange(x.constant.shape[1]) < widths[:, None])
        self._equations.append(self._entries_of(_Rows(x.weights - new, x.constant), named))
        others = scipy.sparse.diags_array(1.0 - mixed) @ x.weights
        return _Rows(_sparse(others + new), x.constant * ~named)

    def _width(self, rows: _Rows) -> Array:
        """For each signal, the number of leading cases that depend on unknowns."""
        weights, widths = rows.weights.tocoo(), np.zeros(len(rows.constant), dtype=int)
        np.maximum.at(widths, weights.row, self._widths[weights.col])
        return widths

    def _entries_of(self, rows: _Rows, wanted: Any) -> AffineMap:
        """The ``wanted`` (signals, cases) of some rows, in reading order."""
        weights = rows.weights.tocoo()
        widths = self._widths[weights.col] * wanted.any(axis=1)[weights.row]
        self._count(widths.sum())
        k = np.repeat(np.arange(weights.nnz), widths)
        case = np.arange(len(k)) - (widths.cumsum() - widths)[k]
        chosen = wanted[weights.row[k], case]
        k, case = k[chosen], case[chosen]
        place = (wanted.cumsum() - 1).reshape(wanted.shape)[weights.row[k], case]
        data = weights.data[k], (place, self._starts[weights.col[k]] + case)
        return AffineMap(_sparse(data, shape=(wanted.sum(), self.size)), rows.constant[wanted])

    def _count(self, entries: float) -> None:
        self._entries += entries
        what = f"A program over {len(self._problem.steps)} steps"
        options.within_size_limit(what, 10.0 * self._entries, "Use fewer steps.")

    def _stack(self, maps: list[AffineMap]) -> AffineMap:
        matrices = [_sparse(part.matrix) for part in maps]
        for matrix in matrices:
            matrix.resize((matrix.shape[0], self.size))
        offset = np.concatenate([part.offset for part in maps])
        return AffineMap(scipy.sparse.vstack(matrices, format="csr"), offset)

    def _spread(self, parts: list[_Rows]) -> Spread:
        weights = scipy.sparse.vstack([part.weights for part in parts], format="csr")
        rows = _Rows(weights, np.vstack([part.constant for part in parts]))
        case = np.broadcast_to(np.arange(rows.constant.shape[1]), rows.constant.shape)
        varying = (case > 0) & (case < self._width(rows)[:, None])
        owners = np.nonzero(varying)[0]
        sums = np.ones(len(owners)), (owners, np.arange(len(owners)))
        return Spread(
            self._entries_of(rows, case == 0),
            self._entries_of(rows, varying),
            _sparse(sums, shape=(len(case), len(owners))),
            np.abs(rows.constant * ~varying)[:, 1:].sum(axis=1),
        )

    def gains(self, unknowns: Array) -> list[Array]:
        """At each step, the matrix from the regressors to the controls."""
        return [
            directions @ unknowns[start : start + directions.shape[1] * count].reshape(-1, count)
            for directions, start, count in self._gains
        ]

    def plan(self, unknowns: Array, controls: Sequence[Array]) -> list[Array]:
        """The states (states, cases) at each step: the solver's own, wherever it has them."""
        box, plan = self._problem.box, [self._problem.box.x]
        for t, step in enumerate(self._problem.steps[:-1]):
            (A, B1, B2), (kept, rows) = step.matrices[:3], self._states[t + 1]
            plan.append(A @ plan[t] + B1 @ box.w[:, t] + B2 @ controls[t])
            matrix, offset = self._entries_of(rows, np.ones(rows.constant.shape, dtype=bool))
            plan[-1][kept] = (matrix @ unknowns + offset).reshape(rows.constant.shape)
        return plan


def _mix(A: Array, x: _Rows, B: Array, u: _Rows, constant: Array) -> _Rows:
    weights = _sparse(A) @ x.weights + _sparse(B) @ u.weights
    return _Rows(weights, A @ x.constant + constant)
