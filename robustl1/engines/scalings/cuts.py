"""From the dual of a `Relaxation` to inequalities that every controller obeys, one an edge.

Each copy's part of the dual is proved on that copy alone. It gives ``y' R v >= cost`` for the
copy's edge ``v``, with row weights ``y`` on which the copies nearly agree. The largest of them
serve all edges, which is what a bound for the cone needs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustl1.certificates.duality import Factors
from robustl1.certificates.prover import Dual, Proof, Prover
from robustl1.engines.scalings.relaxation import Relaxation
from robustl1.engines.splitting import REGULARIZATION, of_relaxation
from robustl1.errors import PlantError
from robustl1.solvers.block_program import Block, BlockProgram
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
    copies = _CopyProver(relaxation, dual, accuracy / len(z))
    levels = np.abs(dual.causal[: len(z), copies.goal.cols]).max(axis=(1, 2))
    active = np.bincount(z, levels) > _IDLE * levels.sum()
    choices, cuts = [np.ones_like(active)], []
    if active.any() and not edges[:, active].any(axis=1).all():
        choices.append(active)
    for blocks in choices:
        y, costs = np.zeros((len(edges), len(z))), np.zeros(len(edges))
        for k in np.flatnonzero(edges[:, blocks].any(axis=1)).tolist():
            y[k, blocks[z]], costs[k] = copies.inequality(k, np.flatnonzero(blocks[z]))
        common = y.max(axis=0)
        if costs.any() and common.any():
            cuts.append(EdgeCut(common * relaxation.weights / common.sum(), costs / common.sum()))
    return cuts


class _CopyProver:
    """Proves parts of one dual, each on the channels of one copy."""

    def __init__(self, relaxation: Relaxation, dual: Dual, accuracy: float) -> None:
        self._relaxation, self._dual, self._accuracy = relaxation, dual, accuracy
        formulation = relaxation.iteration.formulation
        self._plant = relaxation.stacked_plant
        self._program = formulation.stacked.program(formulation.factors)
        self.goal = self._program.blocks[0]

    def inequality(self, copy: int, kept: Array) -> tuple[Array | float, float]:
        """Weights for some rows of the objective, and the least weighted sum of those rows."""
        own, proofs = self._relaxation.channels[copy], list[Proof]()
        rows = np.append(kept, own.rows[self.goal.rows.stop :])
        try:
            factors = self._factors(copy, rows)
        except (PlantError, np.linalg.LinAlgError):
            return 0.0, 0.0
        causal, past = (None if G is None else G[np.ix_(rows, own.cols)] for G in self._dual)
        assert causal is not None
        prover = Prover(factors, self._gains(copy, rows), proofs.append)
        if not prover.for_all(Dual(causal, past), causal.shape[2], self._accuracy) > 0:
            return 0.0, 0.0
        G, (value, slack), product, size = max(
            proofs, key=lambda proof: proof.inequality.bound(proof.product, proof.size)
        )
        width = np.count_nonzero(own.cols < self.goal.cols.stop)
        levels = np.abs(G[: len(kept), :width]).max(axis=(1, 2))
        # The residual is charged by the largest row, which is at most the sum of all.
        y = levels + slack * size.slope / self.goal.size
        return y, value - product.offset - slack * size.offset

    def _factors(self, copy: int, rows: Array) -> Factors:
        cols = self._relaxation.channels[copy].cols
        plant = self._plant.restricted(rows.tolist(), cols.tolist())
        nmeas = plant.nmeas // len(self._relaxation.edges)
        seen = [*range(len(rows)), *(len(rows) + copy * nmeas + np.arange(nmeas))]
        outputs = tuple(plant.outputs[i] for i in seen)
        plant = replace(plant, system=plant.system.select(seen), nmeas=nmeas, outputs=outputs)
        return Factors(normalized_youla(plant, REGULARIZATION))

    def _gains(self, copy: int, rows: Array) -> BlockProgram:
        program, cols = self._program, self._relaxation.channels[copy].cols

        def moved(block: Block) -> Block:
            own_rows, own_cols = (
                slice(*np.searchsorted(kept, [span.start, span.stop]).tolist())
                for kept, span in ((rows, block.rows), (cols, block.cols))
            )
            return replace(block, rows=own_rows, cols=own_cols)

        each = len(program.limits) // len(self._relaxation.edges)
        objective, limits = (
            tuple(tuple(map(moved, blocks)) for blocks in sums)
            for sums in (program.objective, program.limits[copy * each : (copy + 1) * each])
        )
        return BlockProgram((len(rows), len(cols)), objective, limits)
