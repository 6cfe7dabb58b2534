"""Every limit that decides a finding, and where its value is from.

*Chosen* values leave clean simulated studies and the three real groups alone, and find
the faults of ``benchmarks/false_alarms.py``. Ratios are of power, unless they are said
to be of amplitude.
"""

# What data can show.
#: Chosen: the samples that show a channel's level or whiteness,
MIN_SAMPLES = 6
#: and those that show the noise's level.
MIN_QUIET = 8
#: Seconds. Noise that was filtered for evoked responses is nearly constant over less.
LONG = 0.15

# Missing dimensions.
#: Chosen: shrinkage leaves a step of this amplitude in the covariance's spectrum,
SHRINKAGE_STEP = 1.4
#: below which the data have at most this share of the power above.
NEARLY_EMPTY = 0.1

# Flat channels.
#: Chosen: of a typical channel's amplitude.
FLAT = 1e-3
#: Chosen: a flat electrode is the reference if the others' mean has this amplitude,
COMMON_MODE = 0.15
#: and if they predict it no worse than this, beside how they predict each other.
UNLIKE_NEIGHBOURS = 3.0**2

# Data that no brain gives. All are chosen.
#: What sources may leave of their main patterns in a group's median, where the real
#: groups have up to 0.004 and a Laplacian 0.01; in a subject, always, where real ones
#: have up to 0.009; and in a subject, at most.
MISFIT = (0.008, 0.02, 0.05)
#: Between those two, so many times the group's median.
UNUSUAL_MISFIT = 8.0
#: Real EEG has 10 to 20 times the power in its smoothest fields that it has in the
#: next, and a Laplacian 1.4 to 5. Below this, a quarter of the group's limit will do.
LEAST_SMOOTHNESS = 6.0
#: A covariance has no halves to compare, and no times at which to leave out muscles.
MISFIT_OF_POWER = 0.1

# Types of channels.
#: Chosen: their noise is balanced again beyond this ratio.
TYPE_IMBALANCE = 10.0
#: Half of the least step between SI prefixes, in amplitude.
TYPE_UNITS = 500.0**2

# Noisy channels: what the others do not predict of one, over what is typical.
#: Chosen: in general,
NOISY = 8.0**2
#: in data too brief to show time courses,
NOISY_IF_BRIEF = 30.0**2
#: and if the electrode also dwarfs the others,
NOISY_IF_LONE = 4.0**2
#: by so many times the amplitude of the fourth largest.
LONE = 5.0
#: Chosen: if more than this share of the channels stand out, they are no exception.
MOST_NOISY = 0.2

# Offsets.
#: Chosen: over the noise. This is three deviations.
OFFSET = 10.0

# A stimulator's pulse. All are chosen.
#: Over the usual power of the weak axes; and where it has died away.
PULSE = (10.0**2, 2.0**2)
#: Seconds at half of its height: what a low-pass filter at 30 Hz makes of an instant.
BRIEF_PULSE = 0.015
#: What the best dipoles leave of its field, at least. Of four sources they leave 0.05,
#: and of a random field on 32 electrodes 0.3 to 0.5.
UNEXPLAINED = 0.15
#: What takes up more of an epoch is no pulse.
MOST_PULSE = 0.2

# The eyes and the heart.
#: Chosen, in nats: an organ must beat the brain's best dipole by so much, and by so
#: much more for each subject, since errors of the head model recur in all.
OUTSIDE = (4.0, 0.5)
#: No dipole's model is better than this share of its power, however quiet the data are.
LEAST_MISFIT = 0.01

# The noise's level and shape. Smaller errors are left to the methods.
#: Chosen: the variance may be so many times too small or too large,
LEVEL_TOLERANCE = (1 / 4, 4.0)
#: or so many if no quiet stretch shows it, since the response then leaks in.
BLIND_LEVEL_TOLERANCE = (1 / 10, 30.0)
#: Chosen: conditions may differ by so much, beside their numbers of trials. In a whole
#: epoch on 32 electrodes, that is about five standard errors.
BALANCE_TOLERANCE = 2.0
#: Lost counts get no such benefit of the doubt.
LOST_BALANCE_TOLERANCE = 1.01
#: Chosen: no lowering of the noise makes the data's power greater than this.
MAX_POWER = 1e3
#: Chosen: the components of a quiet stretch that may still be responses, and how much
#: more noise the strong axes may have than the weak ones. In a baseline,
IN_BASELINE = (2, 4.0)
#: and between responses.
IN_LULLS = (4, 20.0)

# A subject's amplitude, over the group's. Clean subjects reach about 4.
#: Twice that, beyond which it would dominate a joint solve.
DOMINANT = 8.0
#: Chosen: beyond it, no brain explains the difference.
OTHER_UNITS = 25.0
#: A m: the order of an evoked response, which tells who has the right units.
TYPICAL_CURRENT = 3e-8

# Disagreement with the group. All are chosen.
#: The others' sources have this share of their map's peak after smoothing, and before.
OTHERS_SOURCES = (0.15, 0.03)
#: Metres: a source scatters by the first between healthy people; the second is far.
NEAR_AND_FAR = (0.012, 0.018)
#: A subject stands out if this share of its estimate is far,
FAR_SHARE = 0.25
#: or this share, in a single window,
FAR_SHARE_IN_ONE_WINDOW = 0.6
#: and if that is so many times the median,
UNUSUAL = 3.0
#: which takes so many subjects to know.
MIN_SUBJECTS = 4
#: A subject counts for less below this share of the typical fitted power.
FAINT = 0.25
