"""Solve problems with limits or with uncertainty on benchmark plants, and count certificates.

    python examples/benchmarks/problems.py plants.json problems.json --baseline ../release --jobs 2

``problems.json`` lists objects with ``plant``, ``kind`` and, where some controller is known to
reach it, ``known_gain``. The kinds "hinf" and "disk_margin" have a ``limit``. The kind "robust" has
the ``size`` of one full block at ``u``, and the ``scale`` by which the errors are divided.
``--baseline`` is a checkout of another version, which then solves every problem too.
"""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import control as ct
import numpy as np
from collection import build, plain_check, read

import robustl1 as rl

KINDS = ("hinf", "disk_margin", "robust")
Row = dict[str, Any]


def robust_design(P: rl.GeneralizedPlant, dt: float | None, problem: Row) -> rl.RobustL1BB:
    """The plant with ``(I + size * Delta) u`` for ``u``. ``Delta`` acts on the sampled control."""
    nz, nw, nu = P.noutputs - P.nmeas, P.ninputs - P.ncon, P.ncon
    S = P if dt is None else ct.ss(P.A, P.B, P.C, P.D).sample(dt)
    rows = np.append(np.full(nz, 1 / problem["scale"]), np.ones(P.nmeas))[:, None]
    B, D = (np.hstack([M[:, nw:], M]) for M in (S.B, rows * S.D))
    C = np.vstack([np.zeros((nu, P.nstates)), rows * S.C])
    D = np.vstack([problem["size"] * np.eye(nu, 2 * nu + nw, nu + nw), D])
    blocks = [rl.DynamicBlock(nu, nu), rl.PerformanceBlock(nw, nz)]
    return rl.RobustL1BB(ct.ss(S.A, B, C, D, S.dt), P.nmeas, nu, blocks=blocks)


def design(P: rl.GeneralizedPlant, dt: float | None, problem: Row) -> rl.L1Design | rl.RobustL1BB:
    if problem["kind"] == "robust":
        return robust_design(P, dt, problem)
    if problem["kind"] == "hinf":
        return rl.L1Design(P, subject_to=[rl.HinfGain() <= problem["limit"]], dt=dt)
    if hasattr(rl, "DiskMargin"):
        return rl.L1Design(P, subject_to=[rl.DiskMargin() >= problem["limit"]], dt=dt)
    # A version without margins gets the sensitivity at u as channels of the plant.
    nz, nw, nu = P.noutputs - P.nmeas, P.ninputs - P.ncon, P.ncon
    B, D = (np.hstack([M, M[:, nw:]]) for M in (P.B, P.D))
    C = np.insert(P.C, [nz] * nu, 0.0, axis=0)
    D = np.insert(D, [nz] * nu, np.hstack([np.zeros((nu, nw)), np.eye(nu), np.eye(nu)]), axis=0)
    margin = rl.HinfGain(slice(nz, None), slice(nw, None), target=0.5) <= 1 / problem["limit"]
    goal = rl.PeakGain(slice(nz), slice(nw))
    return rl.L1Design(
        ct.ss(P.A, B, C, D, P.dt), P.nmeas, nu, minimize=goal, subject_to=margin, dt=dt
    )


def keeps_radius(result: rl.Result) -> bool:
    """Whether plain sums leave no choice of one row from each block a radius above ``gamma``."""
    loop, nu = result.closed_loop, result.controller.noutputs
    norms, x = np.abs(loop.D), loop.B
    for _ in range(20_000):
        norms, x = norms + np.abs(loop.C @ x), loop.A @ x
        x[np.abs(x) < 1e-100] = 0.0  # subnormal numbers are slow
    R = np.add.reduceat(norms, [0, nu], axis=1)
    squares = np.array(list(itertools.product(R[:nu], R[nu:])))
    return bool(np.abs(np.linalg.eigvals(squares)).max() <= result.gamma * (1 + 1e-6))


def keeps_limit(result: rl.Result, problem: Row) -> bool:
    """A plain sweep over frequency, or for a robust design, `keeps_radius`."""
    if problem["kind"] == "robust":
        return keeps_radius(result)
    P, K, z = result.plant, result.controller, np.exp(1j * np.geomspace(1e-5, np.pi, 1500))
    if problem["kind"] == "hinf":
        values, bound = np.moveaxis(result.closed_loop(z, squeeze=False), 2, 0), problem["limit"]
    else:
        G, eye = P[-P.nmeas :, -P.ncon :], np.eye(P.ncon)
        L = np.einsum("abz,bcz->zac", K(z, squeeze=False), G(z, squeeze=False))
        values, bound = np.linalg.inv(eye - L) - eye / 2, 1 / problem["limit"]
    return bool(np.linalg.norm(values, 2, axis=(1, 2)).max() <= bound * (1 + 1e-6))


def solve(entry: Row, problem: Row, seconds: float) -> Row:
    warnings.simplefilter("ignore")
    stated = design(*build(entry), problem)
    began = time.perf_counter()
    try:
        result = stated.solve(time_limit=seconds)
    except rl.RobustL1Error as error:
        return {"status": "error", "error": str(error), "seconds": time.perf_counter() - began}
    row = {name: getattr(result, name) for name in ("status", "gamma", "lower_bound", "gap")}
    row |= {"seconds": time.perf_counter() - began, "scope": result.bound_scope}
    return row | {"kept": plain_check(result)[0] < 1 and keeps_limit(result, problem)}


def in_own_process(index: int, checkout: Path | None, arguments: argparse.Namespace) -> Row:
    command = [sys.executable, __file__, arguments.plants, arguments.problems, "--one", str(index)]
    paths = {} if checkout is None else {"PYTHONPATH": str(checkout)}
    run = subprocess.run(
        [*command, "--seconds", str(arguments.seconds), "--kinds", *arguments.kinds],
        env=os.environ | paths | {"OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(run.stdout)


def report(label: str, pairs: list[tuple[Row, Row]]) -> None:
    print(f"\n{label}: median {statistics.median(row['seconds'] for _, row in pairs):.2f} s")
    for kind in KINDS:
        some = [(problem, row) for problem, row in pairs if problem["kind"] == kind]
        if some:
            certified = [row for _, row in some if row["status"] == "optimal"]
            print(
                f"  {kind}: {len(certified)} of {len(some)} certified "
                f"({sum(row['scope'] == 'all' for row in certified)} for all controllers), "
                f"{sum(row.get('kept', False) for _, row in some)} pass a plain check, median "
                f"{statistics.median(row['seconds'] for _, row in some):.2f} s"
            )
            still_open = [(p, row) for p, row in some if row["status"] != "optimal"]
            print("    open:", *(f"{p['plant']} {row.get('gap', 1):.1%}," for p, row in still_open))
    wrong = [
        p
        for p, row in pairs
        if row.get("lower_bound", 0) > (p.get("known_gain") or np.inf) * 1.000001
    ]
    print("  bounds above a known gain:", [problem["plant"] for problem in wrong])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", type=Path, help="the collection, as JSON")
    parser.add_argument("problems", type=Path, help="the problems, as JSON")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="default: all")
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--one", type=int, help="solve this problem, and print its row")
    arguments = parser.parse_args()
    problems = [
        p for p in json.loads(arguments.problems.read_text()) if p["kind"] in arguments.kinds
    ]
    if arguments.one is not None:
        problem = problems[arguments.one]
        print(
            json.dumps(solve(read(arguments.plants)[problem["plant"]], problem, arguments.seconds))
        )
        return
    checkouts = {"this version": None} | (
        {"baseline": arguments.baseline} if arguments.baseline else {}
    )
    with ThreadPoolExecutor(arguments.jobs) as pool:
        runs = [
            [pool.submit(in_own_process, index, path, arguments) for path in checkouts.values()]
            for index in range(len(problems))
        ]
    for label, column in zip(checkouts, zip(*runs, strict=True), strict=True):
        report(
            label, [(problem, run.result()) for problem, run in zip(problems, column, strict=True)]
        )


if __name__ == "__main__":
    main()
