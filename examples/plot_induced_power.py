"""
Power that rises and falls
==========================

Rhythms that are not locked to the stimulus leave no evoked response. Their sources are
found from covariances: see :doc:`/trials`.
"""

import mne

import mne_group_inverse as mgi

# %%
# At time 0, a beta rhythm fades on the left, as before a movement of the right hand.
# Another grows on the right.

cohort = mgi.simulation.make_cohort(6, sensors="opm", spacing="ico3", random_state=0)
study = mgi.simulation.simulate_induced_study(
    cohort,
    changes=[0.25, 4],
    moment=60e-9,
    centres=[[-0.04, -0.02, 0.06], [0.05, -0.04, 0.04]],
    random_state=0,
)
inv = mgi.make_group_inverse(study.infos, study.forwards, study.noise_covs, study.src)

# %%
# Contrast spans of equal length, away from the change and from the epoch's ends.

beta = [epochs.copy().filter(14, 26) for epochs in study.epochs]
active = [mne.compute_covariance(epochs, tmin=0.15, tmax=0.85) for epochs in beta]
rest = [mne.compute_covariance(epochs, tmin=-0.85, tmax=-0.15) for epochs in beta]
changes = mgi.apply_group_inverse_cov(active, inv, baseline=rest)
mgi.viz.plot_group_map(mgi.average_source_estimates(changes, inv, "signed"), inv)
