"""Equalized designs over a range of orders."""

import math
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from robustl1.designs.equalized.result import EqualizedResult
from robustl1.plots.orders import order_plot
from robustl1.systems.realization import Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OrderSweep:
    """The equalized level against the order of the controller.

    Attributes
    ----------
    results : dict
        The `EqualizedResult` of each order, rising; ``None`` where no controller was found.
    l1_optimum, l1_lower_bound : float
        The least l1 norm reached, by `L1Design` or in the sweep, and the lower bound for all
        controllers. With several vertices, the largest of their separate values. They are
        ``inf`` and 0 if the time ran out first.
    orders, levels, l1_norms : ndarray
        The results as columns, with ``inf`` where there is none.

    Examples
    --------
    >>> import robustl1 as rl
    >>> sweep = rl.EqualizedDesign(rl.examples.third_order(), order=4).sweep([0, 2, 4])
    >>> sweep.levels.round(3)
    array([  inf, 5.001, 3.422])
    """

    results: dict[int, EqualizedResult | None]
    l1_optimum: float
    l1_lower_bound: float

    @property
    def orders(self) -> Array:
        """The orders, rising."""
        return np.array(list(self.results), dtype=int)

    @property
    def levels(self) -> Array:
        """The equalized level at each order."""
        return np.array([math.inf if r is None else r.gamma for r in self.results.values()])

    @property
    def l1_norms(self) -> Array:
        """The l1 norm of the loop at each order."""
        return np.array([math.inf if r is None else r.l1_norm for r in self.results.values()])

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the level against the order, with the l1 optimum as a line.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> import robustl1 as rl
        >>> sweep = rl.EqualizedDesign(rl.examples.third_order(), order=4).sweep()
        >>> sweep.plot().axes[0, 0].get_xlabel()
        'Controller order'
        """
        optimum = self.l1_lower_bound, self.l1_optimum
        return order_plot(self.orders, self.levels, self.l1_norms, optimum, ax)

    def __repr__(self) -> str:
        rows = zip(self.orders, self.levels, self.l1_norms, strict=True)
        return "\n".join(
            [
                f"Equalized designs (l1 optimum {self.l1_optimum:.6g})",
                f"  {'order':>5}  {'level':>11}  {'l1 norm':>11}",
                *(f"  {order:>5}  {level:>11.6g}  {norm:>11.6g}" for order, level, norm in rows),
            ]
        )
