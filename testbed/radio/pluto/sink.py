"""The Pluto as a sink. However its work ends, it leaves the transmitter quiet."""

import atexit
import errno
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.errors import TestbedError, UsageError
from testbed.common.units import decibels, format_hz
from testbed.iq.stream import Sink
from testbed.radio.pluto import tuning
from testbed.radio.pluto.faults import MAX_FAULTS_IN_A_ROW, LinkError, Reporter, reconnect, report_to_stderr
from testbed.radio.pluto.power import power_up, switch_off
from testbed.radio.pluto.radio import FULL_SCALE, Radio
from testbed.radio.pluto.settings import MAX_BUFFER_SAMPLES, MIN_BUFFER_SAMPLES, RadioSettings
from testbed.radio.pluto.uri import check_uri

TRAILING_ZEROS = 16  # whatever the converter holds when a one-shot buffer ends, it is then silence
MAX_WRITE_SAMPLES = MAX_BUFFER_SAMPLES - TRAILING_ZEROS
CHECK_EVERY_S = 0.5
DRAIN_MARGIN_S = 0.05


class PlutoSink(Sink):
    """Transmits through the radio at `uri`. Nothing is radiated before the first `write`.

    Cyclic: each `write` replaces what the radio repeats, and returns at once; `hold` then watches over it.
    One-shot: each `write` goes out once, whole, from one buffer. Setting `stop` ends `hold` and any reconnecting.
    """

    def __init__(
        self,
        uri: str,
        settings: RadioSettings,
        report: Reporter = report_to_stderr,
        stop: threading.Event | None = None,
    ) -> None:
        self.uri, self.settings, self._report = check_uri(uri), settings, report
        self._rate_hz = settings.tuning()[1]
        self._stop = stop or threading.Event()
        self.n_clipped = self.reconnections = 0
        self._energy, self._n_active = 0.0, 0
        self._cycle: Complex | None = None
        self._buffer_samples = 0  # of the open buffer
        self._on_air = self._closed = False
        self._touched = False  # whether the transmitter is ours to silence
        self.is_switched_off = False  # by closing it
        self._sent_at_s = self._checked_at_s = 0.0

        self._radio: Radio | None = None
        radio = self._claim()
        self.simulated = radio.simulated
        atexit.register(self.close)

    def _claim(self) -> Radio:
        """Connect, and make sure that the settings fit and the transmitter is free, changing nothing."""
        radio = Radio(self.uri, self.settings.timeout_s)
        try:
            tuning.check_settings(radio, "tx", self.settings)
            tuning.check_gain(radio, "tx", self.settings.tx_gain_db)
            radio.claim_transmitter()
        except BaseException:
            radio.close()
            raise
        self._radio, self._on_air, self._buffer_samples = radio, False, 0
        return radio

    def _power_up(self, radio: Radio) -> None:
        radio.claim_transmitter()
        self._touched = True
        for note in power_up(radio, self.settings):
            self._report(note)
        self._on_air = True
        self._set_gain(radio, self.settings.tx_gain_db)

    def write(self, samples: Complex, gap: bool = False) -> None:
        """Send (n,) samples whose full scale is 1: whole bursts, each with the idle time that follows it."""
        if len(samples) > MAX_WRITE_SAMPLES:
            raise UsageError(
                f"{len(samples)} samples do not fit the radio's buffer of {MAX_WRITE_SAMPLES}; "
                "send fewer or shorter bursts at a time"
            )
        if not np.isfinite(samples).all():
            raise UsageError("the samples to transmit hold NaN or infinity")
        if len(samples):
            counts = self._to_counts(samples)
            self._retrying(lambda radio: self._send(radio, counts))

    def _to_counts(self, samples: Complex) -> Complex:
        """Back off, round and clip: pyadi only casts, which turns ±1 into silence and wraps what is too large."""
        scale = FULL_SCALE * 10 ** (-self.settings.backoff_db / 20)
        parts = np.rint(scale * np.stack([samples.real, samples.imag], axis=1)).astype(np.float32)
        self.n_clipped += int(np.count_nonzero((np.abs(parts) > FULL_SCALE).any(axis=1)))
        counts: Complex = parts.clip(-FULL_SCALE, FULL_SCALE - 1).view(np.complex64).ravel()
        self._energy += float(np.sum(np.abs(counts) ** 2, dtype=np.float64))
        self._n_active += int(np.count_nonzero(counts))
        return counts

    def _send(self, radio: Radio, counts: Complex) -> None:
        if not self._on_air:
            self._power_up(radio)
        elif time.monotonic() - self._checked_at_s > CHECK_EVERY_S:
            self._check(radio)
        if self.settings.cyclic:
            radio.stop_transmitting()
            # Whole repeats reach an even length, which the radio needs, and keep the period.
            repeats = -(-MIN_BUFFER_SAMPLES // len(counts))
            repeats += repeats * len(counts) % 2
            if repeats * len(counts) > MAX_BUFFER_SAMPLES:
                counts, repeats = np.pad(counts, (0, 1)), 1
            radio.transmit(np.tile(counts, repeats), cyclic=True)
            self._cycle = counts
            return
        if len(counts) + TRAILING_ZEROS > self._buffer_samples:  # a buffer keeps its first length
            self._drain()
            radio.stop_transmitting()
            self._buffer_samples = len(counts) + len(counts) % 2 + TRAILING_ZEROS
        radio.transmit(np.pad(counts, (0, self._buffer_samples - len(counts))), cyclic=False)
        self._sent_at_s = max(self._sent_at_s, time.monotonic()) + self._buffer_samples / self._rate_hz

    def _drain(self) -> None:
        """Wait until what was queued has gone out: destroying the buffer would cut it short."""
        self._stop.wait(max(self._sent_at_s + DRAIN_MARGIN_S - time.monotonic(), 0))

    def hold(self, seconds: float) -> None:
        """Wait, while checking that the radio is there and as we set it. After a fault, the cycle is sent again."""
        until_s = time.monotonic() + seconds
        while True:
            if time.monotonic() - self._checked_at_s > CHECK_EVERY_S:
                self._retrying(self._check)
            left_s = until_s - time.monotonic()
            if left_s <= 0 or self._stop.wait(min(left_s, CHECK_EVERY_S)):
                return

    def _check(self, radio: Radio) -> None:
        self._checked_at_s = time.monotonic()
        if not self._on_air:
            return
        if radio.number("tx_lo.powerdown"):
            raise TestbedError(f"another program switched off the transmitter of {self.uri}")
        if radio.number("tx.hardwaregain") > self.settings.tx_gain_db:  # a program that writes the rate resets it
            self._set_gain(radio, self.settings.tx_gain_db)
        tuning.check_rate(radio, "tx", self._rate_hz)

    def set_gain(self, gain_db: float) -> None:
        """Change the gain, once what was written before has gone out."""
        self._drain()
        self._retrying(lambda radio: self._set_gain(radio, gain_db))

    def _set_gain(self, radio: Radio, gain_db: float) -> None:
        adopt = tuning.set_gain if self._on_air else tuning.check_gain
        self.settings = replace(self.settings, tx_gain_db=adopt(radio, "tx", gain_db))

    def _retrying(self, action: Callable[[Radio], None]) -> None:
        if self._closed:
            raise TestbedError(f"the transmitter {self.uri} is closed")
        lost = LinkError(self.uri, errno.ENOTCONN)
        for _ in range(MAX_FAULTS_IN_A_ROW):
            if self._radio is None:
                if not reconnect(self._resume, self.uri, lost, self.settings.reconnect_s, self._stop, self._report):
                    return
                self.reconnections += 1
            try:
                return action(self._radio or self._claim())
            except LinkError as error:
                self._disconnect()
                if error.errno == errno.EBUSY:  # the transmitter is another's now, and not ours to silence
                    self._touched = False
                    raise
                lost = error
        raise lost

    def _resume(self) -> None:
        radio = self._claim()
        try:
            if self._cycle is not None:
                self._send(radio, self._cycle)
        except LinkError:
            self._disconnect()
            raise

    def _disconnect(self) -> None:
        radio, self._radio = self._radio, None
        if radio is not None:
            radio.close()

    @property
    def level_dbfs(self) -> float | None:
        """Mean power at the converter so far, idle time left out."""
        return decibels(self._energy / self._n_active / FULL_SCALE**2) if self._n_active else None

    def summary(self) -> str:
        """One line on what was sent. The gain is an attenuation, not a power, and so comes with the rate."""
        level = "silence" if self.level_dbfs is None else f"{self.level_dbfs:.1f} dBFS"
        return (
            f"{self.uri}{' (simulated)' if self.simulated else ''}: {format_hz(self.settings.tuning()[0])}, "
            f"{format_hz(self._rate_hz, 'S/s')}, gain {self.settings.tx_gain_db:g} dB, "
            f"{'cyclic' if self.settings.cyclic else 'one-shot'}, level {level}, {self.n_clipped} samples clipped"
        )

    def close(self) -> None:
        """Let one-shot bursts finish, then silence the transmitter. Raises if the radio could not be told."""
        if self._closed:
            return
        try:
            self._drain()
        finally:
            self._go_quiet()

    def _go_quiet(self) -> None:
        try:
            if self._touched:
                self._silence()
                self.is_switched_off = True
        except TestbedError as error:
            self._finish()
            cause = error.cause if isinstance(error, LinkError) else error
            raise TestbedError(
                f"{self.uri} may still be transmitting ({cause}); run `testbed radio off {self.uri}`, or unplug it"
            ) from None
        self._finish()  # not after an interrupt, so that the exit handler tries again

    def _silence(self) -> None:
        if self._radio is not None:
            with suppress(LinkError):
                return self._radio.silence()
            self._disconnect()
        switch_off(self.uri, self.settings.timeout_s)

    def _finish(self) -> None:
        self._closed = True
        self._disconnect()
        atexit.unregister(self.close)
