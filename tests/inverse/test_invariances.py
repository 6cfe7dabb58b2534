"""What must not matter, for the two main methods, tuned, and for a linear one."""

import copy
from functools import cache

import mne
import numpy as np
import pytest
from helpers import assert_same, make_inv
from hypothesis import given
from hypothesis import strategies as st

import mne_group_inverse as mgi

seeds = st.integers(0, 2**32 - 1)


@cache
def small_study():
    arrays = ["opm", "opm", "ctf151"]
    heads = mgi.simulation.make_heads(3, sensors=arrays, spacing="ico2", random_state=0)
    return mgi.simulation.simulate_study(heads, n_sources=2, n_times=4, random_state=0)


def copy_study():
    """Copy all but the meshes, which are large."""
    meshes = [small_study().src, *(one["src"] for one in small_study().forwards)]
    return copy.deepcopy(small_study(), {id(src): src for src in meshes})


def solve(study, method):
    return mgi.apply_group_inverse(study.evokeds, make_inv(study, loose=0.2), method)


@cache
def expected(method):
    return solve(small_study(), method)


pytestmark = pytest.mark.parametrize("method", ["champagne", "mwe", "MNE"])


@given(order=st.permutations(range(3)))
def test_order_of_subjects(method, order):
    study = copy.copy(small_study())
    for name in ("evokeds", "forwards", "noise_covs"):
        setattr(study, name, [getattr(study, name)[index] for index in order])
    assert_same(solve(study, method), [expected(method)[index] for index in order])


@given(seed=seeds)
def test_order_of_channels(method, seed):
    study, rng = copy_study(), np.random.default_rng(seed)
    for index, evoked in enumerate(study.evokeds):
        first, second, third = (
            rng.permutation(evoked.ch_names).tolist() for _ in range(3)
        )
        evoked.reorder_channels(first)
        mne.pick_channels_forward(study.forwards[index], second, copy=False)
        study.noise_covs[index] = mne.pick_channels_cov(study.noise_covs[index], third)
    assert_same(solve(study, method), expected(method), 1e-9)


@given(seed=seeds)
def test_order_of_vertices(method, seed):
    study, rng = copy_study(), np.random.default_rng(seed)
    forward, columns = study.forwards[0], []
    forward["src"] = forward["src"].copy()
    for space in forward["src"]:
        names = rng.permutation(space["np"])
        columns.append(np.argsort(names[space["vertno"]]) + sum(map(len, columns)))
        for key in ("rr", "nn", "inuse"):
            space[key] = space[key][np.argsort(names)]
        for key in ("tris", "use_tris"):
            space[key] = names[space[key]]
        space["vertno"] = np.sort(names[space["vertno"]])
    columns = np.concatenate(columns)
    gain = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)[:, columns]
    forward["sol"]["data"] = gain.reshape(forward["nchan"], -1)
    forward["source_rr"] = forward["source_rr"][columns]
    first, *others = solve(study, method)
    reference = expected(method)[0].data[columns]
    np.testing.assert_allclose(first.data, reference, atol=1e-3 * reference.max())
    assert_same(others, expected(method)[1:])


@given(exponent=st.sampled_from([6, -6, 2.5]), with_gain=st.booleans())
def test_units(method, exponent, with_gain):
    study, factor = copy_study(), 10.0**exponent
    for evoked, forward, cov in zip(
        study.evokeds, study.forwards, study.noise_covs, strict=True
    ):
        evoked.data *= factor
        cov["data"] *= factor**2
        forward["sol"]["data"] *= factor if with_gain else 1
    stcs = [stc * (1 if with_gain else 1 / factor) for stc in solve(study, method)]
    assert_same(stcs, expected(method))


@given(factors=st.lists(st.floats(0.01, 100), min_size=3, max_size=3))
def test_nave_trades_against_the_covariance(method, factors):
    study = copy_study()
    for evoked, cov, factor in zip(
        study.evokeds, study.noise_covs, factors, strict=True
    ):
        evoked.nave *= factor
        cov["data"] *= factor
    assert_same(solve(study, method), expected(method))
