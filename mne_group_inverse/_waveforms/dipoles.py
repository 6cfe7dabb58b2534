"""A model of the data with a dipole at each of some places.

The whitened data are Gaussian, with one covariance for the whole epoch. It holds noise,
weak sources everywhere, and a variance for each *place*: those that are asked for, and
others that cover the rest of the brain. The variances are the group's, so a subject's
filters depend neither on its noise nor on its number of trials.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._inverse.convert.estimates import interpolate
from .._inverse.read.data import SubjectData
from .._methods.base.observations import Moments
from .._methods.base.problem import Problem
from .._operator.subject import SubjectModel
from .._operator.template import Template
from .._solvers.champagne import constants
from .._solvers.presence import blob_covariance, fit_variances
from .places import rest_of_brain

_N_STEPS = 20  # of MacKay's rule, after which the filters hardly move
#: Chosen: a direction is damped if the sensors see it with less than this share of the
#: mean power, as MEG sees the radial one.
_DAMPING = 0.5


@dataclass
class SubjectPlaces:
    """One subject, on axes on which 1 A m gives a field with a norm of about 1."""

    whitener: np.ndarray  # (axis, channel)
    data: np.ndarray  # (condition, axis, time or column)
    searched: np.ndarray  # the same; or what changes between covariances, as one
    shares: np.ndarray  # each condition's share of the trials that are searched
    fields: np.ndarray  # (place, 3, axis): to expect of a unit net moment
    spreads: np.ndarray  # (place, 3, 3): that moment's covariance, with a trace of 1
    resting: np.ndarray  # (axis,): the variance of the noise and the background
    covariance: np.ndarray  # (axis, axis)
    parts: np.ndarray  # (place, axis, axis): what each place adds to that

    def vector_filters(self) -> np.ndarray:
        """Make the (place, 3, axis) that pass each place's moment."""
        solved = self.fields @ np.linalg.inv(self.covariance)
        gram = solved @ self.fields.swapaxes(1, 2)
        seen = np.einsum("pij,pji->p", gram, self.spreads)[:, None, None] + 1e-300
        damping = _DAMPING * seen * np.linalg.inv(3 * self.spreads)
        return np.linalg.solve(gram + damping, solved)

    def posterior(self, activity: np.ndarray) -> np.ndarray:
        """Estimate (condition, place, 3, time), given the sizes of (place, time).

        Those may be in any unit. An idle place then takes nothing from an active one.
        """
        fields = self.fields.reshape(-1, len(self.resting))
        variances = activity.repeat(3, axis=0).T ** 2
        power = self.shares @ (self.searched**2).sum(axis=(1, 2))
        variances *= power / max((variances @ (fields**2).sum(axis=1)).sum(), 1e-300)
        variances += 1e-4 * variances.max() + 1e-300
        weighted = fields / self.resting
        gram = weighted @ fields.T + np.eye(len(fields)) / variances[:, None]
        moments = np.linalg.solve(gram, (weighted @ self.searched).T).T
        return moments.reshape(len(moments), -1, 3, len(variances))


class _Gain(NamedTuple):
    weights: np.ndarray  # (place, source), with unit sums
    fields: np.ndarray  # (source, orient, axis)
    normals: np.ndarray  # (source, 3)
    spectrum: np.ndarray  # (axis,): the variance of weak sources everywhere


def model_places(
    problem: Problem, weights: np.ndarray, times: np.ndarray | None
) -> list[SubjectPlaces]:
    """Fit the group's variances, given each (place, site).

    The data are interpolated to ``times``, if there are any.
    """
    group, n_asked = problem.group, len(weights)
    rest, is_inside = rest_of_brain(weights, group.template.positions)
    weights, owned = np.vstack([weights, rest]), np.c_[np.eye(n_asked), is_inside]
    changes = [
        own.changes.root if isinstance(own, Moments) and own.changes else None
        for own in problem.observations
    ]
    jobs = group.subjects, problem.data.subjects, changes

    def fit(model: SubjectModel, data: SubjectData, root: np.ndarray) -> np.ndarray:
        gain = _pick_gain(model, weights, group.template)
        whitener = model.whitener[: len(gain.spectrum)]
        white = np.hstack(data.whiten(whitener)) if root is None else whitener @ root
        terms = [np.eye(len(whitener)), np.diag(gain.spectrum)]
        terms += [blob_covariance(gain.fields, own) for own in gain.weights]
        moment = white @ white.T / white.shape[1]
        variances = fit_variances(np.array(terms), moment, n_steps=_N_STEPS)
        size = model.sensitivity * data.unit_factor
        return variances / np.mean(data.nave) / size**2

    fitted = problem.peers.gather(list(problem.backend.map(fit, *jobs)))
    noise, background = np.median(fitted[:, :2], axis=0)
    variances = fitted[:, 2:].mean(axis=0)

    def finish(
        model: SubjectModel, data: SubjectData, root: np.ndarray
    ) -> SubjectPlaces:
        gain = _pick_gain(model, weights, group.template)
        whitener = model.whitener[: len(gain.spectrum)] / model.sensitivity
        white = whitener @ _on_times(data, times)
        trials = np.array(data.trials)
        resting = noise + background * gain.spectrum
        nets = [_net_fields(gain, own) for own in gain.weights[:n_asked]]
        sources = blob_covariance(gain.fields, variances @ gain.weights)
        asked = owned * variances @ gain.weights
        parts = [blob_covariance(gain.fields, own) for own in asked]
        return SubjectPlaces(
            whitener=whitener,
            data=white,
            searched=white if root is None else (whitener @ root)[None],
            shares=trials / trials.sum() if root is None else np.ones(1),
            fields=np.reshape([net[0] for net in nets], (n_asked, 3, len(whitener))),
            spreads=np.reshape([net[1] for net in nets], (n_asked, 3, 3)),
            resting=resting,
            covariance=np.diag(resting) + sources,
            parts=np.reshape(parts, (n_asked, *sources.shape)),
        )

    return list(problem.backend.map(finish, *jobs))


def _pick_gain(model: SubjectModel, weights: np.ndarray, template: Template) -> _Gain:
    n_axes = min(model.n_strong_axes, constants.MAX_AXES)
    own = weights[:, model.sources.sites(template)]
    used = np.flatnonzero(own.any(axis=0))
    return _Gain(
        own[:, used] / np.maximum(own.sum(axis=1, keepdims=True), 1e-300),
        model.unweighted_gain(used, n_axes),
        model.sources.normals[used],
        model.axis_powers[:n_axes] / len(model.sources),
    )


def _on_times(data: SubjectData, times: np.ndarray | None) -> np.ndarray:
    """Stack (condition, channel, time), interpolated to some times if any are given."""
    if times is None or data.times is None:
        return np.array(data.arrays)
    pairs = zip(data.arrays, data.times, strict=True)
    return np.array([interpolate(*pair, times) for pair in pairs])


def _net_fields(gain: _Gain, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the (3, axis) to expect of a place's net moment, and its covariance."""
    if gain.fields.shape[1] == 3:
        return np.tensordot(weights, gain.fields, 1), np.eye(3) / 3
    weighted = weights * gain.normals.T
    spread = weighted @ gain.normals + 1e-3 * np.eye(
        3
    )  # a flat patch has one direction
    return np.linalg.solve(spread, weighted @ gain.fields[:, 0]), spread
