"""A score that needs no truth."""

from collections.abc import Sequence

import mne
import numpy as np

from .._data.estimates import Stc
from .._data.subjects import Evokeds, read_evokeds
from .._inverse.compare import free_energies, pose_for_scores, source_powers
from .._operator.group_inverse import GroupInverse, group_of


@mne.verbose
def free_energy(
    stcs: Sequence[Stc | Sequence[Stc]],
    evokeds: Evokeds,
    inv: GroupInverse,
    *,
    verbose: bool | str | int | None = None,
) -> np.ndarray:
    """Compute how well any estimate's map of power accounts for the data.

    The power becomes the variance of independent Gaussian sources. Its overall weight
    and the noise level are fitted by ReML, as by An et al.

    Parameters
    ----------
    stcs : list of source estimates | list of list of source estimates
        For each subject, an estimate or a list of conditions, on the vertices of that
        subject's forward. Their scale does not matter.
    evokeds : list of mne.Evoked | list of list of mne.Evoked
        The data.
    inv : GroupInverse
        The operator.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    free_energy : ndarray, shape (n_subjects,)
        In nats; higher is better, and the sum is the group's. It compares estimates of
        the same data only, and does not pay for the map having been chosen from them.

    See Also
    --------
    mne_group_inverse.compare_methods

    Examples
    --------
    >>> mgi.metrics.free_energy(stcs, evokeds, inv).shape
    (3,)
    """
    group = group_of(inv)
    problem = pose_for_scores(*read_evokeds(evokeds, group), None)[0]
    return free_energies([source_powers(stcs, group)], problem)[0]
