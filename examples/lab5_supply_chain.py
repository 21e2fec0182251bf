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
# # Lab 5. The bullwhip: taming a supply chain
#
# A shop orders from a wholesaler, the wholesaler from a distributor, and the distributor from a
# factory. Every order arrives two weeks later. Under a plain restocking rule, a small ripple in
# demand becomes a large swing in stocks and orders: the bullwhip effect. The example is from
# Ben-Tal, Boyd and Nemirovski, "Control of Uncertainty-Affected Discrete Time Linear Systems via
# Convex Programming".
#
# `PurifiedOutputLaw` keeps the plain rule, and runs a model of the chain beside it. What the stocks
# show beyond the model is the *purified output*, which depends on demand alone. Feeding back its
# last few values cannot destabilize the chain, and makes every specification convex.

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np

import robustl1 as rl

# %% [markdown]
# ## The plant
#
# All signals are deviations from a steady flow. The demand `d` stays within `[-1, 1]`. The first
# three states are the stocks, and `u` holds the three orders.

# %%
P, rule = rl.examples.supply_chain(), rl.examples.supply_chain_prefeedback()
stocks = ["x[0]", "x[1]", "x[2]"]
safety_stock, order_swing = rl.PeakGain(stocks), rl.PeakGain("u")

# %% [markdown]
# ## A little memory goes a long way
#
# The peak gain from demand to stock is the safety stock that never runs out. Order 0 is the plain
# rule, which needs over 25 units. Two weeks of memory bring that below 5. No law can go below 3:
# three weeks of demand leave the shelves before the first answer to them arrives.

# %%
laws = {
    order: rl.PurifiedOutputLaw(P, order=order, minimize=safety_stock, prefeedback=rule).solve()
    for order in (0, 1, 2, 4, 8)
}
print("order  safety stock  swing of the orders")
for order, law in laws.items():
    print(f"{order:5}{law.gamma:14.2f}{order_swing(law.closed_loop):21.2f}")

# %% [markdown]
# ## Spare the factory
#
# Nothing so far asks for calm orders. Add a limit: no order may swing more than 1.2 times as much
# as the demand. The summary warns that this law has almost no margins: it relies on every order
# arriving in full and on time.

# %%
calm = rl.PurifiedOutputLaw(
    P, order=4, minimize=safety_stock, subject_to=[order_swing <= 1.2], prefeedback=rule
).solve()
print(calm)

# %% [markdown]
# ## The worst season
#
# Take the demand that is worst for the plain rule, and play it to both.

# %%
plain = laws[0].closed_loop
weeks, demand = rl.worst_case_input(plain[stocks, :], tol=1e-2)
runs = {
    name: ct.forced_response(loop, weeks, demand).outputs
    for name, loop in {"Plain rule": plain, "Order 4, calm": calm.closed_loop}.items()
}

figure, axes = plt.subplots(2, 2, sharex=True, sharey="row", figsize=(11, 6), layout="constrained")
for (name, z), (top, bottom) in zip(runs.items(), axes.T, strict=True):
    top.plot(weeks, z[:3].T, label=["shop", "wholesaler", "distributor"])
    bottom.plot(weeks, z[-3:].T)
    bottom.plot(weeks, np.ravel(demand), "k:", label="demand")
    top.set_title(name)
    bottom.set(xlabel="Week", xlim=(0, 60))
for ax, label in zip(axes, ("Stock", "Orders"), strict=True):
    ax[0].set_ylabel(label)
    ax[1].legend(loc="upper right")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Ask for `order_swing <= 0.9`, and read the error. Why can no law of any order do that?
# 2. Minimize `rl.HinfGain("x", entrywise=True)` instead, as the paper does, and call `plot()`.
#    Which period of demand does the plain rule amplify most?
# 3. Demand steps up for good. Use `rl.Envelope("step", lower, upper, "x[0]")` to have the shop's
#    stock back within 0.5 by week 10, at order 8. What does that cost in safety stock?
# 4. Give the problem of `calm` to `rl.L1Design`. What does a law of unlimited memory gain?
