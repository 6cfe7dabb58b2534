"""Filters that give the moments of some sources, and keep the others out.

The whitened data are Gaussian, with one covariance for the whole epoch. It holds noise,
weak sources everywhere, and a variance for each *place*: those that are asked for, and
others that cover the rest of the brain. A source is a dipole at one of the places.
"""

from typing import NamedTuple

import numpy as np

from .presence import blob_covariance, fit_variances

_N_STEPS = 30  # of MacKay's rule, after which the filters hardly move


class Filters(NamedTuple):
    """One subject's."""

    weights: np.ndarray  # (source, axis): unit gain for the source's dipole
    #: (source, source): the squared cosine of their fields, beside noise and background
    likeness: np.ndarray


def make_filters(
    fields: np.ndarray,
    normals: np.ndarray,
    spectrum: np.ndarray,
    places: np.ndarray,
    moment: np.ndarray,
    place_of: np.ndarray,
    responses: list[np.ndarray],
) -> Filters:
    """Fit the variances, turn each dipole to its response, and fit them again.

    Parameters
    ----------
    fields : ndarray, shape (n_sites, n_orient, n_axes)
        The gain.
    normals : ndarray, shape (n_sites, 3)
        The direction of the currents, if there is one orientation.
    spectrum : ndarray, shape (n_axes,)
        The variance of weak sources everywhere.
    places : ndarray, shape (n_places, n_sites)
        Each place's weights, with unit sum.
    moment : ndarray, shape (n_axes, n_axes)
        The mean of ``y y'``.
    place_of : ndarray of int, shape (n_sources,)
        The place of each source.
    responses : list of ndarray, shape (n_axes, n_samples)
        For each source, the data that decide its orientation.
    """
    terms = [np.eye(len(spectrum)), np.diag(spectrum)]
    terms += [blob_covariance(fields, weights) for weights in places]
    variances = fit_variances(np.array(terms), moment, n_steps=_N_STEPS)
    precision = np.linalg.inv(np.tensordot(variances, terms, 1))
    dipoles = []
    for place, response in zip(place_of, responses, strict=True):
        sites = np.flatnonzero(places[place])
        weights = places[place, sites]
        solved = precision @ response
        dipoles.append(_orient(fields[sites], normals[sites], weights, solved))
    # With variances of their own, strong dipoles are kept out of the others' filters.
    terms += [np.outer(dipole, dipole) for dipole in dipoles]
    variances = fit_variances(np.array(terms), moment, n_steps=_N_STEPS)
    patterns = np.array(dipoles)
    # Responses at one place are one source's, and must not cancel each other.
    kept = np.tile(variances, (len(dipoles), 1))
    kept[:, -len(dipoles) :] *= place_of[:, None] != place_of
    solved = np.linalg.solve(np.tensordot(kept, terms, 1), patterns[..., None])[..., 0]
    white = patterns / np.sqrt(variances[0] + variances[1] * spectrum)
    white /= np.linalg.norm(white, axis=1, keepdims=True)
    gains = (solved * patterns).sum(axis=1, keepdims=True)
    return Filters(solved / gains, (white @ white.T) ** 2)


def _orient(
    fields: np.ndarray, normals: np.ndarray, weights: np.ndarray, solved: np.ndarray
) -> np.ndarray:
    """Find the field of a place's net moment, along the axis where that is largest.

    ``solved`` is ``C^-1 y``. The field is that to expect of a unit net moment.
    """
    if fields.shape[1] == 3:
        cross, spread = np.tensordot(weights, fields, 1), np.eye(3)
    else:
        weighted = weights * normals.T
        cross, spread = weighted @ fields[:, 0], weighted @ normals
    moments = cross @ solved
    if not moments.any():  # with no response, take the direction that is seen best
        moments = cross
    direction = np.linalg.eigh(moments @ moments.T)[1][:, -1]
    return direction @ cross / (direction @ spread @ direction)
