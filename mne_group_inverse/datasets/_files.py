"""Finding a data set's files, or downloading them."""

import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import mne
import pooch
from mne.utils import logger
from requests import RequestException


@dataclass
class Source:
    """Where a data set comes from."""

    folder: str
    origin: str
    sha256: dict[str, str]  # by file name
    credit: str

    def fetch(self, path: str | os.PathLike | None, name: str, download: bool) -> Path:
        """Get a file whose hash was checked."""
        root = Path(mne.get_config("MNE_DATA", "~/mne_data") if path is None else path)
        folder = root.expanduser()
        if not any((folder / name).is_file() for name in self.sha256):
            folder /= self.folder
        file = folder / name
        if file.exists():
            # pooch would replace it, and it may be somebody's own.
            if pooch.file_hash(str(file)) != self.sha256[name]:
                raise ValueError(
                    f"{file} is damaged or is another file: its hash is wrong. Move it "
                    "away to have it downloaded again."
                )
        elif not download:
            raise FileNotFoundError(
                f"{file} is missing. Pass download=True to fetch it."
            )
        else:
            logger.info("Downloading %s. %s", name, self.credit)
            self._download(file)
        return file

    def _download(self, file: Path) -> None:
        store = pooch.Pooch(file.parent, self.origin, self.sha256, retry_if_failed=3)
        try:
            store.fetch(file.name)
        except RequestException as error:
            raise ConnectionError(
                f"{store.get_url(file.name)} cannot be downloaded ({error}). Try again "
                f"later, or fetch it elsewhere and save it as {file}."
            ) from error
        # pooch leaves the file private. A new one shows what the umask allows.
        with tempfile.TemporaryDirectory(dir=file.parent) as folder:
            (ordinary := Path(folder) / "file").touch()
            shutil.copymode(ordinary, file)
