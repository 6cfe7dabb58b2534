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
# Solve the whole epoch. At the N1, the sources lie near Heschl's gyri, in the Sylvian
# fissure.

evokeds = study.evokeds
result = mgi.fit_group_inverse(evokeds, inv, "champagne")
print(result)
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
# Always look at the fit.

mgi.viz.plot_fit(result, evokeds, inv)
