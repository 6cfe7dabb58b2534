"""What a user asks of one solve."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from .._backends import Backend, NumbaBackend
from .._methods import Fit, Method, Problem, Recording, find_method, run_method
from .._operator import Group
from .device import run_on_device
from .result import GroupInverseResult

T = TypeVar("T")


def _unwrap(value: Any) -> Any:
    """Let an earlier result stand for what its group taught."""
    return (
        (value._group_prior or value)
        if isinstance(value, GroupInverseResult)
        else value
    )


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
        return cls(
            method, {key: _unwrap(value) for key, value in params.items()}, **options
        )

    def run(
        self,
        group: Group,
        recordings: list[Recording],
        collect: Callable[[Problem, Iterator[Fit]], T],
    ) -> T:
        """Pose the problem on a device, and hand its fits to ``collect`` as they come.

        That is called again if the GPU fails.
        """
        problem = Problem(group, recordings, NumbaBackend(), self.is_detailed)
        method, task = self.method, f"method {self.method.name!r}"
        params, estimate = method.defaults | self.params, method.gpu_bytes
        gpu_bytes = partial(estimate, problem, params) if estimate else None

        def work(backend: Backend) -> T:
            posed = Problem(group, recordings, backend, self.is_detailed)
            with closing(run_method(method, posed, self.window, self.params)) as fits:
                return collect(posed, fits)

        return run_on_device(work, self.device, self.n_jobs, task, gpu_bytes)
