"""A recording, burst by burst: one pass lists them, one scores them, and the one on show is received again."""

import threading
import time
from array import array
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.errors import TestbedError
from testbed.export.output import Output
from testbed.iq.recording import FileSource
from testbed.iq.stream import Block
from testbed.link.advice import advise
from testbed.link.reception import Reception
from testbed.link.remote.controls import Control, Look, Play, Record, Seek, SetEstimators, SetFilter, Step
from testbed.link.remote.frames import FCS, MAX_FRAMES, FrameFilter
from testbed.link.remote.messages import OUTCOMES, Playback, Timeline
from testbed.link.remote.publisher import STANDINGS_S, Publisher
from testbed.link.remote.scores import ScoringPass
from testbed.link.remote.server import Server
from testbed.link.remote.signal_views import FileSignal
from testbed.link.remote.spectrum import Spectra
from testbed.link.remote.views import view_of
from testbed.link.tally import Tally
from testbed.phy.pattern import pattern_bits
from testbed.receiver.results.burst import Burst, Counts
from testbed.receiver.results.sent import Sent
from testbed.scoring.error_curves import error_curves

MAX_BURSTS = MAX_FRAMES
PASSES_KEPT = 4  # so that going back to an earlier filter, or to none, costs nothing
MARGIN_SAMPLES = 4096  # heard on either side of the burst on show
RECORDED_SYMBOLS = 2  # kept on either side of it, too few to hold another burst
SPECTRUM_SAMPLES = 16384
SEARCH_S = 0.02  # of listing or scoring at a stretch, between controls
IDLE_S = 0.1
HEARTBEAT_S = 0.5  # so that a window can tell a paused receiver from a busy one
OUTCOME_OF_FCS = np.array([OUTCOMES.index({"bad": "failed", "skipped": "skipped"}.get(fcs, "decoded")) for fcs in FCS])


class Replay(Publisher):
    """It plays, steps and seeks among the bursts that pass the filter."""

    most_frames = MAX_BURSTS

    def __init__(self, reception: Reception, server: Server, folder: Path) -> None:
        self._search = Reception(replace(reception.rx_settings, estimators=()), report=lambda _: None)
        self._search.receiver.most_bursts = MAX_BURSTS
        self._search.scores_later = True
        self._numbers = array("q")  # each burst's in the test pattern, or -1
        self._passes: dict[tuple[tuple[str, ...], FrameFilter], ScoringPass] = {}  # the one in use comes last
        self._playback = Playback(playing=True, loop=False, speed=10)
        self._place = -1  # of the burst on show
        self._wanted = 0
        self._shown: Burst | None = None
        self._is_scored = True
        self._diagnosis: str | None = None
        self._due_s = self._listed_s = 0.0
        super().__init__(reception, server, folder)
        self.spectra = Spectra(reception.settings.waveform.sample_rate_hz, memory=0)
        self._search.add(_Listener(self.spectra, self._list))
        file, rx_settings = reception.source.source, reception.rx_settings
        assert isinstance(file, FileSource)
        rate_hz = reception.source.source_rate_hz
        self._file_signal = FileSignal(server, file, rate_hz, rx_settings.shift_hz, rx_settings.swap_iq)
        self._tally = Tally()
        self._search.add(self._tally)
        self._post_timeline()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self.step()

    def step(self) -> None:
        """List or score for a moment, take controls, and show the burst that is then due."""
        busy = not (self._search.ended and self._scoring.ended)
        if not self._search.ended:
            self._list_more()
        elif busy:
            self._scoring.go_on(SEARCH_S)
            self.fault = self._scoring.fault or self.fault
            if self._scoring.ended or time.monotonic() - self._standings_s > STANDINGS_S:
                self.post_standings()
        try:
            self._file_signal.go_on(SEARCH_S)
        except TestbedError as error:  # the picture shows how far it got
            self.fault = str(error)
        busy |= self._file_signal.is_busy
        wait_s = min(self._due_s - time.monotonic(), IDLE_S) if self._may_advance() else IDLE_S
        self.server.serve(self.apply, 0 if busy else max(wait_s, 0))
        if self._may_advance() and self._wanted == self._place and time.monotonic() >= self._due_s:
            self._advance()
        if len(self.frames.chosen) and (self._wanted != self._place or not self._is_scored):
            self._wanted = self._nearest(self._wanted)
            self._show()
        if time.monotonic() - self._status_s > HEARTBEAT_S:
            self.post_status()

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._search.close()
            for scoring in self._passes.values():
                scoring.stop()

    def apply(self, control: Control) -> None:
        """Only notes what is wanted, so that a run of seeks costs no more than the last."""
        playback, chosen = self._playback, self.frames.chosen
        match control:
            case Play(playing, loop, speed):
                if playing and not playback.playing and self._wanted in chosen[-1:] and self._search.ended:
                    self._wanted = int(chosen[0])
                self._playback = Playback(
                    playback.playing if playing is None else playing,
                    playback.loop if loop is None else loop,
                    speed or playback.speed,
                )
                self._due_s = min(self._due_s, time.monotonic() + 1 / self._playback.speed)
            case Seek(burst):
                self._wanted = self._nearest(burst)
            case Step(bursts):
                self._playback = replace(playback, playing=False)
                if len(chosen):
                    wanted = int(chosen.searchsorted(self._wanted)) + bursts
                    wanted = wanted % len(chosen) if playback.loop else min(max(wanted, 0), len(chosen) - 1)
                    self._wanted = int(chosen[wanted])
            case Look():
                self._file_signal.look(control)
            case _:
                was_recording = self.is_recording
                super().apply(control)
                if isinstance(control, SetEstimators | SetFilter):
                    self._is_scored = False
                if isinstance(control, Record) and not was_recording:
                    self._record_shown()
        self.post_status()

    def post_standings(self) -> None:
        self._standings_s = time.monotonic()
        self.server.post("standings", self._scoring.standings)

    def score_afresh(self) -> None:
        key = self.estimators, self.frames.filter
        self._scoring = self._passes.pop(key) if key in self._passes else ScoringPass(self.reception, self.frames)
        self._passes[key] = self._scoring
        if len(self._passes) > PASSES_KEPT:
            self._passes.pop(next(iter(self._passes))).stop()
        self.post_standings()

    def counts(self) -> Counts:
        return self._search.counts

    def playback(self) -> Playback:
        return self._playback

    def diagnosis(self) -> str | None:
        return self._diagnosis

    def _list(self, burst: Burst) -> None:
        self.list_frame(burst)
        self._numbers.append(-1 if burst.number is None else burst.number)

    def _nearest(self, place: int) -> int:
        """Of the bursts that pass the filter."""
        chosen, place = self.frames.chosen, min(max(place, 0), MAX_BURSTS)
        after = int(chosen.searchsorted(place))
        near: list[int] = chosen[max(after - 1, 0) : after + 1].tolist()
        return min(near, key=lambda each: abs(each - place), default=self._wanted)

    def _list_more(self) -> None:
        until_s = time.monotonic() + SEARCH_S
        try:
            while not self._search.ended and time.monotonic() < until_s:
                self._search.step()
        except TestbedError as error:  # the bursts before the damage can still be shown
            self.fault = str(error)
        if self._search.ended:
            self._diagnosis = " ".join(advise(self._search, self._tally)) or None
            if self.frames.n_heard == MAX_BURSTS:
                self.fault = f"Only the first {MAX_BURSTS:,} bursts are listed; split the recording to see the rest."
        if self._search.ended or time.monotonic() - self._listed_s > max(0.2, self.frames.n_heard / 50_000):
            self._post_timeline()
            self.post_status()

    def _post_timeline(self) -> None:
        self._listed_s = time.monotonic()
        source, search = self._search.source, self._search
        n_samples = max(source.info.n_samples or 0, 1)
        starts, outcomes = self.frames.rows["start"], OUTCOME_OF_FCS[self.frames.rows["fcs"]]
        rate_hz = search.settings.waveform.sample_rate_hz * source.step
        timeline = Timeline(
            starts, outcomes, n_samples, rate_hz, 1 if search.ended else min(search.position / n_samples, 0.999)
        )
        self.server.post("timeline", lambda: timeline)

    def _may_advance(self) -> bool:
        """A slow window slows the replay, and so misses no burst."""
        return self._playback.playing and len(self.frames.chosen) > 0 and "burst" not in self.server.untold

    def _advance(self) -> None:
        chosen = self.frames.chosen
        if self._place < chosen[-1]:
            self._wanted = int(chosen[chosen.searchsorted(self._place, "right")])
        elif self._search.ended and self._playback.loop:
            self._wanted, self._due_s = int(chosen[0]), time.monotonic() + 1 / self._playback.speed
        elif self._search.ended:
            self._playback = replace(self._playback, playing=False)
            self.post_status()

    def _show(self) -> None:
        period_s, now_s = 1 / self._playback.speed, time.monotonic()
        if self._wanted != self._place:
            self._due_s = (self._due_s if 0 <= now_s - self._due_s < period_s else now_s) + period_s
            self._place = self._wanted
            start, end = self._span(self._place)
            self._shown = self._recognised(self._receive(start, end - start), self._numbers[self._place])
            self._record_shown()
        self._is_scored = True
        if self._shown:
            burst = self.reception.scorer.scored(self._shown)
            place, curves = self._place, error_curves(burst, self.reception.scorer.chains)
            self.server.post("burst", lambda: view_of(burst, place, place, curves))
        self.post_status()

    def _span(self, place: int) -> tuple[int, int]:
        """A burst's first sample, and the one after its last."""
        row = self.frames.rows[place]
        return int(row["start"]), int(row["start"] + row["n_samples"])

    def _receive(self, start: int, n_samples: int) -> Burst | None:
        reception, step = self.reception, self.reception.source.step
        # Starting on a round sample keeps the detector's windows where a run through the whole file has them.
        first = max(int(start / step) // MARGIN_SAMPLES - 1, 0) * MARGIN_SAMPLES * step
        heard: list[Burst] = []
        blocks: list[Block] = []
        try:
            for block in self._read(first, start + n_samples + MARGIN_SAMPLES * step):
                blocks.append(block)
                heard += reception.feed(block)
        except TestbedError as error:
            self.fault = str(error)
        self._take_spectra(blocks)
        near = [burst for burst in heard + reception.flush() if abs(burst.start - start) < n_samples / 4]
        return min(near, key=lambda burst: abs(burst.start - start), default=None)

    def _take_spectra(self, blocks: list[Block]) -> None:
        """Of the burst on show and of the longer pause beside it. A neighbour may have had another channel."""

        def between(first: float, stop: float) -> Complex:
            parts = (
                block.samples[slice(*(max(round((edge - block.start) / block.step), 0) for edge in (first, stop)))]
                for block in blocks
            )
            return np.concatenate([np.empty(0, np.complex64), *parts])[:SPECTRUM_SAMPLES]

        place, waveform = self._place, self.reception.settings.waveform
        start, end = self._span(place)
        last_end = self._span(place - 1)[1] if place else 0
        next_start = self._span(place + 1)[0] if place + 1 < self.frames.n_heard else self._search.position
        tail = waveform.guard * waveform.oversampling * self.reception.source.step  # in which echoes die down
        pauses = between(last_end + tail, start - tail), between(end + tail, next_start - tail)
        self.spectra.replace(between(start, end), max(pauses, key=len))

    def _recognised(self, burst: Burst | None, number: int) -> Burst | None:
        """A spoilt test burst is known only by the number of the one before it, which only the listing pass had."""
        if burst is None or burst.sent or burst.observation is None or number < 0:
            return burst
        layout = burst.observation.layout
        sent = Sent(layout, pattern_bits(layout, self.reception.settings.seed, number), "pattern", number)
        return replace(burst, sent=sent, number=number)

    def _record_shown(self) -> None:
        if self._shown and self.is_recording:
            waveform = self.reception.settings.waveform
            margin = RECORDED_SYMBOLS * waveform.symbol_samples * waveform.oversampling * self.reception.source.step
            first, stop = max(self._shown.start - margin, 0), self._shown.start + self._shown.n_samples + margin
            for number, block in enumerate(self._read(first, stop)):
                self.record(replace(block, gap=block.gap or number == 0))
            self.record(self._shown)

    def _read(self, first: float, stop: float) -> Iterator[Block]:
        self.reception.source.seek(int(first))
        for block in self.reception.source.blocks():
            n_wanted = round((stop - block.start) / block.step)
            yield replace(block, samples=block.samples[: max(n_wanted, 0)])
            if n_wanted <= len(block.samples):
                return


class _Listener(Output):
    """Lists the bursts. Until there is one to show, the spectrum is that of the samples being searched."""

    def __init__(self, spectra: Spectra, listed: Callable[[Burst], None]) -> None:
        self._spectra, self._listed, self._has_heard = spectra, listed, False

    def block(self, block: Block) -> None:
        if not self._has_heard:
            self._spectra.add(block.samples)

    def burst(self, burst: Burst) -> None:
        self._has_heard = True
        self._listed(burst)
