"""The distillation column of Wood and Berry, with its dead times. Time is in minutes."""

import control as ct
import numpy as np

import robustl1 as rl

s, delay = ct.tf("s"), rl.delay
k11, k12, k21, k22 = (
    rl.ureal(f"k{n}", k, percent=10) for n, k in [(11, 12.8), (12, -18.9), (21, 6.6), (22, -19.4)]
)
G = rl.uss(
    [
        [k11 * delay(1) / (16.7 * s + 1), k12 * delay(3) / (21 * s + 1)],
        [k21 * delay(7) / (10.9 * s + 1), k22 * delay(3) / (14.4 * s + 1)],
    ]
)
feed = 0.34 * rl.uss([[3.8 * delay(8.1) / (14.9 * s + 1)], [4.9 * delay(3.4) / (13.2 * s + 1)]])
eye, zero = np.eye(2), np.zeros((2, 2))
names = {"inputs": ["feed", "n1", "n2", "reflux", "steam"], "outputs": ["xD", "xB", "y1", "y2"]}
P = rl.uss([[feed, zero, G], [feed, 0.02 * eye, G]], nmeas=2, ncon=2, **names)

goal = rl.IntegratedError(["xD", "xB"], "feed")
result = rl.L1Design(P, minimize=goal, subject_to=[rl.DiskMargin() >= 0.6], dt=1).solve(tol=0.05)
print(result, rl.verify(result), rl.worst_case(P, result, seed=0), sep="\n")
