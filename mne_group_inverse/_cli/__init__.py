"""The command ``mne-group-inverse``."""

from .command import main

__all__ = ["main"]
