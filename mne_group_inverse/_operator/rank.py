"""The rank of a noise covariance."""

import mne
import numpy as np

from .._utils import check_count, check_option
from .maxwell import maxwell_basis

Rank = str | dict[str, int] | None

# Whatever was once stored in single precision has eigenvalues about this large,
# relative to the largest, in place of zeros. MNE's default assumes double precision.
_ROUNDING = 2 * np.finfo(np.float32).eps
# A fall this steep at the rank that Maxwell filtering declares shows its subspace.
_CLIFF = 1e-2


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
