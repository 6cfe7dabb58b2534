import os

import mne
import numpy as np
import pytest
from helpers import write_subject

import mne_group_inverse as mgi
from mne_group_inverse import _fsaverage

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 Oz O2".split()


def make(infos, **options):
    return mgi.make_template_forward(infos, **{"spacing": "ico2"} | options)


def named(names=NAMES):
    return mne.create_info(names, 100, "eeg")


def digitised(move=lambda points: points, names=NAMES):
    info = named().set_montage(_fsaverage.standard_montage())
    points = move(np.array([channel["loc"][:3] for channel in info["chs"]]))
    places = dict(zip(names, points, strict=True))
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return named(names).set_montage(montage)


def mismatch(forward, expected):
    first, second = (
        f["sol"]["data"] - f["sol"]["data"].mean(0) for f in (forward, expected)
    )
    return np.linalg.norm(first - second) / np.linalg.norm(second)


@pytest.fixture(scope="module")
def by_mne():
    src, bem = _fsaverage.make_source_space("ico2"), _fsaverage.eeg_head_model()
    return mne.make_forward_solution(digitised(), "fsaverage", src, bem, mindist=4)


def test_caps_that_differ(by_mne):
    """A small head is fitted to the template, and a shifted cap stays shifted."""
    turn = mne.transforms.rotation(z=0.2)[:3, :3]
    numbers = [f"E{k}" for k in range(len(NAMES))]
    infos = {
        "plain": digitised(),
        "small": digitised(lambda points: 0.87 * points, numbers),
        "turned": digitised(lambda points: points @ turn.T),
        "fewer": mne.pick_info(digitised(), range(15)),
    }
    forwards = make(infos)
    assert (
        forwards["fewer"] is forwards["plain"] and forwards["small"].ch_names == numbers
    )
    assert mismatch(forwards["plain"], by_mne) < 0.08
    assert mismatch(forwards["small"], by_mne) < 0.08
    assert mismatch(forwards["turned"], by_mne) > 0.2
    assert mismatch(make(infos["turned"], cache_dir=False), forwards["turned"]) < 1e-5
    assert len(mgi.make_group_inverse(infos, forwards, None)) == 4


def test_names_in_any_spelling(by_mne):
    old = [{"T7": "T3", "P8": "t6"}.get(name, f"EEG {name.upper()}") for name in NAMES]
    infos = [named(), named([*old, "HEOG"]), named().set_montage("biosemi64")]
    with pytest.warns(RuntimeWarning, match="no standard name.*HEOG"):
        forward = make(infos)
    assert mismatch(mne.pick_channels_forward(forward, NAMES), by_mne) < 0.25
    assert (
        mismatch(*(mne.pick_channels_forward(forward, n) for n in (NAMES, old))) < 1e-6
    )
    assert np.isnan(infos[0]["chs"][0]["loc"][:3]).all()


def lift(points):
    points[9, 2] += 0.05
    return points


@pytest.mark.parametrize(
    "move, message",
    [
        (lift, "Subject 1: some electrodes lie up to .* Cz"),
        (lambda points: 10 * points, "in metres"),
        (lambda points: points / 100, "in metres"),
        (lambda points: points - [0, 0.03, 0.04], "head coordinates"),
        (lambda points: points * [-1, 1, 1], "right ear"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*head radius")
def test_electrodes_off_the_scalp(move, message):
    with pytest.raises(ValueError, match=message):
        make([digitised(), digitised(move)])
    assert mismatch(make(digitised(move), positions="names"), make(named())) == 0


def test_a_bad_electrode_may_be_anywhere():
    info = digitised(lift)
    info["bads"] = ["Cz"]
    assert len(mgi.make_group_inverse(info, make(info), None)) == 1


def test_what_cannot_be_placed():
    with pytest.raises(ValueError, match="set_montage"):  # C1 is not 10-05's C1 here
        make(named([f"{bank}{k}" for bank in "ABC" for k in range(1, 33)]))
    with pytest.raises(ValueError, match="no EEG"):
        make(mne.create_info(3, 100, "mag"))
    with pytest.raises(TypeError, match="Info"):
        make([3])


def test_cache(tmp_path, monkeypatch):
    first = make(named(), cache_dir=tmp_path)
    (path,) = tmp_path.iterdir()
    with monkeypatch.context() as patch:
        patch.delattr(_fsaverage, "eeg_head_model")
        assert mismatch(make(named(), cache_dir=tmp_path), first) == 0
    path.write_bytes(path.read_bytes()[:999])
    assert mismatch(make(named(), cache_dir=tmp_path), first) == 0
    assert mismatch(make(named(), cache_dir=path / "cannot-be-made"), first) < 1e-5


def test_choice_of_head(tmp_path, monkeypatch):
    def fetch(subjects_dir):
        assert os.environ["SUBJECTS_DIR"]  # or MNE would change the user's settings
        whites = [space["rr"] for space in _fsaverage.make_source_space("ico2")]
        write_subject(subjects_dir, "fsaverage", whites)
        (folder := subjects_dir / "fsaverage" / "bem").mkdir(exist_ok=True)
        path = folder / "fsaverage-5120-5120-5120-bem-sol.fif"
        mne.write_bem_solution(path, _fsaverage.eeg_head_model())

    def fail(subjects_dir):
        raise ConnectionError

    def choose(**options):
        with mne.utils.catch_logging() as log:
            forward = make(named(), verbose=True, **options)
        return forward["src"][0]["subject_his_id"], log.getvalue()

    monkeypatch.delenv("MNE_GROUP_INVERSE_HEAD")
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setattr(mne.datasets, "fetch_fsaverage", fail)
    subject, log = choose()
    assert subject == "fsaverage5" and "Using the built-in head" in log
    with pytest.raises(FileNotFoundError, match="cannot be fetched"):
        choose(head="fsaverage")
    for stand_in in (fetch, fail):  # the second time, it is there
        monkeypatch.setattr(mne.datasets, "fetch_fsaverage", stand_in)
        subject, log = choose()
        assert subject == "fsaverage" and "Using MNE's fsaverage" in log
