"""Building the operator from the objects or files of a study."""

import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

import mne
from mne.utils import logger

from .._cluster import active_client
from .._containers import load, open_container, per_subject
from .._parallel import count_cores, run_jobs
from .._resources import check_memory
from .._utils import check_number
from .assembly import Label, common_spaces, make_template, merge_vertices, read_template
from .building import ModelPlan, build_here, build_on_cluster
from .group import Group, find_swap
from .group_inverse import GroupInverse
from .rank import Rank
from .reading import Batch, identity, read_batch

PathLike = str | os.PathLike


@mne.verbose
def make_group_inverse(
    infos: mne.Info | PathLike | Iterable[Any],
    forwards: mne.Forward | PathLike | Iterable[Any],
    noise_covs: mne.Covariance | PathLike | Iterable[Any] | None,
    src: mne.SourceSpaces | PathLike | Literal[False] | None = None,
    *,
    loose: float | str | dict[str, float] = "auto",
    depth: float | None = 0.8,
    rank: Rank | Sequence[Rank] = None,
    exclude: Label | Sequence[Label] | None = None,
    subjects_dir: PathLike | None = None,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> GroupInverse:
    """Assemble an inverse operator for a group of subjects.

    ``infos``, ``forwards``, ``noise_covs`` and ``rank`` are each either a list or
    a dict with one item per subject, or a single item that all subjects share. Dicts
    are matched by their keys, which the operator keeps.

    Parameters
    ----------
    infos : list of (mne.Info | path-like) | mne.Info | path-like
        The measurement info of the data to be localised, or the data themselves, with
        any number of conditions. Each subject uses the MEG and EEG channels that are
        present and good in its info, forward and covariance, however their names are
        spelled. EEG may have any common reference.
    forwards : list of (mne.Forward | path-like) | mne.Forward | path-like
        The forward solutions. Files are read one at a time.
    noise_covs : list of (mne.Covariance | path-like) | mne.Covariance | None
        The noise covariances, of single trials. None is :func:`mne.make_ad_hoc_cov`.
        Where the data contradict them, they are corrected; see :doc:`/mishaps`.
    src : mne.SourceSpaces | path-like | None | False
        The template's source space. It is not needed when all forwards are on one
        subject's source space, or on scaled copies of it. False leaves the subjects
        unrelated, which suffices for single-subject methods other than ``"coh"`` and
        ``"cmem"``, and for ``"roi_lasso"`` with each subject's own labels.
    loose : float | "auto" | dict
        The variance of currents parallel to the cortex, relative to normal ones: 0
        fixes the orientations and 1 frees them. ``"auto"`` is 0.2 for surfaces, 1 for
        other source spaces, and 0 if a forward is already fixed. A dict has a value
        for each of ``"surface"``, ``"volume"`` and ``"discrete"`` that is present.
    depth : float | None
        The exponent of the depth weighting, from 0 (or None) to 1. ``"champagne"``
        and ``"dipoles"`` do without it; for sparse methods, see :doc:`/wasserstein`.
    rank : None | "info" | "full" | dict | list
        The rank of the noise covariance, as in :func:`mne.compute_rank`. None
        estimates it, allowing for data that were stored in single precision.
    exclude : mne.Label | list of mne.Label | None
        Labels on the template that hold no sources. With the forwards of
        :func:`make_template_forward`, the medial wall holds none either, unless this is
        an empty list.
    subjects_dir : path-like | None
        FreeSurfer's subjects directory, by default MNE's ``SUBJECTS_DIR`` setting.
        It relates subjects' own source spaces to the template.
    n_jobs : int | None
        The number of subjects to prepare at once, as in :class:`joblib.Parallel`. None
        is one per core, unless :class:`joblib.parallel_config` says otherwise. If that
        names a Dask cluster, the gains stay on its workers; see :doc:`/hardware`.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    inv : GroupInverse
        The operator, for use with any method.

    See Also
    --------
    apply_group_inverse
    read_group_inverse
    mne.minimum_norm.make_inverse_operator

    Examples
    --------
    >>> inv = mgi.make_group_inverse(infos, forwards, noise_covs, src)
    >>> inv.subjects
    ['sub-01', 'sub-02', 'sub-03']
    """
    shared: dict[str, Any] = {
        "infos": infos,
        "forwards": forwards,
        "noise_covs": noise_covs,
    }
    is_one_rank = isinstance(rank, dict) and not any(
        isinstance(v, dict | str | None) for v in rank.values()
    )
    keys, inputs = per_subject(
        None, **shared, **({} if is_one_rank else {"rank": rank})
    )
    inputs = [
        {"rank": rank} | own | {name: _with_full_paths(own[name]) for name in shared}
        for own in inputs
    ]
    n_jobs = count_cores(n_jobs)
    depth = check_number(0 if depth is None else depth, "depth", 0, 1)
    directory = _with_full_paths(mne.utils.get_subjects_dir(subjects_dir))
    template_spaces = None
    if src is False and exclude is not None:
        raise ValueError("exclude needs a template, so src cannot be False.")
    if src is not None and src is not False:
        src = load(src, mne.SourceSpaces, mne.read_source_spaces, "src")
        template_spaces = read_template(
            src, [given["forwards"] for given in inputs], directory
        )
    # Subjects that share a forward are prepared together, so that it is held once.
    sharers: dict[Any, dict[int, dict[str, Any]]] = {}
    for index, given in enumerate(inputs):
        sharers.setdefault(identity(given["forwards"]), {})[index] = given
    batches: list[Batch] = []
    reference = None
    client = active_client()
    options = template_spaces, directory, client is not None
    jobs = [(members, *options) for members in sharers.values()]
    with closing(run_jobs(read_batch, jobs, n_jobs)) as results:
        for batch in results:
            if not batches and client is None:
                _check_size(batch, len(sharers), len(inputs))
            if src is None:
                reference = common_spaces(reference, batch)
            batch.spaces = []
            batches.append(batch)
    orientations = _resolve_loose(loose, batches)
    if reference is not None:
        template_spaces = merge_vertices(reference, batches)
    template = None
    if template_spaces is not None:
        template = make_template(template_spaces, batches, exclude)

    owner = {index: batch for batch in batches for index in batch.sensors}
    plans = [
        ModelPlan(
            index, owner[index].sensors[index], owner[index].lead, orientations, depth
        )
        for index in range(len(inputs))
    ]
    if client is None:
        models, shards = build_here(plans, n_jobs), None
    else:
        given_forwards = [given["forwards"] for given in inputs]
        models, shards = build_on_cluster(plans, given_forwards, client)
    identities = [owner[index].identities[index] for index in range(len(inputs))]
    names = None if keys is None else list(map(str, keys))
    group = Group(models, template, identities, orientations, depth, names)
    inv = GroupInverse(group, shards)
    positions = [owner[index].forward_identity for index in range(len(inputs))]
    if swap := find_swap(identities, positions):
        raise ValueError(
            f"{group.label(swap[0])}: the info's head position "
            f"is the one that forward {swap[1]} was computed for. Check that infos and "
            "forwards are in the same order."
        )
    group.report(group.findings)
    logger.info("Made %r", inv)
    return inv


def _with_full_paths(entry: Any) -> Any:
    """Complete paths now, since a worker, or a later time, may have another folder."""
    if isinstance(entry, str | os.PathLike):
        return (
            Path(entry).expanduser().absolute()
        )  # a link keeps the name that MNE wants
    opened = open_container(entry)
    return entry if opened is None else list(map(_with_full_paths, opened[1]))


def _check_size(batch: Batch, n_forwards: int, n_subjects: int) -> None:
    gain = batch.lead.gain
    n_models = (
        n_subjects * len(set(map(id, batch.sensors.values()))) / len(batch.sensors)
    )
    check_memory(
        n_forwards * gain.nbytes + n_models * 4 * gain.shape[0] * gain.shape[1],
        f"An operator for {n_subjects} subjects with {gain.shape[1]} sources each",
        "Use a coarser source space, or fewer channels or subjects.",
    )


def _resolve_loose(
    loose: float | str | dict[str, float], batches: list[Batch]
) -> dict[str, float]:
    kinds = sorted({kind for batch in batches for kind in batch.lead.sources.kinds})
    fixed = [batch for batch in batches if batch.lead.is_fixed]
    if isinstance(loose, str) and loose == "auto":
        loose = 0.0 if fixed else 0.2 if kinds == ["surface"] else 1.0
    given = loose if isinstance(loose, dict) else dict.fromkeys(kinds, loose)
    if sorted(given) != kinds:
        raise ValueError(f"loose must have the keys {kinds}, got {sorted(given)}.")
    resolved = {kind: check_number(given[kind], "loose", 0, 1) for kind in kinds}
    if resolved.get("volume", 1) != 1:
        raise ValueError(
            "Volume sources have no normal, so their loose must be 1. For a mixed "
            "source space, pass a dict such as dict(surface=0.2, volume=1)."
        )
    if fixed and any(resolved.values()):
        with fixed[0].blame():
            raise ValueError(
                "the forward has fixed orientations. Pass loose=0, or a forward with "
                "free orientations."
            )
    return resolved
