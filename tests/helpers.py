"""What several test files share."""

import os
import tempfile
from functools import cache
from importlib.resources import files
from pathlib import Path

import h5io
import mne
import nibabel
import numpy as np
import pytest
from nilearn.datasets import fetch_surf_fsaverage
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import mne_group_inverse as mgi

#: Real recordings are beside the repository, or where ``datasets`` downloads them.
REAL_DATA = Path(__file__).parents[2] / "shared" / "data"
if not REAL_DATA.is_dir():
    REAL_DATA = Path(mne.get_config("MNE_DATA", "~/mne_data")).expanduser()

#: A quick solve, for tests that compare two ways of giving the same input.
QUICK = {"alpha": 0.2, "q": 1, "method": "mtw"}

METHODS = [line.split()[0] for line in mgi.describe_method().splitlines()]
JOINT = [name for name in METHODS if "share: nothing" not in mgi.describe_method(name)]

#: The files of fsaverage that come with MNE.
FSAVERAGE = files("mne") / "data/fsaverage"
#: The centre of the simulated heads' conductor for MEG.
CENTRE = (-0.002414951533, 0.010534211683, 0.046746312460)


def needs_real_data(*folders):
    missing = [name for name in folders if not (REAL_DATA / name).is_dir()]
    # The workflow fetches them all, so there a missing one must fail.
    may_skip = bool(missing) and "GITHUB_ACTIONS" not in os.environ
    return pytest.mark.skipif(may_skip, reason=f"no recordings in {missing}")


def normal_gain(forward, columns):
    fixed = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)
    return fixed["sol"]["data"][:, columns].astype(float)


def with_rate(info, sfreq):
    carrier = mne.EvokedArray(np.zeros((info["nchan"], 100)), info)
    return carrier.resample(sfreq).info


def make_inv(study, **options):
    """Make a study's operator, with fixed orientations unless told otherwise."""
    arguments = {
        "infos": study.infos,
        "forwards": study.forwards,
        "noise_covs": study.noise_covs,
        "src": study.src,
        "loose": 0,
    }
    return mgi.make_group_inverse(**arguments | options)


def as_saved(inv):
    """Read what an operator's file holds."""
    with tempfile.TemporaryDirectory() as folder:
        inv.save(path := Path(folder) / "group-inv.h5")
        return h5io.read_hdf5(path, "mne_group_inverse")


def template_positions(inv):
    return np.vstack([s["positions"] for s in as_saved(inv)["template"]["spaces"]])


def assert_same(stcs, expected, tol=1e-3):
    """Compare estimates, relative to each one's peak."""
    for stc, other in zip(stcs, expected, strict=True):
        assert all(map(np.array_equal, stc.vertices, other.vertices))
        peak = np.abs(other.data).max()
        assert peak > 0
        np.testing.assert_allclose(stc.data, other.data, rtol=0, atol=tol * peak)


def make_estimate(src, amplitudes):
    """Make one sample with some rows' amplitudes."""
    vertices = [space["vertno"] for space in src]
    data = np.zeros(sum(map(len, vertices)))
    data[list(amplitudes)] = list(amplitudes.values())
    return mne.SourceEstimate(data, vertices, 0, 1)


def rms(stc):
    return np.sqrt((stc.data**2).reshape(len(stc.data), -1).sum(1) / len(stc.times))


def amplitude_near(stc, forward, position, radius=0.02):
    """Sum the RMS amplitude around a point in head coordinates."""
    return rms(stc)[
        np.linalg.norm(forward["source_rr"] - position, axis=1) < radius
    ].sum()


def recovered(stc, true, forward):
    """For each true source, the amplitude found near it over its own."""
    return np.array(
        [
            amplitude_near(stc, forward, forward["source_rr"][row]) / rms(true)[row]
            for row in np.flatnonzero(rms(true))
        ]
    )


def read_surface(name, hemi):
    """Read fsaverage5's vertices (mm) and triangles."""
    path = fetch_surf_fsaverage()[f"{name}_{'left' if hemi == 'lh' else 'right'}"]
    points, triangles = nibabel.load(path).agg_data()
    return points.astype(float), triangles


@cache
def template_src(spacing):
    return mgi.simulation.make_heads(1, sensors="opm", spacing=spacing).src


def make_shells(layers):
    """Make the surfaces of a BEM from (id, conductivity, vertices) of each."""
    rays = layers[-1][2] - layers[-1][2].mean(axis=0)
    triangles = ConvexHull(rays / np.linalg.norm(rays, axis=1)[:, None]).simplices
    inward = np.linalg.det(rays[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    common = {"tris": triangles.astype(int), "coord_frame": 5}
    return [
        mne.surface.complete_surface_info(common | {"id": k, "sigma": s, "rr": points})
        for k, s, points in layers
    ]


@cache
def eeg_conductor():
    """Solve the built-in head: shells at 13, 7 and 1 mm from the inner skull."""
    (skull,) = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif")
    points = skull["rr"][:642].astype(float)
    rays = points - points.mean(axis=0)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    layers = (4, 0.3, 0.013), (3, 0.006, 0.007), (1, 0.3, 0.001)
    shells = make_shells([(k, s, points + gap * rays) for k, s, gap in layers])
    return mne.make_bem_solution(shells)


def write_subject(subjects_dir, subject, whites, orders=None, twist=0.0):
    """Write fsaverage5's mesh with other positions (m), vertex i renamed order[i].

    ``twist`` (degrees) turns the subject's own sphere away from the registered one.
    """
    folder = subjects_dir / subject / "surf"
    folder.mkdir(parents=True)
    for index, hemi in enumerate(("lh", "rh")):
        sphere, triangles = read_surface("sphere", hemi)
        order = np.arange(len(sphere)) if orders is None else orders[index]
        turned = Rotation.from_euler("xyz", [twist] * 3, degrees=True).apply(sphere)
        surfaces = {
            "white": 1e3 * whites[index],
            "sphere": turned,
            "sphere.reg": sphere,
        }
        for name, points in surfaces.items():
            path = folder / f"{hemi}.{name}"
            mne.write_surface(path, points[np.argsort(order)], order[triangles])


def meg_forward(info, src):
    sphere = mne.make_sphere_model(CENTRE, head_radius=None)
    trans = mne.read_trans(FSAVERAGE / "fsaverage-trans.fif")
    return mne.make_forward_solution(info, trans, src, sphere)


def simulate_dipole(info, forward, row, orientation=None, snr=10, seed=0, n_times=3):
    """Make an Evoked from one source of 20 nA m, and its noise covariance."""
    if orientation is None:
        orientation = np.vstack([s["nn"][s["vertno"]] for s in forward["src"]])[row]
    field = forward["sol"]["data"][:, 3 * row : 3 * row + 3] @ orientation * 20e-9
    info = mne.pick_info(info, mne.pick_channels(info.ch_names, forward.ch_names))
    noise = np.sqrt(mne.make_ad_hoc_cov(info).data)
    noise *= np.sqrt(np.mean((field / noise) ** 2)) / snr
    draws = np.random.default_rng(seed).standard_normal((len(field), n_times))
    evoked = mne.EvokedArray(field[:, None] + noise[:, None] * draws, info)
    return evoked, mne.Covariance(np.diag(noise**2), info.ch_names, [], [], 100)


def solve_in_jobs(study, n_jobs):
    """Solve in each of the ways that have independent jobs."""
    runs = [
        {"method": "sLORETA"},
        QUICK | {"signed": True},
        {"method": "dipoles", "n_chains": 2, "n_samples": 4, "random_state": 0},
    ]
    inv = make_inv(study, n_jobs=n_jobs)
    evokeds = [evoked.copy().crop(0.005, 0.007) for evoked in study.evokeds]
    return [
        stc
        for run in runs
        for stc in mgi.apply_group_inverse(
            evokeds, inv, n_jobs=n_jobs, device="cpu", **run
        )
    ]
