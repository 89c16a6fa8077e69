"""Brings a source to the waveform's clock: swaps I and Q, shifts in frequency, and resamples by any ratio."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, Self

import numpy as np

from testbed.channel.impairments import shift_carrier
from testbed.common.arrays import Complex, Real
from testbed.common.errors import UsageError
from testbed.common.interpolation import interpolate, polyphase_filters
from testbed.common.units import format_hz
from testbed.iq.options import MissingOption, typed_hz
from testbed.iq.stream import Block, Source, SourceHealth, StreamInfo
from testbed.phy.waveform import Waveform

MAX_RATIO = 10_000
SAME_RATE = 2e-6  # rates this close are left to the receiver's clock tracking
STOPBAND_DB = 70.0
MIN_PASSBAND, MAX_PASSBAND = 0.83, 0.98  # of the lower rate; the nearer to 1, the longer the filter
N_PHASES = 4096  # the nearest of these is within 1/8192 of a sample, an error below -75 dB


class Resampled(Source):
    """`source` at `rate_hz`, with what lay `shift_hz` above its centre moved to the centre.

    The response is flat over the middle `flat_hz`, and nothing folds into that part. A source slower than
    `bandwidth_hz`, which is `rate_hz` unless the waveform is oversampled, is refused.
    Block starts, `seek` and `info.n_samples` count the samples of `source`.
    """

    def __init__(
        self,
        source: Source,
        rate_hz: float,
        shift_hz: float = 0,
        swap_iq: bool = False,
        bandwidth_hz: float | None = None,
        flat_hz: float = 0,
    ) -> None:
        self.source = source
        self._rate_hz, self._shift_hz, self._swap_iq = rate_hz, shift_hz, swap_iq
        self.source_rate_hz = source.info.sample_rate_hz or rate_hz
        _check_passband(source.info, flat_hz)
        _check_rates(source.info, self.source_rate_hz, bandwidth_hz or rate_hz, shift_hz)
        ratio = self.source_rate_hz / rate_hz
        self.step = ratio if abs(ratio - 1) > SAME_RATE else 1.0
        passband = min(max(flat_hz / min(rate_hz, self.source_rate_hz), MIN_PASSBAND), MAX_PASSBAND)
        self._taps = _design(self.step, passband) if self.step != 1 else None
        self._update_info()

    @classmethod
    def for_waveform(cls, source: Source, waveform: Waveform, shift_hz: float = 0, swap_iq: bool = False) -> Self:
        """At the waveform's sample rate, and flat over all its carriers."""
        return cls(source, waveform.sample_rate_hz, shift_hz, swap_iq, waveform.bandwidth_hz, occupied_hz(waveform))

    def blocks(self) -> Iterator[Block]:
        run: _Run | None = None
        for block in self.source.blocks():
            if self.source.info is not self._source_info:
                self._update_info()
            if self._swap_iq or self._shift_hz:
                block = replace(block, samples=self._centred(block), truths=())  # which no longer describe them
            if self._taps is None:
                yield block
                continue
            if run and block.gap:
                yield from run.flush()
                run = None
            if run is None and len(block.samples):
                run = _Run(self._taps, self.step, block)
            if run and len(block.samples):
                yield from run.feed(block.samples)
            else:
                yield replace(block, step=self.step)
        if run:
            yield from run.flush()

    def seek(self, sample: int) -> None:
        self.source.seek(sample)

    def tune(self, frequency_hz: float | None = None, gain_db: float | None = None, gain_mode: str = "") -> None:
        self.source.tune(None if frequency_hz is None else frequency_hz - self._shift_hz, gain_db, gain_mode)
        self._update_info()

    def health(self) -> SourceHealth:
        health = self.source.health()
        if health.frequency_hz is None:
            return health
        return replace(health, frequency_hz=health.frequency_hz + self._shift_hz)

    def close(self) -> None:
        self.source.close()

    def _update_info(self) -> None:
        info = self._source_info = self.source.info
        notes = info.notes
        if info.sample_rate_hz is None:
            rate = format_hz(self._rate_hz, "S/s")
            notes = (f"{info.name} states no sample rate; assuming the waveform's, {rate} (see --sample-rate)", *notes)
        frequency_hz = None if info.frequency_hz is None else info.frequency_hz + self._shift_hz
        self.info = replace(info, sample_rate_hz=self._rate_hz, frequency_hz=frequency_hz, notes=notes)
        if info.kept.annotations and (self._swap_iq or self._shift_hz):
            moved = [self._moved(annotation, info.frequency_hz) for annotation in info.kept.annotations]
            self.info = replace(self.info, kept=replace(info.kept, annotations=moved))

    def _moved(self, annotation: Mapping[str, Any], tuned_hz: float | None) -> Mapping[str, Any]:
        """Its edges are radio frequencies, or where the tuning is not known, offsets from the centre."""
        keys = ("core:freq_lower_edge", "core:freq_upper_edge")
        if not all(isinstance(annotation.get(key), int | float) for key in keys):
            return annotation
        edges_hz = [2 * (tuned_hz or 0) - annotation[key] if self._swap_iq else annotation[key] for key in keys]
        offset_hz = self._shift_hz if tuned_hz is None else 0
        return {**annotation, **{key: hz - offset_hz for key, hz in zip(keys, sorted(edges_hz), strict=True)}}

    def _centred(self, block: Block) -> Complex:
        samples = block.samples
        if self._swap_iq:
            samples = samples.conj() * np.complex64(1j)
        if self._shift_hz:
            samples = samples.astype(np.complex64)  # a copy, since the source may still hold them
            shift_carrier(samples, -math.tau * self._shift_hz / self.source_rate_hz, round(block.start), 0.0)
        return samples


def occupied_hz(waveform: Waveform) -> float:
    """The width of the band about the centre that holds all the carriers."""
    share = float(2 * np.abs(waveform.carriers).max() + 1) / waveform.fft_size
    return waveform.bandwidth_hz * (share if waveform.oversampling == 1 else 1 + waveform.rolloff)


def _check_passband(info: StreamInfo, width_hz: float) -> None:
    if info.passband_hz is not None and width_hz > info.passband_hz:
        room = f"{info.name} has room for {format_hz(info.passband_hz)} about that carrier"
        raise UsageError(f"{room}, and the waveform is {format_hz(width_hz)} wide; check --bandwidth and --carrier")


def _check_rates(info: StreamInfo, source_rate_hz: float, bandwidth_hz: float, shift_hz: float) -> None:
    stated = f"{info.name} is sampled at {format_hz(source_rate_hz, 'S/s')}"
    if source_rate_hz < bandwidth_hz * (1 - SAME_RATE):
        cause = f"{stated}, below the bandwidth of {format_hz(bandwidth_hz)}"
        narrower = f"a signal that narrow needs --bandwidth {typed_hz(source_rate_hz)}"
        is_in_mhz = 1 <= 1e6 * source_rate_hz / bandwidth_hz <= 100
        likely = typed_hz(1e6 * source_rate_hz) if is_in_mhz else None
        raise MissingOption(f"{cause}, so either {narrower} or the rate is wrong", "--sample-rate", likely)
    if source_rate_hz > MAX_RATIO * bandwidth_hz:
        raise UsageError(f"{stated}, over {MAX_RATIO:,} times the bandwidth; check --sample-rate and --bandwidth")
    if not abs(shift_hz) <= source_rate_hz / 2:
        if info.sample_rate_hz is None:
            raise MissingOption(f"{info.name} states no sample rate, which so large a --shift needs", "--sample-rate")
        raise UsageError(f"--shift is the signal's distance from the centre, at most half the sample rate; {stated}")


def _design(step: float, passband: float) -> Real:
    """The polyphase filters (n_phases + 1, n_taps), each with a gain of 1 at DC."""
    decimation = max(step, 1)  # source samples in a sample at the lower rate
    n_phases = math.ceil(N_PHASES / decimation)
    ratio = Fraction(step).limit_denominator(n_phases)
    if math.isclose(ratio, step, rel_tol=1e-15):
        n_phases = ratio.denominator  # only these phases occur
    # Kaiser's formulas. The transition is centred on half the lower rate, so white noise stays white.
    transition = 2 * np.pi * (1 - passband) / decimation
    n_taps = 8 * math.ceil((STOPBAND_DB - 7.95) / (2.285 * transition) / 8)
    beta = 0.1102 * (STOPBAND_DB - 8.7)
    taps = polyphase_filters(n_phases, n_taps // 2, beta, 1 / decimation)
    return np.asarray(taps / taps.sum(axis=1, keepdims=True, dtype=float), dtype=np.float32)


class _Run:
    """Resamples one unbroken run. Output k lies at k * step in the source, however the run is cut into blocks."""

    def __init__(self, taps: Real, step: float, first: Block) -> None:
        self._taps, self._step, self._gap = taps, step, first.gap
        self._reach = taps.shape[1] // 2
        self._held = np.zeros((2, self._reach), np.float32)  # I and Q
        self._held_start = round(first.start) - self._reach
        self._next = math.ceil(round(first.start) / step)

    def feed(self, samples: Complex) -> Iterator[Block]:
        n_old = self._held.shape[1]
        held = np.empty((2, n_old + len(samples)), np.float32)
        held[:, :n_old], held[0, n_old:], held[1, n_old:] = self._held, samples.real, samples.imag
        output = np.empty(int(held.shape[1] / self._step) + 2, np.complex64)
        output = output[: interpolate(held, self._held_start, self._taps, self._next, self._step, 0.0, output)]
        start = self._next * self._step
        self._next += len(output)
        n_spent = min(int(self._next * self._step) - self._reach + 1 - self._held_start, held.shape[1])
        self._held, self._held_start = held[:, n_spent:], self._held_start + n_spent
        if len(output):
            gap, self._gap = self._gap, False
            yield Block(output, start, gap, self._step)

    def flush(self) -> Iterator[Block]:
        return self.feed(np.zeros(self._reach, np.complex64))
