"""Auditory evoked potentials of 32 adults."""

import os
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pooch
from mne.utils import logger
from scipy.io import loadmat

from .. import _fsaverage
from .._utils import check_option

_ORIGIN = (
    "https://raw.githubusercontent.com/FlorianScharf/PCA_Tutorial/"
    "da3a150e5442f84ea548a3183c0edc0464a4463b/data/"
)
_FOLDER = "auditory_eeg"
_FILES = {"standard": "ad-sta.set", "novel": "ad-nov.set"}
_SHA256 = {
    "ad-sta.set": "cc4d377824d7c7b4faaa4bc020c4fa839e1941c80a1ab38bf8676096fdc98d31",
    "ad-nov.set": "1079193d419c8fa618ab33b527d3c00e9d8522ccb43f5eea0a44afe751d9f8bc",
}
_CREDIT = (
    "Data by Scharf, Widmann, Bonmassar & Wetzel (2022) and Bonmassar et al. (2020), "
    "https://github.com/FlorianScharf/PCA_Tutorial. Licence: GPL-3."
)
_OCULAR = ("IO1", "LO1", "LO2")
_SHRINKAGE = 0.2  # 100 smooth baseline samples cannot determine a full covariance


@dataclass(repr=False)
class AuditoryEEG:
    """What :func:`load_auditory_eeg` returns.

    Attributes
    ----------
    evokeds : list of mne.Evoked
        Each person's average, from -200 to 798 ms, with an average-reference projector.
    noise_covs : list of mne.Covariance
        The covariance of each average's baseline, scaled to single trials.
    forward : mne.Forward
        One forward for all, on a template head: the study has no MRIs.
    credit : str
        Whom to cite, and the licence.
    """

    evokeds: list[mne.Evoked]
    noise_covs: list[mne.Covariance]
    forward: mne.Forward
    credit: str = _CREDIT

    @property
    def infos(self) -> list[mne.Info]:
        """Each person's measurement info."""
        return [evoked.info for evoked in self.evokeds]

    def __repr__(self) -> str:
        return f"<AuditoryEEG | {len(self.evokeds)} subjects | {self.credit}>"


@mne.verbose
def fetch_auditory_eeg(
    path: str | os.PathLike | None = None,
    *,
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> Path:
    """Find or download the files of the auditory oddball study (8 MB).

    The data are by Scharf, Widmann, Bonmassar & Wetzel (2022) and Bonmassar et al.
    (2020), and are licensed under the GPL, version 3.

    Parameters
    ----------
    path : path-like | None
        The folder that holds the files, or one that holds (or is to hold) them in
        ``auditory_eeg``. None is MNE's ``MNE_DATA`` setting, or else ``~/mne_data``.
    download : bool
        Whether to download files that are missing.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    folder : pathlib.Path
        The folder with ``ad-sta.set`` and ``ad-nov.set``, whose hashes were checked.
    """
    folder = _locate(path)
    for name in _SHA256:
        _fetch(folder, name, download)
    return folder


@mne.verbose
def load_auditory_eeg(
    path: str | os.PathLike | None = None,
    *,
    condition: str = "standard",
    spacing: str = "ico4",
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> AuditoryEEG:
    """Load the auditory responses of 32 adults (28 EEG channels), ready to localise.

    See :func:`fetch_auditory_eeg` for the credit and licence. This needs nilearn.

    Parameters
    ----------
    path : path-like | None
        Where the data are, as in :func:`fetch_auditory_eeg`.
    condition : "standard" | "novel"
        The responses to the standard tones, or to the novel sounds.
    spacing : str
        The source space, from ``"ico2"`` to ``"ico5"``.
    download : bool
        Whether to download the file if it is missing.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    study : AuditoryEEG
        The Evokeds, noise covariances and forward.
    """
    check_option(condition, _FILES, "condition")
    src = _fsaverage.make_source_space(spacing)
    content = loadmat(
        _fetch(_locate(path), _FILES[condition], download), simplify_cells=True
    )
    content = content.get("EEG", content)
    names = [channel["labels"] for channel in content["chanlocs"]]
    scalp = [name not in _OCULAR for name in names]
    info = mne.create_info(np.array(names)[scalp].tolist(), content["srate"], "eeg")
    info.set_montage("colin27_1005")
    evokeds = []
    # EEGLAB's "epochs" are the people's averages, in microvolts.
    for average, event in zip(
        np.moveaxis(content["data"][scalp], 2, 0), content["event"], strict=True
    ):
        evoked = mne.EvokedArray(
            1e-6 * average, info, content["xmin"], condition, int(event["trials"])
        )
        evokeds.append(evoked.set_eeg_reference(projection=True, verbose=False))
    forward = mne.make_forward_solution(
        info, _fsaverage.read_trans(), src, _fsaverage.eeg_head_model(), verbose=False
    )
    logger.info(_CREDIT)
    return AuditoryEEG(evokeds, list(map(_baseline_covariance, evokeds)), forward)


def _baseline_covariance(evoked: mne.Evoked) -> mne.Covariance:
    baseline = evoked.data[:, evoked.times < 0]
    matrix = evoked.nave * np.cov(baseline - baseline.mean(axis=0))
    target = np.trace(matrix) / len(matrix) * np.eye(len(matrix))
    matrix += _SHRINKAGE * (target - matrix)
    return mne.Covariance(matrix, evoked.ch_names, [], [], baseline.shape[1] - 1)


def _locate(path: str | os.PathLike | None) -> Path:
    root = Path(mne.get_config("MNE_DATA", "~/mne_data") if path is None else path)
    root = root.expanduser()
    return root if any((root / name).is_file() for name in _SHA256) else root / _FOLDER


def _fetch(folder: Path, name: str, download: bool) -> Path:
    file = folder / name
    if file.exists():
        # pooch would replace it, and it may be somebody's own.
        if pooch.file_hash(str(file)) != _SHA256[name]:
            raise ValueError(
                f"{file} is damaged or is another file: its hash is wrong. Move it "
                "away to have it downloaded again."
            )
    elif not download:
        raise FileNotFoundError(f"{file} is missing. Pass download=True to fetch it.")
    else:
        logger.info("Downloading %s. %s", name, _CREDIT)
        pooch.retrieve(_ORIGIN + name, f"sha256:{_SHA256[name]}", name, folder)
    return file
