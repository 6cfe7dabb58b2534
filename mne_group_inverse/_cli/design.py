"""The test that the command's arguments ask for."""

import argparse
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from .._prepare.bids import BidsStudy
from .._prepare.participants import read_participants
from ..stats._designs import make_design
from ..stats._variables import Subjects


def read_design(options: argparse.Namespace, study: BidsStudy) -> dict[str, Any] | None:
    """Make the arguments of a test, and check them now, before the long solve."""
    if options.contrast and len({*options.contrast} & {*study.conditions}) < 2:
        raise ValueError(f"--contrast must name two of {study.conditions}.")
    names = ("groups", "covariate", "confounds")
    variables = {name: getattr(options, name) for name in names}
    if not (options.contrast or options.groups or options.covariate):
        if options.confounds or options.participants:
            raise ValueError("Say what to test: --contrast, --groups or --covariate.")
        return None
    participants, conditions = None, options.contrast
    if columns := [column for given in variables.values() for column in given or ()]:
        path = options.participants or _find_participants(study.root)
        participants = read_participants(path, columns)
    if conditions is None and len(study.conditions) > 1:
        conditions = dict.fromkeys(study.conditions, 1 / len(study.conditions))
    subjects = Subjects(list(study.evokeds), True, participants)
    known: list[Hashable] = list(study.conditions)
    make_design(subjects, known, conditions, *variables.values())
    return variables | {"conditions": conditions, "participants": participants}


def _find_participants(root: Path) -> Path:
    """Look in the pipeline's folder, and in the BIDS folder that it usually lies in."""
    places = [folder / "participants.tsv" for folder in (*root.parents[1:2], root)]
    if (path := next(filter(Path.is_file, places), None)) is None:
        raise FileNotFoundError(
            f"There is no {' or '.join(map(str, places))}. Pass it as --participants."
        )
    return path
