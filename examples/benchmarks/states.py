"""Many states: L1Design beside its two Riccati equations, and hinfsyn beside SLICOT's.

python examples/benchmarks/states.py
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np
import scipy.linalg
import slycot
from threadpoolctl import threadpool_limits

import robustl1 as rl

TOL = 0.01


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """The value of a call, and its processor time."""
    start = time.process_time()
    value = function(*args, **options)
    return value, time.process_time() - start


def random_plant(states: int, discrete: bool, seed: int) -> ct.StateSpace:
    """A dense, stable, regular plant with two disturbances, two errors, one u and one y."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((states, states))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.standard_normal((states, 3)) / states**0.5, rng.standard_normal((3, states))
    D = 0.5 * rng.standard_normal((3, 3))
    return ct.ss(A, B, C, D, 1) if discrete else ct.ss(A - np.eye(states), B, C, D, 0)


def riccati_pair(P: ct.StateSpace, library: str) -> None:
    """The equations of the regulator and of the filter."""
    for A, B, C, D in (P.A, P.B, P.C, P.D), (P.A.T, P.C.T, P.B.T, P.D.T):
        B, C, D = B[:, 2:], C[:2], D[:2, 2:]
        if library == "SciPy":
            scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
        else:
            slycot.sb02od(len(A), 1, A.copy(), B.copy(), C.T @ C, D.T @ D, "D", L=C.T @ D)


def l1_design(P: ct.StateSpace) -> None:
    result, seconds = timed(lambda: rl.L1Design(P, 1, 1).solve(tol=TOL, time_limit=600))
    print(f"  {'L1Design':<32}{seconds:7.2f} s  {result.status}, gap {result.gap:.2%}")
    for library in ("slycot", "SciPy"):
        baseline = timed(riccati_pair, P, library)[1]
        name = f"two Riccati equations, {library}"
        print(f"  {name:<32}{baseline:7.2f} s  L1Design takes {seconds / baseline:.2f} times that")


def hinf_design(P: ct.StateSpace) -> None:
    """SB10AD is the routine under Octave's hinfsyn and python-control's.

    Those start it at a level of 1e15 or more. Here it gets its best case: plain bisection from
    the norm of the open loop, to the same tolerance. It measures no loop and proves no bound.
    """
    result, seconds = timed(rl.hinfsyn, P, 1, 1, tol=TOL, time_limit=600)
    print(f"  {'hinfsyn':<32}{seconds:7.2f} s  {result.status}, gamma {result.gamma:.4f}")
    start, matrices = (1 + TOL) * rl.hinfnorm(P[:2, :2]), (P.A, P.B, P.C, P.D)
    (_, *K), baseline = timed(
        slycot.sb10ad, P.nstates, 3, 3, 1, 1, start, *matrices, job=1, gtol=TOL * result.gamma
    )
    gamma = rl.hinfnorm(P.lft(ct.ss(*K[:4], 0)))  # the level that it reports can be too low
    ratio = f"hinfsyn takes {seconds / baseline:.2f} times that"
    print(f"  {'slycot.sb10ad':<32}{baseline:7.2f} s  {ratio}; gamma {gamma:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--states", type=int, nargs="+", default=[100, 300])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with threadpool_limits(1):
        rl.L1Design(random_plant(4, True, args.seed), 1, 1).solve()  # pays for the imports
        for states in args.states:
            print(f"{states} states", flush=True)
            l1_design(random_plant(states, True, args.seed))
            hinf_design(random_plant(states, False, args.seed))


if __name__ == "__main__":
    main()
