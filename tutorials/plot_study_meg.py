"""
MEG with MRIs, in two groups
============================

Patients and controls see faces and houses. Does the response to faces, less that to
houses, differ between the groups?

Prepare each subject as usual
-----------------------------

Keep each forward on the subject's own source space, and look at its coregistration with
:func:`mne.viz.plot_alignment`. A joint solve draws a misplaced subject towards the
others, so the maps will not show the fault. With dicts by subject, it is:

.. code-block:: python

   template = mne.setup_source_space("fsaverage", "ico4", add_dist=False)
   inv = mgi.make_group_inverse(evokeds, forwards, covs, template, subjects_dir=...)

Here the study is simulated, with about a dozen sources. In the patients, one of them is
60% larger for faces.
"""

import pandas as pd

import mne_group_inverse as mgi

names = [f"sub-{number:02}" for number in range(1, 21)]
participants = pd.DataFrame({"diagnosis": ["patient", "control"] * 10}, index=names)
cohort = mgi.simulation.make_cohort(20, sensors="opm", spacing="ico3", random_state=0)
studies = {
    group: mgi.simulation.simulate_crowded_study(cohort, effect=effect, random_state=0)
    for group, effect in (("patient", 0.6), ("control", 0))
}
evokeds = {
    name: dict(zip(("faces", "houses"), studies[group].evokeds[s], strict=True))
    for s, (name, group) in enumerate(participants.diagnosis.items())
}
study = studies["patient"]
forwards = dict(zip(names, study.forwards, strict=True))
covs = dict(zip(names, study.noise_covs, strict=True))
print(
    "The changed source is at",
    (1e3 * study.positions[:, study.changed]).mean(0).round(),
)

# %%
# Solve both groups together
# --------------------------
# The solve does not know who is a patient, so it favours neither group. Solving them
# apart would pull each towards its own sources, and make them differ. Everyone here
# also has responses of their own, which can set off the warning about a subject who
# disagrees.

inv = mgi.make_group_inverse(evokeds, forwards, covs, study.src)
result = mgi.fit_group_inverse(evokeds, inv)
table = mgi.stats.find_peaks(result, inv)
mgi.viz.plot_peaks(table)

# %%
# Compare the groups at each source
# ---------------------------------
# ``participants`` may be the path of a participants.tsv. Add ``confounds="age"`` to
# adjust for a column; :doc:`/effects` has all designs.

design = dict(
    conditions=("faces", "houses"), groups="diagnosis", participants=participants
)
waves = mgi.extract_waveforms(result, inv, table)
effects = mgi.stats.estimate_effects(waves, **design)
mgi.stats.format_table(effects.nsmallest(4, "p_value").drop(columns="contrast"))

# %%

mgi.viz.plot_differences(waves, effects=effects, **design)

# %%
# Search the whole cortex
# -----------------------
# An effect may lie where the table has no row. Decide beforehand which of the two tests
# is your main one.

test = mgi.stats.permutation_test(result, inv, peaks=table, **design)
mgi.viz.plot_clusters(test, inv)
mgi.stats.format_table(test.table.head(3))
