"""Building the operator from the objects or files of a study."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger

from .._dask import active_client
from .._utils.arguments import (
    check_number,
    load,
    open_container,
    per_subject,
    prefix_errors,
    read_info,
)
from .._utils.parallel import check_memory, count_cores, run_jobs
from .alignment import align, share_vertices, spaces_in_mri, spaces_of
from .fsaverage import is_medial_wall
from .group_inverse import GroupInverse
from .head import FSAVERAGES, TemplateHead, fitted_head_of
from .models import (
    Group,
    LeadField,
    SubjectModel,
    find_swap,
    indices_in_label,
    make_lead_field,
    make_subject_model,
)
from .sensor_setup import Rank, make_sensors
from .sensors import AD_HOC, Sensors, identify
from .shards import Shards, split_subjects
from .template import Template, template_of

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
        {"rank": rank}
        | given
        | {name: _with_full_paths(given[name]) for name in shared}
        for given in inputs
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
        # A link keeps the name that MNE wants.
        return Path(entry).expanduser().absolute()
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
        with fixed[0].prefix_errors():
            raise ValueError(
                "the forward has fixed orientations. Pass loose=0, or a forward with "
                "free orientations."
            )
    return resolved


# Reading and checking each subject's inputs.


@dataclass
class Batch:
    """One forward and the subjects that use it, by their index in the group."""

    lead: LeadField
    sensors: dict[int, Sensors]
    identities: dict[int, dict[str, str]]
    forward_identity: dict[str, str]
    spaces: list[dict]
    head: TemplateHead | None

    def prefix_errors(self) -> Any:
        """Attribute errors to the first of the subjects."""
        return prefix_errors(min(self.sensors), self.lead.sources.subject)


def identity(item: Any) -> Any:
    """Make a key that is equal for the same object or the same file."""
    return Path(item) if isinstance(item, str | os.PathLike) else id(item)


def read_batch(
    members: dict[int, dict[str, Any]],
    template_spaces: list[dict] | None,
    subjects_dir: Path | None,
    drops_gain: bool,
) -> Batch:
    """Read one forward, and the other inputs of the subjects that use it."""
    first = min(members)
    with prefix_errors(first, None):
        forward = load(
            members[first]["forwards"],
            mne.Forward,
            mne.read_forward_solution,
            "the forward",
        )
    subject = forward["src"][0].get("subject_his_id")
    sensors, identities, made = {}, {}, {}
    for index, given in members.items():
        key = (
            identity(given["infos"]),
            identity(given["noise_covs"]),
            id(given["rank"]),
        )
        if key not in made:
            with prefix_errors(index, subject):
                info = read_info(given["infos"])
                if (cov := given["noise_covs"]) is None:
                    cov = mne.make_ad_hoc_cov(info, verbose=False)
                    cov["method"] = AD_HOC
                cov = load(cov, mne.Covariance, mne.read_cov, "the covariance")
                made[key] = (
                    make_sensors(info, forward, cov, given["rank"]),
                    identify(info),
                )
        sensors[index], identities[index] = made[key]
    with prefix_errors(first, subject):
        names = sorted({name for used in sensors.values() for name in used.ch_names})
        lead = make_lead_field(forward, names)
        spaces = spaces_of(forward)
        if template_spaces is not None:
            rows, nearest = align(spaces, template_spaces, subjects_dir)
            lead.sources.template_indices, lead.sources.nearest_sources = rows, nearest
            spaces = []
    lead = lead.without_gain() if drops_gain else lead
    fitted = fitted_head_of(forward)
    head = fitted.head if fitted else None
    return Batch(lead, sensors, identities, identify(forward["info"]), spaces, head)


# Assembling the template that the subjects are tied to.

Label: TypeAlias = mne.Label | mne.BiHemiLabel


def read_template(
    src: mne.SourceSpaces, forwards: list[Any], subjects_dir: Path | None
) -> list[dict]:
    """Put the user's template in MRI coordinates; a forward's is in the head's."""
    if src[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        return spaces_in_mri(src, None)
    points = src[0]["rr"]
    for given in {identity(forward): forward for forward in forwards}.values():
        forward = load(given, mne.Forward, mne.read_forward_solution, "each forward")
        theirs = forward["src"][0]["rr"]
        if theirs.shape == points.shape and np.allclose(theirs, points, atol=1e-5):
            return spaces_of(forward, src)
    path = Path(subjects_dir or "", str(src[0].get("subject_his_id")), "surf/lh.white")
    if src[0]["type"] == "surf" and subjects_dir and path.is_file():
        white = mne.read_surface(path, verbose=False)[0] / 1e3
        if white.shape == points.shape:
            # The affine map that takes the surface to the source space.
            fitted = np.linalg.lstsq(np.c_[white, np.ones(len(white))], points)[0]
            matrix = np.vstack([fitted.T, [0, 0, 0, 1]])
            return spaces_in_mri(src, mne.Transform("mri", "head", matrix))
    if src[0]["type"] == "surf":  # a volume is refused later
        raise ValueError(
            "src is in head coordinates, and belongs to none of the forwards, so "
            "places on the template would be centimetres off. Pass the source space "
            "itself, or subjects_dir."
        )
    return spaces_in_mri(src, None)


def common_spaces(reference: list[dict] | None, batch: Batch) -> list[dict]:
    """Check that one more forward shares the others' vertices; return whose to use."""
    if reference is None:
        return batch.spaces
    if not share_vertices(batch.spaces, reference):
        with batch.prefix_errors():
            raise ValueError(
                "the forward's source space is not the one that the subjects before it "
                "use. Pass the template's source space as src, and subjects_dir; "
                "or src=False, for methods that need no template."
            )
    # Scaled copies differ in their distances; the choice must not depend on order.
    return min(reference, batch.spaces, key=lambda s: str(s[0].get("subject_his_id")))


def merge_vertices(reference: list[dict], batches: list[Batch]) -> list[dict]:
    """Make a template of every vertex that some forward has, and relate them to it."""
    unions = [
        np.unique(np.concatenate(vertices))
        for vertices in zip(
            *(batch.lead.sources.vertices for batch in batches), strict=True
        )
    ]
    offsets = np.cumsum([0, *map(len, unions)])
    for batch in batches:
        parts = zip(unions, batch.lead.sources.vertices, offsets, strict=False)
        batch.lead.sources.template_indices = np.concatenate(
            [
                np.searchsorted(union, vertices) + offset
                for union, vertices, offset in parts
            ]
        )
        batch.lead.sources.nearest_sources = np.full(offsets[-1], -1)
    return [
        space | {"vertno": union}
        for space, union in zip(reference, unions, strict=True)
    ]


def make_template(
    spaces: list[dict], batches: list[Batch], exclude: Label | Sequence[Label] | None
) -> Template:
    """Make the template, and drop the excluded sources from every lead field."""
    template = template_of(spaces)
    allowed = np.ones(template.n_vertices, bool)
    labels = exclude if isinstance(exclude, list | tuple) else [exclude]
    if len({batch.head for batch in batches}) == 1 and template.subject in FSAVERAGES:
        template.head = batches[0].head
    if template.head and labels:  # an empty list asks for every source
        allowed = ~is_medial_wall(template.positions)
    for label in () if exclude is None else labels:
        allowed[indices_in_label(label, template, "each item of exclude")] = False
    for batch in batches:
        batch.lead = batch.lead.keep(allowed[batch.lead.sources.template_indices])
        if not len(batch.lead.sources.indices):
            with batch.prefix_errors():
                raise ValueError("exclude leaves no source. Exclude fewer labels.")
    used = np.unique(np.concatenate([batch.lead.sources.spaces for batch in batches]))
    space_of_row = np.repeat(np.arange(len(spaces)), np.diff(template.offsets))
    template.sites = np.flatnonzero(allowed & np.isin(space_of_row, used))
    return template


# Making the subjects' models, here or on a cluster's workers.


@dataclass
class ModelPlan:
    """All that a model is made from. Subjects with one ``sensors`` share it."""

    index: int
    sensors: Sensors
    lead: LeadField
    loose: dict[str, float]
    depth: float

    def build(self) -> SubjectModel:
        """Whiten and weight the gain."""
        with prefix_errors(self.index, self.lead.sources.subject):
            return make_subject_model(self.sensors, self.lead, self.loose, self.depth)


def build_here(plans: list[ModelPlan], n_jobs: int) -> list[SubjectModel]:
    """Make each subject's model."""
    distinct = _distinct(plans)
    built = run_jobs(ModelPlan.build, [(plan,) for plan in distinct], n_jobs)
    return _share(plans, distinct, list(built))


def build_on_cluster(
    plans: list[ModelPlan], forwards: list[Any], client: Any
) -> tuple[list[SubjectModel], Shards]:
    """Make the models on the workers. Here, they and the plans have no gains."""
    members = split_subjects(len(plans), client)
    recipes = [
        partial(_build_shard, [plans[s] for s in shard], [forwards[s] for s in shard])
        for shard in members
    ]
    shards = Shards(client, members, list(recipes))
    return _share(plans, plans, shards.build()), shards


def _build_shard(plans: list[ModelPlan], forwards: list[Any]) -> list[SubjectModel]:
    check_memory(
        _count_bytes(plans),
        f"A worker's share of the operator, {len(plans)} subjects,",
        "Give the workers a higher memory_limit, or use more of them.",
    )
    leads = {}
    for plan, given in zip(plans, forwards, strict=True):
        if (empty := plan.lead) not in leads:
            forward = load(given, mne.Forward, mne.read_forward_solution, "the forward")
            whole = make_lead_field(forward, empty.ch_names)
            kept = whole.keep(np.isin(whole.sources.indices, empty.sources.indices))
            leads[empty] = replace(empty, gain=kept.gain)
    plans = [replace(plan, lead=leads[plan.lead]) for plan in plans]
    distinct = _distinct(plans)
    return _share(plans, distinct, [plan.build() for plan in distinct])


def _count_bytes(plans: list[ModelPlan]) -> int:
    """Count the gains and the lead fields, in single precision."""
    n_orient = 3 if any(plans[0].loose.values()) else 1
    gains = (len(p.sensors.ch_names) * len(p.lead.sources) for p in _distinct(plans))
    leads = (len(x.ch_names) * len(x.sources) for x in {plan.lead for plan in plans})
    return 4 * (n_orient * sum(gains) + 3 * sum(leads))


def _distinct(plans: list[ModelPlan]) -> list[ModelPlan]:
    first: dict[Sensors, ModelPlan] = {}
    for plan in plans:
        first.setdefault(plan.sensors, plan)
    return list(first.values())


def _share(
    plans: list[ModelPlan], distinct: list[ModelPlan], models: list[SubjectModel]
) -> list[SubjectModel]:
    """Give each plan its model, with its own parts: other processes return copies."""
    model_of = {
        plan.sensors: replace(model, sensors=plan.sensors, lead_field=plan.lead)
        for plan, model in zip(distinct, models, strict=True)
    }
    return [model_of[plan.sensors] for plan in plans]
