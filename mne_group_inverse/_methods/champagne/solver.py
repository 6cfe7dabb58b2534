"""The solver of "champagne": its blobs, each subject's model, and the group's steps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import chi2

from ..._backends.interface import Array, Backend, Resident
from ..._operator.template import cover, cut_gaussian, scale_rows, thin_out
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


@dataclass(eq=False)
class Blobs:
    """Gaussians on the template."""

    centres: np.ndarray  # (blob,): their sites
    shapes: sparse.csr_array  # (blob, site)
    patches: sparse.csr_array  # (site, site): the current of a patch around each site
    neighbors: sparse.csr_array  # (blob, blob): 1 where their centres are within reach
    order: np.ndarray  # (blob,): an order in which near blobs follow each other
    pooling: np.ndarray  # (any, blob): see ``_pooling_factor``
    incoherent_share: float  # the variance of single sources, beside that of patches


def make_blobs(distances: sparse.csr_array, positions: np.ndarray) -> Blobs:
    """Cover the sites with blobs, given the distances up to ``blob_radius``."""
    is_near = distances.copy()
    is_near.data = is_near.data <= constants.BLOB_SPACING * constants.BLOB_WIDTH
    is_near.eliminate_zeros()
    centres = cover(
        len(positions), lambda k: is_near.indices[slice(*is_near.indptr[k : k + 2])]
    )
    neighbors = _gaussian(distances, np.inf)[centres][:, centres]
    return Blobs(
        centres=np.array(centres),
        shapes=_gaussian(distances, constants.BLOB_WIDTH)[centres],
        patches=_gaussian(distances, constants.PATCH_WIDTH),
        neighbors=neighbors,
        order=reverse_cuthill_mckee(neighbors, symmetric_mode=True),
        pooling=_pooling_factor(positions[centres]),
        incoherent_share=constants.INCOHERENT_SHARE,
    )


def _pooling_factor(centres: np.ndarray) -> np.ndarray:
    """Find a short F for which ``F' F`` is about a Gaussian of the blobs' distances.

    They are straight, since the sensors confuse the two banks of a fold.
    """
    anchors = centres[thin_out(centres, constants.SIZE_REACH)]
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
        self.source_weights = blobs.incoherent_share * shapes
        is_oriented = sparse.diags_array(normals.any(axis=1).astype(float))
        self.patches = _unit_sums(blobs.patches[:, source_sites] @ is_oriented)
        self.patch_fields = self.patches @ np.einsum("so,soc->sc", normals, gain)
        exists = sparse.diags_array(self.patch_fields.any(axis=1).astype(float))
        self.patch_weights = _unit_sums(blobs.shapes @ exists)

    def add_sensor_covariances(self, backend: Backend, out: Array) -> None:
        """Add Q to (component, entry of the lower triangle)."""
        backend.add_outers(self.source_weights, self.gain, self.blob_order, out)
        if self.patch_weights.nnz:
            fields = self.patch_fields[:, None]
            backend.add_outers(self.patch_weights, fields, self.blob_order, out)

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
        backend: Backend,
        variances: np.ndarray,
        solved: list[np.ndarray],
        tapers: sparse.csr_array,
        sources: np.ndarray,
    ) -> np.ndarray:
        """Cross-fade the windows' posterior means, as (source, orient, time).

        Parameters
        ----------
        backend : Backend
            The device.
        variances : ndarray, shape (n_windows, n_components)
            The variance of each component.
        solved : list of ndarray, shape (n_samples, n_axes)
            For each window, ``C^-1 y`` at the samples where its taper is not zero.
        tapers : sparse array, shape (n_windows, n_times)
            The weights of the windows.
        sources : ndarray of int
            The sources to estimate.
        """
        samples = np.concatenate(solved)

        def project(fields: np.ndarray, weights: Any, rows: np.ndarray) -> np.ndarray:
            of_rows = (variances @ weights).T
            return backend.project_windows(fields, rows, of_rows, tapers, samples)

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


# The subjects' shares of the work. Only sums over subjects leave a batch.

TINY = 1e-100
_CONDITION = 1e-9  # the least noise, relative to the data's power, that can be inverted


class Slopes(NamedTuple):
    """The log evidence, and the two terms of its gradient in the variances.

    The gradient is ``(observed - expected) / 2``. Times its variance, ``expected`` is
    the number of observations that a component accounts for. Until they are summed,
    the arrays have a first axis for the subjects.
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
    covariances: np.ndarray  # (window, entry): the lower triangle of C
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


class SubjectWindows(NamedTuple):
    """One subject's windows, and the model of noise and background alone."""

    spectrum: np.ndarray  # (axis,): the diagonal of B; the axes are its eigenvectors
    factors: np.ndarray  # (window, factor, axis): of R, in units of the noise
    counts: np.ndarray  # (window,): N, the independent samples in R; 0 without data
    least_noise: np.ndarray
    background: np.ndarray
    noise: np.ndarray
    log_likelihood: np.ndarray
    signal_power: np.ndarray  # beyond the noise, times N
    log_power: np.ndarray  # (2, window): on the strong axes; its degrees of freedom


class Starts(NamedTuple):
    """Sums of ``SubjectWindows`` over the subjects, on the host."""

    n_subjects: Any  # (window,): those that have samples in it
    counts: Any
    signal_power: Any
    log_power: Any
    traces: Any  # (window, component): N tr(Q)


def describe_windows(
    spectrum: np.ndarray, factors: np.ndarray, counts: np.ndarray
) -> SubjectWindows:
    """Fit b and n alone, which are what a window with no response holds."""
    powers, n_strong = (factors**2).sum(axis=1), count_strong(spectrum)
    least = np.maximum(_CONDITION * powers.sum(axis=1), 1)
    b, n = fit_background(powers, spectrum, least, least)
    excess = np.maximum(powers.sum(axis=1) - len(spectrum), 0.25 * len(spectrum))
    strong = np.maximum(powers[:, :n_strong].mean(axis=1), 1)
    return SubjectWindows(
        spectrum=spectrum,
        factors=factors,
        counts=counts,
        least_noise=least,
        background=b,
        noise=n,
        log_likelihood=log_likelihood(powers, b[:, None] * spectrum + n[:, None]),
        signal_power=counts * excess,
        log_power=np.array([np.log(strong), n_strong * counts]),
    )


def _stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays that are padded with zeros to the largest."""
    out = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)))
    for padded, array in zip(out, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return out


class Batch(Resident):
    """The model ``C_w = sum_j v_wj Q_j + b_w B + n_w I`` of some subjects' windows.

    While the group is fitted, ``v_wj = a_w z_wj g_wj``. z is the subject's size around
    each blob, so that a response of few subjects raises their z, and hardly g. Arrays
    begin with (subject, window). Axes that a subject lacks have the variance 1.

    Parameters
    ----------
    backend : Backend
        The device.
    subjects : list of SubjectWindows
        The data.
    priors : iterable of SourcePrior
        Each one's components.
    pooling : ndarray, shape (any, n_components)
        A factor of the weights with which nearby components are pooled for z.
    dtype : type
        That of the components; see ``choose_precision``.
    """

    def __init__(
        self,
        backend: Backend,
        subjects: Sequence[SubjectWindows],
        priors: Iterable[SourcePrior],
        pooling: np.ndarray,
        dtype: type,
    ) -> None:
        xp = backend.xp
        self.backend, self.xp, self.subjects = backend, xp, subjects
        self.pooling = xp.asarray(pooling)
        given = [xp.asarray(_stack(part)) for part in zip(*subjects, strict=True)]
        self.given = SubjectWindows(*given)
        has_axis = _stack([np.ones(len(one.spectrum)) for one in subjects])
        self.has_axis = xp.asarray(has_axis[:, None])
        diagonal = np.cumsum(np.arange(1, has_axis.shape[1] + 1)) - 1
        self.diagonal = xp.asarray(diagonal)
        shape = len(subjects), pooling.shape[1], int(diagonal[-1]) + 1
        self.components = xp.zeros(shape, dtype)
        for index, prior in enumerate(priors):
            prior.add_sensor_covariances(backend, self.components[index])
        self.scale = xp.ones(self.given.counts.shape)
        self.sizes = xp.ones((*self.scale.shape, pooling.shape[1]))
        self.background = self.given.background / 2
        self.noise = self.given.least_noise.copy()

    def sum_starts(self) -> Starts:
        """Add up what the group's fit starts from."""
        counts = np.array([subject.counts for subject in self.subjects])
        traces = self.components.take(self.diagonal, axis=2).sum(axis=2, dtype=float)
        return Starts(
            n_subjects=(counts > 0).sum(axis=0),
            counts=counts.sum(axis=0),
            signal_power=sum(subject.signal_power for subject in self.subjects),
            log_power=sum(subject.log_power for subject in self.subjects),
            traces=self.backend.to_host(self.given.counts.T @ traces),
        )

    def step(
        self, windows: Array, variances: Array, prices: Array, moves_sizes: bool
    ) -> Slopes:
        """Update a, b, n and perhaps z, and tell what the group's variances would gain.

        The log evidence is relative to that of a window with no response.
        """
        scale, sizes = self.scale[:, windows], self.sizes[:, windows]
        multipliers = scale[..., None] * sizes
        slopes = self._slopes(windows, multipliers * variances)
        observed = multipliers * slopes.observed / prices
        expected = multipliers * slopes.expected
        terms = self.xp.stack([observed, expected]) * variances
        moved = _move_size(scale, terms.sum(axis=3), constants.SCALE_PRIOR)
        self.scale[:, windows] = moved
        if moves_sizes:
            used = self.xp.flatnonzero(variances.any(axis=0))
            factor = self.pooling.take(used, axis=1)
            pooled = terms.take(used, axis=3) @ factor.T @ factor
            new = _move_size(sizes.take(used, axis=2), pooled, constants.SIZE_PRIOR)
            # Not twice for one misfit, or the steps would overshoot.
            sizes[..., used] = new * (scale / moved)[..., None]
            self.sizes[:, windows] = sizes
        resting = (self.given.counts * self.given.log_likelihood)[:, windows]
        parts = slopes.log_evidence - resting, observed, expected
        return Slopes(*(part.sum(axis=0) for part in parts))

    def finish(
        self, overlaps: np.ndarray, shared: Array, neighbors: sparse.csr_array
    ) -> list[SubjectVariances]:
        """Depart from the group's variances where a subject's data demand it.

        Parameters
        ----------
        overlaps : ndarray, shape (n_subjects, n_windows, n_windows)
            1 for windows that share samples.
        shared : array, shape (n_windows, n_components)
            g.
        neighbors : sparse array, shape (n_components, n_components)
            1 for components that lie near each other.
        """
        xp, given = self.xp, self.given
        is_silent = ~(shared > 0).any(axis=1)
        self.background = xp.where(is_silent, given.background, self.background)
        self.noise = xp.where(is_silent, given.noise, self.noise)
        variances = self.scale[..., None] * self.sizes * shared
        self._drop_absent(variances, neighbors, xp.asarray(overlaps))
        is_open = given.counts > 0
        for _ in range(constants.MAX_PRIVATE_SOURCES):
            is_open = self._add_private(variances, is_open)
        windows = xp.arange(len(shared))
        packed = self._covariances(windows, variances)
        likelihood = self._evaluate(windows, packed)[0]
        parts = variances, self.background, self.noise, packed, likelihood
        fits = list(map(SubjectVariances, *map(self.backend.to_host, parts)))
        for fit, subject in zip(fits, self.subjects, strict=True):
            n_axes = len(subject.spectrum)
            fit.covariances = fit.covariances[:, : n_axes * (n_axes + 1) // 2]
        return fits

    def _drop_absent(
        self, variances: Array, neighbors: sparse.csr_array, overlaps: Array
    ) -> None:
        """Lower the variances of the group's sources that a subject lacks.

        One subject cannot tell a source from its neighbours, so they move together.
        """
        xp = self.xp
        used = xp.flatnonzero(variances.any(axis=(0, 1)))
        if not len(used):
            return
        picks = self.backend.to_host(used)
        near = xp.asarray(neighbors[picks][:, picks].toarray())
        windows, whole = xp.arange(variances.shape[1]), variances.take(used, axis=2)
        presence = xp.ones(whole.shape)
        for _ in range(constants.N_PRESENCE_STEPS):
            terms = xp.stack(self._slopes(windows, variances)[1:]).take(used, axis=3)
            flat = (presence * whole * terms).reshape(1, -1, len(used))
            pooled = self.backend.combine_rows(flat, near[None]).reshape(terms.shape)
            observed, expected = overlaps @ pooled
            wanted = presence * observed + constants.PRESENCE_PRIOR
            presence = xp.minimum(wanted / (expected + constants.PRESENCE_PRIOR), 1)
            variances[..., used] = presence * whole

    def _add_private(self, variances: Array, is_open: Array) -> Array:
        """Try a private source in some (subject, window); tell which took one."""
        xp = self.xp
        windows = xp.flatnonzero(is_open.any(axis=0))
        if not len(windows):
            return is_open
        fixed = self.backend.combine_rows(variances[:, windows], self.components)
        nothing = xp.zeros((*fixed.shape[:2], variances.shape[2]))
        saved = self.background.copy(), self.noise.copy()
        before = self._slopes(windows, nothing, fixed, nothing + 1)
        self._undo_noise(saved, is_open)
        ratios = before.observed / xp.maximum(before.expected, TINY)
        best, counts = xp.maximum(ratios.max(axis=2), 1), self.given.counts[:, windows]
        # What one dipole would gain, if it had that ratio.
        is_tried = counts * (best - 1 - xp.log(best)) / 2 > constants.PROMISING_GAIN
        is_tried &= is_open[:, windows]
        is_kept, tried = xp.zeros(is_open.shape) > 0, xp.flatnonzero(is_tried.any(0))
        if not len(tried):
            return is_kept
        expected = before.expected / xp.maximum(counts, TINY)[..., None]
        private = _propose_private(xp, ratios[:, tried], expected[:, tried])
        windows, fixed = windows[tried], fixed[:, tried]
        saved = self.background.copy(), self.noise.copy()
        for _ in range(constants.N_PARTIAL_STEPS):
            after = self._slopes(windows, private, fixed)
            private *= after.observed / xp.maximum(after.expected, TINY)
        gains = after.log_evidence - before.log_evidence[:, tried]
        is_kept[:, windows] = is_tried[:, tried] & (gains > constants.CLEAR_EVIDENCE)
        self._undo_noise(saved, is_kept)
        variances[:, windows] += xp.where(is_kept[:, windows][..., None], private, 0)
        return is_kept

    def _undo_noise(self, saved: tuple[Array, Array], keeps_new: Array) -> None:
        self.background = self.xp.where(keeps_new, self.background, saved[0])
        self.noise = self.xp.where(keeps_new, self.noise, saved[1])

    def _covariances(self, windows: Array, variances: Array) -> Array:
        packed = self.backend.combine_rows(variances, self.components)
        b, n = self.background[:, windows], self.noise[:, windows]
        resting = b[..., None] * self.given.spectrum[:, None] + n[..., None]
        packed[..., self.diagonal] += self.xp.where(self.has_axis > 0, resting, 1)
        return packed

    def _evaluate(self, windows: Array, packed: Array) -> tuple[Array, Array]:
        factors = self.given.factors.take(windows, axis=1)
        likelihood, terms = self.backend.gaussian_slopes(
            packed.reshape(-1, packed.shape[2]), factors.reshape(-1, *factors.shape[2:])
        )
        return likelihood.reshape(packed.shape[:2]), terms.reshape(2, *packed.shape)

    def _slopes(
        self,
        windows: Array,
        variances: Array,
        fixed: Array | None = None,
        wanted: Array | None = None,
    ) -> Slopes:
        """Evaluate some windows, and move their b and n one step on.

        The slopes are those of the components that have a variance, or are ``wanted``.
        """
        xp, given = self.xp, self.given
        packed = self._covariances(windows, variances)
        if fixed is not None:
            packed += fixed
        likelihood, terms = self._evaluate(windows, packed)
        b, n = step_noise(
            self.background[:, windows],
            self.noise[:, windows],
            given.spectrum[:, None],
            *terms.take(self.diagonal, axis=3) * self.has_axis,
        )
        self.background[:, windows] = b
        self.noise[:, windows] = xp.maximum(n, given.least_noise[:, windows])
        wanted = variances if wanted is None else wanted
        products = xp.maximum(self.backend.dot_rows(terms, self.components, wanted), 0)
        counts = given.counts[:, windows]
        return Slopes(counts * likelihood, *(products * counts[..., None]))


def _propose_private(xp: Any, ratios: Array, expected: Array) -> Array:
    """Share a first guess among the components that each window calls for most."""
    flat = ratios.reshape(-1, ratios.shape[2])
    count = min(constants.N_CANDIDATES, flat.shape[1])
    picks = xp.argpartition(-flat, count - 1, axis=1)[:, :count]
    shares = xp.zeros(flat.shape)
    shares[xp.arange(len(flat))[:, None], picks] = 1 / count
    guesses = xp.maximum(ratios - 1, 0) / xp.maximum(expected, TINY)
    return guesses * shares.reshape(ratios.shape)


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
    batches: Sequence[Batch],
    centres: np.ndarray,
    report: Callable[[int], None],
) -> GroupFit:
    """Update g by MacKay's rule, until every window has settled or proved empty.

    ``centres`` are the blobs'. ``report`` is told after each step how many windows
    have ended.
    """
    xp, starts = backend.xp, Starts(*backend.sum(Batch.sum_starts, batches))
    sums = starts.counts, starts.signal_power[:, None], starts.traces
    counts, power, traces = map(xp.asarray, sums)
    of_noise = _chance_of_noise(starts)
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
        advance = methodcaller("step", windows, old, prices[windows], not is_gentle)
        total = Slopes(*backend.sum(advance, batches))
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
    has_response = xp.asarray(_has_response(evidence, of_noise, starts.n_subjects))
    variances = xp.where(has_response[:, None], variances, 0)
    odds = backend.to_host(hyperprior.odds_of_further(variances.any(axis=1)))
    return GroupFit(variances, evidence, step, not len(windows), odds)


def fit_scales(
    backend: Backend, batches: Sequence[Batch], variances: Array
) -> GroupFit:
    """Fit each subject's size, background and noise under variances that are given."""
    windows = backend.xp.arange(len(variances))
    prices = backend.xp.ones(variances.shape)
    advance = methodcaller("step", windows, variances, prices, True)
    for _ in range(constants.N_PARTIAL_STEPS):
        total = Slopes(*backend.sum(advance, batches))
    evidence, even = backend.to_host(total.log_evidence), np.ones(variances.shape[1])
    return GroupFit(variances, evidence, constants.N_PARTIAL_STEPS, True, even)


def _chance_of_noise(starts: Starts) -> np.ndarray:
    """Find the p-value of each window's power, on the axes that sources reach most.

    The mean over subjects is geometric, so that a few noisy ones do not decide.
    """
    logs, n_free = starts.log_power
    power = np.exp(logs / np.maximum(starts.n_subjects, 1)) / NOISE_ALLOWANCE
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
