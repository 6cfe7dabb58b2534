"""Setting up a subject's sensors: its channels, their rank, and signs of trouble."""

from __future__ import annotations

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import orth

from .._utils.arguments import (
    MOST_SOURCES,
    check_count,
    check_limit,
    check_option,
    list_names,
)
from .._utils.findings import Finding
from .head import fitted_head_of
from .outside import outside_fields
from .sensors import (
    CSD_REFUSAL,
    Sensors,
    _check_finite,
    _compensation_grade,
    _projection_vectors,
    channel_indices,
    check_head_position,
    coil_kinds,
    match_channels,
    read_covariance,
    type_scale,
)

Rank = str | dict[str, int] | None

# Whatever was once stored in single precision has eigenvalues about this large,
# relative to the largest, in place of zeros. MNE's default assumes double precision.
_ROUNDING = 2 * np.finfo(np.float32).eps
# A fall this steep at the rank that Maxwell filtering declares shows its subspace.
_CLIFF = 1e-2


# Chosen far beyond what working sensors differ by: a dead channel's share of a typical
# variance, and the ratio between two types of their gain over their noise.
_DEAD, _TYPE_IMBALANCE = 1e-4, 1e3


def make_sensors(
    info: mne.Info, forward: mne.Forward, noise_cov: mne.Covariance, rank: Rank
) -> Sensors:
    """Select the MEG and EEG channels that are present and good in all three."""
    check_limit(
        forward["nsource"], MOST_SOURCES, "sources", "Use a coarser source space."
    )
    picks, findings = choose_channels(info, forward, noise_cov)
    if "csd" in info.get_channel_types() and not picks:
        raise ValueError(CSD_REFUSAL)
    if not picks:
        raise ValueError(
            "the info, the forward and the noise covariance have no good MEG or EEG "
            "channel in common. Check that they belong to the same recording."
        )
    matrix = read_covariance(noise_cov, list(picks), "the noise covariance")
    dead = find_dead(matrix, info.get_channel_types(list(picks.values())))
    if lost := np.array(list(picks))[dead].tolist():
        message = (
            f"some channels are flat in the noise covariance: {list_names(lost)}. Mark "
            "them bad; if they are references, give the EEG only one."
        )
        findings.append(Finding("flat_channels", message, "left out", tuple(lost)))
        picks = {name: pick for name, pick in picks.items() if name not in lost}
        matrix = matrix[np.ix_(~dead, ~dead)]
    names, indices = list(picks), list(picks.values())
    if bipolar := [
        name
        for name, pick in picks.items()
        if info["chs"][pick]["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR
    ]:
        raise ValueError(
            f"a forward does not model bipolar EEG channels: {list_names(bipolar)}. "
            "Drop them, or mark them bad."
        )
    types, grade = info.get_channel_types(indices), _compensation_grade(info, indices)
    rows = channel_indices(forward["info"].ch_names, names)
    if (forward_grade := _compensation_grade(forward["info"], rows)) != grade:
        raise ValueError(
            f"the info has compensation grade {grade}, and the forward "
            f"{forward_grade}. Compute the forward and the covariance from data at "
            "the grade that you analyse."
        )
    with np.errstate(invalid="ignore"):  # a sum is finite only if all its terms are
        sums = forward["sol"]["data"].sum(axis=1, keepdims=True)
    rows = channel_indices(forward["sol"]["row_names"], names)
    _check_finite(sums[rows], names, "the forward")
    sensors = Sensors(
        ch_names=names,
        ch_types=types,
        compensation_grade=grade,
        projections=_projection_vectors(info["projs"], names, types),
        noise_projections=_projection_vectors(noise_cov["projs"], names, types),
        noise_cov=matrix,
        rank={},
        coils=coil_kinds(info, indices),
        findings=findings,
        noise_origin=(str(noise_cov.get("method") or ""), int(noise_cov["nfree"])),
        outside=outside_fields(forward["info"], names),
    )
    sensors.rank, sensors.noise_cov = resolve_rank(
        rank, matrix, type_scale(matrix, types), sensors.projector, picks, info
    )
    sensors.findings += check_against_forward(info, forward, picks, matrix)
    if (eeg := np.flatnonzero(np.array(types) == "eeg")).size:
        electrodes = [indices[k] for k in eeg]
        check_references(info, electrodes, matrix[np.ix_(eeg, eeg)])
    return sensors


def choose_channels(
    info: mne.Info, forward: mne.Forward, noise_cov: mne.Covariance
) -> tuple[dict[str, int], list[Finding]]:
    """Select the MEG and EEG channels that are present and good in all three.

    Returns
    -------
    picks : dict
        The index in the info of each, by the forward's name for it, sorted by that.
    findings : list of Finding
        What was left out. They are warnings unless it seems to be on purpose.
    """
    good = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude="bads")
    type_of = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    names, rows = [info.ch_names[pick] for pick in good], forward["sol"]["row_names"]
    in_forward = match_channels(names, rows)
    in_cov = match_channels(names, noise_cov.ch_names)
    forward_bads, cov_bads = set(forward["info"]["bads"]), set(noise_cov["bads"])
    modelled = set(forward["info"].get_channel_types())
    picks: dict[str, int] = {}
    dropped: dict[tuple[bool, str], list[str]] = {}
    for name, pick in zip(names, good, strict=True):
        if name not in in_forward:
            is_meant = type_of[name] not in modelled
            cause = (
                is_meant,
                f"the forward has no {'such type' if is_meant else 'such name'}",
            )
        elif name not in in_cov:
            cause = False, "the noise covariance has no such name"
        elif rows[in_forward[name]] in forward_bads:
            cause = True, "the forward marks them bad"
        elif noise_cov.ch_names[in_cov[name]] in cov_bads:
            cause = True, "the noise covariance marks them bad"
        else:
            picks[rows[in_forward[name]]] = int(pick)
            continue
        dropped.setdefault(cause, []).append(name)
    findings = []
    for (is_meant, reason), lost in dropped.items():
        text = f"{len(lost)} channels ({list_names(lost)}) are left out: {reason}."
        if not is_meant:
            text += " Check their names, or mark them bad."
        findings.append(
            Finding("missing_channels", text, "left out", tuple(lost), not is_meant)
        )
    return dict(sorted(picks.items())), findings


def find_dead(noise_cov: np.ndarray, types: list[str]) -> np.ndarray:
    """Mark the channels with next to no noise, which whitening would trust most.

    One such electrode is the reference.
    """
    variances, dead = np.abs(np.diag(noise_cov)), np.zeros(len(types), bool)
    for ch_type in set(types):
        picks = np.array(types) == ch_type
        flat = variances[picks] < _DEAD * np.median(variances[picks])
        dead[picks] = flat & (ch_type != "eeg" or flat.sum() > 1)
    return dead


def check_against_forward(
    info: mne.Info, forward: mne.Forward, picks: dict[str, int], noise_cov: np.ndarray
) -> list[Finding]:
    """List how the sensors, and the units of their noise, differ from the forward's."""
    names, modelled, findings = list(picks), forward["info"], []
    if fitted := fitted_head_of(forward):  # they were warned of when it was made
        findings += [Finding(*doubt, is_warning=False) for doubt in fitted.doubts]
    types = np.array(info.get_channel_types(list(picks.values())))
    is_meg = types != "eeg"
    coils = coil_kinds(modelled, channel_indices(modelled.ch_names, names))
    if (other := is_meg & (coils != coil_kinds(info, list(picks.values())))).any():
        raise ValueError(
            f"the forward has other coils for {list_names(np.array(names)[other])}. "
            "Compute it again from this info."
        )
    poses = info["dev_head_t"], modelled["dev_head_t"]
    if is_meg.any() and None not in poses:
        findings += check_head_position(*(pose["trans"] for pose in poses))
    if len(set(types)) > 1:
        rows = channel_indices(forward["sol"]["row_names"], names)
        gains = np.linalg.norm(forward["sol"]["data"][:, ::7], axis=1)[rows]
        ratios = {
            ch_type: np.median(gains[types == ch_type])
            / np.sqrt(np.median(np.diag(noise_cov)[types == ch_type]))
            for ch_type in sorted(set(types))
        }
        weak, strong = min(ratios, key=ratios.__getitem__), max(ratios.values())
        if strong > _TYPE_IMBALANCE * ratios[weak] > 0:
            message = (
                f"beside the forward, the noise of the {weak} channels is "
                f"{strong / ratios[weak]:.0e} times that of the others. Check that all "
                "are in SI units: V, T and T/m."
            )
            findings.append(Finding("channel_units", message))
    return findings


def check_references(info: mne.Info, picks: list[int], noise_cov: np.ndarray) -> None:
    """Refuse electrodes that, with this covariance, show more than one reference."""
    places = np.nan_to_num([info["chs"][pick]["loc"][3:6] for pick in picks])
    count = len(np.unique(places[places.any(axis=1)].round(3), axis=0))
    # Referring a set of electrodes to its own mean makes its sum vanish.
    powers, axes = np.linalg.eigh(noise_cov)
    null = axes[:, powers < 1e-6 * np.median(powers)]
    if (null @ null.T).min(initial=0) > -1e-3:
        count = max(count, null.shape[1])
    if count > 1:
        raise ValueError(
            f"the EEG channels seem to have {count} different references, which no "
            "forward models. Give them all one reference."
        )


def resolve_rank(
    rank: Rank,
    noise_cov: np.ndarray,
    scale: np.ndarray,
    projector: np.ndarray,
    channels: dict[str, int],
    info: mne.Info,
) -> tuple[dict[str, int], np.ndarray]:
    """Check a covariance, and find how many dimensions of "meg" and "eeg" to keep.

    ``channels`` has each one's index in the info, and ``scale`` its type's noise. The
    covariance is returned too, cut down to what Maxwell filtering left if it does not
    show that by itself.
    """
    indices = list(channels.values())
    names, types = [info.ch_names[k] for k in indices], info.get_channel_types(indices)
    kinds = np.where(np.array(types) == "eeg", "eeg", "meg")
    if isinstance(rank, dict):
        for key in rank:
            check_option(key, ("meg", "mag", "grad", "eeg"), "each key of rank")
    else:
        check_option(rank, (None, "info", "full"), "rank, unless it is a dict,")
    _check_covariance(noise_cov / np.outer(scale, scale))
    projected = projector @ noise_cov @ projector.T / np.outer(scale, scale)
    ranks = {}
    for kind in np.unique(kinds).tolist():
        picks = np.flatnonzero(kinds == kind)
        spectrum = np.linalg.eigvalsh(projected[np.ix_(picks, picks)])[::-1]
        found = _count_real(spectrum)
        if not found:
            raise ValueError(
                f"projections leave nothing of the {kind.upper()} channels. Remove "
                "some projectors, or mark those channels bad."
            )
        unprojected = round(projector[picks, picks].sum())
        given = _given_rank(rank, kind, [types[pick] for pick in picks])
        declared = unprojected
        if rank == "info" or info.get("proc_history"):
            declared = min(_info_rank(info, [names[pick] for pick in picks]), declared)
        is_filled_in = 0 < declared < found
        if rank == "full":
            given = unprojected
        elif rank == "info":
            given = declared
        elif given is None:
            given = declared if is_filled_in and kind == "meg" else found
        if (
            is_filled_in
            and given <= declared
            and kind == "meg"
            and spectrum[declared] > _CLIFF * spectrum[declared - 1]
        ):
            basis = maxwell_basis(info, [names[pick] for pick in picks], scale[picks])
            if basis is not None:
                restriction = np.eye(len(scale))
                restriction[np.ix_(picks, picks)] = basis @ basis.T
                restriction *= scale[:, None] / scale
                noise_cov = restriction @ noise_cov @ restriction.T
        if given > found:
            raise ValueError(
                f"rank asks for {given} {kind.upper()} dimensions, but the noise "
                f"covariance has {found}. Pass a lower rank, or rank=None."
            )
        ranks[kind] = given
    return ranks, noise_cov


def _count_real(spectrum: np.ndarray) -> int:
    """Count the eigenvalues, largest first, that are not rounding errors."""
    # A few interference components may dwarf the rest, so compare with the bulk too.
    small = min(_ROUNDING * spectrum[0], 1e-3 * spectrum[len(spectrum) // 8])
    return int(
        (spectrum > max(small, -10 * spectrum[-1], 1e-12 * spectrum[0], 1e-20)).sum()
    )


def _check_covariance(scaled: np.ndarray) -> None:
    spectrum = np.linalg.eigvalsh(scaled)
    tolerance = 50 * _ROUNDING * spectrum[-1]
    if spectrum[0] < -tolerance or np.abs(scaled - scaled.T).max() > tolerance:
        raise ValueError(
            "the noise covariance is not symmetric and positive semi-definite. "
            "Compute it again with mne.compute_covariance."
        )


def _given_rank(rank: Rank, kind: str, types: list[str]) -> int | None:
    if not isinstance(rank, dict):
        return None
    keys = {kind} if kind in rank else set(types)
    if keys.isdisjoint(rank):
        return None
    if not keys <= rank.keys():
        raise ValueError(
            'rank names only one of "mag" and "grad". Give both, or their total as '
            '"meg".'
        )
    return sum(check_count(rank[key], f"rank[{key!r}]") for key in keys)


def _info_rank(info: mne.Info, names: list[str]) -> int:
    picked = mne.pick_info(info, mne.pick_channels(info.ch_names, names), verbose=False)
    identity = mne.Covariance(np.eye(len(names)), names, [], [], nfree=1)
    ranks = mne.compute_rank(identity, rank="info", info=picked, verbose=False)
    return int(sum(ranks.values()))


# The subspace that Maxwell filtering leaves the data in.


def maxwell_basis(
    info: mne.Info, names: list[str], scale: np.ndarray
) -> np.ndarray | None:
    """Get an orthonormal (channel, component) for MEG divided by each channel's scale.

    It is None unless the info records a filtering, with all that is needed to redo it.
    """
    records = [step.get("max_info", {}) for step in info.get("proc_history", [])]
    sss: dict = next((r["sss_info"] for r in records if r.get("sss_info")), {})
    if not {"origin", "in_order", "components", "frame"} <= sss.keys():
        return None
    in_head = sss["frame"] == FIFF.FIFFV_COORD_HEAD
    if in_head and info["dev_head_t"] is None:
        return None
    # MNE refuses an info that has been filtered, so it gets only the sensors.
    picks = channel_indices(info.ch_names, names)
    sensors = mne.create_info(names, 1.0, info.get_channel_types(picks))
    sensors["dev_head_t"] = info["dev_head_t"]
    for channel, pick in zip(sensors["chs"], picks, strict=True):
        channel.update({key: info["chs"][pick][key] for key in ("loc", "coil_type")})
    fields, *_, n_inner = mne.preprocessing.compute_maxwell_basis(
        sensors,
        np.array(sss["origin"], float),
        int(sss["in_order"]),
        0,
        coord_frame="head" if in_head else "meg",
        regularize=None,
        bad_condition="ignore",
        verbose="error",
    )
    kept = fields[:, :n_inner][:, np.flatnonzero(sss["components"][:n_inner])]
    kept = kept / scale[:, None]
    return orth(kept / np.linalg.norm(kept, axis=0))
