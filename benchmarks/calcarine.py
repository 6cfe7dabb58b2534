"""The retinotopy thesis's comparison, simulated: one source in the calcarine cortex.

The error is the straight distance on the template from the peak of the group's mean
magnitude to the source's centre. "Focal" has what the sparse methods assume.
"Realistic" has what a real study adds: a patch, a wrong head model, background
activity, low SNR.
"""

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
from results import save_figure, write_table
from studies import parse_arguments

import mne_group_inverse as mgi

SIZES = (1, 5, 10, 20)
METHODS = {"eLORETA": {}, "mwe": {}, "dipoles": {"random_state": 0}}
#: MNI coordinates, in metres, along both banks of each calcarine sulcus.
PLACES = 1e-3 * np.array(
    [
        [side * x, y, z]
        for side in (-1, 1)
        for x, y, z in [(12, -98, -2), (8, -88, 6), (10, -82, 0), (14, -72, 9)]
    ]
)
STUDIES = {
    "Focal": {"jitter": 0.012},
    "Realistic": {
        "jitter": 0.012,
        "extent": 0.008,
        "head_error": 0.3,
        "background": 0.7,
        "snr": 1.5,
    },
}


def simulate(
    heads: mgi.simulation.Heads, options: dict
) -> tuple[list, list, np.ndarray]:
    """Make each place's Evokeds, the covariances, and (place, source) in mm."""
    positions = np.vstack([space["rr"][space["vertno"]] for space in heads.src])
    evokeds, covs, gaps = [], [], []
    for seed, place in enumerate(PLACES):
        row = np.linalg.norm(positions - place, axis=1).argmin()
        hemi, index = divmod(row, len(positions) // 2)
        label = mne.Label([heads.src[hemi]["vertno"][index]], hemi=("lh", "rh")[hemi])
        study = mgi.simulation.simulate_study(
            heads, n_sources=1, label=label, random_state=seed, **options
        )
        covs = covs or study.noise_covs
        for evoked, own, common in zip(
            study.evokeds, study.noise_covs, covs, strict=True
        ):
            evoked.data *= np.sqrt(common.data[0, 0] / own.data[0, 0])
        evokeds.append(study.evokeds)
        gaps.append(1e3 * np.linalg.norm(positions - positions[row], axis=1))
    return evokeds, covs, np.array(gaps)


def measure(heads: mgi.simulation.Heads, options: dict) -> np.ndarray:
    """Find (method, size, [the group's error, the median subject's], place)."""
    evokeds, covs, gaps = simulate(heads, options)
    errors = np.empty((len(METHODS), len(SIZES), 2, len(PLACES)))
    for n, size in enumerate(SIZES):
        inputs = heads.infos[:size], heads.forwards[:size], covs[:size], heads.src
        inv = mgi.make_group_inverse(*inputs, loose=0)
        for m, (method, params) in enumerate(METHODS.items()):
            if method == "eLORETA":  # it is linear, so one call serves all places
                conditions = list(zip(*evokeds, strict=True))[:size]
                found = zip(
                    *mgi.apply_group_inverse(conditions, inv, method), strict=True
                )
            else:
                found = (
                    mgi.apply_group_inverse(own[:size], inv, method, **params)
                    for own in evokeds
                )
            for k, stcs in enumerate(found):
                maps = np.abs(
                    [stc.data[:, 0] for stc in mgi.morph_to_template(stcs, inv)]
                )
                own = [
                    gaps[k, x.argmax()] if x.any() else np.inf
                    for x in (maps.mean(axis=0), *maps)
                ]
                errors[m, n, :, k] = own[0], np.median(own[1:])
    return errors


def main() -> None:
    """Write the table and the figure."""
    parse_arguments(__doc__)
    warnings.simplefilter("ignore")
    heads = mgi.simulation.make_heads(max(SIZES), random_state=0)
    figure, axes = plt.subplots(
        1, 2, figsize=(8, 3.3), sharey=True, layout="constrained"
    )
    rows = []
    for ax, (name, options) in zip(axes, STUDIES.items(), strict=True):
        errors = measure(heads, options)
        for method, own in zip(METHODS, errors, strict=True):
            cells = [
                f"{np.median(group):.0f} ({group.max():.0f})" for group in own[:, 0]
            ]
            rows.append([name, method, *cells, f"{np.median(own[-1, 1]):.0f}"])
            ax.plot(
                SIZES, np.median(own[:, 0], axis=1), "o-", label=method, clip_on=False
            )
        ax.set(title=name, xlabel="Subjects", xticks=SIZES)
    axes[0].set(ylabel="Median error of the\ngroup's peak (mm)", ylim=(0, None))
    axes[1].legend(frameon=False)
    save_figure("calcarine", figure)
    write_table(
        "calcarine", ["Study", "Method", *map(str, SIZES), "A subject among 20"], rows
    )


if __name__ == "__main__":
    main()
