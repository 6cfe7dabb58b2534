"""From a result's data and some places to each subject's signed waveforms."""

from .extract import extract_waveforms, try_waveforms
from .measures import measure_responses, to_decibels
from .waveforms import Waveforms, steps_behind
