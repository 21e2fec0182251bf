"""Read a JSON collection of benchmark plants, and check designs without the toolbox's help.

The file is a list of objects with ``name``, ``A``, ``B``, ``C``, ``D``, ``dt`` (0 or true),
``sample_time``, ``nmeas``, ``ncon`` and, where some controller is known to reach it,
``known_gain``.
"""

import json
from pathlib import Path
from typing import Any

import control as ct
import numpy as np
from scipy.stats import ortho_group

import robustl1 as rl

VARIANTS = ("nominal", "slower", "transformed")


def read(path: Path) -> dict[str, dict[str, Any]]:
    return {entry["name"]: entry for entry in json.loads(path.read_text())}


def build(entry: dict[str, Any], variant: str = "nominal") -> tuple[rl.GeneralizedPlant, Any]:
    """The plant and its ``dt=``: as given, sampled 2.5 times slower, or in other coordinates."""
    A, B, C, D = (np.array(entry[name], dtype=float) for name in "ABCD")
    if variant == "transformed":
        rng, n = np.random.default_rng(0), len(A)
        left, right = ortho_group.rvs(n, 2, random_state=rng)
        T = left * 10 ** rng.uniform(-0.5, 0.5, n) @ right
        A, B, C = np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T
    P = rl.GeneralizedPlant(ct.ss(A, B, C, D, entry["dt"]), entry["nmeas"], entry["ncon"])
    return P, None if entry["dt"] else entry["sample_time"] * (2.5 if variant == "slower" else 1)


def plain_check(result: rl.Result) -> tuple[float, float]:
    """The spectral radius of the loop, and its l1 norm over as many samples as is quick."""
    P, K = result.plant, result.controller
    # python-control refuses very large gains, so u changes its unit.
    unit = max(1.0, np.abs(K.D).max())
    inputs = np.where(np.arange(P.ninputs) < P.ninputs - P.ncon, 1.0, unit)
    scaled = ct.ss(P.A, P.B * inputs, P.C, P.D * inputs, P.dt)
    loop = scaled.lft(ct.ss(K.A, K.B, K.C / unit, K.D / unit, K.dt), P.ncon, P.nmeas)
    sums, x = np.abs(loop.D).sum(axis=1), loop.B
    radius = float(np.abs(np.linalg.eigvals(loop.A)).max(initial=0.0))
    steps = min(20 / max(1 - radius, 1e-9), 5e9 / (x.size * len(x) + 1e5)) + len(x)
    for _ in range(int(steps)):
        sums, x = sums + np.abs(loop.C @ x).sum(axis=1), loop.A @ x
    return radius, float(sums.max())
