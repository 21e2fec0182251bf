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

# %% [markdown]
# ## One controller for the whole campaign
#
# Over a campaign the reaction grows livelier and the jacket fouls. The growth rises from 1.1 to
# 1.2, and the heat transfer falls to 60%. Give the design the four corners. Both parameters lie in
# one row of the model, so the level holds for every plant between them, as the summary says.

# %%
growths, transfers = np.linspace(1.1, 1.2, 3), np.linspace(0.6, 1.0, 17)
corners = [reactor(a, b) for a in growths[[0, -1]] for b in transfers[[0, -1]]]
robust = rl.EqualizedDesign(corners, order=6).solve()
print(robust)

# %% [markdown]
# Check it on a grid. The nominal design of order 6 is the better one on a clean reactor. But it
# keeps its level only there: late in the campaign, its peak is more than twice the level that the
# design for the corners guarantees throughout.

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
# ## Before you install it
#
# The summary says that this controller is *unstable*. The loop is stable, but only while it stays
# closed. If the valve sticks or saturates, or the operator switches to manual, the controller's
# states grow without end. `EqualizedDesign` cannot ask for a stable controller. A PD controller
# is always stable, and `StructuredDesign` finds the best one. The price is a higher peak.

# %%
pd = rl.StructuredDesign(corners, structure=rl.PID("pd")).solve(seed=0)
for name, result, peak in (("Order 6", robust, robust.l1_norm), ("PD", pd, pd.gamma)):
    largest = abs(result.controller.poles()).max()
    print(f"{name:8} peak {peak:5.1f}, largest controller pole {largest:.2f}")

# %% [markdown]
# ## Exercises
#
# 1. Look at the impulse response of the loop of order 3. Why is its level equal to its l1 norm?
# 2. Find a constant gain that stabilizes the reactor. Why does order 0 still have no finite level?
#    Try `rl.equalized_level(loop, steps=40)`.
# 3. Compare order 3 with `rl.L1Design(reactor()).solve().reduce(order=3)`. What does each promise?
# 4. Widen the range of the heat transfer until order 2 fails. Which order does the error propose?
