"""What the maps that judge each source by itself have in common."""

import numpy as np

from ..._solvers.scan import scan_dipoles
from ..base.fit import SubjectFit
from ..base.subject import Subject


def with_peak_dipole(subject: Subject, statistics: np.ndarray) -> SubjectFit:
    """Let one dipole at the peak of (source, orient, time) stand for the currents."""
    peak = np.array([np.linalg.norm(statistics, axis=1).max(axis=1).argmax()])
    moments = scan_dipoles(subject.patterns(peak)[0], 1, subject.data)[0]
    currents = np.zeros(statistics.shape)
    currents[peak] = subject.to_currents(peak, moments)
    return SubjectFit(np.arange(len(currents)), currents, statistics)
