"""How many of a group have a source, and who.

Each subject has it with some chance, its *prevalence*. If so, its variance is
log-normal about a typical one. Both are fitted by likelihood, on grids. The inputs are
the gains and costs of ``presence.py``, as (subject, row, variance).
"""

import numpy as np

from .presence import VARIANCES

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
    """Tell where a (subject, row) is more likely to have the source than not."""
    odds = _log_odds(gains)
    likelihoods = _if_visible(_likelihoods(odds).sum(axis=0), costs)
    variances = likelihoods.max(axis=2).argmax(axis=1)
    rows, margin = np.arange(len(variances)), 0.5 / len(gains)
    prevalences = _PREVALENCES[likelihoods[rows, variances].argmax(axis=1)]
    prevalences = np.clip(prevalences, margin, 1 - margin)
    return odds[:, rows, variances] + np.log(prevalences / (1 - prevalences)) > 0


def exceeds_prevalence(
    gains: np.ndarray, costs: np.ndarray, counts: np.ndarray | None = None
) -> np.ndarray:
    """Compute each row's log likelihood ratio for a prevalence above chance.

    With ``counts``, as (resample, subject), the result is (resample, row).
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
    """Get the log likelihood of each (subject, row, variance, prevalence)."""
    with np.errstate(divide="ignore"):  # a prevalence of 0 or 1 rules one case out
        has, lacks = np.log(_PREVALENCES), np.log1p(-_PREVALENCES)
    return np.logaddexp(has + odds[..., None], lacks)


def _if_visible(likelihoods: np.ndarray, costs: np.ndarray) -> np.ndarray:
    is_visible = np.median(costs, axis=0) >= _LEAST_COST
    return np.where(is_visible[..., None], likelihoods, -np.inf)
