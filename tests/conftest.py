"""Small simulated studies. Tests must copy what they change."""

import copy
import gc
import os

import joblib
import mne
import numpy as np
import pytest
from filelock import FileLock
from helpers import QUICK, make_inv, write_subject
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import mne_group_inverse as mgi

mne.set_log_level("warning")
# Each full collection walks all that Numba and MNE have imported.
gc.set_threshold(50_000)
# The tests already run in parallel.
threadpool_limits(1)
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")
# No test may download fsaverage, or write into the user's cache.
os.environ["MNE_GROUP_INVERSE_HEAD"] = "builtin"
settings.register_profile(
    "quick",
    max_examples=12,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _own_cache(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.getbasetemp() / "cache"
    monkeypatch.setattr("pooch.os_cache", folder.joinpath)


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """Call a slow function in only one of the processes that run the tests."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent

    def call(function, *args, **kwargs):
        with FileLock(folder / f"{joblib.hash((args, kwargs))}.lock"):
            return joblib.Memory(folder, verbose=0).cache(function)(*args, **kwargs)

    return call


@pytest.fixture(scope="session")
def heads(once):
    return once(mgi.simulation.make_heads, 4, spacing="ico3", random_state=0)


@pytest.fixture(scope="session")
def opm_heads(once):
    options = {"sensors": "opm", "spacing": "ico2", "random_state": 0}
    return once(mgi.simulation.make_heads, 4, **options)


@pytest.fixture(scope="session")
def study(heads):
    return mgi.simulation.simulate_study(
        heads, n_sources=2, n_times=12, snr=6, random_state=1
    )


@pytest.fixture(scope="session")
def inv(study):
    return make_inv(study)


@pytest.fixture(scope="session")
def loose_inv(study):
    return make_inv(study, loose="auto")


@pytest.fixture(scope="session")
def quick_stcs(study, inv):
    return mgi.apply_group_inverse(study.evokeds, inv, **QUICK)


@pytest.fixture(scope="session")
def result(study, inv):
    return mgi.fit_group_inverse(study.evokeds, inv, "mwe")


@pytest.fixture(scope="session")
def small(opm_heads):
    """Subjects with unequal numbers of channels and of sources."""
    parts = copy.deepcopy((opm_heads.infos[:3], opm_heads.forwards[:3]))
    heads = mgi.simulation.Heads(opm_heads.src, *parts)
    left = mne.Label(heads.src[0]["vertno"], hemi="lh")
    right = mne.Label(heads.src[1]["vertno"][:-20], hemi="rh")
    heads.forwards[2] = mne.forward.restrict_forward_to_label(
        heads.forwards[2], [left, right]
    )
    study = mgi.simulation.simulate_study(heads, n_sources=2, n_times=8, random_state=0)
    study.evokeds[1].drop_channels(study.evokeds[1].ch_names[:9])
    return study


@pytest.fixture(scope="session")
def mixed_study(once):
    """One subject for each kind of sensor."""
    arrays = ["eeg", "neuromag", "ctf151", "opm"]
    heads = once(
        mgi.simulation.make_heads, 4, sensors=arrays, spacing="ico3", random_state=2
    )
    return mgi.simulation.simulate_study(
        heads, n_sources=1, n_times=5, jitter=0, random_state=0
    )


@pytest.fixture(scope="session")
def cohort(once):
    return once(
        mgi.simulation.make_cohort, 6, sensors="opm", spacing="ico3", random_state=0
    )


@pytest.fixture(scope="session")
def epochs_study(cohort):
    """Two responses in a row, in whole epochs with filtered noise."""
    return mgi.simulation.simulate_realistic_study(
        cohort, latencies=[0.1, 0.3], duration=0.05, prevalence=1, random_state=0
    )


@pytest.fixture(scope="session")
def epochs_inv(epochs_study):
    return make_inv(epochs_study, loose="auto")


@pytest.fixture(scope="session")
def noise_study(cohort):
    return mgi.simulation.simulate_realistic_study(cohort, moment=0, random_state=0)


@pytest.fixture(scope="session")
def anatomy(tmp_path_factory, heads):
    """The cortices of ``heads`` as FreeSurfer subjects, each numbered its own way."""
    subjects_dir = tmp_path_factory.mktemp("subjects")
    write_subject(subjects_dir, "fsaverage5", [space["rr"] for space in heads.src])
    rng, orders = np.random.default_rng(0), []
    for index, forward in enumerate(heads.forwards):
        to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
        whites = [mne.transforms.apply_trans(to_mri, s["rr"]) for s in forward["src"]]
        orders.append([rng.permutation(len(white)) for white in whites])
        write_subject(subjects_dir, f"own{index}", whites, orders[-1], twist=15)
    return subjects_dir, orders


@pytest.fixture(scope="session")
def unlike(opm_heads):
    """A subject with many components, among shorter and louder ones that have one."""
    study = mgi.simulation.simulate_study(opm_heads, n_times=40, snr=20, random_state=0)
    for evoked in study.evokeds[1:]:
        evoked.crop(0.005, 0.012).nave *= 4
        evoked.data = evoked.data[:, :1] * np.linspace(1, 2, 8)
    return study, make_inv(study)
