"""Cluster permutation tests of a group's estimates, or of its waveforms."""

import os
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.utils import logger

from .._data.estimates import CURRENT, Stc, TimeAxis, make_stc, record_unit
from .._head.atlas import Anatomy
from .._inverse.refit import has_data
from .._operator.group_inverse import GroupInverse
from .._operator.models import indices_in_label
from .._operator.template import Template
from .._utils.arguments import check_length, check_number, check_resamples, check_seed
from .._utils.findings import keeps_warnings, make_step
from ._clusters import (
    Clusters,
    ClusterTest,
    Search,
    find_clusters,
    find_rows,
    find_stretches,
    tabulate_clusters,
)
from ._contrast import SMOOTHING, Contrast, read_contrast
from ._designs import Design, estimate_effect, relabel
from ._effects import design_for_waveforms, searched_values
from ._maps import crop
from ._reliability import MIN_SUBJECTS
from ._table import find_peaks
from ._waveforms import Waveforms

if TYPE_CHECKING:
    import pandas as pd


@keeps_warnings
@mne.verbose
def permutation_test(
    stcs: Any,
    inv: GroupInverse | None = None,
    groups: Any = None,
    *,
    covariate: Any = None,
    confounds: Any = None,
    conditions: Any = None,
    participants: "pd.DataFrame | str | os.PathLike | None" = None,
    label: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    smooth: float = SMOOTHING,
    p_threshold: float = 0.05,
    n_permutations: int = 1024,
    peaks: Any = None,
    subjects_dir: str | os.PathLike | None = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> ClusterTest:
    """Test for a difference between conditions or groups, or for a covariate.

    This is a two-sided cluster test over the template's vertices and time, or over each
    waveform's time. Given a result, it also tests the signed field as a whole over
    time, under the same permutations. That finds a change of sign, and what no compact
    source explains. It refuses designs that are not valid on joint estimates; see
    :doc:`/statistics`, and :doc:`/effects` for examples of designs.

    Parameters
    ----------
    stcs : list | GroupInverseResult | Waveforms
        Each subject's estimate, or its conditions, from one solve of all subjects; or
        the result of :func:`~mne_group_inverse.extract_waveforms`.
    inv : GroupInverse | None
        The operator. Waveforms need none.
    groups : list | dict | pandas.Series | pandas.DataFrame | str | None
        Each subject's group. They are compared in the order of their first members: in
        a table with names, of all its rows when sorted by those. A pandas Categorical
        gives its own order. With several columns, their interaction is tested.
    covariate : list | ndarray | dict | pandas.Series | pandas.DataFrame | str | None
        A number for each subject, such as its age. Several columns are tested together.
        If this and ``groups`` are None, the test is within subjects.
    confounds : list | ndarray | dict | pandas.Series | pandas.DataFrame | str | None
        Variables to adjust for: numbers, or labels such as sites. The test is then
        close to exact, but not exact.
    conditions : tuple | int | str | dict | list of dict | None
        One condition, by place or by name; two, for the first minus the second; more,
        for an F test of any difference; a dict of weights; or several such dicts, for
        an F test. A tag such as ``"left"`` stands for the mean of ``"visual/left"`` and
        ``"auditory/left"``. None takes the one or two that there are. One condition is
        tested against zero, which takes a result, waveforms, or signed estimates.
    participants : pandas.DataFrame | path-like | None
        A table, or the file participants.tsv (:doc:`/bids`). ``groups``, ``covariate``
        and ``confounds`` may then be names of its columns, or lists of names. Subjects
        are found by its ``participant_id``, its index or another column of their names.
        Only subjects that have no names are found by their order.
    label : mne.Label | list of mne.Label | None
        Where on the template to search. None is everywhere. The field has no place, so
        it is not tested then.
    tmin, tmax : float | None
        The times to test, in seconds. None is the start, or the end.
    smooth : float
        The standard deviation, in metres along the cortex, by which the estimates are
        smoothed, so that subjects' foci overlap. It can be 0.
    p_threshold : float
        The uncorrected level at which a vertex joins a cluster.
    n_permutations : int
        The number of permutations. If fewer exist, all are taken.
    peaks : pandas.DataFrame | False | None
        The table of :func:`find_peaks`, whose rows the clusters are assigned to. None
        makes the default one, if ``stcs`` is a result whose rows can be tested; False
        saves that time.
    subjects_dir : path-like | None
        Where the atlas is, as in :func:`find_peaks`.
    random_state : int | numpy.random.Generator | None
        The seed.
    n_jobs : int | None
        The number of cores.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    test : ClusterTest
        The clusters, with their p-values and a table of them.

    See Also
    --------
    find_peaks
    mne_group_inverse.viz.plot_clusters

    Examples
    --------
    >>> test = mgi.stats.permutation_test(stcs, inv, covariate=ages)
    >>> significant = test.table.query("p_value < 0.05")
    """
    smooth = check_length(smooth, "smooth", 0, 0.05)
    p_threshold = check_number(p_threshold, "p_threshold", 0, 0.5, above=True)
    n_permutations = check_resamples(n_permutations, "n_permutations")
    seed = check_seed(random_state)
    variables = conditions, groups, covariate, confounds
    if isinstance(stcs, Waveforms):
        if label is not None:
            raise ValueError("label does not apply to waveforms. Extract the label's.")
        design = design_for_waveforms(stcs, participants, *variables)
        search = Search(p_threshold, relabel(design, n_permutations, seed), n_jobs)
        test = _test_waveforms(stcs, design, search, tmin, tmax)
        steps, what = stcs._steps, "each source's waveform"
    else:
        if inv is None:
            raise TypeError("Estimates need their operator, inv.")
        contrast = read_contrast(
            stcs, inv, participants, variables, tmin, tmax, label is None, n_jobs
        )
        design, template = contrast.design, contrast.maps.group.template
        anatomy = Anatomy(template, subjects_dir)
        search = Search(p_threshold, relabel(design, n_permutations, seed), n_jobs)
        test = _test_maps(contrast, search, anatomy, label, smooth)
        steps, what = [], _describe(contrast, smooth, label)
        can_be_tested = has_data(stcs) and len(design.tested) >= MIN_SUBJECTS
        if peaks is None and can_be_tested and anatomy.has_mni and test.clusters:
            options = {"subjects_dir": subjects_dir, "n_jobs": n_jobs}
            peaks = find_peaks(stcs, inv, **options)
        test.table["peak"] = find_rows(test, peaks, anatomy)
    first, last = 1e3 * test.effect.times[[0, -1]]
    if last > first:
        what += f", from {first:z.0f} to {last:z.0f} ms"
    text = (
        f"We tested {design.description} by a two-sided cluster permutation test "
        f"[@MarisOostenveld2007] on {what}. Clusters formed at p < {p_threshold:g}, "
        "and their sums were compared with the largest in "
        f"{design.describe_relabelling(len(search.relabelled))}."
    )
    test._steps = [*steps, make_step("test", text)]
    logger.info("    %r", test)
    return test


def _describe(contrast: Contrast, smooth: float, label: Any) -> str:
    parts = []
    if contrast.is_valid:
        parts.append(f"the estimates, smoothed by {1e3 * smooth:g} mm")
        if label is not None:
            parts[0] += ", within a region"
        if contrast.is_mirrored:
            parts[0] += (
                ", less those of the mirrored conditions for their unequal trials"
            )
    if contrast.fields is not None:
        parts.append("the squared length of the effect on the signed field")
    return ", and jointly on ".join(parts)


def _test_maps(
    contrast: Contrast, search: Search, anatomy: Anatomy, label: Any, smooth: float
) -> ClusterTest:
    design, maps, fields = contrast.design, contrast.maps, contrast.fields
    logger.info("Testing %s, in %d subjects", design.description, len(maps.data))
    template = maps.group.template
    sites = _sites_in(label, template)
    values, rows = contrast.smooth(smooth, sites), template.sites[sites]
    statistic, effect = np.zeros((2, *values.shape[2:]))
    kinds, field_effect = {}, None
    if contrast.is_valid:
        adjacency = template.adjacency[sites][:, sites]
        found = find_clusters(values, adjacency, design, search)
        statistic, effect = found.statistic, _effect_of(design, values)
        kinds["map"] = found, effect
    if fields is not None:
        field_effect = fields.map_effect(design)
        kinds["field"] = (
            _spread(fields.test(design, search), field_effect),
            field_effect,
        )

    def to_stc(of_sites: np.ndarray, unit: str) -> Stc:
        data = np.zeros((template.n_vertices, len(of_sites)))
        data[rows] = of_sites.T
        return record_unit(make_stc(data, template, maps.axis), unit)

    table, cells, peaks, null = tabulate_clusters(kinds, design, maps.times)
    places = template.positions[sites[peaks]]
    if anatomy.has_mni:
        table = table.assign(**anatomy.mni_columns(places))
    if (names := anatomy.name_places(places)) is not None:
        table["region"] = names
    table.attrs["unit"] = maps.unit
    return ClusterTest(
        design=design.description,
        statistic=to_stc(statistic, "t" if design.n_effects == 1 else "F"),
        effect=to_stc(effect, maps.unit),
        clusters=[(samples, rows[places]) for samples, places in cells],
        p_values=table["p_value"].to_numpy(),
        null=null,
        table=table,
        field_effect=None if field_effect is None else to_stc(field_effect, CURRENT),
    )


def _spread(found: Clusters, effect: np.ndarray) -> Clusters:
    """Give each stretch of the field the sites that have half of its (time, site)."""
    cells = []
    for samples, _ in found.cells:
        sizes = effect[samples].sum(axis=0)
        sites = np.flatnonzero(sizes >= sizes.max() / 2)
        cells.append((samples.repeat(len(sites)), np.tile(sites, len(samples))))
    statistic = np.broadcast_to(found.statistic, effect.shape)
    return found._replace(statistic=statistic, cells=cells)


def _test_waveforms(
    waves: Waveforms,
    design: Design,
    search: Search,
    tmin: float | None,
    tmax: float | None,
) -> ClusterTest:
    logger.info("Testing %s, in %d subjects", design.description, len(waves.data))
    kept = crop(TimeAxis(waves.times[0], 1 / waves.sfreq, len(waves.times)), tmin, tmax)
    values, times = searched_values(waves, design)[:, :, kept], waves.times[kept]
    found, effect = find_stretches(values, design, search), _effect_of(design, values)
    kinds = {"map": (found, effect)}
    table, cells, peaks, null = tabulate_clusters(kinds, design, times)
    table = table.drop(columns="n_vertices")
    table["peak"] = [waves.sources[source] for source in peaks]
    statistic, effect = (
        mne.EvokedArray(array.T, waves.info, verbose=False).shift_time(times[0], False)
        for array in (found.statistic, effect)
    )
    p_values = table["p_value"].to_numpy()
    return ClusterTest(
        design.description, statistic, effect, cells, p_values, null, table
    )


def _effect_of(design: Design, values: np.ndarray) -> np.ndarray:
    flat = values.reshape(*values.shape[:2], -1)
    return estimate_effect(design, flat).reshape(values.shape[2:])


def _sites_in(label: Any, template: Template) -> np.ndarray:
    if label is None:
        return np.arange(len(template.sites))
    labels = label if isinstance(label, list | tuple) else [label]
    rows = [row for one in labels for row in indices_in_label(one, template, "label")]
    if not len(sites := np.flatnonzero(np.isin(template.sites, rows))):
        raise ValueError("label holds none of the operator's sources.")
    return sites
