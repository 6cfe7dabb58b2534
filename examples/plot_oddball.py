"""
A paper's results in ten lines
==============================

32 adults hear standard tones, and now and then a novel sound. Which sources differ, and
by how much? :doc:`/study_eeg` explains each step. The data are by Scharf, Widmann,
Bonmassar & Wetzel (2022) and Bonmassar et al. (2020), from
https://github.com/FlorianScharf/PCA_Tutorial, under the GPL-3.
"""

import mne_group_inverse as mgi

# %%
# The table of sources, from both conditions together:

novel = mgi.datasets.load_auditory_eeg(condition="novel").evokeds
standard = mgi.datasets.load_auditory_eeg(condition="standard").evokeds
evokeds = list(zip(novel, standard, strict=True))
covs = mgi.compute_baseline_covariances(evokeds)
inv = mgi.make_group_inverse(novel, mgi.make_template_forward(novel), covs)
result = mgi.fit_group_inverse(evokeds, inv, "champagne")
table = mgi.stats.find_peaks(result, inv)
mgi.stats.format_table(table)

# %%
# Each row's waveforms. The bars mark when the conditions differ.

waves = mgi.extract_waveforms(result, inv, table)
mgi.viz.plot_waveforms(waves)

# %%
# Novel minus standard. A latency is missing where a condition lacks the response.

effects = mgi.stats.estimate_effects(waves)
mgi.stats.format_table(effects.drop(columns="contrast"))

# %%
# The methods section:

mgi.describe_analysis(result, inv, effects=effects)
