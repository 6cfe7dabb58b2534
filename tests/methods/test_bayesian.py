import mne
import numpy as np
import pytest
from helpers import amplitude_near, assert_same, make_inv, recovered, rms
from numpy.testing import assert_allclose

import mne_group_inverse as mgi
from mne_group_inverse._methods.dipoles import method as dipoles
from mne_group_inverse._methods.dipoles.chain import Chain

SHORT = {"n_samples": 8, "random_state": 0}
RUNS = {
    "dipoles": {"method": "dipoles", "n_chains": 2} | SHORT,
    "hmne": {"method": "hmne"},
    "hmne alone": {"method": "hmne", "shared": False},
    "gibbs": {"method": "hmne", "inference": "gibbs"} | SHORT,
    "lp": {"method": "lp"} | SHORT,
    "msp": {"method": "msp", "n_patches": 40},
    **{name: {"method": name} for name in ("gala", "iid", "coh", "ebb", "cmem")},
}
short_chains = pytest.mark.filterwarnings("ignore:.*did not converge.*Its chains")


@pytest.fixture(scope="module")
def sampled(study, inv):
    return mgi.fit_group_inverse(study.evokeds, inv, "dipoles", random_state=0)


@pytest.fixture(scope="module")
def small_inv(small):
    return make_inv(small, loose="auto")


def test_dipoles_find_the_sources(study, sampled):
    assert sampled.converged and sampled.diagnostics["r_hat"] < 1.5
    assert_allclose(sampled.noise_scale, 1, atol=0.2)
    assert_allclose(sampled.diagnostics["n_dipoles"], 2, atol=0.5)
    for s, (true, forward) in enumerate(
        zip(study.true_stcs, study.forwards, strict=True)
    ):
        active, probability = rms(true) > 0, sampled.probability[s].data
        assert probability.shape == (len(active), 1) and probability.max() <= 1
        assert probability[active].min() > 0.8
        assert_allclose(recovered(sampled.stcs[s], true, forward), 1, atol=0.15)
        errors = (sampled.stcs[s].data - true.data)[active]
        assert 0.3 < np.std(errors / sampled.posterior_std[s].data[active]) < 2
    expected = np.mean([own.data for own in sampled.probability], axis=0)
    assert_allclose(sampled.group_stc.data, expected)


def test_clear_sources_give_one_mode(study, sampled):
    ((mode,),) = sampled.diagnostics["modes"]
    assert mode["weight"] > 0.95 and mode["chain_weights"].shape == (4,)
    points = np.vstack([space["rr"][space["vertno"]] for space in study.src])
    true = points[sum(rms(stc) for stc in study.true_stcs) > 0]
    gaps = np.linalg.norm(mode["positions"][:, None] - true, axis=2)
    assert len(gaps) == 2 and not gaps.min(axis=1).any()
    assert gaps.min(axis=0).max() < 0.025


def test_dipoles_repeat_and_are_even(study, inv):
    first = mgi.fit_group_inverse(
        study.evokeds, inv, "dipoles", n_samples=8, n_chains=2
    )
    flipped = [mne.combine_evoked([study.evokeds[0]], [-1]), *study.evokeds[1:]]
    again = mgi.apply_group_inverse(flipped, inv, "dipoles", n_jobs=2, **first.params)
    assert_same([-1 * again[0], *again[1:]], first.stcs, 1e-6)


def test_dipoles_in_noise(study, inv):
    rng, evokeds = np.random.default_rng(0), [e.copy() for e in study.evokeds]
    for evoked, cov in zip(evokeds, study.noise_covs, strict=True):
        evoked.data = rng.normal(
            0, np.sqrt(cov.data[0, 0] / evoked.nave), evoked.data.shape
        )
    result = mgi.fit_group_inverse(evokeds, inv, "dipoles", random_state=0)
    for own, forward in zip(result.probability, study.forwards, strict=True):
        assert (
            amplitude_near(own, forward, forward["source_rr"][own.data.argmax()]) < 0.5
        )


def test_dipoles_invent_no_source(study, inv):
    lacking, true, forward = (
        study.evokeds[0].copy(),
        study.true_stcs[0],
        study.forwards[0],
    )
    row = rms(true).argmax()
    gain = mne.convert_forward_solution(forward, force_fixed=True)["sol"]["data"]
    lacking.data -= np.outer(gain[:, row], true.data[row])
    stcs = mgi.apply_group_inverse(
        [lacking, *study.evokeds[1:]], inv, **RUNS["dipoles"]
    )
    assert (
        amplitude_near(stcs[0], forward, forward["source_rr"][row])
        < 0.1 * rms(true)[row]
    )


@pytest.fixture
def stuck_at_first(monkeypatch):
    run = dipoles.run_chain

    def stuck(model, n_draws, seed, starts_crowded):
        draws, chain = run(model, n_draws, seed, starts_crowded)
        draws.dipoles[:] = -1
        draws.dipoles[..., -1] = 1000 + 200 * seed.spawn_key[0]
        return draws, chain

    monkeypatch.setattr(dipoles, "run_chain", stuck)


@pytest.mark.filterwarnings("ignore:.*disagrees with the group")
def test_chains_that_disagree_warn(study, inv, stuck_at_first):
    with pytest.warns(RuntimeWarning, match="chains differ by 100%"):
        result = mgi.fit_group_inverse(study.evokeds, inv, **RUNS["dipoles"])
    assert not result.converged
    weights = [
        mode["chain_weights"].tolist() for mode in result.diagnostics["modes"][0]
    ]
    assert sorted(weights) == [[0, 1], [1, 0]]


@short_chains
def test_chains_start_from_both_sides(study, inv, monkeypatch):
    """Chains that began alike could agree without having left their first mode."""
    move, counts = Chain.move_cluster, {}

    def record(chain, *args, **kwargs):
        counts.setdefault(chain, len(chain.clusters))
        move(chain, *args, **kwargs)

    monkeypatch.setattr(Chain, "move_cluster", record)
    result = mgi.fit_group_inverse(study.evokeds, inv, **RUNS["dipoles"])
    assert sorted(counts.values()) == [0, 12]
    assert_allclose(result.diagnostics["n_dipoles"], 2, atol=0.5)


def test_chains_run_on_until_they_agree(study, inv, stuck_at_first, monkeypatch):
    monkeypatch.setattr(dipoles, "_N_DRAWS", 20)
    resume, lengths = dipoles.resume_chain, []
    monkeypatch.setattr(
        dipoles, "resume_chain", lambda *job: lengths.append(job[-1]) or resume(*job)
    )
    options = {"n_chains": 2, "random_state": 0}
    result = mgi.fit_group_inverse(study.evokeds, inv, "dipoles", **options)
    assert result.converged and lengths == [3, 3]
    assert_allclose(result.diagnostics["n_dipoles"], 2, atol=0.5)
    assert result.params["n_samples"] == "auto"
    assert "kept 20 draws" in str(mgi.describe_analysis(result, inv))
    with pytest.raises(ValueError, match="n_samples, unless an integer, must be"):
        mgi.fit_group_inverse(study.evokeds, inv, "dipoles", n_samples="long")


@short_chains
@pytest.mark.parametrize("name", RUNS)
def test_conditions_and_orientations(small, small_inv, name):
    halves = [mne.combine_evoked([evoked], [-0.5]) for evoked in small.evokeds]
    pairs = [
        [own, half.crop(0.002)] for own, half in zip(small.evokeds, halves, strict=True)
    ]
    result = mgi.fit_group_inverse(pairs, small_inv, pick_ori="vector", **RUNS[name])
    assert np.isfinite(result.free_energy) and result.explained_variance.min() > 0.5
    for stcs, stds in zip(result.stcs, result.posterior_std, strict=True):
        assert_same([stcs[1]], [-0.5 * stcs[0].copy().crop(0.002)], 1e-6)
        assert stds[1].data.shape == stcs[1].data.shape and stds[1].tmin == 0.002
        assert (stds[0].data[stcs[0].data != 0] > 0).all()
    if name == "lp":
        assert result.diagnostics["p"].shape == (3, 16)


@short_chains
@pytest.mark.filterwarnings("ignore:The estimate is empty")
@pytest.mark.parametrize("name", RUNS)
def test_zeros(small, name):
    zeros = [mne.combine_evoked([evoked], [1]).crop(0, 0) for evoked in small.evokeds]
    for evoked in zeros:
        evoked.data[:] = 0
    with pytest.warns(RuntimeWarning, match="empty for every subject"):
        result = mgi.fit_group_inverse(zeros, make_inv(small), **RUNS[name])
    assert not any(stc.data.any() for stc in result.stcs)


def test_iid_against_the_formula(small):
    """Mean and deviation in A m, from the forward itself."""
    inv = make_inv(small, loose=0.3, depth=None)
    evokeds = [evoked.copy().crop(0.004, 0.004) for evoked in small.evokeds]
    results = {
        pick: mgi.fit_group_inverse(evokeds, inv, "iid", pick_ori=pick)
        for pick in (None, "normal", "vector")
    }
    forward = mne.convert_forward_solution(small.forwards[0], surf_ori=True)
    gain, data = forward["sol"]["data"], evokeds[0].data
    noise = small.noise_covs[0].data / 100 * results[None].noise_scale[0] ** 2
    shape = np.tile([0.3, 0.3, 1], forward["nsource"])
    # At the posterior mean, x = variance * shape * L' noise^-1 residual.
    correlation = (
        shape * (gain.T @ np.linalg.solve(noise, results[None].residuals[0].data))[:, 0]
    )
    normal = results["normal"].stcs[0].data[:, 0]
    prior = shape * (normal @ normal) / (normal @ correlation[2::3])
    filters = (prior * gain).T @ np.linalg.inv(prior * gain @ gain.T + noise)
    assert_allclose(normal, (filters @ data)[2::3, 0], atol=1e-3 * normal.max())
    variances = (prior * (1 - (filters * gain.T).sum(axis=1))).reshape(-1, 3)
    stds = {pick: result.posterior_std[0].data for pick, result in results.items()}
    assert_allclose(stds["normal"][:, 0] ** 2, variances[:, 2], 1e-3)
    assert_allclose(stds[None][:, 0] ** 2, variances.sum(axis=1), 1e-3)
    assert_allclose(np.linalg.norm(stds["vector"], axis=1), stds[None])


def test_hmne(study, inv):
    result = mgi.fit_group_inverse(study.evokeds, inv, "hmne")
    energies = result.diagnostics["free_energies"]
    assert (np.diff(energies) > -1e-6).all() and energies[-1] == result.free_energy
    for stc, true in zip(result.stcs, study.true_stcs, strict=True):
        assert mgi.metrics.precision_recall_auc(true, stc) > 0.9
    assert_same(
        mgi.apply_group_inverse(study.evokeds, inv, "hmne", **result.params),
        result.stcs,
    )


def test_hmne_spatial_prior(small):
    inv = make_inv(small)
    true = mgi.average_source_estimates(small.true_stcs, inv).mean()
    wrong = true.copy()
    wrong.data = np.roll(true.data, 40, axis=0)
    right, plain, misled = (
        mgi.fit_group_inverse(
            small.evokeds, inv, "hmne", gamma0=2, prior=prior
        ).free_energy
        for prior in (true, None, wrong)
    )
    assert right > max(plain, misled) + 3
    for prior, message in ((-1 * true, "at least 0"), (small.true_stcs[2], "template")):
        with pytest.raises(ValueError, match=message):
            mgi.apply_group_inverse(small.evokeds, inv, "hmne", prior=prior)


@pytest.mark.parametrize("method", ["msp", "gala", "iid", "coh", "ebb"])
def test_distributed_methods_peak_at_a_source(study, inv, method):
    result = mgi.fit_group_inverse(study.evokeds, inv, method)
    true = mgi.average_source_estimates(study.true_stcs, inv)
    assert (
        mgi.metrics.dipole_localization_error(true, result.group_stc, study.src) < 0.015
    )


def test_patches_come_out_tighter_than_with_the_minimum_norm(heads):
    study = mgi.simulation.simulate_study(
        heads, n_sources=1, n_times=4, extent=0.015, jitter=0, random_state=0
    )
    inv, dispersion = make_inv(study), {}
    for method in ("cmem", "msp", "gala", "iid"):
        stcs = mgi.apply_group_inverse(study.evokeds, inv, method)
        pairs = zip(study.true_stcs, stcs, strict=True)
        dispersion[method] = np.mean(
            [mgi.metrics.spatial_dispersion(*pair, study.src) for pair in pairs]
        )
    assert max(dispersion["cmem"], dispersion["msp"]) < 0.02 < 0.5 * dispersion["iid"]
    assert dispersion["gala"] < 0.95 * dispersion["iid"]


@pytest.mark.parametrize(
    ("method", "params", "message"),
    [
        ("hmne", {"gamma0": 0}, "improper"),
        ("hmne", {"inference": "em"}, "'vb', 'gibbs'"),
        ("dipoles", {"n_chains": 0}, "n_chains"),
        ("dipoles", {"random_state": "a"}, "random_state"),
        ("msp", {"shared": "yes"}, "True or False"),
        ("iid", {"alpha": 1}, "are none"),
        ("gala", {}, "from 7 to 8 samples"),
    ],
)
def test_bad_parameters(small, small_inv, method, params, message):
    evokeds = [small.evokeds[0].copy().crop(0.001), *small.evokeds[1:]]
    with pytest.raises((TypeError, ValueError), match=message):
        mgi.apply_group_inverse(evokeds, small_inv, method, **params)
