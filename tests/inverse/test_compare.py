import pytest
from helpers import make_inv

import mne_group_inverse as mgi


def test_compare_methods(small):
    inv = make_inv(small)
    methods = [
        ("group_lasso", {"alpha": 0.2}),
        ("mne", {"lambda2": 1e-9}),
        ("lcmv", {"data_covs": small.data_covs}),
    ]
    table = mgi.compare_methods(small.evokeds, inv, methods, n_folds=3, n_jobs=2)
    assert table.methods == ["group_lasso, alpha=0.2", "MNE, lambda2=1e-09", "lcmv"]
    # The unregularised estimate explains everything, and predicts badly.
    assert table.explained_variance[1] > 0.99 and table.held_out_error.argmin() == 0
    assert table.held_out_error[0] == pytest.approx(
        1 - table.explained_variance[0], 0.2
    )
    assert (
        table.free_energy.argmax() == 0 and table.n_sources[0] < 10 < table.n_sources[1]
    )
    assert table.converged.all() and (table.time > 0).all()
    assert table.to_data_frame().loc["lcmv", "free_energy"] == table.free_energy[2]
    assert len(repr(table).splitlines()) == table._repr_html_().count("<tr") == 4


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ("mwe", {}, "a list"),
        ([], {}, "a list"),
        ([("mwe", 1)], {}, "a list"),
        ({"mwe": {"p": 1}}, {}, "no parameter 'p'"),
        (["mwe"], {"n_folds": 1}, "at least 2"),
        (["mwe"], {"n_folds": 100}, "least rank, 76"),
    ],
)
def test_bad_input(small, methods, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mgi.compare_methods(small.evokeds, make_inv(small), methods, **options)
