"""Four published groups' EEG: found or downloaded, and made ready to localise."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import mne
import numpy as np
import pooch
from mne.utils import logger
from requests import RequestException
from scipy.io import loadmat

from .._cov import compute_baseline_covariances
from .._head.forward import make_template_forward
from .._operator import fsaverage
from .._operator.sensors import spelling_key
from .._utils.arguments import check_option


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
    >>> len(mgi.datasets.load_auditory_eeg(spacing="ico2").evokeds)
    32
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


# Response-locked potentials of 38 adults in a flanker task.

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
#: Later, the stimulus and the movement have responses of their own.
_ERRORS_BASELINE_END = -0.3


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
    >>> len(mgi.datasets.load_errors_eeg(spacing="ico2").evokeds)
    38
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


# The N400 of 26 adults, to words that violate a sentence's meaning.

_SENTENCES_HASHES = [
    "315d34f3bbf76bc6f0a1434139bd0bb9b28cc4d227bb5e1915d0dbd337d31bf0",
    "73e9e68c2af9c76f5d23ff1275344258c62d0881167145c045d4e7a7e60ca233",
    "ccba6e0377ea07868ad6b0bac7ef358310d0bb3fbdf235b3f28fc36fa26f920d",
    "ceaf4d165cc09aa68133bbd8a77fa9a63080675d6a72601fc17d4e38103be48d",
    "5a7bd9868de3e6584303735c8e53cee9f9e4b01fd327b040af8dee252f37ac21",
    "3cc311d8176e89402b896923285bc367faeae6d6d06c682a3d06cf307e4edcc8",
    "1bce9ef2ba72e0f3f78db7749c7381189cd6b7b6ee96763d59badc03a3f87f9f",
    "4729d914061c47e1286dc93d20a10597aedea6f06b3a55342195919f1582aa41",
    "3282f4a2523dad12dc3649e48ff7d8ce666e9079c896abb3c7a03afa676cb965",
    "13c54cc9007eb21c5fd80a8e8261851140541cf26b0ab10723c6eb5ab000a283",
    "2ca315512644df1f9209abb87876c5ffe691d03e1bebc45d494aaa678311e907",
    "54fb3094239139eb83404f002311bf7b6cfdc1defc2401a9c46b2eaa8f7e1be1",
    "6ea7dc95bbc5de0392e72bb7148b1d72495d63729eae42acf3bb9b06135b1f02",
    "e360c784ee7bff05fc8481e6bc4d1e721f4ff5e483b33711f22bc3f90daa904f",
    "50e6e7722241fdaf11a8063ef4c47791196bd9096eb68d5529b77cc8640ec849",
    "5c441bb19180f0f3d4596245dd1f44add9ccda9443184cabd6a998dd5df32d2c",
    "f65c3ef406fda5b9c85ccdac4978702e64e3364b6525ce86b64540760e592a50",
    "52392e0934d370b2337dda280f34223bd03be697bbe4e407ed225b133fdc4e3b",
    "b1f7719ba4d256dc03521c531c68f203f342405c21e7c71e31a35728710a01b5",
    "258b6ec768a4b24be2f1c9983f95ba6c271fae9058a48740cdd5f5db7ff324d4",
    "b5975c1c85d3376f54b41b30315421483dc6b2f62836e8c9f77da50590ad01ee",
    "cf6764219de8cd595ccbb22287fdb642caad18916d64337502580cdcad88d92f",
    "68bef7d7d04485d39c49fdaee89d4f9c2c49610e294d0d046178ebdc746b48bd",
    "bd5f6a82b712a4ac86f1a4b553104028538e8c3c13e1342135f1a30366b224ab",
    "2bac61edb9d84a9f7315fe1f52649bfb6847362f6487fef1385f111143b6cf9f",
    "32a359def217fcaae245fe7d30a119efdfb196bd662cb871c3d959a8373c3df5",
]
SENTENCES = Source(
    folder="sentences_eeg",
    origin="https://raw.githubusercontent.com/neural-data-science/NESC_3505_textbook/"
    "fd994afa297608aa817384ae8f8b4645f9a55902/7-eeg/data/group_data/",
    sha256={
        f"sentence_n400_p{number:02}-ave.fif": digest
        for number, digest in enumerate(_SENTENCES_HASHES, 1)
    },
    credit="Data by Aaron J. Newman, from Neural Data Science in Python. Licence: "
    "Creative Commons, for non-commercial use only (BY-NC 4.0, or BY-NC-SA 4.0).",
)


@mne.verbose
def load_sentences_eeg(
    path: str | os.PathLike | None = None,
    *,
    condition: str = "violation",
    spacing: str = "ico4",
    download: bool = True,
    verbose: bool | str | int | None = None,
) -> GroupEEG:
    """Load the responses of 26 adults to words in sentences (64 EEG channels, 512 Hz).

    The data are by Aaron J. Newman, from *Neural Data Science in Python*. They are
    under a Creative Commons licence for non-commercial use: BY-NC 4.0 by the
    repository, and BY-NC-SA 4.0 by the book. The baseline is corrected here.

    Parameters
    ----------
    path : path-like | None
        The folder that holds the files, or one that holds (or is to hold) them in
        ``sentences_eeg``. None is MNE's ``MNE_DATA`` setting, or else ``~/mne_data``.
    condition : "violation" | "control"
        Words that violate their sentence's meaning, or words that fit.
    spacing : str
        The source space, from ``"ico2"`` to ``"ico5"``.
    download : bool
        Whether to download the files that are missing.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    study : GroupEEG
        The Evokeds, noise covariances and forward.

    Examples
    --------
    >>> len(mgi.datasets.load_sentences_eeg(spacing="ico2").evokeds)
    26
    """
    check_option(condition, ("violation", "control"), "condition")
    evokeds = []
    for name in SENTENCES.sha256:
        file = SENTENCES.fetch(path, name, download)
        evoked = mne.read_evokeds(file, condition.title(), (None, 0), verbose=False)
        evoked.comment = condition
        evokeds.append(evoked.set_eeg_reference(projection=True, verbose=False))
    return complete(evokeds, 0, spacing, SENTENCES.credit)


# Visual evoked potentials of 20 adults who read letter strings.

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
    >>> len(mgi.datasets.load_words_eeg(spacing="ico2").evokeds)
    20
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
