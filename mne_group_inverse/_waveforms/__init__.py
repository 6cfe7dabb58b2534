"""From a result's data and some places to each subject's signed waveforms."""

from .dipoles import SubjectPlaces, model_places
from .extract import compute_waveforms, extract_waveforms, try_waveforms
from .measures import measure_responses, samples_in, to_decibels
from .places import around, read_places
from .waveforms import Waveforms
