"""Fitting one dipole at each source."""

import numpy as np

# An orientation whose field is this much weaker than the best is silent, as the radial
# one is in a sphere.
SILENT = 1e-3


def dipole_bases(gain: np.ndarray, n_sources: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalise each source's fields, leaving zeros for silent orientations.

    It returns them as (source, orient, channel), and the (source, orient, orient) that
    turns their coefficients into moments.
    """
    blocks = gain.reshape(n_sources, -1, gain.shape[1])
    powers, axes = np.linalg.eigh(blocks @ blocks.swapaxes(1, 2))
    audible = powers > SILENT**2 * powers[:, -1:]
    to_moments = axes * (audible / np.sqrt(np.where(audible, powers, 1)))[:, None]
    return to_moments.swapaxes(1, 2) @ blocks, to_moments


def scan_dipoles(
    gain: np.ndarray, n_sources: int, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit (time, channel) by least squares at each source.

    It returns the moments, (source, orient, time), and the energy that they explain.
    """
    bases, to_moments = dipole_bases(gain, n_sources)
    coefficients = (bases.reshape(gain.shape) @ data.T).reshape(
        n_sources, -1, len(data)
    )
    return to_moments @ coefficients, (coefficients**2).sum(axis=1)
