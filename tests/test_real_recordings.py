"""Files as MNE's own pipelines wrote them."""

import re
import shutil

import mne
import numpy as np
import pytest
from helpers import (
    REAL_DATA,
    as_saved,
    meg_forward,
    needs_real_data,
    rms,
    simulate_dipole,
)
from numpy.testing import assert_allclose

import mne_group_inverse as mgi

pytestmark = needs_real_data("sample_meg", "other_meg", "subjects", "words_eeg")


def sphere_forward(info, origin=(0, 0, 0.04)):
    sphere = mne.make_sphere_model(origin, head_radius=0.09)
    src = mne.setup_volume_source_space(pos=12.0, sphere=sphere, exclude=25)
    return mne.make_forward_solution(info, None, src, sphere, eeg=False)


def test_each_ear_drives_the_opposite_hemisphere():
    folder = REAL_DATA / "sample_meg"
    evokeds = mne.read_evokeds(folder / "test-ave.fif.gz", [0, 1], baseline=(None, 0))
    for evoked in evokeds:
        evoked.info["bads"].append("MEG 2443")
        # The covariance's band. With only three trials, the left ear's ipsilateral
        # source is the stronger one after 90 ms, for mne.fit_dipole too.
        evoked.filter(None, 40).crop(0.07, 0.09)
    src = mne.read_source_spaces(folder / "small-src.fif.gz")
    for space in src:
        space["rr"] = space["rr"] * 1000
    surfaces = mne.read_bem_surfaces(folder / "sample-1280-1280-1280-bem.fif")
    surfaces[-1]["tris"] = surfaces[-1]["tris"].astype(int)
    info, bem = evokeds[0].info, mne.make_bem_solution(surfaces[-1:])
    trans = folder / "sample_audvis_trunc-trans.fif"
    forward = mne.make_forward_solution(info, trans, src, bem, eeg=False)
    inv = mgi.make_group_inverse(info, forward, folder / "sample_audvis-cov.fif")
    stcs = [mgi.apply_group_inverse([evoked], inv, "mwe")[0] for evoked in evokeds]
    left_ear, right_ear = (forward["source_rr"][rms(stc).argmax()] for stc in stcs)
    assert right_ear[0] < -0.02
    assert np.linalg.norm(left_ear - [0.052, 0.016, 0.070]) < 0.02  # a dipole fit


@pytest.mark.parametrize("with_eeg", [False, True])
def test_meg_without_an_mri(with_eeg):
    folder = REAL_DATA / "sample_meg"
    evoked = mne.read_evokeds(folder / "test-ave.fif.gz", 0, baseline=(None, 0))
    evoked.info["bads"].append("MEG 2443")
    evoked.filter(None, 40).crop(0.07, 0.09).pick(["meg", "eeg"] if with_eeg else "meg")
    forward = mgi.make_template_forward(evoked, spacing="ico3")
    inv = mgi.make_group_inverse(evoked, forward, folder / "sample_audvis-cov.fif")
    assert ("eeg" in inv.ranks[0]) == with_eeg
    (stc,) = mgi.apply_group_inverse([evoked], inv, "mwe")
    peak = forward["source_rr"][rms(stc).argmax()]
    assert np.linalg.norm(peak - [0.052, 0.016, 0.070]) < 0.015  # a dipole fit


@pytest.mark.parametrize("rank", [None, "info"])
def test_maxwell_filtered(rank):
    raw = mne.io.read_raw_fif(REAL_DATA / "other_meg/sample_audvis_trunc_raw_sss.fif")
    raw.pick("meg").load_data()
    cov = mne.Covariance(np.cov(raw.get_data()), raw.ch_names, [], [], raw.n_times)
    forward = sphere_forward(raw.info)
    row = int(forward["source_rr"][:, 0].argmax())
    field = forward["sol"]["data"][:, [3 * row + 1]] * 50e-9
    noise = raw.get_data(stop=5) - raw.get_data().mean(axis=1, keepdims=True)
    evoked = mne.EvokedArray(field + noise / 10, raw.info, nave=100)
    inv = mgi.make_group_inverse(raw.info, forward, cov, rank=rank)
    sensors = as_saved(inv)["models"][0]["sensors"]
    vectors = np.vstack([sensors["projections"], sensors["noise_projections"]])
    n_projections = np.linalg.matrix_rank(vectors) if len(vectors) else 0
    assert 69 - n_projections <= inv.ranks[0]["meg"] <= 69
    (stc,) = mgi.apply_group_inverse([evoked], inv, "mwe")
    assert rms(stc).argmax() == row
    assert_allclose(rms(stc).sum(), 50e-9, rtol=0.3)


@pytest.mark.parametrize("kind", ["ad hoc", "regularised"])
def test_maxwell_filtered_with_a_full_rank_covariance(kind):
    raw = mne.io.read_raw_fif(REAL_DATA / "other_meg/sample_audvis_trunc_raw_sss.fif")
    raw.pick("meg").load_data()
    cov = mne.Covariance(np.cov(raw.get_data()), raw.ch_names, [], [], raw.n_times)
    cov = mne.cov.regularize(cov, raw.info, rank="full")
    cov = mne.make_ad_hoc_cov(raw.info) if kind == "ad hoc" else cov
    forward = sphere_forward(raw.info)
    row = int(forward["source_rr"][:, 0].argmax())
    # The field as filtering leaves it: in the span of the recording.
    scale = np.where(np.array(raw.get_channel_types()) == "mag", 100, 1)[:, None]
    span = np.linalg.svd(scale * raw.get_data(), full_matrices=False)[0][:, :69]
    field = span @ span.T @ (scale * forward["sol"]["data"][:, [3 * row + 1]]) / scale
    noise = raw.get_data(stop=5) - raw.get_data().mean(axis=1, keepdims=True)
    evoked = mne.EvokedArray(50e-9 * field + noise / 10, raw.info, nave=100)
    inv = mgi.make_group_inverse(raw.info, forward, cov)
    assert inv.ranks == [{"meg": 69}]
    (stc,) = mgi.apply_group_inverse([evoked], inv, "mwe")
    assert rms(stc).argmax() == row
    assert_allclose(rms(stc).sum(), 50e-9, rtol=0.3)


def test_a_drifting_electrode_is_found():
    study = mgi.datasets.load_words_eeg(REAL_DATA, spacing="ico2", download=False)
    # It drifts in the baseline too, so a covariance from there describes it.
    with mne.utils.catch_logging() as log:
        covs = mgi.compute_baseline_covariances(study.evokeds, verbose=True)
    (line,) = re.findall(r"Subject .*", log.getvalue())
    assert re.match(r"Subject 0: noisy channels .*\bOz\b", line)
    inv = mgi.make_group_inverse(study.infos, study.forward, covs)
    mgi.apply_group_inverse(study.evokeds, inv, "dipole_scan")
    inv = mgi.make_group_inverse(study.infos, study.forward, [covs[1], *covs[1:]])
    with pytest.warns(
        RuntimeWarning, match=r"Subject 0: .*noisier.*: FT7, Oz\."
    ) as record:
        mgi.apply_group_inverse(study.evokeds, inv, "dipole_scan")
    assert len(record) == 1


def test_ctf_with_reference_channels():
    raw = mne.io.read_raw_fif(
        REAL_DATA / "other_meg/somMDYO-18av.ds_raw.fif", preload=True
    )
    assert raw.compensation_grade == 3
    average = raw.get_data(stop=310)  # the variance follows it
    evoked = mne.EvokedArray(average, raw.info, tmin=-0.05).apply_baseline()
    forward = sphere_forward(raw.info)
    deviation = evoked.copy().pick("mag", exclude="bads").crop(None, 0).data.std()
    cov = mne.make_ad_hoc_cov(raw.info, std={"mag": deviation})
    inv = mgi.make_group_inverse(raw.info, forward, cov)
    assert inv.ranks == [
        {"meg": len(mne.pick_types(raw.info, meg=True, ref_meg=False))}
    ]
    _, latency = evoked.get_peak("mag")
    peak = evoked.copy().crop(latency, latency)
    result = mgi.fit_group_inverse([peak], inv, "mwe")
    sphere = mne.make_sphere_model((0, 0, 0.04), head_radius=0.09)
    dipole, _ = mne.fit_dipole(peak, cov, sphere)
    # One dipole explains only two thirds. It stands for several sources of about one
    # strength, so compare it with their centre.
    sizes = rms(result.stcs[0])
    strong = sizes > sizes.max() / 2
    offsets = forward["source_rr"][strong] - dipole.pos[0]
    assert np.linalg.norm(np.average(offsets, 0, sizes[strong])) < 0.03
    assert np.linalg.norm(offsets, axis=1).min() < 0.012
    assert result.explained_variance[0] > 0.8

    raw.apply_gradient_compensation(0)
    uncompensated = mne.EvokedArray(raw.get_data(stop=1), raw.info)
    with pytest.raises(ValueError, match="grade 0, and the operator 3"):
        mgi.apply_group_inverse([uncompensated], inv, "mwe")
    with pytest.raises(ValueError, match="grade 0, and the forward 3"):
        mgi.make_group_inverse(uncompensated.info, forward, cov)


def test_full_resolution_subject(study, anatomy, tmp_path):
    shutil.copytree(anatomy[0] / "fsaverage5", tmp_path / "fsaverage5")
    (tmp_path / "sample_ecog").symlink_to(REAL_DATA / "subjects/sample_ecog")
    src = mne.morph_source_spaces(study.src, "sample_ecog", subjects_dir=tmp_path)
    forward = meg_forward(study.infos[0], src)
    row = int(forward["source_rr"][:, 2].argmax())
    evoked, cov = simulate_dipole(study.infos[0], forward, row)
    for subjects_dir in (tmp_path, None):
        inv = mgi.make_group_inverse(
            evoked.info, forward, cov, study.src, loose=0, subjects_dir=subjects_dir
        )
        ramp = mne.SourceEstimate(
            np.arange(1284.0), [s["vertno"] for s in src], 0, 1, "sample_ecog"
        )
        (aligned,) = mgi.morph_to_template([ramp], inv)
        if subjects_dir:
            expected = ramp.to_original_src(study.src, subjects_dir=tmp_path).data
        assert_allclose(aligned.data, expected)

    # Without a template, distances are traced on the subject's own fine mesh.
    inv = mgi.make_group_inverse(evoked.info, forward, cov, loose=0)
    (stc,) = mgi.apply_group_inverse([evoked], inv, "mwe")
    assert stc.subject == "sample_ecog" and rms(stc).argmax() == row
