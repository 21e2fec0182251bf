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
# # Lab 2. A tower in gusts: how much worst case do you need?
#
# A slender tower sways once in 5 s, with almost no damping. An active mass damper on the roof
# pushes back. The l1 design guards against wind that is at full strength, with the worst sign, at
# every sample. Real gusts are rarely so well organized. `FlexibleL1` guards against a *budget* of
# bad samples, and tells you how often random wind does more.

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np

import robustl1 as rl

# %% [markdown]
# ## The plant
#
# Wind and damper force are in units of the strongest gust, and sway in units of the deflection that
# this gust would cause if it were steady.

# %%
frequency, damping, sensor, dt = 2 * np.pi / 5, 0.01, 0.2, 0.25

tower = ct.ss(
    [[0, 1], [-(frequency**2), -2 * damping * frequency]],
    [[0, 0, 0], [frequency**2, 0, frequency**2]],
    [[1, 0], [0, 0], [1, 0]],
    [[0, 0, 0], [0, 0, 1], [0, sensor, 0]],
    inputs=["wind", "noise", "u"],
    outputs=["sway", "force", "y"],
)
P = rl.GeneralizedPlant(tower.sample(dt), nmeas=1, ncon=1)

# %% [markdown]
# ## A budget of six samples
#
# With a budget of 6, a channel's gain is the sum of its six largest impulse response samples. The
# level that the design must hold falls by more than a quarter. The price is `l1_norm`: the true
# worst case is now higher than the l1 optimum.

# %%
cautious = rl.L1Design(P).solve()
design = rl.FlexibleL1(P, budget=6)
bold = design.solve()

print(cautious, bold, sep="\n")
bold.plot()
plt.show()

# %% [markdown]
# ## How often is the level passed?
#
# Let each sample of the wind be +1 or -1, by the toss of a coin. The wind-to-sway channel *fails*
# when it passes its budgeted gain. A plain simulation agrees with `failure_probability`.

# %%
level = bold.channel_gains[0, 0]
wind = np.random.default_rng(0).choice([-1.0, 1.0], 40_000)
sway = ct.forced_response(bold.closed_loop["sway", "wind"], inputs=wind).outputs
counted = np.mean(sway > level)

once = bold.failure_probability(seed=0)
minute = bold.failure_probability(event="peak", duration=round(60 / dt), samples=2000, seed=0)
print(f"above the level at one instant: {once.estimate[0, 0]:.2%} (simulated: {counted:.2%})")
print(f"beyond it, either way, at some time in a minute: {minute.estimate[0, 0]:.0%}")

figure, ax = plt.subplots(figsize=(9, 3.2), layout="constrained")
ax.plot(dt * np.arange(1200), sway[:1200], linewidth=0.8)
ax.hlines([-level, level], 0, 1200 * dt, "tab:red", "--", label="budgeted gain")
ax.set(xlabel="Time [s]", ylabel="Sway", ymargin=0.25)
ax.legend(loc="upper right")
plt.show()

# %% [markdown]
# A few percent at one instant is a near certainty within a minute. That may do for the comfort of
# the tenants. It would not do for the end stops of the damper.
#
# ## Choosing the budget
#
# As the budget grows, the gain rises to the l1 optimum and failures become rare.

# %%
tradeoff = design.tradeoff([2, 4, 6, 8, 10, 12, 16, 20])
print(tradeoff)
tradeoff.plot(tradeoff.failure_probability(samples=2000, seed=0))
plt.show()

# %% [markdown]
# ## Comfort on most days, safety on all
#
# A limit has no budget. This design keeps the true worst case within 20% of the l1 optimum, and
# still has most of the gain.

# %%
safe = rl.FlexibleL1(P, budget=6, subject_to=[rl.PeakGain() <= 1.2 * cautious.gamma]).solve()
print(safe)

# %% [markdown]
# ## Exercises
#
# 1. Build the wind of six non-zero samples that drives the sway to `level`, and simulate it.
# 2. Work out the budgeted gain of the *l1* controller from its impulse response. How much of the
#    fall in `gamma` comes from a better controller, and how much from a weaker promise?
# 3. Real gusts are seldom at full strength. Pass `distribution=scipy.stats.uniform(-1, 2)`.
# 4. Find the least budget that fails once in 1000 samples, with `design.smallest_budget(1e-3)`.
# 5. Halve `dt`. Which budget now describes the same gusts?
