"""The search for the controller of one order with the least equalized level, and its proof.

Blanchini and Sznaier, "A Convex Optimization Approach to Fixed-Order Controller Design for
Disturbance Rejection in SISO Systems", minimize ``|n|_1 / (d[0] - |d[1:]|_1)`` for the loop
``n / d``, whose polynomials are linear in those of the controller.
"""

import math
from collections.abc import Callable

import numpy as np

from robustl1.certificates.bound import Bound, Scope
from robustl1.certificates.equalized import is_exact_farkas, level_bound, loop_subspace, sylvester
from robustl1.certificates.subspace import Subspace
from robustl1.engines.equalized.polytope import Polytope, power_of_two
from robustl1.errors import SolverError
from robustl1.runtime import options
from robustl1.search import Candidate, Engine, Report, Standing, Steps
from robustl1.solvers.level_program import LOST, LevelProgram, LevelSolution, LoopShape
from robustl1.systems.polynomials import fraction
from robustl1.systems.realization import Array

# The fractional iteration converges superlinearly: it ends at this gain, long before so many steps.
_CONVERGED, _MOST_STEPS = 1e-8, 40
# A program is stated again, so many times at most, if its level is this far from 1.
_WELL_SCALED, _MOST_RESCALINGS = 1e3, 3
# A margin or a leading coefficient this small, beside the loop's own, is a solver's zero.
_ZERO = 1e-9
# A verified level this many times the program's shows that the controller is too extreme.
_AGREES = 1.001
# Least sizes of p[0], relative to the loop's, that keep a controller away from infinite gain
_LEAST_LEADING = 1e-5, 1e-3, 1e-1
# Weak directions of the coefficients need high gains. Each cutoff leaves out more of them.
_TAMER = 1e-12, 1e-10, 1e-8, 1e-6
# How far below the optimum a proof is sought. The room must exceed the errors of the multipliers.
_ROOMS = 1e-6, 1e-4, 3e-3, 1e-1, 0.5
# With a direction weaker than this, a program's multipliers are too inexact for its true subspace.
_TOO_WEAK_TO_PROVE = 1e-8


def order_scope(order: int) -> Scope:
    """The controllers of at most this order."""
    return Scope(family=f"order {order}")


def equalized_synthesis(
    polytope: Polytope, order: int, solver: str | None, standing: Standing
) -> Engine[None]:
    """The engine. It reports the fact ``infeasible`` if it proves that no level is finite."""
    yield Report(infeasible=(yield from minimize_level(polytope, order, solver, standing)))


def minimize_level(
    polytope: Polytope, order: int, solver: str | None, standing: Standing
) -> Engine[bool]:
    """Design at one order, and return whether it is proved that no level is finite."""
    options.within_size_limit(
        f"The program for order={order}",
        polytope.entries(order),
        "Lower order, or use L1Design, which finds the order by itself.",
    )
    yield Report(method="linear program")
    synthesis = _Synthesis(polytope, order, solver, standing)
    yield from synthesis.run()
    return synthesis.infeasible


class _Synthesis:
    """The programs of one order. Their levels are in multiples of ``_unit``."""

    def __init__(
        self, polytope: Polytope, order: int, solver: str | None, standing: Standing
    ) -> None:
        self._polytope, self._order, self._solver, self._standing = (
            polytope,
            order,
            solver,
            standing,
        )
        vertices = polytope.vertices
        self._shape = LoopShape(len(vertices), vertices[0].nz, polytope.degree + order + 1)
        #: The map from the coefficients to d[0] at each vertex.
        self._leading = sylvester(polytope.denominators.astype(float), order)[:: self._shape.length]
        self._solvers: dict[str, None] = {}
        self.infeasible = False
        self._rescale(polytope.loop_unit)

    def run(self) -> Engine[None]:
        """Minimize the level, then prove that it is least."""
        solution = yield from self._minimize(self._program)
        if solution is None:
            solution = yield from self._from_largest_margin()
        for _ in range(_MOST_RESCALINGS):
            if solution is None or self._standing.upper <= self._standing.floor:
                break
            if not solution.level or 1 / _WELL_SCALED <= solution.level <= _WELL_SCALED:
                break
            solution = yield from self._rescaled(solution)
        if solution is None:
            return
        yield Report(program_value=self._unit * solution.level)
        yield from self._back_off(solution.level)
        if self._standing.best is not None and not self._standing.closed and solution.level:
            yield from self._prove(solution.level)

    def _rescale(self, unit: float) -> None:
        self._unit = unit
        self._pairs = self._polytope.pairs(unit)
        self._program = self._new_program(self._pairs, self._shape)

    def _new_program(self, pairs: Array, shape: LoopShape, cutoff: float = LOST) -> LevelProgram:
        M = sylvester(pairs.astype(float), self._order)
        return LevelProgram(M, shape, self._solver, self._standing.budget, cutoff)

    def _rescaled(self, start: LevelSolution) -> Engine[LevelSolution]:
        """Minimize again, in units in which a solution has a level of about 1."""
        factor = power_of_two(start.level)
        self._rescale(self._unit * factor)
        found = yield from self._minimize(self._program)
        return found or start._replace(level=start.level / factor)

    def _solved(
        self, solve: Callable[..., LevelSolution | None], *arguments: object
    ) -> Engine[LevelSolution | None]:
        """Solve a program. Once one has had an answer, a solver's failure is not fatal."""
        yield Steps()
        try:
            solution = solve(*arguments)
        except SolverError:
            if not self._solvers:
                raise
            return None
        if solution is not None:
            self._solvers[solution.solver] = None
            yield Report(solver=", ".join(self._solvers))
        return solution

    def _minimize(
        self, program: LevelProgram, side: Array | None = None, *, offer: bool = True
    ) -> Engine[LevelSolution | None]:
        last, found = None, (yield from self._solved(program.ratio, side))
        for _ in range(_MOST_STEPS):
            if found is None or not found.level < (last.level if last else math.inf) * (
                1 - _CONVERGED
            ):
                break
            last = found
            if offer:
                yield from self._offer(last.theta)
            if self._shape.vertices == 1 or last.level <= _ZERO:
                break
            found = yield from self._solved(program.beat, last.level, last.margins, side)
        return last

    def _offer(self, theta: Array) -> Engine[None]:
        p, q = np.split(theta, 2)
        if abs(p[0]) > _ZERO * np.abs(self._leading @ theta).max():
            yield Candidate(fraction(q * self._polytope.controller_unit, p))

    def _from_largest_margin(self) -> Engine[LevelSolution | None]:
        """Where the level is too large for a solver, start from the denominators alone.

        If no margin is positive, try to prove that.
        """
        pairs, ones = self._polytope.denominators, np.ones(self._shape.vertices)
        program = self._new_program(pairs, self._shape._replace(errors=0))
        found = yield from self._solved(program.beat, 1.0, ones)
        if found is not None and found.margins.min() > _ZERO:
            yield from self._offer(found.theta)
            level = self._program.level(found.theta)
            if 0 < level < math.inf:
                return (yield from self._rescaled(found._replace(level=level)))
        else:
            error = self._polytope.error()
            loops, exact = self._for_proofs(pairs, error, program)
            if exact is not program:
                found = yield from self._solved(exact.beat, 1.0, ones)
            if found is not None and (
                level_bound(loops, found.multipliers, *program.shape) == math.inf
                or (not error and is_exact_farkas(pairs, self._order, found.multipliers))
            ):
                self.infeasible = True
        return None

    def _back_off(self, level: float) -> Engine[None]:
        """While the loop falls short of the program's level, try controllers of lower gain."""
        standing, leading = self._standing, self._leading

        def short() -> bool:
            return standing.upper > _AGREES * self._unit * level + standing.floor

        # With D22 the best p[0] can be 0, which is an infinite gain. Keep it away, on each side.
        first = np.eye(1, leading.shape[1])[0]
        for least in _LEAST_LEADING if leading[:, self._order + 1].any() else ():
            for sign in (1, -1):
                if short():
                    side = sign * first - least * leading.mean(axis=0)
                    yield from self._minimize(self._program, side)
        for cutoff in _TAMER:
            if short() and self._program.weakest < cutoff:
                tamer = self._new_program(self._pairs, self._shape, cutoff)
                found = yield from self._minimize(tamer)
                if found is None or self._unit * found.level >= standing.upper / _AGREES:
                    return

    def _for_proofs(
        self, pairs: Array, error: float, program: LevelProgram
    ) -> tuple[Subspace, LevelProgram]:
        """The true subspace of the loops, and a program whose multipliers suit it."""
        budget = self._standing.budget
        loops = loop_subspace(pairs, self._order, budget, error)
        if not error and program.weakest < _TOO_WEAK_TO_PROVE:
            program = LevelProgram(loops.basis, program.shape, self._solver, budget)
        return loops, program

    def _prove(self, level: float) -> Engine[None]:
        error = self._polytope.error(self._unit)
        loops, program = self._for_proofs(self._pairs, error, self._program)
        if program is not self._program:  # It may reach loops that rounding hid from the first.
            found = yield from self._minimize(program, offer=False)
            level = found.level if found and found.level else level
        for room in _ROOMS:
            ones = np.ones(self._shape.vertices)
            found = yield from self._solved(program.beat, level * (1 - room), ones)
            bound = level_bound(loops, found.multipliers, *self._shape) if found else 0.0
            yield Bound(self._unit * bound, self._standing.scope, "multipliers")
            if bound >= level * (1 - 2 * room):
                return
