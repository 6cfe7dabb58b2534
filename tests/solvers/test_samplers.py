"""Each sampler against its posterior, integrated by weighting draws from its prior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.special import gammaln, softmax

from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._methods.dipoles import chain, model
from mne_group_inverse._methods.dipoles import model as likelihood
from mne_group_inverse._methods.dipoles.method import find_modes
from mne_group_inverse._methods.dipoles.model import make_model
from mne_group_inverse._methods.evidence import GammaPrior, RowModel
from mne_group_inverse._methods.gaussian import mixture_posterior, split_window
from mne_group_inverse._methods.hmne import GibbsChain
from mne_group_inverse._methods.lp import LpChain, source_covariances, variance_factors
from mne_group_inverse._methods.sampling import pool_posteriors, r_hat

SEED = np.random.SeedSequence(0)
N_PRIOR, N_SWEEPS = 200_000, 3000


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), N_PRIOR))


def categorical(rng, chances):
    return (chances.cumsum(axis=-1) < rng.random((*chances.shape[:-1], 1))).sum(axis=-1)


def weigh(logs):
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    assert 1 / (weights**2).sum() > 1500
    return weights


def gaussian_logs(covariances, data):
    misfit = np.einsum("tc,dce,te->d", data, np.linalg.inv(covariances), data)
    return -(len(data) * np.linalg.slogdet(covariances)[1] + misfit) / 2


@pytest.mark.parametrize("n_orient", [1, 3])
def test_dipole_evidence_is_gaussian(n_orient):
    rng = np.random.default_rng(0)
    gains = rng.normal(size=(1, 300, n_orient, 9)).astype(np.float32)
    data, noise = rng.normal(size=(1, 2, 9)), rng.uniform(0.5, 2, (1, 9))
    arguments = gains, data, np.array([2]), np.array([[7, -1, 3]]), 1 / noise, 1.5

    def evidence(*sources):
        rows = gains[0, [7, 3, *sources]].reshape(-1, 9).astype(float)
        covariance = np.diag(noise[0]) + 1.5 * rows.T @ rows
        return stats.multivariate_normal(cov=covariance).logpdf(data[0]).sum()

    constant = np.log(2 * np.pi * noise).sum()
    assert_allclose(likelihood.log_evidences(*arguments) - constant, evidence())
    sites, mask = (
        np.arange(300)[None],
        (np.arange(300) < 140) | (np.arange(300) % 7 == 0),
    )
    found = likelihood.weigh_sources(
        *arguments, sites, np.ones((1, 300)), mask, np.array([True])
    )
    expected = [evidence(source) - evidence() for source in np.flatnonzero(mask)]
    assert_allclose(np.log(found.weights / found.absent), expected, atol=1e-3)
    assert_array_equal(found.sources[: found.start[1]], np.flatnonzero(mask))


@pytest.mark.parametrize("has_folds", [True, False])
def test_dipoles(monkeypatch, has_folds):
    monkeypatch.setattr(chain, "MAX_CLUSTERS", 2)
    monkeypatch.setattr(chain, "MAX_DIPOLES", 2)
    rng = np.random.default_rng(1)
    # The second subject has two sources at one site, and none at another.
    anchors, places = (
        [np.array([0, 1, 2]), np.array([0, 0, 1])],
        np.array([0, 6e-3, 2e-2]),
    )
    distances = np.abs(places[:, None] - places)
    gains = [np.float32(np.eye(3) + 0.3 * rng.normal(size=(3, 3))) for _ in anchors]
    data = [np.array([[3.0, 0.5, -0.3]]), np.array([[0.4, -2.5, 1.0]])]
    stored = sparse.csr_array(distances + 1)
    stored.data -= 1
    toy = make_model(gains, [np.ones(3)] * 2, data, anchors, stored, 0.1, 0, has_folds)
    spans = {"noise": (0.2, 1.0), "background": (0.05, 0.5)}
    toy.bounds = {name: np.outer(span, [1, 1]) for name, span in spans.items()}
    toy.bounds["moment"], toy.power = (2.0, 20.0), np.full(2, 0.45)
    draws, _ = chain.run_chain(toy, N_SWEEPS, SEED)

    # The model, written forwards.
    shapes = [np.eye(3), *(np.exp(-((distances / w) ** 2) / 2) for w in model.WIDTHS)]
    shapes = np.array([shape / shape.sum(axis=1, keepdims=True) for shape in shapes])
    n_clusters = rng.geometric(1 - model.CLUSTER_ODDS, N_PRIOR) - 1
    centres = rng.integers(3, size=(N_PRIOR, 2))
    presences = rng.choice(model.PRESENCES, (N_PRIOR, 2)) * (
        n_clusters[:, None] > [0, 1]
    )
    shapes = shapes if has_folds else shapes[1:]
    mixture = rng.dirichlet([1] * len(shapes), N_PRIOR)
    scatter = np.einsum("dw,wdcs->dcs", mixture, shapes[:, centres])
    rate = rng.gamma(model.PRIVATE_SHAPE, 1 / model.PRIVATE_RATE, N_PRIOR)
    moment = log_uniform(rng, 2, 20)
    logs, counts, noises = np.where(n_clusters <= 2, 0, -np.inf), [], []
    for s, own in enumerate(anchors):
        present = rng.random(presences.shape) < presences
        at_sites = (
            np.eye(3, dtype=int)[categorical(rng, scatter)] * present[..., None]
        ).sum(1)
        at_sites += rng.poisson(rate[:, None] / 3, (N_PRIOR, 3))
        count = at_sites[:, own]
        if s == 1:
            count[:, 0] = rng.binomial(at_sites[:, 0], 0.5)
            count[:, 1] -= count[:, 0]
        logs[
            (count.sum(axis=1) != at_sites.sum(axis=1)) | (count.sum(axis=1) > 2)
        ] = -np.inf
        noise, background = (log_uniform(rng, *span) for span in spans.values())
        diagonal = noise[:, None] + background[:, None] * toy.background[s]
        covariances = (moment[:, None] * count)[:, None] * gains[s].T @ gains[s]
        logs += gaussian_logs(covariances + diagonal[..., None] * np.eye(3), data[s])
        counts.append(count)
        noises.append(noise)
    weights = weigh(logs)
    found = (draws.dipoles[..., None] == np.arange(3)).sum(axis=2).mean(axis=0)
    assert_allclose(found, weights @ np.array(counts), atol=0.05)
    assert_allclose(draws.noise.mean(axis=0), np.array(noises) @ weights, rtol=0.08)
    assert_allclose(draws.moment.mean(), moment @ weights, rtol=0.08)


def test_local_moves_keep_the_prior():
    """No source has a field, and the sites have from two to seven neighbours."""
    places = 1e-3 * np.array([0, 1, 2, 3, 4, 24, 48, 72])
    distances = np.abs(places[:, None] - places)
    stored = sparse.csr_array((distances + 1) * (distances <= model.MAX_SCATTER))
    stored.data -= 1
    inputs = [np.eye(8, dtype=np.float32)], [np.zeros(8)], [np.ones((1, 8))]
    toy = make_model(*inputs, [np.arange(8)], stored, 1)
    walker, centres = chain.Chain(toy, np.random.default_rng(0)), []
    for _ in range(4 * N_SWEEPS):
        walker._pick_cluster(is_local=True)
        walker.settle_clusters()
        centres += [centre for centre, _ in walker.clusters.values()]
    assert_allclose(np.bincount(centres) / len(centres), 1 / 8, rtol=0.15)
    expected = model.CLUSTER_ODDS / (1 - model.CLUSTER_ODDS)
    assert_allclose(len(centres) / (4 * N_SWEEPS), expected, rtol=0.3)


def test_two_modes_get_their_weights():
    """Two distant sources have one field, and one must be stronger to give the data."""
    rng, n_sites, n_subjects = np.random.default_rng(0), 200, 8
    gain = np.float32(rng.normal(size=(n_sites, 16)))
    gain[1] = 1.15 * gain[0]
    data = [3 * gain[:1] + rng.normal(size=(1, 16)) for _ in range(n_subjects)]
    distances = sparse.eye_array(n_sites, format="csr")
    distances.data[:] = 0
    gains, scales = [gain] * n_subjects, [np.ones(n_sites)] * n_subjects
    sites = [np.arange(n_sites)] * n_subjects
    toy = make_model(gains, scales, data, sites, distances, 1)
    ones = np.ones((2, n_subjects))
    toy.bounds = {"noise": ones, "background": ones, "moment": (400, 400)}
    toy.power = toy.level = ones[0]
    toy.background[:] = 0
    runs = [
        chain.run_chain(toy, 400, seed, starts_crowded)[0].dipoles
        for seed, starts_crowded in zip(
            np.random.SeedSequence(0).spawn(2), (False, True), strict=True
        )
    ]
    modes = find_modes(runs, np.outer(np.arange(n_sites), [1, 0, 0]), 1 / 3)

    covariances = np.eye(16) + 400 * gain[:2, :, None] * gain[:2, None]
    expected = softmax(gaussian_logs(covariances, np.vstack(data)))
    assert 0.2 < expected[1] < 0.3
    assert [mode["positions"].tolist() for mode in modes] == [[[0, 0, 0]], [[1, 0, 0]]]
    for mode, weight in zip(modes, expected, strict=True):
        assert_allclose(mode["weight"], weight, atol=0.07)
        assert_allclose(mode["chain_weights"], weight, atol=0.12)


def test_modes_by_hand():
    """Sites 0 to 2 are one source, since each is in reach of the next."""
    positions = np.outer([0, 0.02, 0.04, 0.1, 0.2], [1, 0, 0])
    one = [[0, -1], [1, -1], [1, 2], [4, -1]]  # site 4 is one subject's alone
    two = [[1, 3], [1, 3], [-1, -1], [-1, -1]]
    rare = [[4, -1]] * 4
    chains = np.array([[one] * 19 + [rare], [one] * 5 + [two] * 15])
    first, second = find_modes(chains, positions, 1 / 3)
    assert_array_equal(first["positions"], positions[[1]])
    assert_array_equal(second["positions"], positions[[1, 3]])
    assert (first["weight"], second["weight"]) == (24 / 40, 15 / 40)
    assert_allclose(first["chain_weights"], [0.95, 0.25])
    (empty,) = find_modes(np.full((2, 5, 4, 2), -1), positions, 1 / 3)
    assert empty["positions"].shape == (0, 3) and empty["weight"] == 1


def test_model_error_takes_no_dipole():
    """The field is 20% off, in a way that a second dipole could patch up."""
    rng = np.random.default_rng(0)
    gain = np.float32(rng.normal(size=(60, 16)) * np.geomspace(1, 0.01, 16))
    field = 100 * (gain[0] + 0.2 * gain[1])
    data = [field[None] + rng.normal(size=(1, 16)) for _ in range(4)]
    distances = sparse.eye_array(60, format="csr")
    distances.data[:] = 0
    inputs = [gain] * 4, [np.ones(60)] * 4, data, [np.arange(60)] * 4, distances, 1
    counts = [
        (chain.run_chain(make_model(*inputs, share), 60, SEED)[0].dipoles >= 0).sum(2)
        for share in (0, 0.3)
    ]
    assert_allclose(np.mean(counts, axis=(1, 2)), [2, 1], atol=0.2)


def test_mixture_of_posteriors():
    rng = np.random.default_rng(0)
    patterns, window = rng.normal(size=(3, 3, 8)), rng.normal(size=(2, 8))
    places = np.array([[-1, 0, 2], [-1, -1, -1], [1, 1, 2]])
    noise, variances = rng.uniform(1, 2, (3, 8)), np.array([2.0, 3, 5])
    found = mixture_posterior(
        patterns, places, noise, variances, split_window(window, window)
    )
    gain, means, spreads = patterns.reshape(9, 8), [], []
    for own, diagonal, variance in zip(places, noise, variances, strict=True):
        prior = np.diag(
            variance * np.repeat(np.bincount(own[own >= 0], minlength=3), 3)
        )
        filters = (
            prior @ gain @ np.linalg.inv(gain.T @ prior @ gain + np.diag(diagonal))
        )
        means.append(filters @ window.T)
        spreads.append(np.diag(prior - filters @ gain.T @ prior))
    assert_allclose(found.mean.reshape(9, 2), np.mean(means, axis=0))
    total = np.mean(spreads, axis=0)[:, None] + np.var(means, axis=0)
    assert_allclose(np.einsum("siit->sit", found.covariance).reshape(9, 2), total)


def check_moments(sampler, currents, weights):
    """Compare the first subject's; ``currents`` is (draw, source, orient)."""
    posterior = pool_posteriors([sampler], 0, np.eye(1))
    mean = np.tensordot(weights, currents, 1)
    deviation = np.sqrt(np.tensordot(weights, (currents - mean) ** 2, 1))
    assert_allclose((posterior.mean[..., 0] - mean) / deviation, 0, atol=0.15)
    assert_allclose(
        np.sqrt(np.einsum("siit->si", posterior.covariance)), deviation, 0.12
    )


@pytest.mark.parametrize("n_orient", [1, 3])
def test_lp(n_orient):
    rng = np.random.default_rng(0)
    gain = rng.normal(size=(2 * n_orient, 3)).astype(np.float32)
    data = np.array([[2.0, -1.0, 0.5]])
    sampler = LpChain(gain, source_covariances(gain, n_orient, 3), 0.7, data, 0.5, SEED)
    sampler.width_bounds = np.log(0.5), sampler.width_bounds[1]
    sampler.advance(100, False).advance(N_SWEEPS, True)
    order = rng.uniform(1, 2, (N_PRIOR, 1, 1))
    radii = rng.gamma(n_orient / order, size=(N_PRIOR, 2, 1)) ** (1 / order)
    radii /= np.exp((gammaln((n_orient + 2) / order) - gammaln(n_orient / order)) / 2)
    directions = rng.normal(size=(N_PRIOR, 2, n_orient))
    directions *= n_orient**0.5 / np.linalg.norm(directions, axis=2, keepdims=True)
    currents = (
        radii
        * directions
        * log_uniform(rng, *np.exp(sampler.width_bounds))[:, None, None]
    )
    noise = log_uniform(rng, *np.exp(sampler.noise_bounds))
    misfit = ((data - 0.7 * currents.reshape(N_PRIOR, -1) @ gain) ** 2).sum(axis=1)
    weights = weigh(-(3 * np.log(noise) + misfit / noise) / 2)
    check_moments(sampler, currents, weights)
    assert_allclose(np.mean(sampler.traces["p"]), weights @ order.ravel(), atol=0.02)
    assert_allclose(np.mean(sampler.traces["noise"]), weights @ noise, 0.1)


@pytest.mark.parametrize(
    ("kind", "low", "high"), [("laplace", 1, 1.25), ("normal", 1.6, 2)]
)
def test_lp_learns_the_order(kind, low, high):
    """Each source has a sensor of its own, so the data show their distribution."""
    data = 10 * getattr(np.random.default_rng(0), kind)(size=(1, 300))
    gain = np.eye(300, dtype=np.float32)
    sampler = LpChain(gain, source_covariances(gain, 1, 300), 1.0, data, 0.5, SEED)
    sampler.noise_bounds, sampler.log_noise = np.log([0.5, 2]), 0.0
    sampler.advance(40, False).advance(80, True)
    assert low < np.mean(sampler.traces["p"]) < high


def test_lp_mixes_where_sources_could_pass_for_noise():
    rng = np.random.default_rng(0)
    gain = (rng.normal(size=(200, 30)) * np.geomspace(1, 0.5, 30)).astype(np.float32)
    data = rng.normal(size=(3, 200)) @ gain / 5
    sampler = LpChain(gain, source_covariances(gain, 1, 30), 1.0, data, 0.1, SEED)
    noise = np.log(sampler.advance(20, False).advance(300, True).traces["noise"])[:, 0]
    assert np.corrcoef(noise[1:], noise[:-1])[0, 1] < 0.5


@pytest.mark.parametrize("n_orient", [1, 3])
@pytest.mark.parametrize("order", [1, 1.3, 1.9, 2])
def test_lp_variances_give_the_priors_kurtosis(order, n_orient):
    weights = np.exp(-(np.linspace(-6, 6, 481) ** 2) / 2)
    factors = variance_factors(order, n_orient)
    found = np.prod([np.average(x**2, weights=weights) for x in factors])
    first, second, third = gammaln((n_orient + np.array([0, 2, 4])) / order)
    expected = np.exp(first + third - 2 * second) * n_orient / (n_orient + 2)
    assert_allclose(found, expected, rtol=1e-3)


def test_gibbs():
    rng = np.random.default_rng(0)
    gains = [rng.normal(size=(2, 2)).astype(np.float32) for _ in range(2)]
    data, scales = (
        [np.array([[2.0, -1.0]]), np.array([[0.5, 1.5]])],
        np.array([0.7, 1.2]),
    )
    rows = RowModel(NumbaBackend(), gains, [np.arange(2)] * 2, scales, data)
    prior = GammaPrior(
        np.array([0.5, 2, 1, 1]), np.array([3, 3, 2, 2.0]), np.full(4, 2)
    )
    sampler = GibbsChain(rows, prior, np.ones(4), 1, 0.7, SEED)
    sampler.advance(100, False).advance(N_SWEEPS, True)
    variances = prior.shape * prior.scale / rng.gamma(prior.shape, size=(N_PRIOR, 4))
    currents = rng.normal(size=(2, N_PRIOR, 2)) * np.sqrt(variances[:, :2])
    logs = np.where((variances[:, 2:] > 0.7).all(axis=1), 0, -np.inf)
    for s, noise in enumerate(variances[:, 2:].T):
        misfit = ((data[s] - scales[s] * currents[s] @ gains[s]) ** 2).sum(axis=1)
        logs -= np.log(noise) + misfit / noise / 2
    weights = weigh(logs)
    check_moments(sampler, currents[0, ..., None], weights)
    found = np.log(sampler.traces["noise"]).mean(axis=0)
    assert_allclose(found, weights @ np.log(variances[:, 2:]), atol=0.05)


def test_r_hat_by_hand():
    # Halves with variance 2 and means 1, 1, 3, 3: the means' variance is 4 / 3.
    traces = [np.array([0, 2, 2, 0]), np.array([2, 4, 4, 2])]
    assert r_hat(traces) == pytest.approx(np.sqrt((1 + 4 / 3) / 2))
