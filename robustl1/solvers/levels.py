"""How the proximal step shares the dual weight among the gains of a program.

Each limit takes the weight that brings its sum down to the limit. The sums of the objective share
a weight of 1, so that all that get some are equal. The gains within one sum get the same weight,
and share it likewise among their rows. All of that is solved on tangents, in plain Python, which
for so few numbers is faster than numpy.
"""

import math
from dataclasses import dataclass

from robustl1.solvers.block_program import Block, BlockProgram
from robustl1.solvers.gauges import Line
from robustl1.systems.realization import Array

# Newton's method starts from the last step's answer, and as a rule needs one or two rounds.
_MOST_ROUNDS = 30


@dataclass
class _Share:
    """The levels and the target of one block. Its `lines` count in the units of its sum."""

    block: Block
    levels: list[float]
    target: float = 0.0

    def lines(self) -> list[Line]:
        size = self.block.size
        tangents = self.block.gauge.tangents(self.levels, self.target * size)
        if size == 1:
            return tangents
        return [Line(top / size, slope / size**2, at / size) for top, slope, at in tangents]

    def move(self, lines: list[Line], target: float, accuracy: float) -> bool:
        """Go to a target along the tangents, and say if they touched close enough to it."""
        size, allowed = self.block.size, accuracy * self.block.gauge.tolerance * target
        self.levels = [max(top - target, 0.0) / (slope * size) for top, slope, _ in lines]
        self.target = target
        return all(abs(at - min(top, target)) <= allowed for top, _, at in lines)

    def split(self, point: Array, step: float, accuracy: float) -> Array:
        """`Levels.project` for a program of this block alone."""
        gauge = self.block.gauge
        gauge.prepare(point, step)
        for _ in range(_MOST_ROUNDS):
            lines = self.lines()
            if self.move(lines, _target(lines, 1.0)[0], accuracy):
                break
        return gauge.project(point, self.levels, self.target * self.block.size)

    @property
    def weight(self) -> float:
        return sum(self.levels) * self.block.size


def _target(lines: list[Line], weight: float) -> tuple[float, float]:
    """The target, at least 0, at which some rows together have a weight; and its slope there."""
    moment, rate, target = -weight, 0.0, -math.inf
    for top, slope, _ in sorted(lines, reverse=True):
        if top <= target:
            break
        moment, rate = moment + top / slope, rate + 1 / slope
        target = moment / rate
    return (target, 1 / rate) if target > 0 else (0.0, 0.0)


class Levels:
    """The state of Newton's method, which is kept from one step to the next."""

    def __init__(self, program: BlockProgram, G: Array) -> None:
        self._program, self._count = program, len(program.objective)
        self._sums = [
            [_Share(block, block.gauge.levels(block.of(G))) for block in blocks]
            for blocks in (*program.objective, *program.limits)
        ]
        self._alone = self._sums[0][0] if len(program.blocks) == 1 and program.covered else None

    @property
    def multipliers(self) -> list[float]:
        """For each limit, how fast the optimum falls with a relative stretch of it."""
        return self.weights[self._count :]

    @property
    def weights(self) -> list[float]:
        """The weight of each sum of the objective, and then of each limit."""
        return [max(share.weight for share in shares) for shares in self._sums]

    def project(self, point: Array, step: float, limits: list[float], accuracy: float) -> Array:
        """The dual part of ``point = G + step * T``, with each limited sum held to its limit."""
        if self._alone is not None:
            return self._alone.split(point, step, accuracy)
        for shares in self._sums:
            for share in shares:
                share.block.gauge.prepare(share.block.of(point), step)
        self._settle(self._sums[: self._count], None, accuracy)
        for shares, limit in zip(self._sums[self._count :], limits, strict=True):
            if len(shares) == 1:
                shares[0].target = step * limit
            self._settle([shares], step * limit, accuracy)
        parts = (
            s.block.gauge.project(s.block.of(point), s.levels, s.target * s.block.size)
            for shares in self._sums
            for s in shares
        )
        return self._program.assembled(point, parts)

    @staticmethod
    def _settle(sums: list[list[_Share]], limit: float | None, accuracy: float) -> None:
        """Bring some sums to a ``limit`` or, without one, to a total weight of 1."""
        for _ in range(_MOST_ROUNDS):
            lines = [[share.lines() for share in shares] for shares in sums]
            whole = [_sum_lines(shares, own) for shares, own in zip(sums, lines, strict=True)]
            target = _target([x for own in whole for x in own], 1.0)[0] if limit is None else limit
            settled = True
            for shares, own, joint in zip(sums, lines, whole, strict=True):
                if len(shares) == 1:
                    settled &= shares[0].move(own[0], target, accuracy)
                    continue
                top, slope, at = joint[0]
                alone = limit is None and len(sums) == 1
                weight = 1.0 if alone else max(top - target, 0.0) / slope
                settled &= alone or abs(at - min(top, target)) <= 0.01 * accuracy * target
                for share, rows in zip(shares, own, strict=True):
                    settled &= share.move(rows, _target(rows, weight)[0], accuracy)
            if settled:
                return


def _sum_lines(shares: list[_Share], lines: list[list[Line]]) -> list[Line]:
    """The tangents of a sum: those of its one gain, or else one at its present weight."""
    if len(shares) == 1:
        return lines[0]
    weight = max(share.weight for share in shares)
    targets, slopes = zip(*(_target(own, weight) for own in lines), strict=True)
    if not any(slopes) and weight > 0:  # every gain is used up, so come back from no weight
        weight = 0.0
        targets, slopes = zip(*(_target(own, weight) for own in lines), strict=True)
    slope = sum(slopes) or 1.0
    return [Line(sum(targets) + slope * weight, slope, sum(targets))]
