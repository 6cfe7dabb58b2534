"""Group analysis leads to accuracy: GALA (Kozunov and Ossadtchi, 2015)."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .estimator import GaussianEstimator
from .evidence.reml import Reml, reml
from .evidence.rows import weighted_gram
from .posterior import Posterior, root_fields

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
        The root of K, the sources' correlation, up to the scale of each row.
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
        self.root = sparse.diags_array((smooth**2).sum(axis=1) ** -0.5) @ smooth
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
            cross = fit.weights[0] * (self.root @ self.shared.reshape(self.n_sites, -1))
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

    def _prior_root(self, subject: int, batch: int) -> sparse.csr_array:
        inside = sparse.diags_array((self.batches[subject] == batch).astype(float))
        return inside @ self.root[self.source_sites[subject]]

    def _fields(self, batch: int) -> Iterator[np.ndarray]:
        for subject, gain in enumerate(self.gains):
            yield root_fields(self._prior_root(subject, batch), gain)

    def _times_individual(self, subject: int, rows: np.ndarray) -> np.ndarray:
        """Multiply (source * orient, ...) by a subject's own prior covariance."""
        flat = rows.reshape(len(self.source_sites[subject]), -1)
        roots = (self._prior_root(subject, batch) for batch in range(len(self.fits)))
        pairs = zip(self.fits[-1].weights[1:], roots, strict=True)
        return np.sum([w * (root @ (root.T @ flat)) for w, root in pairs], axis=0)

    def _means(self) -> Iterator[np.ndarray]:
        fit = self.fits[-1]
        weighted_data = fit.precision @ self.data.T
        shared = fit.weights[0] * (self.shared @ weighted_data).reshape(
            self.n_sites, -1
        )
        for s, (gain, channels) in enumerate(
            zip(self.gains, self.channels, strict=True)
        ):
            mean = self._prior_root(s, 0) @ shared + self._times_individual(
                s, gain @ weighted_data[channels]
            )
            yield mean.reshape(len(mean), -1, len(self.data))

    def _drop(self, quantile: float, batch: int) -> None:
        """Score each source by its covariance with all subjects' sources around it."""
        means = [mean.reshape(len(mean), -1) for mean in self._means()]
        total = np.zeros((self.n_sites, means[0].shape[1]))
        for sites, mean in zip(self.source_sites, means, strict=True):
            np.add.at(total, sites, mean)
        around = self.root @ (self.root.T @ total)
        scores = [
            np.where(batches == 0, (mean * around[sites]).sum(axis=1), -np.inf)
            for batches, mean, sites in zip(
                self.batches, means, self.source_sites, strict=True
            )
        ]
        threshold = np.quantile(np.concatenate(scores), quantile, method="higher")
        for batches, score in zip(self.batches, scores, strict=True):
            batches[(batches == 0) & (score < threshold)] = batch
