"""The law of one sample of a random disturbance, in a form that can be tilted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from robustl1.errors import OptionError
from robustl1.systems.realization import Array

# Tail probabilities from 2e-16 to 1/2, closest together in the middle.
_TAILS = scipy.special.expit(-np.sinh(np.linspace(np.arcsinh(36.0), 0.0, 513)))
# The rounding errors of a sum of masses, of a quantile, and of the end of a support
_MASS_ERROR, _QUANTILE_ERROR, _SUPPORT_ERROR = 1e-9, 1e-6, 1e-12


@dataclass(frozen=True, eq=False)
class Law:
    """A mixture of uniform laws on cells. A cell without width is an atom."""

    centres: Array
    widths: Array
    masses: Array
    #: Why the binomial bound does not apply, if it does not.
    defect: str = ""

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        half = self.widths / 2
        return float(self.centres[0] - half[0]), float(self.centres[-1] + half[-1])

    def tilted(self, tilts: Array) -> tuple[Array, Array]:
        """For each tilt, masses times ``exp(tilt centre)`` over their sum, and that sum's log."""
        logs = np.log(self.masses) + tilts[:, None] * self.centres
        top = logs.max(axis=1, keepdims=True)
        masses = np.exp(logs - top)
        totals = masses.sum(axis=1, keepdims=True)
        return masses / totals, (top + np.log(totals))[:, 0]


def check_distribution(distribution: Any) -> Law:
    """Tabulate a frozen scipy distribution; ``None`` is +1 or -1 with equal odds."""
    if distribution is None:
        return Law(np.array([-1.0, 1.0]), np.zeros(2), np.full(2, 0.5))
    try:
        with np.errstate(all="ignore"):
            edges = np.concatenate([distribution.ppf(_TAILS), distribution.isf(_TAILS[-2::-1])])
            low, high = distribution.support()
    except (AttributeError, TypeError, ValueError):
        edges = np.full(1, np.nan)
    if edges.ndim != 1 or not np.isfinite(edges[200:-200]).all() or len(edges) == 1:
        raise OptionError(
            "distribution must be a frozen scipy.stats distribution of one variable, such as "
            f"scipy.stats.uniform(-1, 2), not {distribution!r}."
        )
    # Some distributions cannot resolve their farthest tails.
    finite = edges[np.isfinite(edges)]
    edges = np.sort(np.clip(np.nan_to_num(edges, nan=np.median(finite)), *np.sort(finite)[[0, -1]]))
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    masses = np.concatenate([np.diff(_TAILS), np.diff(_TAILS)[::-1]])
    if hasattr(distribution, "pmf"):
        atoms = np.unique(edges)
        weights = distribution.pmf(atoms)
        if weights.sum() > 1 - _MASS_ERROR:
            centres, masses = atoms[weights > 0], weights[weights > 0]
            widths = np.zeros(len(centres))
    lopsided = np.abs(centres + centres[::-1]).max() > _QUANTILE_ERROR * np.abs(centres).max()
    defects = ["is not symmetric about 0"] * bool(lopsided or not np.allclose(masses, masses[::-1]))
    defects += ["reaches beyond [-1, 1]"] * bool(max(-low, high) > 1 + _SUPPORT_ERROR)
    return Law(centres, widths, masses / masses.sum(), " and ".join(defects))
