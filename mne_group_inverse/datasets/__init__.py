"""Public recordings of groups."""

from ._auditory_eeg import AuditoryEEG, fetch_auditory_eeg, load_auditory_eeg

__all__ = ["AuditoryEEG", "fetch_auditory_eeg", "load_auditory_eeg"]
