"""A group's gains, as one linear map on padded arrays."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from .._backends._interface import Array, Backend


def dot_blocks(xp: Any, left: Array, right: Array) -> Array:
    """Sum the product of two (subject, source, orient, time) over the last two axes."""
    return xp.einsum("siot,siot->si", left, right)


class Design:
    """Whitened gains on a device.

    Fields have the shape (subject, time, channel), and currents (subject, source,
    orient, time). Subjects with fewer channels or sources are padded with zeros.

    Parameters
    ----------
    backend : Backend
        The device.
    gains : list of ndarray, shape (n_sources * n_orient, n_channels)
        One per subject. Subjects that pass the same array share it.
    n_orient : int
        Orientations per source.
    gain_scales : ndarray, shape (n_subjects,) | None
        A number that multiplies each gain.
    """

    def __init__(
        self,
        backend: Backend,
        gains: Sequence[np.ndarray],
        n_orient: int,
        gain_scales: np.ndarray | None = None,
    ) -> None:
        self.backend, self.xp, self.n_orient = backend, backend.xp, n_orient
        self.peers = backend.peers
        uploaded = {
            key: backend.upload_gain(np.ascontiguousarray(gain, np.float32))
            for key, gain in {id(gain): gain for gain in gains}.items()
        }
        self.gains = [uploaded[id(gain)] for gain in gains]
        gain_scales = np.ones(len(gains)) if gain_scales is None else gain_scales
        self.gain_scales = self.xp.asarray(gain_scales)[:, None, None]
        self.n_subjects = len(gains)
        self.source_counts = np.array([len(gain) // n_orient for gain in gains])
        self.channel_counts = np.array([gain.shape[1] for gain in gains])
        self.n_sources = int(self.source_counts.max())
        self.n_channels = int(self.channel_counts.max())
        self.channel_power = self._channel_power(gains)

    def _channel_power(self, gains: Sequence[np.ndarray]) -> Array:
        """Find the squared gain of a typical source on each channel, as a field."""
        out = np.zeros((self.n_subjects, 1, self.n_channels))
        for padded, gain in zip(out, gains, strict=True):
            sample = gain[:: 1 + 3 * (len(gain) // 1000)]  # in step with no orientation
            padded[0, : gain.shape[1]] = (sample**2).mean(axis=0) * self.n_orient
        return self.xp.asarray(out) * self.gain_scales**2

    def restrict(self, sources: Sequence[np.ndarray]) -> "Design":
        """Keep some of each subject's sources."""
        smaller = copy(self)
        smaller.gains = [
            gain.reshape(-1, self.n_orient, gain.shape[1])[kept].reshape(
                -1, gain.shape[1]
            )
            for gain, kept in zip(self.gains, sources, strict=True)
        ]
        smaller.source_counts = np.array(list(map(len, sources)))
        smaller.n_sources = int(smaller.source_counts.max())
        return smaller

    def pad_fields(self, data: Sequence[np.ndarray]) -> Array:
        """Stack each subject's (time, channel), on the channels of its gain."""
        fields = np.zeros((self.n_subjects, max(map(len, data)), self.n_channels))
        for padded, given, count in zip(fields, data, self.channel_counts, strict=True):
            padded[: len(given), :count] = given[:, :count]
        return self.xp.asarray(fields)

    def correlate(self, fields: Array) -> Array:
        """Compute ``L' fields``."""
        rows = self.backend.correlate(
            self.gains, fields * self.gain_scales, self.n_sources * self.n_orient
        )
        return rows.reshape(self.n_subjects, self.n_sources, self.n_orient, -1)

    def predict(self, currents: Array, scales: Array) -> Array:
        """Compute the fields of ``currents`` times ``scales`` (subject, source)."""
        fields = self.backend.predict(self.gains, currents, scales, self.n_channels)
        return fields * self.gain_scales

    def patterns(self, subjects: slice, sources: Array) -> Array:
        """Gather some sources' gains, as (subject, source * orient, channel)."""
        xp = self.xp
        out = xp.zeros((*sources.shape, self.n_orient, self.n_channels))
        for padded, gain, picks in zip(out, self.gains[subjects], sources, strict=True):
            blocks = gain.reshape(-1, self.n_orient, gain.shape[1])
            # Padding sources carry no current, so any gain will do for them.
            padded[..., : gain.shape[1]] = blocks[xp.minimum(picks, len(blocks) - 1)]
        out = out.reshape(len(sources), -1, self.n_channels)
        out *= self.gain_scales[subjects]
        return out
