"""Time the whole of ``L1Design(P).solve()`` against the textbook linear program.

    python examples/benchmarks/speed.py plants.json

The textbook program minimizes the largest row of ``norm1(h - M q)`` in cvxpy with Clarabel, at
sizes that take it to about 1%. It is given ``h`` and ``M`` for free, and its answer is neither
compressed nor verified.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from pathlib import Path

import cvxpy as cp
import numpy as np
from collection import build, read

import robustl1 as rl
from robustl1.certificates.duality import Factors
from robustl1.systems.plant import check_plant
from robustl1.systems.youla import normalized_youla

SIZES = {"AC5": (48, 135), "DIS3": (8, 19), "MFP": (16, 61), "PSM": (16, 54), "NN12": (48, 77)}


def textbook_data(P: rl.GeneralizedPlant, dt: float, taps: int, horizon: int) -> tuple:
    factors = Factors(normalized_youla(check_plant(P, dt=dt)))
    h, (nu, ny) = factors.responses(horizon)[0], factors.youla.shape
    basis = np.eye(nu * ny * taps).reshape(-1, nu, ny, taps)
    M = np.stack([-factors.change(Q, horizon) for Q in basis], axis=-1)
    M[np.abs(M) < 1e-13] = 0.0
    return h.reshape(len(h), -1), M.reshape(len(h), -1, len(basis))


def textbook(h: np.ndarray, M: np.ndarray) -> float:
    q = cp.Variable(M.shape[2])
    rows = cp.hstack([cp.norm1(target - matrix @ q) for target, matrix in zip(h, M, strict=True)])
    return cp.Problem(cp.Minimize(cp.max(rows))).solve(solver="CLARABEL")


def timed(call: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    value = call()
    return time.perf_counter() - began, value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", type=Path, help="the collection, as JSON")
    parser.add_argument("--repeats", type=int, default=5, help="the fastest of them counts")
    arguments = parser.parse_args()
    plants, ratios, calls = read(arguments.plants), [], {}
    for name, sizes in SIZES.items():
        P, dt = build(plants[name])
        calls[name] = partial(textbook, *textbook_data(P, dt, *sizes)), rl.L1Design(P, dt=dt).solve
    # Each round times everything once, so that a slow spell of the machine spoils no one figure.
    rounds = [
        {name: [timed(call) for call in pair] for name, pair in calls.items()}
        for _ in range(arguments.repeats)
    ]
    print("plant   textbook          solve()                      ratio")
    for name in SIZES:
        runs = zip(*(each[name] for each in rounds), strict=True)
        (slow, value), (fast, result) = (min(own, key=itemgetter(0)) for own in runs)
        ratios.append(slow / fast)
        print(
            f"{name:6} {slow * 1e3:6.0f} ms {value:7.4g}  {fast * 1e3:5.1f} ms "
            f"[{result.lower_bound:7.4g}, {result.gamma:7.4g}]  {ratios[-1]:5.1f}"
        )
    print(f"geometric mean: {statistics.geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
