"""Effects on the sources' amplitudes and latencies, with intervals."""

import os
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.utils import logger

from .._steps import keeps_warnings, record_step
from .._utils import check_count, check_number, check_seed, check_type
from .._waveforms import Waveforms, measure_responses, steps_behind, to_decibels
from ._designs import Design, make_design
from ._linear import (
    Statistic,
    count_p_values,
    estimate_effect,
    relabel,
    without_nuisance,
)
from ._reliability import MIN_SUBJECTS
from ._validity import allow_for_noise, check_waveforms
from ._variables import Subjects

if TYPE_CHECKING:
    import pandas as pd

_N_HALVINGS = 16  # of the bracket around an end of an interval


@keeps_warnings
@mne.verbose
def estimate_effects(
    waves: Waveforms,
    groups: Any = None,
    *,
    covariate: Any = None,
    confounds: Any = None,
    conditions: Any = None,
    participants: "pd.DataFrame | str | os.PathLike | None" = None,
    confidence: float = 0.95,
    n_permutations: int = 4096,
    random_state: Any = 0,
    verbose: bool | str | int | None = None,
) -> "pd.DataFrame":
    """Tell which sources differ between conditions or groups, and by how much.

    The p-values are from permutations, and the intervals hold the effects that those do
    not reject. Both are valid although the sources were found in the same data. See
    :doc:`/effects`.

    Parameters
    ----------
    waves : Waveforms
        The result of :func:`~mne_group_inverse.extract_waveforms`.
    groups, covariate, confounds, conditions, participants : object
        The design, as in :func:`permutation_test`. By default, two conditions give the
        first minus the second.
    confidence : float
        The level of each interval.
    n_permutations : int
        The number of permutations. If fewer exist, all are taken.
    random_state : int | numpy.random.Generator | None
        The seed.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    effects : pandas.DataFrame
        A row for each ``source`` and ``measure``, which is ``"amplitude"`` in A m or
        ``"latency"`` in seconds; or, for covariances, ``"power"`` in dB. The other
        columns are:

        ``effect``
            The difference, or the slope. For an F test, the range of the fitted means.
        ``ci_low``, ``ci_high``
            Its interval, which is not corrected for the other rows. It is missing
            (``pandas.NA``) for an F test, and infinite with very few subjects.
        ``size``
            The effect over the residuals' standard deviation: Cohen's d. A slope is
            per standard deviation of its covariate. For an F test, Cohen's f.
        ``statistic``
            t or F, without assuming equal variances.
        ``p_value``
            Two-sided, and corrected over all rows.
        ``p_uncorrected``
            That of this row alone.

    See Also
    --------
    permutation_test
    mne_group_inverse.viz.plot_waveforms

    Examples
    --------
    >>> effects = mgi.stats.estimate_effects(waves, diagnoses)  # doctest: +SKIP
    >>> effects.query("p_value < 0.05")  # doctest: +SKIP
    """
    import pandas as pd

    check_type(waves, Waveforms, "waves", "the result of extract_waveforms")
    confidence = check_number(confidence, "confidence", 0.5, 0.9999)
    n_permutations = check_count(n_permutations, "n_permutations", 2)
    variables = conditions, groups, covariate, confounds
    design = design_for_waveforms(waves, participants, *variables)
    logger.info("Estimating %s, in %d subjects", design.description, len(waves.data))
    seed = check_seed(random_state)
    relabelled, used = relabel(design, n_permutations, seed), design.conditions
    measures, rows, nulls = _measure(waves, used), [], []
    for index, source in enumerate(waves.sources):
        for measure, (values, weights) in measures.items():
            contrasts = values[..., index] @ design.contrasts[:, used].T
            test = _WeightedTest(design, relabelled, contrasts, weights[:, index])
            nulls.append(test.null())
            rows.append({"source": source, "measure": measure} | test.row(confidence))
    table = pd.DataFrame(rows)
    statistics = table["statistic"].to_numpy()
    corrected = count_p_values(statistics, np.max(nulls, axis=0), design)
    table.insert(table.shape[1] - 1, "p_value", corrected)
    if design.n_effects > 1:
        table = table.astype({"ci_low": "Float64", "ci_high": "Float64"})
    text = (
        f"We estimated the effect of {design.description} on each source's "
        f"{' and '.join(measures)}. Its two-sided p-value came from "
        f"{design.describe_relabelling(len(relabelled))}, and was corrected over all "
        f"{len(table)} effects by their largest statistic"
    )
    if design.n_effects == 1:
        text += (
            f"; its {100 * confidence:g}% interval, which is not corrected, holds the "
            "effects that the same test does not reject"
        )
    table.attrs = {
        "step": tuple(record_step(steps_behind(waves), "effects", f"{text}.")),
        "design": design.description,
        "n_permutations": len(relabelled),
        "confidence": confidence,
    }
    return table


def compare_conditions(waves: Waveforms) -> "pd.DataFrame | None":
    """Test for any difference between the conditions, if that can be done."""
    return (
        estimate_effects(waves, conditions=waves.conditions)
        if can_compare(waves)
        else None
    )


def can_compare(waves: Waveforms) -> bool:
    """Tell whether the conditions are compared even if nobody asks for it."""
    is_large = len(waves.conditions) > 1 and len(waves.data) >= MIN_SUBJECTS
    return is_large and bool(waves.nave.all()) and not waves.favours_a_condition


def _measure(waves: Waveforms, used: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Get each measure's (subject, condition, source) and its subjects' weights."""
    data, even = waves.data[:, used], np.ones((len(waves.data), len(waves.sources)))
    if waves.is_power:
        return {"power": (to_decibels(data), even)}
    found = measure_responses(data, waves.nave[:, used], waves.times, waves.spans)
    return {
        "amplitude": (found.amplitudes, even),
        "latency": (found.latencies, found.latency_weights),
    }


def design_for_waveforms(
    waves: Waveforms, participants: Any, *variables: Any
) -> Design:
    """Read a design, as ``make_design`` does, and check that it suits waveforms."""
    subjects = Subjects(waves.subjects, waves.has_keys, participants)
    design = make_design(subjects, waves.conditions, *variables)
    check_waveforms(waves, design)
    return allow_for_noise(design, waves.nave)


class _WeightedTest:
    """The test of (subject, contrast). A subject's weight stays with its values."""

    def __init__(
        self,
        design: Design,
        relabelled: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self.design = design
        self.scales = np.sqrt(np.maximum(weights, 1e-6))[:, None]
        self.effect = estimate_effect(design, values[..., None], self.scales).item()
        self.values, self.tested = (
            without_nuisance(self.scales * part, self.scales * design.nuisance)
            for part in (values, design.tested)
        )
        # Far above rounding, and far below any real variance.
        floor = 1e-18 * np.mean(values**2) or 1.0
        self.true, self.shuffled = (
            Statistic(self.scales * matrix, design.tested.shape[1], True, floor)
            for matrix in (design.matrix, relabelled)
        )

    def null(self, effect: float = 0.0) -> np.ndarray:
        """Find each relabelling's absolute statistic, if that is the true effect."""
        return np.abs(self.shuffled(self._less(effect))[:, 0])

    def p_value(self, effect: float = 0.0) -> float:
        """Test that this is the true effect."""
        observed = self.true(self._less(effect))
        return count_p_values(observed, self.null(effect), self.design).item()

    def row(self, confidence: float) -> dict[str, Any]:
        """Describe the effect."""
        design, residuals = self.design, without_nuisance(self.values, self.tested)
        left, total = (residuals**2).sum(), (self.values**2).sum()
        left = max(left, 1e-18 * total) or 1.0
        low = high = None
        if design.n_effects > 1:
            size = np.sqrt(max(total / left - 1, 0))
        else:
            deviation = np.sqrt(left / design.n_free / np.mean(self.scales**2))
            is_slope = not design.is_within and not len(design.labels)
            size = (
                self.effect / deviation * (design.tested.std(ddof=1) if is_slope else 1)
            )
            error = np.sqrt(left / design.n_free / (self.tested**2).sum()) * (total > 0)
            low, high = (self._end(step, 1 - confidence) for step in (-error, error))
        return {
            "effect": self.effect,
            "ci_low": low,
            "ci_high": high,
            "size": size,
            "statistic": self.true(self._less(0.0)).item(),
            "p_uncorrected": self.p_value(),
        }

    def _less(self, effect: float) -> np.ndarray:
        return (self.values - effect * self.tested[:, :1])[..., None]

    def _end(self, step: float, alpha: float) -> float:
        """Go out from the estimate until the test rejects, and find where it begins."""
        if not step:
            return self.effect
        kept, rejected = 0.0, 2.0
        while self.p_value(self.effect + rejected * step) > alpha:
            kept, rejected = rejected, 2 * rejected
            if rejected > 1e6:
                return np.inf * step
        for _ in range(_N_HALVINGS):
            middle = (kept + rejected) / 2
            if self.p_value(self.effect + middle * step) > alpha:
                kept = middle
            else:
                rejected = middle
        return self.effect + rejected * step
