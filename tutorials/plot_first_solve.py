"""
A first solve
=============

For each subject you need what MNE's own inverse needs: an Evoked, a forward and a noise
covariance. Here they are simulated, for six people with three responses each.
"""

import mne

import mne_group_inverse as mgi

cohort = mgi.simulation.make_cohort(6, sensors="opm", random_state=0)
study = mgi.simulation.simulate_realistic_study(
    cohort, latencies=[0.1, 0.2, 0.3], random_state=1
)
evokeds, forwards, noise_covs = study.evokeds, study.forwards, study.noise_covs
mne.grand_average(evokeds).plot(spatial_colors=True)

# %%
# Two calls
# ---------
# They replace the loop over :func:`mne.minimum_norm.make_inverse_operator` and
# :func:`mne.minimum_norm.apply_inverse`. The one new input is a template source space,
# which ties the brains together (:doc:`/inputs`). Pass whole epochs, with their
# baselines. There is nothing to tune.

inv = mgi.make_group_inverse(study.infos, forwards, noise_covs, study.src)
stcs = mgi.apply_group_inverse(evokeds, inv)
stcs[0]

# %%
# Each subject has an ordinary :class:`mne.SourceEstimate`, in A m, on its own vertices.
# Their mean lies on the template:

mean = mgi.average_source_estimates(stcs, inv)
mgi.viz.plot_group_map(mean, inv, time=0.1)

# %%
# Each colour here is one subject's three strongest peaks:

mgi.viz.plot_foci(stcs, inv, n_foci=3)

# %%
# Check the fit
# -------------
# :func:`~mne_group_inverse.fit_group_inverse` is the same solve, with diagnostics. A
# residual near 1 is noise. One that stays far above it points to a bad channel or a
# wrong coregistration.

result = mgi.fit_group_inverse(evokeds, inv)
mgi.viz.plot_fit(result, evokeds, inv)

# %%
# List the sources
# ----------------
# A row is a response that the subjects' data confirm. Its place is somewhere within its
# radius.

mgi.stats.format_table(mgi.stats.find_peaks(result, inv))

# %%
# A second opinion
# ----------------
# The default method, ``"champagne"``, gives small patches. Minimum Wasserstein
# estimates, ``"mwe"``, give a few points, from other assumptions. Trust most what both
# show. Here it warns of a subject whose points lie apart from the others'. Nothing is
# wrong with that subject's inputs, but in a real study you would check them.

points = mgi.fit_group_inverse(evokeds, inv, "mwe")
mgi.viz.plot_group_map(points, inv, time=0.1)

# sphinx_gallery_thumbnail_number = 2
