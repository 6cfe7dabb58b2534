"""Who disagrees with the group, on scores made by hand."""

import numpy as np

from mne_group_inverse._checks.group import find_outliers


def test_a_subject_that_hardly_responds_is_no_outlier():
    scores = np.array([0.05, 0.06, 0.04, 0.07, 0.4, 0.4, 0.4])
    # The last three: hardly a response, a fair one, and a large one that fits badly.
    explained = np.array([0.3, 0.4, 0.3, 0.4, 0.03, 0.2, 0.03])
    powers = np.array([90, 100, 90, 100, 60, 80, 600])
    findings = find_outliers(scores, explained, powers, 10, True)
    assert [finding.subject for finding in findings] == [5, 6]
