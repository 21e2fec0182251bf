"""The program that gives designs: (7) of the paper, a Q of few taps and the whole loop."""

from robustl1.engines.scalings.cutting_planes import CuttingPlaneModel
from robustl1.engines.scalings.model import Model, settling
from robustl1.engines.scalings.run import FIRST_SIZE, HOPELESS, LOCAL, Run
from robustl1.solvers.weighted_l1 import FiniteLoop, fits
from robustl1.systems.realization import Array


class UpperProgram:
    """The program at the user's sizes, or else at sizes that can grow."""

    def __init__(self, run: Run, model: Model) -> None:
        self._run, self._model, settings = run, model, run.settings
        self.factors = model.plain if settings.plain else model.normalized
        if settings.fixed:
            taps = settings.taps or max(1, (settings.horizon or 0) // 2)
            horizon = settings.horizon or taps + settling(self.factors, 1e-6)
            self.pool = self._pool(FiniteLoop(self.factors, taps, horizon))
        else:
            self._settling = settling(self.factors, LOCAL * settings.tol)
            self.pool = self._automatic(FIRST_SIZE)

    def grow(self) -> bool:
        """Lengthen Q by half, if the options and the size limit allow it."""
        loop = self.pool.loop
        taps = loop.taps * 3 // 2
        if self._run.settings.fixed or not fits(self.factors, taps, loop.samples + taps // 3):
            return False
        self.pool = self._automatic(taps)
        return True

    def polish(self, d: Array, t: float) -> None:
        """Design for the scalings ``d`` and the level ``t``, descend from there, and verify."""
        run, tol = self._run, LOCAL * self._run.settings.tol
        design = self.pool.descend(self.pool.at_scalings(d, t, 3 * tol), tol)
        if design.value < (1 - tol) * run.value:
            run.offer(run.problem.verify_taps(self.factors.youla, design.Q))

    def polish_near(self, R: Array, value: float) -> Array:
        """Polish at the scalings of a point with these row norms, and return the scalings."""
        run = self._run
        reach = min(run.value, HOPELESS)
        level = min(max(value, 1e-3 * reach), reach)
        d = run.problem.objective.scalings(R, level, LOCAL * run.settings.tol)
        self.polish(d, level)
        return d

    def polish_best(self) -> None:
        """Polish at the scalings of the best design."""
        self.polish_near(self._model.row_norms(self._run.best), self._run.value)

    def _automatic(self, taps: int) -> CuttingPlaneModel:
        thinning = self._run.settings.tol**0.5 / 3
        return self._pool(FiniteLoop(self.factors, taps, taps + self._settling, thinning))

    def _pool(self, loop: FiniteLoop) -> CuttingPlaneModel:
        run = self._run
        pool = run.pool(loop, run.settings.q_bound)
        run.outcome.taps, run.outcome.horizon = loop.taps, loop.horizon
        return pool
