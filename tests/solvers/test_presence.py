import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom, multivariate_normal

from mne_group_inverse.stats._presence import (
    VARIANCES,
    _scan,
    exceeds_prevalence,
    field_length,
    find_present,
)
from mne_group_inverse.stats._reliability import Peak, _add_p_values, is_trusted
from mne_group_inverse.stats._responses import Response


@pytest.mark.parametrize("n_orient", [1, 3])
def test_a_dipoles_gain_against_scipy(n_orient):
    rng = np.random.default_rng(0)
    fields, data = rng.normal(size=(2, n_orient, 6)), 3 * rng.normal(size=(5, 6))
    noise = np.cov(rng.normal(size=(6, 20)))

    def likelihood(covariance):
        return multivariate_normal(cov=covariance).logpdf(data).sum()

    expected = [
        [likelihood(noise + v * field.T @ field) - likelihood(noise) for v in VARIANCES]
        for field in fields
    ]
    assert_allclose(_scan(fields, noise, data / 5**0.5, 5), expected, 1e-6)


def test_clear_subjects_make_a_binomial_test():
    gains = np.full((20, 1, len(VARIANCES)), -50.0)
    gains[:10] = 50
    costs = np.full(gains.shape, 50.0)
    assert find_present(gains, costs)[:, 0].tolist() == [True] * 10 + [False] * 10
    expected = binom.logpmf(10, 20, 0.5) - binom.logpmf(10, 20, 0.125)
    assert_allclose(exceeds_prevalence(gains, costs), expected)


def test_what_nobody_could_see_is_not_confirmed():
    gains = np.full((100, 1, len(VARIANCES)), 0.2)
    assert exceeds_prevalence(gains, gains) < 0


def test_field_length_of_a_turning_field():
    """The field turns by one radian in 50 mm."""
    distances = np.linspace(0, 0.006, 13)
    fields = np.stack([np.cos(distances / 0.05), np.sin(distances / 0.05)], axis=1)
    assert field_length(fields[:, None], distances) == pytest.approx(0.05, rel=0.01)


def test_a_mean_makes_no_compact_row_of_what_nobody_has():
    """Two responses of a trusted place have a clear mean, but one is in no subject."""
    moments = 1 + np.random.default_rng(0).normal(0, 0.1, (12, 3))
    response = Response(0, slice(0, 1), np.ones(1), 0, np.array([-0.05, -0.02, 0.01]))
    costs = np.full((12, len(VARIANCES)), 1e3)
    peaks = [
        Peak(response, np.full(12, gain > 0), moments, np.full_like(costs, gain), costs)
        for gain in (20, -0.05)
    ]
    assert list(map(is_trusted, _add_p_values(peaks, 1e-6))) == [True, False]
