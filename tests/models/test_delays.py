import control as ct
import machines
import numpy as np
import pytest

import robustl1 as rl

s = ct.tf("s")


def steps(system, count):
    """The step responses as (outputs, inputs, samples), by plain recursion."""
    x, found = np.zeros(system.B.shape), []
    for _ in range(count):
        found.append(system.C @ x + system.D)
        x = system.A @ x + system.B
    return np.stack(found, axis=2)


def delayed_step(G, lag, times):
    """The step response of a transfer function with simple poles, from its residues."""
    num, den = G.num_array[0, 0], np.polymul(G.den_array[0, 0], [1, 0])
    poles, t = np.roots(den), times - lag
    residues = np.polyval(num, poles) / np.polyval(np.polyder(den), poles)
    return (np.exp(np.outer(t, poles)) @ residues).real * (t > -1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_a_fractional_delay_equals_the_closed_form_step_response(seed):
    rng = np.random.default_rng(seed)
    dt, first, second = rng.uniform(0.05, 0.7), *rng.uniform(0, 2, 2)
    G = ct.tf(rng.standard_normal(3), [1, rng.uniform(-0.3, 2), rng.uniform(1.5, 9)])
    H = ct.tf([rng.integers(2), 1], [rng.uniform(0.2, 3), 1])
    times, d = dt * np.arange(30), rl.delay
    for model, terms in [
        (G * d(first), [(G, first)]),
        (d(first) * G, [(G, first)]),
        (H * d(first) * G * d(second), [(H * G, first + second)]),
        (H * (d(first) - 0.5 * d(second)) * G, [(H * G, first), (-0.5 * H * G, second)]),
        (d(first) * G + H * d(3 * dt), [(G, first), (H, 3 * dt)]),
    ]:
        wanted = sum(delayed_step(*term, times) for term in terms)
        sampled = model.sample(dt)
        assert isinstance(sampled, ct.StateSpace) and sampled.dt == dt
        assert steps(sampled, 30)[0, 0] == pytest.approx(wanted, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("dt", [1.0, 0.7])
def test_entrywise_delays(dt):
    sampled = machines.wood_berry().nominal.sample(dt)
    times = dt * np.arange(40)
    for i, j in np.ndindex(2, 3):
        k, tau, lag = machines.WOOD_BERRY[i][j]
        wanted = k * -np.expm1(-np.maximum(times - lag, 0) / tau)
        assert steps(sampled, 40)[i, j] == pytest.approx(wanted, abs=1e-11)
    assert sampled.nstates == 6 + np.ceil(8.1 / dt) + np.ceil(7 / dt - 1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_an_unstable_plant_with_input_and_output_delays_keeps_each_mode_once(seed):
    rng, dt = np.random.default_rng(seed), 0.25
    G = ct.ss([[0.4, 1], [0, -1]], *rng.standard_normal((3, 2, 2)))
    before, after = rng.uniform(0, 1, (2, 2))
    sampled = (rl.delay(after) * G * rl.delay(before)).sample(dt)
    assert np.count_nonzero(np.abs(sampled.poles()) > 1) == 1
    for i, j in np.ndindex(2, 2):
        wanted = delayed_step(ct.tf(G[i, j]), after[i] + before[j], dt * np.arange(20))
        assert steps(sampled, 20)[i, j] == pytest.approx(wanted, abs=1e-9)


def test_whole_samples_take_one_state_each_despite_rounding():
    assert (rl.delay(0.3) / (s + 1)).sample(0.1).nstates == 4
    assert (rl.delay(0.1) * rl.delay(0.2) / (s + 1)).sample(0.1).nstates == 4
    G = ct.ss(-1, [[1, 1, 1]], [[1], [1], [1]], 0)
    assert (rl.delay([0, 0, 1.0]) * G * rl.delay([0, 0, 1.0])).sample(0.1).nstates == 21
    assert rl.delay(0).sample(1).nstates == 0


def test_an_echo_loop_is_sampled_exactly():
    G, times = ct.tf(1, [2, 1]), 0.5 * np.arange(30)
    echo = rl.uss(1).feedback(0.5 * rl.delay(1))
    wanted = sum((-0.5) ** k * delayed_step(G, k + 0.3, times) for k in range(16))
    for model in G * rl.delay(0.3) * echo, echo * G * rl.delay(0.3):
        assert steps(model.sample(0.5), 30)[0, 0] == pytest.approx(wanted, abs=1e-12)


def test_a_delay_in_a_state_equation_that_closes_no_loop():
    model = rl.uss([[-1, 0], [rl.delay(0.7), -2]], [1, 0], [0, 1], 0)
    wanted = delayed_step(ct.tf(1, [1, 3, 2]), 0.7, 0.3 * np.arange(20))
    assert steps(model.sample(0.3), 20)[0, 0] == pytest.approx(wanted, abs=1e-12)


def test_a_delay_in_a_loop_with_dynamics_names_pade():
    loop = (rl.delay(0.5) / (s + 1)).feedback(2)
    with pytest.raises(rl.PlantError, match="pade"):
        loop.sample(0.1)
    assert loop.pade(8)(1j) == pytest.approx(loop(1j), rel=1e-12)
    assert loop(1j) == pytest.approx(1 / ((1j + 1) * np.exp(0.5j) + 2))


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_pade_agrees_with_python_control(order):
    theta = rl.ureal("theta", 2, percent=50)
    wanted = ct.tf(*ct.pade(1.4, order))(2j)
    assert rl.delay(1.4).pade(order)(2j) == pytest.approx(wanted)
    assert rl.delay(theta).pade(order).at(theta=1.4)(2j) == pytest.approx(wanted)
    assert order < 3 or abs(
        np.angle(rl.delay(1).pade(order)(order * 1j) * np.exp(order * 1j))
    ) < np.radians(1)


def test_a_discrete_system_takes_whole_samples_only():
    G = ct.tf(1, [1, -0.5], 0.1)
    assert (rl.delay(0.3) * G).feedback().nominal(2.0) == pytest.approx(1 / (1.5 * 8 + 1))
    with pytest.raises(rl.PlantError, match=r"2\.5 samples"):
        rl.delay(0.25) * G


def test_an_uncertain_model_is_not_sampled():
    k = rl.ureal("k", 2)
    for model in 1 / (s + k), rl.delay(k), rl.ultidyn("d") / (s + 1):
        with pytest.raises(rl.PlantError, match="between samples"):
            model.sample(0.5)


def test_a_long_delay_is_refused_before_it_is_built():
    with pytest.raises(rl.PlantError, match="size limit"):
        rl.delay(1e6).sample(1e-6)


def test_a_delay_for_each_channel_keeps_the_names_and_the_partition():
    P = rl.uss(-1, [[1, 1]], [[1], [1]], 0, inputs=["w", "u"], outputs=["e", "y"], nmeas=1, ncon=1)
    for late in (rl.delay([0, 0.1]) * P, P * rl.delay([0, 0.1])):
        assert (late.input_labels, late.output_labels) == (["w", "u"], ["e", "y"])
        assert (late.nmeas, late.ncon) == (1, 1)
    mixed = rl.uss([[0, rl.delay(0.1)], [1, 0]]) * P
    assert mixed.output_labels == ["y[0]", "y[1]"] and mixed.nmeas is None
