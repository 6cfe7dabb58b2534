"""What a lab could do without a group method: MNE's sparse solvers, or averaging."""

import mne
import numpy as np
from mne import beamformer, inverse_sparse
from scipy.spatial import KDTree

import mne_group_inverse as mgi


def _on_all_sources(
    stc: mne.SourceEstimate, forward: mne.Forward
) -> mne.SourceEstimate:
    return abs(stc).expand([space["vertno"] for space in forward["src"]])


def _mixed_norm(
    evoked: mne.Evoked, forward: mne.Forward, cov: mne.Covariance
) -> object:
    # Its default, "sure", solves thirty times. 15 and 25 did better than 40.
    stc = inverse_sparse.mixed_norm(evoked, forward, cov, alpha=20)
    return _on_all_sources(stc, forward)


def _gamma_map(evoked: mne.Evoked, forward: mne.Forward, cov: mne.Covariance) -> object:
    # Its alpha is the variance of the whitened noise.
    try:
        stc = inverse_sparse.gamma_map(evoked, forward, cov, 1 / evoked.nave, maxit=200)
    except Exception as error:  # MNE raises no narrower one
        if "No active dipoles" not in str(error):
            raise
        return _to_stc(
            np.zeros((forward["nsource"], len(evoked.times))), evoked, forward
        )
    return _on_all_sources(stc, forward)


def _rap_music(evoked: mne.Evoked, forward: mne.Forward, cov: mne.Covariance) -> object:
    data = np.zeros((forward["nsource"], len(evoked.times)))
    for dipole in beamformer.rap_music(evoked, forward, cov):
        source = KDTree(forward["source_rr"]).query(dipole.pos[0])[1]
        data[source] += np.abs(dipole.amplitude)
    return _to_stc(data, evoked, forward)


def _to_stc(data: np.ndarray, evoked: mne.Evoked, forward: mne.Forward) -> object:
    vertices = [space["vertno"] for space in forward["src"]]
    step, subject = 1 / evoked.info["sfreq"], forward["src"][0]["subject_his_id"]
    return mne.SourceEstimate(data, vertices, evoked.tmin, step, subject)


def _grand_average(study: object) -> list:
    """Give every subject the estimate of the sensors' mean, in the first one's head."""
    mean = mne.combine_evoked(list(study.evokeds), "equal")
    forward, cov = study.forwards[0], study.noise_covs[0].copy()
    cov["data"] = np.mean([own.data for own in study.noise_covs], axis=0)
    inv = mgi.make_group_inverse(mean, forward, cov)
    return mgi.apply_group_inverse([mean], inv, "champagne") * len(study.evokeds)


def _each(solver: object) -> object:
    def solve(study: object) -> list:
        parts = study.evokeds, study.forwards, study.noise_covs
        return list(map(solver, *parts))

    return solve


RIVALS = {
    "MNE's mixed_norm": _each(_mixed_norm),
    "MNE's gamma_map": _each(_gamma_map),
    "MNE's rap_music": _each(_rap_music),
    "champagne, grand average": _grand_average,
}
