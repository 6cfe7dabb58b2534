import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv, rms
from numpy.testing import assert_allclose
from scipy.sparse import block_diag
from scipy.sparse.csgraph import dijkstra

import mne_group_inverse as mgi


@pytest.fixture(scope="module")
def labels(study):
    """Two regions around the true sources, and then four elsewhere."""
    mesh = block_diag([mne.surface.mesh_dist(s["tris"], s["rr"]) for s in study.src])
    rows = np.r_[:642, study.src[0]["np"] + np.arange(642)]

    def distances(centres, limit=np.inf):
        return dijkstra(mesh.tocsr(), indices=rows[centres], limit=limit)[:, rows]

    centres = [*np.flatnonzero(rms(study.true_stcs[0]))]
    for _ in range(4):
        centres.append(distances(centres, 0.2).min(axis=0).argmax())
    return [
        mne.Label(np.flatnonzero(near < 0.02) % 642, hemi=("lh", "rh")[centre // 642])
        for centre, near in zip(centres, distances(centres), strict=True)
    ]


def rows(label):
    return label.vertices + 642 * (label.hemi == "rh")


@pytest.mark.parametrize("weights", ["evidence", "norm"])
@pytest.mark.parametrize("loose", [0, 0.2])
def test_finds_the_active_regions(study, labels, loose, weights):
    inv = make_inv(study, loose=loose)
    result = mgi.fit_group_inverse(
        study.evokeds,
        inv,
        "roi_lasso",
        labels=labels,
        weights=weights,
        pick_ori="normal",
    )
    assert result.converged and result.gap <= 1e-6
    curve = result.tuning_curve
    assert (
        len(curve["gcv"]) == (30 if weights == "norm" else 2)
        and curve["alpha"][curve["gcv"].argmin()] == result.params["alpha"]
    )
    # A learned background takes a little of the noise with it.
    least = 0.9 if weights == "norm" else 0.75
    assert least < curve["gcv"].min() < 1.5 < curve["gcv"][0]
    for stc, true, courses in zip(
        result.stcs, study.true_stcs, result.label_time_courses, strict=True
    ):
        assert (
            rms(stc)[np.r_[rows(labels[0]), rows(labels[1])]].sum()
            > 0.75 * rms(stc).sum()
        )
        means = [stc.data[rows(label)].mean(axis=0) for label in labels]
        assert_allclose(courses, means, atol=1e-16)
        for label in labels[:2]:
            found, truth = (x.data[rows(label)] for x in (stc, true))
            strongest = [x[np.abs(x).max(axis=1).argmax()] for x in (found, truth)]
            assert abs(np.corrcoef(strongest)[0, 1]) > 0.95
    again = mgi.apply_group_inverse(
        study.evokeds, inv, "roi_lasso", pick_ori="normal", **result.params
    )
    assert_same(again, result.stcs, 1e-9)


def test_own_labels_need_no_template(study, inv, labels, tmp_path):
    expected = mgi.apply_group_inverse(study.evokeds, inv, "roi_lasso", labels=labels)
    make_inv(study, src=False).save(tmp_path / "inv.h5")
    alone = mgi.read_group_inverse(tmp_path / "inv.h5")
    result = mgi.fit_group_inverse(
        study.evokeds, alone, "roi_lasso", labels=[labels] * 4
    )
    assert_same(result.stcs, expected, 1e-9)
    assert result.group_stc is None and "template: none" in repr(alone)

    # Regions may differ in size, or be missing, from one subject to the next.
    own = [list(labels) for _ in range(4)]
    own[3][0] = mne.Label(labels[0].vertices[::2], hemi=labels[0].hemi)
    own[3][5] = mne.Label([], hemi="lh")
    pairs = [[evoked, evoked.copy().crop(0.004)] for evoked in study.evokeds]
    result = mgi.fit_group_inverse(pairs, alone, "roi_lasso", labels=own)
    amplitude = rms(result.stcs[3][0])[rows(labels[0])]
    assert amplitude[::2].all() and not amplitude[1::2].any()
    assert [courses.shape for courses in result.label_time_courses[3]] == [
        (6, 12),
        (6, 8),
    ]
    for method, params in (
        ("mwe", {}),
        ("dirty", {}),
        ("roi_lasso", {"labels": labels}),
    ):
        with pytest.raises(ValueError, match="needs a template"):
            mgi.apply_group_inverse(study.evokeds, alone, method, **params)


@pytest.mark.parametrize("place", [0, 3, 5])
def test_a_label_that_the_operator_excludes_is_silent(study, labels, place):
    inv, kept = make_inv(study, exclude=[labels[5]]), labels[:5]
    expected = mgi.apply_group_inverse(study.evokeds, inv, "roi_lasso", labels=kept)
    kept.insert(place, labels[5])
    result = mgi.fit_group_inverse(study.evokeds, inv, "roi_lasso", labels=kept)
    assert not np.array(result.label_time_courses)[:, place].any()
    assert_same(result.stcs, expected, 0.01)


def test_overlapping_labels_add_up(study, inv, labels):
    options = {"alpha": 0.05, "ridge": 1e-9}
    once = mgi.fit_group_inverse(
        study.evokeds, inv, "roi_lasso", labels=labels, **options
    )
    twice = mgi.fit_group_inverse(
        study.evokeds, inv, "roi_lasso", labels=[*labels, labels[0]], **options
    )
    assert_same(twice.stcs, once.stcs, 0.01)
    single, split = once.label_time_courses[0], twice.label_time_courses[0]
    assert_allclose(split[0] + split[-1], single[0], atol=0.01 * np.abs(single).max())


def test_sparsity_within_regions(study, inv, labels):
    stcs = mgi.apply_group_inverse(
        study.evokeds, inv, "roi_lasso", labels=labels, l1_ratio=0.9
    )
    smooth = mgi.apply_group_inverse(study.evokeds, inv, "roi_lasso", labels=labels)
    for stc, other, true in zip(stcs, smooth, study.true_stcs, strict=True):
        on_target = [rms(x)[rms(true) > 0].sum() / rms(x).sum() for x in (stc, other)]
        assert on_target[0] > max(0.5, 1.5 * on_target[1])
        assert not rms(stc)[rows(labels[0])].all()


def test_noise_gives_nothing(study, inv, labels):
    rng, noise = np.random.default_rng(0), []
    for evoked, cov in zip(study.evokeds, study.noise_covs, strict=True):
        noise.append(evoked.copy())
        noise[-1].data[:] = 0
        mne.simulation.add_noise(noise[-1], cov, random_state=rng.integers(1000))
        noise[-1].nave = 1
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        mgi.apply_group_inverse(noise, inv, "roi_lasso", labels=labels)


def test_windows_with_few_numbers_are_not_silenced(opm_heads):
    study = mgi.simulation.simulate_study(
        opm_heads, n_sources=2, n_times=2, snr=3, random_state=0
    )
    evokeds = [evoked.pick(range(20)) for evoked in study.evokeds]
    inv = mgi.make_group_inverse(evokeds, study.forwards, study.noise_covs, study.src)
    slices = [
        mne.Label(np.sort(vertices), hemi=hemi)
        for hemi, space in zip(("lh", "rh"), study.src, strict=True)
        for vertices in np.array_split(space["rr"][space["vertno"], 1].argsort(), 20)
    ]
    windows = [(time - 0.0005, time + 0.0005) for time in evokeds[0].times]
    result = mgi.fit_group_inverse(
        evokeds, inv, "roi_lasso", labels=slices, window=windows
    )
    assert np.median(result.explained_variance) > 0.2


def test_zero_data(study, inv, labels):
    zeros = [mne.EvokedArray(np.zeros((204, 2)), info) for info in study.infos]
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        result = mgi.fit_group_inverse(zeros, inv, "roi_lasso", labels=labels)
    assert not np.any(result.label_time_courses)


def test_bad_labels(study, inv, labels):
    nowhere = mne.Label([9999], hemi="lh")
    for given, error, message in [
        (None, ValueError, "needs labels"),
        (labels[0], TypeError, "a list of Labels"),
        ([labels] * 3, ValueError, "3 items for 4 subjects"),
        ([labels] * 3 + [labels[1:]], ValueError, "Subject 3.*same regions"),
        ([*labels, nowhere], ValueError, r"positions \[6\]"),
        ([[labels[0]]] * 3 + [[nowhere]], ValueError, "Subject 3.*no source"),
        ([mne.Label([0], hemi="lh", subject="bert")], ValueError, "Label.morph"),
    ]:
        with pytest.raises(error, match=message):
            mgi.apply_group_inverse(study.evokeds, inv, "roi_lasso", labels=given)
