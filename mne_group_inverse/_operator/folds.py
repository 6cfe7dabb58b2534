"""Holding sensors out.

Projections and correlated noise mix the sensors. So the part of the whitened data that
some sensors can affect is held out, and the rest is given to the methods as virtual
sensors. The two parts' noise is independent.
"""

from dataclasses import dataclass, replace

import mne
import numpy as np
from scipy.linalg import qr

from .group import Group
from .sensors import Sensors
from .subject import SubjectModel, make_subject_model


@dataclass
class Fold:
    """A group on virtual sensors, and each subject's (virtual, real) matrices."""

    group: Group
    kept: list[np.ndarray]
    held_out: list[np.ndarray]

    def restrict_covariance(self, subject: int, matrix: np.ndarray) -> mne.Covariance:
        """Take a (channel, channel) of the real sensors to the virtual ones."""
        kept, names = self.kept[subject], self.group.subjects[subject].ch_names
        return mne.Covariance(kept @ matrix @ kept.T, names, [], [], nfree=1)


def make_fold(group: Group, index: int, n_folds: int) -> Fold:
    """Hold out one of ``n_folds`` equal shares of each subject's rank."""
    splits = {
        model: _split(group, model, index, n_folds) for model in set(group.subjects)
    }
    models, kept, held_out = zip(*map(splits.__getitem__, group.subjects), strict=True)
    return Fold(replace(group, subjects=list(models)), list(kept), list(held_out))


def _split(
    group: Group, model: SubjectModel, index: int, n_folds: int
) -> tuple[SubjectModel, np.ndarray, np.ndarray]:
    whitener, lead = model.whitener, model.lead_field
    # At a reduced rank, most sensors follow from the others: deal out the rest.
    deviations = np.sqrt(np.diag(model.sensors.noise_cov))
    independent = np.sort(qr(whitener * deviations, pivoting=True)[2][: len(whitener)])
    channels = np.random.default_rng(0).permutation(independent)[index::n_folds]
    axes = qr((whitener * deviations)[:, channels])[0]
    held_out, kept = np.split(axes.T @ whitener, [len(channels)])
    names = [f"{number:04}" for number in range(len(kept))]
    none = np.empty((0, len(kept)))
    sensors = Sensors(
        names,
        ["grad"] * len(kept),
        0,
        none,
        none,
        np.eye(len(kept)),
        {"meg": len(kept)},
    )
    gain = np.tensordot(kept, lead.pick_gain(model.sensors.ch_names), 1)
    lead = replace(lead, ch_names=names, gain=gain.astype(np.float32))
    return make_subject_model(sensors, lead, group.loose, group.depth), kept, held_out
