"""How the time and memory of one splitting step grow with the length of the response.

python examples/benchmarks/scaling.py
"""

import argparse
import time
import tracemalloc

import numpy as np

import robustl1 as rl
from robustl1.solvers.block_program import BlockProgram
from robustl1.solvers.gauges import PeakGauge
from robustl1.solvers.splitting import Splitting
from robustl1.solvers.window import Window
from robustl1.systems.plant import check_plant
from robustl1.systems.youla import Youla, normalized_youla


def engine(youla: Youla, length: int) -> Splitting:
    program = BlockProgram.of(PeakGauge(), youla.H.shape)
    splitting = Splitting(program, Window(youla, length, length // 2, youla.h2_norm, np.float32))
    splitting.run(20)
    return splitting


def measured(youla: Youla, length: int) -> tuple[Splitting, float]:
    """An engine, and the peak of the bytes that it allocates."""
    tracemalloc.start()
    splitting = engine(youla, length)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return splitting, memory


def pace(splitting: Splitting) -> float:
    began = time.perf_counter()
    splitting.run(20)
    return (time.perf_counter() - began) / 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lengths", type=int, nargs="+", default=[512, 5120, 51_200, 512_000])
    lengths = parser.parse_args().lengths
    youla = normalized_youla(check_plant(rl.examples.multiblock()))
    engines, memory = zip(*(measured(youla, length) for length in lengths), strict=True)
    # In turns, so that a busy moment of the machine falls on all lengths alike
    seconds = np.median([[pace(splitting) for splitting in engines] for _ in range(15)], axis=0)
    for i, length in enumerate(lengths):
        growth = (
            f"  time x{seconds[i] / seconds[i - 1]:.1f}, memory x{memory[i] / memory[i - 1]:.1f}"
        )
        size = f"{memory[i] / 1e6:7.2f} MB"
        print(f"{length:7} samples {seconds[i] * 1e3:8.3f} ms a step {size}{growth if i else ''}")


if __name__ == "__main__":
    main()
