"""The linearly constrained minimum variance beamformer: "lcmv"."""

from typing import Any

import mne
import numpy as np
from mne.beamformer import apply_lcmv, make_lcmv

from .._solvers.scan import SILENT
from .._utils import check_number
from .base.fit import Fit, SubjectFit
from .base.method import Method, Params, Restriction, Schedule
from .base.problem import Problem
from .base.subject import Subject
from .common.scanning import with_peak_dipole


def fit_lcmv(problem: Problem, *, data_covs: Any = None, reg: float = 0.05) -> Fit:
    """Pass each source, and suppress as much as possible of everything else.

    MNE computes this beamformer (Van Veen et al., 1997 :footcite:`VanVeenEtAl1997`) for
    each subject, with unit noise gain. With free or loose orientations it is the vector
    beamformer, and a silent orientation (the radial one, in a sphere) is left out.

    %(peak_dipole)s

    Parameters
    ----------
    data_covs : list of (mne.Covariance | path-like) | mne.Covariance | path-like
        The covariance of single trials during the response, for each subject or for
        all. It is required.
    reg : float
        The regularisation, as in :func:`mne.beamformer.make_lcmv`.
    """
    reg = check_number(reg, "reg", 0)
    pairs = zip(problem.subjects, _read_data_covs(problem, data_covs), strict=True)
    jobs = [(*pair, reg) for pair in pairs]
    subjects = problem.run_jobs(_beamform, jobs, progress="Subjects")
    return Fit(subjects, {"data_covs": data_covs, "reg": reg}, np.ones(len(jobs)))


def _read_data_covs(problem: Problem, data_covs: Any) -> list[np.ndarray]:
    if data_covs is None:
        raise ValueError(
            'Method "lcmv" needs data_covs: for each subject, the covariance of single '
            "trials during the response, from mne.compute_covariance."
        )
    covs = problem.per_subject("data_covs", data_covs)
    return [
        subject.read_covariance(cov, "the data covariance")
        for subject, cov in zip(problem.subjects, covs, strict=True)
    ]


def _fold(params: Params, problem: Problem, restrict: Restriction) -> Params:
    matrices = _read_data_covs(problem, params.get("data_covs"))
    return params | {"data_covs": [restrict(*pair) for pair in enumerate(matrices)]}


def _beamform(subject: Subject, covariance: np.ndarray, reg: float) -> SubjectFit:
    info, forward, noise_cov, rank, _ = model = subject.to_mne()
    if subject.n_orient == 1:
        forward = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)
    sample = subject.patterns(np.flatnonzero(model.audible)[::10])
    singular = np.linalg.svd(sample, compute_uv=False)
    filters = make_lcmv(
        info,
        forward,
        mne.Covariance(covariance, info.ch_names, [], [], nfree=1),
        reg,
        noise_cov,
        pick_ori="vector" if subject.n_orient == 3 else None,
        rank=rank,
        reduce_rank=bool(np.median(singular[:, -1] - SILENT * singular[:, 0]) < 0),
    )
    stc = apply_lcmv(mne.EvokedArray(subject.observations.data, info), filters)
    return with_peak_dipole(subject, model.expand(stc.data, subject.n_orient))


LCMV = Method(
    name="lcmv",
    title="Linearly constrained minimum variance beamformer",
    fit=fit_lcmv,
    fit_power=fit_lcmv,
    schedule=Schedule.EACH_SAMPLE,
    uses_given_noise=True,
    has_fixed_filter=True,
    is_unitless=True,
    fold=_fold,
)
