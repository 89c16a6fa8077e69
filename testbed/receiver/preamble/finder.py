"""The choice between the two ways to find a waveform's preambles."""

from functools import lru_cache
from typing import Protocol

from testbed.phy.preambles import repetitions
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.acquisition import Acquisition
from testbed.receiver.preamble.by_repetition import RepetitionFinder

LEAST_REPEATED_SAMPLES = 48  # over fewer, noise would seem to repeat as well as a weak preamble does


class Finder(Protocol):
    """It keeps nothing from one call to the next, so threads and receivers may share it."""

    margin: int  # samples that `find` reads on either side of its span
    window_offset: int  # from a burst's first sample to the part of it that is detected
    resolution: int  # samples by which a coarse start may be off even in a clean burst

    def find(self, buffer: SampleBuffer, span: range) -> list[Acquisition]:
        """In order, the preambles whose coarse start lies in `span`."""


@lru_cache(16)
def finder_for(waveform: Waveform) -> Finder:
    """Repetition is far cheaper to find. It gives no fine timing, so any training must follow it directly."""
    repeats = any(repetition.length >= LEAST_REPEATED_SAMPLES for repetition in repetitions(waveform))
    has_training_in_preamble = waveform.short_samples < waveform.preamble_samples
    if repeats and (has_training_in_preamble or not waveform.training.exists):
        return RepetitionFinder(waveform)
    # This import loads SciPy, which other waveforms can do without.
    from testbed.receiver.preamble.by_correlation import CorrelationFinder

    return CorrelationFinder(waveform)
