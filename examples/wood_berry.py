"""The distillation column of Wood and Berry, with its dead times. Time is in minutes."""

import control as ct
import numpy as np

import robustl1 as rl

s, delay, eye, zero = ct.tf("s"), rl.delay, np.eye(2), np.zeros((2, 2))
k = [rl.ureal(f"k{i}", gain, percent=5) for i, gain in enumerate([12.8, -18.9, 6.6, -19.4])]
top = [k[0] * delay(1) / (16.7 * s + 1), k[1] * delay(3) / (21 * s + 1)]
bottom = [k[2] * delay(7) / (10.9 * s + 1), k[3] * delay(3) / (14.4 * s + 1)]
G = rl.uss([top, bottom])
feed = 0.34 * rl.uss([[3.8 * delay(8.1) / (14.9 * s + 1)], [4.9 * delay(3.4) / (13.2 * s + 1)]])
rows = [[feed, zero, G], [zero[:, :1], zero, eye], [feed, 0.02 * eye, G]]
inputs, outputs = ["feed", "n1", "n2", "reflux", "steam"], ["xD", "xB", "R", "S", "y1", "y2"]
P = rl.uss(rows, inputs=inputs, outputs=outputs, nmeas=2, ncon=2)

goal = rl.IntegratedError(["xD", "xB"], "feed")
limits = [rl.PeakGain(["R", "S"]) <= 0.3, rl.DiskMargin() >= 0.6, rl.DelayMargin() >= 1]
result = rl.L1Design(P, minimize=goal, subject_to=limits, dt=1).solve(tol=0.05).reduce(tol=0.1)
print(result, rl.verify(result), rl.worst_case(P, result, seed=0), sep="\n")
