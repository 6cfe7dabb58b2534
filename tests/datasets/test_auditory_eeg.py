import hashlib
import os
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import mne
import numpy as np
import pytest
from helpers import REAL_DATA, needs_real_data, rms

import mne_group_inverse as mgi
from mne_group_inverse.datasets import _eeg


@pytest.fixture
def origin(tmp_path, monkeypatch):
    """Serve stand-ins for the two files on loopback."""
    folder = tmp_path / "origin"
    folder.mkdir()
    for name in _eeg.AUDITORY.sha256:
        (folder / name).write_text(name)
        monkeypatch.setitem(
            _eeg.AUDITORY.sha256,
            name,
            hashlib.sha256(name.encode()).hexdigest(),
        )
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setattr(
            _eeg.AUDITORY, "origin", f"http://127.0.0.1:{server.server_port}/"
        )
        monkeypatch.setattr("time.sleep", lambda seconds: None)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def fetch(path=None, download=True):
    source = _eeg.AUDITORY
    (folder,) = {source.fetch(path, name, download).parent for name in source.sha256}
    return folder


def test_download_once(origin, tmp_path, monkeypatch):
    monkeypatch.setenv("MNE_DATA", str(tmp_path / "data"))
    with pytest.raises(FileNotFoundError, match="download=True"):
        fetch(download=False)
    folder = fetch()
    assert folder == tmp_path / "data" / "auditory_eeg"
    assert (folder / "ad-nov.set").read_text() == "ad-nov.set"
    for file in origin.iterdir():
        file.unlink()
    assert fetch() == fetch(folder) == folder


def test_a_download_is_retried_and_readable(origin, tmp_path, monkeypatch, request):
    request.addfinalizer(partial(os.umask, os.umask(0o027)))
    serve, failures = SimpleHTTPRequestHandler.do_GET, [503] * 5

    def flaky(handler):
        handler.send_error(failures.pop()) if failures else serve(handler)

    monkeypatch.setattr(SimpleHTTPRequestHandler, "do_GET", flaky)
    with pytest.raises(ConnectionError, match=r"503.*Try again"):
        fetch(tmp_path / "data")
    for file in fetch(tmp_path / "data").iterdir():
        assert file.stat().st_mode & 0o777 == 0o640


def test_wrong_content_is_refused(origin, tmp_path):
    (origin / "ad-sta.set").write_text("tampered")
    with pytest.raises(ValueError, match="hash"):
        fetch(tmp_path / "data")
    assert not list((tmp_path / "data" / "auditory_eeg").iterdir())
    with pytest.raises(ValueError, match="hash is wrong"):
        fetch(origin)
    assert (origin / "ad-sta.set").read_text() == "tampered"


@needs_real_data("auditory_eeg")
def test_auditory_responses_come_from_auditory_cortex():
    study = mgi.datasets.load_auditory_eeg(REAL_DATA, spacing="ico3", download=False)
    assert len(study.evokeds) == 32 and "GPL-3" in study.credit
    by_mne = mne.read_epochs_eeglab(
        REAL_DATA / "auditory_eeg/ad-sta.set", verbose="error"
    )
    np.testing.assert_allclose(
        study.evokeds[5].data, by_mne.get_data(study.infos[0].ch_names)[5]
    )
    np.testing.assert_allclose(study.evokeds[5].times, by_mne.times, atol=1e-9)

    # The study's covariances borrow from each other, which would couple the lasso too.
    covs = []
    for evoked in study.evokeds:
        baseline = evoked.data[:, evoked.times < 0]
        sample = evoked.nave * np.cov(baseline - baseline.mean(axis=0))
        shrunk = 0.8 * sample + 0.2 * np.diag(sample).mean() * np.eye(len(sample))
        covs.append(mne.Covariance(shrunk, evoked.ch_names, [], [], 99))
    inv = mgi.make_group_inverse(study.infos, study.forward, covs)
    n1 = [evoked.copy().crop(0.085, 0.115) for evoked in study.evokeds]
    to_mri = mne.transforms.invert_transform(study.forward["mri_head_t"])
    positions = mne.transforms.apply_trans(to_mri, study.forward["source_rr"])
    heschl = np.array([[-0.046, -0.022, 0.008], [0.048, -0.020, 0.008]])
    is_near = np.linalg.norm(positions - heschl[:, None], axis=2) < 0.025
    shares = {}
    for method in ("mwe", "champagne", "lasso"):
        amplitude = sum(map(rms, mgi.apply_group_inverse(n1, inv, method)))
        shares[method] = is_near @ amplitude / amplitude.sum()
    # Sparsity alone must not be enough.
    assert shares.pop("lasso").sum() < 0.55
    assert all(pair.sum() > 0.55 and pair.min() > 0.15 for pair in shares.values())
