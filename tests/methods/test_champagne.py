import copy

import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv, rms
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import mne_group_inverse as mgi


@pytest.fixture(scope="module")
def result(epochs_study, epochs_inv):
    return mgi.fit_group_inverse(epochs_study.evokeds, epochs_inv, "champagne")


def near(study, stc, place, time):
    points = np.vstack(
        [s["rr"][v] for s, v in zip(study.src, stc.vertices, strict=True)]
    )
    column = stc.data[:, stc.time_as_index(time, use_rounding=True)[0]]
    return np.abs(column[cdist([place], points)[0] < 0.02]).sum()


def test_finds_the_responses(epochs_study, result):
    scores = mgi.metrics.score_study(epochs_study, result.stcs)
    assert scores["group_peak_error"] < 0.008 and scores["subject_peak_error"] < 0.01
    assert scores["time_course_correlation"] > 0.95
    assert len(result.windows) == 20 and result.converged and result.gap is None
    assert not result.group_stc.copy().crop(None, 0).data.any()
    assert all(stc.data.min() > 0 for stc in result.posterior_std)
    assert_allclose(result.noise_scale, 1, atol=0.3)


def test_subjects_help_each_other(cohort):
    study = mgi.simulation.simulate_realistic_study(
        cohort, latencies=[0.2], moment=2e-8, prevalence=1, random_state=2
    )
    joint = mgi.apply_group_inverse(study.evokeds, make_inv(study), "champagne")
    alone = []
    for inputs in zip(study.evokeds, study.forwards, study.noise_covs, strict=True):
        inv = mgi.make_group_inverse(inputs[0].info, *inputs[1:], loose=0)
        alone += mgi.apply_group_inverse(inputs[:1], inv, "champagne", verbose="error")
    errors = [
        mgi.metrics.score_study(study, own)["subject_peak_error"]
        for own in (joint, alone)
    ]
    assert errors[0] < 0.6 * errors[1]


def test_the_individual_survives(cohort, epochs_study, epochs_inv, noise_study):
    """One subject lacks the group's responses, and has one of its own in between."""
    extra = mgi.simulation.simulate_realistic_study(
        cohort, latencies=[0.1], prevalence=1, noise=0, random_state=5
    )
    evokeds = list(epochs_study.evokeds)
    evokeds[0] = noise_study.evokeds[0].copy()
    evokeds[0].data += extra.evokeds[0].data
    with pytest.warns(RuntimeWarning, match="Subject 0 .*may truly differ"):
        stcs = mgi.apply_group_inverse(evokeds, epochs_inv, "champagne")
    own = [near(extra, stc, extra.positions[0, 0], 0.1) for stc in stcs]
    assert 0.3 < own[0] / np.abs(extra.time_courses[0, 0]).max() < 1.5
    assert max(own[1:]) < 0.1 * own[0]
    shared = [near(extra, stc, epochs_study.positions[0, -1], 0.3) for stc in stcs]
    assert shared[0] < 0.2 * np.mean(shared[1:])


def test_two_loud_subjects_hardly_enter_the_prior(cohort, epochs_study, epochs_inv):
    """Their source is at the time of the group's, so overall sizes cannot help."""
    extra = mgi.simulation.simulate_realistic_study(
        cohort, latencies=[0.1], prevalence=1, noise=0, moment=2e-7, random_state=5
    )
    evokeds = [evoked.copy() for evoked in epochs_study.evokeds]
    for subject in (0, 1):
        evokeds[subject].data += extra.evokeds[subject].data
    result = mgi.fit_group_inverse(evokeds, epochs_inv, "champagne", verbose="error")
    prior, place = result._group_prior, extra.positions[0, 0]
    is_near = np.linalg.norm(prior.centres - place, axis=1) < 0.02
    share = prior.variances[:, is_near].sum() / prior.variances.sum()
    own = [near(extra, stc, place, 0.1) for stc in result.stcs]
    assert share < 0.025  # with one size for all of a subject's sources, it is 0.05
    assert max(own[2:]) < 0.01 * own[0]


def test_posterior_std_falls_with_the_noise(study, inv):
    louder = copy.deepcopy(study.evokeds)
    for evoked, cov in zip(louder, study.noise_covs, strict=True):
        evoked.nave /= 25
        noise = np.random.default_rng(0).normal(size=evoked.data.shape)
        evoked.data += noise * np.sqrt(cov.data[0, 0] / evoked.nave)
    quiet, loud = (
        mgi.fit_group_inverse(own, inv, "champagne") for own in (study.evokeds, louder)
    )
    true = study.true_stcs[0]
    row = rms(true).argmax()
    assert rms(quiet.stcs[0]).argmax() == row
    assert rms(quiet.posterior_std[0])[row] < rms(loud.posterior_std[0])[row]
    errors = np.abs(quiet.stcs[0].data - true.data) / quiet.posterior_std[0].data
    assert 0.2 < np.median(errors[rms(true) > 0]) < 3


def test_free_energy_prefers_the_right_forward(study, inv):
    wrong = make_inv(study, forwards=study.forwards[0], infos=study.infos[0])
    right, other = (
        mgi.fit_group_inverse(study.evokeds, own, "champagne", verbose="error")
        for own in (inv, wrong)
    )
    assert right.free_energy > other.free_energy + 100


def test_order_of_subjects_and_threads(small):
    first = mgi.apply_group_inverse(
        small.evokeds, make_inv(small), "champagne", n_jobs=1
    )
    turned = copy.copy(small)
    for name in ("evokeds", "forwards", "noise_covs"):
        setattr(turned, name, getattr(small, name)[::-1])
    second = mgi.apply_group_inverse(
        turned.evokeds, make_inv(turned), "champagne", n_jobs=2
    )
    assert_same(second[::-1], first, 1e-8)


def test_zeros(small):
    evokeds = [mne.EvokedArray(0 * own.data, own.info) for own in small.evokeds]
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        result = mgi.fit_group_inverse(evokeds, make_inv(small), "champagne")
    assert np.isfinite(result.free_energy)


def test_a_new_subject_against_a_saved_group(cohort, tmp_path):
    study = mgi.simulation.simulate_realistic_study(
        cohort, latencies=[0.2], moment=3e-8, prevalence=1, random_state=2
    )
    inputs = study.infos, study.forwards, study.noise_covs
    inv = mgi.make_group_inverse(*(part[1:] for part in inputs), study.src)
    mgi.fit_group_inverse(study.evokeds[1:], inv, "champagne").save(tmp_path / "a.h5")
    group = mgi.read_group_result(tmp_path / "a.h5")
    # Three sensors cannot place a source, unless the group tells them where to look.
    evoked = study.evokeds[0].copy().crop(0.1)
    extra = mgi.simulation.simulate_realistic_study(
        cohort, latencies=[0.4], prevalence=1, noise=0, random_state=5
    )
    few = evoked.copy().pick(np.argsort(-np.abs(evoked.data[:, 20]))[[0, 2, 4]])
    evoked.data += extra.evokeds[0].data[:, -len(evoked.times) :]
    for data, source, time in ((few, study, 0.2), (evoked, extra, 0.4)):
        one = mgi.make_group_inverse(data, inputs[1][0], inputs[2][0], study.src)
        result = mgi.fit_group_inverse([data], one, "champagne", prior=group)
        (stc,) = result.stcs
        found = sum(near(study, stc, place, time) for place in source.positions[0])
        assert found > 0.6 * stc.copy().crop(time, time).data.sum()
    assert_same(
        mgi.apply_group_inverse([data], one, "champagne", **result.params), [stc]
    )
    with pytest.raises(TypeError, match='fit with "champagne"'):
        mgi.apply_group_inverse([data], one, "champagne", prior=stc)
    other = mgi.make_group_inverse(
        data, inputs[1][0], None, exclude=mne.Label(range(99), hemi="lh")
    )
    with pytest.raises(ValueError, match="another template"):
        mgi.apply_group_inverse([data], other, "champagne", prior=group)


def test_loud_activity_everywhere_is_not_called_noise(small):
    forward, evoked = small.forwards[0], small.evokeds[0].copy()
    inv = mgi.make_group_inverse(
        evoked, forward, small.noise_covs[0], loose=1, depth=None
    )
    gain = forward["sol"]["data"]
    currents = np.random.default_rng(0).normal(size=(gain.shape[1], len(evoked.times)))
    evoked.data += 1e-8 * gain @ currents
    result = mgi.fit_group_inverse([evoked], inv, correct=False)
    assert result.explained_variance[0] > 0.8
