"""Signs of trouble in one subject's sensors, covariance and forward."""

import mne
import numpy as np
from mne.transforms import apply_trans

from .._findings import Finding
from .._head import fitted_head_of
from .._utils import list_names
from .channels import channel_indices

# A head that has moved further, in metres, needs another forward: this is about the
# error of a careful coregistration.
_HEAD_TOLERANCE = 0.005
# Chosen: beyond this it is not the recording's mean position, but another recording's.
_OTHER_POSITION = 0.025
# Six points about as far from the head's centre as the cortex is.
_CORTEX = np.array([0, 0.01, 0.045]) + 0.06 * np.vstack([np.eye(3), -np.eye(3)])
# Chosen far beyond what working sensors differ by: a dead channel's share of a typical
# variance, and the ratio between two types of their gain over their noise.
_DEAD, _TYPE_IMBALANCE = 1e-4, 1e3
# Versions of Neuromag's coils that differ by a few percent in size.
_SAME_COILS = {3013: 3012, 3014: 3012, 3015: 3012, 3023: 3022, 3024: 3022, 3025: 3022}


def check_head_position(recorded: np.ndarray, modelled: np.ndarray) -> list[Finding]:
    """Tell if the cortex has moved, as RMS, between two device-to-head matrices."""
    moved = apply_trans(modelled @ np.linalg.inv(recorded), _CORTEX)
    distance = np.sqrt(((moved - _CORTEX) ** 2).sum(axis=1).mean())
    if distance <= _HEAD_TOLERANCE:
        return []
    message = (
        f"the head position is {1e3 * distance:.0f} mm from the one that the forward "
        "was computed for. Compute the forward from this recording's info, or move the "
        "data with mne.preprocessing.maxwell_filter(destination=...)."
    )
    if distance > _OTHER_POSITION:
        raise ValueError(message)
    return [Finding("head_position", message)]


def coil_kinds(info: mne.Info, picks: list[int]) -> np.ndarray:
    """Get the coil types, without the compensation grade and minor versions."""
    coils = (int(info["chs"][pick]["coil_type"]) & 0xFFFF for pick in picks)
    return np.array([_SAME_COILS.get(coil, coil) for coil in coils])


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
