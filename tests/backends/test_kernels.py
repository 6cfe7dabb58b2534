import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import logsumexp
from tiles import point_tiles

from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._backends.interface import Blocks, Gain
from mne_group_inverse._methods.convex import Design
from mne_group_inverse._methods.wasserstein.dual import _send_masses


@pytest.fixture(params=[1, 3, "emulated_gpu", "real_gpu"])
def backend(request):
    if isinstance(request.param, int):
        with NumbaBackend(request.param) as cpu:
            yield cpu
    else:
        yield request.getfixturevalue(request.param)


def call(backend, method, *arguments):
    """Call a method with host arrays."""

    def upload(value):
        if isinstance(value, tuple):
            return value._make(map(upload, value))
        return backend.xp.asarray(value) if isinstance(value, np.ndarray) else value

    result = method(*map(upload, arguments))
    if isinstance(result, tuple):
        return map(backend.to_host, result)
    return backend.to_host(result)


@pytest.mark.parametrize(("n_orient", "n_times"), [(1, 1), (3, 1), (3, 5)])
def test_products_with_ragged_gains(backend, n_orient, n_times):
    rng = np.random.default_rng(0)
    shapes = [(37, 9), (50, 4), (2, 11), (41, 11)]
    gains = [rng.normal(size=(p * n_orient, n)).astype("f4") for p, n in shapes]
    factors = rng.uniform(1, 2, 4)
    design = Design(backend, list(map(Gain, gains)), n_orient, factors)
    data = [rng.normal(size=(n_times, n)) for _, n in shapes]
    correlation = backend.to_host(design.correlate(design.pad_fields(data)))
    scales = rng.normal(size=(4, 50)) * (rng.random((4, 50)) < 0.7)
    fields = call(backend, design.predict, correlation, scales)
    for s, (p, n) in enumerate(shapes):
        gain = gains[s].astype(float) * factors[s]
        expected = (gain @ data[s].T).reshape(p, n_orient, n_times)
        assert_allclose(correlation[s, :p], expected, atol=1e-12)
        currents = (expected * scales[s, :p, None, None]).reshape(-1, n_times)
        assert_allclose(fields[s, :, :n], currents.T @ gain, atol=1e-10)
        assert not correlation[s, p:].any() and not fields[s, :, n:].any()


def test_tiles_act_as_their_matrix(backend):
    rng = np.random.default_rng(0)
    tiles, distances = point_tiles(rng.random((150, 2)), 0.3)
    kernel = tiles._replace(values=np.exp(-tiles.values))
    maps = rng.random((11, 150))
    assert_allclose(
        call(backend, backend.convolve, kernel, maps), maps @ np.exp(-distances), 1e-6
    )
    sites = np.array([140, 3, 77, 3])
    assert_allclose(
        call(backend, backend.dense_columns, kernel, sites),
        np.exp(-distances[:, sites]),
        1e-6,
    )


def test_scalings(backend):
    xp, rng = backend.xp, np.random.default_rng(0)
    terms, edge = rng.uniform(-0.3, 0.3, (3, 2, 3)), rng.uniform(3, 7, (2, 2, 3))
    sites = xp.asarray(np.array([[1, 1, 0], [2, 0, -1]]))
    outputs = [xp.empty((2, 2, 3)) for _ in range(4)]
    given = xp.asarray(terms), 0.5, xp.asarray(edge), sites
    backend.run_each(_send_masses, (2, 2, 3, 3), *given, *outputs)
    raised, pooled = map(backend.to_host, outputs[2:])
    correlation = np.polyval(terms, 0.5)
    expected = (4 / (edge - np.stack([correlation, -correlation], axis=1))) ** 100
    expected[1, :, 2] = 0
    assert_allclose(raised, expected, 1e-12)
    assert_allclose(pooled[0, :, 1], expected[0, :, :2].sum(axis=1), 1e-12)
    assert_array_equal(pooled[1], raised[1][:, [1, 2, 0]])


def test_log_sum_exp(backend):
    rng = np.random.default_rng(0)
    left, right = 2000 + 5 * rng.normal(size=(3, 9)), rng.normal(size=(4, 9))
    left[0, :4] = left[2] = -np.inf
    rows, others = np.nonzero(np.ones((3, 4)))
    assert_allclose(
        call(backend, backend.log_sum_exp, left, rows, right, others),
        logsumexp(left[rows] + right[others], axis=1),
        1e-14,
    )


@pytest.mark.parametrize("size", [1, 16, 37])
def test_inverse_of_badly_scaled_matrices(backend, size):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(2, size, size + 3))
    plain = factors @ factors.swapaxes(1, 2)
    scales = np.outer(*2 * [10 ** rng.uniform(-8, 15, size)])
    found = call(backend, backend.invert_positive, plain * scales)
    assert_allclose(found * scales, np.linalg.inv(plain), atol=1e-9)


def test_gaussian_slopes(backend):
    rng = np.random.default_rng(0)
    factors, roots = rng.normal(size=(3, 7, 9)), rng.normal(size=(3, 2, 7))
    covariances, others = (
        factors @ factors.swapaxes(1, 2),
        np.cov(rng.normal(size=(7, 9))),
    )
    rows, columns = np.tril_indices(7)
    inputs = np.ascontiguousarray(covariances[:, rows, columns]), roots
    found = backend.gaussian_slopes(*map(backend.xp.asarray, inputs))
    likelihood, terms = map(backend.to_host, found)
    inverses, moments = np.linalg.inv(covariances), roots.swapaxes(1, 2) @ roots
    misfits = np.linalg.slogdet(covariances)[1] + (inverses * moments).sum(axis=(1, 2))
    assert_allclose(likelihood, -misfits / 2)
    expected = np.array([inverses @ moments @ inverses, inverses]) * others
    assert_allclose(terms @ others[rows, columns], expected.sum(axis=(2, 3)))


@pytest.mark.parametrize("density", [0, 0.1, 0.5, 1])
def test_products_with_sparse_weights(backend, density):
    rng = np.random.default_rng(0)
    rows, pairs = rng.normal(size=(3, 61, 13)), rng.normal(size=(2, 3, 5, 13))
    weights = rng.normal(size=(3, 5, 61)) * (rng.random((3, 5, 61)) < density)
    arrays = list(map(backend.xp.asarray, (pairs, rows, weights)))
    combined = backend.to_host(backend.combine_rows(arrays[2], arrays[1]))
    assert_allclose(combined, weights @ rows)
    products = backend.to_host(backend.dot_rows(*arrays))
    assert_allclose(products * weights, pairs @ rows.swapaxes(1, 2) * weights)


@pytest.mark.parametrize("density", [0.3, 1])
def test_components_in_single_precision(backend, density):
    rng, xp = np.random.default_rng(0), backend.xp
    fields, shares = rng.random((9, 3, 6)), rng.random((30, 9))
    rows = xp.zeros((1, 30, 21), np.float32)
    backend.add_outers(sparse.csr_array(shares), fields, np.arange(30), rows[0])
    exact = np.einsum("bs,soi,soj->ijb", shares, fields, fields)[np.tril_indices(6)]
    weights = rng.random((1, 4, 30)) * (rng.random((1, 4, 30)) < density)
    pairs = rng.random((2, 1, 4, 21))
    combined = backend.combine_rows(xp.asarray(weights), rows)
    products = backend.dot_rows(xp.asarray(pairs), rows, xp.asarray(weights))
    assert combined.dtype == products.dtype == float
    assert_allclose(backend.to_host(combined), weights @ exact.T, 1e-6)
    assert_allclose(backend.to_host(products) * weights, pairs @ exact * weights, 1e-6)


@pytest.mark.parametrize("n_orient", [1, 3])
def test_sums_of_outer_products(backend, n_orient):
    rng = np.random.default_rng(0)
    fields = rng.normal(size=(11, n_orient, 17))  # more entries than a block's threads
    weights = rng.random((4, 11)) * (rng.random((4, 11)) < 0.4)
    out = backend.xp.ones((4, 171))
    backend.add_outers(sparse.csr_array(weights), fields, np.array([2, 0, 3, 1]), out)
    expected = np.einsum("bs,soi,soj->ijb", weights, fields, fields)
    padded = np.pad(expected[np.tril_indices(17)].T, [(0, 0), (0, 18)])
    assert_allclose(backend.to_host(out), 1 + padded)


def test_projections_of_windows(backend):
    rng = np.random.default_rng(0)
    fields, rows = rng.normal(size=(6, 3, 5)), np.array([1, 2, 5])
    variances, samples = rng.random((6, 2)), rng.normal(size=(2, 7, 5))
    tapers = np.array([[1, 1, 1, 1, 0.7, 0.2, 0], [0, 0, 0, 0, 0.3, 0.8, 1]])
    parts = fields, rows, variances, sparse.csr_array(tapers), samples[tapers > 0]
    expected = np.einsum("soa,sw,wt,wta->sot", fields, variances, tapers, samples)
    assert_allclose(backend.project_windows(*parts), expected[rows])


def test_descent_in_several_turns(gpu):
    """More groups than one block moves at a time, in two parts of unequal sizes."""
    rng, sizes = np.random.default_rng(0), [45, 70]
    patterns = rng.normal(size=(2, 210, 300))
    parts = (
        patterns @ patterns.swapaxes(1, 2) / 300,
        np.repeat([0, 1], sizes),
        3 * np.concatenate(list(map(np.arange, sizes))),
        np.full(115, 0.1),
        np.arange(116),
        np.ones(115),
        np.array([0, 45, 115]),
    )
    correlation, found = rng.normal(size=(2, 210, 2)), []
    for backend in (NumbaBackend(), gpu):
        xp = backend.xp
        blocks, own = Blocks(*map(xp.asarray, parts)), xp.asarray(1 * correlation)
        start = xp.ones(2) > 0, xp.zeros((115, 3, 2)), own
        history = backend.descend(
            blocks, backend.curvatures(blocks, 3), 0.1, *start, 1, 2
        )
        found.append(
            np.r_[backend.to_host(history).ravel(), backend.to_host(own).ravel()]
        )
    assert history[1].any()
    np.testing.assert_allclose(*found, atol=1e-12)
