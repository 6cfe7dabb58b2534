"""
From a single-subject pipeline
==============================

Replace a loop over :func:`mne.minimum_norm.apply_inverse` by one joint solve. The
Evokeds, forwards and covariances stay as they are.
"""

import tempfile
from pathlib import Path

from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_group_inverse as mgi

heads = mgi.simulation.make_heads(6, random_state=1)
study = mgi.simulation.simulate_study(heads, n_sources=2, n_times=30, random_state=1)
evokeds, forwards, noise_covs = study.evokeds, study.forwards, study.noise_covs

# %%
# Before: an operator and a solve for each subject.

before = []
for evoked, forward, noise_cov in zip(evokeds, forwards, noise_covs, strict=True):
    operator = make_inverse_operator(evoked.info, forward, noise_cov)
    before.append(apply_inverse(evoked, operator, method="dSPM"))

# %%
# After: one of each. The template is the only new input. With real data it would be
# ``mne.setup_source_space("fsaverage", "ico4")``, along with your ``subjects_dir``.

infos = [evoked.info for evoked in evokeds]
inv = mgi.make_group_inverse(infos, forwards, noise_covs, study.src)
after = mgi.apply_group_inverse(evokeds, inv, "champagne")
print(before[0], after[0], sep="\n")

# %%
# Both are lists of estimates on the subjects' own vertices, so the rest of a pipeline
# is unchanged. The old method is there too, from the same operator.

again = mgi.apply_group_inverse(evokeds, inv, "dSPM")
difference = abs(again[0].data - before[0].data).max() / before[0].data.max()
print(f"dSPM differs from MNE's own by {difference:.0e} of its peak")

# %%
# Each subject's two strongest foci, before:

mgi.viz.plot_foci(before, inv, n_foci=2)

# %%
# And after:

mgi.viz.plot_foci(after, inv, n_foci=2)

# %%
# Save the operator, as you would save MNE's.

with tempfile.TemporaryDirectory() as folder:
    inv.save(Path(folder) / "group-inv.h5")
    print(mgi.read_group_inverse(Path(folder) / "group-inv.h5"))

# sphinx_gallery_thumbnail_number = 2
