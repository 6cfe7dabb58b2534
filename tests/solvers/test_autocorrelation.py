import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from mne_group_inverse._methods.gaussian import (
    count_for_variance,
    estimate_autocorrelation,
    peak_variance,
)


def test_autoregressive_noise():
    white = np.random.default_rng(0).normal(size=(200, 400))
    noise = lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], white)[:, 100:]
    found = estimate_autocorrelation([noise[:, :120], noise[:, 150:]])
    assert_allclose(found[:20], 0.8 ** np.arange(20), atol=0.03)


@pytest.mark.parametrize("n_times", [1, 2, 3, 50])
def test_white_noise_stays_white_under_a_smooth_response(n_times):
    rng = np.random.default_rng(0)
    response = 5 * rng.normal(size=(60, 1)) * np.sin(1 + np.arange(n_times) / 20)
    found = estimate_autocorrelation([response + rng.normal(size=response.shape)])
    assert found.tolist() == [1]


@pytest.mark.parametrize("frequency", [0, 0.6])
def test_counts_against_the_matrix(frequency):
    lags = np.arange(40)
    autocorrelation = 0.85**lags * np.cos(frequency * lags)
    taper = np.minimum(lags + 1, 40 - lags) / 20
    matrix = np.sqrt(np.outer(taper, taper)) * toeplitz(autocorrelation)
    powers = np.linalg.eigvalsh(matrix)
    # The best sinusoid comes near the leading eigenvector, and cannot beat it.
    assert 0.9 < peak_variance(autocorrelation, [taper]) / powers[-1] <= 1
    count = powers.sum() ** 2 / (powers**2).sum()
    assert_allclose(count_for_variance(autocorrelation, [taper]), count)
    assert_allclose(count_for_variance(autocorrelation, [taper, taper]), 2 * count)
