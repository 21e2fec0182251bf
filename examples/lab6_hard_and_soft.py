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
# # Lab 6. A flexible drive: safe always, good on average
#
# A motor moves a load through a springy shaft, and only the load's position is measured. Both
# masses and the spring differ from one machine to the next. *Every* machine must be stable, and
# keep its effort in bounds: that specification is hard. A knock on the load should die out quickly
# on the *average* machine: that one is soft. The example is from Calafiore and Dabbene, "Control
# design with hard/soft performance specifications: a Q-parameter randomization approach".

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np

import robustl1 as rl

# %% [markdown]
# ## The problem
#
# The blocks name the hard channels: two performance goals and three real parameters. What is left,
# from `force` to `position`, is the soft channel. Its cost is the energy of the impulse response.

# %%
P = rl.examples.two_masses()
blocks = [rl.PerformanceBlock()] * 2 + [rl.RealParameter()] * 3
design = rl.HardSoftRandomized(
    P, blocks=blocks, scalings=rl.examples.two_masses_scalings(), cost="energy"
)

# %% [markdown]
# ## Many controllers are safe
#
# H-infinity synthesis returns one safe controller, the central one. But every stable `Q` of norm
# below 1 gives another. Searching among them lowers the mean cost by more than a fifth, and the
# hard norm `gamma` stays below 1.

# %%
tuned = design.solve(order=2, seed=0)
print(tuned)
tuned.plot()
plt.show()

# %% [markdown]
# ## A day's production
#
# Draw 200 machines, and measure each with both controllers. All are stable, as promised. The mean
# falls, though nothing promises that every machine gains.


# %%
def energy(controller: ct.StateSpace, parameters: np.ndarray) -> float:
    """The soft cost of one machine, from python-control alone."""
    loop = P.lft(controller)[2:, 2:]
    soft = ct.ss([], [], [], np.diag(parameters)).lft(loop, 3, 3)
    return ct.norm(soft, 2) ** 2 if soft.poles().real.max() < 0 else np.inf


machines = np.random.default_rng(1).uniform(-1, 1, (200, 3))
before = np.array([energy(tuned.central_controller, machine) for machine in machines])
after = np.array([energy(tuned.controller, machine) for machine in machines])
print(f"mean energy: {before.mean():.2f} central, {after.mean():.2f} tuned")

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
ax.hist([before, after], bins=20, label=["central controller", "tuned controller"])
ax.set(xlabel="Energy of the response to a knock", ylabel="Machines")
ax.legend()
plt.show()

# %% [markdown]
# ## Luck with a guarantee
#
# The paper's own method draws `Q` at random and keeps the best. It gains less than the local
# descent above, but it can say how it compares with other random draws.

# %%
sampled = design.solve(method="random", order=2, seed=0)
print(sampled)

# %% [markdown]
# ## Exercises
#
# 1. Plot `after` against `before`. Does any machine get worse?
# 2. Solve with `order` from 0 to 3. What does each state of `Q` buy?
# 3. `rl.hinfsyn(tuned.scaled_plant)` gives the least hard norm. Measure that controller with
#    `energy`. Is the safest controller a good one?
# 4. Pass a function of the soft loop as `cost`, such as the peak of its step response on a fixed
#    time grid. Such a cost is slow, so use `method="random"` with `accuracy=0.3, level=0.3`.
