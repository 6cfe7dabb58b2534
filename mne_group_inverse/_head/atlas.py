"""MNI coordinates and atlas names of places on the template."""

import os
from pathlib import Path

import mne
import nibabel
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from .._operator import fsaverage
from .._operator.head import FSAVERAGES, usual_subjects_dirs
from .._operator.template import Template, cut_gaussian
from .._utils.parallel import cached_property

MNI_COLUMNS = ["mni_x", "mni_y", "mni_z"]
_VOLUME_ATLAS = "mri/aparc+aseg.mgz"
_NO_CORTEX = [
    f"{name}-{hemi}"
    for name in ("unknown", "Unknown", "corpuscallosum", "Medial_wall", "???")
    for hemi in ("lh", "rh")
]


class Anatomy:
    """What a subjects directory tells of the template."""

    def __init__(
        self,
        template: Template,
        subjects_dir: str | os.PathLike | None,
        parc: str | None = None,
    ) -> None:
        self.template, self.parc = template, parc
        self.subjects_dir = mne.utils.get_subjects_dir(subjects_dir)
        self.subject = template.subject or ""
        self.is_fsaverage = self.subject in FSAVERAGES

    @property
    def has_mni(self) -> bool:
        """Whether places can be given in MNI coordinates."""
        return self.is_fsaverage or bool(self._find("mri/transforms/talairach.xfm"))

    def mni_columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Convert (point, 3) in MRI coordinates to a table's MNI305 ones, in mm."""
        mni = 1e3 * apply_trans(self._to_mni(), points)
        return dict(zip(MNI_COLUMNS, mni.T, strict=True))

    def from_mni(self, points: np.ndarray) -> np.ndarray:
        """Convert (point, 3) in MNI305 coordinates, in mm, to MRI coordinates."""
        return apply_trans(np.linalg.inv(self._to_mni()), points / 1e3)

    def _to_mni(self) -> np.ndarray:
        if not self.has_mni:
            raise ValueError(
                f"The template ({self.subject or 'unnamed'}) is not fsaverage, so MNI "
                "coordinates need its mri/transforms/talairach.xfm. Pass the "
                "subjects_dir that holds it, or use fsaverage as the template."
            )
        if self.is_fsaverage:
            return np.eye(4)
        return mne.read_talxfm(self.subject, self.subjects_dir)["trans"]

    def name_places(self, points: np.ndarray) -> list[str] | None:
        """Name the region that is nearest to each point, if there is an atlas."""
        if self._names is None:
            return None
        names, positions = self._regions()
        return names[cdist(points, positions).argmin(axis=1)].tolist()

    def list_regions(self, points: np.ndarray, radii: np.ndarray) -> list[str]:
        """Name the regions within each radius, with their chance of the source."""
        names, positions = self._regions()
        texts, cut = [], chi2.ppf(0.95, 3) ** 0.5  # the radius holds 95% of a Gaussian
        for gaps, radius in zip(cdist(points, positions), radii, strict=True):
            weights = cut_gaussian(
                (gaps**2 - gaps.min() ** 2) * (cut / radius) ** 2, cut
            )
            likely = (pair for pair in _rank(names, weights) if pair[1] >= 0.005)
            texts.append(", ".join(f"{name} {chance:.0%}" for name, chance in likely))
        return texts

    def share_regions(self, magnitudes: np.ndarray) -> list[tuple[str, float]]:
        """List the regions that hold the first half of a map, with their shares."""
        names, values = self._regions(magnitudes)
        ranked = _rank(names, values**2)
        return ranked[: 1 + np.searchsorted(np.cumsum([s for _, s in ranked]), 0.5)]

    def _regions(
        self, values: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the names and some values, or the places, of the sites in any region."""
        assert self._names is not None
        is_region = ~np.isin(self._names, _NO_CORTEX)
        values = self.template.positions if values is None else values
        return self._names[is_region], values[is_region]

    @property
    def is_cortex(self) -> np.ndarray:
        """False for the sites of fsaverage's medial wall. No atlas changes this."""
        if not (self.is_fsaverage and {*self.template.kinds} == {"surface"}):
            return np.ones(len(self.template.sites), bool)
        return ~fsaverage.is_medial_wall(self.template.positions)

    @cached_property
    def _names(self) -> np.ndarray | None:
        """The region of each site."""
        parts = [
            self._surface_names(("lh", "rh")[index], space.vertices)
            if space.kind == "surface"
            else self._volume_names(space.positions)
            for index, space in enumerate(self.template.spaces)
        ]
        names = np.concatenate(parts)[self.template.sites]
        if any(names):
            return names
        if self.parc is not None:
            raise FileNotFoundError(
                f"The atlas {self.parc!r} of {self.subject} is not in subjects_dir "
                f"({self.subjects_dir})."
            )
        logger.info("    Regions are not named: subjects_dir has no atlas")
        return None

    def _surface_names(self, hemi: str, vertices: np.ndarray) -> np.ndarray:
        names = np.full(len(vertices), "", object)
        if path := self._find(f"label/{hemi}.{self.parc or 'aparc'}.annot"):
            regions, _, titles = nibabel.freesurfer.read_annot(path)
            # A vertex in no region has the number -1.
            known = [f"{title.decode(errors='replace')}-{hemi}" for title in titles]
            names[:] = np.array([*known, f"unknown-{hemi}"])[regions[vertices]]
        return names

    def _volume_names(self, positions: np.ndarray) -> np.ndarray:
        names = np.full(len(positions), "", object)
        if path := self._find(_VOLUME_ATLAS):
            image = nibabel.MGHImage.from_filename(path)
            to_voxels = np.linalg.inv(image.header.get_vox2ras_tkr())
            voxels = np.rint(apply_trans(to_voxels, 1e3 * positions)).astype(int)
            voxels = np.clip(voxels, 0, np.array(image.shape[:3]) - 1)
            title_of = {v: k for k, v in mne.read_freesurfer_lut()[0].items()}
            codes = np.asarray(image.dataobj)[tuple(voxels.T)]
            names[:] = [title_of.get(int(code), "Unknown") for code in codes]
        return names

    def _find(self, name: str) -> Path | None:
        """Find a file. The coarser fsaverages begin with the vertices of the finest."""
        homes = []
        if self.subjects_dir is not None and self.subject:
            homes.append(self.subjects_dir / self.subject)
        if self.is_fsaverage:
            folders = usual_subjects_dirs(self.subjects_dir)
            folders += self.template.head.subjects_dirs if self.template.head else []
            homes += [folder / "fsaverage" for folder in folders]
        return next((home / name for home in homes if (home / name).is_file()), None)


def _rank(names: np.ndarray, weights: np.ndarray) -> list[tuple[str, float]]:
    """List each name's share of the weights, the largest first."""
    regions, numbers = np.unique(names, return_inverse=True)
    shares = np.bincount(numbers, weights) / weights.sum()
    return [(regions[k], shares[k]) for k in np.argsort(-shares)]
