"""
The hyperprior, the order of the norm, and fMRI
===============================================

Three questions from Nummenmaa's dissertation, *Hierarchical Bayesian aspects of
distributed neuromagnetic source models* (2008), and from Nummenmaa et al.
:footcite:`NummenmaaEtAl2007`. Each subject has two sources, and is solved alone.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mne_group_inverse as mgi

n_studies = 4
heads = mgi.simulation.make_heads(1, spacing="ico3", random_state=0)


def simulate(seed, **options):
    """Make a study of one subject, and its operator."""
    options = dict(n_sources=2, n_times=10, head_error=0.1) | options
    study = mgi.simulation.simulate_study(heads, random_state=seed, **options)
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    return study, mgi.make_group_inverse(*inputs, loose=0)


def distance(study, inv, **params):
    """Solve with "hmne", and find how far the map is from the truth, in mm."""
    (stc,) = mgi.apply_group_inverse(study.evokeds, inv, "hmne", **params)
    return 1e3 * mgi.metrics.earth_movers_distance(study.true_stcs[0], stc, study.src)


# %%
# How much does the hyperprior matter?
# ------------------------------------
# ``gamma0`` is the shape of the prior of each source's precision, and ``alpha0`` its
# mean. The dissertation found that "especially the parameter gamma0 has a clear effect
# on the solutions".

studies = [simulate(seed, snr=2) for seed in range(n_studies)]
shapes, label = [0.01, 0.1, 1, 10, 100], "Earth mover's distance (mm)"
table = pd.DataFrame(
    {
        f"alpha0 = {alpha0}": [
            np.mean([distance(*one, gamma0=gamma0, alpha0=alpha0) for one in studies])
            for gamma0 in shapes
        ]
        for alpha0 in (1e18, 1e20, "auto")
    },
    index=pd.Index(shapes, name="gamma0"),
)
table.plot(logx=True, marker="o", ylabel=label, figsize=(6, 3.8))
plt.tight_layout()
table.round(1)

# %%
# What do the data say of the norm?
# ---------------------------------
# ``"lp"`` samples the order p between 1, the minimum current, and 2, the minimum norm.
# In the dissertation its posterior leans strongly to 1 in almost all cases, has more
# mass near 2 at a low SNR, and hardly depends on the sources' extent.

cases = {
    "Dipoles, SNR 4": dict(snr=4),
    "Patches of 20 mm, SNR 4": dict(snr=4, extent=0.02),
    "Dipoles, SNR 0.5": dict(snr=0.5),
}
_, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for name, options in cases.items():
    study, inv = simulate(0, n_times=1, **options)
    result = mgi.fit_group_inverse(
        study.evokeds, inv, "lp", n_samples=1000, random_state=0
    )
    draws = result.diagnostics["p"][0]
    ax.hist(draws, np.linspace(1, 2, 17), density=True, histtype="step", label=name)
    print(f"{name}: mean p {draws.mean():.2f}, R-hat {result.diagnostics['r_hat']:.2f}")
ax.set(xlabel="p", ylabel="Posterior density")
ax.legend()

# %%
# Does an fMRI map help?
# ----------------------
# The map is a Gaussian of 10 mm around the true sources, or around another study's. The
# dissertation used fMRI only as a starting point, and found "only a slight effect".
# Here ``prior`` also raises the variances, and ``gamma0`` says how firmly.

points = np.vstack([space["rr"][space["vertno"]] for space in heads.src])


def make_map(study):
    """Blur a study's true sources."""
    stc = study.true_stcs[0].copy().crop(0, 0)
    gaps = np.linalg.norm(points[:, None] - points[stc.data[:, 0] != 0], axis=2)
    stc.data, stc.subject = (
        np.exp(-0.5 * (gaps / 0.01) ** 2).max(1, keepdims=True),
        None,
    )
    return stc


rows = []
for (study, inv), (other, _) in zip(studies, studies[1:] + studies[:1], strict=True):
    maps = {
        "No map": None,
        "The right map": make_map(study),
        "A wrong map": make_map(other),
    }
    rows += [
        [gamma0, name, distance(study, inv, gamma0=gamma0, prior=prior)]
        for gamma0 in (0.01, 1, 100)
        for name, prior in maps.items()
    ]
table = pd.DataFrame(rows, columns=["gamma0", "fMRI", label])
table = table.pivot_table(label, "gamma0", "fMRI", sort=False)
table.plot.bar(ylabel=label, rot=0, figsize=(6, 3.8))
plt.tight_layout()
summary = table.round(1)
summary

# %%
# All three findings recur. The shape changes the error tenfold, and our default of 0.01
# is not the best here: 1 is. The order p is near 1 for dipoles and patches alike, and
# in strong noise the data say nothing of it. The right fMRI map adds little, and a
# wrong one can do harm. It matters only under a firm prior, which is worse to begin
# with.
#
# .. footbibliography::
