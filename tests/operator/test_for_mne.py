import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_group_inverse as mgi
from mne_group_inverse._operator.for_mne import make_mne_model
from mne_group_inverse._operator.group_inverse import group_of


@pytest.mark.parametrize("options", [{"surf_ori": True}, {"force_fixed": True}])
def test_mne_converts_the_rebuilt_forward_like_the_real_one(small, options):
    """This breaks if MNE renames the private keys that the conversion starts from."""
    real = small.forwards[0]
    inv = mgi.make_group_inverse(small.infos[0], real, small.noise_covs[0])
    rebuilt = make_mne_model(group_of(inv).subjects[0]).forward
    found, expected = (
        mne.convert_forward_solution(forward, use_cps=False, **options)["sol"]["data"]
        for forward in (rebuilt, real)
    )
    assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
