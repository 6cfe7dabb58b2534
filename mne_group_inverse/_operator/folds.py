"""Holding sensors out.

Projections and correlated noise mix the sensors. So the part of the whitened data that
some sensors can affect is held out, and the rest is given to the methods as virtual
sensors. The two parts' noise is independent.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from .group_inverse import GroupInverse
from .sensors import Sensors
from .subject import SubjectModel, make_subject_model


@dataclass
class Fold:
    """An operator on virtual sensors, and each subject's (virtual, real) matrices."""

    inv: GroupInverse
    kept: list[np.ndarray]
    held_out: list[np.ndarray]


def make_fold(inv: GroupInverse, index: int, n_folds: int) -> Fold:
    """Hold out one of ``n_folds`` equal shares of each subject's rank."""
    distinct = {id(model): model for model in inv._models}
    splits = {key: _split(inv, own, index, n_folds) for key, own in distinct.items()}
    models, kept, held_out = map(
        list, zip(*(splits[id(m)] for m in inv._models), strict=True)
    )
    parts = inv._optional_template, inv._identities, inv._loose, inv._depth
    return Fold(GroupInverse(models, *parts), kept, held_out)


def _split(
    inv: GroupInverse, model: SubjectModel, index: int, n_folds: int
) -> tuple[SubjectModel, np.ndarray, np.ndarray]:
    whitener, lead = model.whitener, model.lead_field
    # At a reduced rank, most sensors follow from the others: deal out those that do
    # not.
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
    return make_subject_model(sensors, lead, inv._loose, inv._depth), kept, held_out
