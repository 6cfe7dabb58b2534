"""What a method is given, what it gives back, and how it is run."""

from .fit import Convergence, Fit, SubjectFit
from .method import Method, Params, Schedule
from .problem import Problem, Template
from .recording import Recording, make_recording
from .subject import LEAST_NOISE, NOISE_FLOOR, Subject
from .windows import WINDOW_LENGTH

__all__ = [
    "LEAST_NOISE",
    "NOISE_FLOOR",
    "WINDOW_LENGTH",
    "Convergence",
    "Fit",
    "Method",
    "Params",
    "Problem",
    "Recording",
    "Schedule",
    "Subject",
    "SubjectFit",
    "Template",
    "make_recording",
]
