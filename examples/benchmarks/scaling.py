"""How the time and memory of one splitting step grow with the length of the response.

python examples/benchmarks/scaling.py
"""

import argparse
import time
import tracemalloc

import numpy as np

import robustl1 as rl
from robustl1.solvers.gauges import PeakGauge
from robustl1.solvers.splitting import RowProgram, Splitting
from robustl1.solvers.window import Window
from robustl1.systems.plant import check_plant
from robustl1.systems.youla import Youla, normalized_youla


def engine(youla: Youla, length: int) -> Splitting:
    rows = youla.plant.nz
    program = RowProgram(PeakGauge(), np.ones(rows), np.ones(rows, dtype=bool))
    splitting = Splitting(program, Window(youla, length, length // 2, youla.energy, np.float32))
    splitting.run(20)
    return splitting


def cost(youla: Youla, length: int) -> tuple[float, float]:
    """Seconds a step, and the peak of allocated bytes."""
    tracemalloc.start()
    splitting = engine(youla, length)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = []
    for _ in range(7):
        began = time.perf_counter()
        splitting.run(10)
        seconds.append((time.perf_counter() - began) / 10)
    return min(seconds), memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lengths", type=int, nargs="+", default=[512, 5120, 51_200, 512_000])
    youla, last = normalized_youla(check_plant(rl.examples.multiblock())), None
    for length in parser.parse_args().lengths:
        seconds, memory = cost(youla, length)
        growth = f"  time x{seconds / last[0]:.1f}, memory x{memory / last[1]:.1f}" if last else ""
        print(f"{length:7} samples {seconds * 1e3:8.3f} ms a step {memory / 1e6:7.2f} MB{growth}")
        last = seconds, memory


if __name__ == "__main__":
    main()
