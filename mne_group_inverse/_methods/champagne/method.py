"""Group sparse Bayesian learning, with variances that change with time: "champagne"."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mne.utils import ProgressBar
from scipy import sparse
from scipy.spatial import KDTree

from ..._backends.interface import Array
from ..._data.subjects import GroupData
from ..._operator.models import MAX_AXES
from ..._operator.template import scale_rows
from ..._utils.arguments import check_flag, check_type
from ..._utils.parallel import check_memory
from ..gaussian import GaussianEstimator, Posterior, each_taper
from ..method import Method, Params, Schedule
from ..problem import (
    Convergence,
    Fit,
    GroupPrior,
    Problem,
    Subject,
    SubjectFit,
    overlaps,
    second_moments,
)
from ..widespread import Widespread, fit_widespread
from . import constants
from .solver import (
    GroupFit,
    SourcePrior,
    SubjectVariances,
    SubjectWindows,
    blob_radius,
    fit_group,
    fit_scales,
    make_blobs,
)

_MOST_BLOBS = 3000  # on any cortex; for the estimate of GPU memory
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
    model = _GroupModel(problem, prior)
    models = model.subject_models()
    if prior is None:
        group = fit_group(problem.backend, models, model.centres, model.report)
    else:
        group = fit_scales(models, model.read_prior())
    fit, variances = model.fit_subjects(models, group)
    del models  # they are large
    broad: list[Widespread | None] = [None] * len(tapers)
    if widespread:
        broad = model.fit_widespread(variances, group.odds)
        if count := int(
            problem.peers.max(max(len(b.fields) if b else 0 for b in broad))
        ):
            fit.has_widespread = True
            fit.remarks.append(
                f"What those sources left of the mean response was fitted by {count} "
                "widespread ones, each with a smooth map and a waveform per subject."
            )
    else:
        fit.params["widespread"] = False

    def estimate(s: int) -> SubjectFit:
        parts = model.subjects[s], model.source_prior(s), variances[s], tapers[s]
        return _subject_fit(*parts, broad[s], problem.is_detailed)

    fit.subjects = problem.backend.host.map(estimate, range(len(tapers)))
    free_energy = 0.0
    for s, (recording, fitted) in enumerate(zip(recordings, variances, strict=True)):
        # A sample's part of the independent ones does not depend on the windows.
        weights = (
            tapers[s].sum(axis=1) * recording.n_for_variance / len(recording.times)
        )
        fit.noise_scale[s] = np.sqrt(np.average(fitted.noise, weights=weights))
        constant = model.n_axes[s] * np.log(2 * np.pi) / 2
        free_energy += weights @ (fitted.log_likelihood - constant)
    fit.free_energy = float(problem.peers.sum(free_energy))
    return fit


def fit_champagne_power(problem: Problem, *, prior: Any = None) -> Fit:
    """Learn one filter from what changes between a subject's covariances."""
    model = _GroupModel(problem, prior)
    models = model.subject_models()
    if prior is None:
        group = fit_group(problem.backend, models, model.centres, model.report)
    else:
        group = fit_scales(models, model.read_prior())
    fit, variances = model.fit_subjects(models, group)
    del models  # they are large

    def estimate(s: int) -> SubjectFit:
        subject, fitted = model.subjects[s], variances[s]
        weights = sparse.csr_array(subject.observations.weights[None])
        found = _subject_fit(
            subject, model.source_prior(s), fitted, weights, None, False
        )
        found.background_power = subject.to_power(found.sources, fitted.background[0])
        return found

    fit.subjects = problem.backend.host.map(estimate, range(len(variances)))
    return fit


@dataclass
class _GroupModel:
    """The blobs, as each subject's sensors see them."""

    problem: Problem
    prior: Any

    def __post_init__(self) -> None:
        problem, template = self.problem, self.problem.template
        self.observed = [subject.observations for subject in problem.subjects]
        if problem.is_power:
            self.weights = [
                sparse.csr_array(np.ones((1, len(s.changes.factor))))
                for s in problem.subjects
            ]
        else:
            self.weights = problem.tapers  # each subject's (window, sample)
            self.problem = problem.by_sample()
        self.subjects = self.problem.subjects
        self.indices = range(len(self.subjects))
        self.report = ProgressBar(self.weights[0].shape[0], mesg="Windows").update
        distances = template.distance_matrix(blob_radius())
        self.blobs = make_blobs(distances, template.positions)
        self.pooling = problem.backend.xp.asarray(self.blobs.pooling)
        self.centres = template.positions[self.blobs.centres]
        self.n_axes = [subject.n_leading_axes for subject in self.subjects]
        check_memory(
            4 * len(self.centres) * sum(count**2 for count in self.n_axes),
            f'"champagne" on {len(self.subjects)} subjects',
            "Exclude regions that hold no sources.",
        )
        if self.prior is None:
            self.has_folds = self.problem.has_own_anatomies
        else:
            what = 'the result of a fit with "champagne"'
            check_type(self.prior, GroupPrior, "prior", what)
            self.has_folds = self.prior.has_folds

    def source_prior(self, s: int) -> SourcePrior:
        """Make it anew, since keeping every subject's would double the memory."""
        subject, n_axes = self.subjects[s], self.n_axes[s]
        scales = subject.moment_scales * subject.gain_scale
        gain = subject.model.leading_gain(n_axes).reshape(len(scales), -1, n_axes)
        normals = subject.normals if subject.n_orient == 3 else np.ones((len(gain), 1))
        # Patches cancel as the cortex folds, which a template's folds do not tell.
        is_oriented = (subject.loose < 1) & self.has_folds
        return SourcePrior(
            self.blobs,
            self.problem.source_sites[s],
            gain * scales[:, None, None],
            np.where(is_oriented[:, None], normals, 0),
        )

    def subject_models(self) -> list[SubjectWindows]:
        """Give the solver each subject's components and second moments."""
        return list(self.problem.backend.map(self._subject_model, self.indices))

    def fit_subjects(
        self, models: list[SubjectWindows], group: GroupFit
    ) -> tuple[Fit, list[SubjectVariances]]:
        """Fit each subject's variances, given the group's. The fit has no estimates."""
        problem, backend = self.problem, self.problem.backend

        def finish(s: int) -> SubjectVariances:
            overlaps = (self.weights[s] @ self.weights[s].T).sign()
            return models[s].finish(group.variances, self.blobs.neighbors, overlaps)

        variances = list(backend.map(finish, self.indices))
        learned = backend.to_host(group.variances) * problem.unit**2
        advice = "The variances of some windows still moved in the last step."
        fit = Fit(
            subjects=[],
            params={} if self.prior is None else {"prior": self.prior},
            noise_scale=np.ones(len(models)),
            convergence=Convergence(group.converged, None, group.n_steps, advice),
            diagnostics={"evidence": group.evidence},
            group_prior=GroupPrior(
                problem.windows, learned, self.centres, self.has_folds
            ),
            remarks=self._describe(),
        )
        return fit, variances

    def fit_widespread(
        self, variances: list[SubjectVariances], odds: np.ndarray
    ) -> list[Widespread | None]:
        """Account for what the compact sources leave of the group's mean.

        ``odds`` are the hyperprior's for each blob.
        """

        def leave(s: int) -> np.ndarray:
            subject, fitted, n_axes = self.subjects[s], variances[s], self.n_axes[s]
            data, left = subject.data[:, :n_axes], np.zeros((len(subject.data), n_axes))
            resting = _resting_variances(subject, fitted)
            for window, (samples, weights) in enumerate(each_taper(self.weights[s])):
                if n_axes < constants.MIN_AXES and fitted.variances[window].any():
                    continue
                solved = np.linalg.solve(fitted.covariances[window], data[samples].T)
                left[samples] += weights[:, None] * solved.T * resting[window]
            return left

        problem = self.problem
        left = list(problem.backend.host.map(leave, self.indices))
        if self.prior is None:
            return fit_widespread(
                problem,
                left,
                odds[KDTree(self.centres).query(problem.template.positions)[1]],
            )
        # Against a given group, no subject changes another.
        alone = (
            replace(problem.alone(s), windows=problem.windows, tapers=[tapers])
            for s, tapers in enumerate(self.weights)
        )
        return [
            fit_widespread(one, [residual])[0]
            for one, residual in zip(alone, left, strict=True)
        ]

    def _describe(self) -> list[str]:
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
        text = (
            "The cited method learns a variance for each source of one subject. All "
            "else is this package's own, and has not been reviewed in a journal: the "
            f"variances belonged to Gaussian {blobs}, and were "
            f"{learned} without depth weighting; each subject had its own amplitudes, "
            "noise level and background of weak sources, and could lack a source or "
            f"add up to {constants.MAX_PRIVATE_SOURCES} private ones; places were "
            "favoured as far as they recurred in other windows or in the other "
            "hemisphere; and what could not be told from noise was left empty."
        )
        power = (
            "The variances were learned from the squared differences between a "
            "subject's covariances, which then all passed through one filter."
        )
        return [text, power] if self.problem.is_power else [text]

    def _subject_model(self, s: int) -> SubjectWindows:
        subject, n_axes = self.subjects[s], self.n_axes[s]
        factors, counts = second_moments(
            subject, self.observed[s], self.weights[s], n_axes
        )
        return SubjectWindows(
            self.problem.backend,
            self.source_prior(s).sensor_covariances(),
            subject.strong_axis_powers[:n_axes],
            factors,
            counts,
            self.pooling,
        )

    def read_prior(self) -> Array:
        """Get the given variances in these windows, in model units on the device."""
        return self.problem.backend.xp.asarray(self._given() / self.problem.unit**2)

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
        if self.problem.is_power:
            return variances.mean(axis=1)[None]
        if not prior.windows:
            raise ValueError("prior was fitted to covariances, which have no times.")
        weights = np.array([overlaps(prior.windows, w) for w in self.problem.windows])
        if not weights.any():
            raise ValueError("prior has no window at the times of these data.")
        return weights @ variances.T


def _resting_variances(subject: Subject, fit: SubjectVariances) -> np.ndarray:
    """Add the background to the noise, as (window, axis)."""
    spectrum = subject.strong_axis_powers[: fit.covariances.shape[1]]
    return fit.noise[:, None] + fit.background[:, None] * spectrum


def _subject_fit(
    subject: Subject,
    prior: SourcePrior,
    fit: SubjectVariances,
    tapers: sparse.csr_array,
    broad: Widespread | None,
    with_covariance: bool,
) -> SubjectFit:
    """Cross-fade the windows' posteriors."""
    scales, (n_sources, n_orient, n_axes) = subject.moment_scales, prior.gain.shape
    sources, terms, covariances = np.arange(n_sources), None, fit.covariances
    if broad is not None:
        maps = broad.currents() / scales[:, None, None]
        # The covariance of their amplitudes with the data, as (window, pattern, axis).
        spread = broad.variances[..., None] * broad.fields
        covariances = covariances + broad.fields.T @ spread
    elif not with_covariance:
        sources = prior.active(fit.variances.sum(axis=0))
    precisions, data = np.linalg.inv(covariances), subject.data[:, :n_axes]
    split, present = each_taper(tapers), np.flatnonzero(np.diff(tapers.indptr)).tolist()
    solved = [
        data[taper.samples] @ precision
        for taper, precision in zip(split, precisions, strict=True)
    ]
    mean = prior.mean(fit.variances, solved, tapers, sources)
    if broad is not None:
        courses = np.zeros((maps.shape[2], len(data)))
        for taper, of_window, weighted in zip(split, spread, solved, strict=True):
            courses[:, taper.samples] += taper.weights * (of_window @ weighted.T)
        mean += np.tensordot(maps, courses, 1)
    if with_covariance:
        # The background is no part of the estimate, but is part of its error.
        resting = np.multiply.outer(scales**-2, fit.background)
        terms = np.eye(n_orient)[..., None] * resting[:, None, None]
        for window in present:
            active = prior.active(fit.variances[window])
            cross = prior.cross(fit.variances[window], active)
            within = prior.within(fit.variances[window], active)
            estimator = GaussianEstimator.from_precision(
                cross.reshape(-1, n_axes), precisions[window]
            )
            terms[active, ..., window] += estimator.covariance(within)
            if broad is None or not broad.variances[window].any():
                continue
            filters = spread[window] @ precisions[window]
            among = np.diag(broad.variances[window]) - filters @ spread[window].T
            terms[..., window] += maps @ among @ maps.swapaxes(1, 2)
            between = maps[active] @ filters @ cross.swapaxes(1, 2)
            terms[active, ..., window] -= between + between.swapaxes(1, 2)
    posterior = Posterior(mean, terms, tapers)
    estimate = subject.to_fit(posterior, sources, scales[sources])
    if not with_covariance:
        return estimate
    noise = _resting_variances(subject, fit)
    for window in present:
        single, patches = (
            scale_rows(factor, scales)
            for factor in prior.factors(fit.variances[window])
        )
        factors: list = [("loose", single), ("normal", patches)]
        estimate.priors.append(subject.to_prior(factors, noise[window], split[window]))
        if broad is not None:
            estimate.priors[-1].widespread = broad.variances[window]
    if broad is not None:
        estimate.widespread = subject.to_moments(maps * scales[:, None, None])
    return estimate


def _gpu_bytes(data: GroupData, params: Params) -> float:
    """Count each blob's triangle of axes."""
    n_blobs, n_axes = (
        min(len(data.group.template.sites), _MOST_BLOBS),
        MAX_AXES,
    )
    return 8 * len(data.subjects) * n_blobs * n_axes * (n_axes + 1) / 2


CHAMPAGNE = Method(
    name="champagne",
    title="Group sparse Bayesian learning",
    fit=fit_champagne,
    fit_power=fit_champagne_power,
    in_common="smooth variances that change with time",
    schedule=Schedule.ALL_WINDOWS,
    window_length=constants.WINDOW_LENGTH,
    is_shardable=True,
    gpu_bytes=_gpu_bytes,
)
