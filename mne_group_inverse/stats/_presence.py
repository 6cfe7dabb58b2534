"""Whether each subject's own data hold a source, and how many of a group do."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mne.utils import ProgressBar
from scipy.linalg.lapack import dtrtri
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._backends.cpu import invert_positive, kernel
from .._methods.gaussian import choose_precision, dipole_bases
from .._methods.problem import Observations, Problem, Subject
from .._operator.models import MAX_AXES
from .._operator.template import cut_gaussian, thin_out

#: Metres. A person's source scatters about the population's by about this much along
#: each axis, the error of the target's place included. Sites are about as far apart.
_SCATTER = 0.009
#: Chosen, in metres: the deviation of a region about as large as a lobe. The background
#: is uneven on that scale in the same way for all, and would pass for a faint source.
_SURROUNDINGS = 0.04


class Targets(NamedTuple):
    """Where and when to look."""

    centres: np.ndarray  # (target, 3), on the template
    spans: np.ndarray  # (target, 2), in seconds
    sources: np.ndarray  # (target,): targets at one place have one number
    condition: int | None  # None is all
    #: (target, target): each source's amplitude at the times of each target.
    sizes: np.ndarray


class Evidence(NamedTuple):
    """See ``presence_gains``. Each array begins with (subject, target)."""

    gains: np.ndarray
    costs: np.ndarray
    field_lengths: np.ndarray


def weigh_targets(
    problem: Problem, targets: Targets, wanted: Any = slice(None)
) -> Evidence:
    """Test each subject of the whole group for each target, or for some of them."""
    points, (starts, stops) = problem.template.positions, targets.spans.T
    is_rival = (starts[:, None] <= stops) & (stops[:, None] >= starts)
    is_rival &= targets.sources[:, None] != targets.sources
    strengths = (targets.sizes / targets.sizes.max(initial=1e-300)) ** 2 + 1e-12
    strengths[~(is_rival | np.eye(len(is_rival), dtype=bool))] = 0
    grid = points[thin_out(points, 1.1 * _SCATTER)]
    weigh = partial(_weigh_subject, targets, wanted, strengths, grid)
    subjects = problem.by_sample().subjects
    positions = (points[sites] for sites in problem.source_sites)
    found = problem.backend.map(weigh, subjects, problem.observations, positions)
    found = ProgressBar(found, max_value=len(subjects), mesg="Subjects")
    return Evidence(*map(np.array, zip(*found, strict=True)))


def _weigh_subject(
    targets: Targets,
    wanted: Any,
    strengths: np.ndarray,
    grid: np.ndarray,
    subject: Subject,
    observed: Observations,
    positions: np.ndarray,
) -> Evidence:
    """Test the sources that are nearest to a grid, given their template positions."""
    picks = np.unique(KDTree(positions).query(grid)[1])
    distances = cdist(targets.centres, positions[picks])
    excess = (distances**2 - distances.min(axis=1, keepdims=True) ** 2) / _SCATTER**2
    nearness = cut_gaussian(excess, 3)
    spectrum = subject.strong_axis_powers[:MAX_AXES]
    tapers = observed.mark(targets.spans, targets.condition)
    factors, counts = observed.second_moments(subject, tapers, len(spectrum))
    dtype = choose_precision((factors**2).sum(axis=(1, 2)).max(initial=0))
    gain = subject.model.leading_gain(len(spectrum))
    fields = gain.reshape(subject.n_sources, -1, len(spectrum))[picks]
    scales = subject.gain_scale * subject.moment_scales[picks, None, None]
    fields = fields * scales.astype(dtype)
    is_wanted = np.zeros(len(counts), bool)
    is_wanted[wanted] = True
    gains, costs = presence_gains(
        fields,
        spectrum,
        factors,
        np.where(is_wanted, counts, 0),
        nearness / nearness.sum(axis=1, keepdims=True),
        np.exp(-0.5 * (distances / _SURROUNDINGS) ** 2),
        strengths,
    )
    lengths = [field_length(fields, gaps) for gaps in distances[wanted]]
    return Evidence(gains[wanted], costs[wanted], np.array(lengths))


# Whether one subject's data hold a source near each of some places.
#
# A *target* is a place and a stretch of time. The subject's whitened data in that
# stretch are Gaussian. Their covariance has noise, weak sources everywhere and in the
# wide region around the place, the other targets of that time, and perhaps a private
# source; all with variances of this subject's. On top of that, a dipole near the place
# is weighed against none, or one anywhere.

#: The variances of a dipole that are tried, in model units.
VARIANCES = 2.0 ** np.arange(-2, 17)
_N_STEPS = 12  # of MacKay's rule, after which the odds hardly move
_N_NEIGHBORS = 13  # a site, and a shell of others around it
_HEAD_SIZE = 0.2  # in metres


class Prior(NamedTuple):
    """What the group says of the variances of the last terms.

    Without it, one of two sources with like fields would take all of a subject's data.
    """

    ratios: np.ndarray  # between them
    weight: float  # beside that of the subject's data; the group is one observation


def presence_gains(
    fields: np.ndarray,
    spectrum: np.ndarray,
    factors: np.ndarray,
    counts: np.ndarray,
    nearness: np.ndarray,
    surroundings: np.ndarray,
    strengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the log likelihood ratio for each (target, variance), and its cost.

    The cost is what that ratio falls short of 0 by, on average, if there is no source.
    It tells whether the subject's data could show one.

    Parameters
    ----------
    fields : ndarray, shape (n_sites, n_orient, n_axes)
        The gain of sites that cover the brain evenly. Its products keep its precision.
    spectrum : ndarray, shape (n_axes,)
        The variance of weak sources everywhere.
    factors : ndarray, shape (n_targets, any, n_axes)
        Factors of the mean of ``y y'`` in each target's stretch of time.
    counts : ndarray, shape (n_targets,)
        The independent samples in it.
    nearness : ndarray, shape (n_targets, n_sites)
        The chance that a subject has the target's source at each site.
    surroundings : ndarray, shape (n_targets, n_sites)
        The variance of weak sources in the wide region around each row.
    strengths : ndarray, shape (n_targets, n_targets)
        The group's variance of each source during each target's stretch, up to a
        factor. It is 0 for those that are not active then.
    """
    blobs = np.array([blob_covariance(fields, weights) for weights in nearness])
    resting = np.array([np.eye(len(spectrum)), np.diag(spectrum)])
    gains, costs = np.zeros((2, len(blobs), len(VARIANCES)))
    for target in np.flatnonzero(counts):
        factor, count = factors[target, factors[target].any(axis=1)], counts[target]
        moment = factor.T @ factor
        regional = blob_covariance(fields, surroundings[target])
        active = [*np.setdiff1d(np.flatnonzero(strengths[target]), target), target]
        terms = np.array([*resting, regional, *blobs[active]])
        prior = Prior(strengths[target, active], 1 / count)
        variances = fit_variances(terms, moment, prior=prior)
        scan = _scan(fields, np.tensordot(variances, terms, 1), factor, count)
        if _log_mean(scan) > 0:  # a private source is more likely than not
            site, variance = np.unravel_index(scan.argmax(), scan.shape)
            if nearness[target, site] < nearness[target].max() / 20:
                terms = np.insert(terms, 2, fields[site].T @ fields[site], axis=0)
                start = np.insert(variances, 2, VARIANCES[variance])
                variances = fit_variances(terms, moment, start, prior=prior)
        rest = np.tensordot(variances[:-1], terms[:-1], 1)
        scan = _scan(fields, rest, factor, count)
        near, expected = np.flatnonzero(nearness[target]), np.linalg.cholesky(rest).T
        # If there is a private source too, it explains the data, and the target's is
        # idle.
        alone, idle = (
            _log_mean(values, nearness[target, near])
            for values in (scan[near], _scan(fields[near], rest, expected, count))
        )
        private = _log_mean(scan)
        gains[target] = np.logaddexp(alone, private + idle) - np.logaddexp(0, private)
        costs[target] = -idle
    return gains, costs


def field_length(fields: np.ndarray, distances: np.ndarray) -> float:
    """Find how far a dipole would have to move for its field to change wholly.

    A head model that is wrong by some share of the field moves it by that share of this
    length. It is long for deep sources and for few sensors. ``distances`` are those of
    the sites from the dipole.
    """
    centre, *near = np.argsort(distances)[:_N_NEIGHBORS]
    if not near or not fields[centre].any():  # nothing tells places apart
        return _HEAD_SIZE
    own, others = fields[centre].astype(float), fields[near].astype(float)
    bases = dipole_bases(others.reshape(-1, fields.shape[2]), len(near))[0]
    explained = ((bases @ own.T) ** 2).sum(axis=(1, 2))
    misfits = np.maximum(1 - explained / (own**2).sum(), 1e-6)
    gaps = distances[near] ** 2 + distances[centre] ** 2
    return min(float(np.sqrt(np.median(gaps / misfits))), _HEAD_SIZE)


def blob_covariance(fields: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Find the sensors' covariance, given the variance of each site."""
    near, largest = np.flatnonzero(weights), weights.max(initial=0)
    # In any unit, these are within the range of single precision.
    scales = np.sqrt(weights[near, None, None] / largest).astype(fields.dtype)
    factor = (fields.take(near, axis=0) * scales).reshape(-1, fields.shape[2])
    return largest * (factor.T @ factor).astype(float)


def fit_variances(
    terms: np.ndarray,
    moment: np.ndarray,
    variances: np.ndarray | None = None,
    n_steps: int = _N_STEPS,
    prior: Prior | None = None,
) -> np.ndarray:
    """Fit the variance of each (term, axis, axis). The first is the noise's."""
    power = max(np.trace(moment), len(moment))
    traces = np.maximum(np.trace(terms, axis1=1, axis2=2), 1e-100)
    if variances is None:
        variances = np.r_[1, power / len(terms) / traces[1:]]
    ratios, weight = prior or (np.zeros(0), 0.0)
    flat, least = terms.reshape(len(terms), -1), max(1.0, 1e-9 * power)
    moment = np.ascontiguousarray(moment)
    _step_variances(flat, traces, moment, ratios, weight, least, n_steps, variances)
    return variances


@kernel
def _step_variances(
    terms: np.ndarray,
    traces: np.ndarray,
    moment: np.ndarray,
    ratios: np.ndarray,
    weight: float,
    least_noise: float,
    n_steps: int,
    variances: np.ndarray,
) -> None:
    """Apply MacKay's rule in place, with the ``Prior`` of the last terms."""
    first = len(terms) - len(ratios)
    for _ in range(n_steps):
        variances[0] = max(variances[0], least_noise)
        precision = np.dot(variances, terms).reshape(moment.shape)
        invert_positive(precision)
        observed = np.dot(terms, np.dot(np.dot(precision, moment), precision).ravel())
        expected = np.dot(terms, precision.ravel())
        fitted = wanted = 0.0
        for k in range(first, len(terms)):
            fitted += variances[k] * traces[k]
            wanted += ratios[k - first] * traces[k]
        for k in range(len(terms)):
            above, below = variances[k] ** 2 * observed[k], variances[k] * expected[k]
            if k >= first:
                above += weight * fitted / wanted * ratios[k - first]
                below += weight
            variances[k] = above / max(below, 1e-100)
    variances[0] = max(variances[0], least_noise)


def _scan(
    fields: np.ndarray, covariance: np.ndarray, factor: np.ndarray, count: float
) -> np.ndarray:
    """Find what a dipole adds to the log likelihood, as (site, variance).

    The data's second moment R is ``factor' factor``. With ``A = L C^-1 L'`` and
    ``M = L C^-1 R C^-1 L'``, that is ``N (v tr((I + v A)^-1 M) - log|I + v A|) / 2``.
    """
    whitener = dtrtri(np.linalg.cholesky(covariance), lower=1)[0]
    white = fields.reshape(-1, fields.shape[2]) @ whitener.T.astype(fields.dtype)
    scores = white @ (whitener @ factor.T).astype(fields.dtype)
    terms = np.empty((2, len(fields), len(VARIANCES)))
    _expand_dipoles(white, scores, VARIANCES, terms[0], terms[1])
    return count / 2 * (terms[0] - np.log(terms[1]))


@kernel
def _expand_dipoles(
    white: np.ndarray,
    scores: np.ndarray,
    variances: np.ndarray,
    traces: np.ndarray,
    determinants: np.ndarray,
) -> None:
    """Write those traces and determinants, from the rows of factors of A and M.

    The determinant and the adjugate are polynomials in v (Cayley and Hamilton). Their
    terms cancel where an orientation is silent, so they are in double precision.
    """
    n_orient = len(white) // len(traces)
    a, m = np.zeros((3, 3)), np.zeros((3, 3))
    for site in range(len(traces)):
        for rows, gram in ((white, a), (scores, m)):
            for i in range(n_orient):
                for j in range(i + 1):
                    total, first = 0.0, site * n_orient
                    for k in range(rows.shape[1]):
                        total += np.float64(rows[first + i, k]) * rows[first + j, k]
                    gram[i, j] = gram[j, i] = total
        d1 = d2 = d3 = t1 = t2 = t3 = 0.0
        for i in range(3):
            p, q = (i + 1) % 3, (i + 2) % 3
            d1, t1 = d1 + a[i, i], t1 + m[i, i]
            t2 += (a[p, p] + a[q, q]) * m[i, i] - 2 * a[p, q] * m[p, q]
            for j in range(3):
                r, s = (j + 1) % 3, (j + 2) % 3
                cofactor = a[p, r] * a[q, s] - a[p, s] * a[q, r]
                d2 += cofactor if i == j else 0.0
                d3 += cofactor * a[i, j] / 3
                t3 += cofactor * m[i, j]
        d2, d3 = max(d2, 0.0), max(d3, 0.0)
        for k, v in enumerate(variances):
            determinants[site, k] = 1 + v * (d1 + v * (d2 + v * d3))
            traces[site, k] = v * (t1 + v * (t2 + v * t3)) / determinants[site, k]


def _log_mean(scan: np.ndarray, weights: np.ndarray | None = None) -> Any:
    """Average the exponentials of (site, variance): all, or the sites by weights."""
    if weights is None:
        return (peak := scan.max()) + np.log(np.exp(scan - peak).mean())
    peaks = scan.max(axis=0)
    return peaks + np.log(weights @ np.exp(scan - peaks))


# How many of a group have a source, and who.
#
# Each subject has it with some chance, its *prevalence*. If so, its variance is
# log-normal about a typical one. Both are fitted by likelihood, on grids. The inputs
# are the gains and costs of ``presence_gains``, as (subject, target, variance).

#: Chosen: by chance, so large a share of people have a private response near any place.
CHANCE_PREVALENCE = 1 / 8
#: Chosen: the deviation of the log variance between people, whose amplitudes differ by
#: a factor of about 1.6.
_SPREAD = 2 * np.log(1.6)
#: Chosen, in nats: a typical subject's data must be able to show the source this well.
#: Otherwise slightly wrong noise would pass for a faint source that everyone has.
_LEAST_COST = 1.0
_PREVALENCES = np.linspace(0, 1, 33)


def find_present(gains: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Tell where a (subject, target) is more likely to have the source than not."""
    odds = _log_odds(gains)
    likelihoods = _if_visible(_likelihoods(odds).sum(axis=0), costs)
    variances = likelihoods.max(axis=2).argmax(axis=1)
    columns, margin = np.arange(len(variances)), 0.5 / len(gains)
    prevalences = _PREVALENCES[likelihoods[columns, variances].argmax(axis=1)]
    prevalences = np.clip(prevalences, margin, 1 - margin)
    return odds[:, columns, variances] + np.log(prevalences / (1 - prevalences)) > 0


def exceeds_prevalence(
    gains: np.ndarray, costs: np.ndarray, counts: np.ndarray | None = None
) -> np.ndarray:
    """Compute each target's log likelihood ratio for a prevalence above chance.

    With ``counts``, as (resample, subject), the result is (resample, target).
    """
    counts = np.ones(len(gains)) if counts is None else counts
    likelihoods = np.tensordot(counts, _likelihoods(_log_odds(gains)), 1)
    is_above = _PREVALENCES > CHANCE_PREVALENCE
    above = _if_visible(likelihoods, costs)[..., is_above].max(axis=(-2, -1))
    return above - likelihoods[..., ~is_above].max(axis=(-2, -1))


def _log_odds(gains: np.ndarray) -> np.ndarray:
    """Get the subjects' log Bayes factors, for each typical variance."""
    logs = np.log(VARIANCES)
    weights = np.exp(-0.5 * ((logs[:, None] - logs) / _SPREAD) ** 2)
    peak = gains.max(axis=-1, keepdims=True)
    return peak + np.log(np.exp(gains - peak) @ (weights / weights.sum(axis=0)))


def _likelihoods(odds: np.ndarray) -> np.ndarray:
    """Get the log likelihood of each (subject, target, variance, prevalence)."""
    with np.errstate(divide="ignore"):  # a prevalence of 0 or 1 rules one case out
        has, lacks = np.log(_PREVALENCES), np.log1p(-_PREVALENCES)
    return np.logaddexp(has + odds[..., None], lacks)


def _if_visible(likelihoods: np.ndarray, costs: np.ndarray) -> np.ndarray:
    is_visible = np.median(costs, axis=0) >= _LEAST_COST
    return np.where(is_visible[..., None], likelihoods, -np.inf)
