"""A solver that is cut short says so."""

import pytest
from helpers import make_inv

import mne_group_inverse as mgi
from mne_group_inverse._methods.champagne import constants
from mne_group_inverse._methods.lasso import solver
from mne_group_inverse._methods.wasserstein import newton


def test_champagne(small, monkeypatch):
    monkeypatch.setattr(constants, "MAX_STEPS", 5)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = mgi.fit_group_inverse(small.evokeds, make_inv(small), "champagne")
    assert not result.converged and result.n_iter == 5


def test_coordinate_descent(study, inv, monkeypatch):
    monkeypatch.setattr(solver, "_MAX_ITER", 1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = mgi.fit_group_inverse(study.evokeds, inv, "lasso", alpha=0.02)
    assert not result.converged and result.gap > 1e-6


def test_newton(study, inv, monkeypatch):
    monkeypatch.setattr(newton, "_MAX_ITER", 2)
    with pytest.warns(RuntimeWarning, match="did not converge") as record:
        result = mgi.fit_group_inverse(study.evokeds, inv, "mtw", alpha=0.02, q=1)
    assert not result.converged and result.gap > 1e-6
    assert record[0].filename == __file__
