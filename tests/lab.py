"""An EEG lab whose responses are made by hand."""

import mne
import numpy as np
from scipy.ndimage import gaussian_filter1d

import mne_group_inverse as mgi

TIMES = np.arange(-10, 41) / 100
LEFT, RIGHT = np.array([[-52, -22, 8], [52, -22, 8]])


def bump(latency, width=0.02):
    return np.exp(-0.5 * ((TIMES - latency) / width) ** 2)


class Lab:
    """People with one cap. An average has 0.5 uV of the brain's noise."""

    def __init__(self):
        names = mne.channels.make_standard_montage("biosemi32").ch_names
        self.info = mne.create_info(names, 100.0, "eeg")
        forward = mgi.make_template_forward(self.info, spacing="ico3", cache_dir=False)
        points, normals = (
            np.vstack([s[k][s["vertno"]] for s in forward["src"]]) for k in ("rr", "nn")
        )
        to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
        self.points = 1e3 * mne.transforms.apply_trans(to_mri, points)
        self.gain = forward["sol"]["data"].reshape(32, -1, 3).astype(float)
        brain = np.einsum("csk,sk->cs", self.gain, normals)
        brain *= 5e-6 / np.linalg.norm(brain - brain.mean(0), axis=1).mean()
        self.root = np.linalg.cholesky(brain @ brain.T + 1e-12 * np.eye(32))
        self.cov = mne.Covariance(self.root @ self.root.T, names, [], [], 1000)
        self.forward = forward
        self.electrodes = np.array([ch["loc"][:3] for ch in forward["info"]["chs"]])

    def dipole(self, place, moment=4e-8):
        return moment * self.gain[:, self.gaps(place).argmin(), 2]

    def broad(self):
        """Weak currents of one direction, all over the top of the brain."""
        field = self.gain[:, self.points[:, 2] > 20, 1].sum(axis=1)
        return 0.6e-6 * field / field.std()

    def outside(self, places, moment):
        gaps = self.electrodes[:, None] - np.array(places)
        field = (gaps @ moment / np.linalg.norm(gaps, axis=2) ** 3).sum(axis=1)
        return 8e-6 * field / np.abs(field - field.mean()).max()

    def gaps(self, place):
        return np.linalg.norm(self.points - place, axis=1)

    def record(self, signal, n_subjects=10, seed=0, drift=0.0):
        rng = np.random.default_rng(seed)
        shape = n_subjects, len(self.root)
        noise = gaussian_filter1d(rng.normal(size=(*shape, len(TIMES))), 0.6)
        noise = noise / noise.std() + drift * rng.normal(size=(*shape, 1)) * (TIMES > 0)
        return [
            mne.EvokedArray(
                signal + self.root @ own / 10, self.info, TIMES[0], nave=100
            )
            for own in noise
        ]

    def solve(self, evokeds, *args, **options):
        inv = mgi.make_group_inverse([self.info] * len(evokeds), self.forward, self.cov)
        return mgi.fit_group_inverse(evokeds, inv, *args, **options), inv

    def record_slow_wave(self):
        """A dipole at 100 ms, and then a wave that is smaller than anyone's drift."""
        signal = np.outer(self.dipole(LEFT), bump(0.1))
        signal += np.outer(self.broad(), bump(0.3, 0.05))
        return self.record(signal, 16, drift=1.5)
