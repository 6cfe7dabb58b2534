import mne
import numpy as np
import ot
import pytest
from helpers import assert_same
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import dijkstra

import mne_group_inverse as mgi
from mne_group_inverse._methods.wasserstein import sinkhorn


def foci(study, rows, amplitudes):
    stcs = []
    for true, row, amplitude in zip(study.true_stcs, rows, amplitudes, strict=True):
        data = np.zeros((len(true.data), 1))
        data[row] = amplitude
        stcs.append(mne.SourceEstimate(data, true.vertices, 0.1, 0.01, true.subject))
    return stcs


def test_means(study, inv):
    stcs = foci(study, [5, 5, 5, 9], [1, 2, -7, 4])
    magnitude = mgi.average_source_estimates(stcs, inv)
    signed = mgi.average_source_estimates(stcs, inv, "signed")
    assert magnitude.subject == "fsaverage5" and magnitude.tmin == 0.1
    assert_allclose(magnitude.data[[5, 9], 0], [2.5, 1])
    assert_allclose(signed.data[[5, 9], 0], [-1, 1])
    both = mgi.average_source_estimates([[stc, stc * 2] for stc in stcs], inv)
    assert_same(both, [magnitude, magnitude * 2], 1e-12)


def test_vectors(study, loose_inv):
    stcs = mgi.apply_group_inverse(study.evokeds, loose_inv, "MNE", pick_ori="vector")
    mean = mgi.average_source_estimates(stcs, loose_inv)
    assert_allclose(mean.data, np.mean([stc.magnitude().data for stc in stcs], axis=0))
    signed = mgi.average_source_estimates(stcs, loose_inv, "signed")
    assert_allclose(signed.data, np.mean([stc.data for stc in stcs], axis=0))


@pytest.mark.parametrize("sign", [1, -1])
def test_barycenter_matches_pot(study, inv, sign):
    left = study.src[0]
    mesh = mne.surface.mesh_dist(left["tris"], left["rr"])
    distances = dijkstra(mesh, indices=left["vertno"])[:, left["vertno"]]
    rows = np.argsort(distances[100])[[0, 3, 6, 400]]
    amplitudes = np.array([1, 0.5, 0.8, 0.7])
    stcs = foci(study, rows, sign * 2e-8 * amplitudes)
    found = mgi.average_source_estimates(stcs, inv, "wasserstein", blur=0.004)
    masses = np.zeros((len(distances), 4))
    masses[rows, range(4)] = amplitudes
    expected = ot.unbalanced.barycenter_unbalanced(
        masses, distances, 0.004, 0.08, numItermax=10**4, stopThr=1e-10
    )
    assert_allclose(found.lh_data[:, 0], sign * 2e-8 * expected, atol=2e-11)
    assert not found.rh_data.any()


def test_barycenter_of_distributed_estimates_keeps_their_shape(study, inv):
    evokeds = [evoked.copy().crop(0.005, 0.005) for evoked in study.evokeds]
    stc = mgi.apply_group_inverse(evokeds, inv, "MNE")[0]
    copies = [mne.SourceEstimate(stc.data, stc.vertices, 0, 1) for _ in range(4)]
    found = mgi.average_source_estimates(copies, inv, "wasserstein")
    assert_same([found], [stc], 0.03)


def test_barycenter_warns_if_unconverged(study, inv, monkeypatch):
    monkeypatch.setattr(sinkhorn, "_MAX_ITER", 2)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        mgi.average_source_estimates(
            foci(study, [1, 2, 3, 4], [1, 2, 3, 4]), inv, "wasserstein"
        )


def test_bad_input(study, inv, result):
    stcs = result.stcs
    with pytest.raises(ValueError, match="different times"):
        mgi.average_source_estimates([stcs[0].copy().crop(0.002), *stcs[1:]], inv)
    with pytest.raises(ValueError, match=r"Subject 0 \(sub-01\).*'sub-04'"):
        mgi.average_source_estimates(stcs[::-1], inv)
    with pytest.raises(ValueError, match="NaN"):
        mgi.average_source_estimates([stcs[0] * np.nan, *stcs[1:]], inv)
    with pytest.raises(ValueError, match="metres"):
        mgi.average_source_estimates(stcs, inv, "wasserstein", blur=2)
    with pytest.raises(ValueError, match="'magnitude', 'signed', 'wasserstein'"):
        mgi.average_source_estimates(stcs, inv, "median")


def test_cluster_test_on_morphed_estimates(study, inv, result):
    aligned = mgi.morph_to_template(result.stcs, inv)
    maps = np.array([stc.data.T for stc in aligned])
    _, clusters, p_values, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        maps,
        threshold=5e-9,
        stat_fun=lambda x: x.mean(axis=0),
        adjacency=mne.spatial_src_adjacency(study.src),
        n_permutations="all",
    )
    best = clusters[int(np.argmin(p_values))][1]
    assert study.true_stcs[0].data[best].any()
