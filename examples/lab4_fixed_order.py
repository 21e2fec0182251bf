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
# # Lab 4. A reactor on a small PLC: the order is given
#
# A reaction gives off more heat the hotter it runs, so its temperature drifts away unless a cooling
# jacket holds it. The controller must fit a function block of an old PLC: one difference equation,
# of low order. `EqualizedDesign` finds the best controller of the order you ask for, by linear
# programming.

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np

import robustl1 as rl

# %% [markdown]
# ## The plant
#
# One sample is a minute. The temperature error, in kelvin, grows by 10% a sample, and the feed
# upsets it by up to 1 K. The valve acts a sample late, through a jacket that lags. The thermometer
# is off by up to 0.3 K.


# %%
def reactor(growth: float = 1.1, transfer: float = 1.0) -> rl.GeneralizedPlant:
    model = ct.ss(
        [[growth, transfer, 0], [0, 0.5, 0.5], [0, 0, 0]],
        [[1, 0, 0], [0, 0, 0], [0, 0, 1]],
        [[1, 0, 0], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 0.5], [0, 0.3, 0]],
        dt=1,
        inputs=["feed", "noise", "u"],
        outputs=["temperature", "valve", "y"],
    )
    return rl.GeneralizedPlant(model, nmeas=1, ncon=1)


# %% [markdown]
# ## What does each state buy?
#
# The design minimizes the *equalized level*: once the error has been within it for a few samples,
# it stays there. It is never below the l1 norm. Orders 0 and 1 have no finite level. Order 3 nearly
# halves the level of order 2, and order 6 is within 3% of the best controller of any order.

# %%
sweep = rl.EqualizedDesign(reactor(), order=3).sweep(range(9))
print(sweep)
sweep.plot()
plt.show()

print(ct.tf(sweep.results[3].controller))

# %% [markdown]
# ## One controller for the whole campaign
#
# The catalyst ages and the jacket fouls, so the growth lies between 1.05 and 1.15, and the heat
# transfer is off by up to 15%. Give the design the four corners. Both parameters lie in one row of
# the model, so the level holds for every plant between them, as `guarantee` says.

# %%
growths, transfers = np.linspace(1.05, 1.15, 3), np.linspace(0.85, 1.15, 13)
corners = [reactor(a, b) for a in growths[[0, -1]] for b in transfers[[0, -1]]]
robust = rl.EqualizedDesign(corners, order=6).solve()
print(robust)

# %% [markdown]
# Check it on a grid. The nominal design of order 6 has the lower level, but keeps it only on its
# own plant: in a corner, its peak is over 40% higher. The design for the corners keeps its word.

# %%
designs = {"Nominal design": sweep.results[6], "Design for the corners": robust}
peaks = {
    name: np.array(
        [[rl.l1norm(reactor(a, b).lft(result.controller)) for a in growths] for b in transfers]
    )
    for name, result in designs.items()
}

figure, axes = plt.subplots(1, 2, sharey=True, figsize=(10, 3.8), layout="constrained")
for ax, (name, result) in zip(axes, designs.items(), strict=True):
    ax.plot(transfers, peaks[name], label=[f"growth {a:.2f}" for a in growths])
    ax.axhline(result.gamma, color="gray", linestyle=":", label="level of the design")
    ax.set(title=name, xlabel="Heat transfer")
axes[0].set_ylabel("Worst peak (l1 norm)")
axes[0].legend()
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Look at the impulse response of the loop of order 3. Why is its level equal to its l1 norm?
# 2. Find a constant gain that stabilizes the reactor. Why does order 0 still have no finite level?
#    Try `rl.equalized_level(loop, steps=40)`.
# 3. Compare order 3 with `rl.L1Design(reactor()).solve().reduce(order=3)`. What does each promise?
# 4. Widen the range of the heat transfer until order 2 fails. Which order does the error propose?
