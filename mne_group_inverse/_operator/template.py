"""The template's sources, and the distances between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from .._backends._interface import Tiles
from .._caching import cached_property
from .._head import TemplateHead
from .._resources import check_memory
from .._solvers.mesh import smoother
from .._solvers.paths import paths_from_neighbors
from .._solvers.tiling import tile_distances

KIND_OF_TYPE = {"surf": "surface", "vol": "volume", "discrete": "discrete"}
_SMALL_MESH = 12_000  # vertices; paths are traced directly on smaller meshes
_WAYPOINT_GAP = 0.005
_N_NEIGHBORS = 6


@dataclass(eq=False)
class Space:
    """One hemisphere or volume. A surface's graph has its sources as first nodes."""

    kind: str
    vertices: np.ndarray
    positions: np.ndarray
    graph: sparse.csr_array | None

    def distances(
        self, origins: np.ndarray, limit: float = np.inf, are_neighbors: bool = False
    ) -> np.ndarray:
        """Measure (origin, source): along the surface, or straight in a volume.

        It is faster if the origins are said to be neighbours, and are.
        """
        if self.graph is not None and are_neighbors:
            return paths_from_neighbors(self.graph, origins, limit, len(self.vertices))
        if self.graph is not None:
            paths = dijkstra(self.graph, indices=origins, limit=limit)
            return paths[:, : len(self.vertices)]
        straight = cdist(self.positions[origins], self.positions)
        return np.where(straight <= limit, straight, np.inf)


@dataclass(eq=False)
class Template:
    """The common source space.

    Its *rows* are those of an estimate on it. ``sites`` are the rows where activity
    may lie: not excluded, and in a source space that some subject has sources in.
    """

    subject: str | None
    spaces: list[Space]
    sites: np.ndarray
    head: TemplateHead | None = None  # if it is that of every subject's forward
    _tiles: dict[float, Tiles] = field(default_factory=dict, init=False, repr=False)

    @property
    def kinds(self) -> list[str]:
        """The kind of each source space."""
        return [space.kind for space in self.spaces]

    @property
    def vertices(self) -> list[np.ndarray]:
        """The vertices of each source space."""
        return [space.vertices for space in self.spaces]

    @property
    def offsets(self) -> np.ndarray:
        """The first row of each source space, and then the number of rows."""
        return np.cumsum([0, *map(len, self.vertices)])

    @property
    def n_rows(self) -> int:
        """The number of rows of an estimate."""
        return int(self.offsets[-1])

    @property
    def positions(self) -> np.ndarray:
        """Where each site is, in MRI coordinates."""
        return np.vstack([space.positions for space in self.spaces])[self.sites]

    @cached_property
    def smoother(self) -> sparse.csr_array:
        """The (site, site) that spreads each site over a few of its neighbours."""
        return smoother(self.adjacency)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """Links from each site to its six nearest, as in a triangulation or a grid."""
        probes = self.distances(np.linspace(0, len(self.sites) - 1, 16).astype(int))
        gaps = np.sort(probes, axis=1)[:, 1 : _N_NEIGHBORS + 1]
        near = self.distance_matrix(2 * gaps[np.isfinite(gaps)].max(initial=0)).tocoo()
        order = np.lexsort((near.data, near.row))
        ranks = np.arange(len(order)) - np.searchsorted(near.row, near.row)
        kept = order[(ranks > 0) & (ranks <= _N_NEIGHBORS)]
        pairs = near.row[kept].astype(np.int32), near.col[kept].astype(np.int32)
        links = sparse.csr_array((np.ones(len(kept)), pairs), near.shape)
        return links.maximum(links.T)

    def distances(
        self, sites: np.ndarray, limit: float = np.inf, are_neighbors: bool = False
    ) -> np.ndarray:
        """Measure (chosen site, site); infinite between source spaces."""
        rows, offsets = self.sites[sites], self.offsets
        out = np.full((len(rows), offsets[-1]), np.inf)
        for space, start, stop in zip(self.spaces, offsets, offsets[1:], strict=False):
            if (inside := (start <= rows) & (rows < stop)).any():
                out[inside, start:stop] = space.distances(
                    rows[inside] - start, limit, are_neighbors
                )
        return out if len(self.sites) == offsets[-1] else out[:, self.sites]

    def distance_matrix(self, reach: float) -> sparse.csr_array:
        """Get the distances up to ``reach``, with the diagonal's zeros stored."""
        n_sites = len(self.sites)
        counts, columns, values = [], [], []
        for sites in np.array_split(np.arange(n_sites), n_sites // 64 + 1):
            block = self.distances(sites, reach).astype(np.float32)
            near = np.isfinite(block)
            counts.append(near.sum(axis=1))
            columns.append(np.nonzero(near)[1].astype(np.int32))
            values.append(block[near])
        start = np.r_[0, np.cumsum(np.concatenate(counts))]
        arrays = np.concatenate(values), np.concatenate(columns), start
        return sparse.csr_array(arrays, (n_sites, n_sites))

    def count_neighbors(self, reach: float) -> float:
        """Estimate how many sites lie within reach of a site."""
        probes = np.linspace(0, len(self.sites) - 1, 8).astype(int)
        return np.isfinite(self.distances(probes, reach)).sum(axis=1).mean()

    def neighborhoods(self, reach: float) -> Tiles:
        """Get the distances up to ``reach``. The last answer is remembered."""
        tiles = self._tiles.get(reach)
        if tiles is None:
            check_memory(
                20 * self.count_neighbors(reach) * len(self.sites),
                f"Relating each of {len(self.sites)} sources to those near it",
                "Use a coarser template, or a smaller spread.",
            )
            distances = partial(self.distances, are_neighbors=True)
            tiles = tile_distances(distances, len(self.sites), reach)
            self._tiles = {reach: tiles}
        return tiles


def template_of(
    src: Sequence[dict], vertices: Sequence[np.ndarray] | None = None
) -> Template:
    """Get the geometry of MNE's source spaces, or of some of their vertices."""
    if vertices is None:
        vertices = [space["vertno"] for space in src]
    spaces = list(map(_make_space, src, vertices))
    sites = np.arange(sum(map(len, vertices)))
    return Template(src[0].get("subject_his_id"), spaces, sites)


def _make_space(space: dict, vertices: np.ndarray) -> Space:
    """Keep what distances need of one of MNE's source spaces."""
    is_surface = space["type"] == "surf" and len(vertices) > 0
    return Space(
        kind=KIND_OF_TYPE[space["type"]],
        vertices=np.array(vertices, int),
        positions=np.array(space["rr"][vertices], float),
        graph=_surface_graph(space, vertices) if is_surface else None,
    )


def mesh_graph(space: dict) -> sparse.csr_array:
    """Build the graph of a surface's edges, weighted by their lengths."""
    triangles, points = np.array(space["tris"], int), np.array(space["rr"], float)
    pairs = np.column_stack([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()])
    first, second = np.vstack([pairs, pairs[:, ::-1]]).T.astype(np.int32)
    shape = (len(points), len(points))
    edges = sparse.csr_array((np.ones(len(first)), (first, second)), shape).tocoo()
    lengths = np.linalg.norm(points[edges.row] - points[edges.col], axis=1)
    return sparse.csr_array((np.maximum(lengths, 1e-9), (edges.row, edges.col)), shape)


def _surface_graph(space: dict, vertices: np.ndarray) -> sparse.csr_array:
    """Build a graph whose shortest paths are those along the mesh.

    A fine mesh is replaced by the sources, with its own path lengths between near
    ones. Waypoints fill the stretches that have no source.
    """
    mesh = mesh_graph(space)
    if mesh.shape[0] <= _SMALL_MESH:
        order = np.r_[vertices, np.delete(np.arange(mesh.shape[0]), vertices)]
        return mesh[order][:, order]
    nodes, rng = vertices, np.random.default_rng(0)
    while True:
        gaps = dijkstra(mesh, indices=nodes, min_only=True)
        far = rng.permutation(
            np.flatnonzero(np.isfinite(gaps) & (gaps > _WAYPOINT_GAP))
        )
        if not len(far):
            break
        cells = np.floor(space["rr"][far] / (2 * _WAYPOINT_GAP))
        nodes = np.r_[nodes, far[np.unique(cells, axis=0, return_index=True)[1]]]
    radius = 2.5 * gaps[np.isfinite(gaps)].max() + np.quantile(mesh.data, 0.99)
    rows = []
    for origins in np.array_split(nodes, len(nodes) // 64 + 1):
        lengths = dijkstra(mesh, indices=origins, limit=radius)[:, nodes]
        rows.append(sparse.csr_array(np.where(np.isfinite(lengths), lengths, 0)))
    return sparse.vstack(rows, format="csr")
