"""An active suspension for any load, after the MathWorks example on robust suspension control."""

import robustl1 as rl

mb, mw, bs, ks, kt = rl.ureal("mb", 300, range=(240, 360)), 60, 1000, 16_000, 190_000  # SI units
body = [-ks / mb, -bs / mb, ks / mb, bs / mb]  # the states are body, its speed, wheel, its speed
A = [[0, 1, 0, 0], body, [0, 0, 0, 1], [ks / mw, bs / mw, -(ks + kt) / mw, -bs / mw]]
B = [[0, 0, 0, 0], [0, 0, 0, 1e3 / mb], [0, 0, 0, 0], [0.01 * kt / mw, 0, 0, -1e3 / mw]]
C = [[a / 10 for a in body], [20, 0, -20, 0], [0, 0, 0, 0], [1, 0, -1, 0], [0, 1, 0, 0]]
D = [[0, 0, 0, 1e2 / mb], [0, 0, 0, 0], [0, 0, 0, 0.4], [0, 2e-4, 0, 0], [0, 0, 2e-3, 0]]
# A road within 1 cm, and the errors in shares of 10 m/s^2, 5 cm of stroke and 2.5 kN
inputs, outputs = ["road", "n1", "n2", "kN"], ["comfort", "stroke", "force", "travel", "speed"]
P = rl.uss(A, B, C, D, inputs=inputs, outputs=outputs, nmeas=2, ncon=1)

result = rl.RobustL1BB(P, dt=0.005).solve(tol=0.05)
print(result, rl.verify(result), rl.worst_case(P, result, seed=0), sep="\n")
