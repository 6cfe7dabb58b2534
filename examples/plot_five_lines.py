"""
From averages to a table in five lines
======================================

Three real EEG studies, which kept only their averages: no MRIs, no forwards and no
noise covariances. See :doc:`/inputs`, and :doc:`/statistics` for the table's columns.
"""

import mne_group_inverse as mgi


def localise(evokeds, baseline_end=0):
    """Draw a group's sources, and return their table."""
    covs = mgi.compute_baseline_covariances(evokeds, tmax=baseline_end)
    inv = mgi.make_group_inverse(evokeds, mgi.make_template_forward(evokeds), covs)
    result = mgi.fit_group_inverse(evokeds, inv, "champagne")
    table = mgi.stats.find_peaks(result, inv)
    mgi.viz.plot_peaks(table)
    return table


# %%
# Tones
# -----
# 32 adults hear tones. The N1, at about 100 ms, comes from the auditory cortices. The
# data are by Scharf, Widmann, Bonmassar & Wetzel (2022) and Bonmassar et al. (2020),
# from https://github.com/FlorianScharf/PCA_Tutorial, under the GPL-3.

localise(mgi.datasets.load_auditory_eeg().evokeds)

# %%
# Errors
# ------
# 38 adults press the wrong button. The error-related negativity, at about 60 ms, comes
# from the cingulate cortex. Time 0 is the press, so the baseline must end before the
# stimulus. The data are from ERP CORE (Kappenman et al., 2021; CC BY-SA 4.0), as
# prepared by Buzzell, Niu, Aviyente and Bernat (AGPL-3.0).

errors = mgi.datasets.load_errors_eeg().evokeds
localise([evoked.crop(tmax=0.5) for evoked in errors], baseline_end=-0.3)

# %%
# Words
# -----
# 20 adults read. The P1 is occipital, and the N170 occipitotemporal. The data are by
# Giorgio Arcara, from the R package erpR, under the GPL-3.

words = mgi.datasets.load_words_eeg().evokeds
localise([evoked.crop(tmax=0.5) for evoked in words])
