"""Group sparse Bayesian learning, with variances that change with time: "champagne"."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from mne.utils import ProgressBar
from scipy import sparse
from scipy.spatial import KDTree

from ..._backends.interface import Backend
from ..._data.subjects import GroupData, SubjectData
from ..._operator.models import (
    MAX_AXES,
    LeadField,
    Sources,
    mix_orientations,
    orientation_weights,
    undo_depth,
    whiten_gain,
)
from ..._operator.template import scale_rows
from ..._utils.arguments import check_flag, check_type
from ..fit import (
    Convergence,
    Fit,
    GroupPrior,
    SourceCovariance,
    SubjectFit,
    SubjectPriors,
    WindowPrior,
    overlaps,
)
from ..gaussian import GaussianEstimator, choose_precision, each_taper
from ..method import Method, Params, Schedule
from ..problem import Observations, Problem, Subject
from ..widespread import Widespread, find_directions, fit_widespread
from . import constants
from .solver import (
    Batch,
    Blobs,
    SourcePrior,
    SubjectVariances,
    SubjectWindows,
    blob_radius,
    describe_windows,
    fit_group,
    fit_scales,
    make_blobs,
)

# For the choice of a device. A cortex has under 1500 blobs, and the CPU skips those
# that are not in use: over a fit, about three in four.
_TYPICAL_BLOBS, _USUAL_SPARSITY, _N_WORK_ARRAYS = 1500, 4, 10
_LEAST_SHARED = 0.85  # of a prior's blobs; the medial wall has under a tenth of them


def fit_champagne(
    problem: Problem, *, prior: Any = None, widespread: bool = True
) -> Fit:
    """Learn where the group has sources in each window, and then each subject.

    This is sparse Bayesian learning (Wipf et al., 2010 :footcite:`WipfEtAl2010`), with
    variances that are smooth in space, change with time, and are shared by the group. A
    subject may lack a source of the group, or have a private one. What these compact
    sources leave of the group's mean becomes a few widespread ones. See
    :doc:`/champagne`.

    Parameters
    ----------
    prior : GroupInverseResult | None
        A group's fit of this method on the same template, to take the shared variances
        from. Each subject is then solved against that group, and changes no other. The
        group's data are not needed. Its windows are matched by their times; for
        covariances, which have no times, they are averaged.
    widespread : bool
        Whether the estimates hold the widespread sources. Without them, negating one
        subject's data changes no other's estimate.
    """
    check_flag(widespread, "widespread")
    tapers, recordings = problem.tapers, [s.recording for s in problem.subjects]
    model = _GroupModel(problem, prior, tapers)
    fit, variances, odds = model.fit()
    broad: list[Widespread | None] = [None] * len(tapers)
    if widespread:
        broad = model.fit_widespread(variances, odds)
        if count := max(len(part.fields) if part else 0 for part in broad):
            fit.has_widespread = True
            fit.remarks.append(
                f"What those sources left of the mean response was fitted by {count} "
                "widespread ones, each with a smooth map and a waveform per subject."
            )
    else:
        fit.params["widespread"] = False
    estimate = partial(
        _Member.estimate, backend=problem.backend, keeps_posterior=problem.is_detailed
    )
    parts = zip(model.members, variances, broad, problem.data.subjects, strict=True)
    fit.subjects = [partial(estimate, *of_subject) for of_subject in parts]
    free_energy = 0.0
    for s, (recording, fitted) in enumerate(zip(recordings, variances, strict=True)):
        # A sample's part of the independent ones does not depend on the windows.
        weights = (
            tapers[s].sum(axis=1) * recording.n_for_variance / len(recording.times)
        )
        fit.noise_scale[s] = np.sqrt(np.average(fitted.noise, weights=weights))
        constant = model.members[s].n_axes * np.log(2 * np.pi) / 2
        free_energy += weights @ (fitted.log_likelihood - constant)
    fit.free_energy = float(free_energy)
    return fit


def fit_champagne_power(problem: Problem, *, prior: Any = None) -> Fit:
    """Learn one filter from what changes between a subject's covariances."""
    whole = np.array([[-np.inf, np.inf]])
    marks = [observed.mark(whole, None) for observed in problem.observations]
    model = _GroupModel(problem, prior, marks)
    fit, variances, _ = model.fit()
    fit.remarks.append(
        "The variances were learned from the squared differences between a subject's "
        "covariances, which then all passed through one filter."
    )
    fit.subjects = [
        partial(member.estimate_power, fitted, problem.backend)
        for member, fitted in zip(model.members, variances, strict=True)
    ]
    return fit


@dataclass
class _Member:
    """The blobs, as one subject's sensors see them."""

    subject: Subject  # of ``Problem.by_sample``
    observed: Observations  # with the noise that they have
    weights: sparse.csr_array  # (window, sample)
    sites: np.ndarray  # of its sources
    shares_forward: bool
    blobs: Blobs
    has_folds: bool

    @property
    def n_axes(self) -> int:
        """The number of axes that are used."""
        return self.subject.n_leading_axes

    @property
    def spectrum(self) -> np.ndarray:
        """The background's power on each of them."""
        return self.subject.strong_axis_powers[: self.n_axes]

    def describe_windows(self) -> SubjectWindows:
        """Summarise the data."""
        moments = self.observed.second_moments(self.subject, self.weights, self.n_axes)
        return describe_windows(self.spectrum, *moments)

    def source_prior(self) -> SourcePrior:
        """Make it anew, since keeping every subject's would double the memory."""
        subject = self.subject
        return _make_prior(
            self.blobs,
            self.sites,
            subject.model.leading_gain(self.n_axes),
            subject.moment_scales * subject.gain_scale,
            subject.normals,
            (subject.loose < 1) & self.has_folds,
        )

    def find_residual(self, fitted: SubjectVariances) -> np.ndarray:
        """Give the (sample, axis) that the compact sources leave."""
        data = self.subject.data[:, : self.n_axes]
        left, resting = np.zeros(data.shape), _resting_variances(self.spectrum, fitted)
        covariances = _unpack(fitted.covariances, self.n_axes)
        for window, (samples, weights) in enumerate(each_taper(self.weights)):
            if self.n_axes < constants.MIN_AXES and fitted.variances[window].any():
                continue
            solved = np.linalg.solve(covariances[window], data[samples].T)
            left[samples] += weights[:, None] * solved.T * resting[window]
        return left

    def estimate(
        self,
        fitted: SubjectVariances,
        broad: Widespread | None,
        data: SubjectData,
        backend: Backend,
        keeps_posterior: bool,
    ) -> SubjectFit:
        """Compute the posterior mean of Evokeds."""
        present = (taper for taper in each_taper(self.weights) if len(taper.samples))
        spans = list(map(self.subject.recording.find_span, present))
        posterior = self._make_posterior(fitted, self.weights, spans, broad)
        found = posterior.estimate(data, backend)
        found.posterior = posterior if keeps_posterior else None
        return found

    def estimate_power(self, fitted: SubjectVariances, backend: Backend) -> SubjectFit:
        """Pass the columns of covariances through the one window's filter."""
        subject = self.subject
        weights = sparse.csr_array(subject.observations.weights[None])
        posterior = self._make_posterior(fitted, weights, [], None)
        found = posterior.filter(subject.data[:, : self.n_axes], backend)
        found.background_power = subject.to_power(found.sources, fitted.background[0])
        return found

    def _make_posterior(
        self,
        fitted: SubjectVariances,
        tapers: sparse.csr_array,
        spans: list[tuple[float, float]],
        broad: Widespread | None,
    ) -> SubjectPosterior:
        subject, model, n_axes = self.subject, self.subject.model, self.n_axes
        gain: np.ndarray | SharedGain = model.leading_gain(n_axes)
        if self.shares_forward:
            parts = model.lead_whitener[:n_axes], model.sensitivity, model.n_orient
            gain = SharedGain(model.lead_field, *parts)
        return SubjectPosterior(
            sources=model.sources,
            sites=self.sites,
            blobs=self.blobs,
            has_folds=self.has_folds,
            gain=gain,
            gain_scale=subject.gain_scale,
            depth_weights=model.depth_weights,
            loose=model.loose,
            whitener=model.whitener[:n_axes],
            spectrum=self.spectrum,
            fitted=fitted,
            widespread=broad,
            tapers=tapers,
            spans=spans,
            unit=subject.unit,
            sample_units=subject.sample_units,
            nave=subject.observations.mean_nave,
        )


def _make_batch(
    backend: Backend, dtype: type, members: list[_Member], windows: list[SubjectWindows]
) -> Batch:
    priors = backend.host.map(_Member.source_prior, members)
    return Batch(backend, windows, priors, members[0].blobs.pooling, dtype)


def _find_overlaps(members: list[_Member]) -> np.ndarray:
    """Mark the (subject, window, window) that share samples."""
    weights = (member.weights.toarray() for member in members)
    return np.sign([one @ one.T for one in weights])


class _GroupModel:
    """The blobs that the subjects share, given each one's (window, sample)."""

    def __init__(
        self, problem: Problem, prior: Any, weights: list[sparse.csr_array]
    ) -> None:
        self.problem, self.prior = problem.by_sample(), prior
        self.report = ProgressBar(weights[0].shape[0], mesg="Windows").update
        template, subjects = problem.template, self.problem.subjects
        distances = template.distance_matrix(blob_radius())
        self.blobs = make_blobs(distances, template.positions)
        self.centres = template.positions[self.blobs.centres]
        if prior is None:
            self.has_folds = problem.has_own_anatomies
        else:
            what = 'the result of a fit with "champagne"'
            check_type(prior, GroupPrior, "prior", what)
            self.has_folds = prior.has_folds
        counts = Counter(subject.model.sources for subject in subjects)
        shares = [counts[subject.model.sources] > 1 for subject in subjects]
        parts = subjects, problem.observations, weights, problem.source_sites, shares
        self.members = [
            _Member(*of_subject, self.blobs, self.has_folds)
            for of_subject in zip(*parts, strict=True)
        ]

    def fit(self) -> tuple[Fit, list[SubjectVariances], np.ndarray]:
        """Fit the group's variances, and then each subject's.

        The fit has no estimates yet. The last result is ``GroupFit.odds``.
        """
        problem, backend = self.problem, self.problem.backend
        batches = self._make_batches()
        if self.prior is None:
            group = fit_group(backend, batches, self.centres, self.report)
        else:
            given = backend.xp.asarray(self._given() / problem.unit**2)
            group = fit_scales(backend, batches, given)
        near = self.blobs.neighbors
        finish = partial(Batch.finish, shared=group.variances, neighbors=near)
        marks = map(_find_overlaps, backend.batches(self.members))
        variances = list(chain(*backend.map(finish, batches, marks)))
        learned = backend.to_host(group.variances) * problem.unit**2
        advice = "The variances of some windows still moved in the last step."
        fit = Fit(
            subjects=[],
            params={} if self.prior is None else {"prior": self.prior},
            noise_scale=np.ones(len(variances)),
            convergence=Convergence(group.converged, None, group.n_steps, advice),
            diagnostics={"evidence": group.evidence},
            group_prior=GroupPrior(
                problem.windows, learned, self.centres, self.has_folds
            ),
            remarks=[self._describe()],
        )
        return fit, variances, group.odds

    def fit_widespread(
        self, variances: list[SubjectVariances], odds: np.ndarray
    ) -> list[Widespread | None]:
        """Account for what the compact sources leave of the group's mean.

        ``odds`` are the hyperprior's for each blob.
        """
        problem, host = self.problem, self.problem.backend.host
        left = list(host.map(_Member.find_residual, self.members, variances))
        if self.prior is None:
            return fit_widespread(
                problem,
                left,
                odds[KDTree(self.centres).query(problem.template.positions)[1]],
            )
        # Against a given group, no subject changes another.
        alone = (
            replace(problem.pick([s]), windows=problem.windows, tapers=[member.weights])
            for s, member in enumerate(self.members)
        )
        return [
            fit_widespread(one, [residual])[0]
            for one, residual in zip(alone, left, strict=True)
        ]

    def _make_batches(self) -> list[Batch]:
        backend, members = self.problem.backend, self.members
        windows = list(backend.host.map(_Member.describe_windows, members))
        power = np.max([(one.factors**2).sum(axis=(1, 2)).max() for one in windows])
        # Given variances may be far larger than the data.
        dtype = choose_precision(power) if self.prior is None else np.float64
        per_square = np.dtype(dtype).itemsize * len(self.centres) / 2
        backend.host.check_memory(
            [(one.subject.model, per_square * one.n_axes**2) for one in members],
            f'"champagne" on {len(members)} subjects',
            "Exclude regions that hold no sources.",
        )
        given = backend.batches(members), backend.batches(windows)
        return list(backend.map(partial(_make_batch, backend, dtype), *given))

    def _describe(self) -> str:
        blobs = f"blobs with a fixed deviation of {1e3 * constants.BLOB_WIDTH:g} mm"
        if self.has_folds:
            blobs += (
                ", which also held coherent patches of "
                f"{1e3 * constants.PATCH_WIDTH:g} mm along each subject's folds"
            )
        learned = (
            "learned from all subjects"
            if self.prior is None
            else "taken from an earlier fit"
        )
        return (
            "The cited method learns a variance for each source of one subject. All "
            "else is this package's own, and has not been reviewed in a journal: the "
            f"variances belonged to Gaussian {blobs}, and were "
            f"{learned} without depth weighting; each subject had its own amplitudes, "
            "noise level and background of weak sources, and could lack a source or "
            f"add up to {constants.MAX_PRIVATE_SOURCES} private ones; places were "
            "favoured as far as they recurred in other windows or in the other "
            "hemisphere; and what could not be told from noise was left empty."
        )

    def _given(self) -> np.ndarray:
        """Get the given variances in these windows, as (window, blob) in (A m)^2."""
        prior = self.prior
        # With or without the medial wall, a template is covered by other blobs.
        reach = constants.BLOB_SPACING * constants.BLOB_WIDTH
        gaps, nearest = KDTree(self.centres).query(prior.centres)
        others = KDTree(prior.centres).query(self.centres)[0]
        on_sites = (
            KDTree(self.problem.template.positions).query(prior.centres)[0] < 1e-4
        )
        if min(on_sites.mean(), np.mean(others < reach)) < _LEAST_SHARED:
            raise ValueError(
                "prior was fitted on another template. Make this operator with the "
                "group's src and exclude."
            )
        variances = np.zeros((len(self.centres), len(prior.variances)))
        np.add.at(variances, nearest[gaps < reach], prior.variances.T[gaps < reach])
        if not self.problem.windows:
            return variances.mean(axis=1)[None]
        if not prior.windows:
            raise ValueError("prior was fitted to covariances, which have no times.")
        weights = np.array([overlaps(prior.windows, w) for w in self.problem.windows])
        if not weights.any():
            raise ValueError("prior has no window at the times of these data.")
        return weights @ variances.T


def _make_prior(
    blobs: Blobs,
    sites: np.ndarray,
    gain: np.ndarray,
    scales: np.ndarray,
    normals: np.ndarray,
    has_patches: np.ndarray,
) -> SourcePrior:
    """Patches cancel as the cortex folds, which a template's folds do not tell."""
    gain = gain.reshape(len(scales), -1, gain.shape[-1]) * scales[:, None, None]
    normals = normals if gain.shape[1] == 3 else np.ones((len(gain), 1))
    return SourcePrior(blobs, sites, gain, np.where(has_patches[:, None], normals, 0))


def _resting_variances(spectrum: np.ndarray, fit: SubjectVariances) -> np.ndarray:
    """Add the background to the noise, as (window, axis)."""
    return fit.noise[:, None] + fit.background[:, None] * spectrum


def _unpack(triangles: np.ndarray, size: int) -> np.ndarray:
    rows, columns = np.tril_indices(size)
    full = np.empty((len(triangles), size, size))
    full[:, rows, columns] = full[:, columns, rows] = triangles
    return full


# A subject's posterior, from which its dense arrays are computed.
#
# Results' files hold these records, so what is computed from them must never change.


@dataclass(eq=False)
class SharedGain:
    """What makes a gain from a lead field that is held once for many subjects."""

    lead_field: LeadField
    whitener: np.ndarray  # (axis, channel of the lead field)
    sensitivity: float
    n_orient: int


@dataclass(eq=False)
class SubjectPosterior:
    """Each window's Gaussian model, in the model units of ``Subject``."""

    sources: Sources
    sites: np.ndarray  # of the sources
    blobs: Blobs
    has_folds: bool
    gain: np.ndarray | SharedGain  # (source * orient, axis)
    gain_scale: float
    depth_weights: np.ndarray
    loose: np.ndarray
    whitener: np.ndarray  # (axis, channel)
    spectrum: np.ndarray  # (axis,): of the background
    fitted: SubjectVariances
    widespread: Widespread | None
    tapers: sparse.csr_array  # (window, sample)
    spans: list[tuple[float, float]]  # of the windows that have samples
    unit: float  # in A m, for a typical sample
    sample_units: np.ndarray  # and for each
    nave: float

    def estimate(self, data: SubjectData, backend: Backend) -> SubjectFit:
        """Compute the posterior mean of the data that it was fitted to."""
        return self.filter(np.hstack(data.whiten(self.whitener)).T, backend)

    def filter(self, data: np.ndarray, backend: Backend) -> SubjectFit:
        """Cross-fade the windows' means of some whitened (sample, axis)."""
        prior, variances = self._make_prior(), self.fitted.variances
        sources = np.arange(len(self.sources))
        if self.widespread is None:
            sources = prior.active(variances.sum(axis=0))
        split = each_taper(self.tapers)
        solved = [
            data[taper.samples] @ precision
            for taper, precision in zip(split, self._precisions(), strict=True)
        ]
        scaled = sparse.csr_array(self.tapers, copy=True)
        scaled.data *= self.sample_units[scaled.indices] / self.unit
        mean = prior.mean(backend, variances, solved, scaled, sources)
        if self.widespread is not None:
            courses = np.zeros((len(self.widespread.fields), len(data)))
            parts = zip(each_taper(scaled), self._spread(), solved, strict=True)
            for taper, spread, samples in parts:
                courses[:, taper.samples] += taper.weights * (spread @ samples.T)
            mean += np.tensordot(self._maps(prior), courses, 1)
        return SubjectFit(sources, self._to_moments(prior)[sources] @ mean)

    def covariance(self) -> SourceCovariance:
        """Compute every source's covariance with itself."""
        prior, fitted, broad = self._make_prior(), self.fitted, self.widespread
        n_orient, n_axes = prior.gain.shape[1:]
        # The background is no part of the estimate, but is part of its error.
        resting = np.outer(fitted.background, undo_depth(self.depth_weights) ** -2)
        terms = resting[..., None, None] * np.eye(n_orient)
        maps = None if broad is None else self._maps(prior)
        for window, precision in enumerate(self._precisions()):
            active = prior.active(fitted.variances[window])
            cross = prior.cross(fitted.variances[window], active)
            flat = cross.reshape(-1, n_axes)
            within = prior.within(fitted.variances[window], active)
            estimator = GaussianEstimator.from_precision(flat, precision)
            terms[window, active] += estimator.covariance(within)
            if broad is None or maps is None or not broad.maps.variances[window].any():
                continue
            spread = self._spread()[window]
            filters = spread @ precision
            among = np.diag(broad.maps.variances[window]) - filters @ spread.T
            terms[window] += maps @ among @ maps.swapaxes(1, 2)
            between = maps[active] @ filters @ cross.swapaxes(1, 2)
            terms[window, active] -= between + between.swapaxes(1, 2)
        to_moments = self._to_moments(prior)
        terms = np.moveaxis(to_moments @ terms @ to_moments.swapaxes(1, 2), 0, -1)
        weights = self.tapers * (self.sample_units / self.unit) ** 2
        return SourceCovariance(terms, sparse.csr_array(weights))

    def priors(self, whitener: np.ndarray | None, sensitivity: float) -> SubjectPriors:
        """Factor each window's prior. The arguments are those of the result."""
        prior, broad, windows = self._make_prior(), self.widespread, []
        scales = self.unit * self.depth_weights * undo_depth(self.depth_weights)
        noise = _resting_variances(self.spectrum, self.fitted)
        present = np.flatnonzero(np.diff(self.tapers.indptr))
        for window, span in zip(present, self.spans, strict=True):
            single, patches = (
                scale_rows(factor, scales)
                for factor in prior.factors(self.fitted.variances[window])
            )
            factors: list = [("loose", single), ("normal", patches)]
            variances = None if broad is None else broad.maps.variances[window]
            windows.append(WindowPrior(span, factors, noise[window], variances))
        maps = None if broad is None else self._to_moments(prior) @ self._maps(prior)
        return SubjectPriors(windows, self.nave, whitener, sensitivity, maps)

    def _make_prior(self) -> SourcePrior:
        gain = self.gain
        if isinstance(gain, SharedGain):
            mixing = mix_orientations(gain.lead_field, self.loose, gain.n_orient)
            mixing = mixing * (self.depth_weights / gain.sensitivity)[:, None, None]
            gain = whiten_gain(gain.lead_field.gain, mixing, gain.whitener)
        scales = undo_depth(self.depth_weights) * self.gain_scale
        folds = self.sources.normals, (self.loose < 1) & self.has_folds
        return _make_prior(self.blobs, self.sites, gain, scales, *folds)

    def _to_moments(self, prior: SourcePrior) -> np.ndarray:
        """Give the (source, orient, orient) that converts to A m."""
        scales = self.unit * self.depth_weights * undo_depth(self.depth_weights)
        if prior.gain.shape[1] == 1:
            return scales[:, None, None]
        weights = orientation_weights(self.sources.normals, self.loose)
        return scales[:, None, None] * weights

    def _maps(self, prior: SourcePrior) -> np.ndarray:
        """Give the widespread sources' (source, orient, pattern)."""
        assert self.widespread is not None
        n_orient = prior.gain.shape[1]
        directions = find_directions(self.sources.normals, self.loose, n_orient)
        maps = self.widespread.maps.currents(self.sites, directions)
        return maps / undo_depth(self.depth_weights)[:, None, None]

    def _spread(self) -> np.ndarray:
        """Give their covariance with the data, as (window, pattern, axis)."""
        assert self.widespread is not None
        return self.widespread.maps.variances[..., None] * self.widespread.fields

    def _precisions(self) -> np.ndarray:
        covariances = _unpack(self.fitted.covariances, len(self.spectrum))
        if self.widespread is not None:
            covariances += self.widespread.fields.T @ self._spread()
        return np.linalg.inv(covariances)


def _guess_sizes(data: GroupData) -> tuple[int, int, int]:
    """Tell about how many windows, blobs and axes a fit has."""
    duration = max(map(np.ptp, data.subjects[0].times or ()), default=0)
    n_windows = 1 + int(duration / constants.WINDOW_LENGTH)
    n_axes = min(max(model.n_strong_axes for model in data.group.subjects), MAX_AXES)
    return n_windows, min(len(data.group.template.sites), _TYPICAL_BLOBS), n_axes


def _gpu_bytes(data: GroupData, params: Params) -> float:
    """Count each blob's triangle of axes in double precision, and a step's arrays."""
    n_windows, n_blobs, n_axes = _guess_sizes(data)
    of_step = _N_WORK_ARRAYS * n_windows * (n_axes**2 + n_blobs)
    return 8 * len(data.subjects) * (n_blobs * n_axes * (n_axes + 1) / 2 + of_step)


def _time_step(data: GroupData, backend: Backend) -> float:
    """Time the products of one step of a batch, and scale that to the group."""
    xp, (n_windows, n_blobs, n_axes) = backend.xp, _guess_sizes(data)
    count = len(backend.batches(data.subjects)[0])
    identity = xp.asarray(np.eye(n_axes)[np.tril_indices(n_axes)])
    components = (xp.ones((count, n_blobs, 1)) * identity).astype(np.float32)
    variances = xp.zeros((count, n_windows, n_blobs))
    variances[..., ::_USUAL_SPARSITY] = 1
    factors, seconds = xp.ones((count * n_windows, 4, n_axes)), []
    for _ in range(3):  # the first may compile
        start = time.perf_counter()
        packed = backend.combine_rows(variances, components)
        terms = backend.gaussian_slopes(packed.reshape(len(factors), -1), factors)[1]
        slopes = backend.dot_rows(
            terms.reshape(2, *packed.shape), components, variances
        )
        float(slopes.sum())  # waits for the device
        seconds.append(time.perf_counter() - start)
    return min(seconds) * len(data.subjects) / count / backend.n_threads


CHAMPAGNE = Method(
    name="champagne",
    title="Group sparse Bayesian learning",
    fit=fit_champagne,
    fit_power=fit_champagne_power,
    in_common="smooth variances that change with time",
    schedule=Schedule.ALL_WINDOWS,
    window_length=constants.WINDOW_LENGTH,
    is_shardable=True,
    keeps_posterior=True,
    gpu_bytes=_gpu_bytes,
    time_step=_time_step,
)
