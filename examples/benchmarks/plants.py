"""Design for every plant of a collection, each in its own process, and count the certificates.

    python examples/benchmarks/plants.py plants.json --log plants.jsonl --jobs 2

Every finished case is appended to the log, so a run that was stopped goes on where it was.
"""

import argparse
import json
import multiprocessing
import resource
import statistics
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from collection import VARIANTS, build, plain_check, read

import robustl1 as rl

# Further designs, for the plants that L1Design certifies within QUICK seconds
FOLLOWERS = ("flexible", "limited")
QUICK = 2.0
Row = dict[str, Any]


def measured(solve: Callable[[], rl.Result]) -> tuple[Row, Any]:
    began = time.perf_counter()
    try:
        result = solve()
    except Exception as error:
        status = "error" if isinstance(error, rl.RobustL1Error) else "raw error"
        return {
            "status": status,
            "error": repr(error),
            "seconds": time.perf_counter() - began,
        }, None
    row = {name: getattr(result, name) for name in ("status", "gamma", "lower_bound", "gap")}
    row |= {"seconds": time.perf_counter() - began, "scope": result.bound_scope}
    row |= {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}
    row |= {"order": result.controller.nstates, "plant_order": result.plant.nstates}
    row["radius"], plain = plain_check(result)
    claimed = getattr(result, "l1_norm", result.gamma)
    row["verified"] = row["radius"] < 1 and plain <= max(claimed * (1 + 1e-6), result.info.floor)
    return row, result


def limited(P: rl.GeneralizedPlant, dt: float | None, seconds: float) -> rl.Result:
    """Limit the smallest error of the optimum to halfway between there and its least value."""
    free = rl.L1Design(P, dt=dt).solve(time_limit=seconds)
    gains = rl.l1norm(free.closed_loop, channels=True).sum(axis=1)
    row = int(gains.argmin())
    alone = rl.L1Design(P, minimize=rl.PeakGain(row), dt=dt).solve(tol=0.1, time_limit=2)
    limit = max((gains[row] + min(gains[row], alone.gamma)) / 2 * 1.001, free.info.floor, 1e-12)
    result = rl.L1Design(P, subject_to=[rl.PeakGain(row) <= limit], dt=dt).solve(time_limit=seconds)
    if not rl.l1norm(result.closed_loop[row, :]) <= limit * (1 + 1e-6):
        raise AssertionError("the limit is exceeded")
    return result


def run_case(case: tuple[Row, str], arguments: argparse.Namespace) -> Row:
    warnings.simplefilter("ignore")
    entry, variant = case
    P, dt = build(entry, variant)
    seconds = arguments.follower_seconds if variant in FOLLOWERS else arguments.seconds
    solvers = {
        "flexible": lambda: rl.FlexibleL1(P, budget=5, dt=dt).solve(time_limit=seconds),
        "limited": lambda: limited(P, dt, seconds),
    }
    row, result = measured(
        solvers.get(variant, lambda: rl.L1Design(P, dt=dt).solve(time_limit=seconds))
    )
    if result is not None and variant == "nominal" and arguments.reduce_seconds:
        small = measured(lambda: result.reduce(tol=0.05, time_limit=arguments.reduce_seconds))[0]
        row["reduced"] = small
    return {"name": entry["name"], "variant": variant, **row}


def wrong_bounds(rows: list[Row], plants: dict[str, Row]) -> list[str]:
    """Bounds for all controllers that some design for the same problem beats."""
    same = [r for r in rows if r["variant"] in ("nominal", "transformed") and "gamma" in r]
    best = {name: plants[name].get("known_gain") or float("inf") for name in plants}
    for row in same:
        reduced = row.get("reduced", {}).get("gamma", row["gamma"])
        best[row["name"]] = min(best[row["name"]], row["gamma"], reduced)
    beaten = [
        r for r in same if r["scope"] == "all" and r["lower_bound"] > best[r["name"]] * 1.000001
    ]
    return [f"{r['name']} ({r['variant']})" for r in beaten]


def report(rows: list[Row], plants: dict[str, Row]) -> None:
    for variant in (*VARIANTS, *FOLLOWERS):
        some = [row for row in rows if row["variant"] == variant]
        if not (loops := [row for row in some if "gamma" in row]):
            continue
        scopes = Counter(row["scope"] for row in loops if row["status"] == "optimal")
        print(
            f"\n{variant}: {len(some)} plants, {sum(r['verified'] for r in loops)} verified loops"
        )
        print(f"  certified: {scopes.total()} {dict(scopes)}")
        print(f"  seconds: median {statistics.median(r['seconds'] for r in some):.2f}", end="")
        print(f", longest {max(r['seconds'] for r in some):.1f}", end="")
        print(f"; most memory {max(r['megabytes'] for r in loops):.0f} MB")
        print(
            "  open:", *(f"{r['name']} {r['gap']:.1%}," for r in loops if r["status"] != "optimal")
        )
        print("  failed the plain check:", [r["name"] for r in loops if not r["verified"]])
        for row in some:
            if "error" in row:
                print(f"  {row['status']}: {row['name']}: {row['error'][:110]}")
    print("\nwrong bounds:", wrong_bounds(rows, plants))
    if reduced := [row for row in rows if row.get("reduced", {}).get("verified")]:
        print("\nplant, its order, the controller's order, the order within 5%")
        for row in reduced:
            orders = row["plant_order"], row["order"], row["reduced"]["order"]
            print(f"  {row['name']:14}", *(f"{order:4}" for order in orders))
        full = statistics.median(r["order"] / r["plant_order"] for r in reduced)
        small = statistics.median(r["reduced"]["order"] / r["plant_order"] for r in reduced)
        print(
            f"median over {len(reduced)} plants, in plant orders: {full:.2f}, reduced {small:.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", type=Path, help="the collection, as JSON")
    parser.add_argument("--log", type=Path, default=Path("plants.jsonl"))
    parser.add_argument("--variants", nargs="*", default=[*VARIANTS, *FOLLOWERS])
    parser.add_argument("--only", nargs="+", help="names of plants")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--follower-seconds", type=float, default=5)
    parser.add_argument("--reduce-seconds", type=float, default=3, help="0 skips reduction")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    plants, log = read(arguments.plants), arguments.log
    rows = [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
    for variant in arguments.variants:
        names = arguments.only or list(plants)
        if variant in FOLLOWERS:
            certified = [r for r in rows if r["variant"] == "nominal" and r["status"] == "optimal"]
            names = [r["name"] for r in certified if r["seconds"] <= QUICK and r["name"] in names]
        done = {row["name"] for row in rows if row["variant"] == variant}
        cases = [(plants[name], variant) for name in names if name not in done]
        with multiprocessing.Pool(arguments.jobs, maxtasksperchild=1) as pool:
            for row in pool.imap_unordered(partial(run_case, arguments=arguments), cases):
                rows.append(row)
                with log.open("a") as file:
                    print(json.dumps(row), file=file)
                print(f"{row['name']:14} {variant:12} {row['status']:10} {row['seconds']:5.1f} s")
    report(rows, plants)


if __name__ == "__main__":
    main()
