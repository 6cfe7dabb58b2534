"""Files of plain data, written atomically and checked when they are read."""

import hashlib
import io
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from signal import SIGTERM
from typing import Any

import h5io
import h5py
import numpy as np
from mne.utils import logger

from .arguments import check_type

# h5io can rebuild arbitrary objects; a file that asks for more than these is not ours.
_PLAIN_TYPES = {"dict", "list", "ndarray", "unicode", "int", "float", "None"}
# Version 1 of the operator's file kept the big-endian gains of forwards from FIF files.
_FROM_FIF = "key_lead_fields/"


class _PatientFile(io.FileIO):
    """Keeps its first error for later, as HDF5 crashes if it cannot write."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@dataclass(frozen=True)
class FileFormat:
    """One kind of HDF5 file."""

    title: str  # of the group that holds the data
    version: int  # the one that is written; older ones are read too
    what: str  # for messages: what the file holds,
    writer: str  # which function writes it,
    remedy: str  # and what to do if it is damaged
    first_typed_version: int = 1  # from which the checksum covers types and shapes

    def write(
        self,
        fname: str | os.PathLike,
        plain: dict[str, Any],
        overwrite: bool,
        large: Iterable[tuple[str, np.ndarray]] = (),
    ) -> None:
        """Write nested dicts and lists of arrays, numbers and text.

        ``large`` arrays then replace the datasets of those names, one at a time.
        """
        path = _to_path(fname)
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
        if not path.parent.is_dir():
            raise FileNotFoundError(f"The folder {path.parent} does not exist.")
        # In the same folder, since only a rename within one file system is atomic.
        with draft_folder(path.parent) as folder:
            with _PatientFile(draft := folder / "draft.h5", "w+") as stream:
                try:
                    self._fill(stream, plain, large)
                    os.fsync(stream.fileno())
                except Exception:
                    if stream.error is None:  # or else it follows from that
                        raise
            if stream.error:
                raise OSError(stream.error.errno, stream.error.strerror, str(path))
            draft.replace(path)
        logger.info("Wrote %s", path)

    def _fill(
        self,
        stream: io.FileIO,
        plain: dict[str, Any],
        large: Iterable[tuple[str, np.ndarray]],
    ) -> None:
        with h5py.File(stream, "w") as file:
            h5io.write_hdf5(file, plain, title=self.title)
            for name, array in large:
                del file[self.title][name]
                dataset = file[self.title].create_dataset(name, data=array)
                dataset.attrs["TITLE"] = "ndarray"
            file.attrs["format_version"] = self.version
            file.attrs["sha256"] = _checksum(file, self.title, True)

    def check(self, fname: str | os.PathLike) -> "Snapshot":
        """Make sure that a file is whole and of this format."""
        path = _to_path(fname)
        path.open("rb").close()  # a missing or forbidden file is not a damaged one
        try:
            with h5py.File(path, "r") as file:
                is_ours = self.title in file
                version = file.attrs.get("format_version") if is_ours else None
                is_typed = version not in range(self.first_typed_version)
                sha256 = file.attrs.get("sha256")
                intact = version in range(1, self.version + 1) and (
                    sha256 == _checksum(file, self.title, is_typed)
                )
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
            if "unable to lock file" in str(error).lower():
                raise OSError(
                    f"{path} is locked: another process has it open for writing. Close "
                    "it there, or wait until that ends."
                ) from error
            raise ValueError(
                f"{path} is truncated, or is not {self.what}. {self.remedy}"
            ) from error
        if not isinstance(version, int | np.integer):
            raise ValueError(
                f"{path} is not {self.what}. Pass a file written by {self.writer}."
            )
        if version > self.version:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to "
                f"{self.version}. Upgrade mne-group-inverse."
            )
        if not intact:
            raise ValueError(
                f"{path} is damaged: its checksum does not match. {self.remedy}"
            )
        return Snapshot(path, self.title, sha256, int(version))


@dataclass(frozen=True)
class Snapshot:
    """A file that has been checked, to be read whole or in pieces."""

    path: Path
    title: str
    sha256: str
    version: int

    def read_all(self) -> dict[str, Any]:
        """Read what was written."""
        return h5io.read_hdf5(self.path, title=self.title)

    def read(self, reshape: Callable[[str, tuple], tuple]) -> dict[str, Any]:
        """Read all but the arrays that ``reshape`` gives another, empty shape."""
        with h5py.File(self.path, "r") as file, h5py.File(io.BytesIO(), "w") as copy:

            def add(name: str, node: Any) -> None:
                path = f"{self.title}/{name}"
                if isinstance(node, h5py.Group):
                    copy.create_group(path)
                elif (shape := reshape(name, node.shape)) == node.shape:
                    copy[path] = node[()]
                else:
                    copy[path] = np.empty(shape, node.dtype)
                copy[path].attrs["TITLE"] = node.attrs["TITLE"]

            add("", file[self.title])
            file[self.title].visititems(add)
            return h5io.read_hdf5(copy, title=self.title)

    def read_arrays(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Read some datasets, unless the file has been replaced."""
        with h5py.File(self.path, "r") as file:
            if file.attrs.get("sha256") != self.sha256:
                raise ValueError(f"{self.path} has changed. Read it again.")
            return {name: file[self.title][name][()] for name in names}


def to_keys(instance: Any, attribute_of_key: dict[str, str]) -> dict[str, Any]:
    """Put an object's attributes under the file's keys."""
    return {key: getattr(instance, name) for key, name in attribute_of_key.items()}


def from_keys(
    stored: dict[str, Any], attribute_of_key: dict[str, str]
) -> dict[str, Any]:
    """Put a file's values under the names of the attributes."""
    return {name: stored[key] for key, name in attribute_of_key.items()}


def _to_path(fname: str | os.PathLike) -> Path:
    check_type(fname, (str, os.PathLike), "fname", "a path")
    return Path(fname).expanduser().resolve()


def _checksum(file: h5py.File, title: str, is_typed: bool) -> str:
    """Digest all names and data, after making sure that they are plain data."""
    digest = hashlib.sha256()
    _check_links(file)

    def add(name: str, node: Any) -> None:
        if node.attrs["TITLE"] not in _PLAIN_TYPES:
            raise TypeError(f"{name} is not plain data")
        digest.update((name + node.attrs["TITLE"] if is_typed else name).encode())
        if isinstance(node, h5py.Dataset):
            is_swapped = node.dtype.str[0] == ">" and not name.startswith(_FROM_FIF)
            if node.is_virtual or node.external or is_swapped:
                raise TypeError(f"{name} is stored as we never store it")
            if is_typed:
                digest.update(f"{node.dtype.str}{node.shape}".encode())
            digest.update(np.ascontiguousarray(node[()]).tobytes())

    add("", file[title])
    file[title].visititems(add)
    return digest.hexdigest()


def _check_links(file: h5py.File) -> None:
    """Refuse a second way to any node, which h5io would follow and no checksum."""
    seen, waiting = {file.id}, [file]
    while waiting:
        group = waiting.pop()
        for name in group:
            is_hard = isinstance(group.get(name, getlink=True), h5py.HardLink)
            if not is_hard or (node := group[name]).id in seen:
                raise TypeError(f"{name} is a link")
            seen.add(node.id)
            if isinstance(node, h5py.Group):
                waiting.append(node)


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """Make a folder for files that will be renamed into its parent.

    On Windows, files from a ``TemporaryDirectory`` would stay private to their writer.
    """
    folder, previous = (
        parent / f".saving-{uuid.uuid4().hex[:12]}",
        signal.getsignal(SIGTERM),
    )
    # A scheduler ends a job with this signal, which would skip all cleaning up.
    can_catch = threading.current_thread() is threading.main_thread()
    can_catch &= previous is signal.SIG_DFL

    def terminate(*_: Any) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        signal.signal(SIGTERM, signal.SIG_DFL)
        signal.raise_signal(SIGTERM)

    try:
        if can_catch:
            signal.signal(SIGTERM, terminate)
        folder.mkdir()
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        if can_catch:
            signal.signal(SIGTERM, previous)
