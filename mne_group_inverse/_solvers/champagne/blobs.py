"""The covariance components: sources, or patches of cortex, somewhere in a blob."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial.distance import cdist
from scipy.special import softmax

from ..._backends._numba_kernels import kernel
from ..mesh import cover, cut_gaussian, scale_rows, within
from . import constants


def blob_radius() -> float:
    """Find how far a blob or a patch reaches, in metres."""
    return constants.GAUSSIAN_CUT * max(constants.BLOB_WIDTH, constants.PATCH_WIDTH)


@dataclass
class Blobs:
    """Gaussians on the template."""

    centres: np.ndarray  # (blob,): their sites
    shapes: sparse.csr_array  # (blob, site)
    patches: sparse.csr_array  # (site, site): the current of a patch around each site
    neighbors: sparse.csr_array  # (blob, blob): 1 where their centres are within reach
    order: np.ndarray  # (blob,): an order in which near blobs follow each other
    pooling: np.ndarray  # (any, blob): see ``_pooling_root``


def make_blobs(distances: sparse.csr_array, positions: np.ndarray) -> Blobs:
    """Cover the sites with blobs, given the distances up to ``blob_radius``."""
    is_near = distances.copy()
    is_near.data = is_near.data <= constants.BLOB_SPACING * constants.BLOB_WIDTH
    is_near.eliminate_zeros()
    centres = cover(np.split(is_near.indices, is_near.indptr[1:-1]))
    neighbors = _gaussian(distances, np.inf)[centres][:, centres]
    return Blobs(
        centres=np.array(centres),
        shapes=_gaussian(distances, constants.BLOB_WIDTH)[centres],
        patches=_gaussian(distances, constants.PATCH_WIDTH),
        neighbors=neighbors,
        order=reverse_cuthill_mckee(neighbors, symmetric_mode=True),
        pooling=_pooling_root(positions[centres]),
    )


def _pooling_root(centres: np.ndarray) -> np.ndarray:
    """Find a short F for which ``F' F`` is about a Gaussian of the blobs' distances.

    They are straight, since the sensors confuse the two banks of a fold.
    """
    seats = centres[cover(within(centres, constants.SIZE_REACH))]
    squares = cdist(seats, centres, "sqeuclidean") / constants.SIZE_REACH**2
    return np.sqrt(softmax(-2 * squares, axis=0))


class SourcePrior:
    """What each component says of one subject's sources.

    Component ``j`` gives independent sources the variances ``0.6 K_j``, where ``K_j``
    is blob ``j`` with unit sum. It gives the variances ``K_j`` to patches, whose
    currents are coherent and normal to the cortex.

    Parameters
    ----------
    blobs : Blobs
        The template's.
    source_sites : ndarray of int, shape (n_sources,)
        The site of each source.
    gain : ndarray, shape (n_sources, n_orient, n_axes)
        L.
    normals : ndarray, shape (n_sources, n_orient)
        The direction of coherent currents; zero for sources that have none.
    """

    def __init__(
        self,
        blobs: Blobs,
        source_sites: np.ndarray,
        gain: np.ndarray,
        normals: np.ndarray,
    ) -> None:
        self.gain, self.normals, self.blob_order = gain, normals, blobs.order
        shapes = _unit_sums(blobs.shapes[:, source_sites])
        self.source_weights = constants.INCOHERENT_SHARE * shapes
        is_oriented = sparse.diags_array(normals.any(axis=1).astype(float))
        self.patches = _unit_sums(blobs.patches[:, source_sites] @ is_oriented)
        self.patch_fields = self.patches @ np.einsum("so,soc->sc", normals, gain)
        exists = sparse.diags_array(self.patch_fields.any(axis=1).astype(float))
        self.patch_weights = _unit_sums(blobs.shapes @ exists)

    def sensor_covariances(self) -> np.ndarray:
        """Compute Q, as (component, entry of the lower triangle)."""
        n_axes = self.gain.shape[2]
        out = np.zeros((self.source_weights.shape[0], n_axes * (n_axes + 1) // 2))
        for weights, fields in (
            (self.source_weights, self.gain),
            (self.patch_weights, self.patch_fields[:, None]),
        ):
            # Neighbours follow each other, so that their blobs stay in the cache.
            by_row = weights[self.blob_order].tocsc()
            used = np.flatnonzero(np.diff(by_row.indptr))
            order = used[np.argsort(by_row.indices[by_row.indptr[used]])]
            members = self.blob_order[by_row.indices]
            fields = np.ascontiguousarray(fields)
            _add_outers(order, by_row.indptr, members, by_row.data, fields, out)
        return out

    def roots(self, variances: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Factor the prior: (source, any) for single sources, and for patches."""
        identity = sparse.eye_array(len(self.gain), format="csr")
        single = _scaled_rows(identity, variances @ self.source_weights)
        return single.T, _scaled_rows(self.patches, variances @ self.patch_weights).T

    def active(self, variances: np.ndarray) -> np.ndarray:
        """Find the sources that have any variance, given that of each component."""
        coherent = variances @ self.patch_weights @ self.patches
        return np.flatnonzero(variances @ self.source_weights + coherent)

    def cross(self, variances: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """Compute some sources' covariance with the data, as (source, orient, axis)."""
        single = (variances @ self.source_weights)[sources, None, None]
        of_patches = variances @ self.patch_weights
        sites = np.flatnonzero(of_patches)
        coherent = self.patches[sites].T @ (
            of_patches[sites, None] * self.patch_fields[sites]
        )
        return (
            single * self.gain[sources]
            + self.normals[sources, :, None] * coherent[sources, None]
        )

    def mean(
        self,
        variances: np.ndarray,
        solved: list[np.ndarray],
        tapers: sparse.csr_array,
        sources: np.ndarray,
    ) -> np.ndarray:
        """Cross-fade the windows' posterior means, as (source, orient, time).

        Parameters
        ----------
        variances : ndarray, shape (n_windows, n_components)
            The variance of each component.
        solved : list of ndarray, shape (n_samples, n_axes)
            For each window, ``C^-1 y`` at the samples where its taper is not zero.
        tapers : sparse array, shape (n_windows, n_times)
            The weights of the windows.
        sources : ndarray of int
            The sources to estimate.
        """
        starts, times = tapers.indptr.astype(int), tapers.indices.astype(int)
        faded = np.concatenate(solved) * tapers.data[:, None]

        def project(fields: np.ndarray, weights: Any, rows: np.ndarray) -> np.ndarray:
            out = np.zeros((len(rows), fields.shape[1], tapers.shape[1]))
            of_rows = np.ascontiguousarray((variances @ weights).T)
            fields = np.ascontiguousarray(fields)
            _add_projections(rows, fields, of_rows, starts, times, faded, out)
            return out

        mean = project(self.gain, self.source_weights, sources)
        sites = np.flatnonzero(variances.sum(axis=0) @ self.patch_weights)
        if len(sites):
            courses = project(self.patch_fields[:, None], self.patch_weights, sites)
            coherent = self.patches[sites][:, sources].T @ courses[:, 0]
            for orient, along in enumerate(self.normals[sources].T):
                mean[:, orient] += along[:, None] * coherent
        return mean

    def within(self, variances: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """Find each source's (orient, orient) covariance with itself."""
        single = (variances @ self.source_weights)[sources, None, None]
        of_patches = variances @ self.patch_weights
        coherent = (of_patches @ self.patches**2)[sources, None, None]
        normals = self.normals[sources, :, None]
        along = normals * normals.swapaxes(1, 2)
        return single * np.eye(self.gain.shape[1]) + coherent * along


def _gaussian(distances: sparse.csr_array, width: float) -> sparse.csr_array:
    ratios = distances.data.astype(float) / width
    values = cut_gaussian(ratios**2, constants.GAUSSIAN_CUT)
    out = sparse.csr_array(
        (values, distances.indices, distances.indptr), distances.shape, copy=True
    )
    out.eliminate_zeros()
    return out


def _scaled_rows(matrix: sparse.csr_array, variances: np.ndarray) -> sparse.csr_array:
    rows = np.flatnonzero(variances)
    return scale_rows(matrix[rows], np.sqrt(variances[rows]))


def _unit_sums(matrix: sparse.csr_array) -> sparse.csr_array:
    sums = matrix.sum(axis=1)
    return scale_rows(matrix, 1 / np.where(sums, sums, 1))


@kernel
def _add_outers(
    order: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    fields: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the lower triangle of each ``F' F``, by its weights, to its members' rows."""
    outer, last = np.empty(out.shape[1]), fields.shape[1] - 1
    for index in order:
        x, y, z = fields[index, 0], fields[index, last // 2], fields[index, last]
        for i in range(len(x)):
            row = outer[i * (i + 1) // 2 :]
            a, b, c = (x[i], y[i], z[i]) if last else (x[i], 0.0, 0.0)
            for j in range(i + 1):
                row[j] = a * x[j] + b * y[j] + c * z[j]
        for entry in range(starts[index], starts[index + 1]):
            total, weight = out[members[entry]], weights[entry]
            for k in range(len(outer)):
                total[k] += weight * outer[k]


@kernel
def _add_projections(
    rows: np.ndarray,
    fields: np.ndarray,
    variances: np.ndarray,
    starts: np.ndarray,
    times: np.ndarray,
    solved: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each row's fields times each window's samples, by its variance there."""
    for place, row in enumerate(rows):
        for window, variance in enumerate(variances[row]):
            if variance == 0:
                continue
            last = starts[window + 1] - 1
            for orient in range(fields.shape[1]):
                field, course = fields[row, orient], out[place, orient]
                for k in range(starts[window], last + 1, 4):  # to reuse each load
                    w, x = solved[k], solved[min(k + 1, last)]
                    y, z = solved[min(k + 2, last)], solved[min(k + 3, last)]
                    a = b = c = d = 0.0
                    for axis in range(len(field)):
                        a += field[axis] * w[axis]
                        b += field[axis] * x[axis]
                        c += field[axis] * y[axis]
                        d += field[axis] * z[axis]
                    for step, product in enumerate((a, b, c, d)):
                        if k + step <= last:
                            course[times[k + step]] += variance * product
