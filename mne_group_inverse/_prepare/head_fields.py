"""Computing forwards on a template head: of many caps at once, or of one MEG."""

from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path

import mne
import numpy as np
from mne.utils import ProgressBar

from .. import _fsaverage
from .._caching import cached_property
from .._head import TemplateHead
from .._operator.for_mne import replace_gain
from .forward_cache import cached_forward
from .head_fit import HeadFit
from .layouts import Cap, stack

_MINDIST = 4.0  # in mm; nearer to the skull, a BEM's potentials are unreliable
_BATCH = 400  # electrodes


class HeadFields:
    """Loads the head only if some forward is not in the cache's folder."""

    def __init__(self, head: TemplateHead, folder: Path | None) -> None:
        self.head, self.folder = head, folder
        self._conductors: dict[bool, mne.bem.ConductorModel] = {}

    @cached_property
    def _src(self) -> mne.SourceSpaces:
        return self.head.make_source_space()

    def _conductor(self, has_eeg: bool) -> mne.bem.ConductorModel:
        if has_eeg not in self._conductors:
            self._conductors[has_eeg] = self.head.make_conductor(has_eeg)
        return self._conductors[has_eeg]

    def of_caps(self, caps: list[Cap]) -> Iterator[mne.Forward]:
        """Yield forwards that share all but their channels and gains."""
        step = max(_BATCH // max(map(len, caps), default=1), 1)
        starts, shared = range(0, len(caps), step), None
        for start in ProgressBar(starts, mesg="Caps") if len(starts) > 1 else starts:
            batch = caps[start : start + step]
            joint = self._of_electrodes(np.vstack(list(map(stack, batch))))
            shared = shared or joint
            ends = np.cumsum([0, *map(len, batch)])
            for cap, first, last in zip(batch, ends, ends[1:], strict=False):
                info = mne.pick_info(joint["info"], np.arange(first, last))
                mne.rename_channels(info, dict(zip(info.ch_names, cap, strict=True)))
                rows = {"nrow": len(cap), "row_names": list(cap)}
                own = {"info": info, "nchan": len(cap), "sol": joint["sol"] | rows}
                forward = mne.Forward(dict(shared) | own)
                replace_gain(forward, joint["sol"]["data"][first:last].copy())
                yield forward

    def _of_electrodes(self, points: np.ndarray) -> mne.Forward:
        def compute() -> mne.Forward:
            places = {str(index): point for index, point in enumerate(points)}
            info = mne.create_info(list(places), 1.0, "eeg")
            info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
            parts = _fsaverage.read_trans(), self._src, self._conductor(True)
            return mne.make_forward_solution(info, *parts, mindist=_MINDIST)

        with mne.use_log_level("warning"):
            return cached_forward(compute, self.head, _microns(points), self.folder)

    def of_meg(self, info: mne.Info, fit: HeadFit, cap: Cap) -> mne.Forward:
        """Compute the forward of the MEG, and of a cap on the template's scalp."""
        picks = mne.pick_types(info, meg=True, include=list(cap), exclude=[])
        info = mne.pick_info(info, picks)
        info["bads"] = []
        for channel in info["chs"]:
            if channel["ch_name"] in cap:
                channel["loc"][:3] = fit.from_template(cap[channel["ch_name"]])
                channel["loc"][3:6] = 0  # MNE would subtract each one's own reference

        def compute() -> mne.Forward:
            src, bem = deepcopy(self._src), self._conductor(bool(cap)).copy()
            for space in src:
                space["rr"] = fit.scale * space["rr"]
            # A BEM's solution is made of solid angles, which do not change with size.
            bem["surfs"] = [
                mne.surface.complete_surface_info(one | {"rr": fit.scale * one["rr"]})
                for one in bem["surfs"]
            ]
            return mne.make_forward_solution(
                info, fit.trans, src, bem, eeg=bool(cap), mindist=_MINDIST * fit.scale
            )

        geometry = [fit.scale], fit.trans["trans"], info["dev_head_t"]["trans"]
        key = (
            [
                (c["ch_name"], int(c["coil_type"]), _microns(c["loc"]))
                for c in info["chs"]
            ],
            [comp["data"]["data"] for comp in info["comps"]],
            list(map(_microns, geometry)),
        )
        with mne.use_log_level("warning"):
            forward = cached_forward(compute, self.head, key, self.folder)
        replace_gain(forward, forward["sol"]["data"])
        return forward


def _microns(values: object) -> list:
    return np.rint(1e6 * np.nan_to_num(np.array(values, float))).astype(int).tolist()
