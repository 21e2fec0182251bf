"""FlexibleL1: a sweep of 30 budgets against 30 separate solves, and the published values."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import control as ct
import cvxpy as cp
import numpy as np
import scipy.linalg

import robustl1 as rl

PLANT, BUDGETS, TAPS, HORIZON = rl.examples.disturbance_rejection(), range(1, 31), 30, 60


def timed(function: Callable[[], Any], repeats: int) -> tuple[Any, float]:
    """The value of a call, and its median processor time."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        value = function()
        seconds.append(time.process_time() - start)
    return value, float(np.median(seconds))


def program_data() -> tuple[np.ndarray, np.ndarray]:
    """H and the matrix of (19), for a stable plant with two errors and one disturbance."""
    response = ct.impulse_response(PLANT, np.arange(HORIZON)).outputs
    products = [np.convolve(U, response[2, 0])[:HORIZON] for U in response[:2, 1]]
    blocks = [scipy.linalg.toeplitz(product, np.zeros(TAPS)) for product in products]
    return response[:2, 0].ravel(), np.vstack(blocks)


def separate_solves(H: np.ndarray, M: np.ndarray, solver: str) -> np.ndarray:
    """Theorem 4.2 as printed, stated anew for each budget. No controller is built or measured."""
    values = []
    for budget in BUDGETS:
        Q, T, nu, gamma = cp.Variable(TAPS), cp.Variable(len(H)), cp.Variable(2), cp.Variable()
        Theta, p = cp.Variable(len(H), nonneg=True), cp.Variable(len(H), nonneg=True)
        z = cp.Variable(nonneg=True)
        constraints = [
            nu <= gamma,
            z * budget + cp.sum(p.reshape((2, HORIZON), order="C"), axis=1) <= nu,
            z + p >= Theta,
            -Theta <= T,
            Theta >= T,
            T == H + M @ Q,
        ]
        values.append(cp.Problem(cp.Minimize(gamma), constraints).solve(solver=solver))
    return np.array(values)


def sweep_speed(repeats: int) -> None:
    design, data = rl.FlexibleL1(PLANT, budget=14), program_data()
    sweep = partial(design.tradeoff, BUDGETS, time_limit=600, progress=False)
    sized = partial(sweep, taps=TAPS, horizon=HORIZON)
    sized()  # pays for the imports
    baselines = {
        s: timed(partial(separate_solves, *data, s), repeats) for s in ("CLARABEL", "HIGHS")
    }
    print("30 budgets of disturbance_rejection")
    for solver, (_, seconds) in baselines.items():
        print(f"  {'separate cvxpy solves, ' + solver:<48}{seconds:7.3f} s")
    separate = [rl.FlexibleL1(PLANT, budget=budget) for budget in BUDGETS]
    runs: dict[str, Callable[[], Any]] = {
        'tradeoff, 30 taps, horizon 60, method="shared"': partial(sized, method="shared"),
        "tradeoff, 30 taps, horizon 60": sized,
        "  with all 30 results built": lambda: list(sized()),
        "tradeoff, sizes left out, tol=0.01": sweep,
        "separate solves, sizes left out, tol=0.01": lambda: [d.solve() for d in separate],
    }
    # In turns, so that a busy moment of the machine falls on all alike
    times = np.median([[timed(run, 1)[1] for run in runs.values()] for _ in range(repeats)], axis=0)
    for name, seconds in zip(runs, times, strict=True):
        ratios = ", ".join(f"{b / seconds:.2f} x {s}" for s, (_, b) in baselines.items())
        print(f"  {name:<48}{seconds:7.3f} s  speed {ratios}")
    print(f"  with sizes left out, tradeoff is {times[-1] / times[-2]:.2f} times as fast as solve")
    difference = np.abs(sized(method="shared").program_values / baselines["HIGHS"][0] - 1).max()
    print(f"  largest relative difference from cvxpy's optima: {difference:.1e}")


def published_values() -> None:
    print("plant, budget, taps, horizon: program value (l1 program), gamma, l1 norm, failure")
    for name, budget, taps, horizon in (
        ("disturbance_rejection", 14, 30, 60),
        ("active_suspension", 15, 40, 60),
        ("multiblock", 3.4, 15, 30),
    ):
        design = rl.FlexibleL1(getattr(rl.examples, name)(), budget=budget)
        result, plain = design.tradeoff([budget, np.inf], taps=taps, horizon=horizon)
        shared = design.solve(taps=taps, horizon=horizon, method="shared").info.program_value
        once = result.failure_probability(samples=100_000, seed=0).estimate
        ever = result.failure_probability(event="peak", duration=horizon, seed=0).estimate
        print(
            f"  {name}, {budget}, {taps}, {horizon}: {result.info.program_value:.7g} "
            f"({plain.info.program_value:.7g}), {result.gamma:.7g}, {result.l1_norm:.5g}, "
            f"one-sided {once.ravel().round(4)}, peak {ever.ravel().round(3)}; shared {shared:.6g}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    sweep_speed(parser.parse_args().repeats)
    published_values()


if __name__ == "__main__":
    main()
