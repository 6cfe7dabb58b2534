"""The linear estimate of Gaussian sources, which every method here ends in.

Sources ``x`` have the prior covariance ``R``, and data are ``y = L x + e`` with noise
of covariance ``N``. With ``C = L R L' + N``, the filter is ``K = R L' C^-1``, the
posterior mean ``K y``, and the posterior covariance ``R - K L R``.

A *row* is one orientation of one source. Arrays may have leading axes, for a batch.
"""

from dataclasses import dataclass

import numpy as np

from .._caching import cached_property


@dataclass
class GaussianEstimator:
    """The posterior, with its filter held as the product ``left @ right``."""

    cross: np.ndarray  # (row, channel): R L', the covariance of sources with data
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def from_precision(
        cls, cross: np.ndarray, precision: np.ndarray
    ) -> "GaussianEstimator":
        """Make it from ``R L'`` and from ``C^-1``, as (channel, channel)."""
        return cls(cross, cross, precision)

    @classmethod
    def independent(
        cls, gain: np.ndarray, variances: np.ndarray, noise: np.ndarray | float
    ) -> "GaussianEstimator":
        """Make it for diagonal R and N, by inverting the smaller of two matrices.

        Parameters
        ----------
        gain : ndarray, shape (n_rows, n_channels)
            L'.
        variances : ndarray, shape (n_rows,)
            The diagonal of R.
        noise : float | ndarray, shape (n_channels,)
            The diagonal of N.
        """
        n_rows, n_channels = gain.shape[-2:]
        deviations = np.sqrt(variances)[..., None]
        fields, noise = deviations * gain, np.atleast_1d(noise)[..., None, :]
        cross = deviations * fields
        if n_rows >= n_channels:
            covariance = _transpose(fields) @ fields + noise * np.eye(n_channels)
            return cls.from_precision(cross, np.linalg.inv(covariance))
        white = fields / np.sqrt(noise)  # times its transpose, at half the cost
        information = white @ _transpose(white) + np.eye(n_rows)
        return cls(cross, deviations * np.linalg.inv(information), fields / noise)

    @cached_property
    def filters(self) -> np.ndarray:
        """K, as (row, channel)."""
        return self.left @ self.right

    def mean(self, data: np.ndarray) -> np.ndarray:
        """Estimate (row, time) from (time, channel), without forming K."""
        return self.left @ (self.right @ data.T).astype(self.left.dtype, copy=False)

    def covariance(self, prior: np.ndarray) -> np.ndarray:
        """Turn each source's prior (source, orient, orient) into its posterior."""
        shape = (*prior.shape[:-1], self.cross.shape[-1])
        filters, cross = self.filters.reshape(shape), self.cross.reshape(shape)
        return prior - filters @ _transpose(cross)


def cross_validation_error(misfit: float, dof: float, n_numbers: float) -> float:
    """Estimate the mean squared error on new data, by generalised cross-validation.

    This is ``misfit / (1 - dof / n_numbers)^2``, where ``misfit`` is the mean squared
    residual of a fit with ``dof`` degrees of freedom to ``n_numbers`` numbers.
    """
    return misfit / residual_share(dof, n_numbers) ** 2


def residual_share(dof: float, n_numbers: float) -> float:
    """Find the share of the degrees of freedom that a fit leaves; it is above 0."""
    return max(n_numbers - dof, 0.5) / n_numbers


def _transpose(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)
