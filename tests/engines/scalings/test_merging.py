"""Channels that nearly repeat are merged, and no claim changes."""

import math

import control as ct
import numpy as np
import pytest
from reference import long_impulse, random_plant

import robustl1 as rl
from robustl1.engines.scalings import merging


def repeated(P, copies, spread, seed=0):
    """Each of two channels as so many, with random signs and changes of the size ``spread``."""
    rng = np.random.default_rng(seed)
    picked = np.repeat([0, 1, 2], [copies, copies, 1])
    left, right = (np.append(rng.choice([-1.0, 1.0], 2 * copies), 1.0) for _ in range(2))
    right[:-1] /= copies
    B, C, D = P.B[:, picked], P.C[picked], P.D[np.ix_(picked, picked)]
    B[:, :-1] *= 1 + spread * rng.standard_normal(B[:, :-1].shape)
    C[:-1] *= 1 + spread * rng.standard_normal(C[:-1].shape)
    return ct.ss(P.A, B * right, left[:, None] * C, left[:, None] * D * right, 1)


@pytest.fixture
def shapes(monkeypatch):
    """The channels that are left after each design."""
    found, admit = [], merging.ChannelMerger.admit

    def recording(merger, *arguments):
        changed = admit(merger, *arguments)
        found.append((len(merger.loops.layout.z), len(merger.loops.layout.w)))
        return changed

    monkeypatch.setattr(merging.ChannelMerger, "admit", recording)
    return found


def test_exact_copies_are_the_plant_itself(shapes):
    P = repeated(rl.examples.dk_stall_2(), 8, 0.0)
    result = rl.RobustL1BB(P, 1, 1, blocks=[8, 8]).solve(time_limit=math.inf)
    assert result.status == "optimal" and set(shapes) == {(2, 2)}
    assert result.lower_bound <= 0.581482 <= result.gamma * (1 + 3e-5)


@pytest.mark.parametrize(("seed", "spread"), [(0, 0.002), (1, 0.05)])
def test_near_copies_give_the_answer_of_all_channels(shapes, monkeypatch, seed, spread):
    P = repeated(random_plant(seed, nz=2, nw=2, pole_radius=0.6), 6, spread)
    design = rl.RobustL1BB(P, 1, 1, blocks=[6, 6])
    merged = design.solve(time_limit=math.inf)
    assert math.prod(shapes[-1]) <= 72
    monkeypatch.setattr(merging, "_WORTH", math.inf)
    whole = design.solve(time_limit=math.inf)
    assert (merged.status, whole.status, shapes[-1]) == ("optimal", "optimal", (12, 12))
    assert max(merged.lower_bound, whole.lower_bound) <= min(merged.gamma, whole.gamma)
    R = np.add.reduceat(abs(long_impulse(merged.closed_loop)).sum(axis=2), [0, 6], axis=1)
    radii = [max(abs(np.linalg.eigvals([a, b]))) for a in R[:6] for b in R[6:]]
    assert merged.gamma == pytest.approx(max(radii))
