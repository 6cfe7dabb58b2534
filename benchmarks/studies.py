"""The idealised studies that the benchmarks share, and their command line."""

import argparse
from functools import cache

import mne
import numpy as np

import mne_group_inverse as mgi


def parse_arguments(description: str, **extra: dict) -> argparse.Namespace:
    """Read the command line, and silence the log."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    for name, options in extra.items():
        parser.add_argument(f"--{name}", **options)
    mne.set_log_level("warning")
    return parser.parse_args()


def score(study: mgi.simulation.Study, stcs: list) -> np.ndarray:
    """Get each subject's PR-AUC and EMD in mm. An empty estimate counts as uniform."""
    scores = []
    for true, stc in zip(study.true_stcs, stcs, strict=True):
        stc = stc if stc.data.any() else stc + 1
        distance = mgi.metrics.earth_movers_distance(true, stc, study.src)
        scores.append((mgi.metrics.precision_recall_auc(true, stc), 1e3 * distance))
    return np.array(scores)


def make_inverse(study: mgi.simulation.Study) -> mgi.GroupInverse:
    """Make a simulated study's operator, with fixed orientations."""
    inputs = study.infos, study.forwards, study.noise_covs, study.src
    return mgi.make_group_inverse(*inputs, loose=0)


@cache
def make_left_heads(n_subjects: int, **options: str) -> mgi.simulation.Heads:
    """Keep the left hemisphere, as Janati et al. do."""
    heads = mgi.simulation.make_heads(n_subjects, random_state=0, **options)
    left = mne.Label(heads.src[0]["vertno"], hemi="lh")
    forwards = [mne.forward.restrict_forward_to_label(f, left) for f in heads.forwards]
    return mgi.simulation.Heads(heads.src, heads.infos, forwards)
