"""What a user asks of one solve."""

from typing import Any

from .._methods import METHODS
from .._methods.base.method import Request
from .._parallel import check_n_jobs
from .._utils import check_flag, check_option, find_option
from .fit.device import check_device
from .join.result import GroupInverseResult


def make_request(name: str, params: dict[str, Any], **options: Any) -> Request:
    """Look the method up, and check all that can be checked without the data."""
    method = find_option(name, METHODS, "method")
    advice = ""
    if all(name in METHODS["mwe"].defaults for name in params):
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
