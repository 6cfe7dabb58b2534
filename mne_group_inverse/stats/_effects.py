"""Effects on the sources' amplitudes and latencies, with intervals."""

import os
from collections.abc import Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from mne.utils import logger

from .._utils.arguments import (
    check_flag,
    check_number,
    check_resamples,
    check_seed,
    check_type,
)
from .._utils.findings import keeps_warnings, make_step
from ._clusters import ROUNDING, Search, find_stretches
from ._designs import (
    Design,
    Statistic,
    balance,
    count_p_values,
    estimate_effect,
    in_batches,
    make_design,
    relabel,
    step_down,
    without_nuisance,
)
from ._measures import measure_responses, samples_in, to_decibels
from ._reliability import LEVEL, MIN_SUBJECTS
from ._validity import allow_for_noise, check_waveforms
from ._variables import Subjects
from ._waveforms import Waveforms

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = ("amplitude", "latency", "power", "cluster")
_COLUMNS = [
    *("source", "measure", "contrast", "tmin", "tmax", "effect", "ci_low", "ci_high"),
    *("size", "statistic", "p_value", "p_uncorrected"),
]
_N_HALVINGS = 16  # of the bracket around an end of an interval


class Measured(NamedTuple):
    """One measure of one source."""

    source: int
    measure: str
    span: np.ndarray
    values: np.ndarray  # (subject, contrast)
    weights: np.ndarray  # (subject,); all 0 if the measure is missing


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
    windows: Mapping[str, tuple[float, float]] | None = None,
    search: bool = True,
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
        first minus the second, and one is tested against zero.
    windows : dict | None
        Times that were chosen beforehand, in seconds, as in ``{"N400": (0.35, 0.6)}``.
        Each gives the mean amplitude of every source.
    search : bool
        Whether to search each whole waveform for stretches that differ, too.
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
        A row for each ``source`` and ``measure``. That is ``"amplitude"`` in A m,
        ``"latency"`` in seconds, or a window's name; then ``"cluster"``, for each
        stretch that the search finds with an uncorrected p of at most 0.05. For
        covariances it is ``"power"``, in dB. A latency's values are NaN if the response
        is a plateau, or if a condition or a group lacks it; against zero there is none.
        The other columns are:

        ``contrast``
            What was compared, and in which direction.
        ``tmin``, ``tmax``
            The times of the response, the window or the cluster.
        ``effect``
            The difference, or the slope. For an F test, the range of the fitted means.
            That of a cluster is its mean, which is overstated.
        ``ci_low``, ``ci_high``
            Its interval, which is not corrected for the other rows. It is missing
            (``pandas.NA``) for an F test, NaN for a cluster, and infinite with very few
            subjects.
        ``size``
            The effect over the residuals' standard deviation: Cohen's d. A slope is
            per standard deviation of its covariate. For an F test, Cohen's f.
        ``statistic``
            t or F, without assuming equal variances. For a cluster, of its mean.
        ``p_value``
            Two-sided, and corrected over all rows.
        ``p_uncorrected``
            That of this row alone; for a cluster, of its source's search.

    See Also
    --------
    permutation_test
    mne_group_inverse.viz.plot_waveforms

    Examples
    --------
    >>> effects = mgi.stats.estimate_effects(waves, covariate=ages)
    >>> significant = effects.query("p_value < 0.05")
    """
    import pandas as pd

    check_type(waves, Waveforms, "waves", "the result of extract_waveforms")
    confidence = check_number(confidence, "confidence", 0.5, 0.9999)
    n_permutations = check_resamples(n_permutations, "n_permutations")
    check_flag(search, "search")
    named = check_windows(windows, waves)
    variables = conditions, groups, covariate, confounds
    design = design_for_waveforms(waves, participants, *variables)
    logger.info("Estimating %s, in %d subjects", design.description, len(waves.data))
    seed = check_seed(random_state)
    relabelled = relabel(design, n_permutations, seed)
    rows, nulls, least = [], [], np.zeros(len(relabelled))
    if design.is_against_zero and waves._has_searched_times:
        least = _null_of_peaks(waves, design, relabelled)
    for source, measure, span, values, weights in measure_contrasts(
        waves, design, named
    ):
        rows.append(_name_row(waves, source, measure, design, span))
        if weights.any():
            test = _WeightedTest(design, relabelled, values, weights)
            rows[-1] |= test.describe() | test.interval(confidence)
            rows[-1] |= {"p_uncorrected": test.p_value()}
            nulls.append(np.maximum(test.null(), least))
    sizes = [abs(row["statistic"]) for row in rows if "statistic" in row]
    n_measured, tests = len(sizes), list(range(len(sizes)))
    if is_searched := search and len(waves.times) > 1:
        clusters, masses, null = _search(waves, design, relabelled)
        factor = balance([np.max(nulls, axis=0), null.max(axis=1)])[0][1]
        tests += [n_measured + waves.sources.index(row["source"]) for row in clusters]
        rows, sizes = rows + clusters, [*sizes, *(factor * masses)]
        nulls += list(factor * null.T)
    table = pd.DataFrame(rows, columns=_COLUMNS)
    corrected = step_down(np.array(sizes), np.array(tests), np.array(nulls), design)
    table.loc[table["statistic"].notna(), "p_value"] = corrected
    if design.n_effects > 1:
        table = table.astype({"ci_low": "Float64", "ci_high": "Float64"})
    measures = [name for name in table["measure"].unique() if name in _MEASURES[:3]]
    measures += [
        f"mean from {1e3 * start:z.0f} to {1e3 * stop:z.0f} ms ({name})"
        for name, (start, stop) in named.items()
    ]
    text = (
        f"We estimated the effect of {design.description} on each source's "
        f"{' and '.join(measures)}. "
    )
    if is_searched:
        text += (
            "We also searched each whole waveform for clusters of samples with p < "
            f"{LEVEL:g} [@MarisOostenveld2007]. "
        )
    text += (
        "Two-sided p-values came from "
        f"{design.describe_relabelling(len(relabelled))}, and were corrected over all "
        f"{n_measured} effects{' and the searches' if is_searched else ''} by their "
        "largest statistic, stepping down"
    )
    if design.n_effects == 1:
        text += (
            f"; an effect's {100 * confidence:g}% interval, which is not corrected, "
            "holds the values that the same test does not reject"
        )
    table.attrs = {
        "steps": tuple(map(tuple, [*waves._steps, make_step("effects", f"{text}.")])),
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


def check_windows(windows: Any, waves: Waveforms) -> dict[str, np.ndarray]:
    """Read the user's named windows."""
    if windows is None:
        return {}
    check_type(windows, Mapping, "windows", 'a dict such as {"N400": (0.35, 0.6)}')
    if waves.is_power and windows:
        raise ValueError("Covariances have no times, so windows does not apply.")
    checked, slack = {}, 0.5 / waves.sfreq + 1e-9
    limits = waves.times[0] - slack, waves.times[-1] + slack
    for name, span in windows.items():
        if not isinstance(name, str) or name in _MEASURES:
            raise ValueError(f"A window's name must be a text other than {_MEASURES}.")
        if np.shape(span) != (2,) or None in span or span[0] > span[1]:
            raise ValueError(f"The window {name!r} must be (tmin, tmax), got {span!r}.")
        what, hint = f"each end of the window {name!r}", "Times are in seconds."
        checked[name] = np.array(
            [check_number(t, what, *limits, hint=hint) for t in span]
        )
    return checked


def _name_row(
    waves: Waveforms, source: int, measure: str, design: Design, span: np.ndarray
) -> dict[str, Any]:
    names = waves.sources[source], measure, design.description, *span
    return dict(zip(_COLUMNS, names, strict=False))


def measure_contrasts(
    waves: Waveforms, design: Design, windows: dict[str, np.ndarray]
) -> Iterator[Measured]:
    """Yield each measure of each source."""
    data = measured_values(waves, design)[:, design.conditions]
    contrasts, even = design.contrasts[:, design.conditions].T, np.ones(len(data))
    if waves.is_power:
        for source, levels in enumerate(to_decibels(data).transpose(2, 0, 1)):
            yield Measured(
                source, "power", waves.spans[source], levels @ contrasts, even
            )
        return
    found = measure_responses(data, waves.times, waves.spans)
    labels = design.labels if len(design.labels) else 0 * even
    cells = product(
        labels == np.unique(labels)[:, None], np.eye(data.shape[1], dtype=bool)
    )
    is_lacking = found.lack_response(np.outer(*cell) for cell in cells).any(axis=0)
    weights, latencies = found.latency_weights, np.nan_to_num(found.latencies)
    weights[
        :, is_lacking | (np.count_nonzero(weights, axis=0) <= design.matrix.shape[1])
    ] = 0
    for source, span in enumerate(waves.spans):
        yield Measured(
            source, "amplitude", span, found.amplitudes[..., source] @ contrasts, even
        )
        if not design.is_against_zero:
            delays = latencies[..., source] @ contrasts
            yield Measured(source, "latency", span, delays, weights[:, source])
        for name, window in windows.items():
            means = data[:, :, source, samples_in(waves.times, window)].mean(axis=-1)
            yield Measured(source, name, window, means @ contrasts, even)


def _search(
    waves: Waveforms, design: Design, relabelled: np.ndarray
) -> tuple[list[dict[str, Any]], np.ndarray, np.ndarray]:
    """Get each waveform's clusters, their masses, and the (relabelling, source)."""
    values, rows, masses = searched_values(waves, design), [], []
    found = find_stretches(values, design, Search(LEVEL, relabelled))
    clusters = zip(found.cells, found.masses, strict=True)
    for (samples, sources), mass in sorted(
        clusters, key=lambda c: (c[0][1][0], c[0][0][0])
    ):
        p_value = count_p_values(mass, found.null[:, sources[0]], design)
        if p_value <= LEVEL:
            means = values[:, :, samples, sources[0]].mean(axis=-1)
            test = _WeightedTest(design, relabelled[:1], means, np.ones(len(means)))
            span = waves.times[samples[[0, -1]]]
            row = _name_row(waves, sources[0], "cluster", design, span)
            rows.append(row | test.describe() | {"p_uncorrected": p_value})
            masses.append(mass)
    return rows, np.array(masses), found.null


def _null_of_peaks(
    waves: Waveforms, design: Design, relabelled: np.ndarray
) -> np.ndarray:
    """Find each relabelling's largest statistic at any time, as a table's rows are."""
    values = searched_values(waves, design).reshape(
        len(waves.data), len(design.contrasts), -1
    )
    floor = ROUNDING * np.max(values**2) or 1.0
    batches = in_batches(relabelled, 1, values[0].size)
    return np.hstack(
        [np.abs(Statistic(one, 1, floor)(values)).max(axis=1) for one in batches]
    )


def measured_values(waves: Waveforms, design: Design) -> np.ndarray:
    """Take the subjects' own directions, unless their noise would bias the test."""
    is_biased = design.is_against_zero or design.has_unequal_noise
    return waves.along_group_direction().data if is_biased else waves.data


def searched_values(waves: Waveforms, design: Design) -> np.ndarray:
    """Get (subject, contrast, time, source). Between subjects, signs are kept."""
    is_paired = design.is_within and design.compares_conditions
    data = waves.data if is_paired else waves.along_group_direction().data
    return np.einsum("qc,sckt->sqtk", design.contrasts, data)


def design_for_waveforms(
    waves: Waveforms, participants: Any, *variables: Any
) -> Design:
    """Read a design, as ``make_design`` does, and check that it suits waveforms."""
    subjects = Subjects(waves.subjects, waves.has_keys, participants)
    design = make_design(subjects, waves.conditions, *variables)
    check_waveforms(waves, design)
    return allow_for_noise(design, waves.subjects, waves.nave, waves._sensitivities)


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
            without_nuisance(
                self.scales * part, self.scales * design.nuisance, design.precisions
            )
            for part in (values, design.tested)
        )
        floor = ROUNDING * np.mean(self.values**2) or 1.0
        self.true, self.shuffled = (
            Statistic(self.scales * matrix, design.tested.shape[1], floor)
            for matrix in (design.matrix, relabelled)
        )

    def null(self, effect: float = 0.0) -> np.ndarray:
        """Find each relabelling's absolute statistic, if that is the true effect."""
        return np.abs(self.shuffled(self._less(effect))[:, 0])

    def p_value(self, effect: float = 0.0) -> float:
        """Test that this is the true effect."""
        observed = self.true(self._less(effect))
        return count_p_values(observed, self.null(effect), self.design).item()

    def describe(self) -> dict[str, float]:
        """Give the effect, its size and its statistic."""
        design, (left, total) = self.design, self._squares()
        if design.n_effects > 1:
            size = np.sqrt(max(total / left - 1, 0))
        else:
            size = self.effect / np.sqrt(left / design.n_free / np.mean(self.scales**2))
            if not design.is_within and not len(design.labels):  # a slope
                size *= design.tested.std(ddof=1)
        statistic = self.true(self._less(0.0)).item()
        return {"effect": self.effect, "size": size, "statistic": statistic}

    def interval(self, confidence: float) -> dict[str, float]:
        """Find the effects that the test does not reject, unless it is an F test."""
        if self.design.n_effects > 1:
            return {}
        left, total = self._squares()
        error = (
            np.sqrt(left / self.design.n_free / (self.tested**2).sum()) if total else 0
        )
        low, high = (self._end(step, 1 - confidence) for step in (-error, error))
        return {"ci_low": low, "ci_high": high}

    def _squares(self) -> tuple[float, float]:
        """Give the sums of squares of the residuals, and of the values."""
        total, left = (
            (without_nuisance(self.values, self.scales * regressors) ** 2).sum()
            for regressors in (self.design.nuisance, self.design.matrix)
        )
        return max(left, 1e-18 * total) or 1.0, total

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
