"""How well a source is followed from trial to trial, beside another 30 mm away."""

import mne
import numpy as np
from mne import minimum_norm
from power import ACTIVE
from realistic import SCORES, STUDIES, make_cohort, points_of, resize
from scipy.spatial.distance import cdist

import mne_group_inverse as mgi


def simulate(seed: int) -> mgi.simulation.InducedStudy:
    """Give eight MEG subjects two evoked patches in one hemisphere."""
    cohort = resize(make_cohort(*STUDIES["MEG"][:2]), 8)
    places = np.vstack([space["rr"][space["vertno"]] for space in cohort.true_src])
    options = {"phase_locked": True, "frequency": 8, "random_state": seed}
    lone = mgi.simulation.simulate_induced_study(
        cohort, changes=[100], n_trials=2, **options
    )
    first = lone.positions[:, 0].mean(axis=0)
    gaps = np.abs(cdist([first], places)[0] - 0.03) + (places[:, 0] * first[0] < 0)
    ring = places[gaps < 0.002]
    second = ring[np.linalg.norm(ring - places.mean(axis=0), axis=1).argmax()]
    return mgi.simulation.simulate_induced_study(
        cohort, changes=[100, 100], centres=np.array([first, second]), **options
    )


@SCORES.cache
def follow(seed: int) -> dict[str, list[float]]:
    """Correlate the trials' true amplitudes with those of two filters.

    Each is read within 10 mm of the source, with vertices weighted by their averages.
    """
    study, scores = simulate(seed), {"MNE": [], "dSPM": []}
    inputs = study.infos, study.forwards, study.noise_covs
    inv = mgi.make_group_inverse(*inputs, study.src)
    evokeds = [epochs.average().crop(-0.2, 0.9) for epochs in study.epochs]
    result = mgi.fit_group_inverse(evokeds, inv)
    times = study.epochs[0].times
    during = (times >= ACTIVE[0]) & (times <= ACTIVE[1])
    for s, ours in enumerate(mgi.make_inverse_operators(result, inv)):
        data = study.epochs[s].get_data()[..., during]
        near = cdist(study.positions[s], points_of(study.src, result.stcs[s])) < 0.01
        theirs = minimum_norm.make_inverse_operator(*(part[s] for part in inputs))
        probe = mne.EvokedArray(np.eye(data.shape[1]), study.infos[s])
        for method, operator in (("MNE", ours), ("dSPM", theirs)):
            stc = minimum_norm.apply_inverse(probe, operator, 1 / 9, method, "normal")
            for k in range(2):
                courses = study.time_courses[s][:, k][:, during]
                wave = courses.mean(axis=0)
                vertices = stc.data[near[k]] @ data @ wave
                found = vertices @ vertices.mean(axis=0)
                scores[method].append(abs(np.corrcoef(found, courses @ wave)[0, 1]))
    return scores
