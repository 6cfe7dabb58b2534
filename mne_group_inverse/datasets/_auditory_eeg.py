"""Auditory evoked potentials of 32 adults."""

import os

import mne
import numpy as np
from scipy.io import loadmat

from .._utils import check_option
from ._files import Source
from ._group import GroupEEG, complete, make_evokeds

_AUDITORY_FILES = {"standard": "ad-sta.set", "novel": "ad-nov.set"}
_AUDITORY_SHA256 = {
    "ad-sta.set": "cc4d377824d7c7b4faaa4bc020c4fa839e1941c80a1ab38bf8676096fdc98d31",
    "ad-nov.set": "1079193d419c8fa618ab33b527d3c00e9d8522ccb43f5eea0a44afe751d9f8bc",
}
AUDITORY = Source(
    folder="auditory_eeg",
    origin="https://raw.githubusercontent.com/FlorianScharf/PCA_Tutorial/"
    "da3a150e5442f84ea548a3183c0edc0464a4463b/data/",
    sha256=_AUDITORY_SHA256,
    credit="Data by Scharf, Widmann, Bonmassar & Wetzel (2022) and Bonmassar et al. "
    "(2020), https://github.com/FlorianScharf/PCA_Tutorial. Licence: GPL-3.",
)


@mne.verbose
def load_auditory_eeg(
    path: str | os.PathLike | None = None,
    *,
    condition: str = "standard",
    spacing: str = "ico4",
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> GroupEEG:
    """Load the auditory responses of 32 adults (28 EEG channels), ready to localise.

    The data are by Scharf, Widmann, Bonmassar & Wetzel (2022) and Bonmassar et al.
    (2020), and are licensed under the GPL, version 3.

    Parameters
    ----------
    path : path-like | None
        The folder that holds the files, or one that holds (or is to hold) them in
        ``auditory_eeg``. None is MNE's ``MNE_DATA`` setting, or else ``~/mne_data``.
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
    study : GroupEEG
        The Evokeds, noise covariances and forward.

    Examples
    --------
    >>> study = mgi.datasets.load_auditory_eeg()  # doctest: +SKIP
    """
    check_option(condition, _AUDITORY_FILES, "condition")
    file = AUDITORY.fetch(path, _AUDITORY_FILES[condition], download)
    content = loadmat(file, simplify_cells=True)
    content = content.get("EEG", content)
    # EEGLAB's "epochs" are the people's averages.
    evokeds = make_evokeds(
        np.moveaxis(content["data"], 2, 0),
        [channel["labels"] for channel in content["chanlocs"]],
        content["srate"],
        content["xmin"],
        condition,
        [int(event["trials"]) for event in content["event"]],
    )
    return complete(evokeds, 0, spacing, AUDITORY.credit)
