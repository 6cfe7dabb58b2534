"""One subject's samples or covariances, and how much each counts."""

from dataclasses import dataclass, replace

import numpy as np

from ..._caching import cached_property
from ..._solvers.contrast import Changes
from ..._solvers.noise import (
    count_for_variance,
    count_strong,
    estimate_autocorrelation,
    peak_variance,
)
from ..._solvers.temporal import Taper


@dataclass
class Recording:
    """A subject's conditions, joined along time. Arrays run along it."""

    data: np.ndarray  # (channel, time) in SI units
    nave: np.ndarray
    times: np.ndarray  # in seconds
    tsteps: np.ndarray  # the sampling period
    conditions: np.ndarray  # the index of the sample's condition
    taper: np.ndarray  # the weight of the sample in this window, above 0 and up to 1
    strong: np.ndarray  # (axis, time): whitened, on the axes that sources reach most
    autocorrelation: np.ndarray  # of the noise, by lag
    mean_nave: float  # over the whole epoch
    size: float  # of its noise: a mark of the subject that no window changes
    #: How many times larger than the group's its currents are, if they would dominate.
    unit_factor: float = 1.0
    #: What the operator's whitened noise was multiplied by; see ``with_background``.
    axis_variances: np.ndarray | None = None

    @cached_property
    def weights(self) -> np.ndarray:
        """The noise variance that each sample is given.

        Filtering gathers the noise in a few time courses. These weights leave the
        noisiest with variance 1, so the data can pass for ``n_independent`` samples of
        white noise.
        """
        return self.taper / peak_variance(self.autocorrelation, self._tapers)

    @property
    def is_white(self) -> bool:
        """Whether the samples' noise is independent."""
        return len(self.autocorrelation) == 1

    @property
    def n_independent(self) -> float:
        """The number of white samples that would hold as much noise."""
        return float(self.weights.sum())

    @property
    def n_for_variance(self) -> float:
        """The number of white samples that would estimate a variance as precisely."""
        return count_for_variance(self.autocorrelation, self._tapers)

    def tapered(self, taper: Taper) -> "Recording":
        """Keep the samples of a window."""
        kept = taper.samples
        return replace(
            self,
            data=self.data[:, kept],
            nave=self.nave[kept],
            times=self.times[kept],
            tsteps=self.tsteps[kept],
            conditions=self.conditions[kept],
            taper=taper.weights,
            strong=self.strong[:, kept],
        )

    def pool(
        self, values: np.ndarray, times: np.ndarray, only: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Average whitened (any, sample) over all trials, at the nearest of its times.

        The result is in the units of a sample of ``mean_nave`` trials. So is the
        noise's variance at each time, which is 0 where there are no data. ``only``
        keeps one condition.
        """
        total, trials = np.zeros((len(values), len(times))), np.zeros(len(times))
        for condition in np.unique(self.conditions) if only is None else [only]:
            own = np.flatnonzero(self.conditions == condition)
            if not self.data[:, own].any():  # it has no trials
                continue
            step, nave = self.tsteps[own[0]], self.nave[own[0]]
            places = np.rint((times - self.times[own[0]]) / step).astype(int)
            if len(times) == len(own) == 1:  # people often take each subject's own peak
                places[:] = 0
            has = (places >= 0) & (places < len(own))
            total[:, has] += np.sqrt(nave) * values[:, own[places[has]]]
            trials[has] += nave
        variances = self.mean_nave / np.where(trials, trials, np.inf)
        return total * variances / np.sqrt(self.mean_nave), variances

    @property
    def _tapers(self) -> list[np.ndarray]:
        return np.split(self.taper, np.flatnonzero(np.diff(self.conditions)) + 1)


def make_recording(
    data: list[np.ndarray],
    nave: list[float],
    times: list[np.ndarray],
    tsteps: list[float],
    whitener: np.ndarray,
    spectrum: np.ndarray,
) -> Recording:
    """Join a subject's conditions; the whitener's rows are the gain's principal axes.

    Sources hardly reach the weaker half of those axes, so the noise is read there.
    """
    white = [whitener @ x * count**0.5 for x, count in zip(data, nave, strict=True)]
    noise = [values[len(whitener) // 2 :] for values in white]
    lengths = list(map(len, times))
    return Recording(
        data=np.hstack(data),
        nave=np.repeat(nave, lengths),
        times=np.concatenate(times),
        tsteps=np.repeat(tsteps, lengths),
        conditions=np.repeat(np.arange(len(data)), lengths),
        taper=np.ones(sum(lengths)),
        strong=np.hstack(white)[: count_strong(spectrum)].copy(),
        autocorrelation=estimate_autocorrelation(noise),
        mean_nave=float(np.average(nave, weights=lengths)),
        size=float(np.linalg.norm(np.hstack(noise))),
    )


@dataclass
class Moments:
    """A factor of each covariance, side by side. Its columns have no order or time.

    The mean outer product of a covariance's columns is that covariance.
    """

    data: np.ndarray  # (channel, column) in SI units
    conditions: np.ndarray  # the index of the column's covariance
    unit_factor: float = 1.0  # as in ``Recording``
    changes: Changes | None = None  # for a method that learns; its root is in SI units

    # Covariances are of single trials, and all columns count alike.
    mean_nave = 1.0

    @property
    def weights(self) -> np.ndarray:
        """The weight of each column."""
        return np.ones(len(self.conditions))

    nave = weights

    @property
    def n_independent(self) -> float:
        """What divides the sum of the columns' outer products."""
        return len(self.conditions)
