"""Subjects' own oct6 source spaces against ico4 ones morphed from the template.

Both solve the same data, from sources at arbitrary vertices of each subject's left
hemisphere, so that neither source space is favoured. oct6 has 4098 sources per
hemisphere and ico4 2562; a morphed oct6 space is compared too.
"""

import tempfile
from pathlib import Path

import mne
import numpy as np
from scipy.spatial.transform import Rotation
from studies import parse_arguments

import mne_group_inverse as mgi
from mne_group_inverse._operator import fsaverage
from mne_group_inverse.simulation._heads import meg_head_model

N_SUBJECTS = 16


def write_subject(folder: Path, whites: list, rng: np.random.Generator | None) -> None:
    """Write a cortex whose own sphere is turned away from the registered one."""
    (folder / "surf").mkdir(parents=True)
    for hemi, white in zip(("lh", "rh"), whites, strict=True):
        sphere, triangles = fsaverage.read_surface("sphere", hemi)
        own = sphere if rng is None else Rotation.random(random_state=rng).apply(sphere)
        for name, points in {
            "white": 1e3 * white,
            "sphere": own,
            "sphere.reg": sphere,
        }.items():
            mne.write_surface(folder / "surf" / f"{hemi}.{name}", points, triangles)


def left_forward(
    info: mne.Info, src: mne.SourceSpaces, vertices: np.ndarray
) -> mne.Forward:
    """Compute the forward of some vertices of the left hemisphere."""
    src = src.copy()
    for space, own in zip(src, (vertices, np.empty(0, int)), strict=True):
        space.update(
            vertno=own,
            nuse=len(own),
            inuse=np.isin(np.arange(space["np"]), own).astype(int),
        )
    return mne.make_forward_solution(
        info, fsaverage.read_trans(), src, meg_head_model()
    )


def main() -> None:
    """Print the earth mover's distance on each kind of source space."""
    arguments = parse_arguments(__doc__)
    heads = mgi.simulation.make_heads(N_SUBJECTS, spacing="ico2", random_state=0)
    heads.src = fsaverage.make_source_space("ico5")
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        options = {"subjects_dir": folder, "add_dist": False, "verbose": "error"}
        write_subject(Path(folder, "fsaverage5"), [s["rr"] for s in heads.src], None)
        templates = {
            spacing: mne.setup_source_space("fsaverage5", spacing, **options)
            for spacing in ("ico4", "oct6")
        }
        vertices: dict[str, list] = {
            "morphed ico4": [],
            "morphed oct6": [],
            "own oct6": [],
        }
        for index, (info, forward) in enumerate(
            zip(heads.infos, heads.forwards, strict=True)
        ):
            to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
            whites = [
                mne.transforms.apply_trans(to_mri, s["rr"]) for s in forward["src"]
            ]
            write_subject(Path(folder, f"s{index}"), whites, rng)
            own = mne.setup_source_space(f"s{index}", "oct6", **options)
            vertices["own oct6"].append(own[0]["vertno"])
            for spacing, template in templates.items():
                vertices[f"morphed {spacing}"].append(template[0]["vertno"])
            heads.forwards[index] = left_forward(info, own, np.arange(own[0]["np"]))

        for name, chosen in vertices.items():
            forwards = [
                mne.forward.restrict_forward_to_label(
                    forward, mne.Label(own, hemi="lh")
                )
                for forward, own in zip(heads.forwards, chosen, strict=True)
            ]
            template = templates["oct6" if name == "morphed oct6" else "ico4"]
            distances = []
            for seed in arguments.seeds:
                study = mgi.simulation.simulate_study(heads, random_state=seed)
                inv = mgi.make_group_inverse(
                    study.infos,
                    forwards,
                    study.noise_covs,
                    template,
                    loose=0,
                    subjects_dir=folder,
                )
                stcs = mgi.apply_group_inverse(study.evokeds, inv, "mwe")
                distances += [
                    mgi.metrics.earth_movers_distance(
                        true, stc.expand(true.vertices), heads.src
                    )
                    for true, stc in zip(study.true_stcs, stcs, strict=True)
                ]
            print(f"{name}: EMD {1e3 * np.mean(distances):.1f} mm", flush=True)


if __name__ == "__main__":
    main()
