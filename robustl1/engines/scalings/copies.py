"""The convex problem that stands for a cone of scalings: one copy of the loop for each edge.

For scalings ``d = sum_k v_k``, every row sum ``(R d)[i]`` is ``sum_k (R v_k)[i]``. If each term of
that sum may have a controller of its own, the least peak gain can only fall. That is an l1 problem
again, for a plant with one set of disturbances and measurements for each ``v_k``. With one copy, it
is the problem at the fixed scalings ``d``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as sla

from robustl1.analysis.induced import PEAKS
from robustl1.analysis.perron import BlockLayout
from robustl1.specifications.algebra import Limit
from robustl1.specifications.gains import PeakTerm
from robustl1.specifications.problem import Problem
from robustl1.systems.channels import signal_names
from robustl1.systems.extension import with_disturbances, with_errors
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.units import Units
from robustl1.systems.youla import Youla


@dataclass(frozen=True, eq=False)
class LimitedLoops:
    """The loops of a plain parameterization that keep some limits.

    The blocks see ``left @ T @ right``, where ``T`` is the loop's first channels.
    """

    youla: Youla
    limits: tuple[Limit, ...]
    layout: BlockLayout
    left: Array
    right: Array

    def problem(self, weights: Array, edges: Array) -> Problem:
        """Minimize the largest ``weights[i] * sum_k (R_k edges[k])[i]``, within the limits."""
        source, count = self.youla.plant, len(edges)
        plant = source if count == 1 else _copied(self.youla, count)
        s, left = plant.system, weights[:, None] * self.left
        C, D = (left @ M[: left.shape[1]] for M in (s.C, s.D))
        plant, rows = with_errors(plant, C, D, "scaled")
        padded = np.pad(self.right, ((0, source.nw - len(self.right)), (0, 0)))
        s, factors = plant.system, edges[:, self.layout.w].ravel()
        right = (np.kron(np.eye(count), padded) * factors)[:, factors > 0]
        B, D = (M[:, : len(right)] @ right for M in (s.B, s.D))
        plant, cols = with_disturbances(plant, B, D, "scaled")
        goal = PeakTerm(name="the scaled loop", rows=rows, cols=cols, norms=PEAKS)
        limits = (_shifted(limit, k * source.nw) for k in range(count) for limit in self.limits)
        return Problem(plant, ((1.0, goal),), tuple(limits))


def _copied(youla: Youla, count: int) -> Plant:
    """The stable plant whose loop for ``[Q_1 Q_2 ...]`` is ``[T(Q_1) T(Q_2) ...]``.

    Its states are those of the plant under state feedback, and each copy's observer error.
    """
    source, F, L = youla.plant, youla.F, youla.L
    A, B1, B2, C1, C2, D11, D12, D21, _ = source.matrices
    Ae, Be, Ce, De = (sla.block_diag(*[M] * count) for M in (A + L @ C2, B1 + L @ D21, C2, D21))
    Fe, B1, D11 = (np.tile(M, count) for M in (-F, B1, D11))
    states, nmeas, ncon = len(A), len(De), source.ncon
    system = Realization(
        np.block([[A + B2 @ F, B2 @ Fe], [np.zeros((len(Ae), states)), Ae]]),
        np.block([[B1, B2], [Be, np.zeros((len(Ae), ncon))]]),
        np.block([[C1 + D12 @ F, D12 @ Fe], [np.zeros((nmeas, states)), Ce]]),
        np.block([[D11, D12], [De, np.zeros((nmeas, ncon))]]),
    )
    inputs = *signal_names("w", count * source.nw), *source.inputs[source.nw :]
    outputs = *source.z_names, *signal_names("y", nmeas)
    names = inputs, outputs, tuple(signal_names("x", system.order))
    return Plant(system, nmeas, ncon, source.dt, *names, Units.ones(system, nmeas, ncon))


def _shifted(limit: Limit, columns: int) -> Limit:
    """A limit on the copy of the loop that starts so many columns further on."""
    if not columns:
        return limit
    terms = ((w, replace(t, cols=tuple(j + columns for j in t.cols))) for w, t in limit.terms)
    return replace(limit, terms=tuple(terms))
