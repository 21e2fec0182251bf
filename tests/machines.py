"""Machines from their physical parameters. ``p(name, value, percent)`` makes each parameter."""

import control as ct

import robustl1 as rl


def uncertain(name, value, percent=10):
    return rl.ureal(name, value, percent=percent)


def numbers(**values):
    return lambda name, value, percent=10: values.get(name, value)


def dc_motor(p=uncertain):
    J, K, R, b, L = p("J", 3.2284e-6), p("K", 0.0274), p("R", 4.0), 3.5077e-6, 2.75e-6
    return (
        [[0, 1, 0], [0, -b / J, K / J], [0, -K / L, -R / L]],
        [[0, 0, 0], [0.02 / J, 0, 0], [0, 0, 1 / L]],
        [[1, 0, 0], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1 / 12], [0, 7.7e-4, 0]],
    )


def quarter_car(p=uncertain):
    mb, bs, ks, kt, mw = p("mb", 300, 20), p("bs", 1e3), p("ks", 16e3), p("kt", 19e4), 60
    body = [-ks / mb, -bs / mb, ks / mb, bs / mb]
    return (
        [[0, 1, 0, 0], body, [0, 0, 0, 1], [ks / mw, bs / mw, -(ks + kt) / mw, -bs / mw]],
        [[0] * 4, [0, 0, 0, 1e3 / mb], [0] * 4, [0.01 * kt / mw, 0, 0, -1e3 / mw]],
        [body, [20, 0, -20, 0], [0] * 4, [1, 0, -1, 0], [0, 1, 0, 0]],
        [[0, 0, 0, 1e3 / mb], [0] * 4, [0, 0, 0, 0.4], [0, 2e-4, 0, 0], [0, 0, 2e-3, 0]],
    )


def cart_pendulum(p=uncertain):
    M, m, arm, b, inertia, g = p("M", 0.5), p("m", 0.2), p("l", 0.3), 0.1, 0.006, 9.8
    J, det = inertia + m * arm**2, inertia * (M + m) + M * m * arm**2
    return (
        [
            [0, 1, 0, 0],
            [0, -J * b / det, m**2 * g * arm**2 / det, 0],
            [0, 0, 0, 1],
            [0, -m * arm * b / det, m * g * arm * (M + m) / det, 0],
        ],
        [[0] * 4, [J / det, 0, 0, J / det], [0] * 4, [m * arm / det, 0, 0, m * arm / det]],
        [[1, 0, 0, 0], [0, 0, 10, 0], [0] * 4, [1, 0, 0, 0], [0, 0, 1, 0]],
        [[0] * 4, [0] * 4, [0, 0, 0, 0.1], [0, 2e-4, 0, 0], [0, 0, 8e-4, 0]],
    )


def two_mass_drive(p=uncertain):
    Jm, Jl, Tc, d = p("Jm", 0.203), p("Jl", 0.203), p("Tc", 0.0026), 0.05
    return (
        [[-d / Jm, d / Jm, -1 / Jm], [d / Jl, -d / Jl, 1 / Jl], [1 / Tc, -1 / Tc, 0]],
        [[0, 0, 1 / Jm], [-0.5 / Jl, 0, 0], [0, 0, 0]],
        [[0, 1, 0], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1 / 3], [0, 1e-3, 0]],
    )


def buck(p=uncertain):
    Vin, L, C, R, rL, rC = p("Vin", 12), p("L", 22e-6), p("C", 1e-4), 2.5, 0.03, 0.01
    a = R / (R + rC)
    return (
        [[-(rL + a * rC) / L, -a / L], [a / C, -a / (R * C)]],
        [[a * rC / L, 0, Vin / L], [-a / C, 0, 0]],
        [[a * rC, a], [0, 0], [a * rC, a]],
        [[-a * rC, 0, 0], [0, 0, 2.5], [-a * rC, 4e-3, 0]],
    )


def quadruple_tank(p=uncertain):
    g1, g2, k1, k2 = p("g1", 0.43), p("g2", 0.34), p("k1", 3.14), p("k2", 3.29)
    return (
        [[-1 / 63, 0, 1 / 39, 0], [0, -1 / 91, 0, 1 / 56], [0, 0, -1 / 39, 0], [0, 0, 0, -1 / 56]],
        [
            [0, 0, 0, 0, g1 * k1 / 28, 0],
            [0, 0, 0, 0, 0, g2 * k2 / 32],
            [1 / 28, 0, 0, 0, 0, (1 - g2) * k2 / 28],
            [0, 1 / 32, 0, 0, (1 - g1) * k1 / 32, 0],
        ],
        [[1, 0, 0, 0], [0, 1, 0, 0], [0] * 4, [0] * 4, [0.5, 0, 0, 0], [0, 0.5, 0, 0]],
        [
            [0] * 6,
            [0] * 6,
            [0, 0, 0, 0, 0.5, 0],
            [0, 0, 0, 0, 0, 0.5],
            [0, 0, 0.02, 0, 0, 0],
            [0, 0, 0, 0.02, 0, 0],
        ],
    )


def oscillator(p=uncertain):
    k, m = p("k", 80, 25), p("m", 1)
    return [[0, 1], [-k / m, -2 / m]], [[0, 0], [1 / m, 50 / m]], [[5, 0], [1, 0]], [[0, 0]] * 2


#: The gain, time constant and delay of each entry of the Wood-Berry column
WOOD_BERRY = [
    [(3.8, 14.9, 8.1), (12.8, 16.7, 1), (-18.9, 21, 3)],
    [(4.9, 13.2, 3.4), (6.6, 10.9, 7), (-19.4, 14.4, 3)],
]


def wood_berry(p=uncertain):
    return rl.uss(
        [
            [
                rl.delay(lag) * (p(f"k{i}{j}", k) if j else k) * ct.tf(1, [tau, 1])
                for j, (k, tau, lag) in enumerate(row)
            ]
            for i, row in enumerate(WOOD_BERRY, 1)
        ]
    )
