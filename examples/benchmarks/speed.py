"""Time the whole of ``L1Design(P).solve()`` against two linear programs in cvxpy with Clarabel.

    python examples/benchmarks/speed.py plants.json

The dense one is the textbook program, which minimizes the largest row of ``norm1(h - M q)`` at
sizes that take it to about 1%. It is given ``h`` and ``M`` for free.

The sparse one is that of system level synthesis, for plants whose states are all disturbed and all
measured. Its unknowns are the closed-loop maps, which must end at a horizon. It is given, for free,
the shortest horizon that takes it to within 1% of the optimum.

Neither proves a bound, builds a controller or verifies a loop.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from pathlib import Path

import control as ct
import cvxpy as cp
import numpy as np
from collection import build, read

import robustl1 as rl
from robustl1.certificates.duality import Factors
from robustl1.systems.plant import check_plant
from robustl1.systems.youla import normalized_youla

SIZES = {"AC5": (48, 135), "DIS3": (8, 19), "MFP": (16, 61), "PSM": (16, 54), "NN12": (48, 77)}
STATE_FEEDBACK = "AC3 AC15 HE2 HE4 DIS3 DIS4 MFP PSM REA1 NN12 NN13 ROC6"
Pair = tuple[Callable[[], float], Callable[[], rl.Result]]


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


def state_feedback(P: rl.GeneralizedPlant, dt: float | None) -> rl.GeneralizedPlant:
    """The sampled plant with a disturbance on every state, and every state measured."""
    S, n, nu, ny = P.sample(dt) if dt else P, P.nstates, P.ncon, P.nmeas
    B, C = np.hstack([np.eye(n), S.B[:, -nu:]]), np.vstack([S.C[:-ny], np.eye(n)])
    D = np.pad(S.D[:-ny, -nu:], ((0, n), (n, 0)))
    return rl.GeneralizedPlant(ct.ss(S.A, B, C, D, S.dt), n, nu)


def system_level(P: rl.GeneralizedPlant, horizon: int) -> float:
    """The maps from ``w`` to ``x`` and to ``u`` have their samples side by side."""
    n, nu = P.nstates, P.ncon
    X, U = cp.Variable((n, n * (horizon + 1))), cp.Variable((nu, n * horizon))
    now, later = X[:, :-n], X[:, n:]
    rules = [X[:, :n] == np.eye(n), later == P.A @ now + P.B[:, n:] @ U, X[:, -n:] == 0]
    rows = cp.sum(cp.abs(P.C[:-n] @ now + P.D[:-n, n:] @ U), axis=1)
    return cp.Problem(cp.Minimize(cp.max(rows)), rules).solve(solver="CLARABEL")


def shortest_horizon(P: rl.GeneralizedPlant) -> int:
    """The first at which the program is within 1% of the optimum, by doubling and bisection."""
    goal = rl.L1Design(P).solve(tol=1e-3).gamma / 0.99

    def suffices(horizon: int) -> bool:
        try:
            return system_level(P, horizon) <= goal
        except cp.SolverError:
            return False

    short, enough = 0, 1
    while not suffices(enough):
        short, enough = enough, 2 * enough
    while enough > short + 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if suffices(middle) else (middle, enough)
    return enough


def timed(call: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    value = call()
    return time.perf_counter() - began, value


def compare(title: str, calls: dict[str, Pair], repeats: int) -> None:
    # Each round times everything once, so that a slow spell of the machine spoils no one figure.
    rounds = [
        {name: [timed(call) for call in pair] for name, pair in calls.items()}
        for _ in range(repeats)
    ]
    print(f"\n{title:18} program          solve()                      ratio")
    ratios = []
    for name in calls:
        runs = zip(*(each[name] for each in rounds), strict=True)
        (slow, value), (fast, result) = (min(own, key=itemgetter(0)) for own in runs)
        ratios.append(slow / fast)
        print(
            f"{name:16} {slow * 1e3:7.1f} ms {value:7.4g}  {fast * 1e3:5.1f} ms "
            f"[{result.lower_bound:7.4g}, {result.gamma:7.4g}]  {ratios[-1]:6.2f}"
        )
    print(f"geometric mean: {statistics.geometric_mean(ratios):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", type=Path, help="the collection, as JSON")
    parser.add_argument("--repeats", type=int, default=5, help="the fastest of them counts")
    parser.add_argument("--only", choices=["dense", "sparse"], help="one of the two programs")
    arguments = parser.parse_args()
    plants = read(arguments.plants)
    if arguments.only != "dense":
        calls = {}
        for name in STATE_FEEDBACK.split():
            P = state_feedback(*build(plants[name]))
            horizon = shortest_horizon(P)
            calls[f"{name}, {horizon}"] = partial(system_level, P, horizon), rl.L1Design(P).solve
        compare("sparse, horizon", calls, arguments.repeats)
    if arguments.only != "sparse":
        calls = {}
        for name, sizes in SIZES.items():
            P, dt = build(plants[name])
            program = partial(textbook, *textbook_data(P, dt, *sizes))
            calls[name] = program, rl.L1Design(P, dt=dt).solve
        compare("dense", calls, arguments.repeats)


if __name__ == "__main__":
    main()
