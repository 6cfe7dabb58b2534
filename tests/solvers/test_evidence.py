import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from scipy.linalg import block_diag, expm
from scipy.special import digamma, logsumexp

from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._methods import evidence, reml
from mne_group_inverse._methods.gala import Gala
from mne_group_inverse._methods.gaussian import gaussian_posterior, split_window
from mne_group_inverse._operator import template


def ring(size):
    return sparse.csr_array(np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0))


def test_reml_against_the_formula():
    rng = np.random.default_rng(0)
    fields = [rng.normal(size=(rank, 8)) for rank in (2, 3)]
    data = 3 * rng.normal(size=(6, 2)) @ fields[0] + rng.normal(size=(6, 8))
    fit = evidence.reml(data, [own.T @ own for own in fields], 1e-6)
    parts = [own.T @ own for own in fields] + [np.eye(8)]
    units = np.array([8 * np.mean(data**2) / np.trace(part) for part in parts])

    def joint(h):
        normal = stats.multivariate_normal(
            cov=np.tensordot(np.exp(h) * units, parts, 1)
        )
        return normal.logpdf(data).sum() - ((h + 4) ** 2).sum() / 32

    h = np.log(np.r_[fit.weights, fit.noise] / units)
    shares = [
        fit.precision @ (w * q) for w, q in zip(np.exp(h) * units, parts, strict=True)
    ]
    assert_allclose(sum(shares), np.eye(8), atol=1e-10)
    fisher = [[3 * np.trace(a @ b) for a in shares] for b in shares] + np.eye(3) / 16
    assert_allclose(fit.free_energy, joint(h) - np.linalg.slogdet(16 * fisher)[1] / 2)
    best = optimize.minimize(lambda h: -joint(h), np.zeros(3))
    assert fit.converged and joint(h) == pytest.approx(-best.fun, abs=5e-3)


def test_variational_free_energy_against_its_definition():
    rng = np.random.default_rng(0)
    gains = [rng.normal(size=(90, n)).astype("f4") for n in (12, 15)]
    data = [
        4 * rng.normal(size=(2, 3)) @ g[:3] + rng.normal(size=(2, len(g.T)))
        for g in gains
    ]
    scales = np.array([1.0, 0.8])
    model = evidence.RowModel(NumbaBackend(), gains, [np.arange(90)] * 2, scales, data)
    prior = evidence.GammaPrior(
        np.r_[np.full(90, 1e-3), 1, 1],
        np.r_[np.full(90, 0.05), 1, 1],
        np.r_[[4] * 90, 24, 30],
    )
    best = evidence.maximise(model, prior, np.ones(92), np.full(92, 1e-9), 1e-4)
    assert (
        best.converged and len(best.trace) > 10 and (np.diff(best.trace) > -1e-9).all()
    )
    assert set(np.argsort(best.weights[:90])[-3:]) == {0, 1, 2}

    # E[log p(Y, X, precisions)] plus the entropy of q, in source space.
    shape = prior.shape + prior.count / 2
    mean, mean_log = 1 / best.weights, digamma(shape) - np.log(shape * best.weights)
    rate = prior.shape * prior.scale
    total = stats.gamma(shape, scale=mean / shape).entropy().sum()
    total += stats.gamma(prior.shape, scale=1 / rate).logpdf(1).sum()
    total += ((prior.shape - 1) * mean_log - rate * (mean - 1)).sum()
    energies = np.zeros(92)
    for s, (gain, own) in enumerate(zip(gains, data, strict=True)):
        gain = scales[s] * gain.astype(float)
        covariance = np.linalg.inv(np.diag(mean[:90]) + mean[90 + s] * gain @ gain.T)
        currents = mean[90 + s] * covariance @ gain @ own.T
        energies[:90] += (currents**2).sum(axis=1) + 2 * np.diag(covariance)
        energies[90 + s] = ((own - currents.T @ gain) ** 2).sum()
        energies[90 + s] += 2 * np.trace(gain.T @ covariance @ gain)
        total += 2 * stats.multivariate_normal(cov=covariance).entropy()
    total += (prior.count * (mean_log - np.log(2 * np.pi)) - mean * energies).sum() / 2
    assert_allclose(best.trace[-1], total, 1e-8)
    assert_allclose(best.weights, (rate + energies / 2) / shape, 0.03)


def test_posterior_of_a_window():
    rng = np.random.default_rng(0)
    gain, window = rng.normal(size=(15, 6)), rng.normal(size=(4, 6))
    factor = rng.normal(size=(5, 7))
    left, singular, right = np.linalg.svd(window, full_matrices=False)
    parts = split_window(window, singular[:1, None] * right[:1])
    found = gaussian_posterior(gain, sparse.csr_array(factor), 0.5, parts, True)
    # One Gaussian over (source, orient, time): the rest has a quarter of the variance.
    in_time = np.eye(4) / 4 + 0.75 * np.outer(left[:, 0], left[:, 0])
    prior = np.kron(np.kron(factor @ factor.T, np.eye(3)), in_time)
    design = np.kron(gain.T, np.eye(4))
    filters = (
        prior @ design.T @ np.linalg.inv(design @ prior @ design.T + np.eye(24) / 2)
    )
    assert_allclose(found.mean.ravel(), filters @ window.T.ravel())
    covariance = (prior - filters @ design @ prior).reshape(2 * (5, 3, 4))
    assert_allclose(found.covariance, np.einsum("sitsjt->sijt", covariance))


def test_gala_posterior():
    rng = np.random.default_rng(0)
    anchors = [np.arange(10), np.array([0, 0, 1, 2, 3, 5, 6, 9])]
    gains = [rng.normal(size=(3 * len(own), 5)) for own in anchors]
    data = rng.normal(size=(2, 10))
    gala = Gala(gains, anchors, template.smoother(ring(10)), data, 0.01)
    sites, batches = np.concatenate(anchors), np.concatenate(gala.batches)
    assert np.bincount(batches).tolist() == [5, 9, 4]
    fit, same = gala.fits[-1], block_diag(np.ones((10, 10)), np.ones((8, 8)))
    weights = fit.weights[0] * (batches == 0) + same * fit.weights[1 + batches]
    near = (gala.factor @ gala.factor.T).toarray()[sites][:, sites]
    prior = np.kron(near * weights * (batches[:, None] == batches), np.eye(3))
    gain = block_diag(*gains)
    filters = (
        prior @ gain @ np.linalg.inv(gain.T @ prior @ gain + fit.noise * np.eye(10))
    )
    found = list(gala.posteriors(np.eye(2), True))
    assert_allclose(
        np.vstack([own.mean for own in found]).reshape(54, 2), filters @ data.T
    )
    covariance = (prior - filters @ gain.T @ prior).reshape(18, 3, 18, 3)
    assert_allclose(
        np.vstack([own.covariance[..., 0] for own in found]),
        np.einsum("sisj->sij", covariance),
        atol=1e-12,
    )


def test_mem_dual():
    rng = np.random.default_rng(0)
    rows, owners = rng.normal(size=(8, 5)), np.repeat(np.arange(4), 2)
    chances, data = rng.uniform(0.05, 0.5, 4), 3 * rows[:1]

    def terms(u):
        energies = np.bincount(owners, (rows @ u) ** 2) / 2
        return np.array([np.log(1 - chances), np.log(chances) + energies])

    best = optimize.minimize(
        lambda u: u @ u / 4 - u @ data[0] + logsumexp(terms(u), axis=0).sum(),
        np.zeros(5),
    )
    active, converged = reml.solve_dual(rows, owners, chances, data, 0.5)
    assert converged
    assert_allclose(
        active, np.exp(terms(best.x)[1] - logsumexp(terms(best.x), 0)), 1e-3
    )
    # The estimate is then the posterior mean under the variances ``active``.
    covariance = rows.T @ (active[owners, None] * rows) + np.eye(5) / 2
    assert_allclose(np.linalg.solve(covariance, data[0]), best.x, atol=1e-4)


def test_smoother_patches_and_parcels():
    adjacency = ring(12)
    smooth = template.smoother(adjacency)
    assert_allclose(
        smooth.toarray(), expm(0.3 * (adjacency - 2 * np.eye(12))), atol=4e-4
    )
    scores = np.r_[9, np.zeros(5), 5, np.zeros(5)]
    assert template.grow_parcels(adjacency, scores, 2).tolist() == [
        0,
        0,
        0,
        2,
        1,
        1,
        1,
        1,
        1,
        3,
        0,
        0,
    ]
    positions = np.array([[x, y, 0] for x in (-1, 1) for y in range(6)])
    patches = template.bilateral_patches(
        sparse.eye_array(12, format="csr"), positions, 2
    )
    members = [np.flatnonzero(column).tolist() for column in patches.toarray().T]
    assert members == [[0], [5], [6], [11], [0, 6], [5, 11]]
