"""
Single trials and connectivity
==============================

The group teaches each subject a filter, which MNE's own functions then apply to single
trials. :doc:`/results` tells which contrasts are valid on it.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne_connectivity import spectral_connectivity_epochs

import mne_group_inverse as mgi

# %%
# Two patches respond with a burst near 10 Hz, whose size varies from trial to trial.

centres = np.array([[-0.05, -0.03, 0.04], [0.05, -0.03, 0.04]])
cohort = mgi.simulation.make_cohort(6, sensors="opm", spacing="ico3", random_state=0)
study = mgi.simulation.simulate_induced_study(
    cohort,
    changes=[100, 100],
    frequency=10,
    moment=60e-9,
    phase_locked=True,
    centres=centres,
    random_state=0,
)
inv = mgi.make_group_inverse(study.infos, study.forwards, study.noise_covs, study.src)
evokeds = [epochs.average().crop(-0.2, 0.8) for epochs in study.epochs]
result = mgi.fit_group_inverse(evokeds, inv, "champagne", window=[(0.1, 0.8)])
mgi.viz.plot_group_map(result, inv)

# %%
# Apply the first subject's operator, and add up a region around each source.

operator = mgi.make_inverse_operators(result, inv)[0]
stcs = mne.minimum_norm.apply_inverse_epochs(
    study.epochs[0], operator, lambda2=1 / 9, method="MNE", pick_ori="normal"
)
labels = [
    mne.Label(
        np.flatnonzero(np.linalg.norm(space["rr"] - centre, axis=1) < 0.025), hemi=hemi
    )
    for space, centre, hemi in zip(study.src, centres, ("lh", "rh"), strict=True)
]
courses = np.array(
    mne.extract_label_time_course(stcs, labels, study.forwards[0]["src"], "pca_flip")
)
after = study.epochs[0].times > 0.1
_, ax = plt.subplots(layout="constrained")
for index, side in enumerate(("Left", "Right")):
    true = study.time_courses[0, :, index][:, after].std(axis=1)
    found = courses[:, index, after].std(axis=1)
    ax.plot(true / true.mean(), found / found.mean(), "o", label=side)
ax.set(xlabel="True size of the trial", ylabel="Estimated size")
ax.legend()

# %%
# Both sources are locked to the stimulus, and so to each other, at their own frequency.

coherence = spectral_connectivity_epochs(
    courses[..., after], method="coh", indices=([0], [1]), sfreq=200.0, fmin=8, fmax=40
)
_, ax = plt.subplots(layout="constrained")
ax.plot(coherence.freqs, coherence.get_data()[0])
ax.set(xlabel="Frequency (Hz)", ylabel="Coherence of the two regions")
