"""Maps that judge each source by itself: "dipole_scan" and "lcmv".

They do not model the data, so residuals are those of one dipole at the map's peak.
"""

from typing import Any

import mne
import numpy as np
from mne.beamformer import apply_lcmv, make_lcmv

from .._operator.group_inverse import blame
from .._operator.reading import load, per_subject
from .._operator.sensors import read_covariance
from .._operator.subject import SubjectModel
from .._solvers.scan import scan_dipoles
from .._utils import check_number
from .problem import Fit, Problem, SubjectFit

_SPHERICAL = (
    1e-3  # a source's weakest field over its strongest, if the weakest is silent
)


def fit_dipole_scan(problem: Problem) -> Fit:
    """Map how much of the data one dipole at each source explains."""
    jobs = list(zip(problem.inv._models, problem.whitened, strict=True))
    maps = problem.run_jobs(_scan, jobs, progress="Subjects")
    subjects = (_with_peak_dipole(problem, s, own) for s, own in enumerate(maps))
    return Fit(subjects, {}, np.ones(len(jobs)))


def fit_lcmv(problem: Problem, *, data_covs: Any = None, reg: float = 0.05) -> Fit:
    """Apply :func:`mne.beamformer.make_lcmv`, with unit noise gain."""
    reg, models = check_number(reg, "reg", 0), problem.inv._models
    matrices = read_data_covs(data_covs, models)
    data = [own.data for own in problem.recordings]
    jobs = [(*own, reg) for own in zip(models, data, matrices, strict=True)]
    maps = problem.run_jobs(_beamform, jobs, progress="Subjects")
    subjects = (_with_peak_dipole(problem, s, own) for s, own in enumerate(maps))
    return Fit(subjects, {"data_covs": data_covs, "reg": reg}, np.ones(len(models)))


def read_data_covs(data_covs: Any, models: list[SubjectModel]) -> list[np.ndarray]:
    """Check the covariances, and order each like its subject's channels."""
    if data_covs is None:
        raise ValueError(
            'Method "lcmv" needs data_covs: for each subject, the covariance of single '
            "trials during the response, from mne.compute_covariance."
        )
    matrices = []
    for index, own in enumerate(per_subject(subjects=models, data_covs=data_covs)):
        with blame(index, models[index].lead_field.subject):
            cov = load(
                own["data_covs"], mne.Covariance, mne.read_cov, "the data covariance"
            )
            names = models[index].sensors.ch_names
            matrices.append(read_covariance(cov, names, "the data covariance"))
    return matrices


def _scan(model: SubjectModel, data: np.ndarray) -> np.ndarray:
    sources = np.arange(len(model.depth_weights))
    moments, explained = scan_dipoles(model.gain.astype(float), len(sources), data)
    fit = explained[:, None] / ((data**2).sum(axis=1).max() or 1)
    if model.n_orient == 1:
        return fit
    moments = model.to_currents(sources, moments)
    return (
        fit
        * moments
        / np.maximum(np.linalg.norm(moments, axis=1, keepdims=True), 1e-300)
    )


def _beamform(
    model: SubjectModel, data: np.ndarray, covariance: np.ndarray, reg: float
) -> np.ndarray:
    info, noise_cov = model.sensors.to_mne()
    forward, is_free = model.lead_field.to_forward(info), model.n_orient == 3
    if not is_free:
        forward = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)
    blocks = model.gain.reshape(-1, model.n_orient, model.gain.shape[1])[::10]
    singular = np.linalg.svd(blocks, compute_uv=False)
    filters = make_lcmv(
        info,
        forward,
        mne.Covariance(covariance, info.ch_names, [], [], nfree=1),
        reg,
        noise_cov,
        pick_ori="vector" if is_free else None,
        rank=model.sensors.rank_for_mne,
        reduce_rank=bool(np.median(singular[:, -1] - _SPHERICAL * singular[:, 0]) < 0),
    )
    stc = apply_lcmv(mne.EvokedArray(data, info), filters)
    return stc.data.reshape(-1, model.n_orient, data.shape[1])


def _with_peak_dipole(
    problem: Problem, subject: int, statistics: np.ndarray
) -> SubjectFit:
    peak = np.array([np.linalg.norm(statistics, axis=1).max(axis=1).argmax()])
    moments = scan_dipoles(
        problem.patterns(subject, peak), 1, problem.whitened[subject]
    )[0]
    currents = np.zeros(statistics.shape)
    currents[peak] = problem.to_currents(subject, peak, moments)
    return SubjectFit(np.arange(len(currents)), currents, statistics)
