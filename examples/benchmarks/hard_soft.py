"""Hard/soft design on the two masses: the speed of the costs, and what the searches achieve.

With --plants, also run hinfsyn and h2syn on a JSON list of plants, each with the keys name, A, B,
C, D, dt, nmeas, ncon and sample_time.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import control as ct
import numpy as np

import robustl1 as rl
from robustl1.engines.randomized import SoftCost, SoftPlant
from robustl1.systems.blocks import check_blocks
from robustl1.systems.convert import realize
from robustl1.systems.plant import check_plant

PLANT, BLOCKS = rl.examples.two_masses(), rl.examples.two_masses_blocks()


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*args, **kwargs), time.process_time() - start


def design(cost: str, scalings: Any = None) -> rl.HardSoftRandomized:
    scalings = scalings or rl.examples.two_masses_scalings()
    return rl.HardSoftRandomized(PLANT, blocks=BLOCKS, scalings=scalings, cost=cost)


def plain_costs(cost: str, M: ct.StateSpace, Qs: list, parameters: np.ndarray) -> np.ndarray:
    """The loop that a python-control user would write. Each Q is closed only once."""
    instants = np.linspace(0, 150, 3001)
    table = np.empty((len(Qs), len(parameters)))
    for i, Q in enumerate(Qs):
        loop = PLANT.lft(M.lft(Q))[[5, 2, 3, 4], [5, 2, 3, 4]]
        for j, delta in enumerate(parameters):
            soft = loop.lft(ct.ss([], [], [], np.diag(delta)), 3, 3)
            if cost == "energy":
                table[i, j] = ct.norm(soft, 2, print_warning=False) ** 2
            else:
                response = ct.impulse_response(soft, instants).outputs
                table[i, j] = np.trapezoid(np.abs(response), instants)
    return table


def evaluation_speed(candidates: int) -> None:
    scaled = design("energy").solve(order=0, samples=2, seed=0).scaled_plant
    M = rl.HinfParameterization(scaled, gamma=1.0).generator
    plant = check_plant(PLANT, allow_continuous=True)
    generator = realize(M).scaled([*1 / plant.units.controls, 1], [*plant.units.sensors, 1])
    soft = SoftPlant.of(plant, check_blocks(BLOCKS, plant.nw, plant.nz, cover=False))
    rng = np.random.default_rng(0)
    Qs = [rl.random_stable_system(3, pole_radius=5.0, seed=rng) for _ in range(candidates)]
    parameters = rng.uniform(-1, 1, (497, 3))
    print("cost    batched [ms]  python-control [ms]  ratio  median difference")
    for name, few in (("energy", 100), ("l1", 20)):
        cost = SoftCost(soft, generator, name)
        loops, setup = timed(cost.loops, parameters)
        fast, seconds = timed(cost.table, loops, [realize(Q) for Q in Qs])
        slow, plain_seconds = timed(plain_costs, name, M, Qs, parameters[:few])
        ours, theirs = 1e3 * (setup + seconds) / fast.size, 1e3 * plain_seconds / slow.size
        difference = np.median(np.abs(slow / fast[:, :few] - 1))
        print(f"{name:7} {ours:12.3f} {theirs:20.2f} {theirs / ours:6.1f} {difference:18.1e}")


def searches(seeds: int) -> None:
    print("\ncost    scalings method   central  improvement: least, median  hard norm  seconds")
    for cost in ("l1", "energy"):
        for scalings, method in ((None, "refine"), (None, "random"), ("auto", "refine")):
            solve = design(cost, scalings).solve
            runs = [timed(solve, method=method, seed=seed) for seed in range(seeds)]
            gains = [result.improvement for result, _ in runs]
            print(
                f"{cost:7} {scalings or 'printed':8} {method:7}"
                f"{np.mean([result.central_soft_cost for result, _ in runs]):9.3f}"
                f"{min(gains):20.1%} {np.median(gains):7.1%}"
                f"{max(result.gamma for result, _ in runs):11.6f}"
                f"{np.median([seconds for _, seconds in runs]):9.1f}"
            )


def collection(path: Path, time_limit: float) -> None:
    """Every plant as given and, if it is continuous, also sampled."""
    plants = []
    for entry in json.loads(path.read_text()):
        P = ct.ss(*(entry[key] for key in ("A", "B", "C", "D", "dt")))
        P = rl.GeneralizedPlant(P, entry["nmeas"], entry["ncon"])
        plants += [P] if P.dt else [P, P.sample(entry["sample_time"])]

    def outcome(synthesis: Callable[..., rl.Result], P: rl.GeneralizedPlant) -> str:
        try:
            return synthesis(P, time_limit=time_limit).status
        except rl.RobustL1Error as error:
            return type(error).__name__

    for synthesis in (rl.hinfsyn, rl.h2syn):
        outcomes, seconds = zip(*(timed(outcome, synthesis, P) for P in plants), strict=True)
        print(f"\n{synthesis.__name__} on {len(plants)} plants: {dict(Counter(outcomes))}")
        print(f"seconds: median {np.median(seconds):.2f}, longest {max(seconds):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--candidates", type=int, default=12, help="random Q in the speed test")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each search; 0 skips them")
    parser.add_argument("--plants", type=Path, help="a JSON file of plants")
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each of those")
    arguments = parser.parse_args()
    evaluation_speed(arguments.candidates)
    if arguments.seeds:
        searches(arguments.seeds)
    if arguments.plants:
        collection(arguments.plants, arguments.time_limit)


if __name__ == "__main__":
    main()
