"""The operator that users hold."""

from html import escape
from os import PathLike
from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._utils.arguments import check_type
from .._utils.findings import html_table
from .file import read_group, write_group
from .models import Group
from .shards import Shards


class GroupInverse:
    """An inverse operator for a group of subjects.

    Get one from :func:`make_group_inverse` or :func:`read_group_inverse`. It serves
    every method. ``len(inv)`` is the number of subjects. It holds no reference to the
    objects that it was made from, unless its gains are on a cluster (:doc:`/hardware`).
    """

    def __init__(self, group: Group, shards: Shards | None = None) -> None:
        self._group = group  # its gains are empty if there are shards
        self._shards = shards

    def __reduce__(self) -> tuple:
        return GroupInverse, (group_of(self),)

    @property
    def subjects(self) -> list[str | None]:
        """The FreeSurfer subject of each forward."""
        return self._group.names

    @property
    def ranks(self) -> list[dict[str, int]]:
        """For each subject, the number of ``"meg"`` and ``"eeg"`` dimensions used."""
        return [dict(model.sensors.rank) for model in self._group.subjects]

    @property
    def src(self) -> mne.SourceSpaces:
        """The source space of the group's maps, if it is on a template head."""
        template = self._group.optional_template
        if template is None or template.head is None:
            raise AttributeError(
                "The forwards are not those of make_template_forward. The template is "
                "the src that you passed, or else that of the forwards."
            )
        with mne.use_log_level("warning"):
            src = template.head.make_source_space()
        for space, vertices in zip(src, template.vertices, strict=True):
            in_use = np.isin(np.arange(space["np"]), vertices).astype(int)
            space.update(vertno=vertices.copy(), inuse=in_use, nuse=len(vertices))
        return src

    @mne.verbose
    def save(
        self,
        fname: str | PathLike,
        overwrite: bool = False,
        *,
        verbose: bool | str | int | None = None,
    ) -> None:
        """Write the operator to an HDF5 file.

        A save that fails or is interrupted leaves an existing file as it was.

        Parameters
        ----------
        fname : path-like
            The file name, which by convention ends in ``-inv.h5``.
        overwrite : bool
            Whether to replace an existing file.
        verbose : bool | str | int | None
            The logging level, as in :func:`mne.verbose`.

        See Also
        --------
        read_group_inverse
        """
        write_group(fname, self._group, self._shards, overwrite)

    def __len__(self) -> int:
        return len(self._group)

    def __repr__(self) -> str:
        facts = " | ".join(f"{key}: {value}" for key, value in self._summary().items())
        return f"<GroupInverse | {facts}>"

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{key.capitalize()}</th><td>{escape(value)}</td></tr>"
            for key, value in self._summary().items()
        )
        rows = [
            {
                "": index,
                "Subject": str(model.sources.subject),
                "Channels": len(model.ch_names),
                "Rank": len(model.whitener),
                "Sources": len(model.sources),
            }
            for index, model in enumerate(self._group.subjects)
        ]
        return (
            f'<table class="table mne-repr-table">{facts}</table>'
            f"<details><summary>Subjects</summary>{html_table(rows)}</details>"
        )

    def _summary(self) -> dict[str, str]:
        group = self._group
        counts = sorted({len(model.ch_names) for model in group.subjects})
        template, values = group.optional_template, set(group.loose.values())
        if values in ({0}, {1}):
            orientation = "fixed" if values == {0} else "free"
        else:
            orientation = f"loose ({values.pop() if len(values) == 1 else group.loose})"
        return {
            "subjects": str(len(self)),
            "channels": " to ".join(map(str, sorted({counts[0], counts[-1]}))),
            "template": f"{template.subject}, {len(template.sites)} sources"
            if template
            else "none",
            "orientation": orientation,
            "depth": f"{group.depth:g}",
        }


def metadata_of(inv: Any) -> Group:
    """Check a user's operator, and open it for all but its gains."""
    check_type(inv, GroupInverse, "inv", "the result of make_group_inverse")
    return inv._group


def group_of(inv: Any) -> Group:
    """Open all of an operator, fetching its gains if they are on a cluster."""
    group = metadata_of(inv)
    return inv._shards.fill(group) if inv._shards else group


def shards_of(inv: Any) -> Shards | None:
    """Find an operator's gains on a cluster, if they are on one that is running."""
    metadata_of(inv)
    shards = inv._shards
    return shards if shards and shards.find_client() is not None else None


@mne.verbose
def read_group_inverse(
    fname: str | PathLike, *, verbose: bool | str | int | None = None
) -> GroupInverse:
    """Read a group inverse operator.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`GroupInverse.save`.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    inv : GroupInverse
        The operator.

    Examples
    --------
    >>> inv.save("group-inv.h5")
    >>> len(mgi.read_group_inverse("group-inv.h5"))
    3
    """
    inv = GroupInverse(*read_group(fname))
    logger.info("Read %r", inv)
    return inv
