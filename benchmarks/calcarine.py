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
from studies import make_inverse, parse_arguments, solve

import mne_group_inverse as mgi

SIZES = (1, 5, 10, 20)
METHODS = ("eLORETA", "mwe", "dipoles")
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


def errors_at(heads: mgi.simulation.Heads, place: int, options: dict) -> np.ndarray:
    """Measure (method, size, [the group's error, the median subject's]) in mm."""
    hemi = int(PLACES[place, 0] > 0)
    points, used = heads.src[hemi]["rr"], heads.src[hemi]["vertno"]
    vertex = used[np.linalg.norm(points[used] - PLACES[place], axis=1).argmin()]
    label = mne.Label([vertex], hemi=("lh", "rh")[hemi])
    whole = mgi.simulation.simulate_study(
        heads, n_sources=1, label=label, random_state=place, **options
    )
    positions = np.vstack([space["rr"][space["vertno"]] for space in heads.src])
    gaps = 1e3 * np.linalg.norm(positions - points[vertex], axis=1)
    errors = np.empty((len(METHODS), len(SIZES), 2))
    for n, size in enumerate(SIZES):
        lists = whole.evokeds, whole.forwards, whole.noise_covs
        study = mgi.simulation.Study(
            *(own[:size] for own in lists), whole.src, whole.true_stcs[:size]
        )
        inv = make_inverse(study)
        for m, method in enumerate(METHODS):
            aligned = mgi.morph_to_template(solve(study, inv, method).stcs, inv)
            maps = np.abs([stc.data[:, 0] for stc in aligned])
            own = [
                gaps[x.argmax()] if x.any() else np.inf
                for x in (maps.mean(axis=0), *maps)
            ]
            errors[m, n] = own[0], np.median(own[1:])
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
        errors = np.stack(
            [errors_at(heads, k, options) for k in range(len(PLACES))], axis=-1
        )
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
