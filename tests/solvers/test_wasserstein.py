"""The dual solver against CVXPY's optimum of the primal."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tiles import point_tiles

from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._backends.interface import Gain
from mne_group_inverse._methods.convex import Design
from mne_group_inverse._methods.sparse import SparseModel
from mne_group_inverse._methods.wasserstein import newton
from mne_group_inverse._methods.wasserstein import solver as screening
from mne_group_inverse._methods.wasserstein.dual import Line, Transport
from mne_group_inverse._methods.wasserstein.solver import WassersteinSolver

SPREAD, TAU, G, DELTA = 0.02, 0.0008 / 0.02, 4.0, 0.3
N_SITES = 7
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def currents_of(solver, solution):
    shapes, scales = solver.newton.split_currents(solution.state)
    return shapes * scales[..., None, None]


class Toy:
    """Three subjects of different sizes, whose sources cover the sites unevenly."""

    def __init__(self, signed, n_orient=1, n_times=1, reach=np.inf, seed=0):
        rng = np.random.default_rng(seed)
        self.signed, self.n_orient = signed, n_orient
        tiles, self.distances = point_tiles(rng.uniform(0, 0.03, (N_SITES, 2)), reach)
        self.anchors = [
            np.arange(7),
            np.array([0, 2, 3, 5, 6]),
            np.array([0, 1, 1, 2, 4, 5, 6, 6]),
        ]
        self.gains, self.data = [], []
        for anchors, n_channels in zip(self.anchors, (8, 5, 6), strict=True):
            gain = rng.normal(size=(len(anchors) * n_orient, n_channels)) / 2
            currents = np.zeros((len(anchors), n_orient, n_times))
            currents[[0, 3]] = 6 * rng.normal(size=(2, n_orient, n_times))
            noise = rng.normal(size=(n_times, n_channels))
            self.gains.append(gain.astype("f4"))
            self.data.append(currents.reshape(-1, n_times).T @ gain + noise)
        backend = NumbaBackend()
        self.design = Design(backend, list(map(Gain, self.gains)), n_orient)
        self.fields = self.design.pad_fields(self.data)
        transport = Transport(backend, tiles, self.anchors, SPREAD)
        self.solver = WassersteinSolver(self.design, transport, signed)

    def primal(self, weights=None):
        """Write the penalty for CVXPY; return it, the currents and the residuals."""
        penalty, currents, residuals = 0, [], []
        delta = 0 if self.signed else DELTA
        barycenters = cp.Variable((1 + self.signed, N_SITES), nonneg=True)
        for s, anchors in enumerate(self.anchors):
            masses = cp.Variable((1 + self.signed, len(anchors)), nonneg=True)
            sources, sites = np.nonzero(np.isfinite(self.distances[anchors]))
            cost = self.distances[anchors[sources], sites] / SPREAD
            for k in range(masses.shape[0]):
                price = 1 if weights is None else weights[s, k, : len(anchors)]
                plan = cp.Variable(len(cost), nonneg=True)
                sent = np.eye(len(anchors))[:, sources] @ plan
                received = np.eye(N_SITES)[:, sites] @ plan
                penalty += (
                    cp.sum(cp.multiply(np.hypot(price, delta), masses[k]))
                    + cost @ plan
                    - TAU * cp.sum(cp.entr(plan) + plan)
                    + G * cp.sum(cp.kl_div(sent, masses[k]))
                    + G * cp.sum(cp.kl_div(received, barycenters[k]))
                )
            self.constraints = getattr(self, "constraints", [])
            n_times = len(self.data[s])
            if self.signed:
                x = cp.reshape(masses[0] - masses[1], (-1, 1), order="C")
            else:
                # slack <= sqrt(a^2 - |X|^2), as a cone
                x = cp.Variable((len(anchors), self.n_orient * n_times))
                slack = cp.Variable((len(anchors), 1))
                self.constraints.append(
                    cp.norm(cp.hstack([x, slack]), axis=1) <= masses[0]
                )
                penalty -= delta * cp.sum(slack)
                x = cp.reshape(x, (-1, n_times), order="C")
            currents.append(x)
            residuals.append(self.data[s].T - self.gains[s].T.astype(float) @ x)
        return penalty, currents, residuals

    def minimise(self, objective):
        return cp.Problem(cp.Minimize(objective), self.constraints).solve("CLARABEL")


@pytest.mark.parametrize("signed", [False, True])
def test_screening_leaves_the_optimum(signed, monkeypatch):
    def solve():
        first = toy.solver.solve(toy.fields, np.ones(3), tol=1e-3)
        last = toy.solver.solve(toy.fields, np.ones(3), weights, first, 1e-10)
        return last, toy.solver.silencing_penalty(toy.fields, np.ones(3))

    toy = Toy(signed, n_orient=1 if signed else 3)
    weights = np.random.default_rng(1).uniform(0.4, 2, (3, 1 + signed, 8))
    whole, silencing = solve()
    monkeypatch.setattr(screening, "_LEAST_SITES", 0)
    screened, again = solve()
    assert screened.gap <= 1e-10 and screened.n_iter != whole.n_iter
    assert_allclose(screened.amplitudes, whole.amplitudes, atol=1e-3)
    assert_allclose([screened.objective, again], [whole.objective, silencing], 1e-3)


def test_a_screen_is_kept_until_the_mass_leaves_it(monkeypatch):
    monkeypatch.setattr(screening, "_LEAST_SITES", 0)
    monkeypatch.setattr(screening, "_MOST_SHARE", 0.6)
    toy, levels = Toy(False, n_orient=3), np.ones(3)
    first = toy.solver.solve(toy.fields, levels, tol=1e-8)
    second = toy.solver.solve(1.01 * toy.fields, levels, None, first, 1e-8)
    assert second.n_iter and second.screen is first.screen is not None
    first.screen.is_kept = ~first.screen.is_kept
    third = toy.solver.solve(1.01 * toy.fields, levels, None, first, 1e-8)
    assert third.screen is not first.screen
    assert_allclose(third.objective, second.objective, 1e-7)


@pytest.mark.parametrize("signed", [False, True])
def test_scalings(signed):
    """The last subject has two sources at some sites, and the second has padding."""
    toy = Toy(signed)
    correlation = toy.design.correlate(toy.fields)[..., 0, 0] / 20
    ray = Line(toy.solver.penalty, [0.0], None, correlation[..., None, None])
    found = ray.at(1.0).potentials
    strength = [correlation, -correlation] if signed else [np.hypot(correlation, DELTA)]
    price = np.hypot(1, 0 if signed else DELTA)
    expected = (1 - (np.stack(strength, axis=1) - price) / G) ** (-G / TAU)
    for s, anchors in enumerate(toy.anchors):
        expected[s, :, len(anchors) :] = 0
        kernel = np.exp(-toy.distances[anchors] / SPREAD / TAU)
        assert_allclose(found.arrival[s], expected[s, :, : len(anchors)] @ kernel, 1e-5)
    assert_allclose(found.scaling, expected, 1e-12)


@pytest.mark.parametrize("signed", [False, True])
def test_the_dual_ends_at_the_edge_of_its_domain(signed):
    toy = Toy(signed, reach=0.015)
    correlation = toy.design.correlate(toy.fields)
    edge = G + np.hypot(1, 0 if signed else DELTA)
    last = np.sqrt(edge**2 - (0 if signed else DELTA**2)) / np.abs(correlation).max()
    ray = Line(toy.solver.penalty, [0.0], None, correlation)
    assert np.isfinite(ray.at(0.99 * last).value)
    assert ray.at(last) is None and ray.at(2 * last) is None


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"signed": True},
        {"signed": True, "reach": 0.015},
        {"signed": False},
        {"signed": False, "n_times": 3},
        {"signed": False, "n_orient": 3},
        {"signed": False, "n_orient": 3, "n_times": 2, "reach": 0.015},
    ],
    ids=str,
)
def test_optimum(options, weighted):
    toy = Toy(**options)
    variances = np.array([1.0, 2.0, 0.5]) if weighted else np.ones(3)
    weights = None
    if weighted:
        weights = np.random.default_rng(1).uniform(0.4, 2, (3, 1 + toy.signed, 8))
    solution = toy.solver.solve(toy.fields, variances, weights, tol=1e-10)
    penalty, currents, residuals = toy.primal(weights)
    misfit = sum(
        cp.sum_squares(r) / (2 * v) for r, v in zip(residuals, variances, strict=True)
    )
    optimum = toy.minimise(misfit + penalty)
    assert solution.gap <= 1e-10
    assert_allclose(solution.objective, optimum, 1e-6)
    for found, x in zip(currents_of(toy.solver, solution), currents, strict=True):
        found = found.reshape(-1, x.shape[1])[: x.shape[0]]
        assert_allclose(found, x.value, atol=2e-3 * np.abs(x.value).max())

    # The gap of an early stop bounds its true distance from the optimum.
    rough = toy.solver.solve(toy.fields, variances, weights, tol=1e-2)
    assert -1e-6 < (rough.objective - optimum) / optimum <= rough.gap * 1.02 + 1e-6


@pytest.mark.parametrize("signed", [False, True])
def test_learned_noise_solves_the_concomitant_problem(signed, monkeypatch):
    monkeypatch.setattr("mne_group_inverse._methods.sparse._NOISE_TOL", 1e-4)
    monkeypatch.setattr("mne_group_inverse._methods.sparse.ROUGH_TOL", 1e-10)
    monkeypatch.setattr(SparseModel, "_debias", lambda self, *solved: solved)
    toy = Toy(signed, seed=3)
    model = SparseModel(
        toy.design,
        toy.solver,
        toy.data,
        patterns=[],
        q=1,
        learn_noise=True,
    )
    lam, variances, solution = model.estimate(0.3 * model.lam_max)
    assert model.convergence.converged and np.ptp(variances) > 0.1

    # Minimising |r|^2 / (2 sigma) + n sigma / 2 over sigma leaves sqrt(n) |r|.
    toy.data = [data / lam for data in toy.data]
    penalty, currents, residuals = toy.primal()
    sigma = np.linalg.norm(solution.residual[0]) / np.sqrt(toy.data[0].size)
    misfit = sum(np.sqrt(r.size) * cp.norm(r, "fro") for r in residuals)
    toy.minimise(misfit * sigma / variances[0] + penalty)
    for found, x in zip(currents_of(toy.solver, solution), currents, strict=True):
        assert_allclose(
            found[: x.shape[0], 0], x.value, atol=5e-3 * np.abs(x.value).max()
        )


@pytest.mark.parametrize("signed", [False, True])
def test_silencing_penalty(signed):
    toy = Toy(signed)
    lam = toy.solver.silencing_penalty(toy.fields, np.ones(3))
    above, below = (
        toy.solver.solve(toy.fields / (factor * lam), np.ones(3)).amplitudes.max()
        for factor in (1.5, 0.7)
    )
    assert above < 1e-3 and below > 0.1


def test_a_gradient_that_left_out_too_much_does_not_end_the_solve(monkeypatch):
    toy = Toy(False)
    near = toy.solver.solve(toy.fields, np.ones(3), tol=1e-3)
    monkeypatch.setattr(newton, "_LEAST_MASS", 1e3)
    assert (
        near.gap > 1e-8 > toy.solver.solve(toy.fields, np.ones(3), None, near, 1e-8).gap
    )


def test_stopping_early_shows_in_the_gap(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_ITER", 1)
    toy = Toy(False)
    assert toy.solver.solve(toy.fields, np.ones(3)).gap > 1e-3


def test_rounding_does_not_decide_a_step(monkeypatch):
    """A rough gradient may promise descent where the dual only rises."""
    toy = Toy(signed=False)
    still = 0 * toy.design.correlate(toy.fields)
    line = Line(toy.solver.penalty, [1e-3, 1e-5, -100.0], still, still)
    origin, at, steps = line.at(0.0), line.at, []
    monkeypatch.setattr(line, "at", lambda step: steps.append(step) or at(step))
    assert line.minimise(origin, 1.0, slope=-1e-4) is origin
    assert len(steps) > 1 and at(min(steps)).value > origin.value
