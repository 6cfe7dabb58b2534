"""The one description of a template head. It travels with its forwards."""

import json
import os
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import mne
from mne.io.constants import FIFF

from . import fsaverage

CONDUCTIVITY = (0.3, 0.006, 0.3)  # MNE's
#: The coarser ones begin with the vertices of the finer ones.
FSAVERAGES = {f"fsaverage{level}" for level in ("", 3, 4, 5, 6)}
_SOLUTION = "bem/fsaverage-5120-5120-5120-bem-sol.fif"
_BEM = "bem/fsaverage-5120-5120-5120-bem.fif"
_CORTEX = ("surf/lh.white", "surf/rh.white", "surf/lh.sphere", "surf/rh.sphere")
_TAG = "mne-group-inverse template head: "


@dataclass(frozen=True)
class TemplateHead:
    """MNE's fsaverage in a subjects directory, or the built-in head."""

    surfaces: str  # "fsaverage" or "builtin"
    conductivity: tuple[float, ...]  # of the brain, the skull and the scalp, in S/m
    spacing: str
    subjects_dir: str | None = field(default=None, compare=False)

    def __str__(self) -> str:
        name = "the built-in head (fsaverage5 in three shells)"
        if self.surfaces == "fsaverage":
            name = "MNE's fsaverage and its BEM"
        values = ", ".join(f"{value:g}" for value in self.conductivity)
        return f"{name}, with {values} S/m and {self.spacing} sources"

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "TemplateHead":
        """Undo ``to_dict``."""
        head = cls(**stored)
        return replace(head, conductivity=tuple(head.conductivity))

    def to_dict(self) -> dict[str, Any]:
        """Reduce it to what JSON holds."""
        return asdict(self)

    @property
    def fingerprint(self) -> tuple:
        """What changes if the head does, or its files."""
        paths = fsaverage_files(Path(self.subjects_dir)) if self.subjects_dir else []
        return self.to_dict(), [(p.stat().st_size, p.stat().st_mtime_ns) for p in paths]

    def make_source_space(self) -> mne.SourceSpaces:
        """Set it up, in MRI coordinates."""
        if self.surfaces == "builtin":
            return fsaverage.make_source_space(self.spacing)
        folders = filter(fsaverage_files, self.subjects_dirs)
        if (folder := next(folders, None)) is None:
            raise FileNotFoundError(
                "fsaverage is not at hand. Call mne.datasets.fetch_fsaverage."
            )
        return mne.setup_source_space(
            "fsaverage", self.spacing, subjects_dir=folder, add_dist=False
        )

    def make_conductor(self, has_eeg: bool) -> mne.bem.ConductorModel:
        """Solve three layers; for MEG alone, the inner skull. Do not modify it."""
        if self.subjects_dir is None:
            if has_eeg and self.conductivity[::2] == CONDUCTIVITY[::2]:
                return fsaverage.eeg_head_model(self.conductivity[1])
            return _solve(fsaverage.make_shells(), self.conductivity, has_eeg)
        folder = Path(self.subjects_dir, "fsaverage")
        is_usual = has_eeg and self.conductivity == CONDUCTIVITY
        if is_usual and (folder / _SOLUTION).is_file():
            return mne.read_bem_solution(folder / _SOLUTION)
        path = fsaverage_files(folder.parent)[0]
        return _solve_file(path, path.stat().st_mtime_ns, self.conductivity, has_eeg)

    @property
    def subjects_dirs(self) -> list[Path]:
        """Where fsaverage may be."""
        folder = [Path(self.subjects_dir)] if self.subjects_dir else []
        return folder + usual_subjects_dirs()


@dataclass(frozen=True)
class FittedHead:
    """A template head as one forward has it."""

    head: TemplateHead
    scale: float = 1.0  # the subject's size, over the template's
    doubts: tuple[tuple[str, str], ...] = ()  # the kinds and messages of findings

    def mark(self, forward: mne.Forward) -> None:
        """Write it where MNE names the MRI's file, which copies and files keep."""
        text = _TAG + json.dumps(asdict(self))
        forward["info"] = mne.Info(dict(forward["info"]) | {"mri_file": text})


def fitted_head_of(forward: mne.Forward) -> FittedHead | None:
    """Read the mark of a forward, if ``make_template_forward`` made it."""
    text = str(forward["info"].get("mri_file"))
    if not text.startswith(_TAG):
        return None
    stored = json.loads(text.removeprefix(_TAG))
    doubts = tuple(map(tuple, stored["doubts"]))
    return FittedHead(TemplateHead.from_dict(stored["head"]), stored["scale"], doubts)


def download_dir() -> Path:
    """Find where MNE downloads fsaverage to."""
    return Path(
        mne.get_config("MNE_DATA", "~/mne_data"), "MNE-fsaverage-data"
    ).expanduser()


def usual_subjects_dirs(given: str | os.PathLike | None = None) -> list[Path]:
    """List the user's subjects directory, and that of MNE's download."""
    folder = mne.utils.get_subjects_dir(given)
    return ([] if folder is None else [folder]) + [download_dir()]


def fsaverage_files(subjects_dir: Path) -> list[Path]:
    """List the BEM's and the cortex's files; none, unless all that are needed exist."""
    bems, cortex = (
        [
            path
            for name in names
            if (path := subjects_dir / "fsaverage" / name).is_file()
        ]
        for names in ((_BEM, _SOLUTION), _CORTEX)
    )
    return bems + cortex if bems and len(cortex) == len(_CORTEX) else []


@lru_cache(maxsize=2)
def _solve_file(
    path: Path, _: int, conductivity: tuple[float, ...], has_eeg: bool
) -> mne.bem.ConductorModel:
    return _solve(mne.read_bem_surfaces(path), conductivity, has_eeg)


def _solve(
    surfaces: list[dict], conductivity: tuple[float, ...], has_eeg: bool
) -> mne.bem.ConductorModel:
    layers = (
        FIFF.FIFFV_BEM_SURF_ID_BRAIN,
        FIFF.FIFFV_BEM_SURF_ID_SKULL,
        FIFF.FIFFV_BEM_SURF_ID_HEAD,
    )
    sigmas = dict(zip(layers if has_eeg else layers[:1], conductivity, strict=False))
    return mne.make_bem_solution(
        [one | {"sigma": sigmas[one["id"]]} for one in surfaces if one["id"] in sigmas]
    )
