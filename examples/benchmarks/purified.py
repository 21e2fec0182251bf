"""Time program (5.37) of Ben-Tal, Boyd and Nemirovski against step-by-step cvxpy expressions.

The baseline writes the closed loop one step and one frequency at a time, on the paper's grid of
128 points. Both use Clarabel. Only robustl1 holds the frequency gains between the grid points,
and its time includes measuring the returned loop.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np

import robustl1 as rl

ORDER, HORIZON, GRID = 8, 51, 128


def with_robustl1(method: str | None = None) -> float:
    aggregate = (
        rl.InitialStateGain("x") / 25.8
        + rl.InitialStateGain("u") / 161.3
        + rl.PeakGain("u") / 2.46
        + rl.HinfGain("x", entrywise=True) / 1.64
        + rl.HinfGain("u", entrywise=True) / 1.48
    )
    design = rl.PurifiedOutputLaw(
        rl.examples.double_pendulum(),
        order=ORDER,
        minimize=aggregate,
        subject_to=[rl.PeakGain("x") <= 1.9],
        prefeedback=rl.examples.double_pendulum_prefeedback(),
    )
    return design.solve(tol=1e-4, horizon=HORIZON, method=method).info.program_value


def step_by_step() -> float:
    P, K = rl.examples.double_pendulum(), rl.examples.double_pendulum_prefeedback()
    R, B, C = P.B[:, :1], P.B[:, 1:], P.C[-2:]
    A, H = P.A + B @ K @ C, [cp.Variable((1, 2)) for _ in range(ORDER)]
    constraints = []

    def run(start: np.ndarray, steps: int) -> tuple[list, list]:
        """States and controls by (5.35). The states are variables, or expressions would nest."""
        x, free, v, states, controls = cp.Constant(start), start, [], [], []
        for _ in range(steps):
            v.insert(0, C @ free)
            w = sum(tap @ output for tap, output in zip(H, v, strict=False))
            states.append(x)
            controls.append(K @ C @ x + w)
            following = cp.Variable(start.shape)
            constraints.append(following == A @ x + B @ w)
            x, free = following, A @ free
        return states, controls

    z2x, z2u = (cp.maximum(*(cp.norm(M, "inf") for M in part)) for part in run(np.eye(4), HORIZON))
    d2x, d2u = (cp.max(sum(cp.abs(M) for M in part)) for part in run(R, HORIZON - 1))
    Hx, Hu = cp.Variable(), cp.Variable()
    for z in np.exp(1j * np.linspace(0, np.pi, GRID)):
        resolvent = np.linalg.inv(z * np.eye(4) - A)
        w = sum(tap @ (z**-s * C @ resolvent @ R) for s, tap in enumerate(H))
        x = resolvent @ R + resolvent @ B @ w
        constraints += [cp.abs(x) <= Hx, cp.abs(K @ C @ x + w) <= Hu]
    aggregate = z2x / 25.8 + z2u / 161.3 + d2u / 2.46 + Hx / 1.64 + Hu / 1.48
    return cp.Problem(cp.Minimize(aggregate), [*constraints, d2x <= 1.9]).solve("CLARABEL")


def timed(function: Callable[[], float]) -> tuple[float, float]:
    start = time.process_time()
    value = function()
    return time.process_time() - start, value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs of each, whose median counts")
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore")
    with_robustl1()  # the first call also loads the solver
    contenders = {
        "robustl1": with_robustl1,
        'robustl1, method="sdp"': lambda: with_robustl1("sdp"),
        "step by step": step_by_step,
    }
    print(f"{'':24}{'optimum':>10}{'CPU s':>9}{'ratio':>8}")
    fastest = None
    for name, function in contenders.items():
        times, values = zip(*(timed(function) for _ in range(repeats)), strict=True)
        seconds = statistics.median(times)
        fastest = fastest or seconds
        print(f"{name:24}{values[0]:10.5f}{seconds:9.3f}{seconds / fastest:8.1f}")


if __name__ == "__main__":
    main()
