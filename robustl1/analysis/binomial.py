"""Bertsimas and Sim's bound on the probability that more than a budget of terms conspire.

It is Theorem 3 of "The Price of Robustness", and Theorem 5.1 of Cadotte, Mannor, Michalska and
Boulet. It holds for independent terms that are symmetric within ``[-1, 1]``, at one instant and
for one sign.
"""

import math

import numpy as np
import scipy.special

from robustl1.systems.realization import Array

# Covers the rounding errors of the logarithms of the masses.
_ROUND_UP = 1 + 1e-10


def binomial_bound(terms: int, budget: float, *, stirling: bool = False) -> float:
    """Bound the probability that a sum of ``terms`` exceeds the sum of its ``budget`` largest."""
    if budget >= terms:
        return 0.0
    middle = (budget + terms) / 2
    n, k = terms, np.arange(math.floor(middle), terms + 1)
    if stirling:
        logs = -scipy.special.xlogy(k, k / n) - scipy.special.xlogy(n - k, 1 - k / n)
        inner = (k > 0) & (k < n)
        logs[inner] += 0.5 * np.log(n / (2 * np.pi * k[inner] * (n - k[inner])))
    else:
        logs = -math.log(n + 1) - scipy.special.betaln(k + 1, n - k + 1)
    masses = np.exp(logs - n * math.log(2))
    masses[0] *= 1 - middle % 1
    return min(1.0, float(masses.sum()) * _ROUND_UP)


def budget_covered(response: Array, level: float) -> float:
    """The largest budget whose largest absolute samples sum to no more than ``level``."""
    sums = np.append(0.0, np.sort(np.abs(response[response != 0]))[::-1].cumsum())
    return float(np.interp(level, sums, np.arange(len(sums))))
