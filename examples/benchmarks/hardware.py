"""Design for eight machines with effort limits and margins, beside a tuned PID or LQG controller.

    python examples/benchmarks/hardware.py

Each gets one `L1Design` call. It minimizes the integrated error where constant loads must leave no
error, and else the peak error. The disk margin is the baseline's, or 0.6 if that is less. The
reduced controller is then tried with a further sample of delay and 10% more or less gain. The
baseline's own structure is tuned too, under the same limits.
"""

import argparse
import itertools
import time

import control as ct
import numpy as np
from machines import FAIR_DISK_MARGIN, MACHINES, Machine

import robustl1 as rl

GAINS = 0.9, 1.0, 1.1


def survives(P: rl.GeneralizedPlant, K: ct.StateSpace) -> bool:
    """Whether the loop is stable for each gain in each actuator, with and without the delay."""
    G, eye = P[-P.nmeas :, -P.ncon :], np.eye(P.ncon)
    late = ct.ss(0 * eye, eye, eye, 0 * eye, P.dt)
    return all(
        max(abs(ct.feedback(model * np.diag(gains), K, 1).poles())) < 1
        for model in (G, G * late)
        for gains in itertools.product(GAINS, repeat=P.ncon)
    )


def describe(machine: Machine, goal: rl.PeakGain | rl.IntegratedError, K: ct.StateSpace) -> str:
    P = machine.plant
    loop, margins = P.lft(K, P.ncon, P.nmeas), rl.margins(P, K)
    loop.update_names(inputs=P.input_labels[: -P.ncon], outputs=P.output_labels[: -P.nmeas])
    return (
        f"order {K.nstates:3}  objective {goal(loop):9.4g}  "
        f"use of limits {rl.PeakGain(machine.limited)(loop):4.2f}  disk {margins.disk:4.2f}  "
        f"delay {margins.delay / P.dt:4.1f}  {'survives' if survives(P, K) else 'FAILS'}"
    )


def specifications(machine: Machine, disk: float) -> tuple[rl.PeakGain | rl.IntegratedError, list]:
    """The objective and the limits."""
    goal = rl.PeakGain(machine.errors)
    if machine.integral_action:
        goal = rl.IntegratedError(machine.errors, machine.loads)
    limits = [rl.PeakGain(name) <= 1 for name in machine.limited]
    return goal, [*limits, rl.DiskMargin() >= disk, rl.DelayMargin() >= machine.plant.dt]


def fair_disk_margin(machine: Machine) -> float:
    return min(FAIR_DISK_MARGIN, rl.margins(machine.plant, machine.baseline).disk)


def run(machine: Machine, seconds: float, tol: float) -> None:
    P, (goal, limits) = machine.plant, specifications(machine, fair_disk_margin(machine))
    began = time.perf_counter()
    result = rl.L1Design(P, minimize=goal, subject_to=limits).solve(time_limit=seconds)
    spent = time.perf_counter() - began
    print(f"  {goal}: bound {result.lower_bound:.4g}, gap {result.gap:.2%} in {spent:.1f} s")
    structure: rl.FixedOrder | list[rl.PID] = rl.FixedOrder(machine.baseline.nstates)
    if machine.baseline_name != "LQG":
        structure = [rl.PID(machine.baseline_name)] * P.ncon
    tuning = rl.StructuredDesign(P, structure=structure, minimize=goal, subject_to=limits)
    controllers = {
        machine.baseline_name: machine.baseline,
        "tuned": tuning.solve(time_limit=seconds).controller,
        "optimal": result.controller,
        "reduced": result.reduce(tol=tol, time_limit=seconds).controller,
    }
    for name, K in controllers.items():
        print(f"  {name:8} {describe(machine, goal, K)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="the machines; by default all")
    parser.add_argument("--seconds", type=float, default=30, help="for a design or a reduction")
    parser.add_argument("--tol", type=float, default=0.05, help="what a reduction may cost")
    arguments = parser.parse_args()
    builders = {build.__name__: build for build in MACHINES}
    if unknown := set(arguments.names) - set(builders):
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(builders)}")
    for name in arguments.names or builders:
        print(name)
        run(builders[name](), arguments.seconds, arguments.tol)


if __name__ == "__main__":
    main()
