"""
A volume, with a subcortical source
===================================

The sources need not lie on the cortex. Here they fill the brain on a grid, and the
group has one response in the left hippocampus and a later one in the right parietal
lobe.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_group_inverse as mgi

# %%
# Everyone gets the same grid of 8 mm, in fsaverage's coordinates. For the subjects' own
# volumes, pass the template's as ``src``, with ``subjects_dir``.

heads = mgi.simulation.make_heads(
    10, sensors="neuromag", spacing="ico2", random_state=0
)
trans = heads.forwards[0]["mri_head_t"]
grid = mne.setup_volume_source_space(pos=8, sphere=(0, -0.018, 0.012, 0.072), mindist=0)
grid[0]["subject_his_id"] = "fsaverage"
centre = mne.transforms.apply_trans(trans, [0, -0.018, 0.012])
sphere = mne.make_sphere_model(centre, head_radius=None)
forwards = [
    mne.make_forward_solution(info, trans, grid, sphere) for info in heads.infos
]

# %%
# The true dipoles lie off the grid, scatter by 4 mm, and point anywhere. The noise is
# the sensors' and the brain's.

places = np.array([[-28, -20, -14], [40, -45, 45]]) / 1e3
times = np.arange(-20, 61) / 200
courses = (
    np.exp(-0.5 * ((times - np.c_[[0.1, 0.2]]) / 0.02) ** 2) * np.c_[[80e-9, 30e-9]]
)
rng, evokeds, covs = np.random.default_rng(0), [], []
for info, forward in zip(heads.infos, forwards, strict=True):
    spots = dict(rr=places + rng.normal(0, 0.004, (2, 3)), nn=np.eye(3)[:2])
    true = mne.setup_volume_source_space(pos=spots)
    gain = mne.make_forward_solution(info, trans, true, sphere)["sol"]["data"]
    directions = rng.normal(size=(2, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    signal = np.einsum("csk,sk,st->ct", gain.reshape(-1, 2, 3), directions, courses)
    brain = 1e-9 * forward["sol"]["data"].astype(float)
    noise = brain @ brain.T + 25 * np.diag(mne.make_ad_hoc_cov(info).data)
    data = signal + np.linalg.cholesky(noise) @ rng.normal(size=signal.shape) / 10
    info = (
        mne.EvokedArray(np.zeros((len(data), 5)), info)
        .decimate(5, verbose="error")
        .info
    )
    evokeds.append(mne.EvokedArray(data, info, times[0], nave=100))
    covs.append(mne.Covariance(noise, info.ch_names, [], [], 10_000))

# %%
# The calls are the same as on the cortex, and give a
# :class:`mne.VolSourceEstimate` for each subject.

inv = mgi.make_group_inverse(evokeds, forwards, covs)
result = mgi.fit_group_inverse(evokeds, inv)
figure, axes = plt.subplots(2, 3, figsize=(9, 5.5), layout="constrained")
for time, panels in zip((0.1, 0.2), axes, strict=True):
    mgi.viz.plot_group_map(result, inv, time=time, axes=panels, show=False)

# %%
# The truth is at (-28, -20, -14) and (40, -45, 45). This head model is exact, so a real
# deep source is harder. With FreeSurfer's ``aparc+aseg.mgz`` in ``subjects_dir``, the
# table names the structures too.

mgi.stats.format_table(mgi.stats.find_peaks(result, inv))
