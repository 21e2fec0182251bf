"""Cost of the robust design on seeded random plants, at a gap of 1%.

It compares the default method with the paper's relaxation, shows how the cost grows with the
number of blocks and with a 3 by 3 controller, and counts how often D-K iteration stalls.
Times are CPU seconds of whole ``solve`` calls.
"""

import argparse
import statistics
import time

import control as ct
import numpy as np

import robustl1 as rl

Timed = tuple[rl.RobustResult, float]


def random_design(seed: int, blocks: int, controls: int = 1) -> rl.RobustL1BB:
    """Three states with poles within 0.6, normal entries, and scalar blocks."""
    rng = np.random.default_rng([seed, blocks, controls])
    size = blocks + controls
    A, B, C, D = (rng.standard_normal(s) for s in [(3, 3), (3, size), (size, 3), (size, size)])
    A *= 0.6 / max(abs(np.linalg.eigvals(A)))
    D[blocks:, blocks:] = 0
    return rl.RobustL1BB(ct.ss(A, B, C, D, 1), controls, controls, blocks=[1] * blocks)


def timed(design: rl.RobustL1BB, time_limit: float, method: str | None = None) -> Timed:
    start = time.process_time()
    result = design.solve(method=method, time_limit=time_limit, progress=False)
    return result, time.process_time() - start


def closed(runs: list[Timed]) -> str:
    return f"{sum(result.status == 'optimal' for result, _ in runs)}/{len(runs)}"


def compare(plants: int, time_limit: float) -> None:
    print('Default against "mccormick". A run that is cut short makes a ratio a lower bound.')
    print("blocks  default s  closed  mccormick s  closed  median ratio  least ratio")
    for blocks in (3, 4, 5):
        designs = [random_design(seed, blocks) for seed in range(plants)]
        fast = [timed(design, time_limit) for design in designs]
        slow = [timed(design, time_limit, "mccormick") for design in designs]
        ratios = []
        for (first, quick), (second, long) in zip(fast, slow, strict=True):
            if max(first.lower_bound, second.lower_bound) > min(first.gamma, second.gamma):
                raise SystemExit("The brackets of the two methods do not overlap.")
            ratios.append(long / quick)
        medians = [statistics.median(seconds for _, seconds in runs) for runs in (fast, slow)]
        print(
            f"{blocks:6}  {medians[0]:9.3f}  {closed(fast):>6}  {medians[1]:11.2f}  "
            f"{closed(slow):>6}  {statistics.median(ratios):12.0f}  {min(ratios):11.0f}"
        )


def growth(controls: int, sizes: range, plants: int, time_limit: float) -> None:
    print(f"\nDefault method, {controls} by {controls} controller")
    print("blocks  median s  most s  median regions  median order  closed  largest gap")
    for blocks in sizes:
        runs = [timed(random_design(seed, blocks, controls), time_limit) for seed in range(plants)]
        results, seconds = zip(*runs, strict=True)
        regions = statistics.median(result.info.iterations for result in results)
        order = statistics.median(result.controller.nstates for result in results)
        print(
            f"{blocks:6}  {statistics.median(seconds):8.2f}  {max(seconds):6.2f}  {regions:14.0f}  "
            f"{order:12.0f}  {closed(runs):>6}  {max(result.gap for result in results):11.2%}"
        )


def stalls(plants: int, time_limit: float) -> None:
    designs = [random_design(seed, blocks) for blocks in (2, 3) for seed in range(plants)]
    ratios = [
        timed(design, time_limit, "dk")[0].gamma / timed(design, time_limit)[0].gamma
        for design in designs
    ]
    print(
        f"\nD-K iteration ends more than 5% above the default on {sum(r > 1.05 for r in ratios)} "
        f"of {len(ratios)} plants with 2 or 3 blocks, by up to {max(ratios) - 1:.0%}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=3, help="plants in the slow rows")
    parser.add_argument("--time-limit", type=float, default=15, help="seconds for each design")
    arguments = parser.parse_args()
    plants, time_limit = arguments.plants, arguments.time_limit
    random_design(0, 2).solve()  # pays for the imports
    compare(plants, time_limit)
    growth(1, range(2, 9), 3 * plants, time_limit)
    growth(3, range(3, 6), plants, time_limit)
    stalls(10 * plants, time_limit)


if __name__ == "__main__":
    main()
