"""One subject's share of the work. Only sums over subjects leave it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._backends._interface import Array, Backend
from ..noise import count_strong, fit_background, log_likelihood, step_noise
from ..temporal import each_taper
from . import constants

TINY = 1e-100
_CONDITION = 1e-9  # the least noise, relative to the data's power, that can be inverted


class Slopes(NamedTuple):
    """The log evidence, and the two terms of its gradient in the variances.

    The gradient is ``(observed - expected) / 2``. Times its variance, ``expected`` is
    the number of observations that a component accounts for.
    """

    log_evidence: Array  # (window,)
    observed: Array  # (window, component): N <C^-1 R C^-1, Q>
    expected: Array  # (window, component): N <C^-1, Q>


@dataclass
class SubjectVariances:
    """A subject's fitted model, on the host."""

    variances: np.ndarray  # (window, component)
    background: np.ndarray  # (window,): b
    noise: np.ndarray  # (window,): n
    covariances: np.ndarray  # (window, axis, axis): C
    log_likelihood: np.ndarray  # (window,), per independent sample


def second_moment_roots(data: np.ndarray, tapers: sparse.csr_array) -> np.ndarray:
    """Factor each window's weighted mean of ``y y'``, as (window, root, axis)."""
    roots = []
    for samples, weights in each_taper(tapers):
        weighted = data[samples] * np.sqrt(weights[:, None] / (weights.sum() or 1))
        _, singular, axes = np.linalg.svd(weighted, full_matrices=False)
        remaining = np.cumsum(singular[::-1] ** 2)[::-1] / data.shape[1]
        roots.append((singular[:, None] * axes)[remaining > constants.NEGLIGIBLE_POWER])
    out = np.zeros((len(roots), max(1, *map(len, roots)), data.shape[1]))
    for padded, root in zip(out, roots, strict=True):
        padded[: len(root)] = root
    return out


def _move_size(size: Array, terms: Array, prior: float) -> Array:
    """Apply MacKay's rule, with ``prior`` more observations of size 1.

    It takes half a step, since g corrects the size that all subjects share at once.
    """
    observed, expected = terms
    return (size * (size * observed + prior) / (expected + prior)) ** 0.5


class SubjectWindows:
    """The model ``C_w = sum_j v_wj Q_j + b_w B + n_w I`` of one subject's windows.

    While the group is fitted, ``v_wj = a_w z_wj g_wj``. z is the subject's size around
    each blob, so that a response of few subjects raises their z, and hardly g.

    Parameters
    ----------
    backend : Backend
        The device.
    components : ndarray, shape (n_components, n_axes * (n_axes + 1) / 2)
        The lower triangle of each Q.
    background : ndarray, shape (n_axes,)
        The diagonal of B; the axes are its eigenvectors.
    roots : ndarray, shape (n_windows, n_roots, n_axes)
        Factors of R, in units of the noise.
    counts : ndarray, shape (n_windows,)
        N, the number of independent samples in R. It is 0 if there are no data.
    pooling : array, shape (any, n_components)
        A root of the weights with which nearby components are pooled for z.
    """

    def __init__(
        self,
        backend: Backend,
        components: np.ndarray,
        background: np.ndarray,
        roots: np.ndarray,
        counts: np.ndarray,
        pooling: Array,
    ) -> None:
        self.backend, self.xp = backend, backend.xp
        self.components, self.spectrum, self.roots, self.counts = map(
            self.xp.asarray, (components, background, roots, counts)
        )
        self.diagonal = self.xp.asarray(
            np.cumsum(np.arange(1, len(background) + 1)) - 1
        )
        self.traces = self.components.take(self.diagonal, 1).sum(axis=1)
        self.n_strong = count_strong(background)
        powers = (roots**2).sum(axis=1)
        least = np.maximum(_CONDITION * powers.sum(axis=1), 1)
        # b and n alone are what a window with no response holds.
        b, n = fit_background(powers, background, least)
        likelihood = log_likelihood(powers, b[:, None] * background + n[:, None])
        self.powers, self.least_noise, self.resting_likelihood, *self.resting = map(
            self.xp.asarray, (powers, least, likelihood, b, n)
        )
        self.scale = self.xp.ones(len(roots))
        self.pooling = pooling
        self.sizes = self.xp.ones((len(roots), len(components)))
        self.background = self.resting[0] / 2
        self.noise = self.least_noise.copy()

    def signal_power(self) -> Array:
        """Estimate the power that each window has beyond its noise, times N."""
        excess = self.powers.sum(axis=1) - len(self.spectrum)
        return self.counts * self.xp.maximum(excess, 0.25 * len(self.spectrum))

    def loudness(self) -> Array:
        """Give the log power on the strong axes, and its degrees of freedom."""
        power = self.xp.maximum(self.powers[:, : self.n_strong].mean(axis=1), 1)
        return self.xp.stack([self.xp.log(power), self.n_strong * self.counts])

    def step(
        self, windows: Array, variances: Array, prices: Array, moves_sizes: bool
    ) -> Slopes:
        """Update a, b, n and perhaps z, and tell what the group's variances would gain.

        The log evidence is relative to that of a window with no response.
        """
        scale, sizes = self.scale[windows], self.sizes[windows]
        own = scale[:, None] * sizes
        slopes = self._slopes(windows, own * variances)
        observed = own * slopes.observed / prices
        expected = own * slopes.expected
        terms = self.xp.stack([observed, expected]) * variances
        self.scale[windows] = _move_size(
            scale, terms.sum(axis=2), constants.SCALE_PRIOR
        )
        if moves_sizes:
            used = self.xp.flatnonzero(variances.any(axis=0))
            root = self.pooling[:, used]
            pooled = terms[..., used] @ root.T @ root
            sizes[:, used] = _move_size(sizes[:, used], pooled, constants.SIZE_PRIOR)
            # Not twice for one misfit, or the steps would overshoot.
            sizes[:, used] *= (scale / self.scale[windows])[:, None]
            self.sizes[windows] = sizes
        resting = self.counts[windows] * self.resting_likelihood[windows]
        return Slopes(slopes.log_evidence - resting, observed, expected)

    def finish(
        self, shared: Array, neighbors: sparse.csr_array, overlaps: sparse.csr_array
    ) -> SubjectVariances:
        """Depart from the group's variances where this subject's data demand it.

        Parameters
        ----------
        shared : array, shape (n_windows, n_components)
            g.
        neighbors : sparse array, shape (n_components, n_components)
            1 for components that lie near each other.
        overlaps : sparse array, shape (n_windows, n_windows)
            1 for windows that share samples.
        """
        xp, to_host = self.xp, self.backend.to_host
        is_silent = ~(shared > 0).any(axis=1)
        self.background = xp.where(is_silent, self.resting[0], self.background)
        self.noise = xp.where(is_silent, self.resting[1], self.noise)
        variances = self.scale[:, None] * self.sizes * shared
        variances = self._drop_absent(variances, neighbors, overlaps)
        windows = xp.flatnonzero(self.counts)
        for _ in range(constants.MAX_PRIVATE_SOURCES):
            if len(windows):
                windows = self._add_private(variances, windows)
        windows = xp.arange(len(variances))
        packed = self._covariances(windows, variances)
        likelihood = self.backend.gaussian_slopes(packed, self.roots)[0]
        rows, others = np.tril_indices(len(self.spectrum))
        full = np.empty((len(windows), len(self.spectrum), len(self.spectrum)))
        full[:, rows, others] = full[:, others, rows] = to_host(packed)
        parts = variances, self.background, self.noise, likelihood
        variances, background, noise, likelihood = map(to_host, parts)
        return SubjectVariances(variances, background, noise, full, likelihood)

    def _drop_absent(
        self, variances: Array, neighbors: sparse.csr_array, overlaps: sparse.csr_array
    ) -> Array:
        """Lower the variances of the group's sources that this subject lacks.

        One subject cannot tell a source from its neighbours, so they move together.
        """
        xp = self.xp
        if not bool(variances.any()):
            return variances
        windows, presence = xp.arange(len(variances)), xp.ones(variances.shape)

        def pool(values: Array) -> Array:
            return xp.asarray(overlaps @ self.backend.to_host(values) @ neighbors)

        for _ in range(constants.N_PRESENCE_STEPS):
            lowered = presence * variances
            slopes = self._slopes(windows, lowered)
            observed = pool(lowered * slopes.observed)
            expected = pool(lowered * slopes.expected)
            wanted = presence * observed + constants.PRESENCE_PRIOR
            presence = xp.minimum(wanted / (expected + constants.PRESENCE_PRIOR), 1)
        return presence * variances

    def _add_private(self, variances: Array, windows: Array) -> Array:
        """Try a private source in some windows; tell which took one."""
        xp = self.xp
        fixed = self.backend.combine_rows(variances[windows], self.components)
        nothing = xp.zeros((len(windows), len(self.components)))
        before = self._slopes(windows, nothing, fixed, nothing + 1)
        ratios = before.observed / xp.maximum(before.expected, TINY)
        best = xp.maximum(ratios.max(axis=1), 1)
        # What one dipole would gain, if it had that ratio.
        expected_gains = self.counts[windows] * (best - 1 - xp.log(best)) / 2
        tried = xp.flatnonzero(expected_gains > constants.PROMISING_GAIN)
        if not len(tried):
            return tried
        windows, fixed, ratios = windows[tried], fixed[tried], ratios[tried]
        count = min(constants.N_CANDIDATES, ratios.shape[1])
        picks = xp.argpartition(-ratios, count - 1, axis=1)[:, :count]
        rows = xp.arange(len(tried))[:, None]
        private = xp.zeros(ratios.shape)
        expected = before.expected[tried] / self.counts[windows, None]
        private[rows, picks] = (
            xp.maximum(ratios - 1, 0) / xp.maximum(expected, TINY) / count
        )[rows, picks]
        b, n = self.background[windows], self.noise[windows]
        for _ in range(constants.N_PARTIAL_STEPS):
            after = self._slopes(windows, private, fixed)
            private *= after.observed / xp.maximum(after.expected, TINY)
        is_kept = (
            after.log_evidence - before.log_evidence[tried] > constants.CLEAR_EVIDENCE
        )
        self.background[windows] = xp.where(is_kept, self.background[windows], b)
        self.noise[windows] = xp.where(is_kept, self.noise[windows], n)
        variances[windows] += xp.where(is_kept[:, None], private, 0)
        return windows[is_kept]

    def _covariances(self, windows: Array, variances: Array) -> Array:
        packed = self.backend.combine_rows(variances, self.components)
        packed[:, self.diagonal] += (
            self.background[windows, None] * self.spectrum + self.noise[windows, None]
        )
        return packed

    def _slopes(
        self,
        windows: Array,
        variances: Array,
        fixed: Array | float = 0.0,
        wanted: Array | None = None,
    ) -> Slopes:
        """Evaluate some windows, and move their b and n one step on.

        The slopes are those of the components that have a variance, or are ``wanted``.
        """
        packed = self._covariances(windows, variances)
        packed += fixed
        likelihood, terms = self.backend.gaussian_slopes(packed, self.roots[windows])
        b, n = step_noise(
            self.background[windows],
            self.noise[windows],
            self.spectrum,
            *terms.take(self.diagonal, axis=2),
        )
        self.background[windows] = b
        self.noise[windows] = self.xp.maximum(n, self.least_noise[windows])
        wanted = variances if wanted is None else wanted
        products = self.backend.dot_rows(terms, self.components, wanted)
        counts = self.counts[windows]
        products = self.xp.maximum(products, 0)
        return Slopes(counts * likelihood, *(products * counts[:, None]))
