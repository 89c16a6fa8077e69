"""The Pluto as a source. A thread reads, so that slow work downstream costs whole buffers and never joins two."""

import atexit
import errno
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from testbed.common.arrays import Ints
from testbed.common.errors import UsageError
from testbed.common.units import format_hz
from testbed.iq.stream import Block, Source, SourceHealth, StreamInfo
from testbed.radio.pluto import tuning
from testbed.radio.pluto.air_time import AirTime
from testbed.radio.pluto.capture import Buffer, BufferRun
from testbed.radio.pluto.faults import MAX_FAULTS_IN_A_ROW, LinkError, Reporter, reconnect, report_to_stderr
from testbed.radio.pluto.gain import Level, count_clipped, find_gain, remark_on
from testbed.radio.pluto.radio import FULL_SCALE, Radio
from testbed.radio.pluto.settings import MAX_CONTINUOUS_RATE_HZ, RadioSettings
from testbed.radio.pluto.uri import check_uri

BACKLOG_SAMPLES = 1 << 23  # how far a continuous stream may run ahead of its consumer
POLL_S = 0.1


class PlutoSource(Source):
    """Samples from the radio at `uri`, a block for each of its buffers. Capture begins with `blocks`.

    `Block.start` counts the samples delivered, so it is also the index in a recording of them.
    """

    def __init__(self, uri: str, settings: RadioSettings, report: Reporter = report_to_stderr) -> None:
        self.uri, self.settings, self._report = check_uri(uri), settings, report
        frequency_hz, self._rate_hz = settings.tuning()
        self.continuous = (
            self._rate_hz <= MAX_CONTINUOUS_RATE_HZ if settings.continuous is None else settings.continuous
        )
        self.gain_trials: list[Level] = []  # of the gain mode "auto"
        buffer_s = settings.buffer_samples / self._rate_hz
        if buffer_s > settings.timeout_s / 2:  # the radio is allowed half of the time-out
            raise UsageError(
                f"a buffer of {settings.buffer_samples} samples takes {buffer_s:.2g} s to fill, over half of the "
                "time-out; in the profile, lower rx.buffer_samples or raise timeout_s"
            )

        backlog = BACKLOG_SAMPLES // settings.buffer_samples if self.continuous else 1
        # Each item: counts, whether a gap comes before them, and the number of the tuning that they belong to.
        self._queue: queue.Queue[tuple[Ints, bool, int]] = queue.Queue(backlog)
        self._reader = threading.Thread(target=self._read, name="pluto-reader", daemon=True)
        self._stop, self._lock, self._turnstile = threading.Event(), threading.Lock(), threading.Lock()
        self._failure: Exception | None = None
        self._radio: Radio | None = None
        self._capture: BufferRun | None = None
        self._n_tunings = 0
        self._dropped = False  # the last buffer, for want of room
        self._n_faults = 0  # since the last buffer
        self._n_delivered = self._n_clipped = self._n_gaps = self._n_reconnections = 0
        self._meter = AirTime(self._rate_hz)

        radio, notes = self._connect()
        self._model = f"{radio.model}{', simulated' if radio.simulated else ''}"
        atexit.register(self.close)
        self._routine_notes = []
        if not self.continuous:
            self._routine_notes.append(
                f"capturing snapshots of {1e3 * buffer_s:.3g} ms at {format_hz(self._rate_hz, 'S/s')}; "
                "what is sent between them is not heard"
            )
        self.info = StreamInfo(
            name=self.uri,
            sample_rate_hz=self._rate_hz,
            frequency_hz=frequency_hz,
            live=True,
            simulated=radio.simulated,
        )
        self._notes = notes
        self._describe()

    def _describe(self) -> None:
        routine, remark = self._routine_notes, None
        if self.gain_trials:
            level = self.gain_trials[-1]
            routine = [f"chose a gain of {self._gain_text()}: peaks at {level.peak_dbfs:.0f} dBFS", *routine]
            remark = remark_on(level)
        description = f"{self._model}, receive gain {self._gain_text()}"
        notes = (*routine, *filter(None, [remark]), *self._notes)
        self.info = replace(self.info, description=description, notes=notes, routine_notes=tuple(routine))

    def _gain_text(self) -> str:
        settings = self.settings
        return f"{settings.rx_gain_db:g} dB" if settings.gain_mode == "manual" else settings.gain_mode

    def _connect(self) -> tuple[Radio, list[str]]:
        radio = Radio(self.uri, self.settings.timeout_s)
        try:
            tuning.check_settings(radio, "rx", self.settings)
            radio.update("rx_lo.powerdown", 0)
            notes = tuning.tune(radio, "rx", self.settings)
            radio.update("rx.bb_dc_offset_tracking_en", 1)
            radio.update("rx.rf_dc_offset_tracking_en", 1)
            radio.update("rx.quadrature_tracking_en", int(self.settings.quadrature_tracking))
            self._apply_gain(radio, self.settings)
        except BaseException:
            radio.close()
            raise
        self._radio, self._capture = radio, None
        return radio, notes

    def _apply_gain(self, radio: Radio, settings: RadioSettings) -> None:
        """Set the gain, and adopt `settings` with the gain that the radio took."""
        mode, gain_db = "manual" if settings.gain_mode == "auto" else settings.gain_mode, settings.rx_gain_db
        if radio.text("rx.gain_control_mode") != mode:  # before the gain, which only manual mode takes
            radio.write("rx.gain_control_mode", mode)
        if settings.gain_mode == "auto":
            self.gain_trials = find_gain(radio, gain_db, settings.buffer_samples)
            gain_db = self.gain_trials[-1].gain_db
        elif mode == "manual":
            gain_db = tuning.set_gain(radio, "rx", gain_db)
        self.settings = replace(settings, gain_mode=mode, rx_gain_db=gain_db)

    def blocks(self) -> Iterator[Block]:
        if self._reader.ident is None and not self._stop.is_set():
            self._reader.start()
        while not self._stop.is_set():
            try:
                counts, gap, n_tunings = self._queue.get(timeout=POLL_S)
            except queue.Empty:
                if self._failure is not None and self._queue.empty():
                    raise self._failure from None
                yield Block(np.empty(0, np.complex64), self._n_delivered)
                continue
            if n_tunings != self._n_tunings:
                continue
            start, gap = self._n_delivered, gap and self._n_delivered > 0
            self._n_delivered += len(counts)
            self._n_clipped += count_clipped(counts)
            self._n_gaps += gap
            yield Block((counts * np.float32(1 / FULL_SCALE)).view(np.complex64).ravel(), start, gap)

    def _read(self) -> None:
        try:
            while not self._stop.is_set():
                try:
                    self._read_until_stopped()
                except LinkError as error:
                    self._n_faults += 1
                    if self._n_faults == MAX_FAULTS_IN_A_ROW or error.errno in (errno.EBUSY, errno.ENOMEM):
                        raise
                    if not self._stop.is_set():
                        patience_s = self.settings.reconnect_s
                        self._n_reconnections += reconnect(
                            self._resume, self.uri, error, patience_s, self._stop, self._report
                        )
        except Exception as error:  # `blocks` raises it, after the samples that came before
            self._failure = error

    def _resume(self) -> None:
        """Reconnect as far as a new capture, since the radio may still hold the buffer of the lost connection."""
        self._connect()
        with self._own_radio() as radio:
            self._start(radio)

    def _start(self, radio: Radio) -> BufferRun:
        self._capture = BufferRun(radio, self.settings.buffer_samples, self._rate_hz, self.continuous)
        return self._capture

    def _read_until_stopped(self) -> None:
        while not self._stop.is_set():
            capture = None
            try:
                with self._own_radio() as radio:
                    capture, n_tunings = self._capture or self._start(radio), self._n_tunings
                    buffers = capture.read()
                    tuning.check_rate(radio, "rx", self._rate_hz)
            except LinkError:
                if capture is not None:
                    self._deliver(capture.abandon(), n_tunings)
                raise
            self._n_faults = 0
            self._deliver(buffers, n_tunings)

    def _deliver(self, buffers: list[Buffer], n_tunings: int) -> None:
        for buffer in buffers:
            gap = buffer.gap or self._dropped
            item = buffer.counts, gap, n_tunings
            if self.continuous:
                self._dropped = self._queue.full()
                if not self._dropped:
                    self._queue.put(item)
            else:  # a snapshot that nobody has time for is not worth taking
                while not self._stop.is_set():
                    with suppress(queue.Full):
                        self._queue.put(item, timeout=POLL_S)
                        break
            self._meter.add(0 if self._dropped else len(buffer.counts), gap or self._dropped, buffer.arrived_s)

    @contextmanager
    def _own_radio(self) -> Iterator[Radio]:
        """The radio, for one thread at a time. After a LinkError, nobody uses that connection again."""
        with self._turnstile:  # without it the reader would take the lock again before a waiting thread woke
            self._lock.acquire()
        try:
            if self._radio is None:
                raise LinkError(self.uri, errno.ENOTCONN)
            yield self._radio
        except LinkError:
            self._disconnect()
            raise
        finally:
            self._lock.release()

    def tune(self, frequency_hz: float | None = None, gain_db: float | None = None, gain_mode: str = "") -> None:
        """Change the frequency or the gain, from any thread. No sample from before is delivered afterwards.

        With no arguments it only discards what was captured so far, as is needed after a change at the transmitter.
        """
        with self._own_radio() as radio:
            before = wanted = self.settings
            if frequency_hz is not None:
                tuning.check_frequency(radio, "rx", frequency_hz)
                wanted = replace(wanted, frequency_hz=frequency_hz)
            if gain_db is not None:
                wanted = replace(wanted, rx_gain_db=gain_db, gain_mode="manual")
            elif gain_mode:
                wanted = replace(wanted, gain_mode=gain_mode)
            radio.stop_capture()
            self._capture = None
            self._n_tunings += 1
            try:
                tuning.set_frequency(radio, "rx", wanted.tuning()[0])
                if gain_db is None:  # the new band may not reach the old gain
                    low, high = radio.limits("rx.hardwaregain")
                    wanted = replace(wanted, rx_gain_db=min(max(wanted.rx_gain_db, low), high))
                self._apply_gain(radio, wanted)
            except UsageError:
                tuning.set_frequency(radio, "rx", before.tuning()[0])
                self._apply_gain(radio, before)
                raise
            if self.settings != before and gain_mode != "auto":
                self.gain_trials = []  # what was found then no longer holds
            self._describe()

    def health(self) -> SourceHealth:
        return SourceHealth(
            captured_share=self._meter.share(),
            clipped_share=self._n_clipped / self._n_delivered if self._n_delivered else None,
            gaps=self._n_gaps,
            reconnections=self._n_reconnections,
            gain_db=self.settings.rx_gain_db if self.settings.gain_mode == "manual" else None,
            frequency_hz=self.settings.frequency_hz,
            gain_mode="" if self.settings.gain_mode == "manual" else self.settings.gain_mode,
        )

    def _disconnect(self) -> None:
        radio, self._radio = self._radio, None
        if radio is not None:
            radio.close()

    def close(self) -> None:
        self._stop.set()
        if self._reader.is_alive():
            self._reader.join(1.0)
            if (radio := self._radio) is not None and self._reader.is_alive():
                radio.cancel_capture()
            self._reader.join()
        with self._lock:
            self._disconnect()
        atexit.unregister(self.close)
