"""
An N400, from its files to a result
===================================

26 adults get words that fit their sentence, or that violate its meaning. The
difference is weak, late and widespread. The data are by Aaron J. Newman, from *Neural
Data Science in Python*, under a Creative Commons licence for non-commercial use.
"""

import mne_group_inverse as mgi

# %%
# Each person has two averages. The response is slow, so 128 Hz is enough.

names = "violation", "control"
groups = [mgi.datasets.load_sentences_eeg(condition=name).evokeds for name in names]
evokeds = [[one.resample(128) for one in pair] for pair in zip(*groups, strict=True)]
covs = mgi.compute_baseline_covariances(evokeds)
inv = mgi.make_group_inverse(evokeds, mgi.make_template_forward(evokeds), covs)
result = mgi.fit_group_inverse(evokeds, inv)

# %%
# A response that no one place accounts for is a widespread row, with no coordinates.

table = mgi.stats.find_peaks(result, inv)
mgi.stats.format_table(table)

# %%
# The window is the textbooks', and was chosen beforehand. Each whole waveform is
# searched as well, and one correction covers it all.

waves = mgi.extract_waveforms(result, inv, table)
effects = mgi.stats.estimate_effects(waves, windows={"N400": (0.35, 0.6)})
mgi.stats.format_table(effects.query("p_value < 0.05"))

# %%

mgi.viz.plot_differences(waves, effects=effects)

# %%
# The magnitudes of the estimates hardly differ, since it is the sign that changes. The
# signed field shows the effect. Its map is smooth, and says only roughly where it is.

mgi.viz.plot_contrast(result, inv, tmin=0.35, tmax=0.6)
