"""What a user asks of one solve."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .._backends import NumbaBackend
from .._methods import Fit, Method, Problem, Recording, find_method, run_method
from .._operator import Group
from .device import select_backend


@dataclass
class Request:
    """A method with its parameters, where to run it, and what to return."""

    method: Method
    params: dict[str, Any]
    window: Any = "auto"
    pick_ori: str | None = None
    device: str = "auto"
    n_jobs: int | None = None
    wants_residuals: bool = False
    is_detailed: bool = False  # whether the group's map and uncertainties are wanted

    @classmethod
    def of(cls, name: str, params: dict[str, Any], **options: Any) -> "Request":
        """Look the method up, and check its parameters' names."""
        method = find_method(name)
        method.check_names(params)
        return cls(method, params, **options)

    @contextmanager
    def run(
        self, group: Group, recordings: list[Recording]
    ) -> Iterator[tuple[Problem, Iterator[Fit]]]:
        """Pose the problem on a device; its fits are computed as they are taken."""
        problem = Problem(group, recordings, NumbaBackend(), self.is_detailed)
        method, task = self.method, f"method {self.method.name!r}"
        gpu_bytes = partial(method.gpu_bytes, problem) if method.gpu_bytes else None
        with select_backend(self.device, self.n_jobs, task, gpu_bytes) as backend:
            problem = replace(problem, backend=backend)
            with closing(run_method(method, problem, self.window, self.params)) as fits:
                yield problem, fits
