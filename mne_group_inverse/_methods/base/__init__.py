"""What a method is given, what it gives back, and how it is run."""

from ..._operator.template import Template
from .fit import Convergence, Fit, SubjectFit
from .method import Method, Params, Schedule
from .observations import Moments, Recording, make_recording
from .problem import Problem
from .subject import LEAST_NOISE, NOISE_FLOOR, Subject
from .windowed import WindowTuning
from .windows import WINDOW_LENGTH, Extent
