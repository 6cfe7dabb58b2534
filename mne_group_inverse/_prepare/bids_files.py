"""Finding the files that mne-bids-pipeline wrote."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import mne

from .._utils import check_type, list_names

_PIPELINE = "mne-bids-pipeline"
_NOT_PEOPLE = {"sub-average", "sub-emptyroom"}
# The pipeline's kinds of covariance, as (task, processing), from the best. The task of
# the first is that of the averages, or none, depending on its version.
_COVARIANCES = [
    (None, "clean"),
    (None, "custom"),
    ("rest", "clean"),
    ("noise", "clean"),
    (None, "adhoc"),
]


@dataclass(frozen=True)
class Averages:
    """The file of one recording's Evokeds."""

    path: Path

    @property
    def subject(self) -> str:
        """The subject, as in ``"sub-01"``."""
        return self.path.name.split("_")[0]

    def entity(self, key: str) -> str | None:
        """Get the label of ``"ses"``, ``"task"`` or ``"datatype"``."""
        if key == "datatype":
            return self.path.parent.name
        return _entities(self.path).get(key)

    def find_forward(self) -> Path | None:
        """Find the recording's forward solution."""
        return self._companions("fwd").get((None, None))

    def find_covariances(self) -> list[Path]:
        """Find the recording's noise covariances, the newest first."""
        found = self._companions("cov")
        paths = [found[kind] for kind in _COVARIANCES if kind in found]
        return sorted(paths, key=lambda path: -path.stat().st_mtime)

    def count_in_grand_average(self) -> int | None:
        """Tell how many subjects the pipeline averaged, if it did."""
        own = next(p for p in self.path.parents if p.name.startswith("sub-"))
        folder = own.with_name("sub-average") / self.path.parent.relative_to(own)
        wanted = _entities(self.path) | {"sub": "average", "proc": "clean"}
        for path in folder.glob("sub-average_*_ave.fif"):
            if _entities(path) == wanted:
                with suppress(Exception):  # it may be empty, and is only a cross-check
                    return int(mne.read_evokeds(path, 0, verbose="error").nave)
        return None

    def _companions(self, suffix: str) -> dict[tuple[str | None, str | None], Path]:
        mine, found = _entities(self.path), {}
        task = mine.pop("task", None)
        for path in sorted(self.path.parent.glob(f"sub-*_{suffix}.fif")):
            theirs = _entities(path)
            other, processing = theirs.pop("task", None), theirs.pop("proc", None)
            if theirs == mine:
                found[None if other == task else other, processing] = path
        return found


class Derivatives:
    """The pipeline's folder, given that or a folder above it."""

    def __init__(self, root: str | os.PathLike) -> None:
        check_type(root, (str, os.PathLike), "root", "a path")
        given = Path(root).expanduser().resolve()
        if not given.is_dir():
            raise FileNotFoundError(f"The folder {given} does not exist.")
        options = given / "derivatives" / _PIPELINE, given / _PIPELINE, given
        self.root = next(path for path in options if path.is_dir())
        self.averages = [
            Averages(path)
            for pattern in ("sub-*/?eg/sub-*_ave.fif", "sub-*/ses-*/?eg/sub-*_ave.fif")
            for path in sorted(self.root.glob(pattern))
            if "proc" not in _entities(path)
            and Averages(path).subject not in _NOT_PEOPLE
        ]
        if not self.averages:
            raise FileNotFoundError(
                f"{self.root} holds no subject's averages (sub-*_ave.fif). Pass the "
                f"folder that {_PIPELINE} wrote, after its sensor steps have run."
            )

    @property
    def subjects(self) -> list[str]:
        """All who have a folder here, or in the raw data that this lies in."""
        folders = [self.root]
        if self.root.parent.name == "derivatives":
            folders.append(self.root.parents[1])
        found = {p.name for f in folders for p in f.glob("sub-*") if p.is_dir()}
        return sorted(found - _NOT_PEOPLE)

    def select(self, **wanted: str | None) -> list[Averages]:
        """Find the recordings of one task and type, and of one session or all."""
        chosen = self.averages
        for name, label in wanted.items():
            key = "ses" if name == "session" else name
            labels = {files.entity(key) or "none" for files in chosen}
            if label is not None:
                label = str(label).removeprefix(f"{key}-")
                chosen = [files for files in chosen if files.entity(key) == label]
            if not chosen or (label is None and len(labels) > 1 and key != "ses"):
                raise ValueError(
                    f"Choose a {name} among {list_names(labels)}"
                    + ("." if label is None else f"; there is no {label!r}.")
                )
        return chosen


def _entities(path: Path) -> dict[str, str]:
    parts = (part.partition("-") for part in path.name.split("_")[:-1])
    return {key: label for key, _, label in parts}
