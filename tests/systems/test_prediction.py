import numpy as np
import pytest

from robustl1.systems.prediction import normal_inverse, normal_spectrum

BLOCKS = [([0, 1], slice(0, 2)), ([2], slice(2, 3))]


def normal_matrix(U, V, taps, ridge):
    """Column by column, from plain circular convolutions."""
    spectra, columns = [np.fft.fft(X) for X in (U, V)], []
    for Q in np.eye(U.shape[1] * len(V) * taps).reshape(-1, U.shape[1], len(V), taps):
        product = np.einsum("abz,bcz,cdz->adz", spectra[0], np.fft.fft(Q, U.shape[2]), spectra[1])
        T = np.fft.ifft(product).real
        columns.append(np.concatenate([T[rows, cols].ravel() for rows, cols in BLOCKS]))
    return np.array(columns) @ np.array(columns).T + ridge * np.eye(len(columns))


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 3)])
@pytest.mark.parametrize(("taps", "decay", "within"), [(1, 0.9, 0), (12, 0.9, 0), (64, 0.3, 0.05)])
def test_inverse_is_close_to_the_dense_one_and_not_above(shape, taps, decay, within):
    rng, fading = np.random.default_rng(taps), decay ** np.arange(2 * taps)
    U, V = (rng.standard_normal((*s, 2 * taps)) * fading for s in ((3, shape[0]), (shape[1], 3)))
    solve, dense = (
        normal_inverse(normal_spectrum(U, V, BLOCKS, 0.1), taps),
        normal_matrix(U, V, taps, 0.1),
    )
    product = np.array([solve(column.reshape(*shape, taps)).ravel() for column in dense])
    ratios = np.linalg.eigvals(product).real
    assert 1 - within - 1e-9 <= ratios.min() <= ratios.max() <= 1 + 1e-9
