import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from mne_group_inverse._methods.convex import _make_pooling, refit
from mne_group_inverse._methods.gaussian import compress


def test_strong_sources_come_out_as_least_squares():
    rng = np.random.default_rng(0)
    patterns = rng.normal(size=(2, 30))
    data = np.array([[50.0, -80.0]]) @ patterns + rng.normal(size=(1, 30))
    fit = refit(np.arange(2), patterns[:, None], np.array([10.0, 20.0]), data, 1.0)
    assert_allclose(fit.filters @ data.T, np.linalg.lstsq(patterns.T, data.T)[0], 1e-3)
    assert_allclose(fit.dof, 2, 1e-3)


def test_pieces_of_one_source_add_up_to_it():
    pattern = np.random.default_rng(0).normal(size=(1, 30)) / np.sqrt(30)
    fit = refit(
        np.arange(200),
        pattern.repeat(200, 0)[:, None],
        np.full(200, 0.05),
        20 * pattern,
        1,
    )
    assert_allclose((fit.filters @ pattern.T * 20).sum(), 20, 0.01)


@pytest.mark.parametrize("n_sources", [4, 30])
def test_pooling_weighs_by_squared_correlation(n_sources):
    rng = np.random.default_rng(0)
    patterns, amplitudes = rng.normal(size=(n_sources, 3, 7)), rng.random(n_sources)
    covariances = [(own.T @ own).ravel() for own in patterns]
    cosines = 1 - cdist(covariances, covariances, "cosine")
    assert_allclose(_make_pooling(patterns)(amplitudes), cosines @ amplitudes)


def test_compress_keeps_the_signal_and_drops_the_noise():
    rng = np.random.default_rng(0)
    signal = 3 * rng.normal(size=(200, 3)) @ rng.normal(size=(3, 50))
    data = signal + rng.normal(size=signal.shape)
    (components,) = compress([data])
    assert components.shape == (3, 50)
    assert_allclose((components**2).sum(), (signal**2).sum(), 0.02)
    assert [len(own) for own in compress([data, data[:2], data])] == [3, 2, 3]
