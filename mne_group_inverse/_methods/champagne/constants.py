"""Every constant that decides a result of "champagne", and where its value is from.

*Chosen* values were set on simulated whole epochs, with the three real groups in view.
Halving or doubling one moved an EEG error by 2 mm only for the blobs' width and
spacing.
"""

from scipy.stats import chi2

# The data.
#: Chosen: seconds in a window, about the half-width of an early response.
WINDOW_LENGTH = 0.03
#: Two dipoles have six moments. With fewer axes than twice that, nothing tells a
#: compact source from a widespread one, or from one outside the brain.
MIN_AXES = 12
#: Of the noise's variance: what the factors of R may leave out, to save time.
NEGLIGIBLE_POWER = 0.01

# The components, in metres.
#: Chosen: a blob's standard deviation, about the scatter of a source between people.
BLOB_WIDTH = 0.007
#: Chosen: the standard deviation of the current in a coherent patch.
PATCH_WIDTH = 0.006
#: Chosen: the variance of single sources, relative to that of patches.
INCOHERENT_SHARE = 0.6
#: Gaussians end at so many deviations, which hold 96% of their mass in a plane.
GAUSSIAN_CUT = 2.5
#: Chosen: no site is further than so many blob widths from a blob's centre.
BLOB_SPACING = 1.3

# Learning the group's variances.
#: The sensors tell about so many places apart.
N_PLACES = 100
#: Under an even prior, a blob must be called for by so many standard errors: the
#: expected maximum of that many normal variables.
SPARSITY = 2.5
#: In metres: the deviation of the Gaussian within which sources count as one place.
#: It is that of two blobs' difference.
REACH = 0.01
#: Chosen: the group's amplitude counts as so many observations of each subject's.
SCALE_PRIOR = 3.0
#: And as so many of its amplitude in each place. That lets a source's amplitude differ
#: between people by a factor of about 1.5, as those of evoked responses do.
SIZE_PRIOR = 4.0
#: Chosen, in metres: the deviation of the Gaussian over which that amplitude is pooled.
#: One subject's data hardly tell nearer sources apart.
SIZE_REACH = 0.03
#: The first steps take the square root of the update and have no penalty, since all
#: blobs still compete. Chosen.
N_GENTLE_STEPS = 3
#: Chosen: from this step on, a window may settle, or be given up as empty.
FIRST_TEST = 8
#: Chosen: a window has settled once a step moves this share of what it explains.
TOLERANCE = 0.05
#: Or of one observation, if it explains less.
LEAST_EXPLAINED = 1.0
#: Blobs that explain less than this share of the main one are dropped, to save time.
NEGLIGIBLE_SHARE = 1e-3
#: Ten times what a solve usually takes. After that there is a warning.
MAX_STEPS = 300

# Telling responses from noise.
#: The chance that an epoch of noise passes for a response,
CLEAR_LEVEL = 0.01
#: and that a further window does, once the epoch is known to hold one.
FURTHER_LEVEL = 0.05


def clear_evidence(n_places: int, n_free: int) -> float:
    """Give the first in nats, for a window in which sources have so many places.

    In noise, twice a source's gain is about chi-squared, and an epoch has about 20
    windows.
    """
    return chi2.isf(CLEAR_LEVEL / (20 * n_places), n_free) / 2


#: Both in nats, for about 1000 blobs with three orientations.
CLEAR_EVIDENCE = round(clear_evidence(1000, 3))
FURTHER_EVIDENCE = round(chi2.isf(FURTHER_LEVEL, 3) / 2)
#: Chosen: wrong covariances let noise earn at most so much for each subject,
BIAS_PER_SUBJECT = 1.5
#: and at most so many times what it earns in a typical window.
BIAS_RANGE = 3.0

# A subject's departures from the group.
#: That the group has a source counts as one observation that the subject has it.
PRESENCE_PRIOR = 1.0
#: Chosen: the steps that lower the sources that it lacks.
N_PRESENCE_STEPS = 5
#: A private source is tried if a first guess, with all else fixed, gains so many nats.
#: Fitting it gains up to six times as much, as the background gives way.
PROMISING_GAIN = CLEAR_EVIDENCE / 6
#: Chosen: the most private sources in a window,
MAX_PRIVATE_SOURCES = 3
#: and the blobs that each is made of.
N_CANDIDATES = 12
#: Chosen: the steps of a fit of a few variances, while all others are fixed.
N_PARTIAL_STEPS = 12
