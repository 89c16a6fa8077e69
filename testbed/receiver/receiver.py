"""The streaming receiver: blocks of samples in, bursts out.

`search` detects and acquires preambles and reads their headers. `selection` tells which of them begin a burst.
`decoding` takes those through the other stages, in batches. `results` makes a `Burst` of each.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache, partial

from testbed.common.errors import UsageError
from testbed.common.threads import Workers
from testbed.common.units import decibels
from testbed.iq.stream import Block
from testbed.phy.formats import legacy_waveform
from testbed.phy.layout import Layout, default_length, layout_for
from testbed.phy.waveform import Waveform
from testbed.receiver.batch import Batch
from testbed.receiver.decoding import Decoder
from testbed.receiver.preamble.acquisition import Acquisition
from testbed.receiver.results.assembly import add_content, measured_burst
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.counting import BurstCounter
from testbed.receiver.search import PIECE_SAMPLES, Found, Search
from testbed.receiver.selection import Selection
from testbed.receiver.settings import ReceiverSettings

CLEAR_MATCH, CLEAR_EVM_DB, WRONG_PILOTS_DB = 0.3, -12.0, 6.0
FALSE_ALARM_SNR_DB = -10.0  # no preamble is heard this faintly, so the pilots are not where they should be


class Receiver:
    """Takes samples at the waveform's sample rate. Results do not depend on how they are cut into blocks."""

    _source_start: float | None  # the source's index of the capture's first sample

    def __init__(self, settings: ReceiverSettings) -> None:
        self.settings, waveform, fixed = settings, settings.waveform, None
        self.most_bursts: int | None = None  # after so many it looks no further, so that the counts match the results
        self.for_estimators = True  # whether a good frame is cleaned even of what is too faint to hinder decoding
        if not waveform.header:
            mode = waveform.mode(settings.rate_mbps)
            fixed = layout_for(waveform, mode, settings.length or default_length(waveform, mode))
        if settings.station and not waveform.has_mpdus:
            raise UsageError(f"waveform {waveform.name} carries no 802.11 frames, and so no address; remove --station")
        self._waveform = legacy_waveform(waveform)
        self._decoder_for = cache(partial(Decoder, decode_with=settings.decode_with))  # 802.11n has several waveforms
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
        if block.gap and self._source_start is not None:
            self.counts.gaps += 1
            bursts = self.flush()
        if len(block.samples):
            if self._source_start is None:
                self._source_start, self._source_step = block.start, block.step * self._waveform.oversampling
            self.counts.samples += len(block.samples)
            self._search.buffer.append(block.samples)
        return bursts if self._search.buffer.end < self._selection.needed else bursts + self._take_bursts()

    def flush(self) -> list[Burst]:
        """The bursts that the last samples hold. What is fed next is a new capture."""
        self._search.finish()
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
        self._selection = Selection(self._waveform, self._search)
        self._source_start, self._source_step = None, 1.0

    def _take_bursts(self) -> list[Burst]:
        bursts: list[Burst] = []
        selection = self._selection
        self._search.advance(self._workers)
        while self.counts.header_ok != self.most_bursts and (expected := [*selection.expected()]):
            self._decode(expected)
            for found in expected:
                is_good = self._take(found, bursts)
                if not selection.move_past(found, is_good) or self.counts.header_ok == self.most_bursts:
                    break
        selection.forget_the_past()
        return bursts

    def _take(self, found: Found, bursts: list[Burst]) -> bool:
        """Count it, and add it to `bursts` if it is one. Returns whether it is good."""
        if (is_cut := self._selection.is_cut(found)) or found.layout is None:
            self._counter.count_unread(is_cut)
            return False
        burst = measured_burst(found, found.layout, self._source_start or 0, self._source_step)
        if found.decoded:
            add_content(burst, found.decoded, self.settings, self._counter.last_number)
        self.counts.wrong_pilots += not self._waveform.header and _has_wrong_pilots(found.acquisition, burst)
        if not self._waveform.header and not burst.sent and burst.snr_db < FALSE_ALARM_SNR_DB:
            return False
        if self.settings.station in (None, burst.sender):
            self._counter.count(burst)
            bursts.append(burst)
        else:
            self._counter.count_other()
        return burst.fcs_ok is not False

    def _decode(self, expected: list[Found]) -> None:
        """In batches of about equal work."""
        by_waveform: defaultdict[Waveform, list[tuple[Found, Layout]]] = defaultdict(list)
        for found in expected:
            if found.layout and not (found.decoded or found.training or self._selection.is_cut(found)):
                by_waveform[found.layout.waveform].append((found, found.layout))
        parts = [part for wanted in by_waveform.values() for part in _even_parts(wanted)]
        batches = [
            Batch(self._search.buffer, [found.acquisition for found, _ in part], [layout for _, layout in part])
            for part in parts
        ]
        results = self._workers.map(
            lambda batch: self._decoder_for(batch.waveform).decode(batch, self.for_estimators), batches
        )
        for part, some in zip(parts, results, strict=True):
            for (found, _), decoded in zip(part, some, strict=True):
                found.decoded = decoded


def _has_wrong_pilots(preamble: Acquisition, burst: Burst) -> bool:
    """Tracking measures the noise on the pilots, and acquisition on the preamble."""
    is_mitigated = burst.findings.interferer and (burst.evm_db or 0) < CLEAR_EVM_DB
    if burst.sent or is_mitigated or not (observation := burst.before_mitigation or burst.observation):
        return False
    noise_vars = preamble.noise_var, observation.noise_var / observation.waveform.noise_gain  # both per sample
    preamble_db, pilots_db = (decibels(preamble.power / noise_var - 1) for noise_var in noise_vars)
    return preamble.match > CLEAR_MATCH and preamble_db > 6 and pilots_db < min(preamble_db - 10, WRONG_PILOTS_DB)


def _even_parts(wanted: list[tuple[Found, Layout]]) -> list[list[tuple[Found, Layout]]]:
    total, done = sum(layout.n_samples for _, layout in wanted), 0
    parts: list[list[tuple[Found, Layout]]] = [[] for _ in range(max(round(total / PIECE_SAMPLES), 1))]
    for found, layout in wanted:
        parts[(done + layout.n_samples // 2) * len(parts) // total].append((found, layout))
        done += layout.n_samples
    return [part for part in parts if part]
