"""Trade off six gains of a double pendulum: section 5.2 of Ben-Tal, Boyd and Nemirovski.

Follows their three steps, prints their table 2, and saves a picture like their figure 3.
"""

import argparse
import warnings
from typing import Any

import robustl1 as rl

GAINS = {
    "z2x": rl.InitialStateGain("x"),
    "z2u": rl.InitialStateGain("u"),
    "d2x": rl.PeakGain("x"),
    "d2u": rl.PeakGain("u"),
    "Hx": rl.HinfGain("x", entrywise=True),
    "Hu": rl.HinfGain("u", entrywise=True),
}


def design(label: str, horizon: int | None, **problem: Any) -> rl.PurifiedResult:
    """Design a law of order 8, and print its program's value and its gains over infinite time."""
    plant, prefeedback = rl.examples.double_pendulum(), rl.examples.double_pendulum_prefeedback()
    law = rl.PurifiedOutputLaw(plant, order=8, prefeedback=prefeedback, **problem)
    result = law.solve(tol=1e-4, horizon=horizon)
    gains = "".join(f"{gain(result):10.4g}" for gain in GAINS.values())
    print(f"{label:20}{result.info.program_value:10.6g}{gains}")
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="double_pendulum.png", help="where to save the picture")
    figure = parser.parse_args().figure
    # The paper imposes its limits over a finite horizon. The table shows what happens later.
    warnings.simplefilter("ignore", rl.RobustL1Warning)
    z2x, z2u, d2x, d2u, Hx, Hu = GAINS.values()
    print(f"{'':20}{'program':>10}{''.join(f'{name:>10}' for name in GAINS)}")

    print("Step 1: the least gain from the disturbance to the states")
    design("d2x, 41 samples", 41, minimize=d2x)
    design("d2x, for ever", None, minimize=d2x)

    print("Step 2: each other gain with d2x <= 1.9, and then all of them at once")
    for name in ("z2x", "z2u", "d2u", "Hx", "Hu"):
        design(name, 41, minimize=GAINS[name], subject_to=[d2x <= 1.9])
    aggregate = z2x / 25.8 + z2u / 161.3 + d2u / 2.46 + Hx / 1.64 + Hu / 1.48
    design("(5.37)", 51, minimize=aggregate, subject_to=[d2x <= 1.9])

    print("Step 3: 20 samples with taps of their own, against the initial state")
    limits = [d2x <= 1.9, d2u <= 4.2, Hx <= 1.87, Hu <= 2.09]
    result = design("(5.38)", 51, minimize=z2x + z2u, subject_to=limits, settling_time=20)
    print(result.specifications)
    result.plot().figure.savefig(figure)
    print(f"Saved {figure}")


if __name__ == "__main__":
    main()
