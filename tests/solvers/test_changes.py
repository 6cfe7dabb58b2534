"""What changes between covariances that are known."""

import numpy as np
from numpy.testing import assert_allclose

from mne_group_inverse._methods.power import find_changes


def test_changes_of_known_covariances():
    """Axis 0 falls, axis 1 rises, and axis 2 is as strong but steady."""
    rng, scales = np.random.default_rng(0), np.ones((2, 30))
    scales[0, 0], scales[1, 1], scales[:, 2] = 3, 3, 3
    samples = rng.normal(size=(2, 2000, 30)) * scales[:, None]
    matrices = list(samples.swapaxes(1, 2) @ samples / 2000)
    found = [find_changes(matrices, [1, 1], np.ones(30), keeps) for keeps in (0, 1)]
    changing, steady = (np.mean(each.factor**2, axis=1) for each in found)
    assert_allclose(changing[0], changing[1], rtol=0.2)
    assert changing[:2].min() > 20 and changing[2:].max() < 2.5
    assert steady[2] > 4
    # Strong patterns count for fewer observations than noise does.
    alike = [matrix[3:, 3:] for matrix in matrices]
    quiet = find_changes(alike, [1, 1], np.ones(27), False)
    assert found[0].n_observations < 6 and quiet.n_observations > 20
