"""The distribution of the real parameters: samples, quadrature points and sample sizes."""

import math
from typing import NamedTuple

import numpy as np

from robustl1.errors import OptionError
from robustl1.systems.blocks import RealParameter, Structure
from robustl1.systems.realization import TINY, Array

# A probability that is too small to sample from, and a cut-off one that is worth a note.
_NO_MASS, _WORTH_A_NOTE = 1e-9, 1e-6
# A standard deviation below this share of the radius is that of a constant.
_NO_SPREAD = 1e-9


class Guarantee(NamedTuple):
    """Lemma 2 of Calafiore and Dabbene, for the normalized cost ``J / (1 + J)``.

    With probability ``confidence``, at most the share ``level`` of all random Q has an expected
    normalized cost below ``value - accuracy``. ``value`` is the mean of the returned Q, the best
    of ``candidates``, on ``samples`` draws of the parameters.
    """

    value: float
    accuracy: float
    level: float
    confidence: float
    candidates: int
    samples: int

    def __str__(self) -> str:
        return (
            f"with confidence {self.confidence:g}, at most {100 * self.level:g}% of random Q have "
            f"a normalized cost below {self.value:.4g} - {self.accuracy:g}"
        )


def sample_sizes(accuracy: float, level: float, confidence: float) -> tuple[int, int]:
    """The numbers of Q and of parameter samples that Lemma 2 asks for."""
    risk = 1 - confidence
    candidates = math.ceil(min(math.log(2 / risk) / -math.log1p(-level), 1 / TINY))
    return candidates, math.ceil(
        min(math.log(4 * candidates / risk) / 2 / accuracy / accuracy, 1 / TINY)
    )


class ParameterLaw:
    """Independent real parameters, confined to ``[-radius, radius]``, where the loop is stable."""

    def __init__(self, structure: Structure, radius: float) -> None:
        self.radius = radius
        self.notes: list[str] = []
        self._laws = []
        for i, block in enumerate(structure.blocks):
            if not isinstance(block, RealParameter):
                continue
            law, low, high = block.distribution, 0.0, 1.0
            if law is not None:
                try:
                    low, high = map(float, law.cdf([np.nextafter(-radius, -np.inf), radius]))
                except (AttributeError, TypeError, ValueError):
                    low = high = math.nan
                if not high - low > _NO_MASS:
                    raise OptionError(
                        f"The distribution of blocks[{i}] has no probability within 1/gamma = "
                        f"{radius:g} of zero. Pass a frozen scalar distribution on that interval."
                    )
                if high - low < 1 - _WORTH_A_NOTE:
                    self.notes.append(
                        f"The distribution of blocks[{i}] was cut off at 1/gamma, beyond which "
                        f"nothing is guaranteed; {100 * (1 - high + low):.2g}% of it lay there."
                    )
            self._laws.append((law, low, high))

    @property
    def count(self) -> int:
        """The number of parameters."""
        return len(self._laws)

    def _quantiles(self, shares: Array) -> Array:
        values = self.radius * (2 * shares - 1)
        for i, (law, low, high) in enumerate(self._laws):
            if law is not None:
                values[:, i] = law.ppf(low + (high - low) * shares[:, i])
        return np.clip(values, -self.radius, self.radius)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Independent samples, one a row. Without parameters, one empty row says it all."""
        return self._quantiles(rng.random((size if self.count else 1, self.count)))

    def stratified(self, size: int, rng: np.random.Generator) -> Array:
        """A Latin hypercube. Its mean varies less than that of `draw`, and never notably more."""
        size = size if self.count else 1
        strata = rng.permuted(np.tile(np.arange(size)[:, None], self.count), axis=0)
        return self._quantiles((strata + rng.random(strata.shape)) / size)

    def quadrature(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A few points and weights with the right means and variances, for smooth averages."""
        if self.count == 0:
            return np.zeros((1, 0)), np.ones(1)
        if self.count <= 4:
            nodes, masses = np.polynomial.legendre.leggauss({1: 6, 2: 3}.get(self.count, 2))
            grid = np.indices([len(nodes)] * self.count).reshape(self.count, -1).T
            shares, weights = (nodes[grid] + 1) / 2, (masses[grid] / 2).prod(axis=1)
        else:
            from scipy.stats import qmc

            half = qmc.Sobol(self.count, seed=rng).random(16)
            shares, weights = np.vstack([half, 1 - half]), np.full(32, 1 / 32)
        points = self._quantiles(shares)
        fine = self._quantiles(np.tile((np.arange(2000)[:, None] + 0.5) / 2000, self.count))
        points -= weights @ points
        spread = np.sqrt(weights @ points**2)
        points = fine.mean(axis=0) + points * fine.std(axis=0) / np.maximum(
            spread, _NO_SPREAD * self.radius
        )
        return np.clip(points, fine[0], fine[-1]), weights
