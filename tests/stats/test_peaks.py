import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
import pytest
from helpers import meg_forward
from scipy.spatial.distance import cdist
from scipy.stats import chi2

import mne_group_inverse as mgi
from mne_group_inverse.stats import find_peaks

MNI = ["mni_x", "mni_y", "mni_z"]
LEFT, RIGHT = 4, 162 + 8
# These tables are of estimates alone; test_reliability.py has those of results.
pytestmark = pytest.mark.filterwarnings("ignore:The rows are untested")


def bump(sample):
    return 1e-8 * np.exp(-0.5 * ((np.arange(45) - sample) / 2) ** 2)


@pytest.fixture
def data():
    """At LEFT, three responses, of alternate signs; at RIGHT, one of nine subjects."""
    data = np.zeros((12, 324, 45))
    data[:, LEFT] = 2 * bump(15) - 0.5 * bump(24) - bump(35)
    data[:9, RIGHT] = bump(15)
    data[0, RIGHT] = 3 * bump(16)
    data[11, 6] = 9 * bump(25)  # one subject's own
    return data


def test_a_case_worked_by_hand(data, wrap, twelve, points):
    table = find_peaks(wrap(data), twelve)
    np.testing.assert_allclose(table.time, [0.1, 0.1, 0.19, 0.3], atol=1e-9)
    places = 1e3 * points[[LEFT, RIGHT, LEFT, LEFT]]
    np.testing.assert_allclose(table[MNI], places, atol=1e-3)
    amplitudes = [2e-8, 11e-8 / 12, 5e-9, 1e-8]
    np.testing.assert_allclose(table.amplitude, amplitudes, rtol=1e-3)
    # 10% of 50 mm, and 3, 4 and 6 mm, for one template MEG forward; 14 mm each.
    squares = 25 + 9 + 16 + 36 + 196 / np.array([12, 9, 12, 12])
    np.testing.assert_allclose(table.radius_mm, np.sqrt(squares))
    np.testing.assert_allclose(
        table.loc[0, ["tmin", "tmax"]].astype(float), [0.08, 0.12]
    )
    assert table.n_subjects.tolist() == [12, 9, 12, 12] and "region" not in table
    assert len(find_peaks(wrap(data), twelve, min_subjects=1)) == 5
    figure = mgi.viz.plot_peaks(table, show=False)
    circles = [
        patch for ax in figure.axes for patch in ax.patches if hasattr(patch, "radius")
    ]
    assert sorted(c.radius for c in circles) == sorted(3 * table.radius_mm.tolist())
    plt.close(figure)


def test_each_subject(data, wrap, twelve):
    stcs = [{"loud": a, "soft": b} for a, b in wrap(np.stack([data, data / 2], axis=1))]
    table = find_peaks(stcs, twelve, by_subject=True)
    assert len(table) == 4 * 12 * 2
    own = table.query("peak == 1 and condition == 'soft'")
    np.testing.assert_allclose(own.amplitude, [1.5e-8] + [0.5e-8] * 8 + [0] * 3, 1e-6)
    np.testing.assert_allclose(own.time[own.present].astype(float), [0.11] + [0.1] * 8)
    assert own.mni_x.isna().tolist() == [False] * 9 + [True] * 3
    assert find_peaks(stcs, twelve, condition="soft").amplitude[0] == pytest.approx(
        1e-8, 1e-3
    )


def test_scatter_widens_the_radius(data, wrap, twelve, points):
    before = find_peaks(wrap(data), twelve).radius_mm[0]
    gaps = cdist(points[[LEFT]], points)[0]
    neighbor = np.abs(gaps - 0.016).argmin()
    data[::2, neighbor], data[::2, LEFT] = data[::2, LEFT], 0
    after = find_peaks(wrap(data), twelve).radius_mm[0]
    # The map's width beyond 6 mm, at 95%, as a joint solve shrinks it 1.5 times.
    spread = (1e3 * gaps[neighbor] / 2) ** 2 - 6**2
    assert spread > 0
    expected = 1.5**2 * chi2.ppf(0.95, 3) / 3 * spread / 12
    # The row's centre also lies a tenth of a mm from its place.
    assert 0 <= after**2 - before**2 - expected < chi2.ppf(0.95, 3) / 3 * 0.1**2


def test_other_times_and_other_units(data, wrap, twelve):
    stcs = wrap(data)
    stcs[3] = stcs[3].crop(0).resample(200)
    stcs[11] *= 1e6
    table = find_peaks(stcs, twelve, threshold=0.05)
    np.testing.assert_allclose(table.time[:2], 0.1, atol=1e-9)
    stcs[3].tmin = 5
    with pytest.raises(ValueError, match="no stretch of time in common"):
        find_peaks(stcs, twelve)


def test_nothing_to_find(wrap, twelve):
    noise = np.abs(np.random.default_rng(0).normal(size=(12, 324, 45)))
    for data in (noise, 0 * noise):
        table = find_peaks(wrap(data), twelve)
        assert table.empty and {"time", *MNI, "radius_mm"} < {*table}
    assert find_peaks(wrap(noise), twelve, by_subject=True).empty
    plt.close(mgi.viz.plot_peaks(table, show=False))


def test_a_realistic_study(epochs_study, epochs_inv):
    stcs = mgi.apply_group_inverse(epochs_study.evokeds, epochs_inv, "champagne")
    table = find_peaks(stcs, epochs_inv)
    gaps = cdist(table[MNI], 1e3 * epochs_study.positions.mean(axis=0))
    assert sorted(gaps.argmin(axis=1)) == list(range(len(epochs_study.latencies)))
    assert (gaps.min(axis=1) < table.radius_mm).all() and table.radius_mm.max() < 20
    np.testing.assert_allclose(
        table.time, epochs_study.latencies[gaps.argmin(1)], atol=0.02
    )


def test_one_row_for_a_plateau_and_one_number_for_a_place(data, wrap, twelve):
    assert find_peaks(wrap(data), twelve).source.tolist() == [0, 1, 0, 0]
    plateau = np.zeros((12, 324, 45))
    plateau[:, LEFT, 10:40] = 1e-8 * (1 + 0.05 * np.sin(np.arange(30)))
    table = find_peaks(wrap(plateau), twelve)
    np.testing.assert_allclose(table[["tmin", "tmax"]], [[0.05, 0.34]])


def test_no_row_on_the_medial_wall(wrap, twelve, points, tmp_path):
    thalamus = np.linalg.norm(points - [-0.003, -0.015, 0.003], axis=1).argmin()
    data = np.zeros((12, 324, 45))
    data[:, [LEFT, thalamus]] = bump(15)
    table = find_peaks(wrap(data), twelve)
    np.testing.assert_allclose(table[MNI], 1e3 * points[[LEFT]], atol=1e-3)
    (folder := tmp_path / "fsaverage" / "label").mkdir(parents=True)
    regions, colors = (
        1 * (np.arange(10242) == LEFT),
        np.array([[1, 2, 3, 0], [4, 5, 6, 0]]),
    )
    for hemi in ("lh", "rh"):
        nibabel.freesurfer.write_annot(
            folder / f"{hemi}.aparc.annot", regions, colors, ["unknown", "spot"]
        )
    table = find_peaks(wrap(data), twelve, subjects_dir=tmp_path)
    assert table.regions.tolist() == ["spot-lh 100%"]
    data[:, RIGHT] = bump(30)  # which this atlas has on no cortex
    with_atlas, without = (
        find_peaks(wrap(data), twelve, subjects_dir=own) for own in (tmp_path, None)
    )
    assert len(without) == 2 and with_atlas[without.columns].equals(without)


def test_atlas(data, wrap, twelve, tmp_path):
    (folder := tmp_path / "fsaverage" / "label").mkdir(parents=True)
    colors = np.array([[1, 2, 3, 0], [4, 5, 6, 0]])
    for hemi in ("lh", "rh"):
        regions = 1 * (np.arange(10242) == LEFT)
        nibabel.freesurfer.write_annot(
            folder / f"{hemi}.aparc.annot", regions, colors, ["rest", "spot"]
        )
    table = find_peaks(wrap(data), twelve, subjects_dir=tmp_path)
    assert table.region.tolist() == ["spot-lh", "rest-rh", "spot-lh", "spot-lh"]
    assert table.regions[1] == "rest-rh 100%" and table.regions[0].startswith("spot-lh")
    with pytest.raises(FileNotFoundError, match="HCPMMP1"):
        find_peaks(wrap(data), twelve, subjects_dir=tmp_path, parc="HCPMMP1")


def test_another_template(tmp_path, opm_heads):
    positions = np.array([[-0.024, -0.02, -0.01], [0.03, 0.01, 0.02]])
    src = mne.setup_volume_source_space(pos={"rr": positions, "nn": np.eye(3)[:2]})
    src[0]["subject_his_id"], info = "own", opm_heads.infos[0]
    inv = mgi.make_group_inverse(info, meg_forward(info, src), None, src)
    stc = mne.VolSourceEstimate(np.array([bump(15), bump(30)]), [[0, 1]], -0.05, 0.01)
    with pytest.raises(ValueError, match="talairach"):
        find_peaks([stc], inv, subjects_dir=tmp_path)
    (folder := tmp_path / "own" / "mri" / "transforms").mkdir(parents=True)
    (folder / "talairach.xfm").write_text(
        "MNI Transform File\nLinear_Transform =\n1.1 0 0 2\n0 1 0 -3\n0 0 1 0;\n"
    )
    affine = np.array([[-2, 0, 0, 40], [0, 0, 2, -40], [0, -2, 0, 40], [0, 0, 0, 1.0]])
    codes = np.zeros((40, 40, 40), np.int32)
    codes[32, 25, 10] = 17
    for name in ("orig.mgz", "aparc+aseg.mgz"):
        nibabel.MGHImage(codes, affine).to_filename(folder.parent / name)
    table = find_peaks([stc], inv, subjects_dir=tmp_path)
    np.testing.assert_allclose(table.loc[0, MNI].tolist(), [-24.4, -23, -10], atol=1e-4)
    assert table.region.tolist() == ["Left-Hippocampus", "Unknown"]
