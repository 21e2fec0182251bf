"""From the dual of a `Relaxation` to inequalities that every controller obeys, one an edge.

Each copy's part of the dual is proved on that copy alone. It gives ``y' R v >= cost`` for the
copy's edge ``v``, with row weights ``y`` on which the copies nearly agree. The largest of them
serve all edges, which is what a bound for the cone needs.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from robustl1.certificates.duality import Factors
from robustl1.certificates.prover import Dual, Proof, Prover
from robustl1.engines.scalings.relaxation import Relaxation
from robustl1.engines.splitting import REGULARIZATION, of_relaxation
from robustl1.errors import PlantError
from robustl1.systems.realization import Array
from robustl1.systems.youla import normalized_youla

# A block whose rows have less of the dual weight than this is idle.
_IDLE = 1e-4


class EdgeCut(NamedTuple):
    """``y' R edges[k] >= costs[k]``, for the row norms ``R`` of every loop within the limits."""

    y: Array
    costs: Array


def proved_cuts(relaxation: Relaxation, accuracy: float) -> list[EdgeCut]:
    """What the dual of a truncated relaxation proves. Its residual may cost ``accuracy`` of that.

    Each cut is scaled so that its costs add up to a bound on the relaxation's optimum.

    A correction puts a trace of weight on every row. An edge of idle blocks may have no cost to
    show for that, so a second proof keeps their rows at exactly zero.
    """
    iteration, z, edges = relaxation.iteration, relaxation.layout.z, relaxation.edges
    dual = of_relaxation(iteration.dual.sequence, iteration.solver.program)
    levels = np.abs(iteration.solver.program.blocks[0].of(dual.causal)).max(axis=(1, 2))
    active = np.bincount(z, levels) > _IDLE * levels.sum()
    choices, cuts = [np.ones_like(active)], []
    if active.any() and not edges[:, active].any(axis=1).all():
        choices.append(active)
    for blocks in choices:
        y, costs, kept = np.zeros((len(edges), len(z))), np.zeros(len(edges)), blocks[z]
        for k in np.flatnonzero(edges[:, blocks].any(axis=1)).tolist():
            with contextlib.suppress(PlantError, np.linalg.LinAlgError):  # it has no factors
                y[k, kept], costs[k] = _inequality(relaxation, k, kept, dual, accuracy / len(z))
        common = y.max(axis=0)
        if costs.any() and common.any():
            cuts.append(EdgeCut(common * relaxation.weights / common.sum(), costs / common.sum()))
    return cuts


def _inequality(
    relaxation: Relaxation, copy: int, kept: Array, dual: Dual, accuracy: float
) -> tuple[Array | float, float]:
    """Weights for the ``kept`` rows of the objective, and their least weighted sum in one copy."""
    stacked, own, proofs = relaxation.alone(copy, kept), relaxation.channels[copy], list[Proof]()
    factors = Factors(normalized_youla(stacked.plant, REGULARIZATION))
    program = stacked.program(factors)
    part = np.ix_(np.append(np.flatnonzero(kept), own.rows[len(kept) :]), own.cols)
    dual = Dual(dual.causal[part], None if dual.past is None else dual.past[part])
    if (
        not Prover(factors, program, proofs.append).for_all(dual, dual.causal.shape[2], accuracy)
        > 0
    ):
        return 0.0, 0.0
    G, (value, slack), product, size = max(
        proofs, key=lambda proof: proof.inequality.bound(proof.product, proof.size)
    )
    goal = program.blocks[0]
    # The residual is charged by the largest row, which is at most the sum of all.
    y = np.abs(goal.of(G)).max(axis=(1, 2)) * goal.size + slack * size.slope
    return y, value - product.offset - slack * size.offset
