"""What a user asks of one solve."""

from dataclasses import dataclass
from typing import Any

from .._methods import find_method
from .._methods.base.method import Method
from .._parallel import check_n_jobs
from .._utils import check_flag, check_option
from .fit.device import check_device
from .join.result import GroupInverseResult

_WASSERSTEIN = find_method("mwe")


@dataclass
class Request:
    """A method with its parameters, where to run it, and what to return."""

    method: Method
    params: dict[str, Any]
    window: Any = "auto"
    pick_ori: str | None = None
    correct: bool = True
    relative: bool = False  # whether a change in power is wanted in decibels
    device: str = "auto"
    n_jobs: int | None = None
    wants_residuals: bool = False
    is_detailed: bool = False  # whether the group's map and uncertainties are wanted

    @property
    def traits(self) -> Method:
        """The method's record, as the parameters change it."""
        return self.method.with_params(self.params)


def make_request(name: str, params: dict[str, Any], **options: Any) -> Request:
    """Look the method up, and check all that can be checked without the data."""
    method = find_method(name)
    advice = ""
    if all(name in _WASSERSTEIN.defaults for name in params):
        advice = ' For minimum Wasserstein estimates, add method="mwe".'
    method.check_names(params, advice)
    params = {key: _unwrap(value) for key, value in params.items()}
    request = Request(method, params, **options)
    check_device(request.device)
    check_n_jobs(request.n_jobs)
    check_flag(request.correct, "correct")
    check_flag(request.relative, "relative")
    check_option(request.pick_ori, (None, "normal", "vector"), "pick_ori")
    return request


def _unwrap(value: Any) -> Any:
    """Let an earlier result stand for what its group taught."""
    if isinstance(value, GroupInverseResult) and value._group_prior:
        return value._group_prior
    return value
