"""Waveforms of known dipoles."""

import copy
import dataclasses

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import make_inv, normal_gain, with_rate
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import mne_group_inverse as mgi

TIMES = np.arange(-10, 50) / 200
PLACES = np.array([[-55, -25, 10], [50, -20, 30], [-20, -85, 20]])
MNI = ["mni_x", "mni_y", "mni_z"]


def bump(latency):
    return 4e-8 * np.exp(-0.5 * ((TIMES - latency) / 0.02) ** 2)


#: (condition, source, time). The first source is larger and later in one condition.
TRUE = np.array(
    [
        [1.5 * bump(0.115), bump(0.12), 2 * bump(0.08)],
        [bump(0.1), bump(0.12), 2 * bump(0.08)],
    ]
)


def record(gains, info):
    """Give the subjects alternate signs, and their conditions in alternate orders."""
    rng, evokeds = np.random.default_rng(0), {}
    info = with_rate(info, 200)
    for index, gain in enumerate(gains):
        data = (-1) ** index * gain @ TRUE
        data += rng.normal(0, 1e-14, data.shape)
        pairs = [
            (name, mne.EvokedArray(values, info, TIMES[0], nave=100))
            for name, values in zip(("odd$", "usual"), data, strict=True)
        ]
        evokeds[f"s{index}"] = dict(pairs[:: (-1) ** index])
    return evokeds, info, mne.make_ad_hoc_cov(info, std={"mag": 1e-13})


@pytest.fixture(scope="module")
def study(opm_heads):
    points = np.vstack([space["rr"][space["vertno"]] for space in opm_heads.src])
    rows = cdist(PLACES / 1e3, points).argmin(axis=1)
    forwards = opm_heads.forwards * 2
    gains = [normal_gain(own, rows) for own in forwards]
    evokeds, info, cov = record(gains, opm_heads.infos[0])
    named = dict(zip(evokeds, forwards, strict=True))
    inv = mgi.make_group_inverse(info, named, cov, opm_heads.src, loose=0)
    return evokeds, inv, 1e3 * points[rows], rows


def extract(study, sources, evokeds=None, **options):
    result = mgi.fit_group_inverse(evokeds or study[0], study[1], "MNE")
    return mgi.extract_waveforms(result, study[1], sources, **options)


@pytest.fixture(scope="module")
def waves(study):
    return extract(study, study[2][:2])


def test_known_dipoles_beside_one_that_is_not_asked_for(waves):
    assert waves.conditions == ["odd$", "usual"] and waves.subjects[1] == "s1"
    mean = waves.data.mean(axis=0)
    for source in range(2):
        found, true = mean[:, source].ravel(), TRUE[:, source].ravel()
        assert np.corrcoef(found, true)[0, 1] > 0.99
        assert 0.6 < found.max() / true.max() < 1.4
    assert (waves.data[..., 32] > 0).all() and waves.data[..., :5].all()
    effects = mgi.stats.estimate_effects(waves).set_index(["source", "measure"])
    assert effects.effect[0, "latency"] == pytest.approx(0.015, abs=0.001)
    assert (effects.p_value[0] < 0.05).all() and (effects.p_value[1] > 0.05).all()


def test_swapping_conditions_swaps_waveforms(study, waves):
    evokeds = dict(study[0])
    evokeds["s3"] = dict(
        zip(evokeds["s3"], [*evokeds["s3"].values()][::-1], strict=True)
    )
    swapped = extract(study, study[2][:2], dict(reversed(evokeds.items()))).data
    swapped[3] = swapped[3, ::-1].copy()
    assert_allclose(swapped, waves.data, atol=1e-16)


def test_tables_and_labels(study, opm_heads):
    table = pd.DataFrame(study[2][[1, 0, 0]], [7, 3, 5], MNI)
    table = table.assign(tmin=[0.1, 0.08, 0.13], tmax=0.14, source=[0, 1, 1])
    waves = extract(study, table)
    assert waves.sources == [7, 3, 5]
    assert_allclose(waves.data[:, :, 1], waves.data[:, :, 2], atol=4e-9)
    vertex = opm_heads.src[0]["vertno"][study[3][0]]
    label = mne.Label([vertex], hemi="lh", name="heard")
    of_label = extract(study, label, tmin=0.05)
    assert of_label.names == ["0: heard"]
    assert_allclose(of_label.data.mean(axis=0)[:, 0], TRUE[:, 0], atol=3e-9)
    assert_allclose(of_label.spans, [[0.09, 0.13]], atol=0.006)


def test_a_volume(opm_heads):
    info, centre = opm_heads.infos[0], np.array([0, 0, 0.04])
    sphere = mne.make_sphere_model(centre, head_radius=None)
    src = mne.setup_volume_source_space(pos=20.0, sphere=(*centre, 0.075))
    src[0]["subject_his_id"] = "fsaverage"
    forward = mne.make_forward_solution(info, None, src, sphere)
    places = np.array([[-40, 0, 80], [40, 0, 80], [0, -60, 40]])
    rows = cdist(places / 1e3, forward["source_rr"]).argmin(axis=1)
    gain = forward["sol"]["data"][:, 3 * rows + [1, 1, 0]]  # all tangential
    evokeds, info, cov = record([gain] * 2, info)
    inv = mgi.make_group_inverse(dict.fromkeys(evokeds, info), forward, cov)
    waves = extract((evokeds, inv), places[:2])
    # On one head, the two subjects' opposite polarities are kept.
    assert_allclose(waves.data[0], -waves.data[1], atol=8e-9)
    for found, true in zip(waves.data[1, 0], TRUE[0], strict=False):
        scale = found @ true / (true @ true)  # as uncertain as the depth in this grid
        assert 0.5 < abs(scale) < 2
        assert_allclose(found / scale, true, atol=4e-9)


def test_eeg_and_meg_in_one_group(mixed_study):
    true = mixed_study.true_stcs[-1]
    row, src = np.abs(true.data).sum(axis=1).argmax(), mixed_study.src
    place = np.vstack([space["rr"][space["vertno"]] for space in src])[row]
    waves = extract((mixed_study.evokeds, make_inv(mixed_study)), [1e3 * place])
    for found, stc in zip(waves.data[:, 0, 0], mixed_study.true_stcs, strict=True):
        course = np.abs(stc.data).sum(axis=0)
        assert found @ course / np.linalg.norm(found) > 0.95 * np.linalg.norm(course)


def test_single_trials_and_conversions(study, waves):
    epochs = {}
    for name, own in study[0].items():
        trials, info = own["usual"].data * [[[0.5]], [[1.5]]], own["usual"].info
        epochs[name] = mne.EpochsArray(trials, info, tmin=TIMES[0])
        epochs[name].reorder_channels(info.ch_names[::-1])
    trials = extract(study, study[2][:2], epochs=epochs).trials["s1"]
    assert_allclose(trials.get_data()[1], 1.5 * waves.data[1, 1], atol=1e-16)
    table = waves.to_data_frame().set_index(["subject", "condition", "source"])
    assert_allclose(table.sort_index().moment["s2", "usual", 1], waves.data[2, 1, 1])
    assert_allclose(waves.to_evoked("usual", "s2").data, waves.data[2, 1])
    usual = waves.to_epochs()["usual"]
    assert usual.metadata.subject.tolist() == waves.subjects
    assert_allclose(usual.average("dipole").data, waves.to_evoked(1).data)
    power = usual.compute_tfr("morlet", [20], n_cycles=2, picks="dipole")
    assert power.shape == (8, 2, 1, len(TIMES))
    plt.close(waves.to_evoked().plot(show=False))


def test_sources_that_are_too_alike(study):
    with pytest.warns(RuntimeWarning, match="too alike to tell apart: 0 and 2"):
        extract(study, [*study[2][:2], study[2][0] + 2])


def test_a_subject_in_other_units(study):
    evokeds = copy.deepcopy(study[0])
    for evoked in evokeds["s2"].values():
        evoked.data *= 1e6
    result = mgi.fit_group_inverse(evokeds, study[1], "MNE", verbose="error")
    for pool in (mgi.average_source_estimates, mgi.stats.permutation_test):
        with pytest.raises(ValueError, match="s2 are in other units"):
            pool(result.stcs, study[1])
    with pytest.raises(ValueError, match="s2 are in other units"):
        mgi.extract_waveforms(result, study[1], study[2][:1])


def test_baselines_and_times_of_the_conversions(study, waves):
    waves = dataclasses.replace(waves, times=waves.times + 0.002, data=waves.data + 1)
    epochs = waves.to_epochs().apply_baseline()
    assert np.abs(epochs.get_data()[..., epochs.times <= 0].mean(axis=-1)).max() < 1e-12
    assert_allclose([epochs.times, waves.to_evoked().times], [waves.times] * 2, 1e-9)
    given = {}
    for name, own in study[0].items():
        trials = mne.EpochsArray([own["usual"].data] * 3, own["usual"].info, tmin=-0.05)
        given[name] = trials.drop(1).shift_time(0.002)
    trials = extract(study, study[2][:2], epochs=given).trials["s1"]
    assert trials.selection.tolist() == [0, 2] and trials.tmin == pytest.approx(-0.048)


@pytest.mark.parametrize("count", [7, 20])
def test_the_legend_covers_no_waveform(waves, count):
    waves = dataclasses.replace(
        waves,
        data=waves.data[:, [0] * count],
        nave=waves.nave[:, [0] * count],
        conditions=[f"a long condition {k}" for k in range(count)],
    )
    options = {"test": False, "groups": list("aaaabbbb"), "show": False}
    (figure := mgi.viz.plot_waveforms(waves, **options)).draw_without_rendering()
    legend, panel = (
        x.get_window_extent() for x in (figure.legends[0], figure.axes[-1])
    )
    assert legend.x0 > panel.x1 and legend.y0 >= 0 and panel.width > 2 * figure.dpi
    plt.close(figure)


def test_figure(waves):
    figure = mgi.viz.plot_waveforms(waves, show=False)
    first, second = figure.axes
    assert first.get_legend_handles_labels()[1] == [r" odd\$", " usual"]
    assert_allclose(first.lines[1].get_ydata(), 1e9 * waves.data[:, 0, 0].mean(axis=0))
    bars = [line.get_xdata() for line in first.lines if line.get_gid()]
    assert any(start < 125 < stop for start, stop in bars)
    assert not any(line.get_gid() for line in second.lines)
    plt.close(figure)
    figure = mgi.viz.plot_waveforms(
        waves, test=False, groups=list("aabbbbbb"), show=False
    )
    assert len(figure.axes[0].get_legend_handles_labels()[1]) == 4
    plt.close(figure)


@pytest.mark.parametrize(
    "sources, options, message",
    [
        (PLACES / 1e3, {}, "in mm"),
        ([[200, 0, 0]], {}, "from the operator's nearest"),
        ([[1, 2]], {}, "shape"),
        ([], {}, "empty"),
        (pd.DataFrame({"x": [1]}), {}, "group's table"),
        (mne.Label([5000], hemi="lh"), {}, "holds none"),
        (PLACES, {"tmin": 100}, "No sample"),
    ],
)
def test_bad_sources(study, sources, options, message):
    with pytest.raises(ValueError, match=message):
        extract(study, sources, **options)
