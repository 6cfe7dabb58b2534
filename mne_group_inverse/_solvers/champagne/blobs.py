"""The covariance components: sources, or patches of cortex, somewhere in a blob."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._backends import kernel

BLOB_WIDTH = 0.007  # the standard deviation of a blob, in metres
PATCH_WIDTH = 0.006  # that of the current in a coherent patch
_INCOHERENT = 0.6  # the variance of single sources, relative to that of patches
_CUT = 2.5  # Gaussians end at this many standard deviations
_SPACING = 1.3  # no site is further than this many blob widths from a blob's centre
BLOB_RADIUS = _CUT * max(BLOB_WIDTH, PATCH_WIDTH)


@dataclass
class Blobs:
    """Gaussians on the template."""

    centres: np.ndarray  # (blob,): their sites
    shapes: sparse.csr_array  # (blob, site)
    patches: sparse.csr_array  # (site, site): the current of a patch around each site
    neighbors: sparse.csr_array  # (blob, blob): 1 where their centres are within reach


def make_blobs(distances: sparse.csr_array) -> Blobs:
    """Cover the sites with blobs, given the distances up to ``BLOB_RADIUS``."""
    is_covered, centres = np.zeros(distances.shape[0], bool), []
    for site in range(len(is_covered)):
        if not is_covered[site]:
            row = slice(*distances.indptr[site : site + 2])
            is_near = distances.data[row] <= _SPACING * BLOB_WIDTH
            is_covered[distances.indices[row][is_near]] = True
            centres.append(site)
    within_reach = _gaussian(distances, np.inf)
    return Blobs(
        centres=np.array(centres),
        shapes=_gaussian(distances, BLOB_WIDTH)[centres],
        patches=_gaussian(distances, PATCH_WIDTH),
        neighbors=within_reach[centres][:, centres],
    )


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
        self.gain, self.normals = gain, normals
        self.source_shares = _INCOHERENT * _unit_sums(blobs.shapes[:, source_sites])
        is_oriented = sparse.diags_array(1.0 * normals.any(axis=1))
        self.patches = _unit_sums(blobs.patches[:, source_sites] @ is_oriented)
        self.patch_fields = self.patches @ np.einsum("so,soc->sc", normals, gain)
        exists = sparse.diags_array(1.0 * self.patch_fields.any(axis=1))
        self.patch_shares = _unit_sums(blobs.shapes @ exists)

    def sensor_covariances(self) -> np.ndarray:
        """Compute Q, as (component, entry of the lower triangle)."""
        _, n_orient, n_axes = self.gain.shape
        of_rows = sparse.kron(self.source_shares, np.ones((1, n_orient)), "csr")
        shares = sparse.hstack([of_rows, self.patch_shares], "csr")
        fields = np.vstack([self.gain.reshape(-1, n_axes), self.patch_fields])
        out = np.zeros((shares.shape[0], n_axes * (n_axes + 1) // 2))
        _weighted_grams(shares.indptr, shares.indices, shares.data, fields, out)
        return out

    def roots(self, variances: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Factor the prior: (source, any) for single sources, and for patches."""
        single, of_patches = (
            variances @ self.source_shares,
            variances @ self.patch_shares,
        )
        identity = sparse.eye_array(len(single), format="csr")
        return _scaled_rows(identity, single).T, _scaled_rows(
            self.patches, of_patches
        ).T

    def active(self, variances: np.ndarray) -> np.ndarray:
        """Find the sources that have any variance, given that of each component."""
        coherent = variances @ self.patch_shares @ self.patches
        return np.flatnonzero(variances @ self.source_shares + coherent)

    def cross_times(
        self, variances: np.ndarray, fields: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Multiply by the sources' covariance with the data, ``R L'``.

        Parameters
        ----------
        variances : ndarray, shape (n_components,)
            The variance of each component.
        fields : ndarray, shape (n_axes, n_fields)
            What to multiply.

        Returns
        -------
        sources : ndarray of int, shape (n_active,)
            The sources that have any variance.
        products : ndarray, shape (n_active, n_orient, n_fields)
            The result for those.
        """
        single, of_patches = (
            variances @ self.source_shares,
            variances @ self.patch_shares,
        )
        sources, sites = self.active(variances), np.flatnonzero(of_patches)
        coherent = self.patches[sites].T @ (
            of_patches[sites, None] * (self.patch_fields[sites] @ fields)
        )
        products = self.gain[sources].reshape(-1, len(fields)) @ fields
        products = products.reshape(len(sources), -1, fields.shape[1])
        products *= single[sources, None, None]
        if len(sites):
            products += self.normals[sources, :, None] * coherent[sources, None]
        return sources, products

    def within(self, variances: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """Find each source's (orient, orient) covariance with itself."""
        single = (variances @ self.source_shares)[sources, None, None]
        coherent = (variances @ self.patch_shares @ self.patches**2)[
            sources, None, None
        ]
        normals = self.normals[sources, :, None]
        along = normals * normals.swapaxes(1, 2)
        return single * np.eye(self.gain.shape[1]) + coherent * along


def _gaussian(distances: sparse.csr_array, width: float) -> sparse.csr_array:
    ratios = distances.data.astype(float) / width
    values = np.exp(-0.5 * ratios**2) * (ratios <= _CUT)
    out = sparse.csr_array(
        (values, distances.indices, distances.indptr), distances.shape, copy=True
    )
    out.eliminate_zeros()
    return out


def _scaled_rows(matrix: sparse.csr_array, variances: np.ndarray) -> sparse.csr_array:
    rows = np.flatnonzero(variances)
    return sparse.diags_array(np.sqrt(variances[rows])) @ matrix[rows]


def _unit_sums(matrix: sparse.csr_array) -> sparse.csr_array:
    sums = matrix.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(sums, sums, 1)) @ matrix)


@kernel
def _weighted_grams(
    starts: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    fields: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the lower triangle of ``sum_i w_i f_i f_i'`` for each row of weights."""
    n_axes = fields.shape[1]
    gram = np.empty((n_axes, n_axes))
    for row in range(len(out)):
        scaled = np.empty((starts[row + 1] - starts[row], n_axes))
        if not len(scaled):
            continue
        for k in range(len(scaled)):
            entry = starts[row] + k
            root, field = np.sqrt(weights[entry]), fields[members[entry]]
            for axis in range(n_axes):
                scaled[k, axis] = root * field[axis]
        np.dot(scaled.T, scaled, gram)
        for i in range(n_axes):
            packed = out[row, i * (i + 1) // 2 :]
            for j in range(i + 1):
                packed[j] = gram[i, j]
