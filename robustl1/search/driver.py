"""The one loop that runs an engine, with its time limit, its progress bar and Ctrl-C."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext

from robustl1.certificates.bound import ALL, Scope
from robustl1.errors import SolverError, warn
from robustl1.runtime import options
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.runtime.progress import ProgressBar
from robustl1.search.events import Engine, Steps
from robustl1.search.incumbent import Incumbent, Outcome, Standing, Status, Verifier

#: Starts an engine on the state of its search.
Starter = Callable[[Standing], Engine[Status | None]]


class Driver:
    """One call of ``solve``. Its clock starts here, so make it before any other work.

    ``time_limit`` is the user's number of seconds, or a share of another driver's `budget`.
    """

    def __init__(
        self, label: str, *, tol: float, time_limit: float | Budget, progress: bool | None
    ) -> None:
        self.label = label
        self.tol = options.positive("tol", tol, below=1.0)
        self._is_share = isinstance(time_limit, Budget)
        if not isinstance(time_limit, Budget):
            time_limit = Budget(options.positive("time_limit", time_limit, infinite=True))
        self.budget = time_limit
        #: Why the work was cut short, if it was.
        self.stopped: Status | None = None
        self._bar = ProgressBar(label, self.budget, progress)

    def run(self, start: Starter, verify: Verifier, scope: Scope = ALL) -> Outcome:
        """Run an engine on the controllers in ``scope``, until it ends or is cut short."""
        incumbent = Incumbent(self.label, verify, self.tol, self.budget, scope)
        unclosed = None
        with self.supervising(), closing(_steer(start(incumbent), incumbent)) as steps:
            try:
                while True:
                    next(steps)
                    self._bar.draw(incumbent.lower, incumbent.upper, incumbent.gap)
            except StopIteration as end:
                unclosed = end.value
        return incumbent.conclude(self.stopped, unclosed or "stalled")

    def _deadline(self) -> AbstractContextManager[None]:
        return nullcontext() if self._is_share else self.budget.as_deadline()

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """A block of work before the search. It raises `SolverError` if there is no time for it."""
        try:
            with self._deadline():
                yield
        except OutOfTime:
            self.stopped = "time_limit"
            raise SolverError(
                f"{self.label} ended (time_limit) before it had a verified controller, because the "
                "plant has many states. Raise time_limit, or reduce the plant."
            ) from None

    @contextmanager
    def supervising(self) -> Iterator[None]:
        """A block that ends quietly on `OutOfTime`, and with a warning on Ctrl-C.

        A sweep over several searches uses it directly.
        """
        try:
            with self.budget.in_force(), self._deadline():
                yield
        except OutOfTime:
            self.stopped = "time_limit"
        except KeyboardInterrupt:
            self.stopped = "interrupted"
            warn(f"{self.label} was interrupted; returning the best verified design so far.")
        finally:
            self._bar.close()


def subsearch(
    label: str,
    start: Starter,
    verify: Verifier,
    *,
    tol: float,
    budget: Budget,
    scope: Scope = ALL,
    threshold: float | None = None,
) -> Engine[Outcome]:
    """Solve another problem from within an engine, which does ``yield from subsearch(...)``.

    It ends quietly when ``budget`` does. Its steps count as the outer search's, and Ctrl-C ends
    both. See `Standing` for ``threshold``.
    """
    incumbent = Incumbent(label, verify, tol, budget, scope, threshold)
    try:
        unclosed = yield from _steer(start(incumbent), incumbent)
    except OutOfTime:
        return incumbent.conclude("time_limit", "stalled")
    return incumbent.conclude(None, unclosed or "stalled")


def _steer(engine: Engine[Status | None], incumbent: Incumbent) -> Engine[Status | None]:
    """Pass each event of an engine to its incumbent, and then yield the steps that it stood for."""
    with closing(engine):
        try:
            event = next(engine)
            while True:
                reply = incumbent.take(event)
                try:
                    yield Steps(event.steps if isinstance(event, Steps) else 0)
                    late = incumbent.budget.remaining == 0
                except OutOfTime:  # of an outer search
                    late = True
                stop = late and isinstance(event, Steps)
                event = engine.throw(OutOfTime()) if stop else engine.send(reply)
        except StopIteration as end:
            return end.value
