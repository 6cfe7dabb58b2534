"""Sources whose time courses correlate between subjects: "gala"."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._utils.arguments import check_count
from .._utils.parallel import check_memory
from .evidence import MAX_MODES, Reml, reml, reml_convergence, weighted_gram
from .fit import Fit
from .gaussian import (
    GaussianEstimator,
    Posterior,
    compress,
    factor_fields,
    temporal_basis,
)
from .method import Method
from .problem import LEAST_NOISE, Problem, Subject

# The cost is cubic in the number of stacked channels.
_ALL_MODES, _LEAST_MODES = 1200, 20


def fit_gala(problem: Problem, *, n_modes: int | None = None) -> Fit:
    """Estimate shared and individual sources, dropping the least shared in rounds.

    This follows Kozunov and Ossadtchi (2015) :footcite:`KozunovOssadtchi2015`. It
    assumes that time courses and polarities agree between subjects, and needs epochs of
    one length. See :doc:`/bayesian`.

    Parameters
    ----------
    n_modes : int | None
        The spatial modes that are kept of each subject. None is 1200 over the number of
        subjects, and at least 20.
    """
    problem.check_same_length('"gala" gives all subjects one temporal basis')
    subjects, template = problem.subjects, problem.template
    if n_modes is None:
        n_modes = max(_ALL_MODES // len(subjects), _LEAST_MODES)
    n_modes = check_count(n_modes, "n_modes")
    window = np.hstack([subject.data[:, :n_modes] for subject in subjects])
    size, n_rows = window.shape[1], len(template.sites) * problem.n_orient
    check_memory(
        8 * size * (12 * size + 5 * n_rows),
        f'"gala" on {len(subjects)} subjects',
        "Pass a smaller n_modes.",
    )
    modes = compress([window], [min(problem.n_independent)])[0][:MAX_MODES]
    gains = [subject.gain[:, :n_modes] * subject.gain_scale for subject in subjects]
    gala = Gala(gains, problem.source_sites, template.smoother, modes, LEAST_NOISE)
    posteriors = gala.posteriors(temporal_basis(window, modes), problem.is_detailed)
    return Fit(
        subjects=map(Subject.to_fit, subjects, posteriors),
        params={"n_modes": n_modes},
        noise_scale=np.full(len(subjects), np.sqrt(gala.fits[-1].noise)),
        convergence=reml_convergence(gala.fits),
        free_energy=gala.fits[-1].free_energy,
    )


GALA = Method(
    name="gala",
    title="Group analysis leads to accuracy",
    fit=fit_gala,
    in_common="places and time courses",
    uses_polarity=True,
)


# Group analysis leads to accuracy: GALA (Kozunov and Ossadtchi, 2015).

_CHUNK = 512  # sites per product, so that Ctrl-C need not wait long
# Of the scores; the sources below are dropped after each round.
_QUANTILES = (0.5, 0.75)


class Gala:
    """All subjects' channels stacked, with shared and individual source components.

    Parameters
    ----------
    gains : list of ndarray, shape (n_sources * n_orient, n_channels)
        Each subject's gain.
    source_sites : list of ndarray of int, shape (n_sources,)
        The site of each source.
    smooth : sparse array, shape (n_sites, n_sites)
        The factor of K, the sources' correlation, up to the scale of each row.
    data : ndarray, shape (n_times, n_all_channels)
        The temporal components of the stacked data.
    least_noise : float
        The floor of the noise variance.
    """

    def __init__(
        self,
        gains: Sequence[np.ndarray],
        source_sites: Sequence[np.ndarray],
        smooth: sparse.csr_array,
        data: np.ndarray,
        least_noise: float,
    ) -> None:
        self.gains, self.source_sites, self.data = gains, source_sites, data
        self.factor = sparse.diags_array((smooth**2).sum(axis=1) ** -0.5) @ smooth
        self.n_sites = smooth.shape[0]
        edges = np.cumsum([0, *(gain.shape[1] for gain in gains)])
        self.channels = [slice(*pair) for pair in pairwise(edges)]
        # A source's batch is 0 while it is kept, and then the round that dropped it.
        self.batches = [np.zeros(len(sites), int) for sites in source_sites]
        self.fits: list[Reml] = []
        dropped: list[np.ndarray] = []
        for batch, quantile in enumerate((*_QUANTILES, None), start=1):
            self.shared = np.hstack(list(self._fields(0)))  # (site * orient, channel)
            blocks = [
                self.shared[:, part].T @ self.shared[:, part] for part in self.channels
            ]
            components = [
                weighted_gram(self.shared, np.ones(len(self.shared))),
                block_diag(*blocks),
                *dropped,
            ]
            self.fits.append(reml(data, components, least_noise))
            if quantile is not None:
                self._drop(quantile, batch)
                dropped.append(
                    block_diag(*(rows.T @ rows for rows in self._fields(batch)))
                )

    def posteriors(
        self, basis: np.ndarray, with_covariance: bool
    ) -> Iterator[Posterior]:
        """Give each subject's posterior; ``basis`` is (time, component)."""
        fit = self.fits[-1]
        if with_covariance:
            cross = fit.weights[0] * (
                self.factor @ self.shared.reshape(self.n_sites, -1)
            )
            cross = cross.reshape(self.n_sites, -1, len(fit.precision))
            filters, shared_covariance = self._shared_posterior(cross)
        for s, mean in enumerate(self._means()):
            if not with_covariance:
                yield Posterior(mean @ basis.T)
                continue
            sites, channels = self.source_sites[s], self.channels[s]
            individual = self._times_individual(s, self.gains[s])
            individual = individual.reshape(*mean.shape[:2], -1)
            prior = np.multiply.outer(
                fit.weights[1 + self.batches[s]], np.eye(mean.shape[1])
            )
            covariance = GaussianEstimator.from_precision(
                individual, fit.precision[channels, channels]
            ).covariance(prior)
            # The shared and the individual currents compete for the same data.
            mixed = filters[sites, :, channels] @ individual.swapaxes(1, 2)
            shared = shared_covariance[sites] - mixed - mixed.swapaxes(1, 2)
            covariance += (self.batches[s] == 0)[:, None, None] * shared
            yield Posterior(
                mean @ basis.T, covariance[..., None], (basis**2).sum(axis=1)[None]
            )

    def _shared_posterior(self, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the shared currents' filters and covariance at each site."""
        fit, (n_sites, n_orient, n_channels) = self.fits[-1], cross.shape
        filters = np.empty(cross.shape)
        covariance = np.tile(fit.weights[0] * np.eye(n_orient), (n_sites, 1, 1))
        for start in range(0, n_sites, _CHUNK):
            part = slice(start, start + _CHUNK)
            estimator = GaussianEstimator.from_precision(
                cross[part].reshape(-1, n_channels), fit.precision
            )
            filters[part] = estimator.filters.reshape(-1, n_orient, n_channels)
            covariance[part] = estimator.covariance(covariance[part])
        return filters, covariance

    def _prior_factor(self, subject: int, batch: int) -> sparse.csr_array:
        inside = sparse.diags_array((self.batches[subject] == batch).astype(float))
        return inside @ self.factor[self.source_sites[subject]]

    def _fields(self, batch: int) -> Iterator[np.ndarray]:
        for subject, gain in enumerate(self.gains):
            yield factor_fields(self._prior_factor(subject, batch), gain)

    def _times_individual(self, subject: int, rows: np.ndarray) -> np.ndarray:
        """Multiply (source * orient, ...) by a subject's own prior covariance."""
        flat = rows.reshape(len(self.source_sites[subject]), -1)
        factors = (
            self._prior_factor(subject, batch) for batch in range(len(self.fits))
        )
        pairs = zip(self.fits[-1].weights[1:], factors, strict=True)
        return np.sum([w * (factor @ (factor.T @ flat)) for w, factor in pairs], axis=0)

    def _means(self) -> Iterator[np.ndarray]:
        fit = self.fits[-1]
        weighted_data = fit.precision @ self.data.T
        shared = fit.weights[0] * (self.shared @ weighted_data).reshape(
            self.n_sites, -1
        )
        for s, (gain, channels) in enumerate(
            zip(self.gains, self.channels, strict=True)
        ):
            mean = self._prior_factor(s, 0) @ shared + self._times_individual(
                s, gain @ weighted_data[channels]
            )
            yield mean.reshape(len(mean), -1, len(self.data))

    def _drop(self, quantile: float, batch: int) -> None:
        """Score each source by its covariance with all subjects' sources around it."""
        means = [mean.reshape(len(mean), -1) for mean in self._means()]
        total = np.zeros((self.n_sites, means[0].shape[1]))
        for sites, mean in zip(self.source_sites, means, strict=True):
            np.add.at(total, sites, mean)
        around = self.factor @ (self.factor.T @ total)
        scores = [
            np.where(batches == 0, (mean * around[sites]).sum(axis=1), -np.inf)
            for batches, mean, sites in zip(
                self.batches, means, self.source_sites, strict=True
            )
        ]
        threshold = np.quantile(np.concatenate(scores), quantile, method="higher")
        for batches, score in zip(self.batches, scores, strict=True):
            batches[(batches == 0) & (score < threshold)] = batch
