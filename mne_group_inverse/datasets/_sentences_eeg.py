"""The N400 of 26 adults, to words that violate a sentence's meaning."""

import os

import mne

from .._utils import check_option
from ._files import Source
from ._group import GroupEEG, complete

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
    >>> study = mgi.datasets.load_sentences_eeg()  # doctest: +SKIP
    """
    check_option(condition, ("violation", "control"), "condition")
    evokeds = []
    for name in SENTENCES.sha256:
        file = SENTENCES.fetch(path, name, download)
        evoked = mne.read_evokeds(file, condition.title(), (None, 0), verbose=False)
        evoked.comment = condition
        evokeds.append(evoked.set_eeg_reference(projection=True, verbose=False))
    return complete(evokeds, 0, spacing, SENTENCES.credit)
