"""The methods' documentation, for reading in Python."""

import re

from ..._methods import METHODS
from ..._methods.base.method import Method, Schedule
from ..._utils import find_option


def describe_method(method: str | None = None) -> str:
    """Describe a method and its parameters, or list all methods.

    Parameters
    ----------
    method : str | None
        The method's name, in any letter case. None lists them all.

    Returns
    -------
    description : str
        Text to print. The manual has the same as a page for each method.

    See Also
    --------
    apply_group_inverse

    Examples
    --------
    >>> print(mgi.describe_method("dSPM"))
    "dSPM": Dynamic statistical parametric mapping
    <BLANKLINE>
    apply_group_inverse(evokeds, inv, "dSPM", lambda2=0.1111)
    ...
    """
    if method is None:
        return "\n".join(f"{name:<12} {m.title}" for name, m in METHODS.items())
    record = find_option(method, METHODS, "method")
    text = re.sub(r"\s*:footcite:`\w+`", "", record.doc)
    text = re.sub(r":doc:`/(\w+)`", r"\1.rst in the manual", text)
    text = re.sub(r":\w+:`([^`]+)`", r"\1", text).replace("``", "")
    traits = "\n".join(f"{key}: {value}" for key, value in list_traits(record).items())
    heading = f'"{record.name}": {record.title}'
    return "\n\n".join([heading, format_call(record), text, traits])


def format_call(method: Method) -> str:
    """Write a call of a method, with its defaults."""
    arguments = ["evokeds", "inv", f'"{method.name}"']
    for name, value in method.defaults.items():
        shown = f"{value:.4g}" if isinstance(value, float) else repr(value)
        arguments.append(f"{name}={shown}".replace("'", '"'))
    return f"apply_group_inverse({', '.join(arguments)})"


def list_traits(method: Method) -> dict[str, str]:
    """Put a method's traits, at its defaults, into words."""
    windows = "the whole epoch"
    if method.schedule is Schedule.EACH_SAMPLE:
        windows = "each sample"
    elif method.window_length:
        windows = f"{1e3 * method.window_length:g} ms"
    return {
        "Subjects share": method.in_common or "nothing",
        "Windows": windows,
        "Unit": "none" if method.is_unitless else "A m",
        "GPU": "yes" if method.gpu_bytes else "no",
    }
