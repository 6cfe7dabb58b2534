"""On files laid out as mne-bids-pipeline does; tests/pipeline runs the real one."""

import json
import os
import shutil
from importlib.metadata import entry_points

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest

import mne_group_inverse as mgi

main = entry_points(group="console_scripts")["mne-group-inverse"].load()
ODD = "=1+2 <b>/../x"

SLOW_FIGURES = "draw_conditions plot_foci plot_clusters plot_fit plot_waveforms".split()


def averaged(*events):
    """Comment on an average as MNE's Epochs do."""
    info, codes = mne.create_info(1, 1.0, "eeg"), np.arange(len(events))
    numbers = np.column_stack([codes, 0 * codes, codes])
    names = dict(zip(events, codes.tolist(), strict=True))
    epochs = mne.EpochsArray(np.zeros((len(events), 1, 1)), info, numbers, 0, names)
    return epochs.average().comment


def rewrite(root, subject, *comments):
    (path,) = root.glob(f"sub-{subject}/*/*/*_ave.fif")
    evokeds = [mne.read_evokeds(path, 0) for _ in comments]
    for place, (evoked, comment) in enumerate(zip(evokeds, comments, strict=True)):
        evoked.comment, evoked.nave = comment, place + 1
    mne.write_evokeds(path, evokeds, overwrite=True)


@pytest.fixture
def root(tmp_path, small):
    root = tmp_path / "derivatives" / "mne-bids-pipeline"
    for index, name in enumerate(["01", "02", "03", "average"]):
        s, stem = index % 3, f"sub-{name}_ses-a"
        (folder := root / f"sub-{name}/ses-a/meg").mkdir(parents=True)
        first, second = small.evokeds[s].copy(), small.evokeds[s].copy()
        first.comment = averaged("tone/low", "tone/high")
        second.comment, second.data = ODD, second.data / 2
        contrast = mne.combine_evoked([first, second], [1, -1])
        contrast.nave = round(contrast.nave)
        mne.write_evokeds(folder / f"{stem}_task-x_ave.fif", [first, second, contrast])
        small.noise_covs[s].save(folder / f"{stem}_proc-clean_cov.fif")
        mne.write_forward_solution(folder / f"{stem}_fwd.fif", small.forwards[0])
    return root


def test_reading(root, small):
    (root.parents[1] / "sub-09").mkdir()
    with pytest.warns(RuntimeWarning, match="sub-09 has no averages"):
        study = mgi.read_bids_derivatives(root.parents[1])
    assert list(study.evokeds) == ["sub-01", "sub-02", "sub-03"]
    assert study.conditions == ["tone", ODD]
    spelled = mgi.read_bids_derivatives(
        root, conditions="tone/low + tone/high", exclude_subjects=["09"]
    )
    assert spelled.conditions == ["tone/low + tone/high"]
    np.testing.assert_allclose(
        study.evokeds["sub-02"][ODD].data, small.evokeds[1].data / 2, 1e-6
    )
    np.testing.assert_allclose(
        study.noise_covs["sub-03"].data, small.noise_covs[2].data
    )


@pytest.mark.parametrize("suffix", ["ave", "cov", "fwd"])
def test_missing_and_damaged_files(root, suffix):
    (path,) = root.glob(f"sub-02/*/*/*_{suffix}.fif")
    for damage in [lambda: path.write_text("?")] * (suffix != "fwd") + [path.unlink]:
        damage()
        with pytest.warns(RuntimeWarning) as record:
            study = mgi.read_bids_derivatives(root)
        assert "sub-02" in str(record[-1].message) and list(study.skipped) == ["sub-02"]
        assert list(study.forwards) == list(study.noise_covs) == ["sub-01", "sub-03"]


@pytest.mark.parametrize(
    "contrast", ["-a + b", "a + b", "0.500 \xd7 a - b", "(a + b) - c"]
)
@pytest.mark.filterwarnings("ignore:Averages that are named like contrasts")
def test_conditions_are_matched_by_place(root, contrast):
    rewrite(root, "01", averaged("x/tone/1", "x/tone/2"), "x/flash/1", contrast)
    rewrite(root, "02", "x/tone/1", averaged("x/flash/7", "x/flash/8"), contrast)
    # This one is from a run that had them in another order.
    rewrite(
        root, "03", averaged("x/flash/3", "x/flash/4"), averaged("x/tone/5", "x/tone/1")
    )
    study = mgi.read_bids_derivatives(root)
    assert study.conditions == ["x/tone", "x/flash"]
    study = mgi.read_bids_derivatives(root, conditions=["flash"])
    assert [own["flash"].nave for own in study.evokeds.values()] == [2, 2, 1]


def test_conditions_with_the_same_events_are_kept_apart(root):
    for subject in ("01", "02"):
        rewrite(root, subject, "word", "word")
    rewrite(root, "03", "face", "face")
    with pytest.warns(RuntimeWarning, match="sub-03 lacks the conditions|: face"):
        assert mgi.read_bids_derivatives(root).conditions == ["word", "word (2)"]


def test_no_condition_is_dropped_in_silence(root):
    easy = averaged("1/left", "1/left2", "1/right", "1/x").replace("0.25", "0.21")
    for subject in ("01", "02"):
        rewrite(root, subject, easy.replace("1", "easy"), "częsty", "stop - failed")
    rewrite(root, "03", "easy/left", "częsty", "稀", "stop - failed")
    with pytest.warns(RuntimeWarning) as record:
        study = mgi.read_bids_derivatives(root)
    assert study.conditions == ["easy", "częsty"] and len(study.evokeds) == 3
    told = [str(one.message).split(": ")[1].split(".")[0] for one in record]
    assert told == ["稀", "stop - failed"]
    with pytest.warns(RuntimeWarning, match="sub-01 lacks the conditions"):
        assert [*mgi.read_bids_derivatives(root, conditions="稀").evokeds] == ["sub-03"]


def test_what_a_rerun_leaves(root, small):
    grand = small.evokeds[0].copy()
    grand.nave = 2
    grand.save(
        root / "sub-average/ses-a/meg/sub-average_ses-a_task-x_proc-clean_ave.fif"
    )
    with pytest.warns(RuntimeWarning, match="3 subjects .* grand average is of 2"):
        mgi.read_bids_derivatives(root)
    study = mgi.read_bids_derivatives(root, exclude_subjects=["02"])
    assert list(study.evokeds) == ["sub-01", "sub-03"] and not study.skipped
    with pytest.raises(ValueError, match="no subject sub-2"):
        mgi.read_bids_derivatives(root, subjects=["2"])
    os.utime(study.cov_files["sub-01"], (0, 0))
    newer = study.cov_files["sub-01"].with_name("sub-01_ses-a_proc-adhoc_cov.fif")
    mne.make_ad_hoc_cov(grand.info).save(newer)
    with pytest.warns(RuntimeWarning, match="several noise covariances for sub-01"):
        study = mgi.read_bids_derivatives(root, subjects="sub-01")
    assert study.cov_files == {"sub-01": newer} and study.noise_covs["sub-01"]["diag"]


def add_session(root):
    for path in list(root.glob("sub-0?/ses-a/meg/*")):
        copy = root / str(path.relative_to(root)).replace("ses-a", "ses-b")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)


def test_sessions_and_tasks(root):
    add_session(root)
    assert "sub-01" in mgi.read_bids_derivatives(root, session="b").evokeds
    study = mgi.read_bids_derivatives(root)
    assert list(study.evokeds)[:2] == ["sub-01_ses-a", "sub-01_ses-b"]
    inv = study.make_inverse()
    stcs = mgi.apply_group_inverse(study.evokeds, inv, "iid")
    with pytest.raises(ValueError, match="not independent subjects"):
        mgi.stats.permutation_test(stcs, inv)
    path = next(root.glob("sub-01/ses-a/meg/*_ave.fif"))
    shutil.copy(path, str(path).replace("task-x", "task-y"))
    for options, message in [
        ({}, "Choose a task among x, y"),
        ({"task": "x", "session": "c"}, "among a, b; there is no 'c'"),
        ({"task": "x", "conditions": ["z"]}, "conditions must be among"),
    ]:
        with pytest.raises(ValueError, match=message):
            mgi.read_bids_derivatives(root, **options)


def test_own_brains_need_the_template(root, small):
    path = next(root.glob("sub-03/*/*/*_fwd.fif"))
    mne.write_forward_solution(path, small.forwards[1], overwrite=True)
    with pytest.raises(FileNotFoundError, match="related through fsaverage"):
        mgi.read_bids_derivatives(root).make_inverse()
    assert len(mgi.read_bids_derivatives(root).make_inverse(src=small.src)) == 3


@pytest.fixture
def quick_command(root, monkeypatch):
    for path in root.glob("sub-*/*/*/*_fwd.fif"):
        forward = mne.read_forward_solution(path)
        for space in forward["src"]:
            space["subject_his_id"] = "fsaverage"
        mne.write_forward_solution(path, forward, overwrite=True)
    for name in SLOW_FIGURES:  # slow
        monkeypatch.setattr(
            f"mne_group_inverse.viz._report.{name}", lambda *_, **__: plt.figure()
        )


def test_command(root, quick_command, capsys):
    def files():
        return {p: p.read_bytes() for p in root.parents[1].rglob("*") if p.is_file()}

    people = "Participant_ID;AGE;x\n\n3;20,5;n/a\nSUB-01;31;\nsub-02;27,25;a\n"
    (root.parents[1] / "participants.tsv").write_text(people, "utf-8-sig")
    before, folder = files(), root.parent / "mne-group-inverse" / "ses-a_task-x"
    assert main([str(root), "--contrast", ODD, "tone", "--covariate", "age"]) == 0
    assert "warning: With 3 subjects" in capsys.readouterr().err
    after = files()
    assert before.items() <= after.items()
    (outside,) = (p for p in after.keys() - before.keys() if folder not in p.parents)
    assert outside == folder.parent / "dataset_description.json"
    assert json.loads(outside.read_text())["DatasetType"] == "derivative"
    assert len(list((folder / "estimates").iterdir())) == 6
    assert f"'{ODD}" in set(pd.read_csv(folder / "subjects.csv").condition)
    page = (folder / "report.html").read_text("utf-8")
    assert (
        "&lt;b&gt;/../x" in page
        and "<b>/../x" not in page
        and "With 3 subjects" in page
        and "proc-clean_cov.fif" in page
    )
    waves, effects = (pd.read_csv(folder / f"{n}.csv") for n in ("measures", "effects"))
    first = waves[waves.source == 0].amplitude.to_numpy().reshape(3, 2) @ [-1, 1]
    slope = np.polyfit([31, 27.25, 20.5], first, 1)[0]
    assert effects.effect[0] == pytest.approx(slope, rel=1e-3)
    text = (folder / "methods.txt").read_text("utf-8")
    assert "by age" in text and "Maris" in (folder / "methods.bib").read_text()
    result = mgi.read_group_result(folder / "group-result.h5")
    inv = mgi.read_group_inverse(folder / "group-inv.h5")
    assert mgi.describe_analysis(result, inv).paragraphs[0] in text
    saved = pd.read_csv(folder / "peaks.csv", index_col="peak")
    with pytest.warns(RuntimeWarning, match="untested"):
        table = mgi.stats.find_peaks(result, inv)
    np.testing.assert_allclose(saved.amplitude_in_unit, 1e9 * table.amplitude, 1e-5)
    pd.testing.assert_frame_equal(
        saved[table.columns], table, check_dtype=False, rtol=1e-5, atol=0
    )

    assert main([str(root)]) == 1 and "--overwrite" in capsys.readouterr().err
    assert main([str(root), "--overwrite", "--conditions", "none"]) == 1
    assert files() == after
    (folder / "notes.txt").write_text("mine")
    (folder / "estimates/sub-average_cond-a-stc.h5").write_text("mine")
    assert main([str(root), "--overwrite", "--conditions", ODD, "--quiet"]) == 0
    assert len(list((folder / "estimates").iterdir())) == 3 + 1
    assert (folder / "notes.txt").exists() and not (folder / "clusters.csv").exists()
    assert (folder / "estimates/sub-average_cond-a-stc.h5").read_text() == "mine"


def test_a_session_that_fails_leaves_the_others(root, quick_command, capsys):
    add_session(root)
    for path in root.glob("sub-*/ses-a/*/*_ave.fif"):
        evokeds = mne.read_evokeds(path)
        evokeds[0].data[0, 0] = np.nan
        mne.write_evokeds(path, evokeds, overwrite=True)
    assert main([str(root)]) == 1
    assert "error: [ses-a_task-x]" in capsys.readouterr().err
    (report,) = root.parent.glob("mne-group-inverse/*/report.html")
    assert report.parent.name == "ses-b_task-x"


def test_a_contrast_alone(root, quick_command):
    assert main([str(root), "--contrast", ODD, "tone"]) == 0
    folder = root.parent / "mne-group-inverse" / "ses-a_task-x"
    waves, effects = (pd.read_csv(folder / f"{n}.csv") for n in ("measures", "effects"))
    changes = waves[waves.source == 0].amplitude.to_numpy().reshape(3, 2) @ [-1, 1]
    assert effects.effect[0] == pytest.approx(changes.mean(), rel=1e-3)


def test_errors_of_the_command(root, capsys):
    for arguments, message in [
        ([root / "nowhere"], "does not exist"),
        ([root / "sub-01"], "holds no subject's averages"),
        ([root, "--method", "magic"], "champagne"),
        ([root, "--output", root / "sub-01"], "is the pipeline's"),
        ([root, "--contrast", ODD, "other"], "must name two"),
        ([root, "--groups", "sex"], "Pass it as --participants"),
        ([root, "--confounds", "age"], "Say what to test"),
    ]:
        assert main(list(map(str, arguments))) == 1
        assert message in capsys.readouterr().err
    for path in root.glob("sub-*/*/*/*_fwd.fif"):
        path.unlink()
    assert main([str(root)]) == 1 and "not digitised" in capsys.readouterr().err
    assert list(root.parent.iterdir()) == [root]
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "DERIVATIVES" in capsys.readouterr().out
