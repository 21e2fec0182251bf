"""Damp the inventory swings of a supply chain: section 5.1 of Ben-Tal, Boyd and Nemirovski.

Prints their table 1, and saves a picture like their figure 1.
"""

import argparse

import matplotlib.pyplot as plt

import robustl1 as rl


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="supply_chain.png", help="where to save the picture")
    figure = parser.parse_args().figure

    plant, prefeedback = rl.examples.supply_chain(), rl.examples.supply_chain_prefeedback()
    swing = rl.HinfGain("x", entrywise=True)
    _, ax = plt.subplots(layout="constrained")
    print("order  largest swing of a state per unit swing of the demand")
    for order in (0, 1, 2, 4, 8):
        design = rl.PurifiedOutputLaw(plant, order=order, minimize=swing, prefeedback=prefeedback)
        result = design.solve(tol=1e-4)
        print(f"{order:5}  {result.gamma:.4f}")
        result.plot("frequency_gains", ax=ax)
    plt.savefig(figure)
    print(f"Saved {figure}")


if __name__ == "__main__":
    main()
