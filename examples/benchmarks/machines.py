"""Eight physical plants, each with the controller that an engineer would try first.

The models are after the sources that their docstrings name. Loads, noise and limits were chosen
here. Each disturbance is scaled to a bound of 1, and so is each limited output. Each machine can be
sampled a whole number of times ``faster``.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.linalg as sla

import robustl1 as rl

#: The disk margin beyond which no more is asked for
FAIR_DISK_MARGIN = 0.6
#: How far an observer expects a constant load to drift in a sample
LOAD_DRIFT = 0.03


@dataclass(frozen=True)
class Machine:
    """A sampled plant with inputs ``[loads, noises, u]`` and outputs ``[errors, limited, y]``."""

    plant: rl.GeneralizedPlant
    errors: list[str]
    limited: list[str]
    loads: list[str]
    #: Whether constant loads must leave no error.
    integral_action: bool
    baseline_name: str
    baseline: ct.StateSpace


def machine(
    G: ct.StateSpace,
    loads: dict[str, float],
    errors: list[str],
    scales: dict[str, float],
    efforts: list[float],
    noises: list[float],
    baseline: tuple[str, ct.StateSpace] | None = None,
    integral_action: bool = True,
) -> Machine:
    """Scale a sampled ``G`` from ``[loads, u]`` to ``[errors, further limited outputs, y]``."""
    nd, nu, ny, nz = len(loads), len(efforts), len(noises), len(errors) + len(scales)
    rows = np.concatenate([np.ones(len(errors)), 1 / np.array([*scales.values()]), np.ones(ny)])
    cols = np.array([*loads.values(), *np.ones(nu)])
    B, C = np.insert(G.B * cols, [nd] * ny, 0.0, axis=1), rows[:, None] * G.C
    D = np.insert(rows[:, None] * G.D * cols, [nd] * ny, 0.0, axis=1)
    D[nz:, nd : nd + ny] = np.diag(noises)
    effort = np.hstack([np.zeros((nu, nd + ny)), np.diag(1 / np.array(efforts))])
    C, D = np.insert(C, [nz] * nu, 0.0, axis=0), np.insert(D, [nz] * nu, effort, axis=0)
    limited = [*scales, *names("effort", nu)]
    inputs, outputs = [*loads, *names("noise", ny), *names("u", nu)], errors + limited
    system = ct.ss(G.A, B, C, D, G.dt, inputs=inputs, outputs=outputs + names("y", ny))
    P = rl.GeneralizedPlant(system, ny, nu)
    first = baseline or ("LQG", tuned_lqg(P, nd if integral_action else 0, len(errors)))
    return Machine(P, errors, limited, list(loads), integral_action, *first)


def names(stem: str, count: int) -> list[str]:
    return [f"{stem}{i + 1}" for i in range(count)]


def pid(dt: float, kp: float, ki: float, kd: float = 0.0) -> ct.StateSpace:
    """For ``u = K y``, with backward differences."""
    law = kp + ct.tf([ki * dt, 0], [1, -1], dt)
    return -ct.ss(law + ct.tf([kd, -kd], [dt, 0], dt) if kd else law)


def tuned_lqg(P: rl.GeneralizedPlant, constant_loads: int, errors: int) -> ct.StateSpace:
    """From a grid of weights, the LQG with the least peak error that keeps limits and margins.

    If none has the margins, it is the one that keeps the limits with the largest disk margin.
    """

    def rank(K: ct.StateSpace) -> tuple[bool, float, float]:
        loop, margins = P.lft(K, P.ncon, P.nmeas), rl.margins(P, K)
        disk = min(margins.disk, FAIR_DISK_MARGIN) * (margins.delay >= P.dt)
        return rl.l1norm(loop[errors:, :]) > 1, -disk, rl.l1norm(loop[:errors, :])

    grid = itertools.product(np.logspace(-1.5, 1.5, 7), np.logspace(-2, 1, 4))
    return min((lqg(P, constant_loads, errors, *weights) for weights in grid), key=rank)


def lqg(
    P: rl.GeneralizedPlant, constant_loads: int, errors: int, weight: float, loads: float
) -> ct.StateSpace:
    """LQG with a ``weight`` on the errors, and with the ``loads`` scaled beside the noise.

    For integral action, the observer estimates constant loads, and the controls cancel them.
    """
    (n, nu), ny, nd = P.B[:, -P.ncon :].shape, P.nmeas, constant_loads
    weights = np.where(np.arange(P.noutputs - ny) < errors, weight, 1.0)[:, None]
    B1, B2, C2, D21 = P.B[:, :-nu], P.B[:, -nu:], P.C[-ny:], P.D[-ny:, :-nu]
    C1, D12 = weights * P.C[:-ny], weights * P.D[:-ny, -nu:]
    F = ct.dlqr(P.A, B2, C1.T @ C1, D12.T @ D12, C1.T @ D12)[0]
    at_rest = np.block([[P.A - np.eye(n), B2], [P.C[:errors], P.D[:errors, -nu:]]])
    target = -np.linalg.pinv(at_rest) @ np.vstack([B1[:, :nd], P.D[:errors, :nd]])
    F = np.hstack([F, -target[n:] - F @ target[:n]])
    A = np.block([[P.A, B1[:, :nd]], [np.zeros((nd, n)), np.eye(nd)]])
    B, C = np.vstack([B2, np.zeros((nd, nu))]), np.hstack([C2, D21[:, :nd]])
    drive = loads**2 * sla.block_diag(B1 @ B1.T, LOAD_DRIFT**2 * np.eye(nd))
    X = sla.solve_discrete_are(A.T, C.T, drive, D21 @ D21.T)
    L = X @ C.T @ np.linalg.inv(C @ X @ C.T + D21 @ D21.T)
    update = np.eye(n + nd) - L @ C
    return ct.ss((A - B @ F) @ update, (A - B @ F) @ L, -F @ update, -F @ L, P.dt)


def sampled(A: list, B: list, C: list, dt: float, D: list | float = 0.0) -> ct.StateSpace:
    return ct.ss(A, B, C, D).sample(dt)


def lag(gain: float, time: float, delay: float, dt: float) -> ct.StateSpace:
    """A first-order lag behind a dead time of whole samples."""
    count = round(delay / dt)
    shift = ct.ss(np.eye(count, k=-1), np.eye(count, 1), np.eye(1, count, count - 1), 0, dt)
    return sampled([[-1 / time]], [[gain / time]], [[1.0]], dt) * shift


def twice(G: ct.StateSpace) -> ct.StateSpace:
    """The outputs as errors, and again as measurements."""
    return ct.ss(G.A, G.B, np.vstack([G.C, G.C]), np.vstack([G.D, G.D]), G.dt)


def dc_motor(faster: int = 1) -> Machine:
    """After the position servo of the Control Tutorials for MATLAB and Simulink, with its PID."""
    J, b, K, R, L, dt = 3.2284e-6, 3.5077e-6, 0.0274, 4.0, 2.75e-6, 1e-3 / faster
    A = [[0, 1, 0], [0, -b / J, K / J], [0, -K / L, -R / L]]
    G = twice(sampled(A, [[0, 0], [1 / J, 0], [0, 1 / L]], [[1, 0, 0]], dt))
    return machine(
        G, {"load": 0.02}, ["angle"], {}, [12], [7.7e-4], ("PID", pid(dt, 21, 500, 0.15))
    )


def fopdt(faster: int = 1) -> Machine:
    """A lag with dead time, and the PI of Skogestad's SIMC rule."""
    time, delay, dt = 10.0, 3.0, 0.5 / faster
    G = twice(lag(1.0, time, delay, dt) * ct.ss([], [], [], [[1, 1]], dt))
    kp = time / (2 * delay)
    first = "PI", pid(dt, kp, kp / min(time, 8 * delay))
    return machine(G, {"load": 1.0}, ["error"], {}, [2], [0.01], first)


def wood_berry(faster: int = 1) -> Machine:
    """After Wood and Berry's distillation column, with PI loops by Luyben's BLT rule."""
    rows = [
        [(3.8, 14.9, 8), (12.8, 16.7, 1), (-18.9, 21.0, 3)],
        [(4.9, 13.2, 3), (6.6, 10.9, 7), (-19.4, 14.4, 3)],
    ]
    dt = 1.0 / faster
    entries = ct.append(*(lag(*entry, dt) for row in rows for entry in row))
    G = np.kron(np.eye(2), np.ones((1, 3))) * entries * np.tile(np.eye(3), (2, 1))
    first = "PI", ct.append(pid(dt, 0.375, 0.375 / 8.29), pid(dt, -0.075, -0.075 / 23.6))
    return machine(twice(G), {"feed": 0.34}, ["top", "bottom"], {}, [0.3] * 2, [0.02] * 2, first)


def quadruple_tank(faster: int = 1) -> Machine:
    """After Johansson's four tanks, at the operating point with an unstable zero."""
    areas, times = np.array([28, 32, 28, 32]), np.array([63, 91, 39, 56])
    (g1, g2), (k1, k2) = (0.43, 0.34), (3.14, 3.29)
    A = np.diag(-1 / times) + np.diag(areas[2:] / areas[:2] / times[2:], 2)
    flows = [[0, 0, g1 * k1, 0], [0, 0, 0, g2 * k2], [1, 0, 0, (1 - g2) * k2]]
    B = np.array([*flows, [0, 1, (1 - g1) * k1, 0]]) / areas[:, None]
    G = sampled(A, B, np.vstack([np.eye(2, 4), 0.5 * np.eye(2, 4)]), 5.0 / faster)
    return machine(G, {"inflow1": 1, "inflow2": 1}, names("level", 2), {}, [2] * 2, [0.02] * 2)


def quarter_car(faster: int = 1) -> Machine:
    """After MathWorks' active suspension, with an ideal actuator in kN."""
    mb, mw, bs, ks, kt = 300.0, 60.0, 1000.0, 16000.0, 190000.0
    body, wheel = np.array([-ks, -bs, ks, bs]) / mb, np.array([ks, bs, -ks - kt, -bs]) / mw
    B = [[0, 0], [0, 1e3 / mb], [0, 0], [kt / mw, -1e3 / mw]]
    C, D = [body, [1, 0, -1, 0], [1, 0, -1, 0], [0, 1, 0, 0]], [B[1], *np.zeros((3, 2))]
    G = sampled([[0, 1, 0, 0], body, [0, 0, 0, 1], wheel], B, C, 0.005 / faster, D)
    scales = {"stroke": 0.05}
    return machine(G, {"road": 0.01}, ["acceleration"], scales, [2.5], [2e-4, 2e-3], None, False)


def cart_pendulum(faster: int = 1) -> Machine:
    """After the inverted pendulum of the Control Tutorials for MATLAB and Simulink."""
    M, m, b, inertia, length, g = 0.5, 0.2, 0.1, 0.006, 0.3, 9.8
    masses = np.linalg.inv([[M + m, -m * length], [-m * length, inertia + m * length**2]])
    forces = masses @ [[0, -b, 0, 0, 1, 1], [0, 0, m * g * length, 0, 0, 0]]
    AB = np.array([np.eye(6)[1], forces[0], np.eye(6)[3], forces[1]])
    C = [[1, 0, 0, 0], [0, 0, 10, 0], [1, 0, 0, 0], [0, 0, 1, 0]]
    G = sampled(AB[:, :4], AB[:, 4:], C, 0.01 / faster)
    return machine(G, {"push": 1}, ["position", "angle"], {}, [10], [2e-4, 8e-4], None, False)


def two_mass_drive(faster: int = 1) -> Machine:
    """After Szabat and Orlowska-Kowalska's drive with an elastic shaft, with their PI."""
    motor, load, shaft, damping, dt = 0.203, 0.203, 0.0026, 0.05, 0.002 / faster
    torque = np.array([damping, -damping, 1])
    A = [-torque / motor, torque / load, [1 / shaft, -1 / shaft, 0]]
    G = sampled(A, [[0, 1 / motor], [-1 / load, 0], [0, 0]], [[0, 1, 0], [1, 0, 0]], dt)
    first = "PI", pid(dt, 2 * np.sqrt(motor / shaft), motor / (load * shaft))
    return machine(G, {"load": 0.5}, ["speed"], {}, [3], [1e-3], first)


def buck(faster: int = 1) -> Machine:
    """After Erickson and Maksimovic's averaged buck converter, with one sample to compute in."""
    supply, L, C, R, r_L, r_C, dt = 12.0, 22e-6, 100e-6, 2.5, 0.03, 0.01, 1e-5 / faster
    volts = np.array([r_C, 1, -r_C, 0]) * R / (R + r_C)  # from [current, charge, load, duty]
    AB = np.array([([-r_L, 0, 0, supply] - volts) / L, ([1, 0, -1, 0] - volts / R) / C])
    G = sampled(AB[:, :2], AB[:, 2:], [volts[:2]], dt, [volts[2:]])
    late = ct.ss(0, [[0, 1]], [[0], [1]], [[1, 0], [0, 0]], dt)
    return machine(twice(G * late), {"load": 1}, ["voltage"], {}, [0.4], [0.004])


MACHINES: list[Callable[..., Machine]] = [
    dc_motor,
    fopdt,
    wood_berry,
    quadruple_tank,
    quarter_car,
    cart_pendulum,
    two_mass_drive,
    buck,
]
