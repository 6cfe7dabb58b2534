"""Group analysis leads to accuracy: GALA (Kozunov and Ossadtchi, 2015)."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .evidence import Reml, reml
from .evidence.rows import weighted_gram
from .posterior import Posterior, factor_fields

_CHUNK = 512  # sites per product, so that Ctrl-C need not wait long
_QUANTILES = (
    0.5,
    0.75,
)  # of the scores; the sources below are dropped after each round


class Gala:
    """All subjects' channels stacked, with shared and individual source components.

    Parameters
    ----------
    gains : list of ndarray, shape (n_sources * n_orient, n_channels)
        Each subject's gain.
    anchors : list of ndarray of int, shape (n_sources,)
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
        anchors: Sequence[np.ndarray],
        smooth: sparse.csr_array,
        data: np.ndarray,
        least_noise: float,
    ) -> None:
        self.gains, self.anchors, self.data = gains, anchors, data
        self.root = sparse.diags_array((smooth**2).sum(axis=1) ** -0.5) @ smooth
        edges = np.cumsum([0, *(gain.shape[1] for gain in gains)])
        self.channels = [slice(*pair) for pair in pairwise(edges)]
        # A source's batch is 0 while it is kept, and then the round that dropped it.
        self.batches = [np.zeros(len(own), int) for own in anchors]
        self.fits: list[Reml] = []
        dropped: list[np.ndarray] = []
        for batch, quantile in enumerate((*_QUANTILES, None), start=1):
            self.shared = np.hstack(list(self._fields(0)))  # (site * orient, channel)
            blocks = [
                self.shared[:, own].T @ self.shared[:, own] for own in self.channels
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
                    block_diag(*(own.T @ own for own in self._fields(batch)))
                )

    def posteriors(
        self, basis: np.ndarray, with_covariance: bool
    ) -> Iterator[Posterior]:
        """Give each subject's posterior; ``basis`` is (time, component)."""
        fit, n_sites = self.fits[-1], self.root.shape[0]
        if with_covariance:
            # The covariance of the shared currents with the data, and that times C^-1.
            cross = self.root @ self.shared.reshape(n_sites, -1)
            cross *= fit.weights[0]
            cross = cross.reshape(n_sites, -1, len(fit.precision))
            solved = np.empty(cross.shape)
            for start in range(0, n_sites, _CHUNK):
                part = cross[start : start + _CHUNK]
                product = part.reshape(-1, len(fit.precision)) @ fit.precision
                solved[start : start + _CHUNK] = product.reshape(part.shape)
            known_at_sites = solved @ cross.swapaxes(1, 2)
        for s, mean in enumerate(self._means()):
            if not with_covariance:
                yield Posterior(mean @ basis.T, None)
                continue
            kept, sites, channels = (
                self.batches[s] == 0,
                self.anchors[s],
                self.channels[s],
            )
            own = self._own_cross(s, self.gains[s]).reshape(*mean.shape[:2], -1)
            mixed = solved[sites, :, channels] @ own.swapaxes(1, 2)
            known = kept[:, None, None] * (
                known_at_sites[sites] + mixed + mixed.swapaxes(1, 2)
            )
            known += own @ fit.precision[channels, channels] @ own.swapaxes(1, 2)
            prior = fit.weights[0] * kept + fit.weights[1 + self.batches[s]]
            covariance = prior[:, None, None] * np.eye(mean.shape[1]) - known
            yield Posterior(
                mean @ basis.T, covariance[..., None], (basis**2).sum(axis=1)[None]
            )

    def _factor(self, subject: int, batch: int) -> sparse.csr_array:
        inside = sparse.diags_array(1.0 * (self.batches[subject] == batch))
        return inside @ self.root[self.anchors[subject]]

    def _fields(self, batch: int) -> Iterator[np.ndarray]:
        for subject, gain in enumerate(self.gains):
            yield factor_fields(self._factor(subject, batch), gain)

    def _own_cross(self, subject: int, rows: np.ndarray) -> np.ndarray:
        """Multiply (source * orient, ...) by a subject's own prior covariance."""
        flat = rows.reshape(len(self.anchors[subject]), -1)
        factors = (self._factor(subject, batch) for batch in range(len(self.fits)))
        pairs = zip(self.fits[-1].weights[1:], factors, strict=True)
        return np.sum([w * (factor @ (factor.T @ flat)) for w, factor in pairs], axis=0)

    def _means(self) -> Iterator[np.ndarray]:
        fit = self.fits[-1]
        pull = fit.precision @ self.data.T
        shared = fit.weights[0] * (self.shared @ pull).reshape(self.root.shape[0], -1)
        for s, (gain, channels) in enumerate(
            zip(self.gains, self.channels, strict=True)
        ):
            mean = self._factor(s, 0) @ shared + self._own_cross(
                s, gain @ pull[channels]
            )
            yield mean.reshape(len(mean), -1, len(self.data))

    def _drop(self, quantile: float, batch: int) -> None:
        """Score each source by its covariance with all subjects' sources around it."""
        means = [mean.reshape(len(mean), -1) for mean in self._means()]
        total = np.zeros((self.root.shape[0], means[0].shape[1]))
        for sites, mean in zip(self.anchors, means, strict=True):
            np.add.at(total, sites, mean)
        around = self.root @ (self.root.T @ total)
        scores = [
            np.where(own == 0, (mean * around[sites]).sum(axis=1), -np.inf)
            for own, mean, sites in zip(self.batches, means, self.anchors, strict=True)
        ]
        threshold = np.quantile(np.concatenate(scores), quantile, method="higher")
        for own, score in zip(self.batches, scores, strict=True):
            own[(own == 0) & (score < threshold)] = batch
