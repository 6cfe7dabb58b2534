"""Gibbs sampling of Gaussian currents and their Gamma-distributed precisions."""

import numpy as np
from scipy.special import gammainc, gammaincinv

from ..estimator import GaussianEstimator
from ..evidence.ascent import GammaPrior
from ..evidence.rows import RowModel, weighted_gram
from .record import DenseChain


class GibbsChain(DenseChain):
    """The model whose variational free energy is ``model`` plus ``prior``.

    ``start`` has the variances of the sites, and then of each subject's noise, which
    stays above ``least_noise``.
    """

    def __init__(
        self,
        model: RowModel,
        prior: GammaPrior,
        start: np.ndarray,
        n_orient: int,
        least_noise: float,
        seed: np.random.SeedSequence,
    ) -> None:
        self.model, self.prior, self.least_noise = model, prior, least_noise
        self.variances = start
        shapes = [
            (len(rows) // n_orient, n_orient, len(data))
            for rows, data in zip(model.rows, model.data, strict=True)
        ]
        super().__init__([np.zeros(shape) for shape in shapes], seed)

    def step(self) -> dict[str, float | np.ndarray]:
        """Draw all currents at once, and then all precisions."""
        model, prior, n_subjects = self.model, self.prior, len(self.currents)
        energies = np.zeros(len(self.variances))
        for s, owners in enumerate(model.owners):
            currents, residual = self._draw_currents(s)
            self.currents[s] = currents.reshape(self.currents[s].shape)
            energies += np.bincount(owners, (currents**2).sum(axis=1), len(energies))
            energies[s - n_subjects] = (residual**2).sum()
        shapes = prior.shape + prior.count / 2
        rates = prior.shape * prior.scale + energies / 2
        precisions = self.rng.gamma(shapes) / rates
        shape, rate = shapes[-n_subjects:], rates[-n_subjects:]
        chances = self.rng.random(n_subjects) * gammainc(shape, rate / self.least_noise)
        # A chance that underflows means that all the mass is at the bound.
        precisions[-n_subjects:] = np.where(
            chances > 0, gammaincinv(shape, chances) / rate, 1 / self.least_noise
        )
        # Sites with no source in any subject follow the prior, whose draws can
        # underflow.
        self.variances = 1 / np.maximum(precisions, 1e-300)
        return {
            "noise": self.variances[-n_subjects:],
            "power": np.log(energies[:-n_subjects].sum()),
        }

    def _draw_currents(self, s: int) -> tuple[np.ndarray, np.ndarray]:
        """Correct a draw from the prior by the misfit of its own noisy field."""
        rows, data = self.model.rows[s], self.model.data[s]
        scale = np.sqrt(self.model.squared_scales[s])
        variances = self.variances[self.model.owners[s]]
        noise = self.variances[s - len(self.currents)]
        currents = np.sqrt(variances)[:, None] * self.rng.standard_normal(
            (len(rows), len(data))
        )
        error = np.sqrt(noise) * self.rng.standard_normal(data.shape)
        misfit = data - scale * (currents.T.astype(np.float32) @ rows) - error
        covariance = weighted_gram(rows, scale**2 * variances) + noise * np.eye(
            data.shape[1]
        )
        precision = np.linalg.inv(covariance)
        cross = (scale * variances[:, None]).astype(np.float32) * rows
        currents += GaussianEstimator.from_precision(cross, precision).mean(misfit)
        return currents, error + noise * misfit @ precision
