"""Making the subjects' models, here or on a cluster's workers."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np

from .._containers import load
from .._parallel import run_jobs
from .._resources import check_memory
from .._utils import blame
from .lead_field import LeadField, make_lead_field
from .sensors import Sensors
from .shards import Shards, split_subjects
from .subject import SubjectModel, make_subject_model


@dataclass
class ModelPlan:
    """All that a model is made from. Subjects with one ``sensors`` share it."""

    index: int
    sensors: Sensors
    lead: LeadField
    loose: dict[str, float]
    depth: float

    def build(self) -> SubjectModel:
        """Whiten and weight the gain."""
        with blame(self.index, self.lead.sources.subject):
            return make_subject_model(self.sensors, self.lead, self.loose, self.depth)


def build_here(plans: list[ModelPlan], n_jobs: int) -> list[SubjectModel]:
    """Make each subject's model."""
    distinct = _distinct(plans)
    built = run_jobs(ModelPlan.build, [(plan,) for plan in distinct], n_jobs)
    return _share(plans, distinct, list(built))


def build_on_cluster(
    plans: list[ModelPlan], forwards: list[Any], client: Any
) -> tuple[list[SubjectModel], Shards]:
    """Make the models on the workers. Here, they and the plans have no gains."""
    members = split_subjects(len(plans), client)
    recipes = [
        partial(_build_shard, [plans[s] for s in shard], [forwards[s] for s in shard])
        for shard in members
    ]
    shards = Shards(client, members, list(recipes))
    return _share(plans, plans, shards.build()), shards


def _build_shard(plans: list[ModelPlan], forwards: list[Any]) -> list[SubjectModel]:
    check_memory(
        _count_bytes(plans),
        f"A worker's share of the operator, {len(plans)} subjects,",
        "Give the workers a higher memory_limit, or use more of them.",
    )
    leads = {}
    for plan, given in zip(plans, forwards, strict=True):
        if (empty := plan.lead) not in leads:
            forward = load(given, mne.Forward, mne.read_forward_solution, "the forward")
            whole = make_lead_field(forward, empty.ch_names)
            kept = whole.keep(np.isin(whole.sources.rows, empty.sources.rows))
            leads[empty] = replace(empty, gain=kept.gain)
    plans = [replace(plan, lead=leads[plan.lead]) for plan in plans]
    distinct = _distinct(plans)
    return _share(plans, distinct, [plan.build() for plan in distinct])


def _count_bytes(plans: list[ModelPlan]) -> int:
    """Count the gains and the lead fields, in single precision."""
    n_orient = 3 if any(plans[0].loose.values()) else 1
    gains = (len(p.sensors.ch_names) * len(p.lead.sources) for p in _distinct(plans))
    leads = (len(x.ch_names) * len(x.sources) for x in {plan.lead for plan in plans})
    return 4 * (n_orient * sum(gains) + 3 * sum(leads))


def _distinct(plans: list[ModelPlan]) -> list[ModelPlan]:
    first: dict[Sensors, ModelPlan] = {}
    for plan in plans:
        first.setdefault(plan.sensors, plan)
    return list(first.values())


def _share(
    plans: list[ModelPlan], distinct: list[ModelPlan], models: list[SubjectModel]
) -> list[SubjectModel]:
    """Give each plan its model, with its own parts: other processes return copies."""
    model_of = {
        plan.sensors: replace(model, sensors=plan.sensors, lead_field=plan.lead)
        for plan, model in zip(distinct, models, strict=True)
    }
    return [model_of[plan.sensors] for plan in plans]
