"""The table of a group's sources."""

import os
from functools import partial
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.utils import logger

from .._data.estimates import CURRENT, POWER
from .._data.subjects import GroupData
from .._head.atlas import MNI_COLUMNS, Anatomy
from .._inverse.refit import (
    has_baseline,
    has_data,
    is_power,
    read_back,
    remember,
    run_on_data,
)
from .._operator.group_inverse import GroupInverse
from .._operator.template import PEAK_SMOOTHING
from .._utils.arguments import (
    check_count,
    check_flag,
    check_number,
    check_resamples,
    check_seed,
    find_condition,
)
from .._utils.findings import keeps_warnings, make_step, warn
from ._filters import compute_waveforms
from ._maps import Maps, read_maps
from ._places import read_places
from ._presence import CHANCE_PREVALENCE
from ._reliability import (
    LEVEL,
    MIN_SUBJECTS,
    Peak,
    find_radius,
    find_stability,
    is_trusted,
    judge_changes,
    judge_peaks,
)
from ._responses import GroupMap, find_quiet

#: Chosen, for rows that cannot be tested: the least height beside the highest peak, and
#: the share of a typical amplitude from which a subject counts as having the source.
_THRESHOLD, _LARGE = 0.1, 0.3

if TYPE_CHECKING:
    import pandas as pd


@keeps_warnings
@mne.verbose
def find_peaks(
    result: Any,
    inv: GroupInverse,
    *,
    by_subject: bool = False,
    condition: Any = None,
    threshold: float | None = None,
    min_stability: float | None = None,
    min_subjects: int | None = None,
    subjects_dir: str | os.PathLike | None = None,
    parc: str | None = None,
    n_splits: int = 200,
    random_state: Any = 0,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> "pd.DataFrame":
    """Tabulate where and when a group has its sources.

    Places are found in the group's map, and tested on each subject's data. Each peak of
    a trusted place's signed time course is a row. A clear response that no such place
    carries is a row too, without coordinates. The result remembers the test, so further
    calls are quick. See :doc:`/statistics`.

    Parameters
    ----------
    result : GroupInverseResult | list
        A result. The subjects' estimates alone give a table too, with a warning that it
        is untested; so do fewer than six subjects.
    inv : GroupInverse
        The operator.
    by_subject : bool
        Whether to return each subject's own values, in place of the group's.
    condition : int | str | None
        The condition to search, by place or by name. None searches the mean magnitude
        of all, so that the rows favour none of them.
    threshold : float | None
        Places are left out while they have less than this fraction of the map's highest
        peak. None is 0, or 0.1 if the rows cannot be tested.
    min_stability : float | None
        None lists the rows whose ``p_value`` is at most 0.05. A number lists those with
        at least that ``stability`` instead, so 0 shows the doubtful ones too.
    min_subjects : int | None
        Targets that fewer subjects have are left out. None is any number; or if the
        rows cannot be tested, a quarter of the group, and at least two.
    subjects_dir : path-like | None
        FreeSurfer's subjects directory, by default MNE's ``SUBJECTS_DIR`` setting. It
        gives the atlas, and the MNI coordinates of a template other than fsaverage.
    parc : str | None
        The atlas of the cortex. None is ``"aparc"`` if it is there. Volumes use
        ``aparc+aseg.mgz``.
    n_splits : int
        The number of bootstrap samples behind ``stability``.
    random_state : int | numpy.random.Generator | None
        Their seed. It changes no other column.
    n_jobs : int | None
        The number of cores.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    table : pandas.DataFrame
        A row for each source and response, in the order of time. It is empty if
        nothing stands out. Its index is called ``peak``, and its columns are:

        ``kind``
            ``"compact"``, or ``"widespread"`` for a response that has no one place.
        ``time``, ``amplitude``
            The peak of the row's mean waveform, in seconds and A m, as
            :func:`~mne_group_inverse.extract_waveforms` gives it for this table. For a
            widespread row that is the total current. Without the data, and for power,
            the amplitude is the subjects' mean of their maps, summed within 20 mm.
        ``tmin``, ``tmax``
            When the response has half of its height.
        ``mni_x``, ``mni_y``, ``mni_z``
            The centre, in MNI305 coordinates, in mm. NaN for a widespread row.
        ``radius_mm``
            The distance from it within which the centre of the population's sources
            lies, with a confidence of 95%%. NaN for a widespread row.
        ``n_subjects``
            How many have the source, by their own data; or a widespread response with
            the group's sign. If the data are not at hand, how many have at least 30%%
            of a typical subject's amplitude.
        ``p_value``
            The chance that a group which shares no source gives a row this clear.
        ``stability``
            The fraction of the bootstrap samples of the subjects in which the row
            passes that test. Untested tables lack these two columns.
        ``source``
            A number that rows at one place share.
        ``searched_in``
            If ``condition`` was given, its name. The rows favour it, so they cannot
            compare conditions.
        ``change``
            For power with a baseline, ``"rise"`` or ``"fall"``.
        ``region``, ``regions``
            If there is an atlas, its name for the nearest vertex; and all regions that
            the radius reaches, each with its chance of holding the centre. For a
            widespread row, the regions with most of its map's power, and their shares.

        With ``by_subject=True``, there is a row for each ``peak``, ``subject`` and
        ``condition``, with its ``amplitude``, and whether the source is ``present``.
        If it is, ``time`` is that of the subject's own peak, and the coordinates are
        those of its estimate. If not, they are missing (``pandas.NA``), as is the
        amplitude of a condition that has no trials.

    See Also
    --------
    permutation_test
    mne_group_inverse.viz.plot_peaks

    Examples
    --------
    Three subjects are too few for the test, so these calls silence its warning:

    >>> table = mgi.stats.find_peaks(result, inv, verbose="error")
    >>> table.n_subjects.tolist()
    [3, 3]
    >>> len(mgi.stats.find_peaks(result, inv, by_subject=True, verbose="error"))
    6
    """
    check_flag(by_subject, "by_subject")
    pools = condition is None and not by_subject and not is_power(result)
    maps = read_maps(result, inv, None, None, pools)
    template, n_subjects = maps.group.template, len(maps.data)
    is_tested = has_data(result) and n_subjects >= MIN_SUBJECTS
    if threshold is None:
        threshold = 0 if is_tested else _THRESHOLD
    threshold = check_number(threshold, "threshold", 0, 1)
    if min_stability is not None:
        min_stability = check_number(min_stability, "min_stability", 0, 1)
    if min_subjects is not None:
        min_subjects = check_count(min_subjects, "min_subjects")
    else:
        min_subjects = 0 if is_tested else max(-(-n_subjects // 4), min(n_subjects, 2))
    n_splits, seed = check_resamples(n_splits, "n_splits", 1), check_seed(random_state)
    anatomy = Anatomy(template, subjects_dir, parc)
    anatomy.mni_columns(template.positions[:0])  # fails now, if there are none
    if condition is not None:
        condition = find_condition(maps.conditions, condition, "condition")

    signed = None
    if has_baseline(result):
        signed = maps.data.mean(1) if condition is None else maps.data[:, condition]
    if is_power(result) and not result.params.get("relative"):
        maps.data = np.sqrt(np.abs(maps.data))  # or one source would dwarf the others
        maps.unit = CURRENT if maps.unit == POWER else maps.unit
    magnitudes = maps.magnitudes(condition)
    snr = _typical_snr(read_back(result, inv), maps.times) if has_data(result) else None
    is_quiet = find_quiet(snr, maps.times)
    group_map = GroupMap(magnitudes, is_quiet, template.positions, anatomy.is_cortex)
    if has_data(result):
        peaks = _test_on_data(result, inv, maps, group_map, condition, n_jobs)
    else:
        peaks = _read_off_maps(magnitudes, group_map)

    stability = find_stability(peaks, n_splits, seed) if is_tested else None
    is_listed = np.array([peak.present.sum() >= min_subjects for peak in peaks], bool)
    is_listed &= np.array([peak.response.height >= threshold for peak in peaks], bool)
    if stability is not None and min_stability is not None:
        is_listed &= stability >= min_stability
    elif stability is not None:
        is_listed &= np.array(list(map(is_trusted, peaks)), bool)
    n_doubtful = len(peaks) - is_listed.sum()
    logger.info("Found %d peaks", is_listed.sum())
    if is_tested and n_doubtful:
        logger.info(
            "    Left out %d doubtful ones; min_stability=0 shows them", n_doubtful
        )
    if not is_tested and is_listed.any():
        _warn_untested(result)

    listed = [peaks[index] for index in np.flatnonzero(is_listed)]
    table = _tabulate(listed, group_map, maps, anatomy)
    if stability is not None:
        table["p_value"] = np.array([peak.p_value for peak in listed], float)
        table["stability"] = stability[is_listed]
    waves = None
    if listed and has_data(result) and not is_power(result):
        waves = _waveforms_of(table, result, inv, anatomy, n_jobs)
    _add_peaks(table, listed, waves, maps, magnitudes, condition)
    if signed is not None:
        sums = (peak.response.measure(signed, group_map.points) for peak in listed)
        table["change"] = ["rise" if s.amplitudes.sum() > 0 else "fall" for s in sums]
    order = np.lexsort((table["mni_x"], table["time"]))
    unit = maps.unit if waves is None else CURRENT
    if by_subject:
        waves = None if waves is None else waves[:, :, order]
        table = _tabulate_subjects([listed[k] for k in order], waves, maps, anatomy)
        table.attrs["unit"] = unit
        return table
    table = table.iloc[order].reset_index(drop=True).rename_axis("peak")
    table["source"] = table.pop("source").factorize()[0]
    if len(maps.conditions) > 1 and condition is not None:
        table["searched_in"] = str(maps.conditions[condition])
    text = _describe(table, _name_searched(maps, condition), min_stability)
    table.attrs["unit"] = unit
    table.attrs["steps"] = (tuple(make_step("table", text)),)
    return table


def _test_on_data(
    result: Any,
    inv: GroupInverse,
    maps: Maps,
    group_map: GroupMap,
    condition: int | None,
    n_jobs: int | None,
) -> list[Peak]:
    judge: Any = partial(judge_peaks, times=maps.times, is_common=maps.is_common)
    if is_power(result):
        judge = judge_changes
    work = partial(judge, group_map=group_map, condition=condition)

    def test() -> list[dict[str, Any]]:
        return [peak.to_dict() for peak in run_on_data(work, result, inv, n_jobs)]

    key = f"rows of {condition}", group_map.activity
    return list(map(Peak.from_dict, remember(result, *key, test)))


def _typical_snr(data: GroupData, times: np.ndarray) -> np.ndarray | None:
    """Find the data's power over the noise at some times, in the median subject."""
    curves = [
        np.interp(times, sampled, subject.snr[condition])
        for subject in data.subjects
        for condition, sampled in enumerate(subject.times or ())
        if subject.trials[condition]
    ]
    return np.median(curves, axis=0) if curves else None


def _read_off_maps(magnitudes: np.ndarray, group_map: GroupMap) -> list[Peak]:
    """Make do with the estimates, whose data are not at hand."""
    peaks = []
    for response in group_map.find_responses(list(group_map.activity[:, None])):
        amplitudes = response.measure(magnitudes, group_map.points).amplitudes
        typical = max(amplitudes.mean(), np.quantile(amplitudes, 0.75))
        peaks.append(Peak(response, amplitudes > _LARGE * typical))
    return peaks


def _waveforms_of(
    table: "pd.DataFrame",
    result: Any,
    inv: GroupInverse,
    anatomy: Anatomy,
    n_jobs: int | None,
) -> np.ndarray:
    """Get the rows' (subject, condition, row, time)."""
    places = read_places(table, anatomy)
    key = table[["tmin", "tmax", "source", *MNI_COLUMNS]].to_numpy(float)
    return remember(
        result,
        "waveforms",
        key,
        lambda: compute_waveforms(result, inv, places, None, None, n_jobs)[0].data,
    )


def _add_peaks(
    table: "pd.DataFrame",
    peaks: list[Peak],
    waves: np.ndarray | None,
    maps: Maps,
    magnitudes: np.ndarray,
    condition: int | None,
) -> None:
    """Fill in the latency and the amplitude: the waveforms', or else the maps'."""
    points, trials = maps.group.template.positions, maps.nave
    if condition is not None:
        trials = trials * np.eye(trials.shape[1])[condition]
    has_trials = trials.any(axis=1) & ~maps.is_odd
    for index, peak in enumerate(peaks):
        span = peak.response.span
        if waves is None:
            amplitudes = peak.response.measure(magnitudes, points).amplitudes
            table.loc[index, "amplitude"] = amplitudes[~maps.is_odd].mean()
            continue
        course = _typical_course(waves[has_trials, :, index], trials[has_trials], span)
        place = maps.times[span][course.argmax()], course.max()
        table.loc[index, ["time", "amplitude"]] = place


def _typical_course(waves: np.ndarray, trials: np.ndarray, span: slice) -> np.ndarray:
    """Find the size of the mean of (subject, condition, time) over all trials.

    Conditions of opposite polarity cancel in that. Their deviation from it then stands
    in, less what it is at most times. No order of a subject's conditions matters.
    """
    shares = trials[..., None] / trials.sum(axis=1)[:, None, None]
    pooled = (shares * waves).sum(axis=1)
    squares = (shares * (waves - pooled[:, None]) ** 2).sum(axis=1)
    deviation = np.sqrt(squares).mean(axis=0)
    courses = np.abs(pooled.mean(axis=0)), deviation - np.median(deviation)
    return max((course[span] for course in courses), key=np.max)


def _describe(table: "pd.DataFrame", searched: str, min_stability: float | None) -> str:
    text = (
        "Places were the peaks, in space and time, of the subjects' mean magnitude in "
        f"{searched}, after smoothing by {1e3 * PEAK_SMOOTHING:g} mm. Each peak of a "
        "place's time course was a response. "
    )
    if "p_value" not in table:
        return text + f"The {len(table)} responses were not tested."
    rule = f"at p \N{LESS-THAN OR EQUAL TO} {LEVEL:g}"
    if min_stability is not None:
        rule += f" in at least {min_stability:.0%} of the bootstrap samples"
    n_widespread = (table["kind"] == "widespread").sum()
    text += (
        f"We listed the {len(table) - n_widespread} that more than "
        f"{CHANCE_PREVALENCE:.1%} of the subjects had by their own data, {rule}. Their "
        "95% radii combine the subjects' scatter with an allowance for errors of the "
        "head model."
    )
    if n_widespread:
        text += (
            f" {n_widespread} further peaks of the mean field, which those did not "
            "account for, were listed as widespread."
        )
    return text


def _name_searched(maps: Maps, condition: int | None) -> str:
    if condition is None or len(maps.conditions) == 1:
        return "all conditions together" if len(maps.conditions) > 1 else "the data"
    return f"condition {maps.conditions[condition]}"


def _warn_untested(result: Any) -> None:
    if has_data(result):
        reason = f"that takes {MIN_SUBJECTS} subjects"
    else:
        reason = "that needs the data. Pass a new result of fit_group_inverse"
    warn(f"The rows are untested, and another group may not find them: {reason}.")


def _tabulate(
    peaks: list[Peak], group_map: GroupMap, maps: Maps, anatomy: Anatomy
) -> "pd.DataFrame":
    import pandas as pd

    responses = [peak.response for peak in peaks]
    places = np.array([one.place for one in responses], int)
    is_compact = places >= 0
    centres, radii = np.full((len(peaks), 3), np.nan), np.full(len(peaks), np.nan)
    for k in np.flatnonzero(is_compact).tolist():
        centres[k] = responses[k].centre
        radii[k] = find_radius(peaks[k], group_map.centres[places[k]], maps.group)
    spans = np.reshape([maps.times[one.span][[0, -1]] for one in responses], (-1, 2))
    table = pd.DataFrame(
        {
            "kind": np.where(is_compact, "compact", "widespread"),
            "time": maps.times[[one.sample for one in responses]],
            **anatomy.mni_columns(centres),
            "radius_mm": 1e3 * radii,
            "amplitude": np.zeros(len(peaks)),
            "n_subjects": np.array([peak.present.sum() for peak in peaks], int),
            "tmin": spans[:, 0],
            "tmax": spans[:, 1],
            "source": np.where(is_compact, places, -1 - np.arange(len(peaks))),
        }
    )
    if (names := anatomy.name_places(centres[is_compact])) is not None:
        nearest, reached = np.full((2, len(peaks)), "", object)
        nearest[is_compact] = names
        reached[is_compact] = anatomy.list_regions(
            centres[is_compact], radii[is_compact]
        )
        for k, peak in enumerate(peaks):
            if peak.magnitudes is not None:
                shares = anatomy.share_regions(peak.magnitudes)
                nearest[k] = shares[0][0]
                reached[k] = ", ".join(f"{name} {share:.0%}" for name, share in shares)
        table["region"], table["regions"] = nearest, reached
    return table


def _tabulate_subjects(
    peaks: list[Peak], waves: np.ndarray | None, maps: Maps, anatomy: Anatomy
) -> "pd.DataFrame":
    import pandas as pd

    shape = len(peaks), len(maps.data), len(maps.conditions)
    amplitudes, times = np.zeros((2, *shape))
    places, has_place = np.zeros((*shape, 3)), np.zeros(shape, bool)
    for index in range(shape[2]):
        magnitudes = maps.magnitudes(index)
        for place, peak in enumerate(peaks):
            response, cells = peak.response, np.s_[place, :, index]
            if response.centre is not None:
                found = response.measure(magnitudes, maps.group.template.positions)
                amplitudes[cells], times[cells] = (
                    found.amplitudes,
                    maps.times[found.samples],
                )
                places[cells], has_place[cells] = found.places, found.amplitudes > 0
            if waves is not None:
                inside = waves[:, index, place, response.span]
                amplitudes[cells] = inside[:, np.abs(inside.mean(axis=0)).argmax()]
                times[cells] = maps.times[response.span][inside.argmax(axis=1)]
    names = range(shape[0]), maps.subjects, maps.conditions
    table = pd.MultiIndex.from_product(names, names=["peak", "subject", "condition"])
    table = table.to_frame(index=False)
    present = np.array([peak.present for peak in peaks], bool).repeat(shape[2])
    table["amplitude"], table["present"] = amplitudes.ravel(), present
    if (is_empty := np.broadcast_to(maps.nave == 0, shape).ravel()).any():
        table["amplitude"] = pd.arrays.FloatingArray(
            amplitudes.ravel(), is_empty.copy()
        )
    is_missing = ~present | (amplitudes == 0).ravel()
    table["time"] = pd.arrays.FloatingArray(times.ravel(), is_missing)
    for name, values in anatomy.mni_columns(places.reshape(-1, 3)).items():
        table[name] = pd.arrays.FloatingArray(
            values.copy(), ~(present & has_place.ravel())
        )
    return table
