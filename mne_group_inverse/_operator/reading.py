"""Reading and checking each subject's inputs."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from .._containers import load, read_info
from .._head import TemplateHead, fitted_head_of
from .._utils import blame
from .alignment import align, spaces_of
from .lead_field import LeadField, make_lead_field
from .sensors import AD_HOC, Sensors, identify, make_sensors


@dataclass
class Batch:
    """One forward and the subjects that use it, by their index in the group."""

    lead: LeadField
    sensors: dict[int, Sensors]
    identities: dict[int, dict[str, str]]
    forward_identity: dict[str, str]
    spaces: list[dict]
    head: TemplateHead | None

    def blame(self) -> Any:
        """Attribute errors to the first of the subjects."""
        return blame(min(self.sensors), self.lead.sources.subject)


def identity(item: Any) -> Any:
    """Make a key that is equal for the same object or the same file."""
    return Path(item) if isinstance(item, str | os.PathLike) else id(item)


def read_batch(
    members: dict[int, dict[str, Any]],
    template_spaces: list[dict] | None,
    subjects_dir: Path | None,
    drops_gain: bool,
) -> Batch:
    """Read one forward, and the other inputs of the subjects that use it."""
    first = min(members)
    with blame(first, None):
        forward = load(
            members[first]["forwards"],
            mne.Forward,
            mne.read_forward_solution,
            "the forward",
        )
    subject = forward["src"][0].get("subject_his_id")
    sensors, identities, made = {}, {}, {}
    for index, given in members.items():
        key = (
            identity(given["infos"]),
            identity(given["noise_covs"]),
            id(given["rank"]),
        )
        if key not in made:
            with blame(index, subject):
                info = read_info(given["infos"])
                if (cov := given["noise_covs"]) is None:
                    cov = mne.make_ad_hoc_cov(info, verbose=False)
                    cov["method"] = AD_HOC
                cov = load(cov, mne.Covariance, mne.read_cov, "the covariance")
                made[key] = (
                    make_sensors(info, forward, cov, given["rank"]),
                    identify(info),
                )
        sensors[index], identities[index] = made[key]
    with blame(first, subject):
        names = sorted({name for used in sensors.values() for name in used.ch_names})
        lead = make_lead_field(forward, names)
        spaces = spaces_of(forward)
        if template_spaces is not None:
            rows, nearest = align(spaces, template_spaces, subjects_dir)
            lead.sources.template_rows, lead.sources.nearest_sources = rows, nearest
            spaces = []
    lead = lead.without_gain() if drops_gain else lead
    fitted = fitted_head_of(forward)
    head = fitted.head if fitted else None
    return Batch(lead, sensors, identities, identify(forward["info"]), spaces, head)
