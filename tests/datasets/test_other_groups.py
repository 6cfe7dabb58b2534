import mne
import numpy as np
import pytest
from helpers import REAL_DATA, needs_real_data

from mne_group_inverse import datasets


@needs_real_data("sentences_eeg")
def test_the_n400_is_there():
    options = {"path": REAL_DATA, "spacing": "ico2", "download": False}
    violation, control = (
        mne.grand_average(datasets.load_sentences_eeg(condition=c, **options).evokeds)
        for c in ("violation", "control")
    )
    difference = mne.combine_evoked([violation, control], [1, -1]).crop(0.4, 0.6)
    assert violation.nave == 26 and difference.get_data("Cz").mean() < -5e-7


@needs_real_data("errors_eeg", "words_eeg")
@pytest.mark.parametrize(
    ("load", "shape", "channel", "window"),
    [
        (datasets.load_errors_eeg, (38, 28), "FCz", (0.03, 0.1)),
        (datasets.load_words_eeg, (20, 31), "P7", (0.14, 0.2)),
    ],
)
def test_the_textbook_negativity_is_there(load, shape, channel, window):
    study = load(REAL_DATA, spacing="ico2", download=False)
    assert (len(study.evokeds), study.forward["nchan"]) == shape and "GPL" in repr(
        study
    )
    mean = mne.grand_average(study.evokeds).apply_proj().pick([channel]).crop(0, 0.3)
    assert window[0] <= mean.times[np.argmin(mean.data)] <= window[1]
    assert -15e-6 < mean.data.min() < -1e-6
