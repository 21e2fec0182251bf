"""Tune 30 fixed structures with 2 to 8 gains, beside a long run of differential evolution.

    python examples/benchmarks/structured.py --jobs 2

The rival minimizes a plain cost that shares no code with the toolbox. It gets the help of a box
that is three times the size of the gains that `StructuredDesign` has found. Times are processor
times, and those of `StructuredDesign` include its lower bound and its verification.
"""

import argparse
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import control as ct
import machines
import numpy as np
import scipy.linalg as sla
from scipy.optimize import differential_evolution

import robustl1 as rl

CIRCLE = np.exp(1j * np.geomspace(1e-4, np.pi, 700))
UNSTABLE, BEYOND_A_LIMIT = 1e12, 1e6
s = ct.tf("s")
#: The model, its dead time in samples, its sample time, and a disk margin that a PI can have
PROCESSES = {
    "four lags": (1 / (s + 1) ** 4, 0, 0.25, 0.8),
    "integrator": (1 / s, 5, 0.2, 0.8),
    "inverse response": ((1 - s) / (s + 1) ** 3, 0, 0.2, 0.8),
    "unstable": (1 / (s - 1), 2, 0.05, 0.6),
    "oscillating": (1 / (s**2 + 0.8 * s + 1), 1, 0.2, 0.6),
}


@dataclass(frozen=True)
class Case:
    """With a ``disk`` margin: PIDs for the least IAE, within the limits. Else the least l1 norm."""

    name: str
    plant: rl.GeneralizedPlant
    #: The terms of each PID, or the order of a free controller
    kind: str | int
    machine: machines.Machine | None = None
    disk: float = 0.0

    def solve(self) -> rl.StructuredResult:
        if (m := self.machine) is None:
            structure = rl.FixedOrder(self.kind) if self.kind else rl.StaticGain()
            return rl.StructuredDesign(self.plant, structure=structure).solve()
        return rl.StructuredDesign(
            self.plant,
            structure=[rl.PID(self.kind)] * self.plant.ncon,
            minimize=rl.IntegratedError(m.errors, m.loads),
            subject_to=[rl.DiskMargin() >= self.disk, rl.PeakGain(m.limited) <= 1],
        ).solve()

    def controller(self, x: np.ndarray) -> list[np.ndarray]:
        P, dt = self.plant, self.plant.dt
        if self.machine is None:
            n = self.kind
            M = x.reshape(n + P.ncon, n + P.nmeas)
            return [M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]]
        kp, ki, kd, tf = np.pad(x.reshape(P.ncon, -1), ((0, 0), (0, 4 - len(x) // P.ncon))).T
        pole, kick, eye = tf / (tf + dt), kd / (tf + dt), np.eye(P.ncon)
        A, C = (
            np.diag([*np.ones(P.ncon), *pole]),
            np.hstack([eye * ki * dt, eye * kick * (pole - 1)]),
        )
        return [A, np.vstack([eye, eye]), C, eye * (kp + ki * dt + kick)]


def cases() -> Iterator[Case]:
    for name, (G, delay, dt, disk) in PROCESSES.items():
        late = ct.ss(G).sample(dt) * ct.ss(ct.tf(1, [1] + [0] * delay, dt))
        model = machines.twice(late * ct.ss([], [], [], [[1, 1]], dt))
        m = machines.machine(model, {"load": 1}, ["e"], {}, [4], [0.01], ("none", None))
        yield from (Case(f"{name}, {terms}", m.plant, terms, m, disk) for terms in ("pi", "pid"))
    for build, kinds, disk in (
        (machines.fopdt, ("pi", "pid"), 0.8),
        (machines.two_mass_drive, ("pi", "pid"), 0.8),
        (machines.dc_motor, ("pid",), 0.8),
        (machines.buck, ("pid",), 0.6),
        (machines.wood_berry, ("pi",), 0.4),
        (machines.quadruple_tank, ("pi", "pid"), 0.4),
    ):
        m = build()
        yield from (Case(f"{build.__name__}, {k}", m.plant, k, m, disk) for k in kinds)
    shapes = [(1, 2), (1, 3), (2, 2), (2, 2), (2, 3), (3, 2), (2, 4), (4, 2)] + [(1, 1)] * 3
    for seed, (ncon, nmeas) in enumerate(shapes):
        order = int((ncon, nmeas) == (1, 1))
        yield Case(f"random {seed}, order {order}", random_plant(seed, ncon, nmeas), order)


def random_plant(seed: int, ncon: int, nmeas: int) -> rl.GeneralizedPlant:
    """Five states that some static gain stabilizes. Every other plant has a ``D22``."""
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in [(5, 5), (5, 2 + ncon), (2 + nmeas, 5)])
    A *= 0.8 / max(abs(np.linalg.eigvals(A)))
    A -= 0.15 * B[:, 2:] @ rng.standard_normal((ncon, nmeas)) @ C[2:]
    D = 0.3 * rng.standard_normal((2 + nmeas, 2 + ncon))
    D[2:, 2:] *= seed % 2
    return rl.GeneralizedPlant(ct.ss(A, B, C, D, 1), nmeas, ncon)


CASES = list(cases())


def plain_cost(case: Case, G: np.ndarray, x: np.ndarray) -> float:
    P, (Ak, Bk, Ck, Dk) = case.plant, case.controller(x)
    nz, nw = P.noutputs - P.nmeas, P.ninputs - P.ncon
    # u and y as functions of the plant's state, the controller's, and w
    y = np.hstack([P.C[nz:], np.zeros((P.nmeas, len(Ak))), P.D[nz:, :nw]])
    u = Dk @ y + np.hstack([0 * Dk @ P.C[nz:], Ck, np.zeros((P.ncon, nw))])
    u = np.linalg.solve(np.eye(P.ncon) - Dk @ P.D[nz:, nw:], u)
    drive = np.vstack([P.B[:, nw:] @ u, Bk @ (y + P.D[nz:, nw:] @ u)])
    n, out = len(drive), P.D[:nz, nw:] @ u
    A, B = sla.block_diag(P.A, Ak) + drive[:, :n], drive[:, n:]
    B[: P.nstates] += P.B[:, :nw]
    out[:, : P.nstates] += P.C[:nz]
    radius = np.abs(np.linalg.eigvals(A)).max()
    if radius > 0.9995:
        return UNSTABLE * radius
    for _ in range(int(np.log2(n + 12 / (1 - radius))) + 1):
        B, A = np.hstack([B, A @ B]), A @ A
    h = np.hstack([out[:, n:] + P.D[:nz, :nw], out[:, :n] @ B]).reshape(nz, -1, nw)
    if (m := case.machine) is None:
        return np.abs(h).sum(axis=(1, 2)).max()
    modes = 1 / (CIRCLE[:, None, None] - np.diag(Ak))
    L = (Dk + Ck * modes @ Bk) @ G
    if P.ncon == 1:
        peak = np.abs(1 / (1 - L) - 0.5).max()
    else:
        S = np.linalg.inv(np.eye(2) - L) - np.eye(2) / 2
        mean, det = (
            (np.abs(S) ** 2).sum(axis=(1, 2)) / 2,
            S[:, 0, 0] * S[:, 1, 1] - S[:, 0, 1] * S[:, 1, 0],
        )
        peak = np.sqrt(mean + np.sqrt(np.abs(mean**2 - np.abs(det) ** 2))).max()
    usage = max(peak * case.disk, np.abs(h[len(m.errors) :]).sum(axis=(1, 2)).max())
    steps = h[: len(m.errors), :, : len(m.loads)].cumsum(axis=1)
    return BEYOND_A_LIMIT * usage if usage > 1 else P.dt * np.abs(steps).sum(axis=(1, 2)).max()


def box(case: Case, gains: dict) -> list[tuple[float, float]]:
    if case.machine is None:
        size = 3 * max(1 / 3, *(np.abs(M).max() for M in gains.values()))
        return [(-size, size)] * sum(M.size for M in gains.values())
    return [
        (0, 3 * gain + 3 * case.plant.dt)
        if name.startswith("tf")
        else (-3 * abs(gain), 3 * abs(gain))
        for name, gain in gains.items()
    ]


def run(generations: int, number: int) -> tuple[float, float]:
    case, began = CASES[number], time.process_time()
    result = case.solve()
    own, P = time.process_time() - began, case.plant
    G = np.moveaxis(P[-P.nmeas :, -P.ncon :](CIRCLE, squeeze=False), 2, 0)
    bounds, began, rival = box(case, result.parameters), time.process_time(), np.inf
    if generations:
        cost = partial(plain_cost, case, G)
        options = {"maxiter": generations, "tol": 0, "atol": -1, "polish": False, "seed": 0}
        rival = differential_evolution(cost, bounds, **options).fun
    other = time.process_time() - began
    print(
        f"{case.name:24} {len(bounds)} gains  {result.gamma:10.5g} in {own:5.2f} s  rival "
        f"{rival:10.5g} in {other:5.1f} s  {result.gamma / rival - 1:+7.2%}  gap {result.gap:4.0%}",
        flush=True,
    )
    return result.gamma / rival, other / own


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--generations", type=int, default=1000, help="of the rival; 0 skips it")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = list(pool.map(partial(run, arguments.generations), range(len(CASES))))
    costs, speeds = zip(*rows, strict=True)
    print(
        f"{sum(cost <= 1.01 for cost in costs)} of {len(costs)} within 1% of the rival, and "
        f"{sum(cost < 0.99 for cost in costs)} more than 1% better. Times as fast: geometric mean "
        f"{statistics.geometric_mean(speeds):.1f}, least {min(speeds):.1f}."
    )


if __name__ == "__main__":
    main()
