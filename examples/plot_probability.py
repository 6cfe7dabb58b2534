"""
Probability maps
================

``"dipoles"`` samples how many sources each subject has, and where. So it can say how
sure it is.
"""

import matplotlib.pyplot as plt
import numpy as np

import mne_group_inverse as mgi

heads = mgi.simulation.make_heads(8, random_state=0)
study = mgi.simulation.simulate_study(
    heads, n_sources=3, n_times=40, snr=1, random_state=2
)
inv = mgi.make_group_inverse(
    study.infos, study.forwards, study.noise_covs, study.src, loose=0
)
result = mgi.fit_group_inverse(
    study.evokeds, inv, "dipoles", n_samples=100, random_state=0
)

# %%
# First see whether the chains agree. If they do not, there is also a warning.

print(f"Disagreement: {result.diagnostics['disagreement']:.2f}")
print(f"Dipoles per subject: {result.diagnostics['n_dipoles'].round(1)}")

# %%
# Rival explanations of the data would each be a mode, with its weight.

for mode in result.diagnostics["modes"][0]:
    print(f"{mode['weight']:.0%}: sources at (mm)\n{(1e3 * mode['positions']).round()}")

# %%
# The group's map is the expected share of subjects with a dipole at each vertex.

mgi.viz.plot_group_map(result, inv, threshold=0.03)

# %%
# Neighbouring vertices compete for one dipole, so add up a subject's probabilities over
# a neighbourhood.

true, positions = study.true_stcs[1], study.forwards[1]["source_rr"]
for row in np.flatnonzero(true.data.any(axis=1)):
    near = np.linalg.norm(positions - positions[row], axis=1) < 0.01
    chances = result.probability[1].data
    print(
        f"True source: {chances[row, 0]:.2f}; within 10 mm: {chances[near].sum():.2f}"
    )

# %%
# The posterior's deviation includes the doubt about the place.

row = result.probability[1].data.argmax()
mean, std = 1e9 * result.stcs[1].data[row], 1e9 * result.posterior_std[1].data[row]
_, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
ax.fill_between(
    1e3 * true.times, mean - 2 * std, mean + 2 * std, alpha=0.3, label="2 SD"
)
ax.plot(1e3 * true.times, mean, label="Posterior mean")
ax.plot(1e3 * true.times, 1e9 * true.data[row], "k--", label="Truth")
ax.set(xlabel="Time (ms)", ylabel="Current (nAm)", title="One subject's surest dipole")
ax.legend(frameon=False)
