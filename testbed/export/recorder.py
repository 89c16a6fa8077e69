"""Records what the receiver hears. In SigMF each burst becomes an annotation, which inspectrum and IQEngine draw."""

from bisect import bisect_left, bisect_right
from collections import deque
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from operator import itemgetter
from pathlib import Path
from typing import Any

from testbed.export.output import Output
from testbed.iq.metadata import GENERATOR
from testbed.iq.open import open_sink
from testbed.iq.outputs import Paths
from testbed.iq.stream import Block, Source
from testbed.iq.writers import SigmfSink
from testbed.phy.formats import STANDARDS
from testbed.phy.waveform import Waveform
from testbed.receiver.results.burst import Burst

_START, _COUNT = "core:sample_start", "core:sample_count"
_RUNS_KEPT = 64  # a burst is reported long before so many more gaps


@dataclass(frozen=True)
class _Run:
    """Where an unbroken run begins, in the source and in the recording."""

    source_start: float
    step: float
    start: int
    frequency_hz: float | None


class Recorder(Output):
    """It may start in the middle of a stream. The source's `info` is stored with the samples."""

    def __init__(
        self, path: str | Path, source: Source, waveform: Waveform, force: bool = False, inputs: Paths = ()
    ) -> None:
        self.sink = open_sink(path, source.info, force=force, inputs=inputs)
        self.n_samples = 0
        self._source = source
        self._waveform = waveform
        self._runs: deque[_Run] = deque(maxlen=_RUNS_KEPT)
        self._gap = False
        self._n_theirs = 0  # of the source's annotations, those that lie before the next block
        self._theirs: deque[dict[str, Any]] = deque()  # they wait for the bursts before them, to stay in order

    def block(self, block: Block) -> None:
        self._gap |= block.gap
        if not len(block.samples):
            return
        if self._gap or not self._runs:
            frequency_hz = self._source.tuned_hz()
            self._runs.appendleft(_Run(block.start, block.step, self.n_samples, frequency_hz))
            if isinstance(self.sink, SigmfSink):
                self.sink.frequency_hz, self.sink.date = frequency_hz, self._date_at(block)
            theirs = self._source.info.kept.annotations
            self._n_theirs = bisect_right(theirs, block.start - block.step, key=itemgetter(_START))
        self._take_theirs(block)
        for channel in block.truths:
            self.sink.tag(replace(channel, start=channel.start - round(block.start)))
        self.sink.write(block.samples, self._gap)
        self.n_samples += len(block.samples)
        self._gap = False

    def burst(self, burst: Burst) -> None:
        middle = burst.start + burst.n_samples / 2  # the start may be timed a little before its run
        run = next((run for run in self._runs if run.source_start <= middle), None)
        if run is None or not isinstance(self.sink, SigmfSink):
            return
        first = run.start + round((burst.start - run.source_start) / run.step)
        start, stop = max(first, run.start), min(first + round(burst.n_samples / run.step), self.n_samples)
        if start >= stop:
            return
        centre_hz = (run.frequency_hz or 0) + burst.cfo_hz
        waveform = burst.observation.waveform if burst.observation else self._waveform
        spacing_hz = waveform.bandwidth_hz / waveform.fft_size
        annotation: dict[str, Any] = {
            _START: start,
            _COUNT: stop - start,
            "core:freq_lower_edge": round(centre_hz + (waveform.carriers[0] - 0.5) * spacing_hz),
            "core:freq_upper_edge": round(centre_hz + (waveform.carriers[-1] + 0.5) * spacing_hz),
            "core:label": _label(burst),
            "core:comment": f"SNR {burst.snr_db:.1f} dB, offset {burst.cfo_hz:.0f} Hz",
            "core:generator": GENERATOR,
        }
        self._store_theirs(start)
        self.sink.annotate(annotation)

    def close(self) -> None:
        with closing(self.sink):
            for annotation in self._theirs:
                if _COUNT in annotation:
                    annotation[_COUNT] = max(min(annotation[_COUNT], self.n_samples - annotation[_START]), 0)
            self._store_theirs(self.n_samples)

    def _date_at(self, block: Block) -> str | None:
        """That of the source's capture, moved on if the block begins inside it."""
        info = self._source.info
        index = bisect_right(info.kept.dates, round(block.start), key=itemgetter(0)) - 1
        start, date = info.kept.dates[index] if index >= 0 else (0, None)
        n_later = (block.start - start) / block.step
        if date is None or n_later < 1:
            return date
        try:
            moved = datetime.fromisoformat(date) + timedelta(seconds=n_later / self._waveform.sample_rate_hz)
        except (ValueError, OverflowError):
            return None
        return moved.isoformat(timespec="microseconds").replace("+00:00", "Z")

    def _take_theirs(self, block: Block) -> None:
        """The source's annotations that begin in this block, counted in the recording's samples."""
        theirs, run = self._source.info.kept.annotations, self._runs[0]
        stop = bisect_left(theirs, block.start + len(block.samples) * block.step, key=itemgetter(_START))
        for annotation in theirs[self._n_theirs : stop]:
            start = run.start + max(round((annotation[_START] - run.source_start) / run.step), 0)
            count = {_COUNT: round(annotation[_COUNT] / run.step)} if _COUNT in annotation else {}
            self._theirs.append({**annotation, _START: start, **count})
        self._n_theirs = max(stop, self._n_theirs)

    def _store_theirs(self, last_start: int) -> None:
        while self._theirs and self._theirs[0][_START] <= last_start and isinstance(self.sink, SigmfSink):
            self.sink.annotate(self._theirs.popleft())


def _label(burst: Burst) -> str:
    if burst.is_named_only:
        return STANDARDS[burst.kind]
    standard = f"{STANDARDS[burst.kind]} " if burst.format else ""
    return f"{standard}{burst.rate_mbps:g} Mb/s {burst.length} B{' bad' if burst.fcs_ok is False else ''}"
