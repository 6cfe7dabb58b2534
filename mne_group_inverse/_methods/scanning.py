"""The maps that judge each source by itself: "dipole_scan" and "lcmv"."""

from __future__ import annotations

from typing import Any

import mne
import numpy as np
from mne.beamformer import apply_lcmv, make_lcmv

from .._utils.arguments import check_number
from .fit import Fit, SubjectFit
from .gaussian import SILENT, scan_dipoles
from .method import Method, Params, Restriction, Schedule
from .problem import Problem, Subject


def with_peak_dipole(subject: Subject, statistics: np.ndarray) -> SubjectFit:
    """Let one dipole at the peak of (source, orient, time) stand for the currents."""
    peak = np.array([np.linalg.norm(statistics, axis=1).max(axis=1).argmax()])
    moments = scan_dipoles(subject.patterns(peak)[0], 1, subject.data)[0]
    currents = np.zeros(statistics.shape)
    currents[peak] = subject.to_currents(peak, moments)
    return SubjectFit(np.arange(len(currents)), currents, statistics)


# The dipole scan: "dipole_scan".


def fit_dipole_scan(problem: Problem) -> Fit:
    """Map how much of the data one dipole at each source explains.

    The map is the energy of the whitened data that a least-squares dipole explains,
    relative to the energy of the strongest sample. At that sample it is the goodness of
    fit (Hämäläinen et al., 1993 :footcite:`HamalainenEtAl1993`).

    %(peak_dipole)s
    """
    jobs = [(subject,) for subject in problem.subjects]
    subjects = problem.run_jobs(_scan, jobs, progress="Subjects")
    return Fit(subjects, {}, np.ones(len(jobs)))


def _scan(subject: Subject) -> SubjectFit:
    data, n_sources = subject.data, subject.n_sources
    moments, explained = scan_dipoles(subject.gain.astype(float), n_sources, data)
    goodness = explained[:, None] / ((data**2).sum(axis=1).max() or 1)
    if subject.n_orient > 1:
        moments = subject.to_currents(np.arange(n_sources), moments)
        sizes = np.linalg.norm(moments, axis=1, keepdims=True)
        goodness = goodness * (moments / np.maximum(sizes, 1e-300))
    return with_peak_dipole(subject, goodness)


DIPOLE_SCAN = Method(
    name="dipole_scan",
    title="Dipole scan",
    fit=fit_dipole_scan,
    schedule=Schedule.EACH_SAMPLE,
    is_unitless=True,
)


# The linearly constrained minimum variance beamformer: "lcmv".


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
