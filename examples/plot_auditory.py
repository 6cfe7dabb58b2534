"""
A real auditory study
=====================

Localise the responses of 32 adults to tones, from 28 EEG channels and no MRIs.

The data are by Scharf, Widmann, Bonmassar & Wetzel (2022) and Bonmassar et al. (2020),
from https://github.com/FlorianScharf/PCA_Tutorial, under the GPL-3.
"""

import mne
import numpy as np

import mne_group_inverse as mgi

# %%
# The first call downloads the averages. All subjects share one forward, on a template
# head, so no other template is needed.

study = mgi.datasets.load_auditory_eeg()
inv = mgi.make_group_inverse(study.infos, study.forward, study.noise_covs)

# %%
# Solve the N1 alone. Its two strongest sources lie near Heschl's gyri, in the Sylvian
# fissure. A weaker one is on the midline.

n1 = [evoked.copy().crop(0.085, 0.115) for evoked in study.evokeds]
result = mgi.fit_group_inverse(n1, inv)
print(result)
mgi.viz.plot_group_map(result, inv)

# %%
# For time courses, solve a longer window. Beware that its few sources must now explain
# several waves. Here the strongest lands on the midline, even at the N1: with 28
# electrodes, one deep source looks much like a bilateral pair. Crop to the wave that
# you want to localise.

evokeds = [evoked.copy().crop(-0.05, 0.3) for evoked in study.evokeds]
result = mgi.fit_group_inverse(evokeds, inv)
mgi.viz.plot_group_map(result, inv, time=0.1)

# %%
# The time courses within 25 mm of Heschl's gyri show the N1 and the P2.

to_mri = mne.transforms.invert_transform(study.forward["mri_head_t"])
halves = []
for space, hemi, x in zip(
    study.forward["src"], ("lh", "rh"), (-0.046, 0.048), strict=True
):
    points = mne.transforms.apply_trans(to_mri, space["rr"])
    near = np.linalg.norm(points - [x, -0.021, 0.008], axis=1) < 0.025
    halves.append(mne.Label(np.flatnonzero(near), hemi=hemi))
mgi.viz.plot_time_courses(result, inv, label=halves[0] + halves[1])

# %%
# Always look at the fit. One subject is explained far worse than the others.

mgi.viz.plot_fit(result, evokeds, inv)
