"""The search along one unbroken capture: detect, acquire and read the header, for every preamble that it holds.

It knows nothing of which bursts turn out good, so it never goes back, and threads can share it out in spans. A preamble
belongs to the span that holds its coarse start.
"""

from itertools import chain, pairwise

import numpy as np

from testbed.common.threads import Workers
from testbed.phy.formats import legacy_waveform
from testbed.phy.layout import Layout, header_layout
from testbed.phy.waveform import Waveform
from testbed.receiver.batch import LARGEST_MARGIN, margin_samples
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.candidate import Candidate
from testbed.receiver.header import read_burst_headers
from testbed.receiver.later_formats.reader import LaterFormats
from testbed.receiver.preamble.finder import finder_for
from testbed.receiver.preamble.notch import margin_with_notch, masked_spans
from testbed.receiver.tracking.decisions import SyncEstimator

PIECE_SAMPLES = 1 << 20  # for one thread at a time; with less, the threads spend more time handing over the GIL
SHORTEST_SPAN = 64  # samples; for fewer, reading the margins would be nearly all the work


class Search:
    def __init__(self, waveform: Waveform, fixed: Layout | None, sync_estimator: SyncEstimator) -> None:
        """`fixed` is the layout of every burst, if the waveform has no header."""
        self._waveform, self._fixed, self._sync_estimator = legacy_waveform(waveform), fixed, sync_estimator
        self.finder, self._later_formats = finder_for(self._waveform), LaterFormats(waveform)
        # Samples that are read on either side of a span: by `_read`, and by `_search`.
        header_samples = 0 if fixed else max(header_layout(waveform).n_samples, self._later_formats.n_samples)
        self._read_margin = self.finder.margin + header_samples + margin_samples(header_samples)
        self._margin = margin_with_notch(self._read_margin)
        self.restart()

    def restart(self) -> None:
        """Begin a new capture. That may be within a burst, as long as the part that is detected is still to come."""
        self.buffer = SampleBuffer(self._waveform)
        self.position = -self.finder.window_offset  # every coarse start before this has been searched

    def finish(self) -> int:
        """No more samples will come, so let the search run out over zeros. Returns the capture's length."""
        self.buffer.finish()
        n_samples = self.buffer.end
        self.buffer.append(np.zeros((self._margin + SHORTEST_SPAN) * self._waveform.oversampling, np.complex64))
        return n_samples

    def advance(self, workers: Workers) -> list[Candidate]:
        """The next candidates in order, as far as the samples allow."""
        self.buffer.join()
        n_samples = self.buffer.end - self._margin - self.position
        if n_samples < SHORTEST_SPAN:
            return []
        n_spans = max(round(n_samples / PIECE_SAMPLES), 1)
        edges = [self.position + n_samples * number // n_spans for number in range(n_spans + 1)]
        self.position = edges[-1]
        return [*chain.from_iterable(workers.map(self._search, [range(*pair) for pair in pairwise(edges)]))]

    def forget_before(self, coarse_start: int) -> None:
        """Drop the samples that only earlier bursts needed."""
        self.buffer.discard_before(coarse_start - self._margin - LARGEST_MARGIN)

    def _search(self, span: range) -> list[Candidate]:
        """Where an interferer masks a preamble, what is found through a notch replaces what was found without."""
        candidates = self._read(self.buffer, span)
        for masked, notched in masked_spans(self.buffer, span, self._read_margin):
            others = [each for each in candidates if each.acquisition.coarse_start not in masked]
            candidates = sorted(others + self._read(notched, masked), key=lambda each: each.acquisition.coarse_start)
        return candidates

    def _read(self, buffer: SampleBuffer, span: range) -> list[Candidate]:
        if not (acquisitions := self.finder.find(buffer, span)):
            return []
        if self._fixed:
            return [Candidate(acquisition, self._fixed) for acquisition in acquisitions]
        candidates, responses = read_burst_headers(self._waveform, buffer, acquisitions, self._sync_estimator)
        self._later_formats.correct(candidates, responses, buffer, unfiltered=self.buffer)
        return candidates
