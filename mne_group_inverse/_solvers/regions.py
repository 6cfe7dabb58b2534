"""The group lasso on regions (Lim et al., 2017), and its cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

from .._backends._interface import Backend
from .._caching import cached_property
from .convex import Solution
from .coordinate.groups import Groups
from .coordinate.solver import CoordinateSolver
from .design import Design
from .estimator import GaussianEstimator, cross_validation_error
from .region_weights import RegionWeights


@dataclass
class Region:
    """One subject's part of a region."""

    sources: np.ndarray
    basis: np.ndarray | None  # (feature, source * orient); None for the sources
    features: np.ndarray  # (feature, channel)

    def to_sources(self, coefficients: np.ndarray, n_orient: int) -> np.ndarray:
        """Turn (feature, time) into (source, orient, time)."""
        rows = coefficients if self.basis is None else self.basis.T @ coefficients
        return rows.reshape(len(self.sources), n_orient, coefficients.shape[1])


def make_region(
    sources: np.ndarray, patterns: np.ndarray, n_components: int | None
) -> Region:
    """Describe a region by its principal components, or (None) by its sources.

    ``patterns`` is their (source, orient, channel).
    """
    patterns = patterns.reshape(-1, patterns.shape[-1])
    if n_components is None:
        return Region(sources, None, patterns)
    if not len(sources):
        return Region(sources, np.empty((0, 0)), patterns)
    is_wide = len(patterns) <= patterns.shape[1]
    gram = patterns @ patterns.T if is_wide else patterns.T @ patterns
    powers, vectors = _leading_eigenpairs(gram, n_components)
    kept = powers > 1e-12 * powers[-1]
    basis = (
        vectors[:, kept]
        if is_wide
        else patterns @ vectors[:, kept] / np.sqrt(powers[kept])
    )
    return Region(sources, basis.T, basis.T @ patterns)


def join_regions(parts: Sequence[Region]) -> tuple[np.ndarray, np.ndarray]:
    """Stack a subject's (feature, channel), and tell each feature's region."""
    owners = np.repeat(np.arange(len(parts)), [len(part.features) for part in parts])
    return np.vstack([part.features for part in parts]), owners


def _leading_eigenpairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the largest eigenvalues, rising, and their vectors."""
    if len(gram) <= 12 * count:
        leading = max(len(gram) - count, 0), len(gram) - 1
        return eigh(gram, subset_by_index=leading, check_finite=False)
    start = gram @ np.cos(np.arange(len(gram)))  # any will do, if it is always the same
    return eigsh(gram, count, which="LA", v0=start)


class RegionLasso:
    """Regions that are on or off in all subjects together. They may overlap.

    Parameters
    ----------
    backend : Backend
        The device.
    regions : list of list of Region
        For each subject, the same regions in the same order.
    data : list of ndarray, shape (n_times, n_channels)
        Each subject's whitened temporal components.
    block : int
        The number of features that make one source.
    l1_ratio : float
        The share of the penalty that falls on single sources.
    ridge : float | None
        The weight of the squared norm, relative to the features' mean squared norm.
        None takes the noise's share of a region's power.
    learned : RegionWeights | None
        The regions' weights, and the noise. None takes the features' norms, and 1.
    """

    def __init__(
        self,
        backend: Backend,
        regions: Sequence[Sequence[Region]],
        data: list[np.ndarray],
        block: int,
        l1_ratio: float,
        ridge: float | None,
        learned: RegionWeights | None = None,
    ) -> None:
        self.backend, self.data, self.block = backend, data, block
        self.features, self.owners = map(
            list, zip(*map(join_regions, regions), strict=True)
        )
        self.n_regions = len(regions[0])
        self.noise = [np.ones(modes.shape[1]) for modes in data]
        self.learned = learned
        if learned is not None:
            self.noise, ridge = learned.noise, ridge or 0.0
            self.features, self.data = self._whiten(self.features), self._whiten(data)
        powers = self._per_region(self.features)
        weights = np.sqrt(powers) if learned is None else learned.weights
        weights = np.where(powers > 0, weights, 1)  # a region may have no source
        counts = np.bincount(np.concatenate(self.owners), minlength=self.n_regions)
        unit = powers.sum() / counts.sum()
        if ridge is None:
            n_numbers = sum(modes.size for modes in data)
            signal = max(
                sum((modes**2).sum() for modes in data) - n_numbers, n_numbers**0.5
            )
            ridge = float(powers.mean() * max(map(len, data)) / signal / unit)
        self.ridge = ridge

        subject = np.concatenate(
            [np.full(len(owners) // block, s) for s, owners in enumerate(self.owners)]
        )
        source = np.concatenate(
            [np.arange(len(owners) // block) for owners in self.owners]
        )
        region = np.concatenate([owners[::block] for owners in self.owners])
        order = np.argsort(region, kind="stable")
        self.groups = Groups(
            subject=subject[order],
            source=source[order],
            group=region[order],
            l1=l1_ratio
            * (weights * np.sqrt(block / np.maximum(counts, 1)))[region[order]],
            weight=(1 - l1_ratio) * weights,
            part=np.zeros(self.n_regions, int),
            ridge=ridge * unit,
        )
        design = Design(backend, self.features, block)
        self.solver = CoordinateSolver(design, self.groups)
        self.fields = design.pad_fields(self.data)
        self._ones = backend.xp.ones(len(data))
        self.lam_max = self.solver.silencing_penalty(self.fields, self._ones)

    def solve(self, alpha: float, start: Solution | None, tol: float) -> Solution:
        """Solve at a fraction of the penalty that silences every region."""
        return self.solver.solve(
            self.fields / self._lam(alpha), self._ones, None, start, tol
        )

    def coefficients(self, alpha: float, solution: Solution) -> list[np.ndarray]:
        """Get each subject's (feature, time)."""
        entries, values = map(
            self.backend.to_host, (solution.state.entries, solution.state.values)
        )
        out = []
        for subject, (features, data) in enumerate(
            zip(self.features, self.data, strict=True)
        ):
            blocks = np.zeros((len(features) // self.block, self.block, len(data)))
            is_of_subject = self.groups.subject[entries] == subject
            blocks[self.groups.source[entries[is_of_subject]]] = values[
                is_of_subject, :, : len(data)
            ]
            out.append(self._lam(alpha) * blocks.reshape(len(features), -1))
        return out

    def prior_variances(self, solution: Solution) -> list[np.ndarray]:
        """Find the features' variances at which a ridge estimate is the solution.

        In unit noise they are ``1 / (weight / |Z_g| + l1 / |Z_e| + ridge)``.
        """
        groups, state = self.groups, solution.state
        entries, values = map(self.backend.to_host, (state.entries, state.values))
        sizes, owners = np.sqrt((values**2).sum(axis=(1, 2))), groups.group[entries]
        norms = np.sqrt(np.bincount(owners, sizes**2, self.n_regions))
        precisions = groups.weight[owners] / norms[owners] + groups.l1[entries] / sizes
        out = []
        for subject, features in enumerate(self.features):
            variances = np.zeros(len(features) // self.block)
            chosen = groups.subject[entries] == subject
            variances[groups.source[entries[chosen]]] = 1 / (
                precisions[chosen] + groups.ridge
            )
            out.append(variances.repeat(self.block))
        return out

    def dof_by_norms(self, alpha: float, solution: Solution) -> float:
        """Count the degrees of freedom as Lim et al. do, beside a ridge estimate."""
        coefficients = self.coefficients(alpha, solution)
        norms = np.sqrt(self._per_region(coefficients))
        n_free = self._per_region([np.abs(np.sign(values)) for values in coefficients])
        # A region that is on costs 1, and the rest as far as it is unshrunk.
        ratios = np.minimum(norms / np.maximum(self._ridge_norms, 1e-300), 1)
        return float(((norms > 0) * (1 + (n_free - 1) * ratios)).sum())

    def dof_by_trace(self, solution: Solution) -> float:
        """Count them as the trace of the fit's hat matrix, and 1 for each region."""
        entries = self.backend.to_host(solution.state.entries)
        dof = float(len(np.unique(self.groups.group[entries])))
        for features, variances, data in zip(
            self.features, self.prior_variances(solution), self.data, strict=True
        ):
            roots = features[variances > 0] * np.sqrt(variances[variances > 0, None])
            powers = np.linalg.eigvalsh(roots.T @ roots)
            dof += len(data) * (powers / (1 + powers)).sum()
        return dof

    def gcv(
        self,
        alpha: float,
        solution: Solution,
        dof: float,
        windows: list[np.ndarray],
        n_independent: list[float],
    ) -> float:
        """Estimate the mean squared error of predicting the full windows."""
        windows = self._whiten(windows)
        n_numbers = np.dot(n_independent, [window.shape[1] for window in windows])
        residual = self._lam(alpha) ** 2 * float((solution.residual**2).sum())
        discarded = sum(
            (w**2).sum() - (d**2).sum() for w, d in zip(windows, self.data, strict=True)
        )
        error = (residual + max(discarded, 0)) / n_numbers
        return float(cross_validation_error(error, dof, n_numbers))

    def _lam(self, alpha: float) -> float:
        # The margin keeps alpha = 1 silent despite rounding.
        return alpha * self.lam_max * (1 + 1e-12) or 1.0

    def _per_region(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Sum the squares of each subject's (feature, ...) by region."""
        rows = np.concatenate([(array**2).sum(axis=1) for array in arrays])
        return np.bincount(np.concatenate(self.owners), rows, self.n_regions)

    def _whiten(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        return [x / np.sqrt(v) for x, v in zip(arrays, self.noise, strict=True)]

    @cached_property
    def _ridge_norms(self) -> np.ndarray:
        estimates = []
        for features, data in zip(self.features, self.data, strict=True):
            ridge = max(self.groups.ridge, 1e-12 * (features**2).sum())
            ones = np.ones(len(features))
            estimator = GaussianEstimator.independent(features, ones, ridge)
            estimates.append(estimator.mean(data))
        return np.sqrt(self._per_region(estimates))
