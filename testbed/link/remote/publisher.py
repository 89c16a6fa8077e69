"""The output that tells windows what a reception sees, and carries out their controls."""

import math
import time
from collections import deque
from dataclasses import asdict
from pathlib import Path

from testbed.common.errors import TestbedError, UsageError
from testbed.common.filenames import unused_path
from testbed.export.output import Output
from testbed.export.recorder import Recorder
from testbed.iq.stream import Block
from testbed.link.advice import CLIPPING_SHARE
from testbed.link.reception import Reception
from testbed.link.remote.controls import Control, Look, Record, SetEstimators, SetFilter, Tune
from testbed.link.remote.frames import LIVE_FRAMES, FrameList
from testbed.link.remote.messages import Playback, Status
from testbed.link.remote.scores import Scores
from testbed.link.remote.server import Server
from testbed.link.remote.signal_views import StreamSignal
from testbed.link.remote.spectrum import Spectra
from testbed.link.remote.views import MAX_DESCRIPTION_CHARACTERS, mark_of, session_of, view_of
from testbed.receiver.results.burst import Burst, Counts
from testbed.receiver.results.diagnosis import diagnose
from testbed.scoring.scorer import Scorer

STATUS_S = 0.1
STANDINGS_S = 0.5
SERVE_S = 0.002  # at most this often, so that a stream of small blocks does not pay for it
RECENT_S = 4.0  # what a live diagnosis looks back on
PREFER_SCORED_S = 1.0  # a burst without scores is shown only if none with them has come for so long
PREFER_SCORED_TO_SKIPPED_S = 10.0  # the same, if it was only skipped to keep up
SAMPLE_BYTES = 8


class Publisher(Output):
    """Recordings go into `folder`. Closing the publisher closes the server."""

    most_frames = LIVE_FRAMES

    def __init__(self, reception: Reception, server: Server, folder: Path) -> None:
        self.reception, self.server = reception, server
        self.estimators = tuple(reception.rx_settings.estimators)
        self.spectra = Spectra(reception.settings.waveform.sample_rate_hz, memory=0.8)
        self._signal = StreamSignal(server, reception.settings.waveform.sample_rate_hz, reception.source.step)
        self._folder = folder
        self._recorder: Recorder | None = None
        self._recording: str | None = None
        self.fault: str | None = None
        self._began_s = self._scored_s = time.monotonic()
        self._status_s = self._standings_s = self._served_s = 0.0
        self._recent: deque[tuple[float, dict[str, int], float]] = deque()
        self.frames = FrameList(self.most_frames)
        self._n_posted = 0  # of those
        self._n_changes, self._first_sample = 0, 0.0  # of settings, and where the samples begin after the last
        self._description = reception.source.info.description
        server.withdraw("burst")
        server.post("session", lambda: session_of(reception, "stream" if self.playback() is None else "replay"))
        server.post_frames(self.frames)
        self.score_afresh()
        self.post_status()

    @property
    def is_recording(self) -> bool:
        return self._recorder is not None

    def block(self, block: Block) -> None:
        if self.reception.source.info.description != self._description:  # a simulated sender's air has changed
            self._stop_recording()  # whose description would no longer be true
            self._start_afresh(block.start)
        elif block.gap and self._first_sample == math.inf:  # the first block after tuning
            self._first_sample = block.start
            self._recent.clear()  # or the burst that the tuning cut off would be diagnosed
        self.spectra.add(block.samples)
        self._signal.block(block)
        self.record(block)

    def burst(self, burst: Burst) -> None:
        now_s = time.monotonic()
        self.record(burst)
        if burst.start < self._first_sample:
            return
        frame = self.list_frame(burst)
        if burst.scores and tuple(burst.scores) != self.estimators:  # it was under way when they changed
            self.score_afresh()
            return
        self._scores.n_heard += 1
        if not self.frames.is_chosen(frame):
            return
        curves = self._scores.add(burst)
        if burst.scores:
            self._scored_s = now_s
        patience_s = PREFER_SCORED_S if burst.observation is None else PREFER_SCORED_TO_SKIPPED_S
        if burst.scores or not self.estimators or now_s - self._scored_s > patience_s:
            self.server.post("burst", lambda: view_of(burst, now_s - self._began_s, frame, curves))

    def flush(self) -> None:
        now_s = time.monotonic()
        if now_s - self._status_s >= STATUS_S or self.reception.ended:
            self.post_status()
        if now_s - self._standings_s >= STANDINGS_S or self.reception.ended:
            self.post_standings()
        if now_s - self._served_s >= SERVE_S:
            self._served_s = now_s
            self._signal.go_on()
            self.server.serve(self.apply)

    def close(self) -> None:
        try:
            self._stop_recording()
            self.post_status()
        finally:
            self.server.close()

    def apply(self, control: Control) -> None:
        """Raises TestbedError, with nothing changed, if it cannot be done."""
        match control:
            case SetEstimators(estimators):
                self.reception.scorer = Scorer(estimators)
                self.estimators = estimators
                self.score_afresh()
            case SetFilter(wanted):
                if wanted != self.frames.filter:
                    self.frames.choose(wanted)
                    self.server.withdraw("burst")
                    self.score_afresh()
            case Tune(frequency_hz, gain_db, gain_mode=gain_mode):
                self.reception.source.tune(frequency_hz, gain_db, gain_mode)
                self._start_afresh(math.inf if self.reception.position else 0)
            case Look():
                self._signal.look(control)
            case Record(on=True):
                self._start_recording()
            case Record():
                self._stop_recording()
            case _:
                raise UsageError(
                    "only a replay can pause and seek; open a recording in the dashboard, or freeze the view"
                )
        self.post_status()

    def post_status(self) -> None:
        self._status_s = time.monotonic()
        source, health = self.reception.source, self.reception.source.health()
        status = Status(
            estimators=self.estimators,
            counts=asdict(self.counts()),
            diagnosis=self.diagnosis(),
            fault=self.fault,
            notes=source.info.notes,
            captured_share=health.captured_share,
            clipped_share=health.clipped_share,
            reconnections=health.reconnections,
            frequency_hz=source.tuned_hz(),
            gain_db=health.gain_db,
            spectra_db=self.spectra.take(),
            recording=self._recording,
            recorded_bytes=SAMPLE_BYTES * self._recorder.n_samples if self._recorder else 0,
            playback=self.playback(),
            ended=self.reception.ended and self.playback() is None,
            gain_mode=health.gain_mode,
            description=source.info.description[:MAX_DESCRIPTION_CHARACTERS],
            n_changes=self._n_changes,
            marks={text: mark_of(chain) for text, chain in self.reception.scorer.chains.items()},
            filter=self.frames.filter,
        )
        self.server.post("status", lambda: status)
        if self._n_posted != self.frames.n_heard:
            self._n_posted = self.frames.n_heard
            self.server.post_frames(self.frames)

    def post_standings(self) -> None:
        self._standings_s = time.monotonic()
        self.server.post("standings", self._scores.standings)

    def score_afresh(self) -> None:
        """So that all the estimators are scored on the same bursts."""
        self._scores = Scores(self.reception.scorer, self.frames.filter, self.frames.n_heard)
        self.post_standings()

    def list_frame(self, burst: Burst) -> int:
        """Returns its number."""
        self.frames.add(burst, self.reception.source.source_rate_hz, self.reception.settings.waveform.bandwidth_hz)
        return self.frames.n_heard - 1

    def counts(self) -> Counts:
        return self.reception.counts

    def playback(self) -> Playback | None:
        return None

    def diagnosis(self) -> str | None:
        """Of the last few seconds alone, so that it follows what is done to the link."""
        now_s, counts = time.monotonic(), asdict(self.counts())
        clipped = (self.reception.source.health().clipped_share or 0) * counts["samples"]
        self._recent.append((now_s, counts, clipped))
        while now_s - self._recent[min(1, len(self._recent) - 1)][0] >= RECENT_S:
            self._recent.popleft()
        then_s, old_counts, old_clipped = self._recent[0]
        if now_s - then_s < RECENT_S:
            return None
        recent = Counts(**{name: value - old_counts[name] for name, value in counts.items()})
        if recent.samples and clipped - old_clipped > CLIPPING_SHARE * recent.samples:
            return "The receiver is clipping. Lower its gain, or that of the transmitter."
        return diagnose(recent)

    def record(self, item: Block | Burst) -> None:
        """A full disk ends the recording, and not the reception."""
        if self._recorder is None:
            return
        try:
            if isinstance(item, Block):
                self._recorder.block(item)
            else:
                self._recorder.burst(item)
        except TestbedError as error:
            self._stop_recording(error)

    def _start_afresh(self, first_sample: float) -> None:
        """After a change of settings, nothing that was measured before it is shown."""
        self._n_changes += 1
        self._first_sample, self._description = first_sample, self.reception.source.info.description
        self.frames.clear()
        self.spectra.start_afresh()
        self._recent.clear()
        self.server.withdraw("burst")
        self.server.post_frames(self.frames)
        self.score_afresh()
        self.post_status()

    def _start_recording(self) -> None:
        if self._recorder:
            return
        path = unused_path(self._folder, time.strftime("testbed-%Y%m%d-%H%M%S"), ".sigmf-meta", any_suffix=True)
        self._recorder = Recorder(path, self.reception.source, self.reception.settings.waveform)
        self._recording, self.fault = str(path.absolute()), None

    def _stop_recording(self, cause: TestbedError | None = None) -> None:
        recorder, self._recorder, self._recording = self._recorder, None, None
        try:
            if recorder:
                recorder.close()
        except TestbedError as error:
            cause = cause or error
        if cause:
            self.fault = f"The recording has stopped: {cause}"
