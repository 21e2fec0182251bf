"""What it costs to sample each of the eight machines ten times faster.

    python examples/benchmarks/sampling.py

Each is designed as in ``hardware.py``, with the disk margin of its usual sample time and a delay
margin of one sample. It is designed again without the margins, which leaves peak gains only.
"""

import argparse
import time

from hardware import fair_disk_margin, specifications
from machines import MACHINES, Machine

import robustl1 as rl


def design(machine: Machine, disk: float, margins: bool, seconds: float) -> tuple[float, str]:
    goal, limits = specifications(machine, disk)
    problem = rl.L1Design(
        machine.plant, minimize=goal, subject_to=limits[: None if margins else -2]
    )
    began = time.perf_counter()
    try:
        result = problem.solve(time_limit=seconds)
        outcome = f"gap {result.gap:6.2%}, order {result.controller.nstates:3}"
    except rl.SolverError:
        outcome = "no design"
    return time.perf_counter() - began, outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="the machines; by default all")
    parser.add_argument("--faster", type=int, default=10)
    parser.add_argument("--seconds", type=float, default=60, help="for each design")
    parser.add_argument("--only", choices=["margins", "peaks"], help="one of the two designs")
    arguments = parser.parse_args()
    builders = {build.__name__: build for build in MACHINES}
    if unknown := set(arguments.names) - set(builders):
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(builders)}")
    for name in arguments.names or builders:
        machines = builders[name](), builders[name](arguments.faster)
        disk = fair_disk_margin(machines[0])
        for kind in [arguments.only] if arguments.only else ["margins", "peaks"]:
            (usual, first), (fast, second) = (
                design(machine, disk, kind == "margins", arguments.seconds) for machine in machines
            )
            print(
                f"{name:15} {kind:8} {usual:5.2f} s, {first}   faster: {fast:5.2f} s, {second}   "
                f"ratio {fast / usual:5.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
