"""Heads that differ as real ones do."""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from scipy import ndimage

from .. import _fsaverage
from .._utils import check_count, check_option
from ._fields import compute_forward
from ._sensors import SENSORS, make_info, meg_head_model

# These make two subjects' normals differ by about 45 degrees at the median vertex.
_FOLD_LENGTH, _FOLD_DEPTH = 0.005, 0.0035
_GRID = 0.003


@dataclass(repr=False)
class Heads:
    """What :func:`make_heads` returns.

    Attributes
    ----------
    src : mne.SourceSpaces
        The template. Every subject's source space has its vertex numbers.
    infos : list of mne.Info
        Each subject's sensors.
    forwards : list of mne.Forward
        Each subject's forward solution.
    """

    src: mne.SourceSpaces
    infos: list[mne.Info]
    forwards: list[mne.Forward]

    def __repr__(self) -> str:
        return f"<Heads | {len(self.forwards)} subjects>"


@mne.verbose
def make_heads(
    n_subjects: int,
    *,
    sensors: str | Sequence[str] = "neuromag_grad",
    spacing: str = "ico4",
    random_state: int | np.random.Generator | None = None,
    verbose: bool | str | int | None = None,
) -> Heads:
    """Make subjects with a different cortical folding and head position each.

    Each cortex is fsaverage5's, under a smooth random deformation. The conductor is
    a sphere for MEG, and three nested shells around fsaverage's brain for EEG.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    sensors : str | list of str
        For all subjects or for each: ``"neuromag"`` (306 channels), ``"neuromag_grad"``
        (its 204 gradiometers), ``"ctf151"``, ``"ctf275"``, ``"opm"`` (85 radial
        magnetometers on the scalp), ``"eeg"`` (128 electrodes), ``"eeg64"`` or
        ``"eeg32"``.
    spacing : str
        The source space, from ``"ico2"`` to ``"ico5"``.
    random_state : int | numpy.random.Generator | None
        The seed. A larger group with the same seed begins with the same subjects.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    heads : Heads
        The template, and each subject's info and forward.

    See Also
    --------
    simulate_study

    Examples
    --------
    >>> heads = mgi.simulation.make_heads(2, sensors="opm", spacing="ico2")
    >>> heads.forwards[0]["nchan"]
    85
    """
    n_subjects = check_count(n_subjects, "n_subjects")
    arrays = (
        list(sensors) if isinstance(sensors, list | tuple) else [sensors] * n_subjects
    )
    if len(arrays) != n_subjects:
        raise ValueError(f"sensors has {len(arrays)} items for {n_subjects} subjects.")
    for array in arrays:
        check_option(array, SENSORS, "sensors")
    heads = Heads(_fsaverage.make_source_space(spacing), [], [])
    generators = np.random.default_rng(random_state).spawn(n_subjects)
    for index in mne.utils.ProgressBar(range(n_subjects), mesg="Heads"):
        with mne.use_log_level("warning"):
            src = refold(heads.src, f"sub-{index + 1:02}", generators[index])
            info = make_info(arrays[index], generators[index])
            is_eeg = arrays[index].startswith("eeg")
            conductor = _fsaverage.eeg_head_model() if is_eeg else meg_head_model()
            forward = compute_forward(info, src, conductor)
        heads.infos.append(info)
        heads.forwards.append(forward)
    return heads


def refold(
    template: mne.SourceSpaces, subject: str, rng: np.random.Generator
) -> mne.SourceSpaces:
    """Deform the template's cortex smoothly, into that of a new subject."""
    everywhere = np.vstack([space["rr"] for space in template])
    corner = everywhere.min(axis=0)
    shape = np.ceil(np.ptp(everywhere, axis=0) / _GRID).astype(int) + 1
    noise = rng.standard_normal((3, *shape))
    field = ndimage.gaussian_filter(
        noise, _FOLD_LENGTH / _GRID, mode="wrap", axes=(1, 2, 3)
    )
    field *= _FOLD_DEPTH / field.std()
    src = template.copy()
    for space in src:
        cells = ((space["rr"] - corner) / _GRID).T
        shift = [ndimage.map_coordinates(axis, cells, mode="nearest") for axis in field]
        points = space["rr"] + np.transpose(shift)
        first, second, third = points[space["tris"].T]
        faces = np.cross(second - first, third - first)
        faces /= np.linalg.norm(faces, axis=1, keepdims=True)
        normals = np.zeros(points.shape)
        np.add.at(normals, space["tris"], faces[:, None])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        space.update(rr=points, nn=normals, subject_his_id=subject)
    return src
