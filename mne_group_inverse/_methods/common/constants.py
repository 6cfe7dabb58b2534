"""Every constant that decides a result of the sparse methods, and where it is from.

These are "mwe", "mtw" and the lasso family. *Chosen* values were set on simulated
studies, with the three real groups in view. ``benchmarks/constants.py`` halves and
doubles each. The shape of the Wasserstein penalty is in ``_solvers/wasserstein/dual``.
"""

# The penalty, in units of the one that just silences white noise of the same size.
#: Chosen, for the sensors' noise in "mwe": what gets through does little harm.
NOISE_MARGIN = 0.6
#: Chosen, for errors of the head model, which recur in every subject and would pile up.
MODEL_ERROR_MARGIN = 1.35
#: The least alpha that is tried. Below it, estimates are no longer sparse.
MIN_ALPHA = 0.002
#: Chosen: the largest, in a window that holds a response.
MAX_WINDOW_ALPHA = 0.7

# A split epoch on a template head.
#: Chosen: the background's share of the variance with which it would explain the data.
TEMPLATE_BACKGROUND = 0.3
#: The operator's ``depth`` from which on all sources' fields are made equally large.
#: It is the default.
FULL_DEPTH = 0.8

# Telling data from noise.
#: Chosen: recorded noise looks up to this much more like sources than drawn noise does,
#: since its covariance is an estimate;
DRAWN_NOISE_SLACK = 1.15
#: and this much more than itself with random signs.
SHUFFLED_NOISE_SLACK = 1.2
#: Once an epoch is known to hold a response, its other windows need only this, which
#: about one window of noise in twenty reaches in simulated groups of 6 to 24.
FURTHER_NOISE_SLACK = 1.1
#: Subtracting the mean of a baseline can at most double the noise's deviation.
MOST_NOISE = 2.0
#: Chosen: data are more than white noise from so many times its largest singular value,
WHITE_EXCESS = 1.5
#: and more than filtered noise, which reaches that along one time course only, from so
#: many.
FILTERED_EXCESS = 1.3

# q = 0.5.
#: Chosen: the rounds of reweighting.
N_REWEIGHTINGS = 3
#: Chosen: it rounds off the root's cusp. Less would lock in the first round's mistakes.
SOFTNESS = 0.45
