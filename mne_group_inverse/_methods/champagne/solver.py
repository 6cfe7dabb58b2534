"""The solver of "champagne": its blobs, each subject's model, and the group's steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import chi2

from ..._backends.cpu import kernel
from ..._backends.interface import Array, Backend
from ..._operator.template import cover, cut_gaussian, scale_rows, within
from ..gaussian import (
    NOISE_ALLOWANCE,
    count_strong,
    each_taper,
    fit_background,
    log_likelihood,
    step_noise,
)
from . import constants


def blob_radius() -> float:
    """Find how far a blob or a patch reaches, in metres."""
    return constants.GAUSSIAN_CUT * max(constants.BLOB_WIDTH, constants.PATCH_WIDTH)


@dataclass
class Blobs:
    """Gaussians on the template."""

    centres: np.ndarray  # (blob,): their sites
    shapes: sparse.csr_array  # (blob, site)
    patches: sparse.csr_array  # (site, site): the current of a patch around each site
    neighbors: sparse.csr_array  # (blob, blob): 1 where their centres are within reach
    order: np.ndarray  # (blob,): an order in which near blobs follow each other
    pooling: np.ndarray  # (any, blob): see ``_pooling_factor``


def make_blobs(distances: sparse.csr_array, positions: np.ndarray) -> Blobs:
    """Cover the sites with blobs, given the distances up to ``blob_radius``."""
    is_near = distances.copy()
    is_near.data = is_near.data <= constants.BLOB_SPACING * constants.BLOB_WIDTH
    is_near.eliminate_zeros()
    centres = cover(np.split(is_near.indices, is_near.indptr[1:-1]))
    neighbors = _gaussian(distances, np.inf)[centres][:, centres]
    return Blobs(
        centres=np.array(centres),
        shapes=_gaussian(distances, constants.BLOB_WIDTH)[centres],
        patches=_gaussian(distances, constants.PATCH_WIDTH),
        neighbors=neighbors,
        order=reverse_cuthill_mckee(neighbors, symmetric_mode=True),
        pooling=_pooling_factor(positions[centres]),
    )


def _pooling_factor(centres: np.ndarray) -> np.ndarray:
    """Find a short F for which ``F' F`` is about a Gaussian of the blobs' distances.

    They are straight, since the sensors confuse the two banks of a fold.
    """
    anchors = centres[cover(within(centres, constants.SIZE_REACH))]
    squares = cdist(anchors, centres, "sqeuclidean") / constants.SIZE_REACH**2
    return np.sqrt(softmax(-2 * squares, axis=0))


class SourcePrior:
    """What each component says of one subject's sources.

    Component ``j`` gives independent sources the variances ``0.6 K_j``, where ``K_j``
    is blob ``j`` with unit sum. It gives the variances ``K_j`` to patches, whose
    currents are coherent and normal to the cortex.

    Parameters
    ----------
    blobs : Blobs
        The template's.
    source_sites : ndarray of int, shape (n_sources,)
        The site of each source.
    gain : ndarray, shape (n_sources, n_orient, n_axes)
        L.
    normals : ndarray, shape (n_sources, n_orient)
        The direction of coherent currents; zero for sources that have none.
    """

    def __init__(
        self,
        blobs: Blobs,
        source_sites: np.ndarray,
        gain: np.ndarray,
        normals: np.ndarray,
    ) -> None:
        self.gain, self.normals, self.blob_order = gain, normals, blobs.order
        shapes = _unit_sums(blobs.shapes[:, source_sites])
        self.source_weights = constants.INCOHERENT_SHARE * shapes
        is_oriented = sparse.diags_array(normals.any(axis=1).astype(float))
        self.patches = _unit_sums(blobs.patches[:, source_sites] @ is_oriented)
        self.patch_fields = self.patches @ np.einsum("so,soc->sc", normals, gain)
        exists = sparse.diags_array(self.patch_fields.any(axis=1).astype(float))
        self.patch_weights = _unit_sums(blobs.shapes @ exists)

    def sensor_covariances(self) -> np.ndarray:
        """Compute Q, as (component, entry of the lower triangle)."""
        n_axes = self.gain.shape[2]
        out = np.zeros((self.source_weights.shape[0], n_axes * (n_axes + 1) // 2))
        for weights, fields in (
            (self.source_weights, self.gain),
            (self.patch_weights, self.patch_fields[:, None]),
        ):
            # Neighbours follow each other, so that their blobs stay in the cache.
            by_row = weights[self.blob_order].tocsc()
            used = np.flatnonzero(np.diff(by_row.indptr))
            order = used[np.argsort(by_row.indices[by_row.indptr[used]])]
            members = self.blob_order[by_row.indices]
            fields = np.ascontiguousarray(fields)
            _add_outers(order, by_row.indptr, members, by_row.data, fields, out)
        return out

    def factors(
        self, variances: np.ndarray
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Factor the prior: (source, any) for single sources, and for patches."""
        identity = sparse.eye_array(len(self.gain), format="csr")
        single = _scaled_rows(identity, variances @ self.source_weights)
        return single.T, _scaled_rows(self.patches, variances @ self.patch_weights).T

    def active(self, variances: np.ndarray) -> np.ndarray:
        """Find the sources that have any variance, given that of each component."""
        coherent = variances @ self.patch_weights @ self.patches
        return np.flatnonzero(variances @ self.source_weights + coherent)

    def cross(self, variances: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """Compute some sources' covariance with the data, as (source, orient, axis)."""
        single = (variances @ self.source_weights)[sources, None, None]
        of_patches = variances @ self.patch_weights
        sites = np.flatnonzero(of_patches)
        coherent = self.patches[sites].T @ (
            of_patches[sites, None] * self.patch_fields[sites]
        )
        return (
            single * self.gain[sources]
            + self.normals[sources, :, None] * coherent[sources, None]
        )

    def mean(
        self,
        variances: np.ndarray,
        solved: list[np.ndarray],
        tapers: sparse.csr_array,
        sources: np.ndarray,
    ) -> np.ndarray:
        """Cross-fade the windows' posterior means, as (source, orient, time).

        Parameters
        ----------
        variances : ndarray, shape (n_windows, n_components)
            The variance of each component.
        solved : list of ndarray, shape (n_samples, n_axes)
            For each window, ``C^-1 y`` at the samples where its taper is not zero.
        tapers : sparse array, shape (n_windows, n_times)
            The weights of the windows.
        sources : ndarray of int
            The sources to estimate.
        """
        starts, times = tapers.indptr.astype(int), tapers.indices.astype(int)
        faded = np.concatenate(solved) * tapers.data[:, None]

        def project(fields: np.ndarray, weights: Any, rows: np.ndarray) -> np.ndarray:
            out = np.zeros((len(rows), fields.shape[1], tapers.shape[1]))
            of_rows = np.ascontiguousarray((variances @ weights).T)
            fields = np.ascontiguousarray(fields)
            _add_projections(rows, fields, of_rows, starts, times, faded, out)
            return out

        mean = project(self.gain, self.source_weights, sources)
        sites = np.flatnonzero(variances.sum(axis=0) @ self.patch_weights)
        if len(sites):
            courses = project(self.patch_fields[:, None], self.patch_weights, sites)
            coherent = self.patches[sites][:, sources].T @ courses[:, 0]
            for orient, along in enumerate(self.normals[sources].T):
                mean[:, orient] += along[:, None] * coherent
        return mean

    def within(self, variances: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """Find each source's (orient, orient) covariance with itself."""
        single = (variances @ self.source_weights)[sources, None, None]
        of_patches = variances @ self.patch_weights
        coherent = (of_patches @ self.patches**2)[sources, None, None]
        normals = self.normals[sources, :, None]
        along = normals * normals.swapaxes(1, 2)
        return single * np.eye(self.gain.shape[1]) + coherent * along


def _gaussian(distances: sparse.csr_array, width: float) -> sparse.csr_array:
    ratios = distances.data.astype(float) / width
    values = cut_gaussian(ratios**2, constants.GAUSSIAN_CUT)
    out = sparse.csr_array(
        (values, distances.indices, distances.indptr), distances.shape, copy=True
    )
    out.eliminate_zeros()
    return out


def _scaled_rows(matrix: sparse.csr_array, variances: np.ndarray) -> sparse.csr_array:
    rows = np.flatnonzero(variances)
    return scale_rows(matrix[rows], np.sqrt(variances[rows]))


def _unit_sums(matrix: sparse.csr_array) -> sparse.csr_array:
    sums = matrix.sum(axis=1)
    return scale_rows(matrix, 1 / np.where(sums, sums, 1))


@kernel
def _add_outers(
    order: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    fields: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the lower triangle of each ``F' F``, by its weights, to its members' rows."""
    outer, last = np.empty(out.shape[1]), fields.shape[1] - 1
    for index in order:
        x, y, z = fields[index, 0], fields[index, last // 2], fields[index, last]
        for i in range(len(x)):
            row = outer[i * (i + 1) // 2 :]
            a, b, c = (x[i], y[i], z[i]) if last else (x[i], 0.0, 0.0)
            for j in range(i + 1):
                row[j] = a * x[j] + b * y[j] + c * z[j]
        for entry in range(starts[index], starts[index + 1]):
            total, weight = out[members[entry]], weights[entry]
            for k in range(len(outer)):
                total[k] += weight * outer[k]


@kernel
def _add_projections(
    rows: np.ndarray,
    fields: np.ndarray,
    variances: np.ndarray,
    starts: np.ndarray,
    times: np.ndarray,
    solved: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each row's fields times each window's samples, by its variance there."""
    for place, row in enumerate(rows):
        for window, variance in enumerate(variances[row]):
            if variance == 0:
                continue
            last = starts[window + 1] - 1
            for orient in range(fields.shape[1]):
                field, course = fields[row, orient], out[place, orient]
                for k in range(starts[window], last + 1, 4):  # to reuse each load
                    w, x = solved[k], solved[min(k + 1, last)]
                    y, z = solved[min(k + 2, last)], solved[min(k + 3, last)]
                    a = b = c = d = 0.0
                    for axis in range(len(field)):
                        a += field[axis] * w[axis]
                        b += field[axis] * x[axis]
                        c += field[axis] * y[axis]
                        d += field[axis] * z[axis]
                    for step, product in enumerate((a, b, c, d)):
                        if k + step <= last:
                            course[times[k + step]] += variance * product


# One subject's share of the work. Only sums over subjects leave it.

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


def second_moment_factors(data: np.ndarray, tapers: sparse.csr_array) -> np.ndarray:
    """Factor each window's weighted mean of ``y y'``, as (window, factor, axis)."""
    factors = []
    for samples, weights in each_taper(tapers):
        weighted = data[samples] * np.sqrt(weights[:, None] / (weights.sum() or 1))
        _, singular, axes = np.linalg.svd(weighted, full_matrices=False)
        remaining = np.cumsum(singular[::-1] ** 2)[::-1] / data.shape[1]
        factors.append(
            (singular[:, None] * axes)[remaining > constants.NEGLIGIBLE_POWER]
        )
    out = np.zeros((len(factors), max(1, *map(len, factors)), data.shape[1]))
    for padded, factor in zip(out, factors, strict=True):
        padded[: len(factor)] = factor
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
    factors : ndarray, shape (n_windows, n_factors, n_axes)
        Factors of R, in units of the noise.
    counts : ndarray, shape (n_windows,)
        N, the number of independent samples in R. It is 0 if there are no data.
    pooling : array, shape (any, n_components)
        A factor of the weights with which nearby components are pooled for z.
    """

    def __init__(
        self,
        backend: Backend,
        components: np.ndarray,
        background: np.ndarray,
        factors: np.ndarray,
        counts: np.ndarray,
        pooling: Array,
    ) -> None:
        self.backend, self.xp = backend, backend.xp
        self.components, self.spectrum, self.factors, self.counts = map(
            self.xp.asarray, (components, background, factors, counts)
        )
        self.diagonal = self.xp.asarray(
            np.cumsum(np.arange(1, len(background) + 1)) - 1
        )
        self.traces = self.components.take(self.diagonal, 1).sum(axis=1)
        self.n_strong = count_strong(background)
        powers = (factors**2).sum(axis=1)
        least = np.maximum(_CONDITION * powers.sum(axis=1), 1)
        # b and n alone are what a window with no response holds.
        b, n = fit_background(powers, background, least, least)
        likelihood = log_likelihood(powers, b[:, None] * background + n[:, None])
        self.powers, self.least_noise, self.resting_likelihood, *self.resting = map(
            self.xp.asarray, (powers, least, likelihood, b, n)
        )
        self.scale = self.xp.ones(len(factors))
        self.pooling = pooling
        self.sizes = self.xp.ones((len(factors), len(components)))
        self.background = self.resting[0] / 2
        self.noise = self.least_noise.copy()

    def signal_power(self) -> Array:
        """Estimate the power that each window has beyond its noise, times N."""
        excess = self.powers.sum(axis=1) - len(self.spectrum)
        return self.counts * self.xp.maximum(excess, 0.25 * len(self.spectrum))

    def log_power(self) -> Array:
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
        multipliers = scale[:, None] * sizes
        slopes = self._slopes(windows, multipliers * variances)
        observed = multipliers * slopes.observed / prices
        expected = multipliers * slopes.expected
        terms = self.xp.stack([observed, expected]) * variances
        self.scale[windows] = _move_size(
            scale, terms.sum(axis=2), constants.SCALE_PRIOR
        )
        if moves_sizes:
            used = self.xp.flatnonzero(variances.any(axis=0))
            factor = self.pooling[:, used]
            pooled = terms[..., used] @ factor.T @ factor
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
        likelihood = self.backend.gaussian_slopes(packed, self.factors)[0]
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
        likelihood, terms = self.backend.gaussian_slopes(packed, self.factors[windows])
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


# Where a window's sources are likely, given the other windows and the other side.
#
# A window's sources fall anywhere; or near those of the two windows beside it, as a
# response lasts; or near those of the others, as it returns. Likewise, they fall
# anywhere or near the mirror images of its own. All these chances are learned, so
# places support each other only as far as they recur in these data.

_N_STEPS = 10  # of expectation maximisation, after which the chances hardly move


class Hyperprior:
    """The prior odds of each blob in each window.

    Parameters
    ----------
    xp : module
        The array library.
    centres : ndarray, shape (n_blobs, 3)
        Where the blobs lie, in MRI coordinates.
    n_windows : int
        The number of windows.

    Attributes
    ----------
    recurrence : float
        The chance that a source lies near one of another window.
    """

    def __init__(self, xp: Any, centres: np.ndarray, n_windows: int) -> None:
        near, mirrored = (
            np.exp(-0.5 * cdist(points, centres, "sqeuclidean") / constants.REACH**2)
            for points in (centres, centres * [-1, 1, 1])
        )
        # Near the midline, a blob would be its own image.
        is_lateral = np.abs(centres[:, 0]) > 1.5 * constants.REACH
        mirrored[~is_lateral] = mirrored[:, ~is_lateral] = 0
        even = near.mean(axis=1, keepdims=True)
        self.xp, self.recurrence = xp, 0.0
        self.near, self.mirrored = xp.asarray(near / even), xp.asarray(mirrored / even)
        self.shares = xp.zeros((n_windows, len(centres)))

    def update(self, windows: Array, explained: Array, evidence: Array) -> Array:
        """Learn from what the blobs of some windows explain, and give their odds.

        ``evidence`` is that of every window. Odds of 1 are those of an even prior.
        """
        xp = self.xp
        totals = xp.maximum(explained.sum(axis=1, keepdims=True), TINY)
        self.shares[windows] = explained / totals
        gains = xp.maximum(evidence, 0)[:, None]
        weights = gains / (gains + constants.CLEAR_EVIDENCE)
        counts = weights * self.shares
        near, even = counts @ self.near, xp.ones(counts.shape)
        sums = zip(_sum_others(xp, near), _sum_others(xp, weights), strict=True)
        others = [total / xp.maximum(weight, 1) for total, weight in sums]
        in_time, chances = _fit_mixture(xp, xp.stack([even, *others]), counts)
        self.recurrence = float(1 - chances[0])
        mirrored = xp.stack([even, self.shares @ self.mirrored])
        return (in_time * _fit_mixture(xp, mirrored, counts)[0])[windows]

    def odds_of_further(self, has_sources: Array) -> Array:
        """Give each blob's odds for a source beside those of some windows."""
        total = self.shares[has_sources].sum(axis=0) @ self.near
        return 1 + self.recurrence * (total / max(int(has_sources.sum()), 1) - 1)


def _sum_others(xp: Any, values: Array) -> tuple[Array, Array]:
    """Add up (window, any) over the two beside each window, and over the rest."""
    beside = xp.zeros(values.shape)
    beside[1:] += values[:-1]
    beside[:-1] += values[1:]
    return beside, xp.maximum(values.sum(axis=0) - values - beside, 0)


def _fit_mixture(xp: Any, densities: Array, counts: Array) -> tuple[Array, Array]:
    """Mix (kind, window, blob) to suit some (window, blob); also give their chances.

    The first kind is even, and gets one more count, so that no place is ruled out.
    """
    chances = xp.ones(len(densities)) / len(densities)
    for _ in range(_N_STEPS):
        mixture = (chances[:, None, None] * densities).sum(axis=0)
        expected = chances * (densities * (counts / mixture)).sum(axis=(1, 2))
        expected[0] += 1
        chances = expected / expected.sum()
    return (chances[:, None, None] * densities).sum(axis=0), chances


# Learning the variances that the group shares.


@dataclass
class GroupFit:
    """The shared variances, and how they were reached."""

    variances: Array  # (window, component): g
    evidence: np.ndarray  # (window,): the nats gained over a model with no response
    n_steps: int
    converged: bool
    odds: np.ndarray  # (component,): the hyperprior's, for a further source


def fit_group(
    backend: Backend,
    subjects: Sequence[SubjectWindows],
    centres: np.ndarray,
    report: Callable[[int], None],
) -> GroupFit:
    """Update g by MacKay's rule, until every window has settled or proved empty.

    ``centres`` are the blobs'. ``report`` is told after each step how many windows
    have ended.
    """
    xp, peers = backend.xp, backend.peers
    counts, n_present, traces, power = peers.sum(_sum_starts(subjects))
    n_present = backend.to_host(n_present)
    of_noise = _chance_of_noise(backend, subjects, n_present)
    has_power = xp.asarray(of_noise < constants.FURTHER_LEVEL)
    hyperprior = Hyperprior(xp, centres, len(counts))
    errors = 1 / xp.sqrt(xp.maximum(counts, TINY))[:, None]
    prices = xp.ones(traces.shape)
    # All components begin with the same power at the sensors: half of the signal's.
    variances = power / (2 * traces.shape[1] * xp.where(traces > 0, traces, np.inf))
    evidence = xp.zeros(len(counts))
    windows = xp.arange(len(counts))
    for step in range(1, constants.MAX_STEPS + 1):
        old = variances[windows]
        is_gentle = step <= constants.N_GENTLE_STEPS
        sums = _sum_steps(
            backend, subjects, windows, old, prices[windows], not is_gentle
        )
        total = Slopes(*peers.sum(sums))
        if not bool(xp.isfinite(total.log_evidence).all()):
            raise FloatingPointError("The whitened data overflow; check their units.")
        evidence[windows] = total.log_evidence
        if step >= constants.N_GENTLE_STEPS:
            odds = hyperprior.update(windows, old * total.observed, evidence)
            # The largest of n normal variables grows with the square root of log n.
            logs = xp.maximum(1 - xp.log(odds) / np.log(constants.N_PLACES), 0)
            prices[windows] = 1 + constants.SPARSITY * errors[windows] * xp.sqrt(logs)
        ratios = total.observed / xp.maximum(total.expected, TINY)
        if is_gentle:
            variances[windows] = old * xp.sqrt(ratios)
            continue
        new = old * ratios
        explained = new * total.expected
        least = constants.NEGLIGIBLE_SHARE * explained.max(axis=1, keepdims=True)
        new = xp.where(explained > least, new, 0)
        moved = (xp.abs(new - old) * total.expected).sum(axis=1)
        variances[windows] = new
        if step < constants.FIRST_TEST:
            continue
        is_promising = total.log_evidence > constants.FURTHER_EVIDENCE / 2
        is_promising |= has_power[windows]
        variances[windows[~is_promising]] = 0
        # Variances that are dying away move by the same share for ever.
        size = xp.maximum(explained.sum(axis=1), constants.LEAST_EXPLAINED)
        windows = windows[is_promising & (moved > constants.TOLERANCE * size)]
        report(len(counts) - len(windows))
        if not len(windows):
            break
    evidence = backend.to_host(evidence)
    has_response = xp.asarray(_has_response(evidence, of_noise, n_present))
    variances = xp.where(has_response[:, None], variances, 0)
    odds = backend.to_host(hyperprior.odds_of_further(variances.any(axis=1)))
    return GroupFit(variances, evidence, step, not len(windows), odds)


def fit_scales(subjects: Sequence[SubjectWindows], variances: Array) -> GroupFit:
    """Fit each subject's size, background and noise under variances that are given."""
    backend, xp = subjects[0].backend, subjects[0].xp
    windows = xp.arange(len(variances))
    prices = xp.ones(variances.shape)
    for _ in range(constants.N_PARTIAL_STEPS):
        total = _sum_steps(backend, subjects, windows, variances, prices, True)
    evidence, even = (
        backend.to_host(backend.peers.sum(total[0])),
        np.ones(variances.shape[1]),
    )
    return GroupFit(variances, evidence, constants.N_PARTIAL_STEPS, True, even)


def _chance_of_noise(
    backend: Backend,
    subjects: Sequence[SubjectWindows],
    n_subjects: np.ndarray,
) -> np.ndarray:
    """Find the p-value of each window's power, on the axes that sources reach most.

    The mean over subjects is geometric, so that a few noisy ones do not decide.
    """
    sums = sum(subject.log_power() for subject in subjects)
    logs, n_free = backend.to_host(backend.peers.sum(sums))
    power = np.exp(logs / np.maximum(n_subjects, 1)) / NOISE_ALLOWANCE
    return np.where(n_free > 0, chi2.sf(power * n_free, np.maximum(n_free, 1)), 1)


def _has_response(
    evidence: np.ndarray, of_noise: np.ndarray, n_subjects: np.ndarray
) -> np.ndarray:
    """Decide which windows hold more than noise, by their sources or by their power.

    One must do so beyond doubt, even if most windows are noise. The others are then
    judged against the quietest, which show how much evidence noise earns in these data.
    """
    typical, quiet = (
        np.clip(
            constants.BIAS_RANGE * level, 0, constants.BIAS_PER_SUBJECT * n_subjects
        )
        for level in np.quantile(evidence, [0.5, 0.1])
    )
    is_certain = evidence > constants.CLEAR_EVIDENCE + typical
    is_certain |= of_noise < constants.CLEAR_LEVEL / len(evidence)
    is_likely = (
        evidence
        > constants.FURTHER_EVIDENCE
        + constants.CLEAR_EVIDENCE / (1 + n_subjects)
        + quiet
    )
    is_likely |= of_noise < constants.FURTHER_LEVEL
    return is_certain | (is_likely & is_certain.any())


def _sum_starts(subjects: Sequence[SubjectWindows]) -> tuple[Array, ...]:
    """Add up each window's N, its subjects, N tr(Q), and N times the signal's power."""
    return (
        sum(subject.counts for subject in subjects),
        sum((subject.counts > 0).astype(float) for subject in subjects),
        sum(subject.counts[:, None] * subject.traces for subject in subjects),
        sum(subject.signal_power()[:, None] for subject in subjects),
    )


def _sum_steps(
    backend: Backend,
    subjects: Sequence[SubjectWindows],
    windows: Array,
    variances: Array,
    prices: Array,
    moves_sizes: bool,
) -> Slopes:
    def step(part: slice) -> list[Array]:
        xp = backend.xp
        total = [xp.zeros(len(windows)), *xp.zeros((2, *variances.shape))]
        for subject in subjects[part]:
            present = xp.flatnonzero(subject.counts[windows])
            if not len(present):
                continue
            slopes = subject.step(
                windows[present], variances[present], prices[present], moves_sizes
            )
            for sum_, term in zip(total, slopes, strict=True):
                sum_[present] += term
        return total

    return Slopes(*map(sum, zip(*backend.map_slices(step, len(subjects)), strict=True)))
