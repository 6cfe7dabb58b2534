"""The dipole scan: "dipole_scan"."""

import numpy as np

from .._solvers.scan import scan_dipoles
from .base.fit import Fit, SubjectFit
from .base.method import Method, Schedule
from .base.problem import Problem
from .base.subject import Subject
from .common.scanning import with_peak_dipole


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
