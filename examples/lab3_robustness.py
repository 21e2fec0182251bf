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
# # Lab 3. A levitated ball: robustness that you can attack
#
# An electromagnet holds a steel ball in the air. Left alone, the ball's error doubles every 23 ms.
# The model is rough: the coil heats up and its iron saturates, so the force may be off by 25%, and
# the light sensor is off by up to 3%. These errors may change from one sample to the next. Does the
# ball stay up, and how well does it follow its set point?

# %%
import control as ct
import matplotlib.pyplot as plt

import robustl1 as rl

# %% [markdown]
# ## The plant and its uncertainty
#
# `uncertain_plant` adds a block for each error: any causal system of peak gain at most 1, behind
# the given weight. A last block stands for performance. The goal is a weighted tracking error below
# 1, for any set point within `[-1, 1]`.

# %%
pole, coil, dt = 30.0, 0.002, 0.005
G = ct.ss(ct.tf([pole**2], [1, 0, -(pole**2)]) * ct.tf([1], [coil, 1])).sample(dt)
weight = 0.05 * ct.ss(ct.tf([0.1, 3], [1, 3])).sample(dt)

P, blocks = rl.uncertain_plant(G, weight, at_input=0.25, at_output=0.03)
print(blocks)

# %% [markdown]
# ## First, trust the model
#
# The nominal l1 design tracks very well on paper. `robustness` gives the exact size of the errors
# that it can stand, as a share of those we expect. That margin is below 1.

# %%
nominal = rl.L1Design(rl.augw(G, weight)).solve()
fragile = rl.robustness(P.lft(nominal.controller), blocks)
print(fragile)

# %% [markdown]
# ## Then design for the errors
#
# `RobustL1BB` finds the controller that stands the largest errors, and proves that no other does
# better. A `gamma` below 1 means that the ball stays up and the goal is met, whatever the errors
# do. On the left, the step response stays small under constant errors. On the right is the
# guarantee, which also covers errors that vary. It is far higher, and ends at the stability margin.

# %%
design = rl.RobustL1BB(P, blocks=blocks)
robust = design.solve()
print(robust)
robust.plot()
plt.show()

# %% [markdown]
# ## Attack both
#
# The test is exact, so a failed test comes with a culprit. `perturbation` builds the worst errors
# of the expected size for each loop: a pattern of signs that repeats, round after round. Under the
# nominal controller the error grows without end. Under the robust one, it levels off at the
# worst-case gain.

# %%
attacks = {"Nominal design": fragile, "Robust design": robust.robustness}
rounds, peaks = 90, {}
for name, report in attacks.items():
    attack = report.perturbation()
    error = attack.simulate(rounds).outputs[-1]
    peaks[name] = abs(error).reshape(rounds, attack.period).max(axis=1)

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for name, peak in peaks.items():
    ax.semilogy(peak, ".-", label=name)
ax.axhline(robust.robustness.worst_case_gain, color="gray", ls=":", label="its worst-case gain")
ax.set(xlabel="Round of the attack", ylabel="Peak of the weighted error")
ax.legend()
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Close the loop of the nominal controller with `0.75 * 0.97 * G` and with `1.25 * 1.03 * G`.
#    Would a test with constant errors have warned you?
# 2. `gamma` is not the worst-case gain. Minimize that instead, with `method="worst_case"`. What
#    happens to the stability margin?
# 3. Raise `at_input` until the verdict on robust performance is "impossible". What has been proved?
# 4. Try the usual local iteration, with `method="dk", time_limit=10`. Does it meet the goal?
