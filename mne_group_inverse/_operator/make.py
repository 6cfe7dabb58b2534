"""Building the operator from the objects or files of a study."""

import logging
import os
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
from joblib import Parallel, delayed
from mne.utils import logger

from .._solvers.wasserstein import DEFAULT_SPREAD, REACH
from .._utils import check_memory, check_number, check_type, warn
from .alignment import align, share_vertices, spaces_in_mri
from .group_inverse import GroupInverse, blame, find_swap, name_subject
from .lead_field import LeadField, make_lead_field
from .rank import Rank
from .sensors import Sensors, identify, make_sensors
from .subject import make_subject_model
from .template import Template, label_rows, make_space

PathLike = str | os.PathLike
Label: TypeAlias = mne.Label | mne.BiHemiLabel


@mne.verbose
def make_group_inverse(
    infos: mne.Info | PathLike | Sequence[mne.Info | PathLike],
    forwards: mne.Forward | PathLike | Sequence[mne.Forward | PathLike],
    noise_covs: mne.Covariance | PathLike | Sequence[mne.Covariance | PathLike],
    src: mne.SourceSpaces | PathLike | None = None,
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

    ``infos``, ``forwards``, ``noise_covs`` and ``rank`` are each either a list with
    one item per subject, or a single item that all subjects share.

    Parameters
    ----------
    infos : list of (mne.Info | path-like) | mne.Info | path-like
        The measurement info of the data to be localised. Each subject uses the MEG
        and EEG channels that are present and good in its info, forward and covariance.
        EEG may have any common reference.
    forwards : list of (mne.Forward | path-like) | mne.Forward | path-like
        The forward solutions. Files are read one at a time.
    noise_covs : list of (mne.Covariance | path-like) | mne.Covariance | path-like
        The noise covariances, of single trials.
    src : mne.SourceSpaces | path-like | None
        The template's source space. It is not needed when all forwards are on one
        subject's source space, or on scaled copies of it.
    loose : float | "auto" | dict
        The variance of currents parallel to the cortex, relative to normal ones: 0
        fixes the orientations and 1 frees them. ``"auto"`` is 0.2 for surfaces, 1 for
        other source spaces, and 0 if a forward is already fixed. A dict has a value
        for each of ``"surface"``, ``"volume"`` and ``"discrete"`` that is present.
    depth : float | None
        The exponent of the depth weighting, from 0 (or None) to 1.
    rank : None | "info" | "full" | dict | list
        The rank of the noise covariance, as in :func:`mne.compute_rank`. None
        estimates it, allowing for data that were stored in single precision.
    exclude : mne.Label | list of mne.Label | None
        Labels on the template that hold no sources, such as the medial wall.
    subjects_dir : path-like | None
        FreeSurfer's subjects directory, by default MNE's ``SUBJECTS_DIR`` setting.
        It relates subjects' own source spaces to the template.
    n_jobs : int | None
        The number of subjects to prepare at once, as in :class:`joblib.Parallel`.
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
    """
    inputs = _per_subject(
        infos=infos, forwards=forwards, noise_covs=noise_covs, rank=rank
    )
    depth = check_number(0 if depth is None else depth, "depth", 0, 1)
    directory = mne.utils.get_subjects_dir(subjects_dir)
    template_spaces = None
    if src is not None:
        src = _load(src, mne.SourceSpaces, mne.read_source_spaces, "src")
        template_spaces = spaces_in_mri(src, None)
    # Subjects that share a forward are prepared together, so that it is held once.
    sharers: dict[Any, dict[int, dict[str, Any]]] = {}
    for index, own in enumerate(inputs):
        sharers.setdefault(_identity(own["forwards"]), {})[index] = own
    batches: list[_Batch] = []
    reference = None
    jobs = [(members, template_spaces, directory) for members in sharers.values()]
    with closing(_map(_read_batch, jobs, n_jobs)) as results:
        for batch in results:
            if not batches:
                _check_size(batch, len(sharers), len(inputs))
            if template_spaces is None:
                reference = _common_spaces(reference, batch)
            batch.spaces = []
            batches.append(batch)
    orientations = _resolve_loose(loose, batches)
    if reference is not None:
        template_spaces = _merge_vertices(reference, batches)
    assert template_spaces is not None
    template = _make_template(template_spaces, batches, exclude)

    # Subjects that share their sensors as well share the whole model.
    owner = {index: batch for batch in batches for index in batch.sensors}
    first = {id(owner[i].sensors[i]): i for i in sorted(owner, reverse=True)}
    built = _map(
        _build_model,
        [
            (i, owner[i].sensors[i], owner[i].lead, orientations, depth)
            for i in first.values()
        ],
        n_jobs,
    )
    model_of = dict(zip(first, built, strict=True))
    models = []
    for index in range(len(inputs)):
        models.append(model_of[id(owner[index].sensors[index])])
        models[-1].lead_field = owner[index].lead  # a worker process returns a copy
    identities = [owner[index].identities[index] for index in range(len(inputs))]
    inv = GroupInverse(models, template, identities, orientations, depth)
    positions = [owner[index].forward_identity for index in range(len(inputs))]
    if swap := find_swap(identities, positions):
        warn(
            f"{name_subject(swap[0], inv.subjects[swap[0]])}: the info's head position "
            f"is the one that forward {swap[1]} was computed for. Check that infos and "
            "forwards are in the same order."
        )
    template.neighborhoods(REACH * DEFAULT_SPREAD)
    logger.info("Made %r", inv)
    return inv


@dataclass
class _Batch:
    """One forward and the subjects that use it, by their index in the group."""

    lead: LeadField
    sensors: dict[int, Sensors]
    identities: dict[int, dict[str, str]]
    forward_identity: dict[str, str]
    spaces: list[dict]

    def blame(self) -> Any:
        return blame(min(self.sensors), self.lead.subject)


def _map(
    function: Callable[..., Any], jobs: list[tuple], n_jobs: int | None
) -> Generator[Any, None, None]:
    # MNE's log level is global, and threads that set and restore it would leave it wrong.
    with mne.use_log_level(max(logger.level, logging.WARNING)):
        parallel = Parallel(n_jobs, return_as="generator", prefer="threads")
        yield from parallel(delayed(function)(*job) for job in jobs)


def _per_subject(**arguments: Any) -> list[dict[str, Any]]:
    lists = {
        name: value
        for name, value in arguments.items()
        if isinstance(value, list | tuple)
    }
    lengths = {name: len(value) for name, value in lists.items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        counts = ", ".join(f"{length} in {name}" for name, length in lengths.items())
        raise ValueError(
            f"The lists must have the same length, at least 1, but there are {counts}. "
            "Give one item per subject, or a single item, not in a list, for all."
        )
    return [
        arguments | {name: value[index] for name, value in lists.items()}
        for index in range(max(lengths.values(), default=1))
    ]


def _identity(item: Any) -> Any:
    return Path(item) if isinstance(item, str | os.PathLike) else id(item)


def _load(item: Any, kind: type, read: Callable[..., Any], name: str) -> Any:
    if isinstance(item, str | os.PathLike):
        return read(item, verbose=False)
    check_type(item, kind, name, f"an mne.{kind.__name__} or a path to one")
    return item


def _read_batch(
    members: dict[int, dict[str, Any]],
    template_spaces: list[dict] | None,
    subjects_dir: Path | None,
) -> _Batch:
    first = min(members)
    with blame(first, None):
        forward = _load(
            members[first]["forwards"],
            mne.Forward,
            mne.read_forward_solution,
            "the forward",
        )
    subject = forward["src"][0].get("subject_his_id")
    sensors, identities, made = {}, {}, {}
    for index, own in members.items():
        key = (_identity(own["infos"]), _identity(own["noise_covs"]), id(own["rank"]))
        if key not in made:
            with blame(index, subject):
                info = _load(own["infos"], mne.Info, mne.io.read_info, "the info")
                cov = _load(
                    own["noise_covs"], mne.Covariance, mne.read_cov, "the covariance"
                )
                made[key] = (
                    make_sensors(info, forward, cov, own["rank"]),
                    identify(info),
                )
        sensors[index], identities[index] = made[key]
    with blame(first, subject):
        names = sorted({name for own in sensors.values() for name in own.ch_names})
        lead = make_lead_field(forward, names)
        spaces = spaces_in_mri(forward["src"], forward["mri_head_t"])
        if template_spaces is not None:
            lead.anchors, lead.donors = align(spaces, template_spaces, subjects_dir)
            spaces = []
    return _Batch(lead, sensors, identities, identify(forward["info"]), spaces)


def _check_size(batch: _Batch, n_forwards: int, n_subjects: int) -> None:
    gain = batch.lead.gain
    n_models = (
        n_subjects * len(set(map(id, batch.sensors.values()))) / len(batch.sensors)
    )
    check_memory(
        n_forwards * gain.nbytes + n_models * 4 * gain.shape[0] * gain.shape[1],
        f"An operator for {n_subjects} subjects with {gain.shape[1]} sources each",
        "Use a coarser source space, or fewer channels or subjects.",
    )


def _common_spaces(reference: list[dict] | None, batch: _Batch) -> list[dict]:
    if reference is None:
        return batch.spaces
    if not share_vertices(batch.spaces, reference):
        with batch.blame():
            raise ValueError(
                "the forward's source space is not the one that the subjects before it "
                "use. Pass the template's source space as src, and subjects_dir."
            )
    # Scaled copies differ in their distances; the choice must not depend on order.
    return min(reference, batch.spaces, key=lambda s: str(s[0].get("subject_his_id")))


def _merge_vertices(reference: list[dict], batches: list[_Batch]) -> list[dict]:
    """Make a template of every vertex that some forward has, and relate them to it."""
    unions = [
        np.unique(np.concatenate(vertices))
        for vertices in zip(*(batch.lead.vertices for batch in batches), strict=True)
    ]
    offsets = np.cumsum([0, *map(len, unions)])
    for batch in batches:
        parts = zip(unions, batch.lead.vertices, offsets, strict=False)
        batch.lead.anchors = np.concatenate(
            [np.searchsorted(union, own) + offset for union, own, offset in parts]
        )
        batch.lead.donors = np.full(offsets[-1], -1)
    return [
        space | {"vertno": union}
        for space, union in zip(reference, unions, strict=True)
    ]


def _make_template(
    spaces: list[dict], batches: list[_Batch], exclude: Label | Sequence[Label] | None
) -> Template:
    template = Template(
        subject=spaces[0].get("subject_his_id"),
        spaces=[make_space(space, space["vertno"]) for space in spaces],
        sites=np.empty(0, int),
    )
    allowed = np.ones(template.offsets[-1], bool)
    if exclude is not None:
        for label in exclude if isinstance(exclude, list | tuple) else [exclude]:
            allowed[label_rows(template, label, "each item of exclude")] = False
    for batch in batches:
        batch.lead = batch.lead.keep(allowed[batch.lead.anchors])
        if not len(batch.lead.rows):
            with batch.blame():
                raise ValueError("exclude leaves no source. Exclude fewer labels.")
    used = np.unique(np.concatenate([batch.lead.spaces for batch in batches]))
    space_of_row = np.repeat(np.arange(len(spaces)), np.diff(template.offsets))
    template.sites = np.flatnonzero(allowed & np.isin(space_of_row, used))
    return template


def _resolve_loose(
    loose: float | str | dict[str, float], batches: list[_Batch]
) -> dict[str, float]:
    kinds = sorted({kind for batch in batches for kind in batch.lead.kinds})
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


def _build_model(
    index: int, sensors: Sensors, lead: LeadField, loose: dict[str, float], depth: float
) -> Any:
    with blame(index, lead.subject):
        return make_subject_model(sensors, lead, loose, depth)
