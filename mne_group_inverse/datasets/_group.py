"""Finding or downloading published averages, and making them ready to localise."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pooch
from mne.utils import logger
from requests import RequestException

from .._cov import compute_baseline_covariances
from .._head.forward import make_template_forward
from .._operator import fsaverage
from .._operator.sensors import spelling_key


@dataclass
class Source:
    """Where a data set comes from."""

    folder: str
    origin: str
    sha256: dict[str, str]  # by file name
    credit: str

    def fetch(self, path: str | os.PathLike | None, name: str, download: bool) -> Path:
        """Get a file whose hash was checked."""
        root = Path(mne.get_config("MNE_DATA", "~/mne_data") if path is None else path)
        folder = root.expanduser()
        if not any((folder / name).is_file() for name in self.sha256):
            folder /= self.folder
        file = folder / name
        if file.exists():
            # pooch would replace it, and it may be somebody's own.
            if pooch.file_hash(str(file)) != self.sha256[name]:
                raise ValueError(
                    f"{file} is damaged or is another file: its hash is wrong. Move it "
                    "away to have it downloaded again."
                )
        elif not download:
            raise FileNotFoundError(
                f"{file} is missing. Pass download=True to fetch it."
            )
        else:
            logger.info("Downloading %s. %s", name, self.credit)
            self._download(file)
        return file

    def _download(self, file: Path) -> None:
        store = pooch.Pooch(file.parent, self.origin, self.sha256, retry_if_failed=3)
        try:
            store.fetch(file.name)
        except RequestException as error:
            raise ConnectionError(
                f"{store.get_url(file.name)} cannot be downloaded ({error}). Try again "
                f"later, or fetch it elsewhere and save it as {file}."
            ) from error
        # pooch leaves the file private. A new one shows what the umask allows.
        with tempfile.TemporaryDirectory(dir=file.parent) as folder:
            (ordinary := Path(folder) / "file").touch()
            shutil.copymode(ordinary, file)


# Published EEG averages, made ready to localise.


@dataclass(repr=False)
class GroupEEG:
    """A group's averages, with all that is needed to localise them.

    Attributes
    ----------
    evokeds : list of mne.Evoked
        Each person's average, with an average-reference projector.
    noise_covs : list of mne.Covariance
        From :func:`~mne_group_inverse.compute_baseline_covariances`.
    forward : mne.Forward
        One forward for all, on a template head: the study has no MRIs.
    credit : str
        Whom to cite, and the licence.
    """

    evokeds: list[mne.Evoked]
    noise_covs: list[mne.Covariance]
    forward: mne.Forward
    credit: str

    @property
    def infos(self) -> list[mne.Info]:
        """Each person's measurement info."""
        return [evoked.info for evoked in self.evokeds]

    def __repr__(self) -> str:
        return f"<GroupEEG | {len(self.evokeds)} subjects | {self.credit}>"


def make_evokeds(
    microvolts: np.ndarray,
    names: Sequence[str],
    sfreq: float,
    tmin: float,
    comment: str,
    nave: Sequence[int] | None = None,
) -> list[mne.Evoked]:
    """Wrap (person, channel, time), keeping the electrodes on the scalp."""
    montage = fsaverage.standard_montage()
    known = {name.lower(): name for name in montage.ch_names}
    del known["a1"], known["a2"]
    keys = list(map(spelling_key, names))
    kept = [index for index, key in enumerate(keys) if key in known]
    info = mne.create_info([known[keys[index]] for index in kept], sfreq, "eeg")
    info.set_montage(montage)
    return [
        mne.EvokedArray(
            1e-6 * average[kept], info, tmin, comment, count
        ).set_eeg_reference(projection=True, verbose=False)
        for average, count in zip(
            microvolts, nave or [1] * len(microvolts), strict=True
        )
    ]


def complete(
    evokeds: list[mne.Evoked], baseline_end: float, spacing: str, credit: str
) -> GroupEEG:
    """Add the covariances and the forward."""
    logger.info(credit)
    forward = make_template_forward(
        evokeds, spacing=spacing, head="builtin", cache_dir=False
    )
    covs = compute_baseline_covariances(evokeds, tmax=baseline_end)
    return GroupEEG(evokeds, covs, forward, credit)
