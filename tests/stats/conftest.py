import mne
import numpy as np
import pytest

import mne_group_inverse as mgi


@pytest.fixture(scope="session")
def twelve(opm_heads):
    """An operator for twelve subjects, to go with estimates that are made by hand."""
    infos, forward = [opm_heads.infos[0]] * 12, opm_heads.forwards[0]
    return mgi.make_group_inverse(infos, forward, None, opm_heads.src, loose=0)


@pytest.fixture(scope="session")
def wrap(opm_heads):
    """Turn (subject, [condition,] row, time) into estimates from -50 ms, at 100 Hz."""
    vertices = [space["vertno"] for space in opm_heads.src]

    def wrap(data):
        if np.ndim(data) > 2:
            return list(map(wrap, data))
        return mne.SourceEstimate(data, vertices, -0.05, 0.01)

    return wrap


@pytest.fixture(scope="session")
def points(opm_heads):
    return np.vstack([space["rr"][space["vertno"]] for space in opm_heads.src])
