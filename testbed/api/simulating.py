"""Making bursts, and passing them through the simulated air."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from numbers import Real as Number

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.api.arguments import AnyWaveform, check_rate, numbers, waveform_of, whole
from testbed.api.messages import naming_keywords, warn
from testbed.api.signals import Signal
from testbed.channel.air import Air, AirStream
from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import UsageError
from testbed.common.units import format_hz
from testbed.iq.stream import StreamInfo
from testbed.phy.catalogue import DEFAULT_PRESET
from testbed.phy.waveform import Waveform
from testbed.transmitter.transmitter import (
    FILE_BURSTS,
    IDLE_BLOCK_SAMPLES,
    POWER,
    Tag,
    Transmitter,
    TxSettings,
    air_in_words,
    carry_burst,
    check_redraw,
)


@dataclass(frozen=True)
class _Sending:
    """What is known of the samples that enter the air."""

    waveform: Waveform
    psdus: tuple[bytes, ...] = ()
    seed: int = 0
    gain: float | None = None  # over bursts as the scorer would make them; None for somebody else's samples


class SimulatedSignal(Signal):
    """Bursts, and the true channel of the air that they last passed."""

    def __init__(
        self,
        samples: Complex,
        info: StreamInfo,
        channels: Sequence[TrueChannel],
        sending: _Sending,
        latency: int | None,
    ) -> None:
        """`latency` is the tap of a path without delay, or None before any air."""
        super().__init__(samples, info, channels if sending.gain else ())
        self._channels, self._sending, self._latency = tuple(channels), sending, latency

    @property
    def waveform(self) -> Waveform:
        return self._sending.waveform

    @property
    def starts(self) -> NDArray[np.int64]:
        """(n_bursts,) the sample at which each burst begins, by a path without delay."""
        return np.array([channel.start for channel in self._channels], np.int64)

    @property
    def psdus(self) -> list[bytes]:
        """What each burst carries, with its check sums. It is empty for samples of your own."""
        return list(self._sending.psdus)

    @property
    def tap_delays(self) -> NDArray[np.int64]:
        """(n_taps,) of `true_taps`, in samples. A path between two samples also rings at negative delays."""
        return np.arange(self._channels[0].taps.shape[1], dtype=np.int64) - (self._latency or 0)

    def true_taps(self, at: ArrayLike | None = None) -> NDArray[np.complex128]:
        """(..., n_taps) the impulse response at the samples `at` (...); by default in the middle of each burst."""
        starts, sizes = self.starts, np.array([channel.n_samples for channel in self._channels])
        instants = np.asarray(starts + sizes / 2 if at is None else at, float)
        numbers = np.maximum(np.searchsorted(starts, instants, "right") - 1, 0)
        offsets = np.asarray(instants - starts[numbers])
        if (is_outside := ~((offsets >= 0) & (offsets <= sizes[numbers]))).any():
            sample = instants[is_outside].flat[0]
            raise UsageError(f"sample {sample:.10g} lies in no burst, and the channel is kept only there; see .starts")
        taps = np.empty((*instants.shape, len(self.tap_delays)), np.complex128)
        for number in np.unique(numbers):
            taps[numbers == number] = self._channels[number].taps_at(offsets[numbers == number])
        return taps / (self._sending.gain or 1)

    def true_response(self, at: ArrayLike | None = None) -> NDArray[np.complex128]:
        """(..., n_used) the same on the waveform's carriers, lowest first."""
        delays = self.tap_delays * self.waveform.bandwidth_hz / (self.sample_rate_hz or 1)
        return np.asarray(self.true_taps(at) @ self.waveform.steering(delays).T, np.complex128)


def transmit(
    waveform: AnyWaveform = DEFAULT_PRESET,
    *,
    bursts: int | None = None,
    rate: float | None = None,
    length: int | None = None,
    seed: int = 0,
    payload: bytes | None = None,
    gap_s: float | None = None,
) -> SimulatedSignal:
    """Bursts as `testbed tx` sends them: 10 of the test pattern, or as many as the `payload` needs.

    `rate` is the mode in Mb/s, `length` counts bytes with the check sums, and `gap_s` is the silence between bursts.
    """
    with naming_keywords():
        check_rate(rate)
        if not isinstance(payload, bytes | bytearray | None):
            raise UsageError(f"payload must be bytes, not {type(payload).__name__}; use .encode() or .tobytes()")
        if not isinstance(gap_s, Number | None):
            raise UsageError(f"gap_s must be a number of seconds, such as 20e-6, not {gap_s!r:.60}")
        form, seed = waveform_of(waveform), whole(seed, "seed") or 0
        content = None if payload is None else bytes(payload)
        transmitter = Transmitter(TxSettings(form, rate, whole(length, "length", 1), seed, content, gap_s))
        n_bursts = whole(bursts, "bursts", 1) or transmitter.payload_bursts or FILE_BURSTS
        _check_fits(n_bursts, transmitter.layout.n_samples * form.oversampling + transmitter.gap_samples)
        samples, channels = _joined(partial(transmitter.blocks, n_bursts))
    for warning in transmitter.warnings():
        warn(warning)
    sending = _Sending(form, tuple(map(transmitter.psdu, range(n_bursts))), seed, transmitter.gain)
    return SimulatedSignal(samples, transmitter.info, channels, sending, None)


def propagate(
    sent: Signal | ArrayLike,
    air: Air,
    *,
    redraw: bool = False,
    seed: int | None = None,
    waveform: AnyWaveform | None = None,
) -> SimulatedSignal:
    """What a receiver hears of `sent` through the simulated `air`. `redraw` gives each burst a channel of its own.

    The `seed` of the channel and the noise is that of `transmit` unless it is given. Samples (n,) of your own are at
    the sample rate of their `waveform`, and zeros for longer than one of its symbols part their bursts.
    """
    with naming_keywords():
        if not isinstance(air, Air):
            raise UsageError(f'air must be an Air, as in testbed.Air("hiperlan2-a", snr_db=20), not {air!r:.60}')
        check_redraw(air, redraw)
        samples, info, sending = _entering(sent, waveform)
        if isinstance(sent, SimulatedSignal) and sending.gain:
            spans, power = [(channel.start, channel.stop) for channel in sent._channels], POWER
        else:
            spans, power = _bursts_in(samples, info, sending.waveform)
        seed = sending.seed if seed is None else whole(seed, "seed") or 0
        rate_hz, bandwidth_hz = info.sample_rate_hz or 0, sending.waveform.bandwidth_hz
        stream = AirStream(air, rate_hz, seed=seed, signal_power=power, bandwidth_hz=bandwidth_hz)
        heard, channels = _joined(partial(_carried, samples, spans, stream, redraw, sending.gain or 1))
    words = ", ".join([f"simulated air of seed {seed}", *air_in_words(air, redraw)])
    info = replace(info, simulated=True, description="; then ".join(filter(None, [info.description, words])))
    return SimulatedSignal(heard, info, channels, sending, stream.multipath.latency)


def _check_fits(n_bursts: int, period_samples: int) -> None:
    """A gap in microseconds would otherwise fill the memory, until the system kills the notebook."""
    needed = 2 * n_bursts * period_samples * np.dtype(np.complex64).itemsize  # the blocks, and their joined copy
    if sys.platform != "win32" and needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise UsageError(
            f"these bursts and gaps need {needed / 1e9:,.0f} GB, which is more than the computer's memory; check that "
            "gap_s is in seconds, give fewer bursts, or write them to a file with `testbed tx`"
        )


def _entering(sent: Signal | ArrayLike, waveform: AnyWaveform | None) -> tuple[Complex, StreamInfo, _Sending]:
    if isinstance(sent, SimulatedSignal):
        if waveform is not None and waveform_of(waveform).description != sent.waveform.description:
            raise UsageError(f"these bursts are of waveform {sent.waveform.name}; leave out waveform=")
        is_as_made = sent._latency is None
        # A second air needs draws of its own, and the scorer could not use its channel alone.
        sending = sent._sending if is_as_made else replace(sent._sending, gain=None, seed=sent._sending.seed + 1)
        return sent.samples, sent._info, sending
    info = sent._info if isinstance(sent, Signal) else StreamInfo()
    samples = numbers(sent, "sent")
    if samples.dtype.kind != "c":
        raise UsageError("sent is real-valued; give complex samples at baseband, as i + 1j * q")
    if not (waveform or info.sample_rate_hz or info.transmission.get("waveform")):
        # A wrong guess would scale every delay and frequency of the air, and nothing later would show it.
        raise UsageError('sent does not say its sample rate; give its waveform=, such as "wifi"')
    form = waveform_of(waveform or info.transmission.get("waveform") or DEFAULT_PRESET)
    rate_hz = info.sample_rate_hz or form.sample_rate_hz
    if rate_hz < form.bandwidth_hz:
        raise UsageError(
            f"sent is sampled at {format_hz(rate_hz, 'S/s')}, below the bandwidth of {form.name}; give its waveform="
        )
    transmission = {**info.transmission, "waveform": dict(form.description)} if waveform else info.transmission
    return samples, replace(info, sample_rate_hz=rate_hz, transmission=transmission), _Sending(form)


def _bursts_in(samples: Complex, info: StreamInfo, waveform: Waveform) -> tuple[list[tuple[int, int]], float]:
    """The start and stop of each stretch between silences, and the mean power of those."""
    if not len(loud := np.flatnonzero(samples)):
        raise UsageError("sent holds only zeros, so there is no power that the noise could refer to")
    symbol_samples = waveform.symbol_samples * (info.sample_rate_hz or 0) / waveform.bandwidth_hz
    breaks = np.flatnonzero(np.diff(loud) > symbol_samples + 1)
    starts, stops = loud[np.r_[0, breaks + 1]], loud[np.r_[breaks, -1]] + 1
    energy = float(np.sum(np.abs(samples) ** 2, dtype=float))
    return list(zip(starts.tolist(), stops.tolist(), strict=True)), energy / int(np.sum(stops - starts))


def _carried(
    samples: Complex, spans: Sequence[tuple[int, int]], air: AirStream, redraw: bool, gain: float, tag: Tag
) -> Iterator[Complex]:
    """A block for each burst, cut where the transmitter cuts them."""
    cuts = [start - min(start - stop, IDLE_BLOCK_SAMPLES) // 2 for (_, stop), (start, _) in pairwise(spans)]
    for (start, stop), (first, last) in zip(spans, pairwise([0, *cuts, len(samples)]), strict=True):
        if redraw and first:
            air.redraw()
        yield carry_burst(air, samples[first:last], start - first, stop - start, gain, tag)
    yield air.flush()


def _joined(blocks: Callable[[Tag], Iterator[Complex]]) -> tuple[Complex, list[TrueChannel]]:
    """The blocks end to end, and the channels that were tagged, with their starts counted from the first sample."""
    parts, channels, count = [], [], 0

    def tag(channel: TrueChannel) -> None:
        channels.append(replace(channel, start=channel.start + count))

    for block in blocks(tag):
        parts.append(block)
        count += len(block)
    return np.concatenate(parts), channels
