"""Design a peak-to-peak optimal controller, print its certificate, and save a figure."""

import control as ct

import robustl1 as rl

# An unstable process, a weight that stresses slow errors, and a price on control effort
G = ct.tf([1], [1, -1.2], 0.1)
W1 = ct.tf([0.5, -0.25], [1, -0.95], 0.1)
P = rl.augw(G, W1, 0.1)

# An optimum has no margins unless it is asked for them.
margins = [rl.DiskMargin() >= 0.6, rl.DelayMargin() >= 0.1]
result = rl.L1Design(P, subject_to=margins).solve()
print(result)

# Any answer can be checked: the worst bounded input drives the loop to gamma, and no further.
time, disturbance = rl.worst_case_input(result.closed_loop)
peak = abs(ct.forced_response(result.closed_loop, time, disturbance).outputs).max()
print(f"simulated worst-case peak: {peak:.6g}")

result.plot("worst_case").figure.savefig("quickstart.png", dpi=120)
print("saved quickstart.png")
