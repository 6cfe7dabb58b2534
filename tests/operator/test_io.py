import hashlib
import json
import pickle
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import h5io
import h5py
import mne
import numpy as np
import pytest
from helpers import QUICK, as_saved, assert_same, make_inv

import mne_group_inverse as mgi

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def saved(inv, tmp_path):
    inv.save(tmp_path / "group-inv.h5")
    return tmp_path / "group-inv.h5"


@pytest.mark.parametrize("params", [QUICK, {"method": "dSPM"}], ids=["mtw", "linear"])
def test_copies_give_identical_estimates(mixed_study, tmp_path, params):
    inv = make_inv(mixed_study, exclude=mne.Label([0, 1], hemi="lh"))
    inv.save(tmp_path / "é group-inv.h5")
    expected = mgi.apply_group_inverse(mixed_study.evokeds, inv, **params)
    for other in (
        mgi.read_group_inverse(tmp_path / "é group-inv.h5"),
        pickle.loads(pickle.dumps(inv)),
    ):
        assert repr(other) == repr(inv) and other.ranks == inv.ranks
        assert_same(
            mgi.apply_group_inverse(mixed_study.evokeds, other, **params), expected, 0
        )


#: Files that releases wrote. They prove nothing if they are written again.
FROZEN = {
    "version-1-big-endian-inv.h5": "4aa16805aa229d24",
    "version-1-inv.h5": "0a1bd88bd2d0fc31",
    "version-1-result.h5": "c7c353e797f2993e",
    "version-2-inv.h5": "3b747c2287d1df58",
    "version-2-result.h5": "8a4ee572a758917e",
    "version-3-inv.h5": "1600439acbeb9691",
    "version-4-result.h5": "ae493e03a562f942",
}


@pytest.mark.parametrize("name", FROZEN)
def test_files_of_released_formats_are_frozen(name):
    assert hashlib.sha256((DATA / name).read_bytes()).hexdigest()[:16] == FROZEN[name]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_version_opens(version):
    # Two subjects on one forward of five volume sources, 8 electrodes each.
    inv = mgi.read_group_inverse(DATA / f"version-{version}-inv.h5")
    assert inv.subjects == ["tiny", "tiny"] and inv.ranks == [{"eeg": 7}, {"eeg": 6}]
    (lead,) = as_saved(inv)["lead_fields"]
    info = mne.create_info(json.loads(lead["ch_names"]), 100.0, "eeg")
    evoked = mne.EvokedArray(lead["gain"][:, 2] @ [[0], [2e-7], [0]], info, nave=100)
    for stc in mgi.apply_group_inverse(
        [evoked] * 2, inv, "mwe", pick_ori="vector", alpha=0.1
    ):
        np.testing.assert_allclose(stc.data[2, :, 0], [0, 2e-7, 0], atol=2e-8)


def test_the_keys_extend_those_of_version_3(saved):
    def keys(path):
        with h5py.File(path) as file:
            names = []
            file.visit(names.append)
        # The first subject stands for all. Only a surface has a graph.
        varies = r"idx_[1-9]|key_(graph|rank|loose|identities)/"
        return {name for name in names if not re.search(varies, name)}

    new = "key_(outside_fields|axis_powers)"
    old = {name for name in keys(saved) if not re.search(new, name)}
    assert keys(saved) > old == keys(DATA / "version-3-inv.h5")


def test_forwards_from_files(small, tmp_path):
    mne.write_forward_solution(path := tmp_path / "a-fwd.fif", small.forwards[0])
    mgi.make_group_inverse(small.infos[0], path, None).save(tmp_path / "inv.h5")
    assert len(mgi.read_group_inverse(tmp_path / "inv.h5")) == 1
    old = mgi.read_group_inverse(DATA / "version-1-big-endian-inv.h5")
    gain = as_saved(old)["lead_fields"][0]["gain"]
    np.testing.assert_allclose(
        gain[0, 0], [-3.70076e-6, -1.86602e-5, -5.78383e-7], 1e-5
    )
    old.save(tmp_path / "again-inv.h5")


def test_overwrite(inv, loose_inv, saved):
    with pytest.raises(FileExistsError, match="overwrite=True"):
        loose_inv.save(saved)
    assert repr(mgi.read_group_inverse(saved)) == repr(inv)
    loose_inv.save(str(saved), overwrite=True)
    assert repr(mgi.read_group_inverse(saved)) == repr(loose_inv)


def test_interrupted_save_loses_nothing(loose_inv, saved, monkeypatch):
    def write_half(file, *args, **kwargs):
        file["half"] = np.zeros(9)
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(h5io, "write_hdf5", write_half)
    with pytest.raises(KeyboardInterrupt):
        loose_inv.save(saved, overwrite=True)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(sys.platform != "linux", reason="needs its limits and signals")
@pytest.mark.parametrize("mishap", ["full disk", "SIGTERM"])
def test_a_save_that_the_system_stops(saved, mishap):
    stop = {
        "full disk": "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, -1))",
        "SIGTERM": "os.fsync = lambda _: os.kill(os.getpid(), 15)",
    }[mishap]
    code = "import os, resource, sys, mne_group_inverse as mgi\n"
    code += f"inv = mgi.read_group_inverse(sys.argv[1])\n{stop}\n"
    before = saved.read_bytes()
    command = [sys.executable, "-c", f"{code}inv.save(sys.argv[1], True)", saved]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
    if mishap == "SIGTERM":
        assert run.returncode == -15
    else:
        assert run.returncode == 1 and run.stderr.endswith(f"too large: '{saved}'\n")


def _make_newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 6


def _flip_a_number(path):
    with h5py.File(path, "r+") as file:
        file["mne_group_inverse/key_models/idx_0/key_gain"][0, 0] += 1


def _reinterpret(dtype, path):
    with h5py.File(path, "r+") as file:
        model = file["mne_group_inverse/key_models/idx_0"]
        same_bytes = model["key_gain"][()].view(dtype)
        del model["key_gain"]
        model.create_dataset("key_gain", data=same_bytes).attrs["TITLE"] = "ndarray"


def _add_link(link, path):
    with h5py.File(path, "r+") as file:
        file.create_group("outside").attrs["TITLE"] = "pathlib.Path"
        file["mne_group_inverse/key_more"] = link


def _ask_for_an_object(path):
    with h5py.File(path, "r+") as file:
        file["mne_group_inverse/key_loose"].attrs["TITLE"] = "pathlib.Path"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:50_000]), "truncated"),
        (lambda path: path.write_text("subject,age"), "not a group inverse"),
        (lambda path: h5io.write_hdf5(path, {"a": 1}, True), "not a group inverse"),
        (_ask_for_an_object, "not a group inverse"),
        (_make_newer, "version 6.*Upgrade"),
        (_flip_a_number, "damaged"),
        (partial(_reinterpret, ">f4"), "not a group inverse"),
        (partial(_reinterpret, "<i4"), "damaged"),
        (partial(_add_link, h5py.SoftLink("/outside")), "not a group inverse"),
    ],
)
def test_bad_files(saved, spoil, message):
    spoil(saved)
    with pytest.raises(ValueError, match=message):
        mgi.read_group_inverse(saved)


@pytest.mark.parametrize("dtype", [">f4", "<i4"])
def test_version_1_with_other_types(tmp_path, dtype):
    path = Path(shutil.copy(DATA / "version-1-inv.h5", tmp_path))
    _reinterpret(dtype, path)
    with pytest.raises(ValueError, match="Copy it again"):
        mgi.read_group_inverse(path)


def test_a_locked_file_is_not_called_damaged(saved):
    fcntl = pytest.importorskip("fcntl")
    with saved.open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="is locked"):
            mgi.read_group_inverse(saved)


def test_missing_paths(inv, tmp_path):
    with pytest.raises(FileNotFoundError):
        mgi.read_group_inverse(tmp_path / "absent-inv.h5")
    with pytest.raises(FileNotFoundError):
        inv.save(tmp_path / "absent" / "group-inv.h5")


@pytest.mark.parametrize("name", ["<b>Zoë & co/</b>", None])
def test_names_stay_text(study, tmp_path, name):
    forward = study.forwards[0].copy()
    for space in forward["src"]:
        space["subject_his_id"] = name
    inv = mgi.make_group_inverse(study.infos[0], forward, study.noise_covs[0])
    inv.save(tmp_path / "inv.h5")
    assert mgi.read_group_inverse(tmp_path / "inv.h5").subjects == [name]
    assert "subjects: 1 | channels: 204" in repr(inv) and "loose (0.2)" in repr(inv)
    page = inv._repr_html_()
    assert "<b>" not in page
    assert page.count("&lt;b&gt;Zoë &amp; co/&lt;/b&gt;") == (2 if name else 0)
