"""Whitened data, ready to be fitted as often as needed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._backends._interface import Backend
from ..._backends._job import map_in_batches
from ..._methods.base.fit import Fit
from ..._methods.base.method import Method
from ..._methods.base.observations import Moments, Recording, make_recording
from ..._methods.base.problem import Problem
from ..._methods.base.run import run_method
from ..._operator.sensors import AD_HOC
from ..._operator.subject import SubjectModel
from ..._solvers.champagne import constants
from ..._solvers.contrast import Changes, find_changes, match_noise
from ..._solvers.peers import NO_PEERS, Peers
from ..read.data import GroupData, SubjectData
from ..request import Request
from .device import try_on_gpu


@dataclass
class Prepared:
    """What a method is run on. Nothing in it depends on who else is in the group."""

    data: GroupData  # with the models that whiten them
    observations: list[Recording | Moments]

    def pose(
        self, backend: Backend, is_detailed: bool = False, peers: Peers = NO_PEERS
    ) -> Problem:
        """Make what a method is given."""
        parts = self.data.group, self.observations, backend, is_detailed
        return Problem(*parts, peers)


def prepare(data: GroupData, method: Method | None, backend: Backend) -> Prepared:
    """Join each subject's conditions, and measure how many samples they stand for.

    Covariances are whitened by their own background, for a method that wants that.
    """
    rewhitens = method is not None and not method.uses_given_noise
    jobs = zip(data.group.subjects, data.subjects, strict=True)
    observe = partial(_observe, data, rewhitens)
    models, observations = zip(*map_in_batches(backend, observe, jobs), strict=True)
    group = replace(data.group, subjects=list(models))
    return Prepared(replace(data, group=group), list(observations))


def fit_method(
    prepared: Prepared, request: Request, cpu: Backend, peers: Peers = NO_PEERS
) -> Iterator[Fit]:
    """Yield one fit of all subjects, or one for each in turn; on a GPU if possible."""
    method, params = request.method, request.params

    def run(backend: Backend) -> Iterable[Fit]:
        problem = prepared.pose(backend, request.is_detailed, peers)
        fits = run_method(method, problem, request.window, params)
        # A GPU must fail now, while the CPU can still take over.
        return fits if backend is cpu else list(fits)

    gpu_bytes = None
    if method.gpu_bytes is not None:
        problem = prepared.pose(cpu)
        gpu_bytes = partial(method.gpu_bytes, problem, method.defaults | params)
    on_gpu = try_on_gpu(run, request.device, f"method {method.name!r}", gpu_bytes)
    yield from run(cpu) if on_gpu is None else on_gpu


def even_axes(model: SubjectModel) -> np.ndarray:
    """Span the whitener's (axis, channel), weighting a type's channels alike."""
    scale = model.noise_deviations
    return np.linalg.svd(model.whitener * scale, full_matrices=False)[2] / scale


def _observe(
    whole: GroupData, rewhitens: bool, model: SubjectModel, data: SubjectData
) -> tuple[SubjectModel, Recording | Moments]:
    if data.times is not None and data.tsteps is not None:
        parts = data.arrays, data.nave, data.times, data.tsteps, model.whitener
        recording = make_recording(*parts, model.axis_powers)
        return model, replace(recording, unit_factor=data.unit_factor)
    conditions = np.repeat(np.arange(len(data.arrays)), data.arrays[0].shape[1])
    moments = Moments(np.hstack(data.arrays), conditions, data.unit_factor)
    if rewhitens:
        whitener, moments.changes = _find_changes(model, data, not whole.has_baseline)
        model = whole.group.rewhiten(model, whitener)
    return model, moments


def _find_changes(
    model: SubjectModel, data: SubjectData, keeps_steady: bool
) -> tuple[np.ndarray, Changes]:
    """Whiten what is no source, and find what to learn the sources from.

    The operator's whitener is not used: a noise covariance from a baseline may hold the
    very rhythms that are sought. But if the data are that noise and something more, it
    stands in for a baseline that is missing.
    """
    axes, strongest = even_axes(model), np.s_[: constants.MAX_AXES]
    gain = model.plain_gain(axes)
    spectrum, rotation = np.linalg.eigh(gain.T @ gain)
    # Fewer axes need fewer samples, and the strong ones hold the sources.
    spectrum, axes = spectrum[::-1][strongest], (rotation.T @ axes)[::-1][strongest]
    matrices = [root @ root.T / root.shape[1] for root in data.whiten(axes)]
    counts, (method, n_free) = list(data.counts or data.nave), model.noise_origin
    if keeps_steady and method != AD_HOC:
        mean = np.average(matrices, axis=0, weights=counts)
        if (noise := match_noise(mean, axes @ model.noise_cov @ axes.T)) is not None:
            matrices, keeps_steady = [*matrices, noise], False
            counts.append(n_free if n_free > 1 else sum(counts))
    changes = find_changes(matrices, counts, spectrum, keeps_steady)
    to_channels = model.noise_deviations[:, None] ** 2 * axes.T
    return changes.whitener @ axes, changes._replace(root=to_channels @ changes.root)
