"""The blobs' prior, against dense matrices and against double precision."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

import mne_group_inverse as mgi
from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._methods import gaussian
from mne_group_inverse._methods.champagne.solver import (
    SourcePrior,
    blob_radius,
    make_blobs,
)


def test_prior_against_dense_matrices():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 0.03, (12, 2))
    distances = cdist(points, points)
    rows, columns = np.nonzero(distances <= blob_radius())
    near = sparse.csr_array((distances[rows, columns], (rows, columns)))
    blobs = make_blobs(near, points)
    anchors, gain = rng.integers(0, 12, 15), rng.normal(size=(15, 3, 5))
    normals = rng.normal(size=(15, 3)) * (np.arange(15) > 2)[:, None]
    prior = SourcePrior(blobs, anchors, gain, normals)
    variances = rng.random(len(blobs.centres))

    patches = (prior.patches.toarray()[:, :, None] * normals).reshape(12, -1)
    dense = np.diag(np.repeat(variances @ prior.source_weights, 3))
    dense += patches.T * (variances @ prior.patch_weights) @ patches
    flat = gain.reshape(-1, 5)
    expected = (flat.T @ dense @ flat)[np.tril_indices(5)]
    components, cpu = np.zeros((len(variances), 15)), NumbaBackend(1)
    prior.add_sensor_covariances(cpu, components)
    assert_allclose(variances @ components, expected)
    sources = prior.active(variances)
    within = prior.within(variances, sources)
    cross = (dense @ flat).reshape(gain.shape)[sources]
    assert_allclose(prior.cross(variances, sources), cross)
    tapers = np.array([[1, 1, 1, 1, 0.7, 0.2, 0], [0, 0, 0, 0, 0.3, 0.8, 1]])
    data = rng.normal(size=(7, 5))
    mean = prior.mean(
        cpu,
        np.outer([1, 2], variances),
        [data[:6], data[4:]],
        csr_array(tapers),
        sources,
    )
    assert_allclose(mean, cross @ data.T * ([1, 2] @ tapers))
    assert_allclose(
        within, np.einsum("sisj->sij", dense.reshape(15, 3, 15, 3))[sources]
    )


@pytest.mark.parametrize(("snr", "is_single"), [(2, True), (6, True), (3000, False)])
def test_single_precision_only_where_it_holds(heads, monkeypatch, snr, is_single):
    study = mgi.simulation.simulate_study(heads, n_times=12, snr=snr, random_state=2)
    inv = mgi.make_group_inverse(study.infos, study.forwards, study.noise_covs)
    found = mgi.apply_group_inverse(study.evokeds, inv)
    monkeypatch.setattr(gaussian, "SINGLE_POWER", 0)
    pairs = zip(found, mgi.apply_group_inverse(study.evokeds, inv), strict=True)
    worst = max(np.abs(a.data - b.data).max() / b.data.max() for a, b in pairs)
    assert 0 < worst < 1e-4 if is_single else worst == 0
