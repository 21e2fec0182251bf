# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Lab 7. A heat exchanger: how good can a PID be?
#
# Steam heats a stream of water, and a thermometer some way down the pipe reads it 4 s later. When
# the inlet turns warmer, the outlet's temperature rises until the steam valve makes up for it. Most
# such loops have a PI or a PID. Would a cleverer controller be worth its trouble? A lower bound for
# all controllers answers that before anyone builds one.

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np

import robustl1 as rl

# %% [markdown]
# ## The plant and the goal
#
# The exchanger has lags of 10 s and 3 s. The load enters with the steam, and the thermometer is off
# by up to 2% of it. The goal is the least area under the absolute error after a load step. Every
# design must keep the same disk margin, and the valve within 2.5 times the load.

# %%
dead_time, dt = 4, 1
G = rl.delay(dead_time) * ct.tf(1, [10, 1]) * ct.tf(1, [3, 1])
P = rl.uss(
    [[G, 0, G], [0, 0, 1], [G, 0.02, G]],
    inputs=["load", "noise", "steam"],
    outputs=["temperature", "valve", "reading"],
    nmeas=1,
    ncon=1,
)
area, valve = rl.IntegratedError("temperature", "load"), rl.PeakGain("valve") <= 2.5
problem = {"minimize": area, "subject_to": [rl.DiskMargin() >= 0.8, valve], "dt": dt}

# %% [markdown]
# ## The limit of performance
#
# `L1Design` searches all controllers. Its lower bound belongs to the plant and the limits, and no
# tuning can beat it. The dead time is one cause: for 4 s after the error first shows, no
# controller has any effect on it.

# %%
best = rl.L1Design(P, **problem).solve()
print(best)

# %% [markdown]
# ## A textbook PI, a tuned PI and a tuned PID
#
# Skogestad's SIMC rule gives a PI from the lags and the dead time. `StructuredDesign` tunes each
# structure for our own goal. Tuning gains nothing over the rule: any PI has nearly three times the
# least possible area. The structure is the limit, and a derivative wins most of the loss back.

# %%
lag, late = 10 + 3 / 2, dead_time + 3 / 2 + dt / 2
textbook = -lag / (2 * late) * (1 + ct.tf([dt / lag, 0], [1, -1], dt))
tuned = {
    kind.upper(): rl.StructuredDesign(P, structure=rl.PID(kind), **problem).solve(seed=0)
    for kind in ("pi", "pid")
}
controllers = {"SIMC": textbook} | {name: result.controller for name, result in tuned.items()}
controllers["Any controller"] = best.controller

time = np.arange(0, 400, dt)
errors = {
    name: ct.step_response(best.plant.lft(K)[0, 0], time).outputs for name, K in controllers.items()
}
ratios = {name: dt * abs(error).sum() / best.lower_bound for name, error in errors.items()}

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
for name, error in errors.items():
    left.plot(time, error, label=name)
left.set(xlabel="Time [s]", ylabel="Temperature error", xlim=(0, 80), title="After a load step")
left.legend()
bars = right.bar(list(ratios), list(ratios.values()), color=["C0", "C1", "C2", "C3"])
right.bar_label(bars, fmt="%.2f")
right.set(title="Area, in multiples of the lower bound", ymargin=0.12)
plt.show()

# %% [markdown]
# ## What does a margin cost?
#
# Robustness is paid for in performance, by every controller. The shaded region is out of reach.
# The PID stays near 1.6 times the bound throughout.

# %%
margins, curves = [0.6, 0.8, 1.0, 1.2], {"PID": [], "Lower bound": []}
for margin in margins:
    stricter = problem | {"subject_to": [rl.DiskMargin() >= margin, valve]}
    result = rl.StructuredDesign(P, structure=rl.PID("pid"), **stricter).solve(seed=0)
    curves["PID"].append(result.gamma)
    curves["Lower bound"].append(result.lower_bound)

figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
ax.plot(margins, curves["PID"], "o-", color="C2", label="Tuned PID")
ax.fill_between(margins, curves["Lower bound"], color="0.85", label="No controller gets here")
ax.set(xlabel="Disk margin", ylabel="Area after a load step", ylim=(0, None), xmargin=0)
ax.legend(loc="upper left")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. For an error that never changes its sign, the area is `1 / |ki|`. Check that, and explain it.
# 2. Move the thermometer closer, so that the dead time is 2 s. Does that buy more than the best
#    controller does at 4 s?
# 3. Tune `rl.FixedOrder(3)`. How much of the gap does one more state close?
# 4. Make the thermometer five times noisier. Which design suffers most, and what becomes of `tf`?
