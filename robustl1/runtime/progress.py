"""The progress bar of a search."""

import math
import sys
from typing import Any

from robustl1.errors import OptionError
from robustl1.runtime.budget import Budget
from robustl1.runtime.silence import silenced

# Seconds after which a bar appears by itself. Most searches end sooner, and need none.
_DELAY = 2.0


class ProgressBar:
    """A bar over a budget. With ``wanted=None`` it appears only if someone is watching."""

    def __init__(self, label: str, budget: Budget, wanted: bool | None) -> None:
        if wanted not in (None, True, False):
            raise OptionError(f"progress must be None, True or False, not {wanted!r}.")
        self._label, self._budget, self._wanted = label, budget, wanted
        self._bar: Any = None

    def draw(self, lower: float, upper: float, gap: float) -> None:
        """Show the time used and both bounds."""
        budget = self._budget
        if self._wanted is None and budget.elapsed > _DELAY:
            self._wanted = _someone_is_watching()
        if not self._wanted:
            return
        seconds = min(budget.elapsed, budget.seconds)
        bounds = f"{lower:.5g} <= optimum <= {upper:.5g}, gap {gap:.2%}"
        if self._bar is None:
            self._bar = _open_bar(self._label, budget.seconds, seconds, bounds)
        self._bar.set_postfix_str(bounds, refresh=False)
        self._bar.update(seconds - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _open_bar(label: str, time_limit: float, seconds: float, bounds: str) -> Any:
    with silenced():  # tqdm warns in a notebook that lacks widgets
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
