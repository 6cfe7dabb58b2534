"""How often the checks warn of clean subjects, and how often they miss a mishap."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial

import mne
import numpy as np
from realistic import simulate
from studies import parse_arguments
from tables import format_table

import mne_group_inverse as mgi
from mne_group_inverse._operator import fsaverage
from mne_group_inverse.simulation._heads import is_eeg, meg_head_model

METHODS = ("champagne", "mwe")
Rng = np.random.Generator


def _channel(evoked: mne.Evoked, rng: Rng) -> tuple[int, float]:
    """Choose a channel; also get the RMS of the baseline of its type."""
    index, types = rng.integers(len(evoked.data)), evoked.get_channel_types()
    peers = np.array(types) == types[index]
    return index, evoked.data[peers][:, evoked.times < 0].std()


def noisy(factor: float) -> Callable:
    """Add noise to a channel."""

    def spoil(evoked: mne.Evoked, rng: Rng) -> None:
        index, size = _channel(evoked, rng)
        evoked.data[index] += factor * size * rng.normal(size=len(evoked.times))

    return spoil


def flat(evoked: mne.Evoked, rng: Rng) -> None:
    """Silence a channel."""
    evoked.data[_channel(evoked, rng)[0]] = 0


def offsets(evoked: mne.Evoked, rng: Rng) -> None:
    """Give every channel an offset of five times its noise."""
    sizes = evoked.data[:, evoked.times < 0].std(axis=1, keepdims=True)
    evoked.data += 5 * sizes * rng.normal(size=sizes.shape)


def units(evoked: mne.Evoked, rng: Rng) -> None:
    """Be a thousand times too large or too small."""
    evoked.data *= rng.choice([1e-3, 1e3])


def _direction(rng: Rng) -> np.ndarray:
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector)


def moved(evoked: mne.Evoked, rng: Rng) -> None:
    """Move the head by 10 mm."""
    evoked.info["dev_head_t"]["trans"][:3, 3] += 0.01 * _direction(rng)


#: Each mishap, and a word that its warning must have.
MISHAPS = {
    "Units, by a factor of 1000": (units, "units"),
    "A channel with 10 times the noise": (noisy(10), "noisier"),
    "A channel with 3 times the noise": (noisy(3), "noisier"),
    "A flat channel": (flat, "flat"),
    "Offsets of 5 times the noise": (offsets, "offsets"),
    "A head that moved by 10 mm": (moved, "head position"),
}


def named(work: Callable[[], object], n_subjects: int, word: str = "") -> set[int]:
    """Find the subjects that some work warns of."""
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        work()
    text = " ".join(str(w.message) for w in record if word in str(w.message))
    numbers = set(map(int, re.findall(r"Subject (\d+)", text)))
    return set(range(n_subjects)) if "Every subject" in text else numbers


def check(evokeds: list, inv: mgi.GroupInverse) -> None:
    """Run the checks, which are the same before every method."""
    mgi.apply_group_inverse(evokeds, inv, "champagne", window=[(0.1, 0.1)])


def misregistered(study: mgi.simulation.Study, subject: int, rng: Rng) -> mne.Forward:
    """Compute a forward with the sensors 30 mm from where they are."""
    info, forward = study.infos[subject].copy(), study.forwards[subject]
    shift = 0.03 * _direction(rng)
    if is_eeg(info):
        for channel in info["chs"]:
            channel["loc"][:3] += shift
    else:
        info["dev_head_t"]["trans"][:3, 3] += shift
    model = fsaverage.eeg_head_model() if is_eeg(info) else meg_head_model()
    wrong = mne.make_forward_solution(
        info, forward["mri_head_t"], forward["src"], model, on_inside="ignore"
    )
    wrong["info"]["dev_head_t"] = forward["info"]["dev_head_t"]
    return wrong


def count(name: str, seed: int, hits: Counter, tried: Counter) -> None:
    """Try one study clean, and then with each mishap in a quarter of its subjects."""
    (study, inv), rng = simulate(name, seed), np.random.default_rng(seed)
    size = len(inv)

    def solve(inv: mgi.GroupInverse, method: str, word: str) -> set[int]:
        return named(
            lambda: mgi.apply_group_inverse(study.evokeds, inv, method), size, word
        )

    for title, (spoil, word) in MISHAPS.items():
        if name != "MEG" and spoil is moved:
            continue
        evokeds = [evoked.copy() for evoked in study.evokeds]
        victims = set(rng.permutation(size)[: size // 4])
        for subject in victims:
            spoil(evokeds[subject], rng)
        warned = named(partial(check, evokeds, inv), size, word)
        hits[title, name] += len(victims & warned)
        tried[title, name] += len(victims)
    victims, forwards = set(rng.permutation(size)[:3]), list(study.forwards)
    for subject in victims:
        forwards[subject] = misregistered(study, subject, rng)
    wrong = mgi.make_group_inverse(study.infos, forwards, study.noise_covs, study.src)
    for method in METHODS:
        title = f"A coregistration 30 mm off, {method}"
        hits[title, name] += len(victims & solve(wrong, method, "disagrees"))
        tried[title, name] += len(victims)
        title = f"None (false alarms), {method}"
        hits[title, name] += len(solve(inv, method, ""))
        tried[title, name] += size


def main() -> None:
    """Print the table."""
    hits, tried, names = Counter(), Counter(), ("MEG", "EEG", "Weak EEG")
    for seed in parse_arguments(__doc__).seeds:
        for name in names:
            count(name, seed, hits, tried)
            print(name, seed, dict(hits), flush=True)
    rows = [
        [
            title,
            *(
                f"{hits[title, n]} of {tried[title, n]}" * (tried[title, n] > 0)
                for n in names
            ),
        ]
        for title in dict.fromkeys(title for title, _ in tried)
    ]
    print(format_table([["Mishap", *names], *rows]))


if __name__ == "__main__":
    main()
