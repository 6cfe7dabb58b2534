"""Group sparse Bayesian learning, with variances that change with time: "champagne"."""

from itertools import chain
from typing import Any

import numpy as np
from mne.utils import ProgressBar
from scipy import sparse

from .._backends import map_in_batches
from .._resources import check_memory
from .._solvers.champagne import (
    BLOB_RADIUS,
    Blobs,
    SourcePrior,
    SubjectVariances,
    SubjectWindows,
    fit_group,
    fit_scales,
    make_blobs,
    second_moment_roots,
)
from .._solvers.estimator import GaussianEstimator
from .._solvers.posterior import Posterior
from .._utils import check_type
from .base import (
    Convergence,
    Fit,
    Method,
    Params,
    Problem,
    Recording,
    Schedule,
    Subject,
    SubjectFit,
)
from .base.priors import GroupPrior, overlaps

_MAX_AXES = 64
_MOST_BLOBS = 3000


def fit_champagne(problem: Problem, *, prior: Any = None) -> Fit:
    """Learn where the group has sources in each window, and then each subject.

    This is sparse Bayesian learning (Wipf et al., 2010 :footcite:`WipfEtAl2010`), with
    variances that are smooth in space, change with time, and are shared by the group. A
    subject may lack a source of the group, or have one of its own. See
    :doc:`/champagne`.

    Parameters
    ----------
    prior : GroupInverseResult | None
        A group's fit of this method on the same template, to take the shared variances
        from. Each subject is then solved against that group, and changes no other. The
        group's data are not needed. Its windows are matched by their times.
    """
    backend, tapers = problem.backend, problem.tapers
    recordings = [subject.recording for subject in problem.subjects]
    # A sample's share of the independent ones does not depend on the windows.
    shares = [
        taper.sum(axis=1) * recording.n_for_variance / len(recording.times)
        for recording, taper in zip(recordings, tapers, strict=True)
    ]
    problem = problem.by_sample()
    subjects, sites = problem.subjects, problem.source_sites
    blobs = make_blobs(problem.template.distance_matrix(BLOB_RADIUS))
    spectra = [subject.strong_axis_powers[:_MAX_AXES] for subject in subjects]
    check_memory(
        4 * len(blobs.centres) * sum(len(spectrum) ** 2 for spectrum in spectra),
        f'"champagne" on {len(subjects)} subjects',
        "Exclude regions that hold no sources.",
    )
    centres = problem.template.positions[blobs.centres]
    given = None if prior is None else _read_prior(prior, centres, problem.windows)
    has_folds = problem.has_own_anatomies if prior is None else prior.has_folds

    # It is made twice for each subject, since keeping all would double the memory.
    def make_prior(s: int) -> SourcePrior:
        return _make_prior(subjects[s], sites[s], blobs, len(spectra[s]), has_folds)

    def make_model(s: int) -> SubjectWindows:
        roots = second_moment_roots(subjects[s].data[:, : len(spectra[s])], tapers[s])
        counts = _count_samples(recordings[s], tapers[s], roots)
        components = make_prior(s).sensor_covariances()
        return SubjectWindows(backend, components, spectra[s], roots, counts)

    def prepare(part: slice) -> list[SubjectWindows]:
        return [make_model(s) for s in range(part.start, part.stop)]

    models = list(chain(*backend.map_slices(prepare, len(subjects))))
    if given is None:
        with ProgressBar(len(tapers[0]), mesg="Windows") as bar:
            group = fit_group(backend, models, bar.update, problem.peers)
    else:
        group = fit_scales(
            models, backend.xp.asarray(given / problem.unit**2), problem.peers
        )
    learned = backend.to_host(group.variances) * problem.unit**2

    def finish(part: slice) -> list[SubjectVariances]:
        return [
            model.finish(group.variances, blobs.neighbors, 1.0 * (taper @ taper.T > 0))
            for model, taper in zip(models[part], tapers[part], strict=True)
        ]

    fits = list(chain(*backend.map_slices(finish, len(subjects))))
    models.clear()

    def estimate(s: int, fit: SubjectVariances) -> SubjectFit:
        return _subject_fit(
            subjects[s], make_prior(s), fit, tapers[s], problem.is_detailed
        )

    return Fit(
        subjects=map_in_batches(backend, estimate, enumerate(fits)),
        params={} if prior is None else {"prior": prior},
        group_prior=GroupPrior(problem.windows, learned, centres, has_folds),
        noise_scale=np.sqrt(
            [np.average(f.noise, weights=w) for f, w in zip(fits, shares, strict=True)]
        ),
        convergence=Convergence(
            group.converged,
            n_iter=group.n_steps,
            advice="The variances of some windows still moved in the last step.",
        ),
        diagnostics={"evidence": group.evidence},
        free_energy=float(
            sum(
                share @ (fit.log_likelihood - len(spectrum) * np.log(2 * np.pi) / 2)
                for share, fit, spectrum in zip(shares, fits, spectra, strict=True)
            )
        ),
    )


def _read_prior(
    prior: Any, centres: np.ndarray, windows: list[tuple[float, float]]
) -> np.ndarray:
    """Get a group's variances in these windows, as (window, blob) in (A m)^2."""
    check_type(prior, GroupPrior, "prior", 'the result of a fit with "champagne"')
    if prior.centres.shape != centres.shape or not np.allclose(
        prior.centres, centres, atol=1e-4
    ):
        raise ValueError(
            "prior was fitted on another template. Make this operator with the group's "
            "src and exclude."
        )
    shares = np.array([overlaps(prior.windows, window) for window in windows])
    if not shares.any():
        raise ValueError("prior has no window at the times of these data.")
    return shares @ prior.variances


def _count_samples(
    recording: Recording, tapers: np.ndarray, roots: np.ndarray
) -> np.ndarray:
    """Count each window's independent samples.

    The brain's noise is slower than that on the weak axes. So filtered noise is
    believed to have no more time courses than the typical window shows.
    """
    counts = np.array(
        [
            recording.tapered(taper).n_for_variance if taper.any() else 0.0
            for taper in tapers
        ]
    )
    powers = (roots**2).sum(axis=2)
    known = powers.any(axis=1)
    if recording.is_white or not known.any():
        return counts
    powers = powers[known] / powers[known].sum(axis=1, keepdims=True)
    # N samples of n axes would give about 1 / N + 1 / n.
    inverses = (powers**2).sum(axis=1) - (1 - 1 / counts[known]) / roots.shape[2]
    excess = max(np.median(inverses * counts[known]), 1)
    return np.maximum(counts / excess, counts > 0)


def _make_prior(
    subject: Subject, sites: np.ndarray, blobs: Blobs, n_axes: int, has_folds: bool
) -> SourcePrior:
    scales = subject.moment_scales * subject.gain_scale
    gain = subject.gain[:, :n_axes].reshape(len(scales), -1, n_axes)
    normals = subject.normals if subject.n_orient == 3 else np.ones((len(scales), 1))
    # Patches cancel as the cortex folds, which a template's folds do not tell.
    is_oriented = (subject.loose < 1) & has_folds
    return SourcePrior(
        blobs, sites, gain * scales[:, None, None], normals * is_oriented[:, None]
    )


def _subject_fit(
    subject: Subject,
    prior: SourcePrior,
    fit: SubjectVariances,
    tapers: np.ndarray,
    with_covariance: bool,
) -> SubjectFit:
    """Cross-fade the windows' posteriors."""
    scales, (n_sources, n_orient, n_axes) = subject.moment_scales, prior.gain.shape
    sources, terms = np.arange(n_sources), None
    if not with_covariance:
        sources = prior.active(fit.variances.sum(axis=0))
    precisions, data = np.linalg.inv(fit.covariances), subject.data[:, :n_axes]
    solved = [
        data[taper > 0] @ precision
        for taper, precision in zip(tapers, precisions, strict=True)
    ]
    mean = prior.mean(fit.variances, solved, tapers, sources)
    if with_covariance:
        # The background is no part of the estimate, but is part of its error.
        resting = np.multiply.outer(scales**-2, fit.background)
        terms = np.eye(n_orient)[..., None] * resting[:, None, None]
        for window in np.flatnonzero(
            tapers.any(axis=1) & fit.variances.any(axis=1)
        ).tolist():
            active = prior.active(fit.variances[window])
            cross = prior.cross(fit.variances[window], active)
            estimator = GaussianEstimator.from_precision(
                cross.reshape(-1, n_axes), precisions[window]
            )
            within = prior.within(fit.variances[window], active)
            terms[active, ..., window] += estimator.covariance(within)
    posterior = Posterior(mean, terms, tapers)
    estimate = subject.to_fit(posterior, sources, scales[sources])
    for window in np.flatnonzero(tapers.any(axis=1) & with_covariance).tolist():
        single, patches = (
            sparse.diags_array(scales) @ root
            for root in prior.roots(fit.variances[window])
        )
        noise = (
            fit.noise[window]
            + fit.background[window] * subject.strong_axis_powers[:n_axes]
        )
        estimate.priors.append(
            subject.to_prior(
                [("loose", single), ("normal", patches)], noise, tapers[window]
            )
        )
    return estimate


def _gpu_bytes(problem: Problem, params: Params) -> float:
    """Count each blob's triangle of axes."""
    n_blobs = min(len(problem.template.sites), _MOST_BLOBS)
    return 8 * len(problem.subjects) * n_blobs * _MAX_AXES * (_MAX_AXES + 1) / 2


METHOD = Method(
    name="champagne",
    title="Group sparse Bayesian learning",
    fit=fit_champagne,
    shares="smooth variances that change with time",
    schedule=Schedule.ALL_WINDOWS,
    window_length=0.03,
    is_shardable=True,
    gpu_bytes=_gpu_bytes,
)
