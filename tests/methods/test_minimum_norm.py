import mne
import pytest
from helpers import assert_same, make_inv
from mne.minimum_norm import apply_inverse, make_inverse_operator
from numpy.testing import assert_allclose

import mne_group_inverse as mgi


@pytest.mark.parametrize(
    ("subject", "loose", "pick_ori"),
    [(0, 0.2, None), (1, 0, None), (3, 0, None), (3, 0.2, "normal"), (3, 1, "vector")],
)
def test_equals_mne(mixed_study, subject, loose, pick_ori):
    evoked, forward = mixed_study.evokeds[subject], mixed_study.forwards[subject]
    cov = mixed_study.noise_covs[subject]
    other = evoked.copy().crop(0.002)
    other.nave = 7.5
    inv = mgi.make_group_inverse(evoked.info, forward, cov, loose=loose, depth=0.7)
    operator = make_inverse_operator(evoked.info, forward, cov, loose=loose, depth=0.7)
    methods = ["MNE", "dSPM", "sLORETA"] + ["eLORETA"] * (subject != 1)
    for method in methods:
        options = {"lambda2": 0.2, "pick_ori": pick_ori, "return_residual": True}
        (stcs,), (residuals,) = mgi.apply_group_inverse(
            [[evoked, other]], inv, method.upper(), **options
        )
        for stc, residual, data in zip(stcs, residuals, (evoked, other), strict=True):
            expected, left = apply_inverse(
                data.copy().apply_proj(), operator, method=method, **options
            )
            assert_same([stc], [expected], 1e-5)
            assert type(stc) is type(expected) and stc.subject == expected.subject
            assert_allclose(stc.times, expected.times)
            assert_allclose(residual.data, left.data, atol=1e-4 * abs(left.data).max())


def test_patch_normals_and_rotated_forwards(study, heads):
    src = heads.src.copy()
    mne.add_source_space_distances(src, dist_limit=0)
    forward = mne.make_forward_solution(
        study.infos[0], "fsaverage", src, mne.make_sphere_model(head_radius=None)
    )
    arguments = study.infos[0], forward, study.noise_covs[0]
    operator = make_inverse_operator(*arguments, loose=0)
    expected = apply_inverse(study.evokeds[0], operator, method="MNE")
    for given in (forward, mne.convert_forward_solution(forward, surf_ori=True)):
        inv = mgi.make_group_inverse(arguments[0], given, arguments[2], loose=0)
        assert_same(
            mgi.apply_group_inverse(study.evokeds[:1], inv, "MNE"), [expected], 1e-5
        )


def test_group_map_is_the_mean_magnitude(study):
    inv = make_inv(study, depth=None)
    result = mgi.fit_group_inverse(study.evokeds, inv, "dSPM")
    assert_same(
        [result.group_stc], [mgi.average_source_estimates(result.stcs, inv)], 1e-9
    )
    assert result.gap is None and result.params == {"lambda2": 1 / 9}
