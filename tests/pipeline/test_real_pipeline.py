"""The command, on what mne-bids-pipeline itself makes of a simulated study.

This takes minutes, so it runs only if it is named: ``pytest tests/pipeline``.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
from helpers import (
    FSAVERAGE,
    REAL_DATA,
    eeg_conductor,
    needs_real_data,
    rms,
    template_src,
)

import mne_group_inverse as mgi

BIN = Path(sys.executable).parent
SOURCES = {"left": [-0.05, -0.025, 0.01], "right": [0.04, -0.02, 0.055]}
CONFIG = """
bids_root = {root!r}
ch_types = ["eeg"]
task = "tones"
eeg_template_montage = None
conditions = ["left", "right"]
contrasts = [
    ("left", "right"),
    dict(name="reversed", conditions=["left", "right"], weights=[-1, 1]),
]
epochs_tmin, epochs_tmax = -0.2, 0.3
allow_missing_sessions = True
decode = False
use_template_mri = "fsaverage"
plot_psd_for_runs = []
report_evoked_n_time_points = 2
spacing = "ico4"
inverse_targets = []
"""
RERUN = """
sessions = ["pre"]
exclude_subjects = ["03"]
subjects_dir = {subjects_dir!r}
process_rest, noise_cov = True, "rest"
spatial_filter = "ssp"  # without one, the pipeline writes no cleaned rest
n_proj_eog = n_proj_ecg = dict(n_mag=0, n_grad=0, n_eeg=0)
"""
# Its figures take most of the time, and those of the sources need a screen and an MRI.
WITHOUT_FIGURES = """
import mne
from mne_bids_pipeline._main import main

for name in "bem trans forward raw epochs evokeds covariance events".split():
    setattr(mne.Report, f"add_{name}", lambda *_, **__: None)
main()
"""
SENSOR_STEPS = "preprocessing,sensor/make_evoked,sensor/make_cov,sensor/group_average"


def write(raw, path):
    with mne.use_log_level("error"):  # it warns of its conversions
        mne_bids.write_raw_bids(
            raw, path, format="BrainVision", allow_preload=True, overwrite=True
        )


def run_pipeline(root, steps, settings=""):
    config = root.parent / "config.py"
    config.write_text(CONFIG.format(root=str(root)) + settings)
    command = [sys.executable, "-c", WITHOUT_FIGURES, config, "--steps", steps]
    subprocess.run(command, check=True)


def run_command(derivatives, *options):
    command = [BIN / "mne-group-inverse", derivatives, "--spacing", "ico3", *options]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stderr


def check_peaks(folder, people):
    peaks = pd.read_csv(folder / "peaks.csv").sort_values("mni_x")
    errors = peaks[["mni_x", "mni_y", "mni_z"]] - 1e3 * np.array([*SOURCES.values()])
    assert (np.linalg.norm(errors, axis=1) < 15).all()
    np.testing.assert_allclose(peaks.time, 0.1, atol=0.011)
    each = pd.read_csv(folder / "subjects.csv")
    assert sorted(set(each.subject)) == [f"sub-0{number}" for number in people]
    assert set(each.condition) == set(SOURCES)
    assert "Table of peaks" in (folder / "report.html").read_text("utf-8")


def record(cohort, subject, rng):
    """Forty trials, with a response at 100 ms from one of two places."""
    info = mne.create_info(cohort.infos[0].ch_names, 100.0, "eeg")
    info.set_montage(cohort.infos[0].get_montage())
    gain = cohort.true_gains[subject]
    points = np.vstack([space["rr"][space["vertno"]] for space in cohort.true_src])
    data = gain[:, ::11] @ rng.normal(0, 1e-9, (gain[:, ::11].shape[1], 3400))
    data += rng.normal(0, 1e-6, data.shape)
    onsets, names = 100 + 80 * np.arange(40), list(SOURCES) * 20
    wave = 6e-8 * np.exp(-0.5 * ((np.arange(30) - 10) / 2) ** 2)
    for onset, name in zip(onsets, names, strict=True):
        source = np.linalg.norm(points - SOURCES[name], axis=1).argmin()
        data[:, onset : onset + 30] += np.outer(gain[:, source], wave)
    raw = mne.io.RawArray(data, info)
    raw.info["line_freq"] = 50
    # The first subject lacks the second item.
    events = [f"{name}/item{k % 3 * bool(subject) % 2}" for k, name in enumerate(names)]
    return raw.set_annotations(mne.Annotations(onsets / 100, 0, events))


@pytest.fixture(scope="module")
def derivatives(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("study") / "bids", np.random.default_rng(0)
    cohort = mgi.simulation.make_cohort(
        4, sensors="eeg64", spacing="ico2", random_state=0
    )
    for subject in range(4):
        for session in ["pre", "post"][: 2 - (subject == 3)]:
            path = mne_bids.BIDSPath(f"0{subject + 1}", session, "tones", root=root)
            write(record(cohort, subject, rng), path)
    run_pipeline(root, SENSOR_STEPS)
    folder = root / "derivatives" / "mne-bids-pipeline"
    (covariance,) = folder.glob("sub-02/ses-pre/eeg/*_cov.fif")
    covariance.unlink()
    return folder


def test_reading(derivatives):
    with pytest.warns(RuntimeWarning, match="sub-02_ses-pre has no noise covariance"):
        study = mgi.read_bids_derivatives(derivatives)
    assert len(study.evokeds) == len(study.noise_covs) == 6
    assert study.conditions == ["left", "right"] and study.forwards is None
    assert study.evokeds["sub-04_ses-pre"]["left"].nave == 20


def test_command(derivatives):
    before = {path: path.stat().st_mtime_ns for path in derivatives.rglob("*")}
    told = run_command(derivatives)
    assert "sub-02 has no noise covariance" in told
    assert "sub-04 has no averages" in told
    assert told.count("rows are untested") == 2  # each session has three people
    assert told.lower().count("warning") == 4, told
    assert before == {path: path.stat().st_mtime_ns for path in derivatives.rglob("*")}
    for session, people in {"pre": [1, 3, 4], "post": [1, 2, 3]}.items():
        folder = derivatives.parent / "mne-group-inverse" / f"ses-{session}_task-tones"
        check_peaks(folder, people)


@needs_real_data("sample_meg")
def test_meg_without_an_mri(tmp_path):
    sample, root = REAL_DATA / "sample_meg", tmp_path / "pipeline"
    evoked = mne.read_evokeds(sample / "test-ave.fif.gz", 0, baseline=(None, 0))
    evoked.info["bads"].append("MEG 2443")
    (folder := root / "sub-01/meg").mkdir(parents=True)
    evoked.filter(None, 40).pick("meg").save(folder / "sub-01_task-x_ave.fif")
    shutil.copyfile(
        sample / "sample_audvis-cov.fif", folder / "sub-01_proc-clean_cov.fif"
    )
    run_command(root, "--method", "mwe", "--tmin", "0.07", "--tmax", "0.09")
    output = tmp_path / "mne-group-inverse"
    result = mgi.read_group_result(output / "task-x/group-result.h5")
    forward = mgi.make_template_forward(
        evoked, spacing="ico3", cache_dir=output / "cache"
    )
    (stc,) = result.stcs["sub-01"].values()
    peak = forward["source_rr"][rms(stc).argmax()]
    assert np.linalg.norm(peak - [0.052, 0.016, 0.070]) < 0.015  # a dipole fit
    assert "built-in head" in (output / "task-x/report.html").read_text("utf-8")


def test_a_rerun_with_the_source_steps(derivatives, tmp_path):
    """This changes the folder, so it comes last."""
    bem = derivatives.parent / "freesurfer/subjects/fsaverage/bem"
    bem.mkdir(parents=True)
    src = template_src("ico3").copy()
    for space in src:
        space["subject_his_id"] = "fsaverage"
    src.save(bem / "fsaverage-ico4-src.fif")  # coarser than its name, to save time
    mne.read_trans(FSAVERAGE / "fsaverage-trans.fif").save(bem / "fsaverage-trans.fif")
    conductor = eeg_conductor()
    mne.write_bem_solution(bem / "fsaverage-5120-5120-5120-bem-sol.fif", conductor)
    for subject in ("01", "02", "04"):
        path = mne_bids.BIDSPath(subject, "pre", "tones", root=derivatives.parents[1])
        with mne.use_log_level("error"):
            raw = mne_bids.read_raw_bids(path).load_data().set_annotations(None)
            raw[:] = np.random.default_rng(0).normal(0, 2e-6, raw.get_data().shape)
            write(raw, path.update(task="rest"))
    settings = RERUN.format(subjects_dir=str(bem.parents[1]))
    steps = f"{SENSOR_STEPS},source/make_forward,source/make_inverse"
    run_pipeline(derivatives.parents[1], steps, settings)

    with pytest.warns(RuntimeWarning) as record:
        study = mgi.read_bids_derivatives(derivatives, session="pre")
    told = " ".join(str(warning.message) for warning in record)
    assert "4 subjects have averages" in told and "grand average is of 3" in told
    assert all("task-rest" in path.name for path in study.cov_files.values())
    assert list(study.forwards) == ["sub-01", "sub-02", "sub-04"]
    options = "--session pre --exclude-subjects 03 --conditions right left --output"
    told = run_command(derivatives, *options.split(), tmp_path)
    assert "several noise covariances" in told and "sub-03" not in told
    check_peaks(tmp_path / "ses-pre_task-tones", [1, 2, 4])
    assert (tmp_path / "dataset_description.json").is_file()
