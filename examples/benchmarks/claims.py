"""Hold every claim of every design against the same problem in other units and coordinates.

    python examples/benchmarks/claims.py --problems 2000

Each loop is also closed with 100 digits. The problems and the checks are those of
``tests/audit.py``. The exit status is 1 after any false claim or raw exception.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

from robustl1.runtime.budget import use_clock

sys.path.append(str(Path(__file__).parents[2] / "tests"))

from audit import audit


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--seconds", type=float, default=0.3, help="processor time for a solve")
    options = parser.parse_args()
    statuses: dict[str, Counter[str]] = defaultdict(Counter)
    seconds: dict[str, float] = defaultdict(float)
    faulty = 0
    for number in range(options.first, options.first + options.problems):
        start = time.process_time()
        with use_clock(time.process_time):
            problem = audit(number, options.seconds)
        name = problem.design.solve.__name__
        statuses[name].update(answer.status for answer in problem.answers)
        seconds[name] += time.process_time() - start
        faulty += bool(problem.faults)
        for fault in dict.fromkeys(problem.faults):
            print(f"{problem}: {fault}", flush=True)
    for name, counts in statuses.items():
        listed = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        print(f"{name:<17}{seconds[name]:5.0f} s  {listed}")
    solves = sum(counts.total() for counts in statuses.values())
    print(
        f"{options.problems} problems in {solves} statements, {faulty} with a fault, "
        f"{sum(seconds.values()):.0f} s of processor time"
    )
    return bool(faulty)


if __name__ == "__main__":
    sys.exit(main())
