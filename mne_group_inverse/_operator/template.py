"""The template's sources, the distances between them, and smoothing on them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, laplacian
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._backends.cpu import kernel
from .._backends.interface import Tiles
from .._utils.parallel import cached_property, check_memory
from .head import TemplateHead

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
    def n_vertices(self) -> int:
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


# Shortest paths from several neighbouring nodes at once.


def paths_from_neighbors(
    graph: sparse.csr_array, origins: np.ndarray, limit: float, n_targets: int
) -> np.ndarray:
    """Measure (origin, target), for the first nodes; infinite beyond the limit.

    The lengths are those of Dijkstra's algorithm. Paths from neighbours reach each node
    at about the same time, so relaxing them together is several times as fast.
    """
    out = np.full((len(origins), n_targets), np.inf)
    _relax(graph.indptr, graph.indices, graph.data, origins, float(limit), out)
    return out


@kernel
def _relax(
    starts: np.ndarray,
    neighbors: np.ndarray,
    lengths: np.ndarray,
    origins: np.ndarray,
    limit: float,
    out: np.ndarray,
) -> None:
    """Run Bellman and Ford's algorithm with a queue, on a length for each origin."""
    n_nodes, beyond = len(starts) - 1, np.nextafter(limit, np.inf)
    paths, best = np.empty((n_nodes, len(origins))), np.empty(len(origins))
    is_reached, is_queued = np.zeros(n_nodes, np.bool_), np.zeros(n_nodes, np.bool_)
    queue, head, tail = np.empty(n_nodes, np.int64), 0, 0
    for node in origins:
        for k in range(len(origins)):
            paths[node, k] = 0.0 if origins[k] == node else beyond
        if not is_reached[node]:
            queue[tail], tail = node, tail + 1
        is_reached[node] = is_queued[node] = True
    while head < tail:
        node, head = queue[head % n_nodes], head + 1
        is_queued[node] = False
        for edge in range(starts[node], starts[node + 1]):
            other, length, n_shorter = neighbors[edge], lengths[edge], 0
            if not is_reached[other]:
                paths[other], is_reached[other] = beyond, True
            for k in range(len(best)):  # storing in place would take slow masked stores
                new, old = paths[node, k] + length, paths[other, k]
                best[k] = new if new < old else old
                n_shorter += new < old
            for k in range(len(best) if n_shorter else 0):
                paths[other, k] = best[k]
            if n_shorter and not is_queued[other]:
                queue[tail % n_nodes], tail, is_queued[other] = other, tail + 1, True
    for node in range(out.shape[1]):
        for k in range(len(origins) if is_reached[node] else 0):
            if paths[node, k] < beyond:
                out[k, node] = paths[node, k]


# Distances between nearby sites, laid out for fast products.

# Large enough to amortise gathering a tile's neighbours, small enough that its rows
# share most of them.
_TILE_ROWS = 32

#: ``distances(sites, limit)`` gives (chosen site, site), infinite beyond the limit.
Distances = Callable[[np.ndarray, float], np.ndarray]


class Block(NamedTuple):
    """The distances from some nearby sites to all those within reach of any of them."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # single precision; infinite beyond the reach


def tile_distances(distances: Distances, n_sites: int, reach: float) -> Tiles:
    """Collect all distances up to ``reach``; other entries of a tile are infinite."""
    blocks = nearby_blocks(distances, np.ones(n_sites, bool), reach, _TILE_ROWS, reach)
    return _join(blocks)


def nearby_blocks(
    distances: Distances, wanted: np.ndarray, reach: float, n_rows: int, radius: float
) -> Iterator[Block]:
    """Cover a mask of sites with blocks of up to ``n_rows``, within a radius each."""
    waiting = wanted.copy()
    while waiting.any():
        # Advancing as a front from one pole leaves few stragglers behind.
        from_pole = distances(np.flatnonzero(waiting)[:1], np.inf)[0]
        order = np.argsort(from_pole, kind="stable")[: np.isfinite(from_pole).sum()]
        for seed in order:
            if not waiting[seed]:
                continue
            from_seed = distances(np.array([seed]), radius)[0]
            near = np.flatnonzero(waiting & np.isfinite(from_seed))
            rows = near[np.argsort(from_seed[near], kind="stable")[:n_rows]]
            waiting[rows] = False
            block = distances(rows, reach)
            reached = np.flatnonzero(np.isfinite(block).any(axis=0))
            yield Block(rows, reached, block[:, reached].astype(np.float32))


def _flatten(pieces: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate(pieces), np.cumsum([0, *map(len, pieces)])


def restrict_tiles(tiles: Tiles, is_kept: np.ndarray) -> Tiles:
    """Keep the rows and columns of a mask of sites, and number them anew."""
    numbers, blocks = np.cumsum(is_kept) - 1, []
    has_row, has_column = is_kept[tiles.rows], is_kept[tiles.columns]
    for tile in np.flatnonzero(np.add.reduceat(has_row, tiles.row_start[:-1])):
        rows, columns, values = (
            slice(starts[tile], starts[tile + 1])
            for starts in (tiles.row_start, tiles.column_start, tiles.value_start)
        )
        block = tiles.values[values].reshape(rows.stop - rows.start, -1)
        blocks.append(
            Block(
                numbers[tiles.rows[rows][has_row[rows]]],
                numbers[tiles.columns[columns][has_column[columns]]],
                block[has_row[rows]].compress(has_column[columns], axis=1),
            )
        )
    return _join(blocks)


def _join(blocks: Iterable[Block]) -> Tiles:
    rows, columns, values = zip(*blocks, strict=True)
    return Tiles(
        *_flatten(rows),
        *_flatten([indices.astype(np.uint32) for indices in columns]),
        *_flatten([block.ravel() for block in values]),
    )


# Smoothing, patches and parcels on the graph of neighbouring sites.

_DIFFUSION, _ORDER, _NEGLIGIBLE = 0.3, 7, np.exp(-8)  # SPM's
#: Metres to smooth a map by before its peaks are read: about the sources' spacing.
PEAK_SMOOTHING = 0.006
_MEAN_DEGREE = 6  # of a triangulated surface


def scale_rows(matrix: sparse.sparray, factors: np.ndarray) -> sparse.csr_array:
    """Multiply each row by a number."""
    rows = sparse.csr_array(matrix)
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


def smoother(adjacency: sparse.csr_array) -> sparse.csr_array:
    """Build SPM's ``exp(0.3 (A - D))``, as a series without its negligible entries."""
    # Where many sites count one as their neighbour, the series would diverge.
    scales = sparse.diags_array(
        np.maximum(adjacency.sum(axis=1) / _MEAN_DEGREE, 1) ** -0.5
    )
    generator = -_DIFFUSION * sparse.csr_array(laplacian(scales @ adjacency @ scales))
    total = term = sparse.eye_array(adjacency.shape[0], format="csr")
    for order in range(1, _ORDER + 1):
        term = term @ generator / order
        total = total + term
    total.data[total.data < _NEGLIGIBLE] = 0
    total.eliminate_zeros()
    return total


def bilateral_patches(
    smooth: sparse.csr_array, positions: np.ndarray, n_seeds: int
) -> sparse.csr_array:
    """Make (site, patch): evenly spread patches, their mirror images, and their sums.

    Positions are in MRI coordinates. Seeds lie on the side that has more sites.
    """
    is_left = positions[:, 0] < 0
    is_main = is_left if is_left.mean() >= 0.5 else ~is_left
    main, other = np.flatnonzero(is_main), np.flatnonzero(~is_main)
    seeds = main[_spread_out(positions[main], n_seeds)]
    patches = smooth[seeds]
    if len(other) > len(main) / 2:
        mirrors = other[
            KDTree(positions[other]).query(positions[seeds] * [-1, 1, 1])[1]
        ]
        patches = sparse.vstack([patches, smooth[mirrors], patches + smooth[mirrors]])
    elif len(other):
        count = 1 + n_seeds * len(other) // len(main)
        patches = sparse.vstack(
            [patches, smooth[other[_spread_out(positions[other], count)]]]
        )
    return sparse.csr_array(patches.T)


def _spread_out(positions: np.ndarray, count: int) -> np.ndarray:
    """Choose points, each as far as possible from those before it."""
    gaps, chosen = np.full(len(positions), np.inf), []
    for _ in range(min(count, len(positions))):
        chosen.append(np.argmax(gaps))
        gaps = np.minimum(
            gaps, np.linalg.norm(positions - positions[chosen[-1]], axis=1)
        )
    return np.array(chosen)


def grow_parcels(
    adjacency: sparse.csr_array, scores: np.ndarray, order: int
) -> np.ndarray:
    """Find each site's parcel: the best free site takes the free ones around it."""
    parcels, count = np.full(len(scores), -1), 0
    for seed in np.argsort(-scores, kind="stable"):
        if parcels[seed] < 0:
            near = np.isfinite(dijkstra(adjacency, indices=seed, limit=order))
            parcels[near & (parcels < 0)] = count
            count += 1
    return parcels


def peak_smoother(tree: KDTree, width: float) -> sparse.csr_array:
    """Build the (point, point) Gaussian to smooth a map by before reading peaks."""
    pairs = tree.sparse_distance_matrix(tree, 3 * width, output_type="ndarray")
    weights = np.exp(-0.5 * (pairs["v"] / width) ** 2)
    kernel = sparse.csr_array((weights, (pairs["i"], pairs["j"])))
    # Halfway between a sum, which favours crowded places, and a mean.
    return sparse.diags_array(kernel.sum(axis=1) ** -0.5) @ kernel


def cover(count: int, neighbors: Callable[[int], Any]) -> list[int]:
    """Choose points until every point is a neighbour of a chosen one."""
    is_covered, chosen = np.zeros(count, bool), []
    for index in range(count):
        if not is_covered[index]:
            is_covered[neighbors(index)] = True
            chosen.append(index)
    return chosen


def thin_out(points: np.ndarray, radius: float) -> list[int]:
    """Choose points until every point is within a radius of a chosen one."""
    tree = KDTree(points)
    return cover(len(points), lambda k: tree.query_ball_point(points[k], radius))


def cut_gaussian(squares: np.ndarray, cut: float) -> np.ndarray:
    """Weigh squared distances, in deviations, up to so many deviations."""
    return np.where(squares <= cut**2, np.exp(-squares / 2), 0)
