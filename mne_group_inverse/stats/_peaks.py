"""The table of a group's sources."""

import os
from itertools import compress
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.utils import logger

from .._anatomy import Anatomy
from .._containers import find_condition
from .._inverse.join.result import steps_of
from .._inverse.use.resample import has_baseline, has_data, is_power
from .._methods import Rows
from .._operator import GroupInverse
from .._solvers.mesh import PEAK_SMOOTHING
from .._steps import keeps_warnings, record_step
from .._utils import check_count, check_flag, check_number, check_seed, warn
from ._maps import Maps, read_maps
from ._reliability import (
    MIN_STABILITY,
    MIN_SUBJECTS,
    N_PARTS,
    Reliability,
    draw_subsets,
    judge_by_data,
    judge_by_maps,
)
from ._responses import REGION, Response, find_quiet, find_responses, number_sources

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
    min_stability: float = MIN_STABILITY,
    min_subjects: int | None = None,
    subjects_dir: str | os.PathLike | None = None,
    parc: str | None = None,
    n_splits: int = 3,
    random_state: Any = 0,
    device: str = "auto",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> "pd.DataFrame":
    """Tabulate where and when a group has its sources.

    Each row is tested by fitting thirds of the group again, and only those that hold up
    are listed. The result remembers the test, so further calls are quick. See
    :doc:`/statistics`.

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
        Peaks below this fraction of the highest are left out. None is 0.1, except that
        the twelve highest are tested however small they are.
    min_stability : float
        So are rows with a lower ``stability``. 0 shows the doubtful ones too.
    min_subjects : int | None
        So are those that fewer subjects have. None is a quarter of the group, and at
        least two; or any number, if doubtful rows are shown.
    subjects_dir : path-like | None
        FreeSurfer's subjects directory, by default MNE's ``SUBJECTS_DIR`` setting. It
        gives the atlas, and the MNI coordinates of a template other than fsaverage.
    parc : str | None
        The atlas of the cortex. None is ``"aparc"`` if it is there. Volumes use
        ``aparc+aseg.mgz``.
    n_splits : int
        How often the group is split into thirds. Each split costs up to one solve.
    random_state : int | numpy.random.Generator | None
        The seed of the splits.
    device : "auto" | "cpu" | "cuda"
        Where to fit them, as in :func:`~mne_group_inverse.apply_group_inverse`.
    n_jobs : int | None
        The number of cores.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    table : pandas.DataFrame
        A row for each source and response, in the order of time. It is empty if
        nothing stands out. Its index is called ``peak``, and its columns are:

        ``time``, ``tmin``, ``tmax``
            The latency, and when the response has half of its height, in seconds.
        ``mni_x``, ``mni_y``, ``mni_z``
            The centre, in MNI305 coordinates, in mm.
        ``radius_mm``
            The distance from it within which the centre of the population's sources
            lies, with a confidence of 95%%.
        ``amplitude``
            The subjects' mean, at their own peaks, of the magnitudes summed within 20
            mm. It is in A m, unless the method's estimates have no unit. For power it
            adds up the roots of the changes, or their decibels.
        ``n_subjects``
            How many have the source, by their own data. If those are not at hand, how
            many have at least 30%% of a typical subject's amplitude.
        ``stability``
            The fraction of the thirds that find the row, and whose other subjects
            confirm it. Untested tables lack this column.
        ``source``
            A number that rows at one place share.
        ``change``
            For power with a baseline, ``"rise"`` or ``"fall"``.
        ``region``, ``regions``
            If there is an atlas, its name for the nearest vertex; and all regions that
            the radius reaches, each with its chance of holding the centre.

        With ``by_subject=True``, there is a row for each ``peak``, ``subject`` and
        ``condition``, with its ``amplitude``, and whether the source is ``present``.
        If it is, and the estimate shows it, ``time`` and the coordinates are that
        subject's own. If not, they are missing (``pandas.NA``), as is the amplitude
        of a condition that has no trials.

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
    import pandas as pd

    check_flag(by_subject, "by_subject")
    if threshold is not None:
        threshold = check_number(threshold, "threshold", 0, 1)
    min_stability = check_number(min_stability, "min_stability", 0, 1)
    maps = read_maps(result, inv, None, None)
    template, n_subjects = maps.group.template, len(maps.data)
    n_splits, seed = check_count(n_splits, "n_splits"), check_seed(random_state)
    subsets = draw_subsets(n_subjects, n_splits, seed)
    is_tested = has_data(result) and len(subsets) > 0
    if min_subjects is not None:
        min_subjects = check_count(min_subjects, "min_subjects")
    elif is_tested and not min_stability:
        min_subjects = 0
    else:
        min_subjects = max(-(-n_subjects // 4), min(n_subjects, 2))
    anatomy = Anatomy(template, subjects_dir, parc)
    anatomy.mni_columns(template.positions[:0])  # fails now, if there are none
    if condition is not None:
        condition = find_condition(maps.conditions, condition, "condition")

    signed = None
    if has_baseline(result):
        signed = maps.data.mean(1) if condition is None else maps.data[:, condition]
    if is_power(result) and not result.params.get("relative"):
        maps.data = np.sqrt(np.abs(maps.data))  # or one source would dwarf the others
    searched = maps.magnitudes(condition), find_quiet(maps.loudness, maps.times)
    found = find_responses(*searched, template.positions, threshold, is_tested)
    on_wall = anatomy.is_medial_wall(np.reshape([row.centre for row in found], (-1, 3)))
    if on_wall.any():
        logger.info("Left out %d peaks on the medial wall", on_wall.sum())
    found = list(compress(found, ~on_wall))
    found.sort(key=lambda response: (response.sample, response.centre[0]))
    rows = Rows(
        np.reshape([row.centre for row in found], (-1, 3)),
        np.reshape([maps.times[row.span][[0, -1]] for row in found], (-1, 2)),
        number_sources(found),
        condition,
    )
    if has_data(result) and found:
        options = {"device": device, "n_jobs": n_jobs}
        judged = judge_by_data(found, rows, maps, result, inv, subsets, **options)
    else:
        judged = judge_by_maps(found, n_subjects)
        judged.stability = np.zeros(0) if is_tested else None
    if not is_tested and found:
        _warn_untested(result)

    is_listed = judged.present.sum(axis=1) >= min_subjects
    if judged.stability is not None:
        is_listed &= judged.stability >= min_stability
    logger.info("Found %d peaks", is_listed.sum())
    if is_tested and not is_listed.all():
        count = len(found) - is_listed.sum()
        logger.info("    Left out %d doubtful ones; min_stability=0 shows them", count)
    if by_subject:
        listed = list(compress(found, is_listed))
        return _tabulate_subjects(listed, judged.present[is_listed], maps, anatomy)
    table = _tabulate(found, rows, judged, maps, anatomy)
    if signed is not None:
        rises = [row.measure(signed).amplitudes.sum() > 0 for row in found]
        table["change"] = np.where(rises, "rise", "fall")
    table = table[is_listed]
    table = table.assign(source=pd.factorize(table["source"])[0])
    if len(maps.conditions) > 1:  # a test of these rows must know what they favour
        table.attrs["condition"] = condition
    text = (
        "Sources were tabulated as the peaks, in space and time, of the subjects' mean "
        f"magnitude in {_name_searched(maps, condition)}, after smoothing by "
        f"{1e3 * PEAK_SMOOTHING:g} mm. "
    )
    if is_tested:
        text += (
            f"The group was split into {N_PARTS} parts, {n_splits} times "
            f"(seed {seed}). A part counted for a peak if its solve had one within "
            f"{1e3 * REGION:g} mm, and if the other subjects' data confirmed it. Of "
            f"{len(found)} peaks, {len(table)} were listed: those for which at least "
            f"{min_stability:.0%} of the parts counted, and which at least "
            f"{min_subjects} subjects had. Their 95% radii combine the scatter between "
            "the parts with an allowance for errors of the head model."
        )
    else:
        text += f"The {len(table)} peaks were not tested by resampling."
    table.attrs["step"] = tuple(record_step(steps_of(result), "table", text))
    return table.reset_index(drop=True).rename_axis("peak")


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
    responses: list[Response],
    rows: Rows,
    judged: Reliability,
    maps: Maps,
    anatomy: Anatomy,
) -> "pd.DataFrame":
    import pandas as pd

    columns: dict[str, Any] = {
        "time": maps.times[[row.sample for row in responses]],
        **anatomy.mni_columns(rows.centres),
        "radius_mm": 1e3 * judged.radii,
        "amplitude": np.array([row.subjects.amplitudes.mean() for row in responses]),
        "n_subjects": judged.present.sum(axis=1),
        "tmin": rows.spans[:, 0],
        "tmax": rows.spans[:, 1],
    }
    if (names := anatomy.name_places(rows.centres)) is not None:
        columns["region"] = names
        columns["regions"] = anatomy.list_regions(rows.centres, judged.radii)
    if judged.stability is not None:
        columns["stability"] = judged.stability
    return pd.DataFrame(columns | {"source": rows.sources})


def _tabulate_subjects(
    responses: list[Response], present: np.ndarray, maps: Maps, anatomy: Anatomy
) -> "pd.DataFrame":
    import pandas as pd

    shape = len(responses), len(maps.data), len(maps.conditions)
    amplitudes, times, places = np.zeros(shape), np.zeros(shape), np.zeros((*shape, 3))
    for index in range(shape[2]):
        magnitudes = maps.magnitudes(index)
        for peak, response in enumerate(responses):
            found, cells = response.measure(magnitudes), np.s_[peak, :, index]
            amplitudes[cells], times[cells] = (
                found.amplitudes,
                maps.times[found.samples],
            )
            places[cells] = found.places
    names = range(shape[0]), maps.subjects, maps.conditions
    table = pd.MultiIndex.from_product(names, names=["peak", "subject", "condition"])
    table = table.to_frame(index=False)
    table["amplitude"], table["present"] = amplitudes.ravel(), present.repeat(shape[2])
    if (is_empty := np.broadcast_to(maps.nave == 0, shape).ravel()).any():
        table["amplitude"] = pd.arrays.FloatingArray(
            amplitudes.ravel(), is_empty.copy()
        )
    is_missing = ~(present[..., None] & (amplitudes > 0)).ravel()
    columns = {"time": times.ravel()} | anatomy.mni_columns(places.reshape(-1, 3))
    for name, values in columns.items():
        table[name] = pd.arrays.FloatingArray(values.copy(), is_missing.copy())
    return table
