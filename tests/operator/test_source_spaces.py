import copy

import mne
import nibabel
import numpy as np
import pytest
from helpers import (
    QUICK,
    amplitude_near,
    as_saved,
    assert_same,
    make_inv,
    meg_forward,
    read_surface,
    recovered,
    rms,
    simulate_dipole,
    template_positions,
)
from mne.minimum_norm import apply_inverse, make_inverse_operator
from numpy.testing import assert_allclose, assert_array_equal

import mne_group_inverse as mgi


def restrict(forward, kept):
    """Keep the sources of a mask."""
    vertices = [space["vertno"] for space in forward["src"]]
    masks = np.split(kept, [len(vertices[0])])
    labels = [
        mne.Label(own[mask], hemi=hemi)
        for own, mask, hemi in zip(vertices, masks, ("lh", "rh"), strict=True)
    ]
    return mne.forward.restrict_forward_to_label(forward, labels)


@pytest.fixture(scope="module")
def morphed(study, anatomy):
    """The forwards of ``study``, on morphed source spaces with other vertex numbers."""
    return [
        meg_forward(
            info, mne.morph_source_spaces(study.src, f"own{k}", subjects_dir=anatomy[0])
        )
        for k, info in enumerate(study.infos)
    ]


@pytest.fixture(scope="module")
def own(study, anatomy):
    """Forwards of the same heads, on each subject's own source space."""
    options = {"subjects_dir": anatomy[0], "add_dist": False}
    spacings = ["oct5", "ico3", "oct5", "oct5"]
    return [
        meg_forward(info, mne.setup_source_space(f"own{k}", spacings[k], **options))
        for k, info in enumerate(study.infos)
    ]


@pytest.mark.parametrize("with_directory", [True, False])
def test_morphed_spaces_are_aligned(
    study, inv, quick_stcs, anatomy, morphed, with_directory
):
    other = make_inv(
        study, forwards=morphed, subjects_dir=anatomy[0] if with_directory else None
    )
    stcs = mgi.apply_group_inverse(study.evokeds, other, **QUICK)
    aligned = mgi.morph_to_template(stcs, other)
    assert_same(aligned, mgi.morph_to_template(quick_stcs, inv))
    by_mne = stcs[0].to_original_src(study.src, subjects_dir=anatomy[0])
    assert_same(aligned[:1], [by_mne], 1e-12)


def test_a_dropped_vertex_stays_available_to_the_others(study, anatomy, morphed):
    row = int(rms(study.true_stcs[0]).argmax())
    gaps = np.linalg.norm(
        morphed[1]["source_rr"] - study.forwards[1]["source_rr"][row], axis=1
    )
    forwards = [morphed[0], restrict(morphed[1], gaps > 1e-6), *morphed[2:]]
    inv = make_inv(study, forwards=forwards, subjects_dir=anatomy[0])
    for method in ("mwe", "MNE"):
        stcs = mgi.apply_group_inverse(study.evokeds, inv, method)
        assert len(stcs[1].data) == len(stcs[0].data) - 1
        aligned = mgi.morph_to_template(stcs, inv)
        assert rms(aligned[0])[row] > 0.5 * rms(aligned[0]).max()
        assert rms(aligned[1])[row] == 0


def test_own_source_spaces(study, anatomy, own):
    subjects_dir, orders = anatomy
    inv = make_inv(study, forwards=own, subjects_dir=subjects_dir, loose=0.2)
    # A source's true place on the template is its number before the renumbering.
    sphere = read_surface("sphere", "lh")[0]
    for lead, forward, order in zip(
        as_saved(inv)["lead_fields"], own, orders, strict=True
    ):
        places = sphere[np.argsort(order[0])[forward["src"][0]["vertno"]]]
        gaps = np.linalg.norm(places[:, None] - sphere[study.src[0]["vertno"]], axis=2)
        anchors = lead["anchors"][: len(places)]
        assert_allclose(
            gaps[np.arange(len(places)), anchors], gaps.min(axis=1), atol=0.02
        )

    stcs = mgi.apply_group_inverse(study.evokeds, inv, "mwe")
    aligned = mgi.morph_to_template(stcs, inv)
    for index, (stc, forward) in enumerate(zip(stcs, own, strict=True)):
        assert stc.subject == f"own{index}"
        assert_array_equal(stc.vertices[1], forward["src"][1]["vertno"])
        assert_allclose(aligned[index].data.sum(), stc.data.sum())
        rows = np.flatnonzero(rms(study.true_stcs[index]))
        positions = study.forwards[index]["source_rr"][rows]
        near = [amplitude_near(stc, forward, position) for position in positions]
        assert sum(near) > 0.6 * rms(stc).sum()

    # A distributed estimate is interpolated instead, with no holes or piles.
    flat = [mne.SourceEstimate(np.ones(stc.shape), stc.vertices, 0, 1) for stc in stcs]
    for stc in mgi.morph_to_template(flat, inv):
        assert_allclose(stc.data, 1)


def test_forwards_that_cannot_be_related(study, anatomy, own, morphed, tmp_path):
    with pytest.raises(ValueError, match=r"Subject 1 \(own1\).*Pass the template"):
        make_inv(study, forwards=morphed, src=None)
    # Its triangles pair up with the template's, but it was not morphed from it.
    with pytest.raises(
        ValueError, match=r"Subject 1 \(own1\).*subjects_dir is not set"
    ):
        make_inv(study, forwards=[morphed[0], own[1], *morphed[2:]])
    with pytest.raises(ValueError, match=r"Subject 0 \(own0\).*sphere.reg is missing"):
        make_inv(study, forwards=own, subjects_dir=tmp_path)
    with pytest.raises(ValueError, match=r"Subject 0.*same kind"):
        make_inv(study, src=mne.setup_volume_source_space(pos=30.0))
    left_only = restrict(study.forwards[0], np.arange(1284) < 642)["src"]
    with pytest.raises(ValueError, match="far from every source of src"):
        make_inv(study, src=left_only)
    impostor = study.src.copy()
    impostor[0]["np"] += 1
    with pytest.raises(ValueError, match=r"has 10242 vertices.*Check src"):
        make_inv(study, forwards=own, src=impostor, subjects_dir=anatomy[0])


def test_one_forward_for_all_is_held_once(study):
    infos = [study.infos[0].copy() for _ in range(3)]
    infos[1]["bads"] = infos[1].ch_names[:2]
    inv = mgi.make_group_inverse(
        [*infos, infos[0]], study.forwards[0], study.noise_covs[0], loose=0
    )
    saved = as_saved(inv)
    assert len(saved["lead_fields"]) == 1
    assert saved["model_of_subject"][0] == saved["model_of_subject"][3]
    for stc in mgi.apply_group_inverse([study.evokeds[0]] * 4, inv, "mwe"):
        assert_allclose(
            recovered(stc, study.true_stcs[0], study.forwards[0]), 1, atol=0.2
        )


def test_scaled_copies_need_no_template(study):
    forwards, evokeds, covs = [], [], []
    for index, scale in enumerate([(0.9, 0.95, 1.0), (1.05, 1.0, 0.92)]):
        src = study.src.copy()
        for space in src:
            space.update(rr=space["rr"] * scale, subject_his_id=f"scaled{index}")
        forwards.append(meg_forward(study.infos[index], src))
        evoked, cov = simulate_dipole(study.infos[index], forwards[-1], 30)
        evokeds.append(evoked)
        covs.append(cov)
    inv = mgi.make_group_inverse(study.infos[:2], forwards, covs, loose=0)
    result = mgi.fit_group_inverse(evokeds, inv, "mwe")
    assert [rms(stc).argmax() for stc in (*result.stcs, result.group_stc)] == [30] * 3


@pytest.mark.parametrize("method", ["mwe", "dSPM"])
def test_restricted_and_fixed_forwards(study, method):
    row = int(rms(study.true_stcs[0]).argmax())
    in_hemisphere = (np.arange(1284) < 642) == (row < 642)
    pairs = [
        simulate_dipole(*pair, row)
        for pair in zip(study.infos, study.forwards, strict=True)
    ]
    evokeds, covs = zip(*pairs, strict=True)
    near = (
        np.linalg.norm(
            study.forwards[0]["source_rr"] - study.forwards[0]["source_rr"][row], axis=1
        )
        < 0.04
    )
    forwards = [
        restrict(study.forwards[0], in_hemisphere),
        restrict(study.forwards[1], near),
        mne.convert_forward_solution(study.forwards[2], force_fixed=True),
        study.forwards[3],
    ]
    inv = make_inv(study, forwards=forwards, noise_covs=covs, loose="auto")
    stcs = mgi.apply_group_inverse(evokeds, inv, method)
    assert [len(stc.data) for stc in stcs] == [
        forward["nsource"] for forward in forwards
    ]
    for stc in mgi.morph_to_template(stcs, inv):
        assert stc.data[row].mean() > (
            18e-9 if method == "mwe" else 0.5 * stc.data.max()
        )
    with pytest.raises(ValueError, match=r"Subject 2.*loose=0"):
        make_inv(study, forwards=forwards, loose=0.2)


@pytest.mark.parametrize("method", ["mwe", "MNE"])
def test_exclude(study, method):
    label = mne.Label(np.arange(300), hemi="lh") + mne.Label(np.arange(100), hemi="rh")
    inv = make_inv(study, exclude=[label])
    result = mgi.fit_group_inverse(study.evokeds, inv, method)
    excluded = np.r_[:300, 642:742]
    for stc in (*result.stcs, result.group_stc):
        assert len(stc.data) == 1284 and not stc.data[excluded].any()
    kept = ~np.isin(np.arange(1284), excluded)
    smaller = make_inv(
        study, forwards=[restrict(f, kept) for f in study.forwards], src=None
    )
    if method == "MNE":
        expected = mgi.apply_group_inverse(study.evokeds, smaller, method)[0].data
        assert_allclose(result.stcs[0].data[kept], expected, atol=1e-6 * expected.max())
    with pytest.raises(ValueError, match="label of 'bert'"):
        make_inv(study, exclude=mne.Label([0], hemi="lh", subject="bert"))


def volume(subject, shift=(0, 0, 0), pos=14.0):
    src = mne.setup_volume_source_space(
        pos=pos, sphere=(0, -0.02, 0.01, 0.065), exclude=20
    )
    src[0].update(type="vol", subject_his_id=subject, rr=src[0]["rr"] + shift)
    return src


def write_talairach(subjects_dir, subject, shift):
    """Say that the subject's MRI is MNI space, shifted."""
    folder = subjects_dir / subject / "mri"
    (folder / "transforms").mkdir(parents=True)
    affine = np.array([[-1.0, 0, 0, 1], [0, 0, 1, -1], [0, -1, 0, 1], [0, 0, 0, 1]])
    nibabel.MGHImage(np.zeros((2, 2, 2), np.uint8), affine).to_filename(
        folder / "T1.mgz"
    )
    rows = [" ".join(map(str, row)) for row in np.c_[np.eye(3), -1e3 * np.array(shift)]]
    text = "MNI Transform File\nLinear_Transform =\n" + "\n".join(rows) + ";\n"
    (folder / "transforms" / "talairach.xfm").write_text(text)


def solve_dipoles(study, forwards, rows, **options):
    pairs = [
        simulate_dipole(info, forward, row, np.array([0.0, 1, 0]))
        for info, forward, row in zip(study.infos, forwards, rows, strict=False)
    ]
    evokeds, covs = zip(*pairs, strict=True)
    inv = mgi.make_group_inverse([e.info for e in evokeds], forwards, covs, **options)
    result = mgi.fit_group_inverse(evokeds, inv, "mwe", pick_ori="vector")
    for index, (stc, forward) in enumerate(zip(result.stcs, forwards, strict=True)):
        assert rms(stc).argmax() == rows[index]
        assert_allclose(stc.data[rows[index], 1], 20e-9, rtol=0.35)
        predicted = forward["sol"]["data"] @ stc.data.reshape(-1, 3)
        total = predicted + result.residuals[index].data
        assert_allclose(total, evokeds[index].data, atol=1e-6 * np.abs(total).max())
    return evokeds, covs, inv, result


@pytest.mark.parametrize("kind", ["volume", "mixed"])
def test_volume_and_mixed_spaces(study, kind):
    src = (
        volume("fsaverage5")
        if kind == "volume"
        else study.src + volume("fsaverage5", pos=25.0)
    )
    forwards = [meg_forward(info, src) for info in study.infos[:2]]
    row = int(forwards[0]["source_rr"][:1284, 0].argmax())
    loose = "auto" if kind == "volume" else {"surface": 0.9, "volume": 1}
    evokeds, covs, inv, result = solve_dipoles(study, forwards, [row, row], loose=loose)
    operator = make_inverse_operator(evokeds[0].info, forwards[0], covs[0], loose=loose)
    for pick_ori in (None, "vector"):
        expected = apply_inverse(evokeds[0], operator, method="dSPM", pick_ori=pick_ori)
        stc = mgi.apply_group_inverse(evokeds, inv, "dSPM", pick_ori=pick_ori)[0]
        assert type(stc) is type(expected)
        assert_same([stc], [expected], 1e-5)
    assert type(result.stcs[0]) is type(expected)
    barycenter = mgi.average_source_estimates(result.stcs, inv, "wasserstein")
    assert rms(barycenter).argmax() == rms(result.group_stc).argmax() == row
    learned = mgi.fit_group_inverse(evokeds, inv, "champagne", pick_ori="vector")
    assert type(learned.posterior_std[0]) is type(expected)
    assert rms(learned.stcs[0]).argmax() == rms(learned.group_stc).argmax() == row
    with pytest.raises(ValueError, match="no normal"):
        mgi.apply_group_inverse(evokeds, inv, "mwe", pick_ori="normal")
    with pytest.raises(ValueError, match="no normal"):
        mgi.make_group_inverse(evokeds[0].info, forwards[0], covs[0], loose=0)


def test_volumes_are_related_through_mni(study, tmp_path):
    shifts = {"mni": (0, 0, 0), "front": (0, 0.015, 0), "back": (0, -0.015, 0.002)}
    for subject, shift in shifts.items():
        write_talairach(tmp_path, subject, shift)
    forwards = [
        meg_forward(info, volume(subject, shifts[subject]))
        for info, subject in zip(study.infos, ("front", "back"), strict=False)
    ]
    row = int(forwards[0]["source_rr"][:, 0].argmax())
    with pytest.raises(ValueError, match=r"Subject 0 \(front\).*MNI"):
        solve_dipoles(study, forwards, [row, row], src=volume("mni"))
    *_, inv, result = solve_dipoles(
        study, forwards, [row, row], src=volume("mni"), subjects_dir=tmp_path
    )
    assert [rms(stc).argmax() for stc in mgi.morph_to_template(result.stcs, inv)] == [
        row
    ] * 2


def test_volumes_that_share_a_grid_by_chance(study, tmp_path):
    write_talairach(tmp_path, "mni", (0, 0, 0))
    write_talairach(tmp_path, "front", (0, 0.014, 0))
    forward, src = meg_forward(study.infos[0], volume("front")), volume("mni")
    inv = mgi.make_group_inverse(
        study.infos[0], forward, None, src, subjects_dir=tmp_path
    )
    points = src[0]["rr"][forward["src"][0]["vertno"]]
    moves = template_positions(inv)[as_saved(inv)["lead_fields"][0]["anchors"]] - points
    assert_allclose(np.median(moves, axis=0), [0, -0.014, 0], atol=1e-6)


def test_a_vertex_that_appears_twice_is_refused(study):
    forward = copy.deepcopy(study.forwards[0])
    forward["src"][0]["vertno"][1] = forward["src"][0]["vertno"][0]
    with pytest.raises(ValueError, match="too coarse"):
        make_inv(study, forwards=[forward, *study.forwards[1:]])
