"""Public recordings of groups."""

from ._eeg import (
    GroupEEG,
    load_auditory_eeg,
    load_errors_eeg,
    load_sentences_eeg,
    load_words_eeg,
)

__all__ = [
    "GroupEEG",
    "load_auditory_eeg",
    "load_errors_eeg",
    "load_sentences_eeg",
    "load_words_eeg",
]
