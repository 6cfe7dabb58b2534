"""The simulated studies that the benchmarks share.

By default they come from ``mne_group_inverse.simulation``. With ``--referee`` they come
from an independent package of that name, which must then be on ``PYTHONPATH``.
"""

import argparse
from functools import cache

import mne
import numpy as np

import mne_group_inverse as mgi


def parse_arguments(description: str, **extra: dict) -> argparse.Namespace:
    """Read the command line, and silence the log."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--referee", action="store_true", help="use its studies")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    for name, options in extra.items():
        parser.add_argument(f"--{name}", **options)
    mne.set_log_level("warning")
    return parser.parse_args()


@cache
def _heads(n_subjects: int, use_referee: bool) -> object:
    if use_referee:
        import referee

        return referee.make_group(n_subjects)
    return mgi.simulation.make_heads(n_subjects, random_state=0)


class Case:
    """Five sources per subject, 204 gradiometers, ico4 and an SNR of 4."""

    def __init__(
        self,
        use_referee: bool,
        seed: int,
        n_subjects: int = 16,
        n_times: int = 1,
        whole_cortex: bool = False,
    ) -> None:
        heads = _heads(n_subjects, use_referee)
        self.use_referee, self.src = use_referee, heads.src
        self.subjects_dir = getattr(heads, "subjects_dir", None)
        if use_referee:
            import referee

            self.study = referee.simulate(
                heads, seed, n_times=n_times, whole_cortex=whole_cortex
            )
        else:
            self.study = mgi.simulation.simulate_study(
                heads if whole_cortex else _left_only(n_subjects),
                n_times=n_times,
                random_state=seed,
            )
        self.evokeds = self.study.evokeds

    def make_inverse(self, loose: float | str = 0) -> mgi.GroupInverse:
        """Make the operator."""
        study = self.study
        return mgi.make_group_inverse(
            study.infos,
            study.forwards,
            study.noise_covs,
            self.src,
            loose=loose,
            subjects_dir=self.subjects_dir,
        )

    def score(self, stcs: list) -> tuple[float, float]:
        """Average the PR-AUC, and the earth mover's distance in mm, over subjects."""
        if self.use_referee:
            import referee

            return referee.score(self.study, stcs)
        scores = [
            (
                mgi.metrics.precision_recall_auc(true, stc),
                1e3 * mgi.metrics.earth_movers_distance(true, stc, self.src),
            )
            for true, stc in zip(self.study.true_stcs, stcs, strict=True)
        ]
        return tuple(np.mean(scores, axis=0))

    def truth(self, inv: mgi.GroupInverse) -> np.ndarray:
        """Get the true (subject, source, time) on the template's left hemisphere."""
        if self.use_referee:
            return self.study.truth
        aligned = mgi.morph_to_template(self.study.true_stcs, inv)
        return np.array([stc.lh_data for stc in aligned])


@cache
def _left_only(n_subjects: int) -> mgi.simulation.Heads:
    heads = _heads(n_subjects, False)
    left = mne.Label(heads.src[0]["vertno"], hemi="lh")
    forwards = [mne.forward.restrict_forward_to_label(f, left) for f in heads.forwards]
    return mgi.simulation.Heads(heads.src, heads.infos, forwards)
