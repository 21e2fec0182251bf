"""The steps of a robust design: a first controller, the chosen search, and a lower order."""

import math

from robustl1.analysis.l1 import peak_gain
from robustl1.engines.scalings.model import Model, Verified
from robustl1.engines.scalings.proof import Proof
from robustl1.engines.scalings.published import dk_iteration, minimize_program
from robustl1.engines.scalings.run import Run, Settings
from robustl1.engines.scalings.upper import UpperProgram
from robustl1.errors import InfeasibleError
from robustl1.systems.compression import compress
from robustl1.systems.realization import Realization
from robustl1.systems.youla import normalized_youla


def synthesize(run: Run) -> None:
    """Run the search that the settings ask for."""
    settings = run.settings
    free = not settings.fixed and settings.method != "dk"
    if free:
        run.publish()
    else:
        run.outcome.unclosed = "feasible"
    guide = _first_design(run)
    if free:
        run.offer(guide)
    if math.isinf(guide.value) or run.finished:
        return
    run.unit = max(guide.value, run.floor)
    model = Model(run.problem, guide, run.unit)
    run.balance = model.balance
    upper = UpperProgram(run, model)
    if settings.method == "dk":
        dk_iteration(run, upper)
        return
    if settings.fixed:
        minimize_program(run, upper)
    else:
        upper.polish_best()
    if not run.finished:
        Proof(run, model, upper).close()


def decide_stability(run: Run) -> Run:
    """Find out whether any controller gives robust stability."""
    settings = Settings("cones", run.settings.solver, 1e-3, q_bound=run.settings.q_bound)
    run.stability = Run(run.problem.stability(), settings, run.search, decide=True)
    synthesize(run.stability)
    return run.stability


def _first_design(run: Run) -> Verified:
    """A design that shows the scale of the problem: the better of two LQG controllers."""
    problem, guide = run.problem, run.best
    if not run.finished and not run.settings.plain:
        finite = math.isfinite(guide.value)
        plant = Model(problem, guide, guide.value).plant if finite else problem.plant
        central = problem.verify(normalized_youla(plant))
        if central is not None and central.value < guide.value:
            guide = central
    if math.isfinite(guide.value) or not problem.objective.gain:
        return guide
    stability = decide_stability(run)
    if stability.best.value >= 1:
        bound = stability.outcome.q_bound
        scope = f"with |Q|_1 <= {bound:g}" if bound else "of all controllers"
        raise InfeasibleError(
            'method="worst_case" needs robust stability: a spectral radius of the uncertainty '
            f"below 1. The least {scope} lies between {stability.lower:.5g} and "
            f"{stability.best.value:.5g}. Lower the uncertainty weights, or use the default method."
        )
    return problem.verify_taps(stability.best.youla, stability.best.taps) or guide


def lower_order(run: Run) -> Verified:
    """The best design with a Q of low order, at a cost that the tolerance has room for."""
    best, settings = run.best, run.settings
    if best.taps is None or settings.fixed or math.isinf(best.value):
        return best
    closing = run.lower / (1 - 0.999 * settings.tol)
    # With the gap open, a tenth of it is spent, up to the tolerance.
    spent = min(settings.tol, 0.1 - 0.1 * run.lower / best.value) if run.lower else 0.0
    allowed = (
        closing if closing >= best.value else best.value * (1 + max(spent, 0.05 * settings.tol))
    )
    # Robustness that has been reached is not traded for states.
    allowed = min(allowed, (1 + best.value) / 2) if best.value < 1 else allowed
    allowed = max(allowed, run.floor)
    accepted = [best]

    def excess(Q: Realization) -> float:
        if run.search.remaining <= 0:
            return math.inf
        if settings.q_bound is not None and peak_gain(Q) > settings.q_bound * (1 + 1e-6):
            return math.inf
        found = run.problem.verify(best.youla, Q)
        if found is not None and found.value <= allowed:
            accepted.append(found)
        return found.value - allowed if found else math.inf

    compress(best.taps, excess, first=16, keep_trying=lambda: run.search.remaining > 0)
    return min(accepted, key=lambda design: (design.K.order, design.value))
