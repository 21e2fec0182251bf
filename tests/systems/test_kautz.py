import numpy as np
import pytest
from reference import plain_impulse, random_plant

from robustl1.systems.compression import balanced_model
from robustl1.systems.convolution import convolve, correlate
from robustl1.systems.kautz import KautzBasis, TailFilter
from robustl1.systems.realization import Realization

BASIS, HEAD, LONG = KautzBasis.spanning(1.5, 30.0, 4), 6, 2000


def functions():
    """The basis by a plain recursion, one sample a column."""
    x, found = BASIS.start, []
    for _ in range(LONG - HEAD):
        found.append(x)
        x = BASIS.shift @ x
    return np.array(found).T


def samples(X):
    return np.concatenate([X[:, :, :HEAD], X[:, :, HEAD:] @ functions()], axis=2)


def coordinates(X):
    return np.concatenate([X[:, :, :HEAD], X[:, :, HEAD:] @ functions().T], axis=2)


def noise(seed, rows, cols):
    return np.random.default_rng(seed).standard_normal((rows, cols, HEAD + len(BASIS)))


def test_functions_are_orthonormal():
    assert np.allclose(functions() @ functions().T, np.eye(len(BASIS)))


@pytest.mark.parametrize("seed", range(3))
def test_filter_is_the_convolution_and_its_adjoint_stays_in_the_basis(seed):
    P = random_plant(seed, 4, 2, 1, 1, 1, 0.97)
    system, response = Realization(P.A, P.B, P.C, P.D), plain_impulse(P, LONG)
    X, G, own = noise(seed, 2, 4), noise(seed, 3, 4), TailFilter(system, BASIS, HEAD, float)
    assert np.allclose(BASIS.coordinates(system, HEAD), coordinates(response))
    assert np.allclose(own.forward(X), coordinates(convolve(response, samples(X), LONG)))
    assert np.allclose(samples(own.adjoint(G)), correlate(response, samples(G)))


def test_cells_sum_their_samples():
    widths = BASIS.cell_widths(4)
    sums = np.add.reduceat(functions()[:, : widths.sum()], widths.cumsum() - widths, axis=1)
    assert np.allclose(BASIS.cell_sums(widths), sums)


def test_peaks_are_upper_bounds_and_close():
    basis = KautzBasis.spanning(20.0, 2000.0, 3)
    tails = np.random.default_rng(0).standard_normal((20, 2, len(basis))) / basis.start
    tails[:, 1] = np.eye(20, len(basis)) + 1e-3 * tails[:, 0] * basis.start
    true = np.abs(basis.unrolled(tails, 100_000)[:, :, :100_000]).max(axis=2)
    assert np.all(true <= basis.peaks(tails) * (1 + 1e-12))
    assert np.all(basis.peaks(tails) <= 1.02 * true)


@pytest.mark.parametrize("shape", [(1, 2), (2, 1)])
def test_compression_recovers_a_slow_system_from_its_coordinates(shape):
    rng, basis = np.random.default_rng(0), KautzBasis.spanning(1.0, 1e5, 4)
    poles = np.array([0.5, 0.99, 0.99999])
    B, C = rng.standard_normal((3, shape[1])), rng.standard_normal((shape[0], 3)) * (1 - poles)
    system = Realization(np.diag(poles), B, C, np.ones(shape))
    model = balanced_model(basis.coordinates(system, 9), 3, basis)
    points = np.exp(1j * np.geomspace(1e-7, 3, 30))
    assert np.allclose(model.evaluate(points), system.evaluate(points), atol=1e-5)


def test_a_rising_sequence_keeps_its_samples_and_its_peak():
    X, rho, level = noise(0, 2, 2), 0.995, np.array([[0.5, -1.0], [0.0, 3.0]])
    risen, slower = BASIS.rising(X, rho)
    found = slower.unrolled(risen, LONG - HEAD)[:, :, :LONG]
    assert np.allclose(found * rho ** np.arange(LONG), samples(X))
    true = np.abs(samples(X)[:, :, HEAD:] + level[:, :, None]).max(axis=2)
    peaks = slower.peaks(risen[:, :, HEAD:] * rho**HEAD, rho, level)
    assert np.all(true <= peaks * (1 + 1e-9)) and np.all(peaks <= 1.02 * true)
