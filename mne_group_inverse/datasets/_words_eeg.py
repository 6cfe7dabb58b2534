"""Visual evoked potentials of 20 adults who read letter strings."""

import os
from importlib.util import find_spec

import mne
import numpy as np

from .._utils import check_option
from ._files import Source
from ._group import GroupEEG, complete, make_evokeds

_WORDS_FILE = "ERPsets.RData"
WORDS = Source(
    folder="words_eeg",
    origin="https://raw.githubusercontent.com/cran/erpR/"
    "6c33fb2cd818c0f9172cdba4253b99857eca0ac5/data/",
    sha256={
        _WORDS_FILE: "b1804b9255c34692544a6c551d7db2ab830bc8ba8ef0ec22e961db05b022c31b"
    },
    credit="Data by Giorgio Arcara, from the R package erpR. Licence: GPL-3.",
)
_WORDS_CONDITIONS = {
    "both": ("word", "nonword"),
    "word": ("word",),
    "nonword": ("nonword",),
}
_N_PEOPLE, _SFREQ, _TMIN = 20, 250.0, -0.2


@mne.verbose
def load_words_eeg(
    path: str | os.PathLike | None = None,
    *,
    condition: str = "both",
    spacing: str = "ico4",
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> GroupEEG:
    """Load the responses of 20 adults to written words (31 EEG channels, 250 Hz).

    The data are by Giorgio Arcara, from the R package erpR, under the GPL, version 3.
    The file has no trial counts and names no unit; microvolts are assumed. This needs
    rdata.

    Parameters
    ----------
    path : path-like | None
        The folder that holds the file, or one that holds (or is to hold) it in
        ``words_eeg``. None is MNE's ``MNE_DATA`` setting, or else ``~/mne_data``.
    condition : "both" | "word" | "nonword"
        The mean of the responses to words and to non-words, or either alone.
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
    >>> study = mgi.datasets.load_words_eeg()  # doctest: +SKIP
    """
    check_option(condition, _WORDS_CONDITIONS, "condition")
    if find_spec("rdata") is None:
        raise ImportError("These data are in R's format. Run: pip install rdata")
    import rdata

    file = WORDS.fetch(path, _WORDS_FILE, download)
    tables = rdata.read_rda(file, default_encoding="ascii")["ERPsets"]
    data = [
        [tables[f"Exp1_{kind}_subj{person}"].T for kind in _WORDS_CONDITIONS[condition]]
        for person in range(1, _N_PEOPLE + 1)
    ]
    names = [str(name) for name in data[0][0].index]
    evokeds = make_evokeds(np.mean(data, axis=1), names, _SFREQ, _TMIN, condition)
    return complete(evokeds, 0, spacing, WORDS.credit)
