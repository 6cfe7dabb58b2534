"""Group sparse Bayesian learning, with variances that change with time: "champagne"."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from mne.utils import ProgressBar

from .._solvers.champagne import (
    REACH,
    Blobs,
    SourcePrior,
    Subject,
    SubjectVariances,
    fit_group,
    make_blobs,
    second_moment_roots,
)
from .._solvers.posterior import Posterior
from .._utils import check_memory
from .problem import Convergence, Fit, Problem, SubjectFit
from .recording import Recording

_MAX_AXES = 64


def fit_champagne(problem: Problem, tapers: Sequence[np.ndarray]) -> Fit:
    """Learn where the group has sources in each window, and then each subject."""
    backend, n_windows = problem.backend, len(tapers[0])
    recordings = problem.recordings
    # A sample's share of the independent ones does not depend on the windows.
    shares = [
        taper.sum(axis=1) * own.n_for_variance / len(own.times)
        for own, taper in zip(problem.recordings, tapers, strict=True)
    ]
    problem = problem.by_sample()
    blobs = make_blobs(problem.inv._template.distance_matrix(REACH))
    spectra = [_spectrum(problem, s) for s in range(len(tapers))]
    check_memory(
        4 * len(blobs.centres) * sum(len(own) ** 2 for own in spectra),
        f'"champagne" on {len(tapers)} subjects',
        "Exclude regions that hold no sources.",
    )
    data = [
        own[:, : len(spectrum)]
        for own, spectrum in zip(problem.whitened, spectra, strict=True)
    ]

    def make_prior(s: int) -> SourcePrior:
        return _make_prior(problem, s, blobs, len(spectra[s]))

    def make_subject(s: int) -> Subject:
        roots = second_moment_roots(data[s], tapers[s])
        counts = _count_samples(recordings[s], tapers[s], roots)
        components = make_prior(s).sensor_covariances()
        return Subject(backend, components, spectra[s], roots, counts)

    def prepare(part: slice) -> list[Subject]:
        return [make_subject(s) for s in range(part.start, part.stop)]

    subjects = list(chain(*backend.map_slices(prepare, len(tapers))))
    with ProgressBar(n_windows, mesg="Windows") as bar:
        group = fit_group(backend, subjects, bar.update)

    def finish(part: slice) -> list[SubjectVariances]:
        return [
            own.finish(group.variances, blobs.neighbors, 1.0 * (taper @ taper.T > 0))
            for own, taper in zip(subjects[part], tapers[part], strict=True)
        ]

    fits = list(chain(*backend.map_slices(finish, len(tapers))))
    return Fit(
        subjects=(
            _subject_fit(problem, s, make_prior(s), fits[s], data[s], tapers[s])
            for s in range(len(fits))
        ),
        params={},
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
                own @ (fit.log_likelihood - len(spectrum) * np.log(2 * np.pi) / 2)
                for own, fit, spectrum in zip(shares, fits, spectra, strict=True)
            )
        ),
    )


def _count_samples(
    recording: Recording, tapers: np.ndarray, roots: np.ndarray
) -> np.ndarray:
    """Count each window's independent samples.

    The brain's noise is slower than that on the weak axes. So filtered noise is
    believed to have no more time courses than the typical window shows.
    """
    counts = np.array(
        [recording.tapered(own).n_for_variance if own.any() else 0.0 for own in tapers]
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


def _spectrum(problem: Problem, subject: int) -> np.ndarray:
    """Get the power of all sources together, on the axes that they reach most."""
    model = problem.inv._models[subject]
    powers = model.axis_powers[: min(model.n_strong_axes, _MAX_AXES)]
    return powers * problem.factors[subject] ** 2


def _make_prior(
    problem: Problem, subject: int, blobs: Blobs, n_axes: int
) -> SourcePrior:
    model = problem.inv._models[subject]
    scales = model.moment_scales * problem.factors[subject]
    gain = model.gain[:, :n_axes].reshape(len(scales), -1, n_axes)
    normals = model.lead_field.normals
    if model.n_orient == 1:
        normals = np.ones((len(scales), 1))
    # Patches cancel as the cortex folds, which a template's folds do not tell.
    is_oriented = (model.loose < 1) & problem.has_own_anatomies
    return SourcePrior(
        blobs,
        problem.anchors[subject],
        gain * scales[:, None, None],
        normals * is_oriented[:, None],
    )


def _subject_fit(
    problem: Problem,
    subject: int,
    prior: SourcePrior,
    fit: SubjectVariances,
    data: np.ndarray,
    tapers: np.ndarray,
) -> SubjectFit:
    """Cross-fade the windows' posteriors."""
    scales = problem.inv._models[subject].moment_scales
    n_sources, n_orient, _ = prior.gain.shape
    mean = np.zeros((n_sources, n_orient, len(data)))
    spread = None
    if problem.is_detailed:
        # The background is no part of the estimate, but is part of its error.
        resting = np.multiply.outer(scales**-2, fit.background)
        spread = np.eye(n_orient)[..., None] * resting[:, None, None]
    for window, taper in enumerate(tapers):
        if not (taper.any() and fit.variances[window].any()):
            continue
        sources, within, cross = prior.covariances(fit.variances[window])
        precision = np.linalg.inv(fit.covariances[window])
        samples = np.flatnonzero(taper)
        weighted = precision @ data[samples].T * taper[samples]
        rows = cross.reshape(-1, len(precision))
        cells = np.ix_(sources, np.arange(n_orient), samples)
        mean[cells] += (rows @ weighted).reshape(len(sources), n_orient, len(samples))
        if spread is not None:
            known = (rows @ precision).reshape(cross.shape) @ cross.swapaxes(1, 2)
            spread[sources, ..., window] += within - known
    sources = np.arange(n_sources)
    if spread is None:
        sources = np.flatnonzero(mean.any(axis=(1, 2)))
    posterior = Posterior(mean[sources], spread, tapers)
    return problem.subject_fit(subject, sources, posterior, scales[sources])
