"""Where a subject's sources lie, on its own source space and on the template."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .template import Template


@dataclass(eq=False)
class Sources:
    """A forward's source space, without its meshes.

    ``vertices`` are all of the forward's, one array per source space. The other
    arrays describe only the sources at ``rows`` of an estimate on those vertices.
    """

    subject: str | None
    kinds: list[str]  # "surface", "volume" or "discrete", per source space
    vertices: list[np.ndarray]
    rows: np.ndarray  # (source,)
    positions: np.ndarray  # (source, 3), in head coordinates
    normals: np.ndarray  # (source, 3)
    template_rows: np.ndarray  # (source,): the nearest row of the template
    #: For each row of the template, the source to interpolate it from, or -1.
    nearest_sources: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def n_rows(self) -> int:
        """The number of rows of an estimate."""
        return sum(map(len, self.vertices))

    @property
    def spaces(self) -> np.ndarray:
        """The index of each source's source space."""
        counts = [len(vertices) for vertices in self.vertices]
        return np.repeat(np.arange(len(counts)), counts)[self.rows]

    def keep(self, kept: np.ndarray) -> "Sources":
        """Keep the sources of a mask."""
        renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return replace(
            self,
            rows=self.rows[kept],
            positions=self.positions[kept],
            normals=self.normals[kept],
            template_rows=self.template_rows[kept if len(self.template_rows) else []],
            nearest_sources=renumbered[self.nearest_sources],
        )

    def sites(self, template: Template) -> np.ndarray:
        """Find the template's site of each source."""
        return np.searchsorted(template.sites, self.template_rows)

    def morph_matrix(self, template: Template, interpolate: bool) -> sparse.csr_array:
        """Build the (template's row, estimate's row) that adds up, or interpolates."""
        targets, origins, weights = self.template_rows, self.rows, np.ones(len(self))
        if interpolate:
            counts = np.bincount(targets, minlength=template.n_rows)
            empty = template.sites[(counts == 0)[template.sites]]
            empty = empty[self.nearest_sources[empty] >= 0]
            weights = np.r_[1 / counts[targets], np.ones(len(empty))]
            targets = np.r_[targets, empty]
            origins = np.r_[origins, origins[self.nearest_sources[empty]]]
        shape = template.n_rows, self.n_rows
        return sparse.csr_array((weights, (targets, origins)), shape)
