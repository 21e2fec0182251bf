"""The lowest order that reduce finds within 5%, on a file of plants.

The file is a JSON list of plants with name, A, B, C, D, dt, sample_time, nmeas and ncon.
"""

import argparse
import json
import pickle
import statistics
import time
from pathlib import Path

import control as ct

import robustl1 as rl


def design(entry: dict, seconds: float, cache: Path | None) -> rl.Result:
    saved = cache and cache / f"{entry['name']}.pickle"
    if saved and saved.exists():
        return pickle.loads(saved.read_bytes())
    P = ct.ss(*(entry[name] for name in "ABCD"), entry["dt"])
    dt = None if entry["dt"] else entry["sample_time"]
    result = rl.L1Design(P, entry["nmeas"], entry["ncon"], dt=dt).solve(time_limit=seconds)
    if saved:
        saved.parent.mkdir(parents=True, exist_ok=True)
        saved.write_bytes(pickle.dumps(result))
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", type=Path)
    parser.add_argument("--every", type=int, default=6, help="take one plant in this many")
    parser.add_argument("--tol", type=float, default=0.05)
    parser.add_argument("--design-seconds", type=float, default=3.0)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the full-order designs")
    arguments = parser.parse_args()
    ratios, durations = [], []
    print(f"{'plant':<12}{'states':>7}{'order':>7}{'reduced':>8}{'rise':>8}{'CPU s':>7}")
    for entry in json.loads(arguments.plants.read_text())[:: arguments.every]:
        try:
            result = design(entry, arguments.design_seconds, arguments.cache)
        except rl.RobustL1Error as error:
            print(f"{entry['name']:<12} no design: {type(error).__name__}")
            continue
        start = time.process_time()
        small = result.reduce(tol=arguments.tol, progress=False)
        durations.append(time.process_time() - start)
        states, order = result.plant.nstates, small.controller.nstates
        ratios.append(order / states)
        rise = small.gamma / result.gamma - 1 if result.gamma > result.info.floor else 0.0
        beaten = result.bound_scope == "all" and small.gamma < result.lower_bound
        print(
            f"{entry['name']:<12}{states:>7}{result.controller.nstates:>7}{order:>8}"
            f"{rise:>8.1%}{durations[-1]:>7.1f}" + "  BEATS THE LOWER BOUND" * beaten,
            flush=True,
        )
    print(
        f"{len(ratios)} plants. Reduced order over the plant's: median "
        f"{statistics.median(ratios):.2f}, above 3 on {sum(r > 3 for r in ratios)}. "
        f"CPU seconds: median {statistics.median(durations):.1f}, most {max(durations):.1f}."
    )


if __name__ == "__main__":
    main()
