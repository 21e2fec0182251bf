"""An affine law over a finite horizon, with the ranges that it keeps."""

from dataclasses import dataclass
from typing import Any

import control as ct

from robustl1.certificates.bound import relative_gap
from robustl1.designs.purified.affine import AffineLaw
from robustl1.plots.gains import range_plot
from robustl1.results import Info
from robustl1.search import Status
from robustl1.systems.realization import Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FiniteHorizonResult:
    """The result of `FiniteHorizonDesign`.

    Attributes
    ----------
    law : AffineLaw
        The law. ``law.to_output_feedback()`` gives it in terms of ``y``.
    gamma : float
        The largest size that a minimized error can reach, measured on ``law``.
    lower_bound : float
        No affine law that keeps the limits does better.
    states, controls, errors : ndarray
        The least and the largest value that each signal can take at each step, so that
        ``lower, upper = result.states``. Each side has one row a signal.
    status : str
        As for `Result`.
    info : Info
        The details of the search.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> result = rl.FiniteHorizonDesign([ct.ss(1, [[1, 1]], 1, 0, 1)] * 4, 1, 1).solve()
    >>> result.states.shape, round(result.gamma, 4)
    ((2, 1, 5), 1.0)
    """

    law: AffineLaw
    gamma: float
    lower_bound: float
    states: Array
    controls: Array
    errors: Array
    status: Status
    info: Info
    _limits: tuple[Array, ...]
    #: For `verify`: by how much each limit may be passed, both boxes, and the errors that count.
    _slacks: tuple[Array, ...]
    _boxes: tuple[Array, Array]
    _minimized: Array

    @property
    def gap(self) -> float:
        """``1 - lower_bound / gamma``, or 0 if ``gamma`` is below ``info.floor``."""
        return relative_gap(self.lower_bound, self.gamma, self.info.floor)

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the ranges of the states, controls and errors, with their limits.

        Parameters
        ----------
        ax : matplotlib Axes or three of them, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> result = rl.FiniteHorizonDesign([ct.ss(1, [[1, 1]], 1, 0, 1)] * 4, 1, 1).solve()
        >>> result.plot().axes.shape
        (3, 1)
        """
        plant = self.law._steps[0]
        names = plant.states, plant.inputs[plant.nw :], plant.z_names
        titles, ranges = ("States", "Controls", "Errors"), (self.states, self.controls, self.errors)
        return range_plot(list(zip(titles, names, ranges, self._limits, strict=True)), plant.dt, ax)

    def __repr__(self) -> str:
        return (
            f"FiniteHorizonDesign: {self.status}\n"
            f"  gamma        {self.gamma:.6g} (worst error in {len(self.law.h)} steps)\n"
            f"  lower bound  {self.lower_bound:.6g} for all affine laws (gap {self.gap:.2%})\n"
            f"  solved in    {self.info.seconds:.2f} s ({self.info.method})"
        ) + "".join(f"\n  note         {note}" for note in self.info.notes)
