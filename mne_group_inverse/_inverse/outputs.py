"""Collecting the subjects' parts of a result."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._methods import Convergence, Fit, join_subjects
from .._operator import Group
from .disagreement import Disagreement
from .group_map import GroupMap
from .nesting import Nested
from .origin import mark_origin
from .request import Request
from .result import GroupInverseResult
from .subject_output import SubjectOutput


class Outputs:
    """A result under construction. It needs no gains.

    ``items`` are the subjects, in any order, and the fits that they came from.
    """

    def __init__(
        self,
        nested: Nested,
        group: Group,
        request: Request,
        items: Iterable[SubjectOutput | Fit],
    ) -> None:
        self.nested, self.group, self.request = nested, group, request
        self.fits: list[Fit] = []
        self.subjects: list[SubjectOutput] = []
        self.group_map: GroupMap | None = None
        for item in items:
            if isinstance(item, Fit):
                self.fits.append(item)
            else:
                self._add(item)
        self.subjects.sort(key=lambda subject: subject.index)

    @property
    def empty(self) -> list[int]:
        """The subjects whose estimates are zero."""
        return [s for s, subject in enumerate(self.subjects) if subject.is_empty]

    def _add(self, subject: SubjectOutput) -> None:
        if subject.on_template is not None:
            self.group_map = self.group_map or GroupMap(
                self.nested, self.group, subject.has_timeless_map
            )
            self.group_map.add(
                self.group.numbers.index(subject.index), subject.on_template
            )
            subject.on_template = None
        self.subjects.append(subject)

    def finish(self) -> tuple[GroupInverseResult, Convergence]:
        """Assemble the result."""
        fit, group = join_subjects(self.fits), self.group

        def each(name: str) -> list[Any]:
            values = (getattr(subject, name) for subject in self.subjects)
            return [value for value in values if value is not None]

        def nest(name: str) -> Any:
            return self.nested.restore(each(name)) if each(name) else None

        energies, chances = each("free_energy"), each("probability")
        if group.has_template and len(group) > 1:
            scores = Disagreement(group.template).score(each("shares"))
            fit.diagnostics["subject_disagreement"] = scores
        naves = [[evoked.nave for evoked in own] for own in self.nested.items]
        traits = self.request.method.with_params(self.request.params)
        mark_origin(each("stcs"), traits, naves)
        result = GroupInverseResult(
            method=self.request.method.name,
            stcs=nest("stcs"),
            group_stc=self.group_map and self.group_map.to_stcs(),
            residuals=nest("residuals"),
            explained_variance=np.array(each("explained")),
            noise_scale=fit.noise_scale * each("noise_scale"),
            params=fit.params,
            converged=bool(fit.convergence.converged),
            gap=fit.convergence.gap,
            n_iter=fit.convergence.n_iter,
            label_time_courses=nest("label_time_courses"),
            tuning_curve=fit.tuning_curve,
            posterior_std=nest("posterior_std"),
            free_energy=sum(energies) if energies else fit.free_energy,
            probability=self.nested.subjects.restore(chances) if chances else None,
            diagnostics=fit.diagnostics,
            windows=fit.windows,
            _priors=each("priors"),
            _group_prior=fit.group_prior,
        )
        return result, fit.convergence
