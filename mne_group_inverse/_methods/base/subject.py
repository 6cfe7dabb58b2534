"""One subject, as a method sees it."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from scipy import sparse

from ..._caching import cached_property
from ..._operator.for_mne import MneModel, make_mne_model
from ..._operator.labels import rows_in_label
from ..._operator.subject import SubjectModel
from ..._solvers.contrast import Changes
from ..._solvers.mesh import scale_rows
from ..._solvers.posterior import Posterior
from ..._solvers.temporal import Taper
from ..._utils import blame, name_subject
from .fit import SourceCovariance, SubjectFit
from .observations import Moments, Recording
from .priors import RootKind, WindowPrior

# The least noise that is believed, relative to the covariance. Without a floor, data
# with no noise would be fitted ever more closely.
NOISE_FLOOR = 0.1
LEAST_NOISE = NOISE_FLOOR**2  # as a variance


class Subject:
    """The model ``data = gain_scale * x' gain + unit noise``, in *model units*.

    One unit of current for the whole group makes the gain of the median source of the
    median subject have norm 1. The channels are the gain's principal *axes*, strongest
    first. Conditions are joined along time.

    Attributes
    ----------
    observations : Recording | Moments
        The data as they were given, and what each sample counts for.
    gain : ndarray, shape (n_sources * n_orient, n_axes)
        Whitened and weighted, in single precision.
    gain_scale : float
        What multiplies it. It is kept apart, since subjects may share a gain.
    normals : ndarray, shape (n_sources, 3)
        In head coordinates.
    loose, depth_weights : ndarray, shape (n_sources,)
        What the gain was weighted by.
    """

    def __init__(
        self,
        number: int,
        model: SubjectModel,
        observations: Recording | Moments,
        gain_scale: float,
        unit: float,
    ) -> None:
        self.number, self._model, self._unit = number, model, unit
        self.observations = observations
        self.gain, self.gain_scale = model.gain, gain_scale
        self.normals, self.kinds = model.sources.normals, model.sources.kinds
        self.loose, self.depth_weights = model.loose, model.depth_weights
        self.n_sources, self.n_orient = len(model.sources), model.n_orient

    @property
    def recording(self) -> Recording:
        """The observations, for a method that needs their times."""
        assert isinstance(self.observations, Recording)
        return self.observations

    @property
    def changes(self) -> Changes:
        """What ``fit_power`` learns from; its root is the whitened (column, axis)."""
        assert isinstance(self.observations, Moments)
        changes = self.observations.changes
        assert changes is not None
        return changes._replace(root=(self._model.whitener @ changes.root).T)

    @property
    def label(self) -> str:
        """How a message refers to the subject."""
        return name_subject(self.number, self._model.sources.subject)

    def blame(self) -> AbstractContextManager:
        """Put the subject in front of the message of any error about its inputs."""
        return blame(self.number, self._model.sources.subject)

    @cached_property
    def data(self) -> np.ndarray:
        """The whitened (time, axis)."""
        given = self.observations
        whitened = self._model.whitener @ given.data
        return np.ascontiguousarray((whitened * np.sqrt(given.nave * given.weights)).T)

    @property
    def power(self) -> float:
        """The data's mean square, relative to that of the noise."""
        n_numbers = self.data.shape[1] * self.recording.n_independent
        return float((self.data**2).sum() / n_numbers)

    @property
    def axis_powers(self) -> np.ndarray:
        """The power of all sources together, on each axis."""
        return self._model.axis_powers * self.gain_scale**2

    @property
    def strong_axis_powers(self) -> np.ndarray:
        """The same, on the axes that hold nearly all of it."""
        return self.axis_powers[: self._model.n_strong_axes]

    @property
    def moment_scales(self) -> np.ndarray:
        """What undoes each source's depth weighting."""
        return self._model.moment_scales

    @property
    def colourer(self) -> np.ndarray:
        """The (axis, channel) that undoes the whitening, but for each type's level."""
        return np.linalg.pinv(self._model.whitener * self._model.noise_deviations).T

    def patterns(self, sources: np.ndarray) -> np.ndarray:
        """Get some sources' scaled gain, as (source, orient, axis)."""
        blocks = self.gain.reshape(self.n_sources, self.n_orient, -1)
        return blocks[sources].astype(float) * self.gain_scale

    def to_currents(self, sources: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Convert (source, orient, time) from model units to A m."""
        return self._model.to_currents(sources, values * self._sample_units)

    def to_moments(self, values: np.ndarray) -> np.ndarray:
        """Convert every source's (source, orient, any) to A m, for a typical sample."""
        return self._model.to_currents(np.arange(self.n_sources), values * self._unit)

    def total_current(self, values: np.ndarray) -> float:
        """Add up the magnitudes of every (source, orient), without the weighting."""
        moments = self.to_moments(values[..., None])
        return float(np.linalg.norm(moments, axis=1).sum() / self._unit)

    def to_power(self, sources: np.ndarray, variance: float) -> np.ndarray:
        """Convert one variance of every row of the gain to some sources' (A m)^2."""
        n_rows = 1 + (self.n_orient - 1) * self.loose[sources]
        return variance * n_rows * (self._unit * self.depth_weights[sources]) ** 2

    def to_fit(
        self,
        posterior: Posterior,
        sources: np.ndarray | None = None,
        scales: np.ndarray | float = 1.0,
    ) -> SubjectFit:
        """Convert the posterior of some sources, or of all, times scales, to A m."""
        picks = np.arange(self.n_sources) if sources is None else sources
        units = self._sample_units

        def unweight(values: np.ndarray) -> np.ndarray:
            return self._model.to_currents(picks, values, scales)

        fit = SubjectFit(picks, unweight(posterior.mean * units))
        if (terms := posterior.terms) is not None:
            for _ in range(2):  # its rows, then its columns
                terms = np.stack(list(map(unweight, np.moveaxis(terms, 2, 0))), axis=1)
            weights = posterior.weights
            weights = sparse.eye_array(len(units)) if weights is None else weights
            fit.covariance = SourceCovariance(
                terms, sparse.csr_array(weights * units**2)
            )
        return fit

    def to_prior(
        self,
        roots: list[tuple[RootKind, sparse.csr_array]],
        noise: np.ndarray | float,
        taper: Taper | None = None,
    ) -> WindowPrior:
        """Convert roots in model units to A m, for this window or for a taper's.

        ``noise`` is the variance on all axes, or on each of the first.
        """
        given, converted = self.recording, []
        for kind, root in roots:
            if kind == "rows":
                root = self._model.weighting() @ root
            scales = self.depth_weights.repeat(self.n_orient if kind == "rows" else 1)
            converted.append((kind, scale_rows(root, self._unit * scales)))
        samples, weights = taper or Taper(np.arange(len(given.taper)), given.taper)
        inside = given.times[samples[weights >= weights.max() / 2]]
        slack = given.tsteps[samples].max() / 2
        span = float(inside.min() - slack), float(inside.max() + slack)
        variances = np.full(self.gain.shape[1], noise) if np.isscalar(noise) else noise
        variances = np.asarray(variances, float)
        if given.axis_variances is not None:
            variances = variances * given.axis_variances[: len(variances)]
        return WindowPrior(span, converted, variances)

    def independent_root(
        self, sources: np.ndarray, variances: np.ndarray
    ) -> sparse.csr_array:
        """Make the (source, chosen source) of some sources' variances."""
        entries = np.sqrt(variances), (sources, np.arange(len(sources)))
        return sparse.csr_array(entries, (self.n_sources, len(sources)))

    def sources_in(self, label: Any, name: str) -> np.ndarray:
        """Find the sources in a label on the subject's own surface."""
        sources = self._model.sources
        rows = rows_in_label(label, sources, name)
        return np.flatnonzero(np.isin(sources.rows, rows))

    def read_covariance(self, cov: Any, what: str) -> np.ndarray:
        """Order a user's Covariance like the channels of ``observations.data``."""
        with self.blame():
            return self._model.read_covariance(cov, what)

    def to_mne(self) -> MneModel:
        """Describe the sensors and the forward to MNE."""
        return make_mne_model(self._model)

    @property
    def _sample_units(self) -> np.ndarray:
        """The model unit of current at each sample, in A m."""
        given = self.observations
        return np.sqrt(given.mean_nave / (given.nave * given.weights)) * self._unit
