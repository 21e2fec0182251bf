"""The clock, the history of both bounds, the progress bar and Ctrl-C of one ``solve``."""

import math
import sys
import time
import warnings
from contextvars import ContextVar
from types import TracebackType
from typing import Any, Literal, NamedTuple, Self

from robustl1.errors import OptionError, RobustL1Warning
from robustl1.runtime import budget, options
from robustl1.runtime.budget import OutOfTime

Status = Literal["optimal", "time_limit", "stalled", "interrupted", "feasible"]

_BAR_DELAY = 2.0
_RUNNING: ContextVar[tuple["Search", ...]] = ContextVar("searches", default=())


class Progress(NamedTuple):
    """Both bounds at one moment of a search."""

    seconds: float
    lower_bound: float
    upper_bound: float


def relative_gap(lower: float, upper: float, floor: float = 0.0) -> float:
    """Return ``1 - lower / upper``, or 0 once ``upper`` is within the absolute ``floor``."""
    return 0.0 if upper <= floor else max(0.0, 1.0 - lower / upper)


def overdue() -> bool:
    """Whether a running search is clearly past its time limit."""
    return budget.overdue() or any(
        search.elapsed > 1.05 * search.time_limit for search in _RUNNING.get()
    )


class Search:
    """One run of ``solve``, used as a context manager.

    The ``with`` block ends quietly when `checkpoint` finds the time used up, and with a warning
    on Ctrl-C. The code after it returns the best verified design that the block stored.
    """

    def __init__(self, label: str, *, tol: float, time_limit: float, progress: bool | None) -> None:
        self.label = label
        self.tol = options.positive("tol", tol, below=1.0)
        self.time_limit = options.positive("time_limit", time_limit, infinite=True)
        if progress not in (None, True, False):
            raise OptionError(f"progress must be None, True or False, not {progress!r}.")
        self.lower = 0.0
        self.upper = math.inf
        #: An upper bound this small counts as an optimum of zero.
        self.floor = 0.0
        self.history: list[Progress] = []
        #: What a method believed on the way, without proof.
        self.estimates: list[Progress] = []
        self.stopped: Status | None = None
        self._progress = progress
        self._bar: Any = None
        self._start = time.perf_counter()

    @property
    def elapsed(self) -> float:
        """Seconds since the search began."""
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        """Seconds left, at least 0."""
        return max(0.0, self.time_limit - self.elapsed)

    @property
    def gap(self) -> float:
        """The relative gap between the best recorded bounds."""
        return relative_gap(self.lower, self.upper, self.floor)

    @property
    def closed(self) -> bool:
        """Whether the gap is within the tolerance."""
        return self.gap <= self.tol

    def record(self, *, lower: float = 0.0, upper: float = math.inf) -> None:
        """Note a proved lower bound or a verified upper bound; the best of each is kept."""
        if lower > self.lower or upper < self.upper:
            self.lower = max(self.lower, float(lower))
            self.upper = min(self.upper, float(upper))
            self.history.append(Progress(self.elapsed, self.lower, self.upper))
        self._draw()

    def checkpoint(self, reserve: float = 0.0) -> None:
        """Leave the ``with`` block if no more than ``reserve`` seconds are left."""
        self._draw()
        if self.remaining <= reserve:
            raise OutOfTime

    def status(self, otherwise: Status = "stalled") -> Status:
        """Say how the search ended; ``otherwise`` if it ran to its end with the gap open."""
        return "optimal" if self.closed else self.stopped or otherwise

    def __enter__(self) -> Self:
        _RUNNING.set((*_RUNNING.get(), self))
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        _RUNNING.set(_RUNNING.get()[:-1])
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        if isinstance(error, OutOfTime):
            self.stopped = "time_limit"
        elif isinstance(error, KeyboardInterrupt):
            self.stopped = "interrupted"
            warnings.warn(
                f"{self.label} was interrupted; returning the best verified design so far.",
                RobustL1Warning,
                stacklevel=3,
            )
        else:
            return False
        return True

    def _draw(self) -> None:
        if self._progress is None and self.elapsed > _BAR_DELAY:
            self._progress = _someone_is_watching()
        if not self._progress:
            return
        seconds = min(self.elapsed, self.time_limit)
        bounds = f"{self.lower:.5g} <= optimum <= {self.upper:.5g}, gap {self.gap:.2%}"
        if self._bar is None:
            self._bar = _open_bar(self.label, self.time_limit, seconds, bounds)
        self._bar.set_postfix_str(bounds, refresh=False)
        self._bar.update(seconds - self._bar.n)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _open_bar(label: str, time_limit: float, seconds: float, bounds: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm warns in a notebook that lacks widgets
        from tqdm.auto import tqdm

    limited = math.isfinite(time_limit)
    clock = "|{bar}| {n:.0f}/{total:.0f} s" if limited else "{n:.0f} s"
    return tqdm(
        desc=label,
        total=time_limit if limited else None,
        bar_format="{desc} " + clock + "{postfix}",
        initial=seconds,
        postfix=bounds,
        leave=False,
    )
