"""Published EEG averages, made ready to localise."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from mne.utils import logger

from .. import _fsaverage
from .._operator.channels import spelling_key
from .._prepare.baseline import compute_baseline_covariances
from .._prepare.template_forward import make_template_forward


@dataclass(repr=False)
class GroupEEG:
    """A group's averages, with all that is needed to localise them.

    Attributes
    ----------
    evokeds : list of mne.Evoked
        Each person's average, with an average-reference projector.
    noise_covs : list of mne.Covariance
        From :func:`~mne_group_inverse.compute_baseline_covariances`.
    forward : mne.Forward
        One forward for all, on a template head: the study has no MRIs.
    credit : str
        Whom to cite, and the licence.
    """

    evokeds: list[mne.Evoked]
    noise_covs: list[mne.Covariance]
    forward: mne.Forward
    credit: str

    @property
    def infos(self) -> list[mne.Info]:
        """Each person's measurement info."""
        return [evoked.info for evoked in self.evokeds]

    def __repr__(self) -> str:
        return f"<GroupEEG | {len(self.evokeds)} subjects | {self.credit}>"


def make_evokeds(
    microvolts: np.ndarray,
    names: Sequence[str],
    sfreq: float,
    tmin: float,
    comment: str,
    nave: Sequence[int] | None = None,
) -> list[mne.Evoked]:
    """Wrap (person, channel, time), keeping the electrodes on the scalp."""
    montage = _fsaverage.standard_montage()
    known = {name.lower(): name for name in montage.ch_names}
    del known["a1"], known["a2"]
    keys = list(map(spelling_key, names))
    kept = [index for index, key in enumerate(keys) if key in known]
    info = mne.create_info([known[keys[index]] for index in kept], sfreq, "eeg")
    info.set_montage(montage)
    return [
        mne.EvokedArray(
            1e-6 * average[kept], info, tmin, comment, count
        ).set_eeg_reference(projection=True, verbose=False)
        for average, count in zip(
            microvolts, nave or [1] * len(microvolts), strict=True
        )
    ]


def complete(
    evokeds: list[mne.Evoked], baseline_end: float, spacing: str, credit: str
) -> GroupEEG:
    """Add the covariances and the forward."""
    logger.info(credit)
    forward = make_template_forward(
        evokeds, spacing=spacing, head="builtin", cache_dir=False
    )
    covs = compute_baseline_covariances(evokeds, tmax=baseline_end)
    return GroupEEG(evokeds, covs, forward, credit)
