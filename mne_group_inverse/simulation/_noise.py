"""The ongoing activity of the brain, and the sensors' own noise, filtered in time."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy import fft

HIGHPASS, LOWPASS = 0.5, 40.0
_ALPHA = 10.0, 1.2, 3.0  # its frequency and width in Hz, and its height over 1/f
_N_BRAIN_SOURCES = 1000
# The RMS of one trial, per channel: the brain's, and the sensor's.
_LEVELS = {"grad": (4e-12, 1.2e-12), "mag": (1.5e-13, 2.5e-14), "eeg": (8e-6, 1.2e-6)}
_SHRINKAGE = 0.05


@dataclass
class NoiseModel:
    """One subject's noise in a single trial."""

    brain: np.ndarray  # (channel, any): a root of its covariance
    sensors: np.ndarray  # (channel,): standard deviations

    def draw(
        self, n_trials: int, n_times: int, sfreq: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw (trial, channel, time)."""
        size = fft.next_fast_len(max(n_times, round(sfreq / HIGHPASS)), real=True)
        freqs = fft.rfftfreq(size, 1 / sfreq)
        band = np.where(freqs >= HIGHPASS, 1 / (1 + (freqs / LOWPASS) ** 16), 0)
        centre, width, height = _ALPHA
        peak = height * np.exp(-0.5 * ((freqs - centre) / width) ** 2)
        brain, sensors = (
            _stationary(power, (n_trials, count, n_times), size, rng)
            for power, count in (
                (band * (1 + peak) / np.maximum(freqs, 1), self.brain.shape[1]),
                (band, len(self.sensors)),
            )
        )
        return self.brain @ brain + self.sensors[:, None] * sensors


def make_noise_model(
    info: mne.Info, gain: np.ndarray, rng: np.random.Generator
) -> NoiseModel:
    """Give a subject background sources of uneven strength, and uneven sensors."""
    kinds = np.array(info.get_channel_types())
    sensors = np.array([_LEVELS[kind][1] for kind in kinds])
    sensors *= rng.lognormal(0, 0.15, len(kinds))
    sources = rng.choice(gain.shape[1], _N_BRAIN_SOURCES, replace=False)
    fields = gain[:, sources] * rng.lognormal(0, 0.6, len(sources))
    main = "grad" if "grad" in kinds else kinds[0]
    level = np.sqrt((fields[kinds == main] ** 2).sum(axis=1).mean())
    fields *= rng.lognormal(0, 0.25) * _LEVELS[main][0] / level / sensors[:, None]
    powers, axes = np.linalg.eigh(fields @ fields.T)
    kept = powers > 0.01  # the rest is lost in the sensors' noise
    return NoiseModel(sensors[:, None] * axes[:, kept] * np.sqrt(powers[kept]), sensors)


def estimate_covariance(baselines: np.ndarray, info: mne.Info) -> mne.Covariance:
    """Estimate a covariance from (trial, channel, time), and shrink it a little."""
    samples = np.hstack(list(baselines - baselines.mean(axis=2, keepdims=True)))
    n_free = samples.shape[1] - len(baselines)
    matrix = samples @ samples.T / n_free
    matrix += _SHRINKAGE * (np.diag(np.diag(matrix)) - matrix)
    return mne.Covariance(matrix, info.ch_names, [], [], n_free)


def _stationary(
    power: np.ndarray, shape: tuple[int, ...], size: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw unit noise with a given spectrum, along the last axis."""
    autocorrelation = fft.irfft(power, size)[: shape[-1]]
    lags = np.abs(np.subtract.outer(*2 * [np.arange(shape[-1])]))
    powers, courses = np.linalg.eigh(autocorrelation[lags] / autocorrelation[0])
    kept = powers > 1e-6
    root = (courses[:, kept] * np.sqrt(powers[kept])).T
    return rng.standard_normal((*shape[:-1], len(root))) @ root
