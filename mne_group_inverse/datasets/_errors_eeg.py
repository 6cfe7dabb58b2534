"""Response-locked potentials of 38 adults in a flanker task."""

import os

import mne
import numpy as np
from scipy.io import loadmat

from .._utils import check_option
from ._files import Source
from ._group import GroupEEG, complete, make_evokeds

_ERRORS_FILE = "Flanker_resp_ISFA_AMPL_theta__32.mat"
ERRORS = Source(
    folder="errors_eeg",
    origin="https://raw.githubusercontent.com/NDCLab/tfpca-tutorial/"
    "76573f18151ca5484f56bc7e920369a0ae52163c/analysis_template/data_cache/",
    sha256={
        _ERRORS_FILE: "a172bf3178c62dbadff621471f74008bd852ac8ebfcc574b60f083022f1eb269"
    },
    credit="Data from ERP CORE (Kappenman et al., 2021, "
    "doi:10.1016/j.neuroimage.2020.117465; CC BY-SA 4.0), prepared by Buzzell, Niu, "
    "Aviyente and Bernat, https://github.com/NDCLab/tfpca-tutorial (AGPL-3.0).",
)
# The weight of each of the file's category codes.
_ERRORS_CONDITIONS = {"difference": {2: 1, 3: -1}, "error": {2: 1}, "correct": {3: 1}}
_ERRORS_BASELINE_END = (
    -0.3
)  # later, the stimulus and the movement have responses of their own


@mne.verbose
def load_errors_eeg(
    path: str | os.PathLike | None = None,
    *,
    condition: str = "difference",
    spacing: str = "ico4",
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> GroupEEG:
    """Load the error-related negativity of 38 adults (28 EEG channels, 32 Hz).

    The data are from ERP CORE (Kappenman et al., 2021; CC BY-SA 4.0), as prepared by
    Buzzell, Niu, Aviyente and Bernat (AGPL-3.0). Time 0 is the button press. The file
    has no trial counts and names no unit; microvolts are assumed.

    Parameters
    ----------
    path : path-like | None
        The folder that holds the file, or one that holds (or is to hold) it in
        ``errors_eeg``. None is MNE's ``MNE_DATA`` setting, or else ``~/mne_data``.
    condition : "difference" | "error" | "correct"
        Wrong responses minus right ones, or either alone.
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
    >>> study = mgi.datasets.load_errors_eeg()  # doctest: +SKIP
    """
    check_option(condition, _ERRORS_CONDITIONS, "condition")
    table = loadmat(ERRORS.fetch(path, _ERRORS_FILE, download), simplify_cells=True)[
        "erp"
    ]
    # The table has a row for each person, category and electrode.
    people = np.unique(table["subnum"], return_inverse=True)[1]
    electrodes, channels = np.unique(table["elec"], return_inverse=True)
    data = np.zeros((people.max() + 1, len(electrodes), table["data"].shape[1]))
    for code, weight in _ERRORS_CONDITIONS[condition].items():
        rows = table["stim"]["catcodes"] == code
        data[people[rows], channels[rows]] += weight * table["data"][rows]
    names = [table["elecnames"][number - 1].strip() for number in electrodes]
    sfreq = float(table["samplerate"])
    evokeds = make_evokeds(data, names, sfreq, (1 - table["tbin"]) / sfreq, condition)
    return complete(evokeds, _ERRORS_BASELINE_END, spacing, ERRORS.credit)
