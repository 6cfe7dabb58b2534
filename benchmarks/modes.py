"""How closely the default run of "dipoles" weighs the modes of a real window.

From 260 to 320 ms, the tones are explained by one source on the midline, or with a
bilateral pair. Each seed's weight of the first is compared with that of a long run.
"""

import warnings

from real_groups import load
from studies import parse_arguments

import mne_group_inverse as mgi

WINDOW = (0.26, 0.32)
LONG_RUN = {"n_chains": 8, "n_samples": 3000, "random_state": 1000}


def main() -> None:
    """Print a line per run."""
    runs = [{"random_state": seed} for seed in parse_arguments(__doc__).seeds]
    study, inv, _ = load("tones")
    warnings.simplefilter("ignore")
    for params in (*runs, LONG_RUN):
        result = mgi.fit_group_inverse(
            study.evokeds, inv, "dipoles", window=[WINDOW], **params
        )
        (modes,) = result.diagnostics["modes"]
        weights = sum(
            (mode["chain_weights"] for mode in modes if len(mode["positions"]) == 1),
            start=0 * modes[0]["chain_weights"],
        )
        print(
            f"{params}: one source has {weights.mean():.2f}, by chain "
            f"{weights.round(2)}; converged: {result.converged}",
            flush=True,
        )


if __name__ == "__main__":
    main()
