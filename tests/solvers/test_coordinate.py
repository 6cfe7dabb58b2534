"""Block coordinate descent against CVXPY and MNE."""

import cvxpy as cp
import mne
import numpy as np
import pytest
from helpers import rms
from numpy.testing import assert_allclose, assert_array_equal

import mne_group_inverse as mgi
from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._backends.interface import Gain
from mne_group_inverse._methods.convex import Design
from mne_group_inverse._methods.lasso import solver
from mne_group_inverse._methods.lasso.solver import (
    CoordinateSolver,
    Groups,
    individual_groups,
    join_groups,
    site_groups,
)
from mne_group_inverse._operator.group_inverse import group_of

ANCHORS = [np.arange(14), np.arange(2, 13), np.arange(14) // 2 * 2]
VARIANCES = np.array([1.0, 2.0, 0.5])
REGIONS = [range(6), range(4, 9), range(9, 11)]  # the first two overlap
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def region_groups(l1, ridge):
    entries = [
        (s, i, g) for g, region in enumerate(REGIONS) for s in range(3) for i in region
    ]
    subject, source, group = np.array(entries).T.copy()
    weights = np.array([2.0, 1.5, 1.0])
    return Groups(
        subject,
        source,
        group,
        np.full(len(group), l1),
        weights,
        np.zeros(3, int),
        ridge,
    )


def frobenius(blocks):
    return cp.norm(cp.vstack(blocks), "fro")


def lasso_penalty(variables, prices):
    return sum(
        price * cp.sum(cp.norm(x, axis=1))
        for x, price in zip(variables, prices, strict=True)
    )


def site_penalty(variables):
    members = [
        [
            x[i : i + 1]
            for x, own in zip(variables, ANCHORS, strict=True)
            for i in np.flatnonzero(own == site)
        ]
        for site in range(14)
    ]
    return sum(np.sqrt(len(own) / 3) * frobenius(own) for own in members)


def write_penalty(name, width):
    """Write it for CVXPY, and as groups; also return each subject's X."""
    first, second = (
        [cp.Variable((len(own), width)) for own in ANCHORS] for _ in range(2)
    )
    if name == "lasso":
        prices = np.array([1, 0.7, 1.3])
        return lasso_penalty(first, prices), individual_groups(prices, 14), first
    if name == "group":
        return site_penalty(first), site_groups(ANCHORS), first
    if name == "dirty":
        groups = join_groups(
            site_groups(ANCHORS), individual_groups(np.full(3, 0.75), 14)
        )
        penalty = site_penalty(first) + lasso_penalty(second, [0.75] * 3)
        return penalty, groups, [a + b for a, b in zip(first, second, strict=True)]
    l1, penalty, currents = 0.4 * (name == "sparse regions"), 0, [0, 0, 0]
    for region, weight in zip(REGIONS, (2, 1.5, 1), strict=True):
        shares = [cp.Variable((len(region), width)) for _ in ANCHORS]
        penalty += weight * frobenius(shares) + lasso_penalty(shares, [l1] * 3)
        penalty += 0.05 * cp.sum_squares(cp.vstack(shares))
        for s, share in enumerate(shares):
            currents[s] += np.eye(len(ANCHORS[s]))[:, region] @ share
    return penalty, region_groups(l1, 0.1), currents


def make_problem(n_orient, n_times):
    rng, gains, data = np.random.default_rng(0), [], []
    for anchors, n_channels in zip(ANCHORS, (9, 6, 8), strict=True):
        gain = rng.normal(size=(len(anchors) * n_orient, n_channels)).cumsum(axis=0) / 4
        gains.append(gain.astype("f4"))
        courses = 5 * rng.normal(size=(n_times, 2))
        data.append(courses @ gain[[2, 7]] + rng.normal(size=(n_times, n_channels)))
    return Design(NumbaBackend(), list(map(Gain, gains)), n_orient), gains, data


NAMES = ["lasso", "group", "dirty", "regions", "sparse regions"]


@pytest.mark.parametrize(("n_orient", "n_times"), [(1, 1), (3, 2)])
@pytest.mark.parametrize("name", NAMES)
def test_optimum(name, n_orient, n_times, monkeypatch):
    monkeypatch.setattr(solver, "_NEW_GROUPS", 2)  # so that working sets must grow
    monkeypatch.setattr(solver, "_NEW_ENTRIES", 1)
    design, gains, data = make_problem(n_orient, n_times)
    penalty, groups, currents = write_penalty(name, n_orient * n_times)
    descent, fields = CoordinateSolver(design, groups), design.pad_fields(data)
    elsewhere = descent.solve(fields / 3, np.ones(3))
    solution = descent.solve(fields, VARIANCES, start=elsewhere, tol=1e-10)
    misfit = sum(
        cp.sum_squares(
            y.T - gain.T.astype(float) @ cp.reshape(x, (-1, n_times), order="C")
        )
        / (2 * v)
        for y, gain, x, v in zip(data, gains, currents, VARIANCES, strict=True)
    )
    optimum = cp.Problem(cp.Minimize(misfit + penalty)).solve("CLARABEL")
    assert solution.gap <= 1e-10
    assert_allclose(solution.objective, optimum, 1e-7)
    for found, x in zip(solution.amplitudes, currents, strict=True):
        expected = np.linalg.norm(x.value, axis=1)
        assert_allclose(found[: len(expected)], expected, atol=3e-3 * expected.max())
    rough = descent.solve(fields, VARIANCES, tol=0.05)
    assert rough.objective - optimum <= rough.gap * rough.objective + 1e-6


def test_weights_multiply_the_groups_prices():
    design, _, data = make_problem(1, 2)
    groups, fields = site_groups(ANCHORS), design.pad_fields(data)
    weights = np.random.default_rng(0).uniform(0.5, 2, (1, 14))
    weighted = CoordinateSolver(design, groups).solve(
        fields, VARIANCES, weights, tol=1e-10
    )
    priced = groups._replace(weight=groups.weight * weights[0])
    expected = CoordinateSolver(design, priced).solve(fields, VARIANCES, tol=1e-10)
    assert_allclose(weighted.objective, expected.objective)


@pytest.mark.parametrize("name", NAMES)
def test_silencing_penalty(name):
    design, _, data = make_problem(1, 2)
    descent, fields = (
        CoordinateSolver(design, write_penalty(name, 2)[1]),
        design.pad_fields(data),
    )
    lam = descent.silencing_penalty(fields, VARIANCES)
    assert not descent.solve(fields / (1.001 * lam), VARIANCES).amplitudes.any()
    assert descent.solve(fields / (0.99 * lam), VARIANCES).amplitudes.any()


@pytest.mark.parametrize("loose", [0, 0.2])
def test_lasso_equals_mixed_norm(study, loose):
    evoked, forward, cov = study.evokeds[0], study.forwards[0], study.noise_covs[0]
    options = {"loose": loose, "depth": None}
    sparse = mne.inverse_sparse.mixed_norm(
        evoked,
        forward,
        cov,
        30,
        debias=False,
        time_pca=False,
        tol=1e-7,
        **options,
    )
    expected = np.zeros(1284)
    expected[np.r_[sparse.vertices[0], 642 + sparse.vertices[1]]] = rms(sparse)

    inv = mgi.make_group_inverse(evoked.info, forward, cov, **options)
    (model,) = group_of(inv).subjects
    design = Design(NumbaBackend(), [Gain(model.gain)], model.n_orient)
    descent = CoordinateSolver(design, individual_groups(np.ones(1), design.n_sources))
    data = design.pad_fields(
        [(model.whitener @ model.sensors.read(evoked)).T / model.sensitivity]
    )
    lam = 0.3 * descent.silencing_penalty(data, np.ones(1))
    support = descent.solve(data / lam, np.ones(1), tol=1e-10).state
    currents = model.to_currents(support.entries, lam * support.values)
    assert_array_equal(support.entries, np.flatnonzero(expected))
    assert_allclose(
        np.sqrt((currents**2).sum(1).mean(1)), expected[support.entries], 1e-3
    )

    # The method then takes away the shrinkage, on the same sources.
    (stc,) = mgi.apply_group_inverse([evoked], inv, "lasso", alpha=0.3)
    assert set(np.flatnonzero(expected > 0.05 * expected.max())) <= set(
        np.flatnonzero(rms(stc))
    )
    assert rms(stc).sum() > 1.2 * expected.sum()
