"""The lasso on regions, in cases worked by hand."""

import numpy as np
from numpy.testing import assert_allclose

from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._methods.lasso.regions import (
    RegionData,
    RegionLasso,
    learn_weights,
    make_region,
)


def test_gcv_by_hand():
    # One region with orthonormal features shrinks (3, 4) by alpha: half of the ridge
    # estimate is left, so 1 + (2 - 1) / 2 degrees of freedom are used, of 4.
    region = make_region(np.arange(2), np.eye(4)[:2, None], 5)
    data = [np.array([[3.0, 4, 1, 1]])]
    model = RegionLasso(NumbaBackend(), [[region]], data, 1, 0.0, 0.0)
    solution = model.solve(0.5, None, 1e-12)
    found = region.to_sources(model.coefficients(0.5, solution)[0], 1)
    assert_allclose(found.ravel(), [1.5, 2])
    assert_allclose(model.dof_by_norms(0.5, solution), 1.5)
    assert_allclose(
        model.gcv(0.5, solution, 1.5, data, [1]), (6.25 + 2) / 4 / (1 - 1.5 / 4) ** 2
    )
    # The fit halves two of the data's directions, and the choice of a region counts 1.
    assert_allclose(model.dof_by_trace(solution), 2)


def test_learned_weights_give_the_most_evident_variance():
    """One feature on an axis of its own has the variance ``y^2 / price - 1``."""
    data = np.zeros((1, 50))
    data[0, 0] = 10
    region = make_region(np.arange(1), np.eye(50)[:1, None], 5)
    given = RegionData(region.features, np.zeros(1, int), data, np.r_[0, np.ones(49)])
    learned = learn_weights([given], 1, 0.0)
    model = RegionLasso(NumbaBackend(), [[region]], [data], 1, 0.0, None, learned)
    solution = model.solve(1 / model.lam_max, None, 1e-12)
    assert model.learned.has_response
    assert_allclose(model.prior_variances(solution)[0], 100 / 3.5 - 1, rtol=1e-3)
