"""The search along one unbroken capture: detect, acquire and header, for every preamble that it holds.

The detector slides a window along the samples in steps of one tile. A window that fires gives a candidate, the rough
index of a burst's first sample, `window_offset` before the window. Acquisition then finds the exact start.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from testbed.common.threads import Workers
from testbed.estimators.model import Observation
from testbed.phy.formats import Format, legacy_waveform
from testbed.phy.layout import Layout
from testbed.phy.preambles import repetitions
from testbed.phy.waveform import Waveform
from testbed.receiver.batch import LARGEST_MARGIN, margin_samples
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.decoding import Decoded
from testbed.receiver.demodulation import observations
from testbed.receiver.header import Header, demodulated, header_samples, read_burst_headers
from testbed.receiver.preamble import masking
from testbed.receiver.preamble.acquisition import Acquirer, Acquisition
from testbed.receiver.preamble.detection import Detector
from testbed.receiver.preamble.template_fit import TemplateFit
from testbed.receiver.tracking.decisions import SyncEstimator

LEAST_REPEATED_SAMPLES = 48
PIECE_SAMPLES = 1 << 20  # with less, the threads spend more of their time handing over the GIL


@dataclass(eq=False, slots=True)
class Found:
    """A preamble, and what its header says, as in `Header`."""

    acquisition: Acquisition
    layout: Layout | None
    format: Format | None
    training: Observation | None
    decoded: Decoded | None = None


class Finder(Protocol):
    """Detection and acquisition."""

    tile: int  # windows begin at multiples of it
    window_offset: int  # from a burst's first sample to the window that finds it
    reach: int  # by which a burst may begin later than its window says
    history: int  # samples needed before a window
    lookahead: int  # and from its start on

    def find(self, buffer: SampleBuffer, start: int, stop: int) -> list[Acquisition]:
        """In order, the bursts whose windows begin from `start` until `stop`."""


class _ByRepetition:
    def __init__(self, waveform: Waveform) -> None:
        self._detector = detector = Detector(waveform)
        self._acquirer = acquirer = Acquirer(waveform, detector.repetition)
        self.tile, self.window_offset, self.reach = detector.tile, detector.repetition.start, acquirer.reach
        self.history, self.lookahead = detector.history + acquirer.reach, max(detector.lookahead, acquirer.lookahead)
        self._fit = None if acquirer.measures_dc else TemplateFit(waveform)
        if self._fit:
            self.lookahead = max(self.lookahead, self.reach + self._fit.offset + self._fit.size)

    def find(self, buffer: SampleBuffer, start: int, stop: int) -> list[Acquisition]:
        found = self._acquirer.acquire(buffer, self._detector.detect(buffer, start, stop))
        if not (fit := self._fit):
            return found
        firsts = [each.start + fit.offset for each in found]
        heard = [buffer.take_at_bandwidth(first, first + fit.size) for first in firsts]
        return [*map(fit.measured, found, heard)]


def _finder(waveform: Waveform) -> Finder:
    """Repetition is far cheaper to find. It gives no timing, so any training must follow it directly."""
    repeats = max((repetition.length for repetition in repetitions(waveform)), default=0) >= LEAST_REPEATED_SAMPLES
    if repeats and (waveform.short_samples < waveform.preamble_samples or not waveform.training.exists):
        return _ByRepetition(waveform)
    from testbed.receiver.preamble.correlation import Correlator  # it loads SciPy, which other waveforms can do without

    return Correlator(waveform)


class Search:
    """Indices are those of its `buffer`. It knows nothing of which bursts turn out good, so it never goes back."""

    def __init__(self, waveform: Waveform, fixed: Layout | None, estimate_each: SyncEstimator) -> None:
        """`fixed` is the layout of every burst, if the waveform has no header."""
        self._waveform, self._fixed, self._estimate_each = waveform, fixed, estimate_each
        legacy = legacy_waveform(waveform)
        self._finder = finder = _finder(legacy)
        self.tile, self.window_offset = finder.tile, finder.window_offset  # of the window that finds a burst
        # The samples that are needed before a window, and from its start on: by `_read`, and by all the stages.
        opening = 0 if fixed else header_samples(waveform)
        before = self.window_offset + finder.history + legacy.guard
        after = max(finder.lookahead, finder.reach + opening + margin_samples(opening))
        self._around = before + margin_samples(opening), after
        second_look, for_onsets = masking.EARLY + masking.LATE + self.tile, masking.REACH + masking.STEP
        self._history = before + LARGEST_MARGIN + second_look + for_onsets
        self.lookahead = max(after + second_look, masking.EARLY + for_onsets)
        self.restart()

    def restart(self) -> None:
        """Begin a new capture."""
        self.buffer = SampleBuffer(self._waveform)
        self.found: list[Found] = []  # in order
        self.position = 0  # every window before this has been searched
        self.end: int | None = None  # known once the capture is over

    def finish(self) -> None:
        """No more samples will come, so let the windows run out over zeros."""
        self.buffer.finish()
        self.end = self.buffer.end
        self.buffer.append(np.zeros((self.lookahead + self.tile) * self._waveform.oversampling, np.complex64))

    def advance(self, workers: Workers) -> None:
        """Add to `found` as far as the samples allow."""
        self.buffer.join()
        n_tiles = (self.buffer.end - self.lookahead - self.position) // self.tile
        if n_tiles > 0:
            n_pieces = max(round(n_tiles * self.tile / PIECE_SAMPLES), 1)
            edges = [self.position + n_tiles * piece // n_pieces * self.tile for piece in range(n_pieces + 1)]
            for found in workers.map(self._search, [*pairwise(edges)]):
                self.found += found
            self.position = edges[-1]

    def forget(self, count: int) -> None:
        """Drop the first few that were found, and the samples that only they needed."""
        del self.found[:count]
        first = self.found[0].acquisition.candidate if self.found else self.position
        self.buffer.discard_before(first - self._history)

    def _search(self, span: tuple[int, int]) -> list[Found]:
        """Around each onset under an interferer, what a second look finds takes the place of what the first did."""
        found, offset, tile = self._read(self.buffer, span), self.window_offset, self.tile
        start, stop = span[0] - offset - masking.LATE - tile, span[1] - offset + masking.EARLY
        for onset in masking.onsets(self.buffer, start, stop):
            low, high = (-(-(onset + offset + shift) // tile) * tile for shift in (-masking.EARLY, masking.LATE))
            if (part := (max(low, span[0]), min(high, span[1])))[0] < part[1]:
                notched = masking.notched(self.buffer, onset, low - self._around[0], high + self._around[1])
                found = [each for each in found if not low <= each.acquisition.candidate + offset < high]
                found += map(self._unfiltered, self._read(notched, part))
                found.sort(key=lambda each: each.acquisition.candidate)
        return found

    def _unfiltered(self, found: Found) -> Found:
        """The notch must not pass for a part of the channel."""
        if found.training:
            found.training = observations(demodulated(self.buffer, [found.acquisition], found.training.layout))[0]
        return found

    def _read(self, buffer: SampleBuffer, span: tuple[int, int]) -> list[Found]:
        acquisitions = self._finder.find(buffer, *span)
        if self._fixed or not acquisitions:
            headers = [Header(acquisition, self._fixed) for acquisition in acquisitions]
        else:
            headers = read_burst_headers(self._waveform, buffer, acquisitions, self._estimate_each)
        return [Found(*header) for header in headers]
