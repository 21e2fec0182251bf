"""Initial-state terms on those instants only at which they can peak."""

from typing import Any

import numpy as np

from robustl1.analysis.induced import induced_norms
from robustl1.engines.finite.grid import NEAR_PEAK
from robustl1.specifications.gains import InitialStateTerm


class PeakInstants:
    """The instants at which a program bounds one term. It is a `FrequencyGrid` in time."""

    def __init__(self, term: InitialStateTerm, horizon: int) -> None:
        self.term = term
        self.chosen = (
            np.unique(np.geomspace(1, horizon + 1, 2 * horizon.bit_length()).astype(int)) - 1
        )
        self._guessed = True
        self._samples: Any = None

    def select(self, samples: Any, unit: float) -> Any:
        """The chosen columns of the term's samples, which count in ``unit``."""
        self._samples = samples * unit
        return samples[:, self.chosen[self.chosen < samples.shape[1]]]

    def add_peaks(self, value: float) -> float:
        """Choose the instants that come near the program's ``value``, and return the highest."""
        response = self._samples.value.reshape(*self.term.shape, -1)
        gains = induced_norms(response, response[:, :0], self.term.norms)
        near = np.flatnonzero(gains >= NEAR_PEAK * value)
        self.chosen = np.union1d(near, self.chosen[: 1 if self._guessed else None])
        self._guessed = False
        return float(gains.max())
