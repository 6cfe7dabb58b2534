"""The idealised studies that the benchmarks share, and their command line."""

import argparse
import multiprocessing
from collections.abc import Callable
from functools import cache
from pathlib import Path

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


def run_parts(description: str, parts: dict[str, Callable[[list[int]], None]]) -> None:
    """Run those that the command line asks for, each with the seeds."""
    options = {"nargs": "+", "default": parts, "choices": parts}
    arguments = parse_arguments(description, parts=options)
    for name in arguments.parts:
        parts[name](arguments.seeds)


@cache
def _heads(n_subjects: int) -> mgi.simulation.Heads:
    return mgi.simulation.make_heads(n_subjects, random_state=0)


class Case:
    """Five sources per subject, 204 gradiometers, ico4 and an SNR of 4.

    ``options`` are those of ``simulate_study``.
    """

    def __init__(
        self,
        seed: int,
        n_subjects: int = 16,
        n_times: int = 1,
        whole_cortex: bool = False,
        **options: float,
    ) -> None:
        heads = _heads(n_subjects) if whole_cortex else _left_only(n_subjects)
        self.study = mgi.simulation.simulate_study(
            heads, n_times=n_times, random_state=seed, **options
        )
        self.src, self.evokeds = heads.src, self.study.evokeds

    def make_inverse(
        self, loose: float | str = 0, subjects: slice = slice(None)
    ) -> mgi.GroupInverse:
        """Make the operator."""
        study = self.study
        return mgi.make_group_inverse(
            study.infos[subjects],
            study.forwards[subjects],
            study.noise_covs[subjects],
            self.src,
            loose=loose,
        )

    def score(self, stcs: list) -> tuple[float, float]:
        """Average the PR-AUC, and the earth mover's distance in mm, over subjects."""
        return tuple(np.mean(score(self.study, stcs), axis=0))

    def truth(self, inv: mgi.GroupInverse) -> np.ndarray:
        """Get the true (subject, source, time) on the template's left hemisphere."""
        aligned = mgi.morph_to_template(self.study.true_stcs, inv)
        return np.array([stc.lh_data for stc in aligned])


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


def solve(
    study: mgi.simulation.Study, inv: mgi.GroupInverse, method: str, **params: object
) -> mgi.GroupInverseResult:
    """Solve with a method's defaults, and a fixed seed if it samples."""
    seed = {"random_state": 0} if method in ("dipoles", "lp") else {}
    return mgi.fit_group_inverse(study.evokeds, inv, method, **seed, **params)


def left_only(heads: mgi.simulation.Heads) -> mgi.simulation.Heads:
    """Keep the left hemisphere, as Janati et al. do."""
    left = mne.Label(heads.src[0]["vertno"], hemi="lh")
    forwards = [mne.forward.restrict_forward_to_label(f, left) for f in heads.forwards]
    return mgi.simulation.Heads(heads.src, heads.infos, forwards)


@cache
def _left_only(n_subjects: int) -> mgi.simulation.Heads:
    return left_only(_heads(n_subjects))


def peak_gb() -> float:
    """Read this process's peak resident memory, on Linux."""
    # Unlike getrusage's figure, this one is not inherited from the parent.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def in_new_process(function: object, *arguments: object) -> None:
    """Call a function with fresh memory."""
    process = multiprocessing.get_context("spawn").Process(
        None, function, None, arguments
    )
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)
