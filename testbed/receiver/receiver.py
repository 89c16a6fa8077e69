"""The streaming receiver: blocks of samples in, bursts out.

`search` detects and acquires preambles and reads their headers, which gives candidates. `selection` tells which of
those begin a burst. `decoding` takes them through the other stages, in batches. `results` makes a `Burst` of each.
"""

from collections.abc import Iterable, Iterator
from functools import cache, partial

from testbed.common.errors import UsageError
from testbed.common.threads import Workers
from testbed.iq.stream import Block
from testbed.phy.formats import legacy_waveform
from testbed.phy.layout import default_length, layout_for
from testbed.receiver.batch import Batch
from testbed.receiver.batching import batches_of
from testbed.receiver.candidate import Candidate
from testbed.receiver.decoding import Decoder
from testbed.receiver.results.assembly import SourceIndices, assemble
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.counting import BurstCounter
from testbed.receiver.results.pilot_checks import is_false_alarm, pilots_contradict
from testbed.receiver.search import Search
from testbed.receiver.selection import Selection
from testbed.receiver.settings import ReceiverSettings


class Receiver:
    """Takes samples at the waveform's sample rate. Results do not depend on how they are cut into blocks.

    A capture is a run of samples with no gap. No burst spans two of them.
    """

    def __init__(self, settings: ReceiverSettings) -> None:
        self.settings, waveform = settings, settings.waveform
        self.most_bursts: int | None = None  # after so many it looks no further, so that the counts match the results
        self.for_estimators = True  # whether a good frame is cleaned even of what is too faint to hinder decoding
        fixed = None
        if not waveform.header:
            mode = waveform.mode(settings.rate_mbps)
            fixed = layout_for(waveform, mode, settings.length or default_length(waveform, mode))
        if settings.station and not waveform.has_mpdus:
            raise UsageError(f"waveform {waveform.name} carries no 802.11 frames, and so no address; remove --station")

        # Every frame opens in this waveform. An 802.11n frame then goes on in one of several, each with its decoder.
        self._waveform = legacy_waveform(waveform)
        self._decoder_for = cache(partial(Decoder, decode_with=settings.decode_with))
        decoder = self._decoder_for(self._waveform)
        self._search = Search(waveform, fixed, decoder.sync_estimates)
        # A plug-in need not be safe to run in two threads.
        self._workers = Workers(decoder.own.is_built_in and decoder.chain.is_built_in)
        self._counter = BurstCounter()
        self.counts = self._counter.counts
        self._begin_capture()

    def feed(self, block: Block) -> list[Burst]:
        """The bursts that this block completes."""
        bursts = []
        if block.gap and self._search.buffer.has_begun:
            self.counts.gaps += 1
            bursts = self.flush()
        if len(block.samples):
            if not self._search.buffer.has_begun:
                self._source_indices = SourceIndices(block.start, block.step * self._waveform.oversampling)
            self.counts.samples += len(block.samples)
            self._search.buffer.append(block.samples)
        if self._search.buffer.end >= self._selection.samples_needed:
            self._selection.add(self._search.advance(self._workers))
            bursts += self._take_bursts()
            self._search.forget_before(self._selection.first_needed)
        return bursts

    def flush(self) -> list[Burst]:
        """The bursts that the last samples hold. What is fed next is a new capture."""
        n_samples = self._search.finish()
        self._selection.add(self._search.advance(self._workers))
        self._selection.end_at(n_samples)
        bursts = self._take_bursts()
        self._begin_capture()
        return bursts

    def receive(self, blocks: Iterable[Block]) -> Iterator[Burst]:
        """The bursts of a whole stream: `feed` for each block, and then `flush`."""
        for block in blocks:
            yield from self.feed(block)
        yield from self.flush()

    def _begin_capture(self) -> None:
        self._search.restart()
        self._counter.restart()
        self._selection, self._source_indices = Selection(self._waveform, self._search), SourceIndices()

    def _take_bursts(self) -> list[Burst]:
        bursts: list[Burst] = []
        while self.counts.header_ok != self.most_bursts and (candidate := self._selection.next_burst()):
            if candidate.awaits_decoding:
                ahead = [each for each in self._selection.expected() if each.awaits_decoding]
                list(self._workers.map(self._decode, batches_of(ahead)))
            self._selection.settle(is_good=self._report(candidate, bursts))
        return bursts

    def _decode(self, candidates: list[Candidate]) -> None:
        acquisitions, layouts = [each.acquisition for each in candidates], [each.layout for each in candidates]
        batch = Batch(self._search.buffer, acquisitions, layouts)
        results = self._decoder_for(batch.waveform).decode(batch, self.for_estimators)
        for candidate, decoded in zip(candidates, results, strict=True):
            candidate.decoded = decoded

    def _report(self, candidate: Candidate, bursts: list[Burst]) -> bool:
        """Count it, and add it to `bursts` if the user is to get it. Returns whether it is a good burst."""
        if candidate.is_cut or not candidate.is_header_ok:
            self._counter.count_unread(candidate.is_cut)
            return False
        burst = assemble(candidate, self._source_indices, self.settings, self._counter.last_number)
        if self.for_estimators:
            start = candidate.acquisition.start
            burst.received = self._search.buffer.take(start, start + candidate.layout.n_samples)
        if not self._waveform.header:
            self.counts.wrong_pilots += pilots_contradict(candidate.acquisition, burst)
            if is_false_alarm(burst):
                return False
        if self.settings.station in (None, burst.sender):
            self._counter.count(burst)
            bursts.append(burst)
        else:
            self._counter.count_other()
        return burst.fcs_ok is not False
