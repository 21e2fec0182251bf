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
# # Lab 1. A crane in the wind: l1, H-infinity and LQG
#
# A container hangs 10 m below the trolley of a harbour crane. Wind pushes both, and a camera
# sees the load. To land, the load must stay close to its mark *at every instant*, and the
# trolley's speed command must stay within its range. Three kinds of optimal controller are on
# offer. Each assumes something else about the wind:
#
# | Design | The disturbance is | The design minimizes |
# |---|---|---|
# | l1 | anything within `[-1, 1]` | the peak of each error |
# | H-infinity | anything of RMS 1; the worst is a sinusoid | the RMS of the errors |
# | LQG (H2) | white noise of RMS 1 | the RMS of the errors |

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np

import robustl1 as rl

# %% [markdown]
# ## The plant
#
# Scale every signal so that 1 is its limit: 0.2 m/s^2 of wind, 5 cm of camera error, 1 m of offset
# and 3.3 m/s of command. Disturbances and errors come first, the control and the measurement last.

# %%
swing, drag, wind, camera, top_speed, dt = 9.81 / 10, 0.05, 0.2, 0.05, 3.3, 0.25

crane = ct.ss(
    [[0, 1, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1], [swing, 0, -swing, -drag]],
    [[0, 0, 0], [wind / 4, 0, 1], [0, 0, 0], [wind, 0, 0]],
    [[0, 0, 1, 0], [0, 0, 0, 0], [0, 0, 1, 0]],
    [[0, 0, 0], [0, 0, 1 / top_speed], [0, camera, 0]],
    states=["trolley", "trolley_speed", "load", "load_speed"],
    inputs=["wind", "noise", "u"],
    outputs=["offset", "command", "y"],
)
P = rl.GeneralizedPlant(crane.sample(dt), nmeas=1, ncon=1)

# %% [markdown]
# ## Three designs
#
# Each controller wins in its own norm, and loses in the other two. The l1 result also proves that
# no linear controller has a peak gain below its lower bound.

# %%
results = {"l1": rl.L1Design(P).solve(), "H-infinity": rl.hinfsyn(P), "LQG": rl.h2syn(P)}
loops = {name: result.closed_loop for name, result in results.items()}
norms = {name: (rl.l1norm(T), rl.hinfnorm(T), rl.H2Gain()(T)) for name, T in loops.items()}

print(results["l1"])
print(f"\n{'controller':12}{'l1':>8}{'H-inf':>8}{'H2':>8}")
for name, row in norms.items():
    print(f"{name:12}" + "".join(f"{value:8.3f}" for value in row))

# %% [markdown]
# ## Each controller in its own worst wind
#
# The l1 norm is no mere bound. `worst_case_input` finds the disturbance that reaches it: full
# strength all the time, with the signs of the impulse response, played backwards. It is a different
# one for each controller. In theirs, LQG peaks about 20% higher than l1, and H-infinity about 80%.

# %%
figure, axes = plt.subplots(2, 3, sharex=True, sharey="row", figsize=(11, 5), layout="constrained")
peaks = {}
for (name, T), (top, bottom) in zip(loops.items(), axes.T, strict=True):
    time, w = rl.worst_case_input(T)
    z = ct.forced_response(T, time, w).outputs
    peaks[name] = abs(z).max()
    top.step(time - time[-1], w[0], "k", where="post")
    top.set(title=f"{name}: peak {peaks[name]:.2f}", xlim=(-20, 0.5))
    bottom.plot(time - time[-1], z.T, label=T.output_labels)
    for level in (-results["l1"].gamma, results["l1"].gamma):
        bottom.axhline(level, color="gray", linestyle=":")
    bottom.set_xlabel("Time before the peak [s]")
axes[0, 0].set_ylabel("Worst wind")
axes[1, 0].set_ylabel("Errors (dotted: l1 optimum)")
axes[1, 0].legend(loc="upper left")
plt.show()

# %% [markdown]
# ## Each controller on the others' ground
#
# Now give each loop the disturbances that the other two designs fear: its own worst sinusoid, and
# white noise. H-infinity has the least RMS under the first, and LQG under the second. The l1 design
# pays for its guarantee with a livelier trolley.


# %%
def worst_sinusoid(T: ct.StateSpace, time: np.ndarray) -> np.ndarray:
    """The sinusoid of RMS 1 whose frequency and direction the loop amplifies most."""
    points = np.exp(1j * np.linspace(0.01, 3.1, 600))
    _, gains, directions = np.linalg.svd(T(points).transpose(2, 0, 1))
    k = gains[:, 0].argmax()
    return np.sqrt(2) * np.outer(directions[k, 0].conj(), points[k] ** (time / dt)).real


time = dt * np.arange(8000)
noise = np.random.default_rng(0).standard_normal((2, time.size))
rms = {"Worst sinusoid": {}, "White noise": {}}
for name, T in loops.items():
    for test, w in zip(rms, (worst_sinusoid(T, time), noise), strict=True):
        z = ct.forced_response(T, time, w).outputs
        rms[test][name] = np.sqrt((z**2).sum(axis=0).mean())

scores = {"Worst bounded wind: peak": peaks} | {f"{test}: RMS": rms[test] for test in rms}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for ax, (title, score) in zip(axes, scores.items(), strict=True):
    colors = ["tab:green" if value == min(score.values()) else "silver" for value in score.values()]
    ax.bar_label(ax.bar(list(score), list(score.values()), color=colors), fmt="%.2f")
    ax.set(title=title, ymargin=0.15)
plt.show()

# %% [markdown]
# ## Say what you mean
#
# The drive can deliver its whole range, so the command need not be *small*, only *within 1*. State
# that as a limit, and the offset falls further.

# %%
limited = rl.L1Design(P, minimize=rl.PeakGain("offset"), subject_to=[rl.PeakGain("command") <= 1])
tight = limited.solve()
print(tight)

# %% [markdown]
# ## Exercises
#
# 1. Play the LQG loop's worst wind to the l1 loop. Why can the peak not pass the dotted line?
# 2. Add up the absolute impulse response of each row of the l1 loop, and compare with `gamma`.
#    (python-control scales a discrete impulse by `1 / dt`.) Why are the two rows nearly equal?
# 3. Plot the least offset against the limit on the command, from 0.3 to 3. Is a faster drive worth
#    more than a camera with half the error?
# 4. Add `rl.H2Gain() <= 0.16` to the limits. How much of the peak does a calmer trolley cost?
