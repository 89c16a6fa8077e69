"""The running transmitter: numbered bursts with idle time between them, through the simulated air."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from testbed.channel.air import Air, AirStream
from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import UsageError
from testbed.iq.stream import StreamInfo
from testbed.phy import framing
from testbed.phy.layout import default_length, layout_for, longest_announced
from testbed.phy.modulation import mean_power, transmit
from testbed.phy.pattern import pattern_psdu, pattern_scrambler_state
from testbed.phy.waveform import Waveform

Tag = Callable[[TrueChannel], None]

LEVEL_DBFS = -15.0  # a burst's rms, which leaves room for OFDM's peaks
POWER = 10 ** (LEVEL_DBFS / 10)
GAP_SYMBOLS = 5  # the default gap
FILE_BURSTS = 10  # the default number, since a file or an array must end somewhere
MAX_GAP_S = 3600.0
IDLE_BLOCK_SAMPLES = 1 << 16


@dataclass(frozen=True)
class TxSettings:
    """What to send. None leaves the choice to the waveform."""

    waveform: Waveform
    rate_mbps: float | None = None
    length: int | None = None  # bytes, with check sums
    seed: int = 0  # of the test pattern and of the air
    payload: bytes | None = None  # in place of the test pattern; it is cut into bursts, and repeated as needed
    gap_s: float | None = None
    air: Air = field(default_factory=Air)
    redraw: bool = False  # an independent channel for each burst


class Transmitter:
    def __init__(self, tx_settings: TxSettings) -> None:
        self.tx_settings = tx_settings
        waveform = self.waveform = tx_settings.waveform
        self.mode = waveform.mode(tx_settings.rate_mbps)
        self.layout = layout_for(waveform, self.mode, self._length())
        self.gap_samples = _gap_samples(tx_settings)
        self.n_bursts = 0  # sent so far
        self._content_bytes = framing.content_length(waveform, self.layout.length)
        if self._content_bytes < 1:
            least = self.layout.length - self._content_bytes + 1
            raise UsageError(f"a length of {self.layout.length} leaves no room beside the FCS; give {least} or more")
        if tx_settings.payload is not None and not tx_settings.payload:
            raise UsageError("the payload is empty; give a file with at least one byte")
        check_redraw(tx_settings.air, tx_settings.redraw)

        self.gain = float(np.float32(math.sqrt(POWER / mean_power(self.layout))))  # over what `transmit` makes
        rate_hz = waveform.sample_rate_hz
        self.air = AirStream(
            tx_settings.air, rate_hz, seed=tx_settings.seed, signal_power=POWER, bandwidth_hz=waveform.bandwidth_hz
        )
        self.info = StreamInfo(
            sample_rate_hz=rate_hz,
            simulated=True,
            description=f"Simulated, not from a radio: {self.describe()}",
            transmission=transmission(waveform, self.mode.rate_mbps, self.layout.length, tx_settings.seed),
        )

    @property
    def payload_bursts(self) -> int | None:
        """How many bursts carry the payload once."""
        payload = self.tx_settings.payload
        return None if payload is None else -(-len(payload) // self._content_bytes)

    @property
    def period_samples(self) -> int:
        """From one burst to the next."""
        return len(self.burst(0)) + self.gap_samples

    def describe(self) -> str:
        tx_settings = self.tx_settings
        content = "test pattern" if tx_settings.payload is None else f"a payload of {len(tx_settings.payload)} bytes"
        parts = [f"{self.waveform.name} at {self.mode.rate_mbps:g} Mb/s", f"{self.layout.length} bytes", content]
        return ", ".join([*parts, f"seed {tx_settings.seed}", *air_in_words(tx_settings.air, tx_settings.redraw)])

    def warnings(self) -> Iterator[str]:
        """Where the bursts will not be what the description suggests."""
        waveform, tx_settings = self.waveform, self.tx_settings
        if not waveform.header or self.layout.length != longest_announced(waveform, self.mode):
            return
        n_symbols = len(np.unique(self.layout.data.rows))
        asked = (
            waveform.description.get("symbols", 0) if tx_settings.length is None and tx_settings.payload is None else 0
        )
        if n_symbols < asked:
            yield (
                f"a header announces at most {self.layout.length} bytes, so bursts have {n_symbols} symbols and not "
                f"{asked}; for longer ones {'use wifi and ' * waveform.is_ht}set header=false"
            )

    def burst(self, number: int) -> Complex:
        """(n,) complex64 as it leaves the transmitter, at LEVEL_DBFS."""
        samples: Complex = transmit(self.waveform, self.mode, self.psdu(number), pattern_scrambler_state(number))
        return samples * np.float32(self.gain)

    def next_burst(self, idle_samples: int, tag: Tag | None = None) -> Complex:
        """The next burst after the air, in the middle of so many idle samples. `tag` is told its true channel."""
        if self.tx_settings.redraw and self.n_bursts:
            self.air.redraw()
        burst = self.burst(self.n_bursts)
        samples = np.zeros(len(burst) + idle_samples, np.complex64)
        samples[idle_samples // 2 :][: len(burst)] = burst
        self.n_bursts += 1
        return carry_burst(self.air, samples, idle_samples // 2, len(burst), self.gain, tag)

    def blocks(self, n_bursts: int | None = None, tag: Tag | None = None) -> Iterator[Complex]:
        """The unbroken stream of so many bursts, or without end. A long gap comes in several blocks."""
        around = min(self.gap_samples, IDLE_BLOCK_SAMPLES)
        for _ in itertools.count() if n_bursts is None else range(n_bursts):
            yield self.next_burst(around, tag)
            for done in range(around, self.gap_samples, IDLE_BLOCK_SAMPLES):
                yield self.air.carry(np.zeros(min(self.gap_samples - done, IDLE_BLOCK_SAMPLES), np.complex64))
        yield self.air.flush()

    def _length(self) -> int:
        tx_settings, waveform = self.tx_settings, self.waveform
        if tx_settings.length is not None:
            return tx_settings.length
        most = longest_announced(waveform, self.mode)
        if tx_settings.payload and waveform.header and len(tx_settings.payload) <= most:
            whole = len(framing.seal(waveform, tx_settings.payload))
            if whole <= most:
                return whole
        return default_length(waveform, self.mode)

    def psdu(self, number: int) -> bytes:
        """What that burst carries, with its check sums."""
        payload, size = self.tx_settings.payload, self._content_bytes
        if payload is None:
            return pattern_psdu(self.waveform, self.layout.length, self.tx_settings.seed, number)
        first = number % (self.payload_bursts or 1) * size
        content = payload[first : first + size]
        # Without a header, the receiver could not tell that the last burst is shorter.
        return framing.seal(self.waveform, content if self.waveform.header else content.ljust(size, b"\0"))


def carry_burst(air: AirStream, samples: Complex, first: int, n_samples: int, gain: float, tag: Tag | None) -> Complex:
    """Carry `samples`, in which one burst begins at `first`. `tag` is told its true channel, times `gain`."""
    air.expect_burst(first, n_samples)
    if tag:
        tag(air.truth(first, n_samples, gain))
    return air.carry(samples)


def check_redraw(air: Air, redraw: bool) -> None:
    if redraw and not air.profile.fades:
        raise UsageError(f"the channel '{air.channel}' is not random; --redraw needs a fading --channel")


def air_in_words(air: Air, redraw: bool) -> list[str]:
    """The settings that differ from their defaults."""
    values = {each.name: getattr(air, each.name) for each in fields(Air) if getattr(air, each.name) != each.default}
    words = [f"{name} {value if isinstance(value, str) else format(value, 'g')}" for name, value in values.items()]
    return words + ["redrawn for each burst"] * redraw


def transmission(waveform: Waveform, rate_mbps: float | None, length: int | None, seed: int) -> dict[str, Any]:
    """What a StreamInfo says was sent."""
    return {"waveform": dict(waveform.description), "rate_mbps": rate_mbps, "length": length, "seed": seed}


def _gap_samples(tx_settings: TxSettings) -> int:
    waveform = tx_settings.waveform
    if tx_settings.gap_s is None:
        return GAP_SYMBOLS * waveform.symbol_samples * waveform.oversampling
    if not 0 <= tx_settings.gap_s <= MAX_GAP_S:
        raise UsageError(f"the gap must be from 0 to {MAX_GAP_S:g} s, not {tx_settings.gap_s:g} s")
    return round(tx_settings.gap_s * waveform.sample_rate_hz)
