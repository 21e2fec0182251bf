"""How a search has divided the scalings, in the user's units."""

from typing import NamedTuple

from robustl1.engines.scalings.cones import ConeSearch
from robustl1.engines.scalings.mccormick import BoxRelaxation, BoxSearch
from robustl1.engines.scalings.problem import BalancedProblem
from robustl1.engines.scalings.relaxed_cones import RelaxedCones
from robustl1.plots.regions import Region


class ScalingRegions(NamedTuple):
    """A view of a branch and bound, which an engine reports as the fact ``regions``."""

    tree: ConeSearch | BoxSearch | RelaxedCones
    balanced: BalancedProblem

    def regions(self) -> tuple[Region, ...]:
        """The corners and the bound of each region, if there are two or three scalings to draw."""
        scalings, unit = self.balanced.scalings, self.balanced.unit
        found = self.tree.regions() if len(scalings) in (2, 3) else []
        return tuple(Region(corners * scalings, unit * bound) for corners, bound in found)

    def relaxations(self) -> tuple[BoxRelaxation, ...]:
        """The rows of the paper's Table I."""
        table, unit = (
            self.tree.table if isinstance(self.tree, BoxSearch) else [],
            self.balanced.unit,
        )
        return tuple(
            row._replace(lower_bound=unit * row.lower_bound, upper_bound=unit * row.upper_bound)
            for row in table
        )
