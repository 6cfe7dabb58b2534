"""
EEG averages, from files to a paper
===================================

32 adults hear standard tones, and now and then a novel sound. All that was kept is each
person's two averages. Which sources respond, and which differ between the sounds?

The data are by Scharf, Widmann, Bonmassar & Wetzel (2022) and Bonmassar et al. (2020),
from https://github.com/FlorianScharf/PCA_Tutorial, under the GPL-3.
"""

import mne

import mne_group_inverse as mgi

# %%
# Load the averages
# -----------------
# Your own would come from :func:`mne.read_evokeds`. Clean them first, mark bad
# channels, and give ocular channels their type.

novel = mgi.datasets.load_auditory_eeg(condition="novel").evokeds
standard = mgi.datasets.load_auditory_eeg(condition="standard").evokeds
for evoked in novel + standard:
    evoked.crop(tmax=0.4)
evokeds = [{"novel": a, "standard": b} for a, b in zip(novel, standard, strict=True)]
figures = mne.viz.plot_compare_evokeds(
    {"novel": novel, "standard": standard}, picks="Cz"
)

# %%
# Solve
# -----
# With no MRIs, everyone gets a template head. With no single trials, the noise comes
# from the baselines. All subjects and conditions go into one call, since estimates from
# separate calls cannot be compared.

forward = mgi.make_template_forward(evokeds)
covs = mgi.compute_baseline_covariances(evokeds)
inv = mgi.make_group_inverse(evokeds, forward, covs)
result = mgi.fit_group_inverse(evokeds, inv)
mgi.viz.plot_group_map(result, inv, time=0.1, condition="standard")

# %%
# Read what was corrected, and any warning, before you go on (:doc:`/mishaps`). Here the
# list is empty.

result.findings[["subject", "kind", "action"]]

# %%
# List the sources
# ----------------
# The N1 is the pair of rows near 100 ms. 28 electrodes cannot tell the auditory cortex
# from the other bank of the lateral fissure, as the radii show.

table = mgi.stats.find_peaks(result, inv)
mgi.viz.plot_peaks(table)
mgi.stats.format_table(table)

# %%
# Compare the conditions
# ----------------------
# Each row has a waveform for every subject. Black bars mark when the conditions differ.

waves = mgi.extract_waveforms(result, inv, table)
mgi.viz.plot_waveforms(waves)

# %%
# These are the significant differences in amplitude, novel minus standard. The p-values
# are corrected over all rows and measures; a paper reports them all.

effects = mgi.stats.estimate_effects(waves, conditions=("novel", "standard"))
shown = effects.query("measure == 'amplitude' and p_value < 0.05")
mgi.stats.format_table(shown.drop(columns="contrast"))

# %%
# Write it up
# -----------
# This is the methods section. :doc:`/reporting` makes the supplement.

mgi.describe_analysis(result, inv, effects=effects)

# sphinx_gallery_thumbnail_number = 3
