"""Public recordings of groups."""

from ._auditory_eeg import load_auditory_eeg
from ._errors_eeg import load_errors_eeg
from ._group import GroupEEG
from ._sentences_eeg import load_sentences_eeg
from ._words_eeg import load_words_eeg

__all__ = [
    "GroupEEG",
    "load_auditory_eeg",
    "load_errors_eeg",
    "load_sentences_eeg",
    "load_words_eeg",
]
