"""Waveforms that are made by hand."""

import numpy as np

import mne_group_inverse as mgi

TIMES = np.arange(41) / 200
NAMES = ["seen/left", "seen/right", "heard/left", "heard/right"]


def make_waves(sizes, latencies=0.1):
    """One source, from (subject, condition)."""
    offsets = TIMES - np.asarray(latencies)[..., None]
    data = sizes[..., None] * np.exp(-0.5 * (offsets / 0.02) ** 2)
    subjects = [f"sub-{index:02}" for index in range(len(sizes))]
    names = subjects, NAMES[: sizes.shape[1]], [0], ["0"]
    parts = np.array([[0.08, 0.12]]), np.ones(sizes.shape), np.ones((1, 1))
    return mgi.Waveforms(data[:, :, None], TIMES, 200.0, *names, *parts, has_keys=True)
