"""
Power that rises and falls
==========================

Rhythms that are not locked to the stimulus leave no evoked response. Their sources are
found from covariances: see :doc:`/power`.
"""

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

bands, times = {"beta": (14, 26)}, {"after": (0.15, 0.85)}
result = mgi.fit_group_power(
    study.epochs, inv, bands, times, baseline=(-0.85, -0.15), relative=True
)["beta"]
mgi.viz.plot_group_map(result, inv)

# %%
# The table of sources, and each one's change in dB. The truth is 6 dB either way.

table = mgi.stats.find_peaks(result, inv)
print(table.drop(columns=["time", "tmin", "tmax"]).round(1))
mgi.stats.estimate_effects(mgi.extract_waveforms(result, inv, table))
