import os
import shutil

import mne
import nibabel
import numpy as np
import pytest
from helpers import (
    FSAVERAGE,
    REAL_DATA,
    eeg_conductor,
    make_estimate,
    make_shells,
    needs_real_data,
    template_positions,
    template_src,
    write_subject,
)
from nilearn.datasets import fetch_surf_fsaverage
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import mne_group_inverse as mgi

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 Oz O2".split()
STANDARD = min(
    name
    for name in mne.channels.get_builtin_montages()
    if name in ("colin27_1005", "standard_1005")
)
NOISE = np.random.default_rng(0).normal(0, 2e-7, (len(NAMES), 2))


def make(infos, **options):
    return mgi.make_template_forward(infos, **{"spacing": "ico2"} | options)


def named(names=NAMES):
    return mne.create_info(names, 100, "eeg")


def positions(info):
    return np.array([channel["loc"][:3] for channel in info["chs"]])


def placed(names, points):
    places = dict(zip(names, points, strict=True))
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return named(names).set_montage(montage)


def digitised(move=lambda points: points, names=NAMES):
    points = positions(named().set_montage(STANDARD))
    points += np.random.default_rng(0).normal(0, 0.0015, points.shape)
    return placed(names, move(points))


def of_maker(montage):
    names = mne.channels.make_standard_montage(montage).ch_names
    return named(names).set_montage(montage)


def on_template(info):
    """Get the places of the electrodes that the forward was computed for."""
    forward = make(info, verbose="error")
    return dict(zip(forward.ch_names, positions(forward["info"]), strict=True))


def stack(cap, names=None):
    return np.array([cap[name] for name in (cap if names is None else names)])


def read_scalp():
    (scalp,) = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-head.fif")
    return scalp["rr"].astype(float)


def turn(points):
    return points[:, [1, 0, 2]] * [1, -1, 1]


def mismatch(forward, expected):
    first, second = (
        f["sol"]["data"] - f["sol"]["data"].mean(0) for f in (forward, expected)
    )
    return np.linalg.norm(first - second) / np.linalg.norm(second)


@pytest.fixture(scope="module")
def by_mne():
    src, bem = template_src("ico2"), eeg_conductor()
    return mne.make_forward_solution(digitised(), "fsaverage", src, bem, mindist=4)


def test_caps_that_differ(by_mne):
    """A small head is fitted to the template, and a shifted cap stays shifted."""
    askew = mne.transforms.rotation(z=0.2)[:3, :3]
    numbers = [f"E{k}" for k in range(len(NAMES))]
    infos = {
        "plain": digitised(),
        "small": digitised(lambda points: 0.87 * points, numbers),
        "turned": digitised(lambda points: points @ askew.T),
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
    assert forwards["plain"]["src"] is forwards["turned"]["src"]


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
        (lift, "Subject 1: some electrodes lie up to .* x9"),
        (lambda points: 10 * points, "in metres"),
        (lambda points: points / 100, "in metres"),
        (lambda points: points - [0, 0.03, 0.04], "head coordinates"),
        (turn, "right ear"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*head radius")
def test_electrodes_off_the_scalp(move, message):
    """Names could set these right, but numbers cannot."""
    with pytest.raises(ValueError, match=message):
        make([digitised(), digitised(move, [f"x{k}" for k in range(len(NAMES))])])
    assert mismatch(make(digitised(move), positions="names"), make(named())) == 0


@pytest.mark.parametrize(
    "move",
    [
        lambda points: 10 * points,
        lambda points: points / 100,
        lambda points: points - [0, 0.03, 0.04],
        lambda points: points * [-1, 1, 1],
        turn,
    ],
)
@pytest.mark.filterwarnings("ignore:.*head radius")
def test_names_set_positions_right(move):
    for montage in ("GSN-HydroCel-129", "biosemi128", "easycap-M10"):
        info = of_maker(montage)
        moved = placed(info.ch_names, move(positions(info)))
        assert_allclose(stack(on_template(moved)), stack(on_template(info)))
    with pytest.warns(RuntimeWarning, match="other axes or units"):
        found = positions(make(digitised(move))["info"])
    gaps = found - stack(on_template(digitised()))
    assert np.linalg.norm(gaps, axis=1).mean() < 0.01


def test_a_turned_cap_is_a_finding():
    with pytest.warns(RuntimeWarning, match="other axes"):
        forward = make(digitised(turn))
    evoked = mne.EvokedArray(NOISE, digitised(turn))
    inv = mgi.make_group_inverse(evoked, forward, None)
    assert (
        "turned_cap" in mgi.fit_group_inverse(evoked, inv, "MNE").findings.kind.values
    )


def test_a_child():
    small = on_template(digitised(lambda points: 0.65 * points))
    assert_allclose(stack(small), stack(on_template(digitised())), atol=1e-4)


def test_one_cap_has_one_answer():
    by_name = stack(on_template(named()))
    for montage in mne.channels.get_builtin_montages():
        if {*NAMES} <= {*mne.channels.make_standard_montage(montage).ch_names}:
            found = on_template(named().set_montage(montage))
            assert_allclose(stack(found, NAMES), by_name, err_msg=montage)
    assert {"O9", "O10"} <= on_template(of_maker("easycap-M1")).keys()


@pytest.mark.parametrize(
    "montage, equivalents, limit",
    [  # none of these was used to place its net
        ("GSN-HydroCel-128", "E6 FCz E72 POz E13 FC1 E23 AF3 E57 TP9 E47 CP5", 0.015),
        ("GSN-HydroCel-64_1.0", "E4 FCz E36 POz", 0.015),
        ("biosemi128", "A1 Cz A19 Pz A23 Oz C21 Fz D23 T7 B22 C4", 0.004),
        ("easycap-M10", "1 Cz 8 Fz 14 Pz 43 Oz", 0.004),
    ],
)
def test_makers_nets_land_on_their_equivalents(montage, equivalents, limit):
    numbers, names = np.reshape(equivalents.split(), (-1, 2)).T
    gaps = stack(on_template(of_maker(montage)), numbers) - stack(
        on_template(named(sorted({*NAMES, *names.tolist()}))), names
    )
    assert np.linalg.norm(gaps, axis=1).max() < limit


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
        patch.delattr("mne_group_inverse._operator.fsaverage.eeg_head_model")
        assert mismatch(make(named(), cache_dir=tmp_path), first) == 0
    path.write_bytes(path.read_bytes()[:999])
    assert mismatch(make(named(), cache_dir=tmp_path), first) == 0
    assert mismatch(make(named(), cache_dir=path / "cannot-be-made"), first) < 1e-5


def test_choice_of_head(tmp_path, monkeypatch):
    def fetch(subjects_dir):
        assert os.environ["SUBJECTS_DIR"]  # or MNE would change the user's settings
        whites = [space["rr"] for space in template_src("ico2")]
        write_subject(subjects_dir, "fsaverage", whites)
        (folder := subjects_dir / "fsaverage" / "bem").mkdir(exist_ok=True)
        path = folder / "fsaverage-5120-5120-5120-bem-sol.fif"
        mne.write_bem_solution(path, eeg_conductor())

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
    monkeypatch.setattr(mne.datasets, "fetch_fsaverage", fetch)
    assert choose()[0] == "fsaverage5"  # whatever the network does
    for stand_in, head in ((fetch, "fsaverage"), (fail, "auto")):  # then it is there
        monkeypatch.setattr(mne.datasets, "fetch_fsaverage", stand_in)
        subject, log = choose(head=head)
        assert subject == "fsaverage" and "Using MNE's fsaverage" in log


def test_the_head_goes_with_the_forward(tmp_path):
    mne.write_forward_solution(tmp_path / "a-fwd.fif", make(named()))
    evoked = mne.EvokedArray(NOISE, named())
    mgi.make_group_inverse(evoked, tmp_path / "a-fwd.fif", None).save(tmp_path / "i.h5")
    inv = mgi.read_group_inverse(tmp_path / "i.h5")
    mgi.fit_group_inverse(evoked, inv, "MNE").save(tmp_path / "r.h5")
    result = mgi.read_group_result(tmp_path / "r.h5")
    assert result.head["surfaces"] == "builtin" and result.head["spacing"] == "ico2"
    label = mne.Label(range(0, 160000, 2), hemi="lh", subject="fsaverage5")
    assert result.group_stc.extract_label_time_course(label, inv.src).any()

    label.subject = "fsaverage"
    assert mgi.extract_waveforms(result, inv, label).data.any()
    paths = (fetch_surf_fsaverage()[f"thick_{side}"] for side in ("left", "right"))
    is_wall = np.hstack([nibabel.load(path).agg_data()[:162] for path in paths]) < 1
    assert is_wall.any() and np.array_equal(result.stcs[0].data.any(axis=1), ~is_wall)
    whole = mgi.make_group_inverse(evoked, make(named()), None, exclude=[])
    assert mgi.apply_group_inverse(evoked, whole, "MNE")[0].data.all()


def test_a_prior_from_a_template_with_the_medial_wall():
    forward, rng = make(named(), spacing="ico3"), np.random.default_rng(0)
    field = np.outer(forward["sol"]["data"][:, 3 * 30 + 2], 5e-7 * np.hanning(6))
    evoked = mne.EvokedArray(field + rng.normal(0, 2e-7, field.shape), named())
    old, new = (
        mgi.make_group_inverse(evoked, forward, None, exclude=e) for e in ([], None)
    )
    prior = mgi.fit_group_inverse(evoked, old, "champagne")
    maps = (
        mgi.apply_group_inverse(evoked, inv, "champagne", prior=prior)[0].data.ravel()
        for inv in (old, new)
    )
    assert np.corrcoef(*maps)[0, 1] > 0.9


def test_meg_on_a_smaller_head(opm_heads):
    """The true head is the template, scaled, tilted and digitised with 1 mm errors."""
    rng, scale = np.random.default_rng(0), 0.85
    path = FSAVERAGE / "fsaverage-fiducials.fif"
    lpa, nasion, rpa = (scale * point["r"] for point in mne.io.read_fiducials(path)[0])
    scalp = scale * read_scalp()
    shape = rng.choice(scalp[scalp[:, 2] > -0.02], 80) + rng.normal(0, 0.001, (80, 3))
    info = mne.pick_info(opm_heads.infos[0], range(0, 85, 3))
    montage = mne.channels.make_dig_montage(
        None, nasion, lpa, rpa, shape, coord_frame="mri"
    )
    to_head = mne.channels.compute_native_head_t(montage)
    info["dev_head_t"] = mne.Transform(
        "meg", "head", mne.transforms.translation(z=0.002) @ info["dev_head_t"]["trans"]
    )
    forward = make(info.set_montage(montage))
    true = np.vstack([s["rr"][s["vertno"]] for s in template_src("ico2")])
    in_head = mne.transforms.apply_trans(to_head, scale * true)
    assert cdist(forward["source_rr"], in_head).min(axis=1).max() < 0.003
    inv = mgi.make_group_inverse(info, forward, None)
    assert cdist(template_positions(inv), true).min(axis=1).max() < 1e-5

    for points, message in (
        (None, "fiducials alone"),
        (shape * [1.3, 0.8, 1], "poorly"),
    ):
        montage = mne.channels.make_dig_montage(
            None, nasion, lpa, rpa, points, coord_frame="mri"
        )
        with pytest.warns(RuntimeWarning, match=message):
            forward = make(info.set_montage(montage))
        inv = mgi.make_group_inverse(info, forward, None)
        evoked = mne.EvokedArray(1e-6 * forward["sol"]["data"][:, :1], info)
        result = mgi.fit_group_inverse(evoked, inv, "MNE", verbose="error")
        assert message in result.findings.message[0]


def digitise(info, extra=(), order=(0, 1, 2)):
    """The template's own head, with the fiducials in some order, and more points."""
    path = FSAVERAGE / "fsaverage-fiducials.fif"
    marks = np.array([point["r"] for point in mne.io.read_fiducials(path)[0]])
    scalp = read_scalp()
    shape = np.random.default_rng(0).choice(scalp[scalp[:, 2] > -0.02], 100)
    lpa, nasion, rpa = marks[list(order)]
    points = np.vstack([shape, np.reshape(extra, (-1, 3))])
    montage = mne.channels.make_dig_montage(None, nasion, lpa, rpa, points, None, "mri")
    info = mne.pick_info(info, range(0, 85, 3))
    turn = mne.channels.compute_native_head_t(montage)["trans"]
    pose = (
        turn
        @ mne.read_trans(FSAVERAGE / "fsaverage-trans.fif")["trans"]
        @ info["dev_head_t"]["trans"]
    )
    info["dev_head_t"] = mne.Transform("meg", "head", pose)
    return info.set_montage(montage)


@pytest.fixture(scope="module")
def meg_forward(opm_heads):
    return make(digitise(opm_heads.infos[0]), cache_dir=False)


@pytest.mark.parametrize("mishap", ["stray", "shoulders", "identity", "colons"])
def test_meg_on_the_template_despite(opm_heads, meg_forward, mishap):
    angles = np.linspace(0, 60, 200)
    neck = np.c_[0.06 * np.cos(angles), 0.06 * np.sin(angles), -0.11 - angles / 600]
    extra = {"stray": [0, 0.4, -0.6], "shoulders": np.r_[neck, neck * [3, 1, 1.4]]}
    info = digitise(opm_heads.infos[0], extra.get(mishap, ()))
    if mishap == "identity":
        for channel in info["chs"]:
            place, axes = channel["loc"][:3], channel["loc"][3:].reshape(3, 3)
            place[:] = mne.transforms.apply_trans(info["dev_head_t"], place)
            axes[:] = mne.transforms.apply_trans(info["dev_head_t"], axes, move=False)
        info["dev_head_t"] = mne.Transform("meg", "head")
    if mishap == "colons":
        info.rename_channels(lambda name: f"00:{name}")
        make(info)
    forward = make(info)
    assert forward["sol"]["row_names"] == info.ch_names
    assert_allclose(forward["source_rr"], meg_forward["source_rr"], atol=0.001)
    text = mgi.describe_analysis(*solve_noise(info, forward)).paragraphs[1]
    assert "in one shell" in text and "scaled, and fitted" in text


def test_electrodes_beside_meg_have_one_reference(opm_heads):
    """An acquisition notes the reference only for the electrodes that are digitised."""
    meg, gains = digitise(opm_heads.infos[0]), []
    eeg = mne.create_info(NAMES, meg["sfreq"], "eeg")
    parts = [mne.EvokedArray(np.zeros((i["nchan"], 1)), i) for i in (meg, eeg)]
    info = parts[0].add_channels(parts[1:], force_update_info=True).info
    for reference in ([0, 0, 0], [0, 0.1, 0]):
        for channel in info["chs"][-len(NAMES) : -1]:
            channel["loc"][3:6] = reference
        gain = make(info, cache_dir=False)["sol"]["data"][-len(NAMES) :]
        gains.append(gain - gain.mean(axis=0))
    assert_allclose(*gains, atol=1e-6 * np.abs(gains).max())


def solve_noise(info, forward):
    inv = mgi.make_group_inverse(info, forward, None)
    noise = np.random.default_rng(0).normal(0, 2e-14, (info["nchan"], 2))
    return mgi.fit_group_inverse([mne.EvokedArray(noise, info)], inv, "MNE"), inv


def test_heads_that_cannot_be_fitted(opm_heads):
    with pytest.raises(ValueError, match=r"upside down.*LPA and RPA"):
        make(digitise(opm_heads.infos[0], order=(2, 1, 0)))
    info = digitise(opm_heads.infos[0])
    info["dev_head_t"]["trans"][2, 3] -= 0.06
    with pytest.raises(ValueError, match="sensors lie inside the head"):
        make(info)
    for point in info["dig"][:3]:
        point["kind"] = mne.io.constants.FIFF.FIFFV_POINT_HPI
    with pytest.raises(ValueError, match="as HPI coils"):
        make(info)


@needs_real_data("other_meg")
def test_compensation_without_its_references():
    raw = mne.io.read_raw_fif(REAL_DATA / "other_meg/somMDYO-18av.ds_raw.fif")
    with pytest.raises(ValueError, match="reference channels have been dropped"):
        make(raw.pick("mag", verbose="error").info)


def test_a_damaged_forward_in_the_cache(tmp_path):
    expected = make(named(), cache_dir=tmp_path)["sol"]["data"]
    (path,) = tmp_path.iterdir()
    content = bytearray(path.read_bytes())
    content[-20_000:-10_000] = bytes(10_000)
    path.write_bytes(content)
    assert_allclose(make(named(), cache_dir=tmp_path)["sol"]["data"], expected)


@needs_real_data("fsaverage")
def test_the_real_fsaverage(tmp_path, monkeypatch):
    """Its surfaces are thinned to ico2 for speed, and the cortex is fsaverage5's."""
    folder = tmp_path / "MNE-fsaverage-data"
    whites = [space["rr"] for space in template_src("ico2")]
    write_subject(folder, "fsaverage", whites)
    shutil.copytree(
        REAL_DATA / "fsaverage/label",
        folder / "fsaverage/label",
        dirs_exist_ok=True,
        copy_function=shutil.copyfile,
    )
    name = "bem/fsaverage-5120-5120-5120-bem.fif"
    real = mne.read_bem_surfaces(REAL_DATA / "fsaverage" / name)
    surfaces = make_shells([(s["id"], s["sigma"], s["rr"][:162]) for s in real])
    (folder / "fsaverage/bem").mkdir(exist_ok=True)
    mne.write_bem_surfaces(folder / "fsaverage" / name, surfaces)
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    forward = make(named(), head="fsaverage", conductivity=(0.3, 0.015, 0.3))
    for surface, sigma in zip(surfaces, (0.3, 0.015, 0.3), strict=True):
        surface["sigma"] = sigma
    info = placed(NAMES, stack(on_template(named())))
    parts = template_src("ico2"), mne.make_bem_solution(surfaces)
    by_mne = mne.make_forward_solution(info, "fsaverage", *parts, mindist=4)
    assert mismatch(forward, by_mne) < 1e-3
    inv = mgi.make_group_inverse(named(), forward, None)
    result = mgi.fit_group_inverse(mne.EvokedArray(NOISE, named()), inv, "MNE")
    assert result.head["conductivity"][1] == 0.015
    place = [-0.05, -0.02, 0.055]  # the hand's area, behind the central sulcus
    row = cdist([place], template_positions(inv)).argmin()
    table = mgi.stats.find_peaks(
        [make_estimate(inv.src, {row: 1e-8})], inv, verbose="error"
    )
    assert table.region.tolist() == ["postcentral-lh"]
    assert inv.src[0]["subject_his_id"] == "fsaverage"
