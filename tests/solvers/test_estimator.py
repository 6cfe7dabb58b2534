import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_group_inverse._methods.gaussian import (
    GaussianEstimator,
    cross_validation_error,
)


@pytest.mark.parametrize("n_sources", [2, 7])
def test_against_the_posterior_precision(n_sources):
    """Fewer and more rows than channels take different routes."""
    rng = np.random.default_rng(0)
    gain, data = rng.normal(size=(3 * n_sources, 10)), rng.normal(size=(4, 10))
    variances, noise = rng.uniform(0.5, 2, 3 * n_sources), rng.uniform(0.5, 2, 10)
    covariance = np.linalg.inv(np.diag(1 / variances) + gain / noise @ gain.T)
    estimator = GaussianEstimator.independent(gain, variances, noise)
    assert_allclose(estimator.filters, covariance @ gain / noise)
    assert_allclose(estimator.mean(data), covariance @ gain / noise @ data.T)
    blocks = np.einsum("sisj->sij", covariance.reshape(n_sources, 3, n_sources, 3))
    prior = variances.reshape(-1, 3, 1) * np.eye(3)
    assert_allclose(estimator.covariance(prior), blocks)


def test_cross_validation_of_a_mean_is_leave_one_out():
    values = np.array([1.0, 2, 6, 7])
    left_out = [x - np.delete(values, k).mean() for k, x in enumerate(values)]
    found = cross_validation_error(values.var(), 1, len(values))
    assert found == pytest.approx(np.mean(np.square(left_out)))
